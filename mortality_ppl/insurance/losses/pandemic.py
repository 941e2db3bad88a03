"""The next pandemic's place in a year's losses."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from mortality_ppl.fitting.projection.base import Projection
from mortality_ppl.insurance.valuation.pandemic import Pandemic
from mortality_ppl.notes import Note, Option, keep

_SEVERITIES = 200
_GOLDEN = (5**0.5 - 1) / 2


def _chosen_pandemic(given: Pandemic | bool | None, fit: Projection) -> Pandemic | None:
    """None leaves it to the fit: one whose future wanders has a pandemic, and the paper's curve has none."""
    if not isinstance(given, Pandemic | bool | None):
        raise TypeError(f"pandemic must be True, False or a Pandemic, not {given!r}")
    if given is False or (given is None and not fit.wanders):
        return None
    pandemic = given if isinstance(given, Pandemic) else Pandemic()
    if not pandemic.frequency:
        return None
    text = (
        f"The next pandemic is included: a chance of {100 * pandemic.frequency:g}% in the year, and on "
        f"average {100 * pandemic.relative:g}% more deaths and "
        f"{1000 * pandemic.absolute:g} more in a thousand lives."
    )
    keep([Note(text, "Leave it out with", Option("pandemic", False), ".", caution=False)])
    return pandemic


@dataclass(frozen=True)
class Outbreaks:
    """The pandemic years that stand beside ``draws`` ordinary ones.

    Each takes one of the ordinary draws and the mean severity of one of many equally likely slices. So
    the pandemic has exactly its own probability and mean, however few the draws are.
    """

    pandemic: Pandemic
    draws: int

    @classmethod
    def of(cls, given: Pandemic | bool | None, fit: Projection) -> Outbreaks | None:
        """For a public function's option ``pandemic``; None if there is no pandemic."""
        pandemic = _chosen_pandemic(given, fit)
        return None if pandemic is None else cls(pandemic, fit.draws)

    @property
    def rows(self) -> np.ndarray:
        """The draw behind each, spread evenly and with no relation to the severity."""
        return (np.arange(_SEVERITIES) * _GOLDEN % 1 * self.draws).astype(int)

    def struck(self, parameters: dict[str, Any]) -> dict[str, Any]:
        """Their intensity (q), weights and variances, from those of the ordinary draws."""
        # Each slice lies between two probabilities p of a worse one, and ∫ s dp = p (1 − log p).
        worse = np.linspace(1, 1e-300, _SEVERITIES + 1)
        severity = -_SEVERITIES * np.diff(worse * (1 - np.log(worse)))[:, None]
        own = {name: values[self.rows] for name, values in parameters.items()}
        surviving = (1 - own["intensity"]) ** (1 + severity * self.pandemic.relative)
        return own | {"intensity": 1 - surviving * np.exp(-severity * self.pandemic.absolute)}

    def with_ordinary(self, parameters: dict[str, Any]) -> dict[str, Any]:
        """The ordinary draws and then these."""
        struck = self.struck(parameters)
        return {name: np.concatenate([parameters[name], struck[name]]) for name in struck}

    @property
    def chances(self) -> np.ndarray:
        """The probability of each draw of `with_ordinary`."""
        frequency = self.pandemic.frequency
        ordinary = np.full(self.draws, (1 - frequency) / self.draws)
        return np.append(ordinary, np.full(_SEVERITIES, frequency / _SEVERITIES))
