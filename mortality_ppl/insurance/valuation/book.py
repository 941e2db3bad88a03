"""A checked book on its basis: what the best estimate, one year's benefits and the capital start from."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

import ecrp
from mortality_ppl.common.randomness import batch_means
from mortality_ppl.data.policies import (
    Policies,
    check_lives,
    column,
    describe_rows,
    group_labels,
    has_second_life,
    refuse_rows,
)
from mortality_ppl.data.survival import survival
from mortality_ppl.errors import DataError
from mortality_ppl.insurance.valuation.assumptions import Assumptions, Segments, absent_groups
from mortality_ppl.insurance.valuation.dating import Date, ValuationDate, dated
from mortality_ppl.insurance.valuation.discount import Curve
from mortality_ppl.insurance.valuation.lives import (
    Lives,
    Population,
    fill_survival,
    population_numbers,
    ratings_of,
)
from mortality_ppl.insurance.valuation.payments import STEPS, CashFlowInputs
from mortality_ppl.insurance.valuation.products import contract_records, segment_records
from mortality_ppl.insurance.valuation.values import PresentValues, one_year_survival, years_of
from mortality_ppl.notes import Note, Option, note, state
from mortality_ppl.projection.base import Projection
from mortality_ppl.projection.closure import SOUND_FROM, Closure, can_close
from mortality_ppl.projection.cohorts import Cohorts, cohort_probabilities, sampling_errors
from mortality_ppl.projection.populations import members_of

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
_FEWEST_DRAWS = 4
_FROZEN_FROM = 90  # the age from which an annuity hardly depends on improvements
_LAST_RATED = 100  # too few are older for their reinsurance rates to matter
_BEFORE_RETIREMENT = {
    "deferred": "the spouse's pension is paid from the member's retirement date",
    "immediate": "the spouse's pension starts at once",
    "none": "the spouse gets nothing",
}


@dataclass(frozen=True, eq=False, kw_only=True)
class ValuationOptions:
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
    """A book at a date. ``values`` are net of any reinsurance, and ``gross`` is None if there is none."""

    book: Policies
    as_of: ValuationDate
    options: ValuationOptions
    values: PresentValues
    gross: PresentValues | None = None

    @classmethod
    def of(cls, fit: Projection, book: Policies, options: ValuationOptions) -> Valuation:
        assumptions = options.assumptions
        curve = assumptions.discount
        as_of = ValuationDate.of(fit, options.year, options.valuation_date, curve and curve.date)
        book = dated(book, as_of)
        check_lives(book)
        _check_groups(book, assumptions)
        segments = Segments.of(book, assumptions)
        contracts = contract_records(book, segments)
        lives = Lives.of(book, fit, options.extrapolate, ratings_of(book, assumptions, segments), contracts)
        reserved = _lapsing_savings(book, segments, contracts) & segments.uses("reserve_share")
        reserved &= np.isnan(column(book, "cash_value", np.nan))  # a lapse of these is paid the reserve
        _check_missing(book, fit, segments, contracts, reserved, options.one_year)
        _note_outliers(book)
        _note_pensions(book, segments, contracts)
        inputs = CashFlowInputs(contracts, segment_records(segments), horizon=np.inf)
        count = column(book, "count")
        if not options.one_year:
            _check_improvement(book, fit, contracts, as_of.year)
            _check_reinsurance(book, segments, contracts)

        def valued(inputs: CashFlowInputs, factors: np.ndarray) -> Valuation:
            values = PresentValues.of(lives, inputs, count, factors)
            return cls(book, as_of, options, values)

        if reserved.any() or not options.one_year:
            refuse_rows(book, reserved & (curve is None), _NO_DISCOUNT)
            _check_terms(book, reserved | (not options.one_year))
            curve.check(book.currency, as_of.date)
            factors = curve.factors(int(years_of(contracts, np.inf).max()), STEPS)
        if reserved.any():
            note(_FROM_RESERVE)
            unreserved = valued(inputs, factors)
            inputs = unreserved.values.with_reserves(unreserved.survival(fit), reserved)
        if options.one_year:
            inputs = _first_benefits(inputs)
            factors = np.ones(2 * STEPS + 2)
        whole = valued(inputs, factors)
        values = whole.values
        contracts = inputs.contracts
        if not (contracts["quota_share"].any() or np.isfinite(contracts["retention"]).any()):
            return whole
        net = values.changed(net=True)
        if all(np.array_equal(a.values, b.values) for a, b in zip(net.legs, values.legs, strict=True)):
            return whole
        on_rates = contracts["risk_premium"].any()
        terms = "at risk-premium rates where they are given" if on_rates else "on the policies' own terms"
        state(_NET.format(terms=terms))
        return replace(whole, values=net, gross=values)

    def before_reinsurance(self) -> Valuation | None:
        return replace(self, values=self.gross, gross=None) if self.gross else None

    def survival(self, fit: Projection) -> np.ndarray:
        """The probabilities of being alive along each cohort, as (draw, cell, time)."""
        return self._follow(fit, apart=False)[1]

    def first_year(self, fit: Projection) -> np.ndarray:
        """The probabilities of dying in the first year, as (draw, cell)."""
        return self._follow(fit, apart=False)[0]

    def first_year_apart(self, fit: Projection) -> tuple[np.ndarray, np.ndarray]:
        """`first_year`, and the `survival` given that it is survived.

        A death that is certain, as at the highest age, is in the curves: a Poisson count would invent a risk.
        """
        q, alive = self._follow(fit, apart=True)
        return np.where(q < 1, q, 0.0), alive

    def _follow(self, fit: Projection, apart: bool) -> tuple[np.ndarray, np.ndarray]:
        lives = self.values.lives
        first_year = np.empty((fit.draws, lives.cells))
        alive = np.empty((*first_year.shape, self.values.years + 1))
        for population in lives.populations(fit):
            cohorts, of_cell = self._cohorts(population)
            q = cohort_probabilities(population.fit, cohorts)
            own = population.cells
            fill_survival(alive[:, own], first_year[:, own], q, of_cell, lives.multiplier[own], apart)
            self._check_end(q[of_cell, :, 0], population)
        return first_year, alive

    def best_estimate_error(self, fit: Projection, totals: np.ndarray, curves: np.ndarray) -> float:
        """The standard error of the mean of ``totals`` (draw), whose mean ``curves`` are (status, time).

        Each batch of consecutive draws gives a best estimate, with its own control variate. Their spread
        allows for a Markov chain's autocorrelation. With under four draws it is NaN.
        """
        if fit.draws < _FEWEST_DRAWS:
            return np.nan
        lives = self.values.lives
        estimates = batch_means(totals)
        surviving = np.repeat(one_year_survival(curves[: lives.cells])[None], len(estimates), axis=0)
        for population in lives.populations(fit):
            cohorts, of_cell = self._cohorts(population)
            if (errors := sampling_errors(population.fit, cohorts)) is not None:
                surviving[:, population.cells] **= np.exp(errors.mean(axis=0) - errors)[:, of_cell]
        estimates += self.values.totals(survival(1 - surviving))
        return float(estimates.std(ddof=1) / np.sqrt(len(estimates)))

    def labels(self, by: str | ArrayLike) -> np.ndarray:
        """A label for each policy: a column of the book, or the caller's own."""
        labels = group_labels(self.book, by)
        if labels.shape != (len(self.book),):
            raise ValueError(
                f"by has the shape {labels.shape}: give a label for each of {len(self.book):,} policies"
            )
        return labels

    def _cohorts(self, population: Population) -> tuple[Cohorts, np.ndarray]:
        """The population's distinct cohorts, and the cohort of each of its cells."""
        cells = np.column_stack([population.sex, population.age, population.risk_class, population.duration])
        distinct, cohort = np.unique(cells, axis=0, return_inverse=True)
        cohorts = Cohorts(
            lives=tuple(map(tuple, distinct.tolist())),
            year=self.as_of.year,
            fraction=self.as_of.fraction,
            years=self.values.years,
            closure=self._closure_for(population.fit),
            controlled=not self.options.one_year,  # one year's benefits have no far future
        )
        return cohorts, cohort

    def _closure_for(self, fit: Projection) -> Closure:
        if self.options.one_year and isinstance(self.options.closure, str) and not can_close(fit):
            return "constant"  # one year needs no law of old age
        return self.options.closure

    def _check_end(self, q: np.ndarray, population: Population) -> None:
        """Refuse, or note, the policies that a table's last age cuts short."""
        final_age = population.fit.final_age
        if final_age is None:
            return
        lives = self.values.lives
        policy_years = years_of(self.values.contracts, self.values.years)
        years_left = np.maximum(final_age - population.age, 0)
        reaching = survival(q)[np.arange(len(q)), np.minimum(years_left, q.shape[1])]
        cut = np.zeros(len(policy_years), bool)
        for mixture in (lives.own[:, population.cells], lives.spouse[:, population.cells]):
            cut |= (mixture @ reaching > _FEW_SURVIVORS) & (mixture @ years_left < policy_years)
        problem = f"the life table ends at age {final_age - 1}"
        if final_age < SOUND_FROM:
            remedy = f"Give it up to age {SOUND_FROM - 1} or more, or end it with a q of 1"
            refuse_rows(self.book, cut, f"{problem}, before the policy does. {remedy}")
        elif cut.any():
            state(f"{describe_rows(self.book, cut)}: {problem}, so all die at {final_age}.")


