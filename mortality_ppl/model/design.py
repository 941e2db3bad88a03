"""The arrays of a model: what the graph, the compiled kernel and the checks share."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import xarray as xr

from mortality_ppl.data.container.names import OTHER
from mortality_ppl.errors import DataError
from mortality_ppl.model import reference  # noqa: F401  (a family registers its design)
from mortality_ppl.model.priors import Parameter, Prior, aligned_arguments
from mortality_ppl.model.smoothing import penalty_root
from mortality_ppl.model.specification import Specification
from mortality_ppl.model.terms import Latent
from mortality_ppl.model.trend import ArctanTrend, Clock, DefaultWeightTrend, bend_parameters
from mortality_ppl.model.trend_design import Shares, design_trend
from mortality_ppl.model.wandering import total  # noqa: F401
from mortality_ppl.notes import Note

CELL = ("year", "sex", "age", "cause")
_RESERVED = {"gamma", "u", "v", "phi", "psi", "sigma", "variance", "lambda", "deaths"}


class Counts(NamedTuple):
    """Deaths and the 0/1 mask as (year, sex, age, cause), and exposure; 0 where a cell is not fitted."""

    deaths: np.ndarray
    seen: np.ndarray
    exposure: np.ndarray


class Penalty(NamedTuple):
    """The smoothing prior −|root (x − origin)|² of a parameter, along one ``axis``."""

    root: np.ndarray
    axis: int
    origin: float


class Design:
    """A `Specification` as arrays, labels and parameters. It is internal, and no promise to users."""

    def __init__(self, spec: Specification) -> None:
        self.spec, self.data = spec, spec.data
        self.causes, self.factors, self.binomial = spec.causes, spec.factors, spec.binomial
        self.years: np.ndarray = spec.data.deaths["year"].values
        self.trend = design_trend(spec.trend, spec.data)
        self.weight_clock = Clock.of(spec.weight_trend, spec.data)
        free = len(self.causes) > 1 and isinstance(spec.weight_trend, DefaultWeightTrend)
        self.shares = self.trend.wandering_shares() if free else Shares()

    @cached_property
    def contrasts(self) -> tuple[str, ...]:
        """All causes but the reference, whose u and v are 0."""
        base = OTHER if OTHER in self.causes else self.causes[0]
        return tuple(cause for cause in self.causes if cause != base)

    @cached_property
    def placement(self) -> np.ndarray:
        """The 0/1 matrix (contrast, cause)."""
        return self._indicator(self.contrasts).T

    @cached_property
    def loading(self) -> np.ndarray:
        """The 0/1 matrix (cause, factor)."""
        return self._indicator(self.factors)

    @cached_property
    def cohorts(self) -> np.ndarray:
        """Every birth year, taken as the year less the group's lowest age."""
        ages = self.data.deaths["age"].values
        return np.arange(self.years[0] - ages[-1], self.years[-1] - ages[0] + 1)

    @cached_property
    def cohort_basis(self) -> np.ndarray:
        """(cohort, contrast): γ has mean 0 and no slope, since α and β could take over either."""
        centred = self.cohorts - self.cohorts.mean()
        return scipy.linalg.null_space(np.stack([np.ones(len(centred)), centred]))

    @cached_property
    def counts(self) -> Counts:
        skipped = np.isin(self.years, self.trend.skipped_years())
        seen = self.data.observed.values & ~skipped[:, None, None, None]
        if (used := self.shares.used()) is not None:
            seen &= used[:, None, None]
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
        """Deaths over sexes and ages: (year, factor)."""
        return self.counts.deaths.sum(axis=(1, 2)) @ self.loading

    @cached_property
    def coords(self) -> dict[str, list[Any]]:
        """The labels of every dim."""
        found: dict[str, Any] = {dim: self.data.deaths[dim].values for dim in CELL}
        found |= {
            "factor": self.factors,
            "contrast": self.contrasts,
            **self.trend.coords(),
            **self.shares.coords(),
        }
        if self.spec.cohort:
            found |= {"cohort": self.cohorts, "cohort_contrast": np.arange(len(self.cohorts) - 2)}
        return {dim: np.asarray(labels).tolist() for dim, labels in found.items() if len(labels)}

    @cached_property
    def parameters(self) -> dict[str, Parameter]:
        """Every parameter that takes a prior, with its default one."""
        spec, own = self.spec, self.trend.parameters
        if taken := _RESERVED & set(own):
            raise ValueError(f"the trend's parameter names {sorted(taken)} belong to the model; rename them")
        found = {"alpha": Parameter(Prior("Normal", mu=-4, sigma=4)), **own}
        if spec.cohort:
            found["gamma"] = Parameter(Prior("Normal", mu=0, sigma=0.1), ("cohort_contrast",))
        if self.contrasts:
            found["u"] = Parameter(Prior("Normal", mu=0, sigma=3), ("sex", "age", "contrast"))
            found["v"] = Parameter(self.shares.slope_prior(), ("sex", "age", "contrast"))
            found |= self.shares.parameters()
            if bend := bend_parameters(spec.weight_trend, self.data, ("contrast",)):
                found |= {"phi": bend["zeta"], "psi": bend["eta"]}
        if self.factors:
            on_variance = spec.priors == "flat" or "variance" in (spec.priors or ())
            spread = Parameter(
                self.shares.sigma_prior(self.factors) or self.trend.sigma_prior(), ("factor",), positive=True
            )
            found["variance" if on_variance else "sigma"] = spread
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
        return self.trend.latents() | self.shares.latents()

    @property
    def pools(self) -> dict[str, str]:
        """`Shares.pools`, where the priors in force allow for it."""
        pools = self.shares.pools().items()
        return {
            name: pool
            for name, pool in pools
            if {self.priors[x].distribution for x in (name, pool)} == {"LogNormal"}
        }

    @cached_property
    def free(self) -> dict[str, tuple[str, ...]]:
        """The dims of each variable that is sampled, by its name in the posterior."""
        found = {sampled_name(name): parameter.dims for name, parameter in self.parameters.items()}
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
    def penalties(self) -> dict[str, Penalty]:
        """By parameter. That of γ applies to the effects by cohort, not to their contrasts."""
        found = {}
        for name, parameter in self.parameters.items():
            dims, along = (("cohort",), "cohort") if name == "gamma" else (parameter.dims, "age")
            if self.spec.smoothing and name in self.smoothed and along in dims:
                root = penalty_root(self.spec.smoothing, name, len(self.coords[along]))
                # The paper counts time from 1 in the first year of the data, which matters for ε > 0.
                origin = self.years[0] - 1.0 if name == "zeta" else 0.0
                if len(root):
                    found[name] = Penalty(root, dims.index(along), origin)
        return found

    def idle_smoothing(self) -> str | None:
        """What to say, if a parameter is smoothed that this model does not estimate."""
        idle = [name for name in self.smoothed if name not in self.parameters]
        return f"smoothing of {', '.join(idle)} has no effect: not estimated in this model" if idle else None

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
            t, s, a = np.argwhere(excess)[0]
            raise DataError(
                Note(
                    f"{excess.sum()} cells have more deaths than lives, which no Binomial can give; the "
                    f"first is {self.years[t]}, {self.coords['sex'][s]}, age {self.data.age_labels[a]}.",
                    python="Select lower ages or use likelihood='poisson'.",
                    shell="Select lower --ages or use --likelihood poisson.",
                )
            )
        self.trend.check(self.priors)

    def _indicator(self, names: Sequence[str]) -> np.ndarray:
        return np.array([[float(cause == name) for name in names] for cause in self.causes])


def sampled_name(parameter: str) -> str:
    """The prior of γ is on its contrasts."""
    return "gamma_contrasts" if parameter == "gamma" else parameter
