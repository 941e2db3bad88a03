"""The arrays of a model: what the graph, the compiled kernel and the checks share."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from mortality_ppl.errors import DataError
from mortality_ppl.model import long_term
from mortality_ppl.model.components import curves
from mortality_ppl.model.components.base import Component, check_component, check_formula, has_future
from mortality_ppl.model.components.cohorts import BirthYears
from mortality_ppl.model.formulas import Array
from mortality_ppl.model.likelihood import cell_weights
from mortality_ppl.model.noise import SEED
from mortality_ppl.model.presets import ordered, reference, stochastic  # noqa: F401  (a family registers its preset)
from mortality_ppl.model.presets.base import preset_of
from mortality_ppl.model.presets.stochastic import StochasticTrend
from mortality_ppl.model.priors import (
    Contrasted,
    Correlated,
    Parameter,
    Pooled,
    Prior,
    Smoothing,
    aligned_arguments,
    order_and_epsilon,
    penalty_root,
)
from mortality_ppl.model.specification import Specification
from mortality_ppl.model.terms import AnyTerm, Formula, Latent
from mortality_ppl.model.trend import ArctanTrend, Clock, curve_in_words
from mortality_ppl.notes import Note, Option

CELL = ("year", "sex", "age", "cause")
POPULATION = "population"
_RESERVED = {"gamma", "u", "v", "phi", "psi", "sigma", "variance", "lambda", "deaths"}
_ALSO_IN_THE_GRAPH = {SEED, "rate", "weight", "exposure", "mask", "observed_deaths", "chain", "draw"}


class Counts(NamedTuple):
    """Deaths and the 0/1 mask as (year, sex, age, cause), and exposure; 0 where a cell is not fitted."""

    deaths: np.ndarray
    seen: np.ndarray
    exposure: np.ndarray


class _Penalty(NamedTuple):
    """The smoothing prior −|root (x − origin)|² of a parameter, along one ``axis``."""

    root: np.ndarray
    axis: int
    origin: float


class Design:
    """A `Specification` as arrays, labels and parameters. It is internal, and no promise to users."""

    cell: tuple[str, ...] = CELL
    """The dims of the deaths in `counts`."""

    def __init__(self, spec: Specification) -> None:
        self.spec = spec
        self.data = spec.data
        self.causes = spec.causes
        self.factors = spec.factors
        self.binomial = spec.binomial
        self.years: np.ndarray = spec.data.deaths["year"].values
        self.trend = preset_of(spec.trend, spec.data)
        self.weight_trend = spec.weight_trend or ArctanTrend()
        self.weight_clock = Clock.of(self.weight_trend, spec.data)
        free = len(self.causes) > 1 and spec.weight_trend is None
        self.stochastic_shares = self.trend.shares() if free else None

    @property
    def members(self) -> dict[str, Design]:
        """The design of each population. `GroupDesign` has several."""
        return {"": self}

    @property
    def template(self) -> Design:
        """One population's design. The others have the same variables."""
        return next(iter(self.members.values()))

    @property
    def alike(self) -> bool:
        """Whether all the populations have the template's terms."""
        return True

    @property
    def whole(self) -> Design:
        """All the populations as one."""
        return self

    @cached_property
    def own_variables(self) -> tuple[str, ...]:
        """Those that have a first dim "population"."""
        return ()

    @cached_property
    def rate_components(self) -> list[Component]:
        """Those that may move the death rate."""
        return [
            *self.trend.components(),
            *([BirthYears()] if self.spec.cohort else []),
            *self.spec.components,
        ]

    @cached_property
    def share_components(self) -> list[Component]:
        """Those that may move the causes' shares."""
        if self.stochastic_shares:
            return [*self.stochastic_shares.components(), *self.spec.components]
        return [curves.ShareCurve(self.weight_trend), *self.spec.components] if self.contrasts else []

    @cached_property
    def components(self) -> list[Component]:
        return list({id(each): each for each in (*self.rate_components, *self.share_components)}.values())

    @cached_property
    def terms(self) -> list[AnyTerm]:
        """Over the data's years."""
        return [term for component in self.components for term in self.terms_of(component, self.years)]

    def terms_of(self, component: Component, years: np.ndarray) -> Sequence[AnyTerm]:
        """Those over the data's years are kept, since each block of draws asks for them again."""
        if np.array_equal(years, self.years):
            for own, terms in self._terms_in_the_data:
                if own is component:
                    return terms
        return component.terms(self.data, years)

    @cached_property
    def _terms_in_the_data(self) -> list[tuple[Component, Sequence[AnyTerm]]]:
        return [(component, component.terms(self.data, self.years)) for component in self.components]

    @cached_property
    def contrasts(self) -> tuple[str, ...]:
        """All causes but the reference, whose u and v are 0."""
        return curves.contrasts(self.data)

    @cached_property
    def placement(self) -> np.ndarray:
        """The 0/1 matrix (contrast, cause)."""
        return curves.placement(self.data)

    @cached_property
    def loading(self) -> np.ndarray:
        """The 0/1 matrix (cause, factor)."""
        return np.array([[float(cause == factor) for factor in self.factors] for cause in self.causes])

    @cached_property
    def loadings(self) -> np.ndarray:
        """By cause, for `with_common_move`. Empty where all are 1."""
        loadings = self.stochastic_shares.loadings if self.stochastic_shares else np.zeros(0)
        return loadings if (loadings != 1).any() else np.zeros(0)

    def usual_change(self, years: np.ndarray) -> np.ndarray:
        """(year, sex, age): the part of the total's change that no loading bears on."""
        return self.stochastic_shares.usual_change(years) if self.stochastic_shares else np.zeros((1, 1, 1))

    @cached_property
    def counts(self) -> Counts:
        skipped = np.isin(self.years, self.trend.skipped_years())
        seen = self.data.observed.values & ~skipped[:, None, None, None]
        if self.stochastic_shares:
            seen &= self.stochastic_shares.in_use[:, None, None]
        deaths = np.where(seen, self.data.deaths.values, 0.0)
        exposure = np.nan_to_num(self.data.exposure.values)
        if self.spec.likelihood == "binomial-initial":
            exposure = exposure + deaths.sum(axis=-1) / 2
        return Counts(deaths, seen.astype(float), exposure)

    @property
    def observed(self) -> xr.DataArray:
        """True in the cells that the likelihood holds."""
        return self.data.observed.copy(data=self.counts.seen > 0)

    @cached_property
    def factor_deaths(self) -> np.ndarray:
        return self.by_factor(self.counts.deaths)

    def by_factor(self, cells: Array) -> Array:
        """Sum (..., year, sex, age, cause) to (..., year, factor), each cell with its weight."""
        return (self.cell_weights * cells).sum(axis=(-3, -2)) @ self.loading

    @cached_property
    def cell_noise(self) -> np.ndarray:
        """The standard deviation of a cell's log rate beyond its Poisson noise: (year, sex, age, 1)."""
        return self.trend.cell_noise()[..., None]

    @cached_property
    def cell_weights(self) -> np.ndarray:
        """How much of its Poisson information each cell keeps, under that noise."""
        deaths = self.counts.deaths
        return cell_weights(deaths.sum(axis=-1, keepdims=True) if self.binomial else deaths, self.cell_noise)

    @cached_property
    def coords(self) -> dict[str, list[Any]]:
        """The labels of every dim."""
        found: dict[str, Any] = {dim: self.data.deaths[dim].values for dim in CELL}
        found["factor"] = self.factors
        for component in self.components:
            for dim, labels in component.coords(self.data).items():
                if not np.array_equal(found.setdefault(dim, labels), labels):
                    raise ValueError(f"the dim {dim!r} of {type(component).__name__} is taken; rename it")
        return {dim: np.asarray(labels).tolist() for dim, labels in found.items() if len(labels)}

    @cached_property
    def parameters(self) -> dict[str, Parameter]:
        """Every parameter that takes a prior, with its default one."""
        spec = self.spec
        of_trend = spec.trend.parameters(self.data)
        if taken := _RESERVED & set(of_trend):
            raise ValueError(f"the trend's parameter names {sorted(taken)} belong to the model; rename them")
        found: dict[str, Parameter] = {}
        for component in self.components:
            found |= component.parameters(self.data)
        found |= of_trend
        if self.factors:
            on_variance = spec.priors == "flat" or "variance" in (spec.priors or ())
            shares = self.stochastic_shares
            prior = shares.sigma_prior(self.factors) if shares else self.trend.sigma_prior()
            found["variance" if on_variance else "sigma"] = Parameter(prior, ("factor",), positive=True)
        for name in ("zeta", "eta"):
            if isinstance(spec.trend, ArctanTrend) and name in found and name in self.smoothed:
                # Smoothing ties the ages together, and n tied copies of a prior are √n times as tight.
                prior = found[name].prior
                wider = prior.arguments["sigma"] * np.sqrt(self.data.deaths.sizes["age"])
                prior = Prior(prior.distribution, **{**prior.arguments, "sigma": wider})
                found[name] = replace(found[name], prior=prior)
        return found

    @cached_property
    def priors(self) -> dict[str, Prior]:
        """The prior in force for each parameter."""
        chosen = self.spec.priors
        if chosen == "flat":
            return {name: Prior("HalfFlat" if p.positive else "Flat") for name, p in self.parameters.items()}
        defaults = {name: parameter.prior for name, parameter in self.parameters.items()}
        return {**defaults, **chosen} if isinstance(chosen, Mapping) else defaults

    @cached_property
    def latents(self) -> dict[str, Latent]:
        found: dict[str, Latent] = {}
        for component in self.components:
            found |= component.latents(self.data)
        if any(map(has_future, self.components)) or any(latent.scales for latent in found.values()):
            found[SEED] = Latent(())
        return found

    @property
    def pools(self) -> dict[str, str]:
        """By parameter, the one that multiplies the median of its prior, where both are log-normal."""
        logs = [name for name, prior in self.priors.items() if prior.distribution == "LogNormal"]
        pooled = {name: found for name, found in self.parameters.items() if isinstance(found, Pooled)}
        return {name: found.pool for name, found in pooled.items() if name in logs and found.pool in logs}

    @property
    def contrasted(self) -> dict[str, Contrasted]:
        return {name: found for name, found in self.parameters.items() if isinstance(found, Contrasted)}

    @property
    def correlated(self) -> dict[str, Correlated]:
        """Those whose default prior is in force. A prior that the user gives has independent values."""
        return {
            name: found
            for name, found in self.parameters.items()
            if isinstance(found, Correlated) and self.priors[name] is found.prior
        }

    def sampled_name(self, parameter: str) -> str:
        """The name in the posterior of what takes the parameter's prior."""
        return f"{parameter}_contrasts" if parameter in self.contrasted else parameter

    @cached_property
    def free(self) -> dict[str, tuple[str, ...]]:
        """The dims of each variable that is sampled, by its name in the posterior."""
        found = {self.sampled_name(name): parameter.dims for name, parameter in self.parameters.items()}
        found |= {name: latent.dims for name, latent in self.latents.items()}
        if self.spec.explicit_factors and self.factors:
            found["lambda"] = ("year", "factor")
        return found

    @property
    def size(self) -> int:
        """The number of values that are sampled."""
        return sum(math.prod(self.shape(dims)) for dims in self.free.values())

    @property
    def smoothed(self) -> dict[str, float]:
        return self.spec.smoothing.strengths if self.spec.smoothing else {}

    @cached_property
    def penalties(self) -> dict[str, _Penalty]:
        """By parameter. That of a contrasted one applies to its values, not to their contrasts."""
        found = {}
        for name, parameter in self.parameters.items():
            along = parameter.dim if isinstance(parameter, Contrasted) else "age"
            dims = (along,) if isinstance(parameter, Contrasted) else parameter.dims
            if self.spec.smoothing and name in self.smoothed and along in dims:
                root = penalty_root(self.spec.smoothing, name, len(self.coords[along]))
                # The paper counts time from 1 in the first year of the data, which matters for ε > 0.
                origin = self.years[0] - 1.0 if name == "zeta" else 0.0
                if len(root):
                    found[name] = _Penalty(root, dims.index(along), origin)
        return found

    def warnings(self) -> list[str]:
        """What in the data this model is not made for."""
        of_shares = self.stochastic_shares.warnings() if self.stochastic_shares else []
        return [*self.trend.warnings(), *of_shares, *self.warnings_in(self.years)]

    def warnings_in(self, years: np.ndarray) -> list[str]:
        """What the components say of their values in these years."""
        return [text for component in self.components for text in component.warnings(self.data, years)]

    def unused_smoothing(self) -> str | None:
        """What to say, if a parameter is smoothed that this model does not estimate."""
        unused = [name for name in self.smoothed if name not in self.parameters]
        return (
            f"smoothing of {', '.join(unused)} has no effect: not estimated in this model" if unused else None
        )

    def shape(self, dims: Sequence[str]) -> tuple[int, ...]:
        return tuple(len(self.coords[dim]) for dim in dims)

    def prior_arguments(self, name: str) -> dict[str, np.ndarray]:
        """The arguments of a parameter's prior, as arrays that broadcast to its shape."""
        dims = self.parameters[name].dims
        try:
            arguments = aligned_arguments(self.priors[name], {dim: self.coords[dim] for dim in dims})
            for value in arguments.values():
                np.broadcast_to(value, self.shape(dims))  # PyMC would fail only once it samples
        except ValueError as error:
            raise self.unsuitable(name, error) from error
        return arguments

    def unsuitable(self, name: str, error: Exception) -> ValueError:
        shape = self.shape(self.parameters[name].dims)
        return ValueError(f"the prior {self.priors[name]} does not suit {name}, of shape {shape}: {error}")

    def check(self) -> None:
        """Refuse data that this model cannot be fitted to."""
        deaths, seen, exposure = self.counts
        if not seen.any():
            raise DataError("the data hold no observed cell to fit")
        if self.spec.cohort and min(deaths.shape[0], deaths.shape[2]) < 3:
            raise DataError("cohort effects need at least three years and three ages")
        if self.binomial and (excess := deaths.sum(axis=-1) > exposure).any():
            year, sex, age = np.argwhere(excess)[0]
            first = f"{self.years[year]}, {self.coords['sex'][sex]}, age {self.data.age_labels[age]}"
            raise DataError(
                Note(
                    f"{excess.sum()} cells have more deaths than lives, which no Binomial can give; the "
                    f"first is {first}. Select lower",
                    Option("ages"),
                    "or use",
                    Option("likelihood", "poisson"),
                    ".",
                )
            )
        self.trend.check(self.priors)
        shapes = {name: self.shape(dims) for name, dims in self.free.items()}
        shapes |= {name: self.shape([found.dim]) for name, found in self.contrasted.items()}
        for component in self.spec.components:
            check_component(component, self.data, shapes)
        for term in self.terms:
            if isinstance(term, Formula):
                check_formula(term, self.data)

    def check_variables(self) -> None:
        """Refuse a user's component whose variables clash with the model's, or are not well defined."""
        if not self.spec.components:
            return
        taken = _RESERVED | _ALSO_IN_THE_GRAPH | set(self.coords)
        for component in self.components:
            if not any(component is own for own in self.spec.components):
                taken |= {*component.parameters(self.data), *component.latents(self.data)}
        for component in self.spec.components:
            owner = type(component).__name__
            latents = component.latents(self.data)
            parameters = component.parameters(self.data)
            variables: dict[str, Parameter | Latent] = {**parameters, **latents}
            for name, variable in variables.items():
                if name in taken or (name in parameters and name in latents):
                    raise ValueError(f"the name {name!r} of {owner} is taken in this model; rename it")
                if unknown := [dim for dim in variable.dims if dim not in self.coords]:
                    raise ValueError(f"{name} has the dim {unknown[0]!r}, which {owner}.coords must label")
                taken.add(name)
            for name, latent in latents.items():
                if latent.sd is not None and not self._is_a_spread(latent.sd):
                    raise ValueError(
                        f"the sd of {name} must name a parameter with dims=() and a prior above 0, such as a "
                        f"LogNormal one, which {latent.sd!r} is not"
                    )

    def _is_a_spread(self, name: str) -> bool:
        if name not in self.parameters or self.parameters[name].dims:
            return False
        return self.priors[name].distribution not in ("Normal", "Flat", "HalfFlat")


