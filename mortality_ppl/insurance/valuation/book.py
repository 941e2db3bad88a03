"""What the best estimate, the capital and one year's benefits all start from."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import ecrp
from ecrp import compiled
from mortality_ppl.common.machine import one_blas_thread
from mortality_ppl.data.policies import (
    Policies,
    check_lives,
    column,
    describe_rows,
    has_second_life,
    refuse_rows,
)
from mortality_ppl.data.survival import MAX_AGE, survival
from mortality_ppl.errors import DataError
from mortality_ppl.insurance.valuation.assumptions import Assumptions
from mortality_ppl.insurance.valuation.contracts import contracts_of
from mortality_ppl.insurance.valuation.dating import Date, Moment, dated
from mortality_ppl.insurance.valuation.lives import (
    Lives,
    Population,
    population_numbers,
    rate,
    ratings_of,
)
from mortality_ppl.insurance.valuation.payments import (
    STEPS,
    TINY,
    Payable,
    Stress,
    anniversary,
    anniversary_before,
    room,
)
from mortality_ppl.insurance.valuation.segments import Segments, absent_groups
from mortality_ppl.insurance.valuation.values import Mixing, Values, factor_at, schedule, years_of
from mortality_ppl.notes import Note, Option, note
from mortality_ppl.projection.base import Projection
from mortality_ppl.projection.closure import SOUND_FROM, Closure, can_close
from mortality_ppl.projection.control_variates import batch_means, control_variate
from mortality_ppl.projection.populations import members_of

# --------------------
# What a valuation refuses or says of a book and its assumptions, taken together.

_FROZEN_FROM = 90  # the age from which an annuity hardly depends on improvements
_LAST_RATED = 100  # too few are older for their reinsurance rates to matter
_BEFORE_RETIREMENT = {
    "deferred": "the spouse's pension is paid from the member's retirement date",
    "immediate": "the spouse's pension starts at once",
    "none": "the spouse gets nothing",
}


def check_terms(book: Policies, chosen: np.ndarray | bool = True) -> None:
    """What a valuation needs, and one year's benefits do not."""
    open_ended = book.table["term"].isna() & book.table["product"].isin(["term", "endowment"])
    refuse_rows(book, open_ended & chosen, "a term or endowment policy needs its term")


def check_groups(book: Policies, assumptions: Assumptions) -> None:
    if absent := absent_groups(book, assumptions):
        raise DataError(
            f"{book.source} has no group {', '.join(map(repr, absent))}, for which by_group has assumptions. "
            "Spell it as the book's column group does, or take it out of the assumptions."
        )


def check_improvement(book: Policies, fit: Projection, contracts: np.ndarray, year: int) -> None:
    """Rates that stop falling where a publisher's table ends would understate an annuity."""
    last = np.array([member.frozen_after for member in members_of(fit)])
    if (last == np.inf).all():
        return
    covered = last[population_numbers(book, fit)] + 1 - year
    youngest = np.fmin(contracts["age"], np.where(has_second_life(book), column(book, "spouse_age"), np.nan))
    frozen = (contracts["end"] > np.maximum(covered, 1)) & (
        (covered <= 1) | (youngest + covered < _FROZEN_FROM)
    )
    end = "has one period's rates" if last.min() == -np.inf else f"ends in {last.min():.0f}"
    problem = Note(
        f"the life table {end}, and an annuity depends on how mortality will fall after that. Read it with a "
        "scale or a rate, such as",
        Option("improvement", 0.015),
        ", or to keep the rates as they are with",
        Option("improvement", 0),
    )
    refuse_rows(book, contracts["annuity"] & frozen, problem)


