"""A portfolio's single ages, which follow its reference where it has no experience."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np

from mortality_ppl.data.container.mortality import age_groups
from mortality_ppl.data.container.names import OLDEST_AGE
from mortality_ppl.fitting.projection.base import Projection
from mortality_ppl.fitting.projection.partners import Partners
from mortality_ppl.forecast.closure import JOINED_AGES, MEETING_AGE, converge, extrapolate
from mortality_ppl.forecast.completion import AMPLE_FROM, Completion
from mortality_ppl.forecast.coverage import Law, covered_ages
from mortality_ppl.forecast.graduation import graduate
from mortality_ppl.forecast.probabilities import rates_of
from mortality_ppl.notes import Note, note

_FADING_AGES = 20  # below a portfolio's lowest


@dataclass(frozen=True, eq=False)
class Following(Completion):
    """A portfolio's fit. Outside its ages it has its reference's rates, times a ratio that fades to 1.

    The law closes the reference. A life table is used as far as it goes, and the law continues it.
    """

    partners: Partners

    def single_rates(self, grouped: np.ndarray, years: np.ndarray) -> tuple[np.ndarray, float]:
        ages, widths = age_groups(self.fit.data)
        widths = widths[np.isfinite(widths)].astype(int)
        own = graduate(grouped[..., : len(widths)], widths, ages[0])
        lowest = covered_ages(self.fit)[0]
        theirs = self._of_the_reference(years)
        below, beside, above = np.split(theirs, ages[0] - lowest + np.array([0, own.shape[-1]]), axis=-1)

        first = slice(max(JOINED_AGES, widths[0]))
        fading = np.maximum(1 - np.arange(below.shape[-1], 0, -1) / _FADING_AGES, 0)
        below = below * _ratio(own, beside, first) ** fading
        levelled = 0.0
        if self.other is not None or not above.size:
            own, levelled = super().single_rates(grouped, years)
        else:
            last = slice(-max(JOINED_AGES, widths[-1]), None)
            span = max(MEETING_AGE - self._own_end, 10)
            fading = np.maximum(1 - np.arange(1, above.shape[-1] + 1) / span, 0)
            own = np.concatenate([own, above * _ratio(own, beside, last) ** fading], axis=-1)
            own, levelled = self._continued(own, grouped, years)
        return np.concatenate([below, own], axis=-1)[..., : self.max_age + 1 - lowest], levelled

    def _continued(
        self, rates: np.ndarray, grouped: np.ndarray, years: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """From where the reference ends, up to ``max_age``."""
        end = int(self.fit.data.deaths["age"][0]) + rates.shape[-1]
        missing = max(self.max_age + 1 - end, 0)
        levelled = 0.0
        if self.law == "constant" or missing <= 1:
            top = np.repeat(rates[..., -1:], missing, axis=-1)
        elif self.law == "converging":
            top = converge(rates, end, missing, self._errors[..., None], self._changes(grouped, years))
        else:
            top, levelled = extrapolate(rates, np.ones(rates.shape[-1]), missing)
        return np.concatenate([rates, top], axis=-1), levelled

    def _of_the_reference(self, years: np.ndarray) -> np.ndarray:
        """The partners' m from their lowest age on: (chain, draw, year, sex, age)."""
        logs = self.partners.matched(self._log_rates(self.partners.fit, years))
        if self._steering is not None:
            logs = logs + self._steering[np.clip(years - self.fit.next_year + 1, 0, None).astype(int)]
        return np.exp(logs)

    def _log_rates(self, reference: Projection, years: np.ndarray) -> np.ndarray:
        """(draw, year, sex, age), up to the last age at which some survive."""
        if reference.final_age is not None:  # a table's nearest year serves, as it does at the fit's own ages
            years = np.clip(years, *reference.data.deaths["year"].values[[0, -1]])
        law = cast(Law, self.law or "converging")
        top = min(max(self.max_age, self._own_end), OLDEST_AGE)
        tables = self.tables(reference, years, rule=None, closure=law, max_age=top)
        sexes = reference.data.deaths.indexes["sex"].get_indexer(self.fit.data.deaths["sex"].values)
        count = min(self._reference_end, top) - covered_ages(reference)[0]
        q = np.stack([q[..., sexes, :count] for _, q in tables], axis=2).clip(1e-12, 1 - 1e-9)
        return np.log(rates_of(q, self.rule)).reshape(reference.draws, *q.shape[2:])

    @cached_property
    def _steering(self) -> np.ndarray | None:
        """What the portfolio's long-term rate adds to the reference's log rates: (years ahead, sex, age)."""
        if (steering := self.partners.steering) is None:
            return None
        parts = np.array_split(steering.years, 10)
        means = np.concatenate([self._log_rates(steering.calm, part).mean(axis=0) for part in parts])
        ages = covered_ages(self.fit)[0] + np.arange(means.shape[-1])
        return steering.moves(np.diff(means, axis=0), ages)

    @cached_property
    def _own_end(self) -> int:
        """The first age above the portfolio's closed groups."""
        ages, widths = age_groups(self.fit.data)
        return int(ages[0] + widths[np.isfinite(widths)].sum())

    @cached_property
    def _reference_end(self) -> int:
        """The first age at which a life table has no survivors, or no rate."""
        reference = self.partners.fit
        if reference.final_age is None:
            return OLDEST_AGE
        q = reference.rates().values
        ends = np.flatnonzero(~(q < 1).all(axis=(0, 1, 2, 3)))
        return covered_ages(reference)[0] + int(ends[0]) if len(ends) else reference.final_age

    def check(self) -> None:
        data = self.fit.data
        text = (
            f"Below age {data.deaths['age'].values[0]}, and from {self._own_end} on, the portfolio has the "
            "reference's rates where there are any, and its own level fades to them."
        )
        note(Note(text, caution=False))
        if self.other is not None or self._reference_end <= self._own_end:
            super().check()
        elif self._reference_end < min(self.max_age, AMPLE_FROM):
            note(
                f"The reference ends at age {self._reference_end - 1}, so mortality above it rests on the "
                f"{self.law} closure, which can be far out. Use a table that goes to higher ages."
            )


def _ratio(own: np.ndarray, theirs: np.ndarray, ages: slice) -> np.ndarray:
    own = own[..., : theirs.shape[-1]]
    return own[..., ages].sum(axis=-1, keepdims=True) / theirs[..., ages].sum(axis=-1, keepdims=True)
