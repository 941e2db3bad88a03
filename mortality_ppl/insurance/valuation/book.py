"""What the best estimate, the capital and one year's benefits all start from."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

import ecrp
from mortality_ppl.common.blas import one_blas_thread
from mortality_ppl.data.container.policies import Policies, check_lives, column, describe_rows, refuse_rows
from mortality_ppl.fitting.projection.base import Projection
from mortality_ppl.forecast.coverage import SOUND_FROM, Closure, can_close
from mortality_ppl.insurance.valuation.assumptions import Assumptions
from mortality_ppl.insurance.valuation.cautions import (
    check_doubts,
    check_groups,
    check_improvement,
    check_reinsurance,
    check_terms,
    note_pensions,
)
from mortality_ppl.insurance.valuation.contracts import contracts_of
from mortality_ppl.insurance.valuation.dating import Date, Moment, dated
from mortality_ppl.insurance.valuation.lives import Lives, Population, survival
from mortality_ppl.insurance.valuation.payments import STEPS, Payable
from mortality_ppl.insurance.valuation.ratings import rate, ratings_of
from mortality_ppl.insurance.valuation.reserves import paid_from_reserve, with_reserves
from mortality_ppl.insurance.valuation.segments import Segments
from mortality_ppl.insurance.valuation.steadiness import cohort_luck
from mortality_ppl.insurance.valuation.values import Values, years_of
from mortality_ppl.notes import Note, Option, note

ANNUITY_FACTOR = 10
"""To compare a yearly pension with a sum insured."""

_NET = "Figures are net of reinsurance, {terms}, unless marked gross."
_FROM_RESERVE = Note(
    "A lapsed endowment or whole life with no surrender value is paid its reserve, times reserve_share.",
    caution=False,
)
_NO_DISCOUNT = Note(
    "a lapse is paid the policy's reserve, which needs interest rates. Give",
    Option("assumptions"),
    "with a discount, or with a surrender_value",
)
_FEW_SURVIVORS = 1e-3


@dataclass(frozen=True, eq=False, kw_only=True)
class Choices:
    """How a book is valued. The discount of the ``assumptions`` is a `Curve`.

    For ``one_year`` only the first year's benefits count, and any discount serves only the reserves.
    """

    year: int | None
    valuation_date: Date | None
    assumptions: Assumptions
    closure: Closure
    extrapolate: bool
    one_year: bool = False


@dataclass(frozen=True, eq=False)
class Valuation:
    """``values`` are net of any reinsurance, and ``gross`` is None if there is none."""

    book: Policies
    moment: Moment
    closure: Closure
    values: Values
    gross: Values | None
    one_year_factor: float
    choices: Choices

    @classmethod
    def of(cls, fit: Projection, book: Policies, choices: Choices) -> Valuation:
        assumptions = choices.assumptions
        curve = assumptions.discount
        moment = Moment.of(fit, choices.year, choices.valuation_date, curve and curve.date)
        book = dated(book, moment)
        check_lives(book)
        check_groups(book, assumptions)
        segments = Segments.of(book, assumptions)
        contracts = contracts_of(book, segments)
        lives = Lives.of(book, fit, choices.extrapolate, ratings_of(book, assumptions, segments), contracts)
        reserved = paid_from_reserve(book, segments, contracts)
        check_doubts(book, fit, segments, contracts, reserved, choices.one_year)
        _name_giants(book)
        note_pensions(book, segments, contracts)
        payable = Payable(contracts, segments.records(), horizon=np.inf)
        count = column(book, "count")
        if not choices.one_year:
            check_improvement(book, fit, contracts, moment.year)
            check_reinsurance(book, segments, contracts)

        def valued(payable: Payable, factors: np.ndarray) -> Valuation:
            values = Values.of(lives, payable, count, factors)
            return cls(book, moment, choices.closure, values, None, factors[STEPS], choices)

        if reserved.any() or not choices.one_year:
            refuse_rows(book, reserved & (curve is None), _NO_DISCOUNT)
            check_terms(book, reserved | (not choices.one_year))
            curve.check(book.currency, moment.date)
            factors = curve.factors(int(years_of(contracts, np.inf).max()), STEPS)
        if reserved.any():
            note(_FROM_RESERVE)
            staying = valued(payable, factors)
            payable = with_reserves(staying.values, survival(staying.probabilities(fit)), reserved)
        if choices.one_year:
            payable = _first_benefits(payable)
            factors = np.ones(2 * STEPS + 2)
        whole = valued(payable, factors)
        values = whole.values
        contracts = payable.contracts
        if not (contracts["quota_share"].any() or np.isfinite(contracts["retention"]).any()):
            return whole
        net = Values.of(lives, payable._replace(net=True), count, factors)
        if all(np.array_equal(a.values, b.values) for a, b in zip(net.legs, values.legs, strict=True)):
            return whole
        on_rates = contracts["risk_premium"].any()
        terms = "at risk-premium rates where they are given" if on_rates else "on the policies' own terms"
        note(Note(_NET.format(terms=terms), caution=False))
        return replace(whole, values=net, gross=values)

    def before_reinsurance(self) -> Valuation | None:
        return replace(self, values=self.gross, gross=None) if self.gross else None

    @one_blas_thread()
    def probabilities(self, fit: Projection) -> np.ndarray:
        """q as (draw, cell, time)."""
        lives = self.values.lives
        years = self.values.years
        q = np.empty((fit.draws, lives.cells, years))
        for population in lives.populations(fit):
            surviving = population.surviving(self.moment, years, self._closure_for(population.fit))
            # One year's benefits have no far future to steady.
            if np.isinf(self.values.payable.horizon):
                chance = cohort_luck(population, self.moment, years)
                if chance is not None:
                    surviving **= np.exp(-chance.mean(axis=0).T[:, None])
            np.subtract(1, surviving.transpose(1, 2, 0), out=q[:, population.cells])
            self._check_end(q[0, population.cells], population)
        rate(q, lives.multiplier)
        return q

    def _closure_for(self, fit: Projection) -> Closure:
        one_year = self.values.payable.horizon == 1
        if one_year and isinstance(self.closure, str) and not can_close(fit):
            return "constant"  # one year needs no law of old age
        return self.closure

    def _check_end(self, q: np.ndarray, population: Population) -> None:
        """Where a table's end cuts a policy short."""
        final_age = population.fit.final_age
        if final_age is None:
            return
        lives = self.values.lives
        policy_years = years_of(self.values.contracts, self.values.years)
        years_left = np.maximum(final_age - population.age, 0)
        reaching = survival(q)[np.arange(len(q)), np.minimum(years_left, q.shape[1])]
        cut = np.zeros(len(policy_years), bool)
        for mixing in (lives.own[:, population.cells], lives.spouse[:, population.cells]):
            cut |= (mixing @ reaching > _FEW_SURVIVORS) & (mixing @ years_left < policy_years)
        problem = f"the life table ends at age {final_age - 1}"
        if final_age < SOUND_FROM:
            remedy = f"Give it up to age {SOUND_FROM - 1} or more, or end it with a q of 1"
            refuse_rows(self.book, cut, f"{problem}, before the policy does. {remedy}")
        elif cut.any():
            note(
                Note(f"{describe_rows(self.book, cut)}: {problem}, so all die at {final_age}.", caution=False)
            )


def _first_benefits(payable: Payable) -> Payable:
    """Without the premiums and costs. The records are changed in place."""
    for name in ("premium", "expense", "reinsurance_rate"):
        payable.contracts[name] = 0.0
    for name in ("initial_expense", "claim_expense"):
        payable.segments[name] = 0.0
    return payable._replace(horizon=1.0)


def _name_giants(book: Policies) -> None:
    sizes = column(book, "benefit") * np.where(book.table["product"] == "annuity", ANNUITY_FACTOR, 1)
    giants = ecrp.giant_losses(sizes, column(book, "count"))
    if len(giants):
        where = describe_rows(book, np.isin(np.arange(len(book)), giants))
        note(f"{where}: the benefit is over 10 times any other. Check that it is no typing error.")