def check_doubts(
    book: Policies,
    fit: Projection,
    segments: Segments,
    contracts: np.ndarray,
    reserved: np.ndarray,
    one_year: bool,
) -> None:
    """Refuse, all at once, what the book leaves open and the basis depends on."""
    cover = ~contracts["annuity"]
    own_rate = contracts["lapse_rate"]
    lapsing = np.where(np.isnan(own_rate), segments.uses("lapse"), own_rate > 0)
    valued = reserved | (not one_year)
    select = np.array([member.select_years > 0 for member in members_of(fit)])
    paying = (contracts["premium"] > 0) & np.isnan(contracts["commission"])
    by_policy_year = {
        "the table's select rates": select.any() and select[population_numbers(book, fit)],
        "lapse": np.isnan(own_rate) & segments.varies("lapse"),
        "surrender_value": cover & segments.varies("surrender_value"),
        "reserve_share": reserved & segments.varies("reserve_share"),
        "commission": valued & paying & segments.varies("commission"),
        "initial_expense": valued & segments.uses("initial_expense"),
    }
    undated = np.isnan(column(book, "duration", np.nan))
    open_rows = {name: undated & rows for name, rows in by_policy_year.items() if (undated & rows).any()}
    doubts = []
    if open_rows:
        rows = describe_rows(book, np.any([*open_rows.values()], axis=0), ids=True)
        text = (
            f"{rows}: the policy year is needed for {', '.join(open_rows)}. Give a column duration or "
            "start_date, or the years in force of all that have none, such as"
        )
        doubts.append(Note(text, Option("assume", {"duration": 0}), "for new business."))
    unstated = segments.where([assumed.surrender_value is None for assumed in segments.assumed])
    saving = book.table["product"].isin(["endowment", "whole_life"]).to_numpy()
    level = saving & lapsing & unstated & (contracts["cash_value"] > 0) & (contracts["end"] > 1)
    if level.any() and not one_year:
        text = (
            f"{describe_rows(book, level, ids=True)}: a cash_value is today's, and nothing says what later "
            "lapses are paid. Give the assumptions a surrender_value, of which 0 keeps the cash_value level. "
            "Or pay the reserve, with"
        )
        doubts.append(Note(text, Option("ignore", ["cash_value"]), "."))
    if doubts:
        raise DataError(Note(*doubts))


def check_reinsurance(book: Policies, segments: Segments, contracts: np.ndarray) -> None:
    by_table = contracts["risk_premium"] & np.isnan(contracts["reinsurance_rate"])
    by_table &= segments.where([isinstance(each.reinsurance_rate, dict) for each in segments.assumed])
    problem = "a table of reinsurance rates is for one life, so give a first death its own reinsurance_rate"
    refuse_rows(book, by_table & contracts["first_death"], problem)
    for number in np.unique(segments.number[by_table]):
        ages = list(np.array([*segments.assumed[number].reinsurance_rate]))  # type: ignore[misc]
        young = contracts["age"] + contracts["start"] < ages[0]
        old = np.minimum(contracts["age"] + contracts["end"], _LAST_RATED) > ages[-1] + 2
        outside = by_table & (segments.number == number) & (young | old)
        problem = (
            f"the table of reinsurance_rate runs from age {ages[0]} to {ages[-1]}, and the cover beyond that"
        )
        refuse_rows(book, outside, f"{problem}. Add those ages, or give the policy its own reinsurance_rate")


def note_pensions(book: Policies, segments: Segments, contracts: np.ndarray) -> None:
    deferred = contracts["annuity"] & (contracts["start"] > 0)
    waiting = segments.number[deferred & contracts["second_life"]]
    for rule in sorted({segments.assumed[i].spouse_before_retirement for i in np.unique(waiting)}):
        text = (
            f"On a death before retirement {_BEFORE_RETIREMENT[rule]} (spouse_before_retirement is {rule})."
        )
        note(Note(text, caution=False))
    taken = ~deferred & (contracts["lump_sum"] > 0)
    if taken.any():
        note(
            Note(
                f"{describe_rows(book, taken)}: the pension has started, so its lump sum is taken as paid.",
                caution=False,
            )
        )


# --------------------
# The reserves from which a lapse is paid, where no surrender value is given. The loops are compiled.
#
# A policy's reserve is its best estimate if it stays in force, before reinsurance, for a life known to be
# alive. It is fixed on the valuation's own basis, so no shock moves it.


def paid_from_reserve(book: Policies, segments: Segments, contracts: np.ndarray) -> np.ndarray:
    """By policy: an endowment or whole life that may lapse, with no cash value or surrender value."""
    saving = book.table["product"].isin(["endowment", "whole_life"]).to_numpy()
    own_rate = contracts["lapse_rate"]
    lapsing = np.where(np.isnan(own_rate), segments.uses("lapse"), own_rate > 0)
    unstated = segments.where([assumed.surrender_value is None for assumed in segments.assumed])
    return (
        saving
        & lapsing
        & unstated
        & segments.uses("reserve_share")
        & np.isnan(column(book, "cash_value", np.nan))
    )