# --------------------
# A model in words.

_LIKELIHOODS = {
    "poisson": "Poisson deaths",
    "binomial": "Binomial deaths, with the exposure as the number of lives",
    "binomial-initial": "Binomial deaths, with the exposure plus half the deaths as the number of lives",
}
_PULLS = {1: "a constant", 2: "a line", 3: "a parabola"}


def model_facts(design: Design) -> dict[str, object]:
    spec = design.spec
    trend = design.trend.in_words()
    if isinstance(spec.trend, StochasticTrend):
        trend = f"stochastic; {trend}"
    facts: dict[str, object] = {"likelihood": _LIKELIHOODS[spec.likelihood], "trend": trend}
    if long_term.is_set(spec.trend):
        facts["long-term improvement"] = long_term.in_words(spec.trend)
    if spec.cohort:
        facts["cohorts"] = "each year of birth has an effect of its own"
    if spec.components:
        facts["components"] = "; ".join(component.describe() for component in spec.components)
    if design.stochastic_shares:
        facts["causes"] = "each one's share of the deaths is stochastic, with steps of its own size"
    elif design.contrasts:
        facts["causes"] = f"their shares follow {curve_in_words(design.weight_trend, spec.data)}"
    facts["factors"] = "none"
    if design.factors:
        anchored = ", anchored to a mean of 1" if spec.anchor_factors else ""
        facts["factors"] = (
            f"good and bad years, common to all ages, for {', '.join(design.factors)}{anchored}"
        )
    facts["priors"] = "flat" if spec.priors == "flat" else "the defaults"
    if spec.priors and not isinstance(spec.priors, str):
        facts["priors"] = (
            f"{', '.join(f'{name} ~ {prior}' for name, prior in spec.priors.items())}; otherwise the defaults"
        )
    return facts | {"smoothing": _smoothing(spec.smoothing)}


def _smoothing(smoothing: Smoothing | None) -> str:
    if not smoothing or not smoothing.strengths:
        return "none"
    return "over the ages: " + "; ".join(
        f"{name} towards {_PULLS[order_and_epsilon(smoothing, name)[0]]}, with the strength {strength:g}"
        for name, strength in smoothing.strengths.items()
    )
