"""Scenarios: projections in which some causes of death are lower or higher for good."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from mortality_ppl.data.mortality import MortalityData, Span, age_groups, known_labels, span_limits
from mortality_ppl.data.survival import MAX_AGE
from mortality_ppl.notes import Note
from mortality_ppl.projection.base import Projection, Use
from mortality_ppl.projection.partners import partners_of
from mortality_ppl.projection.populations import GroupFit, members_of

type Cuts = str | Sequence[str] | Mapping[str, float]
"""Causes to remove, or by cause the part of its death rate that goes."""


@dataclass(frozen=True)
class Change:
    """By cause, the part of its rate that goes, in equal steps from the year ``start`` to ``end``.

    A rise is a negative part. By default the change is whole in every year. The fields are saved as JSON.
    """

    parts: Mapping[str, float]
    start: int | None = None
    end: int | None = None
    sexes: Sequence[str] | None = None
    first_age: int | None = None
    last_age: int | None = None

    def by_cause(self, data: MortalityData) -> np.ndarray:
        causes = data.deaths["cause"].values.tolist()
        if unknown := [cause for cause in self.parts if cause not in causes]:
            raise ValueError(f"there is no cause {unknown[0]!r}; choose from {causes}")
        parts = np.array([self.parts.get(cause, 0.0) for cause in causes])
        if (parts == 1).all():
            raise ValueError("without every cause nobody would die: keep at least one")
        return parts

    def by_cell(self, data: MortalityData) -> np.ndarray:
        """The parts as (sex, age, cause)."""
        sexes = data.deaths["sex"].values
        chosen = np.isin(sexes, sexes if self.sexes is None else known_labels(data, "sex", self.sexes))
        return np.outer(chosen, self._groups(data))[..., None] * self.by_cause(data)

    def reached(self, years: np.ndarray) -> np.ndarray:
        if self.start is None or self.end is None:
            return np.ones(len(years))
        return np.clip((years - self.start) / (self.end - self.start), 0, 1)

    @property
    def notes(self) -> tuple[str, ...]:
        texts = [
            f"These figures have {self}. The causes are taken as independent: those who are spared one have "
            "everyone's risk of the others. If they are frailer, the change is smaller."
        ]
        if self.end is not None:
            texts.append(f"The change grows in equal steps after {self.start}, and is whole from {self.end}.")
        return tuple(Note(text, caution=False) for text in texts) if self.parts else ()

    def _groups(self, data: MortalityData) -> np.ndarray:
        """Which age groups change. A fit does not say how a cause's deaths fall within a group."""
        ages, labels = age_groups(data)[0], data.age_labels
        first = self.first_age or 0
        end = np.inf if self.last_age is None else self.last_age + 1
        if end <= ages[0]:
            raise ValueError(f"the scenario ends at age {self.last_age}, and the fit begins at {ages[0]}")
        for limit, named in ((first, first), (end, self.last_age)):
            if ages[-1] < limit < np.inf:
                raise ValueError(
                    f"a scenario cannot begin or end at age {named}: all ages from {ages[-1]} on follow the "
                    f"fit's last group, {labels[-1]}. Begin by {ages[-1]}, and end at {ages[-1] - 1} or never"
                )
            if ages[0] < limit < ages[-1] and limit not in ages:
                raise ValueError(
                    f"age {named} lies inside the fit's group {labels[np.searchsorted(ages, limit) - 1]}, "
                    "whose causes are not known by single age. Take whole groups, or fit finer ones"
                )
        return (ages >= first) & (ages < end)

    def __str__(self) -> str:
        text = ", ".join(
            f"no {cause}"
            if part == 1
            else f"{cause} {100 * abs(part):g}% {'higher' if part < 0 else 'lower'}"
            for cause, part in self.parts.items()
        )
        if self.sexes is not None:
            text += f" among {' and '.join(f'{sex}s' for sex in self.sexes)}"
        if self.last_age is not None:
            return f"{text} at ages {self.first_age or 0} to {self.last_age}"
        return f"{text} from age {self.first_age}" if self.first_age else text


