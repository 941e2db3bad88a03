"""What the best estimate, the capital and one year's benefits all start from."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

import ecrp
from mortality_ppl.data.container.policies import Policies, check_lives, column, describe_rows
from mortality_ppl.fitting.projection.base import Projection
from mortality_ppl.forecast.single_ages import Closure
from mortality_ppl.insurance.valuation.contracts import (
    Lapse,
    check_terms,
    contracts_of,
    lapse_rates,
    retained,
)
from mortality_ppl.insurance.valuation.dating import Moment, dated
from mortality_ppl.insurance.valuation.discount import Discount, discount_factors
from mortality_ppl.insurance.valuation.lives import Lives, survival
from mortality_ppl.insurance.valuation.payments import STEPS
from mortality_ppl.insurance.valuation.values import Values, years_of
from mortality_ppl.notes import Note, note

_ANNUITY_FACTOR = 10  # to compare a yearly pension with a sum insured


@dataclass(frozen=True, eq=False)
class Valuation:
    """``values`` are net of any reinsurance, and ``gross`` is None if there is none."""

    book: Policies
    moment: Moment
    closure: Closure
    values: Values
    gross: Values | None
    one_year_factor: float

    @classmethod
    def of(
        cls,
        fit: Projection,
        book: Policies,
        moment: Moment,
        discount: Discount | None,
        lapse: Lapse,
        closure: Closure,
        extrapolate: bool,
    ) -> Valuation:
        """Without a ``discount``, of the benefits of the first year alone."""
        book = dated(book, moment)
        check_lives(book)
        lives, contracts = Lives.of(book, fit, extrapolate), contracts_of(book)
        _name_giants(book)
        if discount is None:
            contracts["premium"], horizon, factors = 0.0, 1.0, np.ones(2 * STEPS + 2)
        else:
            check_terms(book)
            horizon = np.inf
            factors = discount_factors(discount, int(years_of(contracts, horizon).max()), STEPS)
        values = Values.of(
            lives, contracts, column(book, "count"), lapse_rates(book, lapse), factors, horizon
        )
        if (kept := retained(book)) is None:
            return cls(book, moment, closure, values, None, factors[STEPS])
        note(
            Note(
                "Figures are net of reinsurance, on the policies' own terms, unless marked gross.",
                caution=False,
            )
        )
        return cls(book, moment, closure, values.net(kept), values, factors[STEPS])

    def before_reinsurance(self) -> Valuation | None:
        return replace(self, values=self.gross, gross=None) if self.gross else None

    def probabilities(self, fit: Projection) -> np.ndarray:
        """q as (draw, cell, time)."""
        q = self.values.lives.probabilities(fit, self.moment, self.values.years, self.closure)
        if fit.final_age is not None:
            self._warn_if_outlived(q[0], fit.final_age)
        return q

    def _warn_if_outlived(self, q: np.ndarray, final_age: int) -> None:
        """Where a table's end cuts a policy short."""
        lives, years = self.values.lives, years_of(self.values.contracts, self.values.years)
        left = np.maximum(final_age - lives.age, 0)
        reaching = survival(q)[np.arange(lives.cells), np.minimum(left, q.shape[1])]
        cut = np.zeros(len(years), bool)
        for mixing in (lives.own[:, : lives.cells], lives.spouse[:, : lives.cells]):
            cut |= (mixing @ reaching > 1e-3) & (mixing @ left < years)
        if cut.any():
            note(
                f"{describe_rows(self.book, cut)}: the life table ends at age {final_age - 1}, so all die at "
                f"{final_age}."
            )


def _name_giants(book: Policies) -> None:
    sizes = column(book, "benefit") * np.where(book.table["product"] == "annuity", _ANNUITY_FACTOR, 1)
    if len(giants := ecrp.giant_losses(sizes, column(book, "count"))):
        where = describe_rows(book, np.isin(np.arange(len(book)), giants))
        note(f"{where}: the benefit is over 10 times any other. Check that it is no typing error.")
