"""One of a `CoherentModel`'s ordered populations, whose gaps run smoothly over their order.

A gap is Σ_d P_d(position) g_d(year, sex, age) and a small remainder, where P_d is the orthogonal polynomial
of degree d, and the populations share each g_d. The gradient g₁ has all the parts of an unordered
population's gap. Its bends g₂ and g₃ have the slow parts. The data decide the sizes of all.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mortality_ppl.model.components.base import Component
from mortality_ppl.model.components.cohorts import Cohorts
from mortality_ppl.model.components.periods import AgePaths, Years
from mortality_ppl.model.presets.base import preset_of
from mortality_ppl.model.presets.member import MemberPreset, MemberTrend
from mortality_ppl.model.priors import spread

_DEGREES = ("linear", "quadratic", "cubic")
# The medians of the sizes' priors, by an unordered gap's parts. All the paths by age have one size.
_GRADIENT = {"slow_gap": 0.05, "own_path": 0.4, "own": 0.005, "own_tilt": 0.003}
_GRADIENT_COHORTS = 0.25  # of the group's
_BENDS = (
    {"lasting_gap": 0.03, "slow_gap": 0.008, "share_lasting_gap": 0.03},
    {"lasting_gap": 0.012, "slow_gap": 0.003, "share_lasting_gap": 0.012},
)
_REMAINDER = {
    "lasting_gap": 0.012,
    "rough_gap": 0.005,
    "slow_gap": 0.006,
    "own_path": 0.06,
    "own": 0.004,
    "share_lasting_gap": 0.03,
    "share_slow_gap": 0.02,
    "own_share": 0.008,
}
_LOG_SD = 0.6


@dataclass(frozen=True, kw_only=True, eq=False)
class OrderedTrend(MemberTrend):
    """The ``group`` is in order, and its members are evenly spaced."""


@preset_of.register(OrderedTrend)
class OrderedPreset(MemberPreset):
    def in_words(self) -> str:
        return f"the gaps run smoothly over the populations in their order; {super().in_words()}"

    def shared_gaps(self, *, by_cause: bool) -> list[Component]:
        return [each for each in self._polynomial if getattr(each, "by_cause", False) == by_cause]

    @cached_property
    def own_of_the_rate(self) -> list[Component]:
        return _only(MemberPreset(self.trend, self.data).own_of_the_rate, _REMAINDER)

    @cached_property
    def own_of_the_shares(self) -> list[Component]:
        return _only(MemberPreset(self.trend, self.data).own_of_the_shares, _REMAINDER)

    @cached_property
    def _polynomial(self) -> list[Component]:
        count = len(self.trend.group)
        gradient = _GRADIENT | {"own_cohort": _GRADIENT_COHORTS * self.trend.cohort_sd}
        found = []
        for i, value in enumerate(_polynomials(count)[self.trend.position]):
            # As a further population it has random numbers of its own, which are the same for all members.
            parts = MemberPreset(replace(self.trend, position=count + i), self.data).own_components()
            parts = _only(parts, _BENDS[i - 1]) if i else [_sized(part, gradient) for part in parts]
            found += [_times(part, value, _DEGREES[i]) for part in parts]
        return found


def _polynomials(count: int) -> np.ndarray:
    """(position, degree from 1): orthogonal, with mean 0 and variance 1, and above 0 at the end."""
    powers = np.vander(np.linspace(-1, 1, count), min(count, 1 + len(_DEGREES)), increasing=True)
    axes = np.linalg.qr(powers)[0][:, 1:]
    return axes * np.sign(axes[-1]) * np.sqrt(count - 1)


def _only(parts: list[Any], medians: Mapping[str, float]) -> list[Component]:
    """The parts whose size is learnt and has one of the ``medians``."""
    return [_sized(part, medians) for part in parts if part.sd and _size_of(part) in medians]


def _size_of(part: Any) -> str:
    return "own_path" if isinstance(part, AgePaths) else part.name


def _sized(part: Any, medians: Mapping[str, float]) -> Component:
    if _size_of(part) not in medians:
        return part
    sd = spread(medians[_size_of(part)], _LOG_SD)
    if isinstance(part, AgePaths):  # with a learnt size, the distant past is rough already
        return replace(part, sd="own_path_sd", priors={"own_path_sd": sd}, rough_past=False)
    return replace(part, sd=sd)


def _times(part: Any, factor: float, label: str) -> Component:
    """A part of a population's gap, multiplied by ``factor``, with the ``label`` in its variables' names."""

    def renamed(name: str) -> str:
        return label + name.removeprefix("own") if name.startswith("own") else f"{label}_{name}"

    part = replace(part, name=renamed(part.name))
    if isinstance(part, Years):
        return replace(part, pattern=factor * part.pattern)
    if isinstance(part, Cohorts):
        return replace(part, sizes=factor * part.sizes)
    if isinstance(part, AgePaths) and part.sd:
        part = replace(part, sd=renamed(part.sd), priors={renamed(part.sd): part.priors[part.sd]})
    return replace(part, patterns=part.patterns.times(factor))
