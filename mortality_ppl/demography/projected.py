"""Life tables at single ages, for each draw of a projection."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from mortality_ppl.data.container.survival import infant_years
from mortality_ppl.demography.columns import Columns
from mortality_ppl.fitting.projection.base import Projection, checked_years
from mortality_ppl.forecast.coverage import Closure, table_ages
from mortality_ppl.forecast.probabilities import Rule, choose_rule, rates_of
from mortality_ppl.forecast.single_ages import yearly_mortality

Basis = Literal["cohort", "period"]


@dataclass(frozen=True, eq=False)
class Projected:
    """A ``fit``, and the conventions that turn its rates into life tables."""

    fit: Projection
    rule: Rule | None
    closure: Closure
    max_age: int

    @property
    def ages(self) -> np.ndarray:
        return table_ages(self.fit, self.max_age)

    @property
    def first_age(self) -> int:
        """The lowest fitted one. A portfolio's fit also has its reference's ages below that."""
        return min(int(self.fit.data.deaths["age"][0]), self.max_age - 1)

    @property
    def chosen_rule(self) -> Rule:
        return choose_rule(self.fit, self.rule or ("uniform-deaths" if self._states_q else None))

    @property
    def _states_q(self) -> bool:
        """A life table's q stand as they are, and the rule gives its m."""
        return self.fit.final_age is not None

    def period(self, year: int) -> Columns:
        return next(self._periods(checked_years(self.fit, year)))

    def table(self, year: int, basis: Basis, age: int | None) -> Columns:
        """Of those who are aged ``age`` in ``year``."""
        first = self.period(year).from_age(self.first_age if age is None else age)
        if basis == "period":
            return first
        later = checked_years(self.fit, year) + np.arange(1, len(first.ages))
        skipped = len(self.ages) - len(first.ages)
        for elapsed, period in enumerate(self._periods(later), 1):
            for own, given in ((first.m, period.m), (first.a, period.a), (first.q, period.q)):
                own[..., elapsed] = given[..., skipped + elapsed]
        return first

    def expectancy(self, year: int, basis: Basis, complete: bool) -> np.ndarray:
        """At every age at the start of ``year``: (chain, draw, sex, age)."""
        if basis == "period":
            return self.period(year).expectancy(complete)
        ages = len(self.ages)
        alive = np.ones(())
        total = np.zeros(())
        for elapsed, period in enumerate(self._periods(checked_years(self.fit, year) + np.arange(ages))):
            if not elapsed:
                alive = np.ones_like(period.q)
                total = np.zeros_like(period.q)
            q = period.q[..., elapsed:]
            alive = alive[..., : ages - elapsed]
            if complete:
                total[..., : ages - elapsed] += alive * q * period.a[..., elapsed:]
            alive = alive * (1 - q)
            total[..., : ages - elapsed] += alive
        return total

    def _periods(self, years: np.ndarray) -> Iterator[Columns]:
        ages = self.ages
        rule = self.chosen_rule
        to_q = None if self._states_q else rule
        for rates, q in yearly_mortality(
            self.fit, years, rule=to_q, closure=self.closure, max_age=self.max_age
        ):
            m = rates_of(np.minimum(rates, 1 - 1e-12), rule) if self._states_q else rates
            a = np.full_like(m, 0.5)
            if rule == "constant-force":
                force = np.maximum(m, 1e-4)
                a = 1 / force - 1 / np.expm1(force)
            if ages[0] == 0:
                a[..., 0] = infant_years(m[..., 0], self.fit.data.deaths["sex"].values)
            if self._states_q and rule != "q=m":
                a = np.where(q < 1, a, 0.5)
                m = q / (1 - (1 - a) * q)
            yield Columns(ages, np.ones(len(ages)), m, a, q)


def check_basis(basis: Basis) -> None:
    if basis not in get_args(Basis):
        raise ValueError(f"basis must be one of {get_args(Basis)}, not {basis!r}")