def with_reserves(values: Values, alive: np.ndarray, chosen: np.ndarray) -> Payable:
    """With those of the ``chosen`` policies on each anniversary, over the draws of ``alive``."""
    contracts = values.contracts.copy()
    sizes = np.where(chosen, np.ceil(contracts["end"]).astype(int) + 3, 0)
    contracts["first_reserve"] = np.where(chosen, np.cumsum(sizes) - sizes, -1)
    payable = values.payable._replace(contracts=contracts, reserves=np.zeros(sizes.sum()))
    curves = values.mean_curves(alive, np.full(len(alive), 1 / len(alive)))
    lives = values.lives.legs[0]
    mixing = Mixing(lives.indptr.astype(np.int64), lives.indices.astype(np.int64), lives.data)
    staying = payable._replace(stress=Stress(lapse=0.0))
    _fill(staying, sizes, mixing, curves, values.factors, room(contracts))
    return payable


@compiled
def _fill(
    payable: Payable, sizes: np.ndarray, mixing: Mixing, curves: np.ndarray, factors: np.ndarray, rows: Any
) -> None:
    alive = np.empty(curves.shape[1])
    for i in range(len(sizes)):
        if not sizes[i]:
            continue
        policy = payable.contracts[i]
        reserves = payable.reserves[policy.first_reserve : policy.first_reserve + sizes[i]]
        alive[:] = 0.0
        for j in range(mixing.starts[i], mixing.starts[i + 1]):
            for t in range(len(alive)):
                alive[t] += mixing.shares[j] * curves[mixing.statuses[j], t]
        for k in range(schedule(payable, i, rows)):
            row = rows[k]
            # At a period's end its claims come before its lapses, and all else after them.
            time = row.paid - TINY if row.a == -row.b else row.paid + TINY
            number = len(reserves) - 1 if time > policy.end else max(anniversary_before(policy, time), 0)
            expected = row.a * alive[row.year] + row.b * alive[row.year + 1]
            reserves[number] += factor_at(factors, row.paid) * expected
        later = 0.0
        for number in range(len(reserves) - 1, -1, -1):
            later += reserves[number]
            time = anniversary(policy, number)
            year = min(int(time), len(alive) - 2)
            surviving = alive[year] + (time - year) * (alive[year + 1] - alive[year])
            reserves[number] = later / (surviving * factor_at(factors, time)) if surviving > 1e-100 else 0.0


# --------------------
# The luck of the simulated futures along each cohort, and the Monte Carlo error that is left without it.

_FEWEST_DRAWS = 4


def cohort_luck(population: Population, moment: Moment, years: int) -> np.ndarray | None:
    """`luck` as (batch, cell, time)."""
    found = control_variate(population.fit, moment.year + np.arange(years + 1), np.arange(MAX_AGE + 1))
    if found is None:
        return None
    times = np.arange(years)
    sexes = population.sex[:, None]
    ages = np.minimum(population.age[:, None] + times, MAX_AGE)
    return (1 - moment.part) * found[:, times, sexes, ages] + moment.part * found[:, times + 1, sexes, ages]


def best_estimate_error(
    fit: Projection, values: Values, moment: Moment, totals: np.ndarray, curves: np.ndarray
) -> float:
    """The standard error of the mean of ``totals``, whose mean survival ``curves`` are (status, time).

    Each batch of consecutive draws gives a best estimate, with its own luck taken off. Their spread allows
    for a Markov chain's autocorrelation. With under four draws it is NaN.
    """
    if fit.draws < _FEWEST_DRAWS:
        return np.nan
    estimates = batch_means(totals)
    alive = curves[: values.lives.cells]
    before = alive[:, :-1]
    surviving = np.divide(alive[:, 1:], before, out=np.zeros_like(before), where=before > 0)
    balanced = np.repeat(surviving[None], len(estimates), axis=0)
    for population in values.lives.populations(fit):
        chance = cohort_luck(population, moment, values.years)
        if chance is not None:
            balanced[:, population.cells] **= np.exp(chance.mean(axis=0) - chance)
    estimates += values.totals(survival(1 - balanced))
    return float(estimates.std(ddof=1) / np.sqrt(len(estimates)))


# --------------------
# What the best estimate, the capital and one year's benefits all start from.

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
