"""What the model is, apart from its PyMC graph."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np
import xarray as xr

from mortality_ppl.data import MortalityData
from mortality_ppl.data.labels import OTHER
from mortality_ppl.errors import DataError
from mortality_ppl.model.priors import Parameter, Prior
from mortality_ppl.model.smoothing import Smoothing
from mortality_ppl.model.trend import ArctanTrend, Trend

# The curvature is a dense matrix: 10,000 parameters take 0.8 GB a copy.
MAX_PARAMETERS = 10_000
_LIKELIHOODS = ("poisson", "binomial", "binomial-initial")
_RESERVED = {"gamma", "u", "v", "phi", "psi", "sigma", "variance", "lambda", "deaths"}


def check_parameters(count: int) -> None:
    if count > MAX_PARAMETERS:
        raise ValueError(
            f"the model has {count:,} parameters and the limit is {MAX_PARAMETERS:,}; "
            "use group_ages, merge_causes or select to make it smaller"
        )


@dataclass(frozen=True, eq=False, repr=False)
class Specification:
    """The data and every choice that defines the posterior. `AdditiveModel` documents the fields."""

    data: MortalityData
    _: KW_ONLY
    risk_factors: Sequence[str] | None = None
    trend: Trend = field(default_factory=ArctanTrend)
    weight_trend: ArctanTrend = field(default_factory=ArctanTrend)
    cohort: bool = False
    likelihood: Literal["poisson", "binomial", "binomial-initial"] = "poisson"
    smoothing: Smoothing | None = None
    priors: Mapping[str, Prior] | Literal["flat"] | None = None
    explicit_factors: bool = False
    anchor_factors: bool | None = None

    def __post_init__(self) -> None:
        kinds = (("data", MortalityData), ("trend", Trend), ("weight_trend", ArctanTrend))
        for name, kind in (*kinds, *[("smoothing", Smoothing)] * (self.smoothing is not None)):
            if not isinstance(getattr(self, name), kind):
                raise TypeError(f"{name} must be a {kind.__name__} object, not {getattr(self, name)!r}")
        if self.likelihood not in _LIKELIHOODS:
            raise ValueError(f"likelihood must be one of {_LIKELIHOODS}, not {self.likelihood!r}")
        if self.risk_factors is not None:
            names = [self.risk_factors] if isinstance(self.risk_factors, str) else self.risk_factors
            object.__setattr__(self, "risk_factors", tuple(map(str, names)))
            if unknown := [name for name in names if name not in self.causes]:
                raise ValueError(f"the risk factors {unknown} are not among the causes {list(self.causes)}")
        if self.binomial and self.factors:
            raise ValueError("the Binomial likelihood has no common factors: pass risk_factors=[]")
        self._check_priors()
        if self.smoothing and (
            idle := [name for name in self.smoothing.strengths if name not in self._parameters]
        ):
            warnings.warn(
                f"smoothing of {', '.join(idle)} has no effect: not estimated in this model", stacklevel=3
            )

    @cached_property
    def causes(self) -> tuple[str, ...]:
        return tuple(map(str, self.data.deaths.cause.values))

    @cached_property
    def factors(self) -> tuple[str, ...]:
        """The causes that have a common gamma factor."""
        if self.risk_factors is not None:
            return tuple(cause for cause in self.causes if cause in self.risk_factors)
        return () if self.binomial else tuple(cause for cause in self.causes if cause != OTHER)

    @property
    def binomial(self) -> bool:
        """Whether the model's rates are death probabilities q, rather than central rates m."""
        return self.likelihood != "poisson"

    @cached_property
    def parameter_priors(self) -> dict[str, Prior]:
        """The prior of every free parameter, defaults included."""
        if self.priors == "flat":
            chosen = {
                name: Prior("HalfFlat" if p.positive else "Flat") for name, p in self._parameters.items()
            }
        else:
            chosen = {name: parameter.prior for name, parameter in self._parameters.items()}
            chosen |= self.priors if isinstance(self.priors, Mapping) else {}
        return chosen

    @cached_property
    def _contrasts(self) -> tuple[str, ...]:
        """All causes but the reference, whose u and v are 0."""
        reference = OTHER if OTHER in self.causes else self.causes[0]
        return tuple(cause for cause in self.causes if cause != reference)

    @cached_property
    def _placement(self) -> np.ndarray:
        return self._indicator(self._contrasts).T

    @cached_property
    def _loading(self) -> np.ndarray:
        return self._indicator(self.factors)

    @cached_property
    def _cohorts(self) -> np.ndarray:
        """Every birth year, taken as the year less the group's lowest age."""
        years, ages = self.data.deaths.year.values, self.data.deaths.age.values
        return np.arange(years[0] - ages[-1], years[-1] - ages[0] + 1)

    @cached_property
    def _counts(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Deaths, the 0/1 mask and exposure, with 0 where the data are masked or the trend skips a year."""
        skipped = np.isin(self.data.deaths["year"].values, self.trend._skipped_years())
        seen = self.data.observed.values & ~skipped[:, None, None, None]
        deaths = np.where(seen, self.data.deaths.values, 0.0)
        exposure = np.nan_to_num(self.data.exposure.values)
        if self.likelihood == "binomial-initial":
            exposure = exposure + deaths.sum(axis=-1) / 2
        return deaths, seen.astype(float), exposure

    @property
    def _observed(self) -> xr.DataArray:
        """True in the cells that the likelihood holds."""
        return self.data.observed.copy(data=self._counts[1] > 0)

    @cached_property
    def _factor_deaths(self) -> np.ndarray:
        """Deaths over sexes and ages: (year, factor)."""
        return self._counts[0].sum(axis=(1, 2)) @ self._loading

    @cached_property
    def _parameters(self) -> dict[str, Parameter]:
        """Every free parameter with its default prior."""
        found = {"alpha": Parameter(Prior("Normal", mu=-4, sigma=4))}
        own = dict(self.trend.parameters(self.data))
        if taken := _RESERVED & set(own):
            raise ValueError(f"the trend's parameter names {sorted(taken)} belong to the model; rename them")
        found |= own
        if self.cohort:
            found["gamma"] = Parameter(Prior("Normal", mu=0, sigma=0.1), ("cohort_contrast",))
        if self._contrasts:
            found["u"] = Parameter(Prior("Normal", mu=0, sigma=3), ("sex", "age", "contrast"))
            found["v"] = Parameter(Prior("Normal", mu=0, sigma=0.1), ("sex", "age", "contrast"))
            bend = self.weight_trend._bend(self.data, ("contrast",))
            found |= dict(zip(("phi", "psi"), bend.values(), strict=False))
        if self.factors:
            on_variance = self.priors == "flat" or "variance" in (self.priors or ())
            spread = Parameter(self.trend._sigma_prior(), ("factor",), positive=True)
            found["variance" if on_variance else "sigma"] = spread
        smoothed = self.smoothing.strengths if self.smoothing else {}
        for name in ("zeta", "eta"):
            if isinstance(self.trend, ArctanTrend) and name in found and name in smoothed:
                # Smoothing ties the ages together, and n tied copies of a prior are √n times as tight.
                prior = found[name].prior
                wider = prior.arguments["sigma"] * np.sqrt(self.data.deaths.sizes["age"])
                found[name] = replace(
                    found[name], prior=Prior(prior.distribution, **{**prior.arguments, "sigma": wider})
                )
        return found

    def _indicator(self, names: Sequence[str]) -> np.ndarray:
        return np.array([[float(cause == name) for name in names] for cause in self.causes])

    def _check_priors(self) -> None:
        if self.priors is None or self.priors == "flat":
            return
        if not isinstance(self.priors, Mapping) or not all(
            isinstance(p, Prior) for p in self.priors.values()
        ):
            raise TypeError(
                "priors must be 'flat' or a mapping such as {'sigma': Prior('HalfNormal', sigma=0.1)}"
            )
        object.__setattr__(self, "priors", dict(self.priors))
        if unknown := [name for name in self.priors if name not in self._parameters]:
            raise ValueError(f"no parameter {unknown} takes a prior; this model has {list(self._parameters)}")

    def _check_data(self) -> None:
        """Refuse data that this model cannot be fitted to."""
        deaths, seen, exposure = self._counts
        sizes = {**self.data.deaths.sizes, "contrast": len(self._contrasts)}
        check_parameters(
            sum(math.prod(sizes.get(dim, 1) for dim in p.dims) for p in self._parameters.values())
        )
        if not seen.any():
            raise DataError("the data hold no observed cell to fit")
        if self.cohort and min(deaths.shape[0], deaths.shape[2]) < 3:
            raise DataError("cohort effects need at least three years and three ages")
        if self.binomial and (excess := deaths.sum(axis=-1) > exposure).any():
            t, s, a = np.argwhere(excess)[0]
            grid = self.data.deaths
            raise DataError(
                f"{excess.sum()} cells have more deaths than lives, which no Binomial can give; the "
                f"first is {grid.year.values[t]}, {grid.sex.values[s]}, age {self.data.age_labels[a]}. "
                "Select lower ages or use likelihood='poisson'."
            )
