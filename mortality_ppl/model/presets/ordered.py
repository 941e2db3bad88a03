"""One of a `CoherentModel`'s ordered populations, whose gaps run smoothly over their order.

A gap is Σ_d P_d(position) g_d(year, sex, age) and a small remainder, where P_d is the orthogonal polynomial
of degree d, and the populations share each g_d. The gradient g₁ has all the parts of an unordered
population's gap. Its bends g₂ and g₃ have the slow parts. The data decide the sizes of all.
"""

from __future__ import annotations

from collections.abc import Collection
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

_DEGREES = {"linear": 1.0, "quadratic": 0.2, "cubic": 0.08}  # each one's size, against an unordered gap's
_BENDING = ("lasting_gap", "slow_gap", "share_lasting_gap")
_REMAINDER = {  # the medians of the sizes' priors
    "lasting_gap": 0.015,
    "rough_gap": 0.005,
    "slow_gap": 0.008,
    "own_broad_path": 0.08,
    "own": 0.004,
    "share_lasting_gap": 0.03,
    "share_slow_gap": 0.02,
    "own_share": 0.008,
}
_REMAINDER_LOG_SD = 0.6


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
        return _remainder(MemberPreset(self.trend, self.data).own_of_the_rate)

    @cached_property
    def own_of_the_shares(self) -> list[Component]:
        return _remainder(MemberPreset(self.trend, self.data).own_of_the_shares)

    @cached_property
    def _polynomial(self) -> list[Component]:
        count = len(self.trend.group)
        values = polynomials(count)[self.trend.position]
        found = []
        for degree, (label, size), value in zip(range(count), _DEGREES.items(), values, strict=False):
            # As a further population it has random numbers of its own, which are the same for all members.
            parts: Collection[Any] = MemberPreset(
                replace(self.trend, position=count + degree), self.data
            ).own_components()
            found += [
                _times(part, size * value, label) for part in parts if not degree or part.name in _BENDING
            ]
        return found


def polynomials(count: int) -> np.ndarray:
    """(position, degree from 1): orthogonal, with mean 0 and variance 1, and above 0 at the end."""
    powers = np.vander(np.linspace(-1, 1, count), min(count, 1 + len(_DEGREES)), increasing=True)
    axes = np.linalg.qr(powers)[0][:, 1:]
    return axes * np.sign(axes[-1]) * np.sqrt(count - 1)


def _times(part: Any, factor: float, label: str) -> Component:
    """A part of a population's gap, multiplied by ``factor``, with the ``label`` in its variables' names."""
    name = label + part.name.removeprefix("own") if part.name.startswith("own") else f"{label}_{part.name}"
    if isinstance(part, Years):
        return replace(part, name=name, pattern=factor * part.pattern)
    if isinstance(part, Cohorts):
        return replace(part, name=name, sizes=factor * part.sizes)
    if isinstance(part, AgePaths) and part.sd:
        part = replace(part, sd=f"{label}_path_sd", priors={f"{label}_path_sd": part.priors[part.sd]})
    return replace(part, name=name, patterns=part.patterns.times(factor))


def _remainder(parts: Collection[Any]) -> list[Component]:
    found: list[Component] = []
    for part in (part for part in parts if part.name in _REMAINDER):
        sd = spread(_REMAINDER[part.name], _REMAINDER_LOG_SD)
        found.append(
            replace(part, priors={part.sd: sd}) if isinstance(part, AgePaths) else replace(part, sd=sd)
        )
    return found
