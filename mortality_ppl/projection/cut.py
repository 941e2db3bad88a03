"""A projection in which some causes of death are cut for good."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real

import numpy as np

from mortality_ppl.data.mortality import MortalityData
from mortality_ppl.notes import keeps_notes, state
from mortality_ppl.projection.base import Projection, Use
from mortality_ppl.projection.partners import partners_of

type Cuts = str | Sequence[str] | Mapping[str, float]
"""Causes to remove, or by cause the part of its death rate that goes."""


@dataclass(frozen=True, eq=False, repr=False)
class Cut(Projection):
    """The part ``cuts`` of each cause's rate goes, in equal steps from the year ``start`` to ``end``."""

    original: Projection = field(kw_only=True)
    cuts: np.ndarray = field(kw_only=True)
    start: float = field(kw_only=True)
    end: float = field(kw_only=True)

    @classmethod
    def of(cls, fit: Projection, cuts: np.ndarray, start: float = -1, end: float = 0) -> Cut:
        """By default the cut is whole in every year."""
        if partners_of(fit) is not None or fit.classes or fit.select_years:
            raise ValueError(
                "a portfolio's fit has ages and classes without causes of their own: cut a population's fit"
            )
        cut = cls(fit.model, fit.idata, fit.convergence, original=fit, cuts=cuts, start=start, end=end)
        return replace(cut, notes=fit.notes, random_years=fit.random_years)

    @cached_property
    def uncut(self) -> Projection:
        """The original, with this one's draws."""
        return replace(self.original, idata=self.idata, random_years=self.random_years)

    @property
    def stochastic(self) -> bool:
        return self.uncut.stochastic

    @property
    def cell_noise(self) -> float:
        return self.original.cell_noise

    @property
    def known_ages(self) -> np.ndarray:
        return self.uncut.known_ages

    def signals(self, rng: np.random.Generator) -> np.ndarray:
        return self.uncut.signals(rng)

    def innovations(self, years: np.ndarray) -> np.ndarray | None:
        return self.uncut.innovations(years)

    def with_other_futures(self, number: int) -> Cut | None:
        other = self.uncut.with_other_futures(number)
        return None if other is None else replace(self, idata=other.idata)

    def change_at_age(self, age: float, years: np.ndarray) -> np.ndarray | None:
        return self.uncut.change_at_age(age, years)

    def cautions(self, last_year: float, use: Use = "rates") -> list[str]:
        return self.uncut.cautions(last_year, use)

    def describe(self) -> dict[str, object]:
        return {**self.uncut.describe(), "cut": _in_words(self.data, self.cuts)}

    def kept(self, years: np.ndarray) -> np.ndarray:
        """The part of each cause's rate that stays, as a share of the uncut rate of all causes."""
        reached = np.clip((years - self.start) / (self.end - self.start), 0, 1)
        return self.uncut.weights(years).values * (1 - reached[:, None, None, None] * self.cuts)

    def _rates(self, years: np.ndarray) -> np.ndarray:
        return self.uncut.rates(years).values * self.kept(years).sum(axis=-1)

    def _weights(self, years: np.ndarray) -> np.ndarray:
        kept = self.kept(years)
        return kept / kept.sum(axis=-1, keepdims=True)

    def _variances(self) -> np.ndarray:
        return self.uncut.variances().values

    def __repr__(self) -> str:
        return f"With {_in_words(self.data, self.cuts)}: {self.uncut!r}"


@keeps_notes
def cut_causes(fit: Projection, cuts: Cuts, *, by: int | None = None) -> Projection:
    """The same draws, with some causes' death rates lower for good. It forecasts and values like any fit.

    The causes are taken as independent: those who are spared one have everyone's risk of the others.

    Parameters
    ----------
    fit
        The fit of one population by cause.
    cuts
        By cause, the part of its forecast rate that goes: ``{"neoplasms": 0.25}`` is 25% lower than it would
        have been. A list of causes removes them.
    by
        The year in which the cut is whole. It grows in equal steps from the data's last year. By default it
        is whole in the first year after the data.

    Returns
    -------
    Projection
        The fit with lower ``rates`` and other ``weights``.

    Examples
    --------
    >>> fit = mp.LeeCarter(mp.simulate_population(seed=1, causes=["mental"])).sample(100, seed=1)
    >>> lower = mp.cut_causes(fit, {"mental": 0.25}, by=2040)
    >>> bool((lower.rates(2030) < fit.rates(2030)).all())
    True
    """
    if not isinstance(fit, Projection):
        raise TypeError(f"a cut needs one fit by cause, not {type(fit).__name__}")
    end = fit.next_year if by is None else by
    if not isinstance(end, int | np.integer) or not fit.next_year <= end <= 3000:
        raise ValueError(f"by must be a calendar year from {fit.next_year} on, not {by!r}")
    parts = checked_cuts(fit.data, cuts)
    state(f"The cut grows in equal steps after {fit.next_year - 1}, and is whole from {end}.")
    return Cut.of(fit, parts, fit.next_year - 1, end)


def checked_cuts(data: MortalityData, cuts: Cuts | None) -> np.ndarray:
    """By cause, the part that goes. It notes the assumption."""
    causes = data.deaths["cause"].values.tolist()
    if not isinstance(cuts, Mapping):
        cuts = dict.fromkeys([cuts] if isinstance(cuts, str) else () if cuts is None else cuts, 1.0)
    for cause, part in cuts.items():
        if cause not in causes:
            raise ValueError(f"there is no cause {cause!r}; choose from {causes}")
        if not isinstance(part, Real) or not 0 <= float(part) <= 1:
            raise ValueError(
                f"the cut of {cause} is a part from 0 to 1, such as 0.25 for 25% lower, not {part!r}"
            )
    parts = np.array([float(cuts.get(cause, 0.0)) for cause in causes])
    if (parts == 1).all():
        raise ValueError("without every cause nobody would die: keep at least one")
    if cuts:
        text = (
            f"These figures have {_in_words(data, parts)}. The causes are taken as independent: those who "
            "are spared one have everyone's risk of the others. If they are frailer, the gain is smaller."
        )
        state(text)
    return parts


def _in_words(data: MortalityData, cuts: np.ndarray) -> str:
    named = zip(data.deaths["cause"].values, cuts, strict=True)
    return ", ".join(
        f"no {cause}" if part == 1 else f"{cause} {part:.0%} lower" for cause, part in named if part
    )
