"""The choices that a user makes for a model."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from mortality_ppl.data.mortality import OTHER, MortalityData, check_for_model
from mortality_ppl.model import long_term
from mortality_ppl.model.components.base import Component
from mortality_ppl.model.presets.stochastic import StochasticTrend
from mortality_ppl.model.priors import Prior, Smoothing
from mortality_ppl.model.trend import PAPERS_TREND, ArctanTrend, Trend
from mortality_ppl.notes import Note, Option

_LIKELIHOODS = ("poisson", "binomial", "binomial-initial")
_CURVE_PARAMETERS = ("beta", "zeta", "eta", "v")

DEFAULT_TREND = StochasticTrend()
"""A model that holds this very object was given no trend, so one of the paper's options may choose it."""


@dataclass(frozen=True, eq=False, repr=False)
class Specification:
    """The data and every choice that defines the posterior. `AdditiveModel` documents the fields."""

    data: MortalityData
    _: KW_ONLY
    risk_factors: Sequence[str] | None = None
    trend: Trend = DEFAULT_TREND
    weight_trend: ArctanTrend | None = None
    cohort: bool = False
    likelihood: Literal["poisson", "binomial", "binomial-initial"] = "poisson"
    smoothing: Smoothing | None = None
    priors: Mapping[str, Prior] | Literal["flat"] | None = None
    explicit_factors: bool = False
    anchor_factors: bool | None = None
    components: Sequence[Component] = ()

    def __post_init__(self) -> None:
        check_for_model(self.data)
        kinds: dict[str, type] = {"trend": Trend}
        if self.weight_trend is not None:
            kinds["weight_trend"] = ArctanTrend
        if self.smoothing is not None:
            kinds["smoothing"] = Smoothing
        for name, kind in kinds.items():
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
        if long_term.is_set(self.trend):
            long_term.target(self.trend, self.data, np.zeros(1))  # refuses a missing sex
        object.__setattr__(self, "components", checked_components(self.components))
        self._check_priors()
        if self.trend is DEFAULT_TREND and self._has_papers_options():
            object.__setattr__(self, "trend", ArctanTrend())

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

    def _has_papers_options(self) -> bool:
        """Whether an option asks for a part of the paper's model, which the stochastic one does without."""
        return (
            self.cohort
            or self.smoothing is not None
            or self.anchor_factors is not None
            or self.weight_trend is not None
            or self.priors == "flat"
            or any(name in _CURVE_PARAMETERS for name in self.priors or ())
        )

    def _check_priors(self) -> None:
        if (
            self.priors == "flat"
            and self.trend is not DEFAULT_TREND
            and isinstance(self.trend, StochasticTrend)
        ):
            raise ValueError(
                Note(
                    "The stochastic trend needs proper priors. With",
                    Option("priors", "flat"),
                    "use",
                    PAPERS_TREND,
                    ".",
                )
            )
        if self.priors is None or self.priors == "flat":
            return
        if not isinstance(self.priors, Mapping) or not all(
            isinstance(p, Prior) for p in self.priors.values()
        ):
            raise TypeError(
                "priors must be 'flat' or a mapping such as {'sigma': Prior('HalfNormal', sigma=0.1)}"
            )
        object.__setattr__(self, "priors", dict(self.priors))


def checked_components(given: Sequence[Component]) -> tuple[Component, ...]:
    if not isinstance(given, Sequence) or not all(isinstance(each, Component) for each in given):
        raise TypeError(f"components must be a list such as [Covariate('cold', values)], not {given!r}")
    return tuple(given)


def papers_by_default[S: Specification](model: S) -> S:
    """``model``, with the paper's trend if it was given none. For the methods that only that trend has."""
    return replace(model, trend=ArctanTrend()) if model.trend is DEFAULT_TREND else model


def check_curve_parameters(model: Specification, named: Collection[str], known: Collection[str]) -> None:
    """Refuse priors or smoothing for those ``named`` parameters that only the paper's trend has."""
    lacking = [name for name in named if name in _CURVE_PARAMETERS and name not in known]
    if lacking and isinstance(model.trend, StochasticTrend):
        raise ValueError(
            Note(
                f"The stochastic trend has no parameter {', '.join(lacking)} to smooth or to give a prior.",
                "For the paper's model use",
                PAPERS_TREND,
                ".",
            )
        )