@dataclass(frozen=True, eq=False)
class Basis:
    """All that values a book again. ``q`` (cell, time) keeps each cell's mean survival over the draws."""

    fit: Projection
    valuation: Valuation
    q: np.ndarray
    best_estimate: float

    @property
    def curve(self) -> Curve:
        return self.valuation.options.assumptions.discount


def _first_benefits(inputs: CashFlowInputs) -> CashFlowInputs:
    """The inputs for the first year, without premiums and costs. The records are changed in place."""
    for name in ("premium", "expense", "reinsurance_rate"):
        inputs.contracts[name] = 0.0
    for name in ("initial_expense", "claim_expense"):
        inputs.segments[name] = 0.0
    return inputs._replace(horizon=1.0)


# --------------------
# What a valuation refuses or notes of a book and its assumptions, taken together.


def _check_terms(book: Policies, chosen: np.ndarray | bool = True) -> None:
    """Refuse cover without a term, which a valuation needs and one year's benefits do not."""
    open_ended = book.table["term"].isna() & book.table["product"].isin(["term", "endowment"])
    refuse_rows(book, open_ended & chosen, "a term or endowment policy needs its term")


def _check_groups(book: Policies, assumptions: Assumptions) -> None:
    if absent := absent_groups(book, assumptions):
        raise DataError(
            f"{book.source} has no group {', '.join(map(repr, absent))}, for which by_group has assumptions. "
            "Spell it as the book's column group does, or take it out of the assumptions."
        )


