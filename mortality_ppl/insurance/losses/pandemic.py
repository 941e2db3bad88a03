"""The next pandemic: an assumption of its chance and size, and its place in a year's losses."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from mortality_ppl.fitting.projection.base import Projection
from mortality_ppl.notes import Note, Option, keep

_SEVERITIES = 200
_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True, kw_only=True)
class Pandemic:
    """In a pandemic's year every force of mortality m becomes m (1 + s ``relative``) + s ``absolute``.

    The severity s is exponential with mean 1. With the defaults, one year in 200 has s above 2.1: 21% more
    deaths, and one more death in a thousand lives. Later years are left as they are.

    Parameters
    ----------
    frequency
        The probability that the year has a pandemic.
    relative
        The mean rise in proportion to each death rate, as COVID-19 brought.
    absolute
        The mean rise that is the same at every age, for a pandemic that strikes the young as well.
    """

    frequency: float = 0.04
    relative: float = 0.1
    absolute: float = 0.0005

    def __post_init__(self) -> None:
        limits = {"frequency": (1, 0.04), "relative": (10, 0.1), "absolute": (0.1, 0.0005)}
        for name, (limit, example) in limits.items():
            value = getattr(self, name)
            if not isinstance(value, Real) or not 0 <= float(value) < limit:
                raise ValueError(
                    f"{name} must be at least 0 and below {limit}, such as {example}, not {value!r}"
                )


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
    remedy = Note(
        "Change it with the option",
        Option("pandemic"),
        ", or leave it out with",
        Option("pandemic", False),
        ".",
    )
    keep([Note(text, remedy, caution=False)])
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