@dataclass(frozen=True, eq=False, repr=False)
class Cut(Projection):
    """The draws of one population's ``original`` fit, after a ``change``."""

    original: Projection = field(kw_only=True)
    change: Change = field(kw_only=True)

    @classmethod
    def of(cls, fit: Projection, change: Change) -> Cut:
        if partners_of(fit) is not None or fit.classes or fit.select_years:
            raise ValueError(
                "a portfolio's fit has ages and classes without causes of their own: cut a population's fit"
            )
        change.by_cell(fit.data)  # refuse what does not suit these data
        cut = cls(fit.model, fit.idata, fit.convergence, original=fit, change=change)
        return replace(cut, notes=(*fit.notes, *change.notes), random_years=fit.random_years)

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
        facts = self.uncut.describe()
        return facts | {"cut": f"{facts['cut']}; {self.change}" if "cut" in facts else str(self.change)}

    def kept(self, years: np.ndarray) -> np.ndarray:
        """Each cause's new rate, as a share of the uncut rate of all causes."""
        parts = self.change.reached(years)[:, None, None, None] * self.change.by_cell(self.data)
        return self.uncut.weights(years).values * (1 - parts)

    def save(self, path: str | os.PathLike[str], *, data: bool | None = None, force: bool = False) -> None:
        """Write one NetCDF file that `load` reads. The options are those of `Fit.save`."""
        from mortality_ppl.storage.fits import save

        save(self, path, data, force)

    def _rates(self, years: np.ndarray) -> np.ndarray:
        rates = self.uncut.rates(years).values * self.kept(years).sum(axis=-1)
        return rates if self.likelihood == "poisson" else np.minimum(rates, 1.0)

    def _weights(self, years: np.ndarray) -> np.ndarray:
        kept = self.kept(years)
        return kept / kept.sum(axis=-1, keepdims=True)

    def _variances(self) -> np.ndarray:
        return self.uncut.variances().values

    def __repr__(self) -> str:
        return f"With {self.change}: {self.uncut!r}"


class CutGroup(GroupFit):
    """Populations with one and the same `Change`."""

    @property
    def total(self) -> Projection:
        # As for one population, the change has to come after the graduation and the closure.
        baseline, changes = taken_apart(self)
        return with_changes(baseline.total, changes)  # type: ignore[attr-defined]

    def with_long_term_rate(self, rate: Any, **options: Any) -> GroupFit:
        raise ValueError("give the long-term rate to the fit, and make the scenario from that")


def with_changes(fit: Projection, changes: Sequence[Change]) -> Projection:
    """The scenario of one population or of a group, after each change in turn."""
    for change in changes:
        if isinstance(fit, GroupFit):
            members = {name: Cut.of(member, change) for name, member in fit.items()}
            fit = CutGroup(members, fit.model, convergence=fit.convergence)
        else:
            fit = Cut.of(fit, change)
    return fit


def taken_apart(fit: Projection) -> tuple[Projection, list[Change]]:
    """The inverse of `with_changes`. Any other fit is its own baseline."""
    if isinstance(fit, Cut):
        baseline, earlier = taken_apart(fit.uncut)
        return baseline, [*earlier, fit.change]
    if isinstance(fit, CutGroup):
        baselines, changes = zip(*map(taken_apart, fit.values()), strict=True)
        members = dict(zip(fit, baselines, strict=True))
        return GroupFit(members, fit.model, convergence=fit.convergence), changes[0]
    return fit, []


