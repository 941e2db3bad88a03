"""The choices that a user makes for a model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import Literal

import numpy as np

from mortality_ppl.data import MortalityData
from mortality_ppl.data.container.names import OTHER
from mortality_ppl.model import long_term
from mortality_ppl.model.components.base import Component
from mortality_ppl.model.priors import Prior
from mortality_ppl.model.smoothing import Smoothing
from mortality_ppl.model.trend import ArctanTrend, DefaultWeightTrend, Trend

_LIKELIHOODS = ("poisson", "binomial", "binomial-initial")


@dataclass(frozen=True, eq=False, repr=False)
class Specification:
    """The data and every choice that defines the posterior. `AdditiveModel` documents the fields."""

    data: MortalityData
    _: KW_ONLY
    risk_factors: Sequence[str] | None = None
    trend: Trend = field(default_factory=ArctanTrend)
    weight_trend: ArctanTrend = field(default_factory=DefaultWeightTrend)
    cohort: bool = False
    likelihood: Literal["poisson", "binomial", "binomial-initial"] = "poisson"
    smoothing: Smoothing | None = None
    priors: Mapping[str, Prior] | Literal["flat"] | None = None
    explicit_factors: bool = False
    anchor_factors: bool | None = None
    components: Sequence[Component] = ()

    def __post_init__(self) -> None:
        kinds: dict[str, type] = {"data": MortalityData, "trend": Trend, "weight_trend": ArctanTrend}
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
        self._check_components()
        self._check_priors()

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

    def _check_components(self) -> None:
        given = self.components
        if not isinstance(given, Sequence) or not all(isinstance(each, Component) for each in given):
            raise TypeError(f"components must be a list such as [Covariate('cold', values)], not {given!r}")
        object.__setattr__(self, "components", tuple(given))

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
