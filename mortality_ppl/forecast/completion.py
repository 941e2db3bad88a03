"""From a fit's age groups to every single age: graduated within them, and closed above them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from mortality_ppl.data.container.mortality import age_groups
from mortality_ppl.data.container.survival import MEETING_AGE
from mortality_ppl.data.container.withheld import age_shares
from mortality_ppl.errors import DataError
from mortality_ppl.fitting.projection.base import Projection, central_rates
from mortality_ppl.forecast.closure import (
    JOINED_AGES,
    borrow,
    change_of_logit,
    converge,
    extrapolate,
    spread_open_group,
)
from mortality_ppl.forecast.coverage import REFUSED_BELOW, SOUND_FROM, can_close
from mortality_ppl.forecast.graduation import graduate
from mortality_ppl.forecast.probabilities import Rule, rates_of
from mortality_ppl.notes import Note, Option, note

AMPLE_FROM = 90
_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True, eq=False)
class Completion:
    """How one fit's groups become single ages: by a ``law``, or from an ``other`` fit or table.

    ``tables`` is `yearly_mortality`, which gives another fit's single ages.
    """

    fit: Projection
    law: str
    other: Projection | None
    rule: Rule
    max_age: int
    tables: Callable[..., Iterator[tuple[np.ndarray, np.ndarray]]]

    def single_rates(self, grouped: np.ndarray, years: np.ndarray) -> tuple[np.ndarray, float]:
        """m at every single age, and the share of tables in which Kannisto's law had to be levelled."""
        borrowed = None if self.other is None else self._borrowed(self.other, years)
        changes = self._changes(grouped, years) if self.law == "converging" else np.zeros_like(grouped)
        parts = [
            self._of_sex(grouped[..., i, :], changes[..., i, :], i, borrowed) for i in range(len(self._known))
        ]
        return np.stack([rates for rates, _ in parts], axis=-2), float(np.mean([share for _, share in parts]))

    def _of_sex(
        self, grouped: np.ndarray, change: np.ndarray, sex: int, borrowed: np.ndarray | None
    ) -> tuple[np.ndarray, float]:
        (ages, widths), known = age_groups(self.fit.data), np.flatnonzero(self._known[sex])
        grouped, widths = grouped[..., : known[-1] + 1], widths[: known[-1] + 1]
        if len(known) < len(widths):
            between = [np.interp(ages[: len(widths)], ages[known], row) for row in np.eye(len(known))]
            grouped = np.exp(np.log(grouped[..., known]) @ np.array(between))
        is_open, widths = np.isinf(widths[-1]), widths[np.isfinite(widths)].astype(int)
        rates = graduate(grouped[..., : len(widths)], widths, ages[0])
        end, levelled = ages[0] + rates.shape[-1], 0.0
        if (missing := self.max_age + 1 - end) <= 0:
            return rates[..., : self.max_age + 1 - ages[0]], 0.0
        # The rate at max_age decides nothing, since q is 1 there.
        if self.law == "constant" or missing == 1:
            top = np.repeat((grouped if is_open else rates)[..., -1:], missing, axis=-1)
        elif borrowed is not None:
            shared = min(JOINED_AGES, rates.shape[-1], borrowed.shape[-1] - missing)
            top = borrow(rates[..., -shared:], borrowed[..., sex, -missing - shared :], end)
        elif self.law == "converging":
            top = converge(rates, end, missing, self._errors, change)
        elif is_open:
            top, levelled = spread_open_group(rates[..., -1], grouped[..., -1], missing)
        else:
            # The variance of a log rate is one over its deaths.
            shares = age_shares(self.fit.data)[sex, : len(widths)]
            top, levelled = extrapolate(rates, np.repeat(shares / widths, widths), missing)
        return np.concatenate([rates, top], axis=-1), levelled

    def _changes(self, grouped: np.ndarray, years: np.ndarray) -> np.ndarray:
        """How logit m at `MEETING_AGE` has moved since the data: (chain, draw, year, sex, 1).

        Where the model says what to expect there, each draw adds half its own surprise at the last ages.
        Otherwise it is the move of an open group, or half that of the last ages.
        """
        moved = np.log(grouped / self._latest) * (years >= self.fit.next_year)[:, None, None]
        expected = self.fit.change_at_age(MEETING_AGE, years)
        all_widths = age_groups(self.fit.data)[1]
        changes = []
        for sex, has_data in enumerate(self._known):
            known = np.flatnonzero(has_data)
            widths = all_widths[: known[-1] + 1]
            is_open = np.isinf(widths[-1])
            groups = 1 if is_open else max(JOINED_AGES // int(widths[-1]), 1)
            last = moved[..., sex, known[-groups:]].mean(axis=-1)
            if expected is None:
                changes.append(last if is_open else last / 2)
            else:
                changes.append(change_of_logit(expected[:, sex]) + (last - last.mean(axis=(0, 1))) / 2)
        return np.stack(changes, axis=-1)[..., None]

    @cached_property
    def _known(self) -> np.ndarray:
        return self.fit.known_ages

    @cached_property
    def _latest(self) -> np.ndarray:
        return np.maximum(central_rates(self.fit, self.fit.next_year - 1), 1e-100)

    @cached_property
    def _errors(self) -> np.ndarray:
        """The closure's error in each draw: evenly spread normal scores, and 0 for a central future."""
        draws = self.fit.draws
        ranks = np.argsort(np.argsort(np.arange(draws) * _GOLDEN % 1))
        scores = ndtri((ranks + 0.5) / draws) * np.isinf(self.fit.random_years)
        return scores.reshape(self.fit.posterior.sizes["chain"], -1, 1, 1)

    def _borrowed(self, other: Projection, years: np.ndarray) -> np.ndarray:
        """Its rates on this fit's scale, with one of its draws for each of this fit's."""
        tables = self.tables(other, years, rule=None, closure="converging", max_age=self.max_age)
        q = np.stack([q.reshape(other.draws, *q.shape[2:]) for _, q in tables], axis=1).clip(1e-12, 1 - 1e-9)
        sexes = other.data.deaths.indexes["sex"].get_indexer(self.fit.data.deaths["sex"].values)
        q = q[np.arange(self.fit.draws) * other.draws // self.fit.draws][:, :, sexes]
        rates = rates_of(q, self.rule)
        return rates.reshape(self.fit.posterior.sizes["chain"], -1, *rates.shape[1:])

    def check(self) -> None:
        data, (ages, widths) = self.fit.data, age_groups(self.fit.data)
        for sex, known in zip(data.deaths["sex"].values, self._known, strict=True):
            if lacking := [label for label, has in zip(data.age_labels, known, strict=True) if not has]:
                listed = (
                    ", ".join(lacking)
                    if len(lacking) < 4
                    else f"{len(lacking)} ages, {lacking[0]} to {lacking[-1]}"
                )
                text = (
                    f"The data have next to no {sex} lives at {listed}, so those rates come from the other "
                    "ages."
                )
                note(Note(text, caution=False))
        end, last = ages[0] + int(widths[np.isfinite(widths)].sum()), data.age_labels[-1]
        if self.max_age <= end:
            return
        if self.other is not None:
            theirs = self.other.data.deaths
            if (
                not set(data.deaths["sex"].values) <= set(theirs["sex"].values)
                or not theirs["age"][0] < end < theirs["age"][-1]
            ):
                raise DataError(f"The closing table needs the fit's sexes, and ages on both sides of {end}.")
            note(Note(f"Mortality from age {end} on follows the closing table.", caution=False))
        elif self.law != "constant" and not can_close(self.fit):
            raise DataError(
                Note(
                    f"The closure describes old age, and needs two closed age groups or more that reach age "
                    f"{REFUSED_BELOW - 1}; this fit has {data.age_labels[0]} to {last}. Fit older ages, or "
                    "keep the last rate for life with",
                    Option("closure", "constant"),
                    ".",
                )
            )
        elif end < SOUND_FROM:
            text = (
                f"The fit's last age group is {last}, so mortality from age {end} to {self.max_age} rests on "
                f"the {self.law} closure, which can be far out. Fit ages up to {SOUND_FROM - 1} or more."
            )
            note(Note(text, caution=self.law == "converging"))  # any other was asked for by name
        elif end < AMPLE_FROM:
            error = "is in the draws" if self.law == "converging" else "is in no interval"
            text = f"Mortality from age {end} on is the {self.law} closure, whose error {error}."
            note(Note(text, caution=False))