def cut_causes(
    fit: Projection,
    cuts: Cuts | None = None,
    *,
    rises: Mapping[str, float] | None = None,
    by: int | None = None,
    sexes: str | Sequence[str] | None = None,
    ages: Span | None = None,
) -> Projection:
    """A scenario: the same draws, with some causes' death rates lower or higher for good.

    It forecasts, values and saves like any fit, and can be changed again. The causes are taken as
    independent: those who are spared one have everyone's risk of the others.

    Parameters
    ----------
    fit
        A fit by cause. In a group, every population has the same change.
    cuts
        By cause, the part of its forecast rate that goes: ``{"neoplasms": 0.25}`` is 25% lower than it would
        have been. A list of causes removes them.
    rises
        By cause, the part that is added: ``{"overdoses": 0.5}`` is half as high again.
    by
        The year in which the change is whole. It grows in equal steps from the data's last year. By default
        it is whole in the first year after the data.
    sexes
        "female" or "male". By default both.
    ages
        The inclusive ``(first, last)``, with None for no limit. They must be limits of the data's age groups,
        of which the last stands for all the ages above it.

    Returns
    -------
    Projection
        The fit with other ``rates`` and ``weights``; or a group of those.

    Examples
    --------
    >>> fit = mp.LeeCarter(mp.simulate_population(seed=1, causes=["mental"])).sample(100, seed=1)
    >>> lower = mp.cut_causes(fit, {"mental": 0.25}, by=2040)
    >>> bool((lower.rates(2030) < fit.rates(2030)).all())
    True
    >>> higher = mp.cut_causes(fit, rises={"mental": 0.5}, sexes="male", ages=(50, 64), by=2035)
    """
    if not isinstance(fit, Projection):
        raise TypeError(f"a scenario needs a fit by cause, not {type(fit).__name__}")
    end = fit.next_year if by is None else by
    if not isinstance(end, int | np.integer) or not fit.next_year <= end <= 3000:
        raise ValueError(f"by must be a calendar year from {fit.next_year} on, not {by!r}")
    if cuts is None and rises is None:
        raise TypeError("give cuts or rises, as in cut_causes(fit, {'neoplasms': 0.25})")
    if sexes is not None and not (sexes := known_labels(members_of(fit)[0].data, "sex", sexes)):
        raise ValueError("sexes is empty: name one, or leave it out for both")
    change = Change(checked_parts(cuts, rises), fit.next_year - 1, int(end), sexes, *_age_limits(ages))
    return with_changes(fit, [change])


def checked_parts(cuts: Cuts | None, rises: Mapping[str, float] | None = None) -> dict[str, float]:
    """The ``parts`` of a `Change`."""
    if not isinstance(cuts, Mapping):
        cuts = dict.fromkeys([cuts] if isinstance(cuts, str) else () if cuts is None else cuts, 1.0)
    if not isinstance(rises, Mapping | None):
        raise TypeError(f"rises are parts by cause, such as {{'overdoses': 0.5}}, not {rises!r}")
    parts: dict[str, float] = {}
    for cause, part in cuts.items():
        if not isinstance(part, Real) or not 0 <= float(part) <= 1:
            raise ValueError(
                f"the cut of {cause} is a part from 0 to 1, such as 0.25 for 25% lower, not {part!r}. "
                "For a higher rate give cut_causes rises="
            )
        parts[cause] = float(part)
    for cause, part in (rises or {}).items():
        if not isinstance(part, Real) or not 0 <= float(part) < np.inf:
            raise ValueError(f"the rise of {cause} is a part, such as 0.5 for 50% higher, not {part!r}")
        if cause in cuts:
            raise ValueError(f"{cause} has both a cut and a rise: give one")
        parts[cause] = -float(part)
    return parts


def _age_limits(ages: Span | None) -> tuple[int | None, int | None]:
    first, last = span_limits("age", ages)
    if not first <= last or first >= MAX_AGE or any(np.isfinite(x) and x % 1 for x in (first, last)):
        raise ValueError(f"ages must be a first and a later last age, such as (25, 54), not {ages!r}")
    return int(first) if first > 0 else None, int(last) if last < MAX_AGE else None