def _check_improvement(book: Policies, fit: Projection, contracts: np.ndarray, year: int) -> None:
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


def _lapsing_savings(book: Policies, segments: Segments, contracts: np.ndarray) -> np.ndarray:
    """By policy: an endowment or whole life that may lapse, and has no assumed surrender_value."""
    saving = book.table["product"].isin(["endowment", "whole_life"]).to_numpy()
    own_rate = contracts["lapse_rate"]
    lapsing = np.where(np.isnan(own_rate), segments.uses("lapse"), own_rate > 0)
    return saving & lapsing & segments.where([each.surrender_value is None for each in segments.assumed])


def _check_missing(
    book: Policies,
    fit: Projection,
    segments: Segments,
    contracts: np.ndarray,
    reserved: np.ndarray,
    one_year: bool,
) -> None:
    """Refuse, all at once, the policies that lack a duration or a surrender value that the basis needs."""
    cover = ~contracts["annuity"]
    own_rate = contracts["lapse_rate"]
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
    problems = []
    if open_rows:
        rows = describe_rows(book, np.any([*open_rows.values()], axis=0), ids=True)
        text = (
            f"{rows}: the policy year is needed for {', '.join(open_rows)}. Give a column duration or "
            "start_date, or the years in force of all that have none, such as"
        )
        problems.append(Note(text, Option("assume", {"duration": 0}), "for new business."))
    level = (
        _lapsing_savings(book, segments, contracts) & (contracts["cash_value"] > 0) & (contracts["end"] > 1)
    )
    if level.any() and not one_year:
        text = (
            f"{describe_rows(book, level, ids=True)}: a cash_value is today's, and nothing says what later "
            "lapses are paid. Give the assumptions a surrender_value, of which 0 keeps the cash_value level. "
            "Or pay the reserve, with"
        )
        problems.append(Note(text, Option("ignore", ["cash_value"]), "."))
    if problems:
        raise DataError(Note(*problems))


def _check_reinsurance(book: Policies, segments: Segments, contracts: np.ndarray) -> None:
    """Refuse the policies that a table of reinsurance rates cannot price."""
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


def _note_pensions(book: Policies, segments: Segments, contracts: np.ndarray) -> None:
    deferred = contracts["annuity"] & (contracts["start"] > 0)
    waiting = segments.number[deferred & contracts["second_life"]]
    for rule in sorted({segments.assumed[i].spouse_before_retirement for i in np.unique(waiting)}):
        text = (
            f"On a death before retirement {_BEFORE_RETIREMENT[rule]} (spouse_before_retirement is {rule})."
        )
        state(text)
    taken = ~deferred & (contracts["lump_sum"] > 0)
    if taken.any():
        text = f"{describe_rows(book, taken)}: the pension has started, so its lump sum is taken as paid."
        state(text)


def _note_outliers(book: Policies) -> None:
    sizes = column(book, "benefit") * np.where(book.table["product"] == "annuity", ANNUITY_FACTOR, 1)
    outliers = ecrp.giant_losses(sizes, column(book, "count"))
    if len(outliers):
        where = describe_rows(book, np.isin(np.arange(len(book)), outliers))
        note(f"{where}: the benefit is over 10 times any other. Check that it is no typing error.")
