"""A fit's mortality at every single age up to the end of life: the core of life tables and valuation.

`yearly_mortality` is the way in. A `Completion` graduates the age groups and closes the table above them, and
a `Rule` turns the central rates m into probabilities q.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import Literal, cast, get_args

import loky
import numpy as np
from scipy.special import ndtri

from mortality_ppl.data.mortality import OLDEST_AGE, MortalityData, age_groups
from mortality_ppl.data.survival import MEETING_AGE
from mortality_ppl.data.withheld import age_shares
from mortality_ppl.errors import DataError
from mortality_ppl.notes import Note, Option, note, state
from mortality_ppl.projection.base import Projection, central, central_rates
from mortality_ppl.projection.closure import (
    JOINED_AGES,
    REFUSED_BELOW,
    SOUND_FROM,
    Closure,
    Law,
    can_close,
    change_of_logit,
    converge,
    covered_ages,
    extrapolate,
    reference_of,
    splice,
    spread_open_group,
    table_ages,
)
from mortality_ppl.projection.cut import Cut
from mortality_ppl.projection.graduation import graduate
from mortality_ppl.projection.partners import Partners

# --------------------
# From a fit's rates to one-year death probabilities.

Rule = Literal["constant-force", "uniform-deaths", "q=m"]

# The rule under which each likelihood was fitted; deaths / (exposure + deaths / 2) is m / (1 + m/2).
_FITTED_RULE: dict[str, Rule] = {
    "poisson": "constant-force",
    "binomial": "q=m",
    "binomial-initial": "uniform-deaths",
}


def choose_rule(fit: Projection, rule: Rule | None) -> Rule:
    """The rule given, or else the one under which the fit's likelihood was written."""
    if rule is None:
        return _FITTED_RULE[fit.likelihood]
    if rule not in get_args(Rule):
        raise ValueError(f"rule must be one of {get_args(Rule)}, not {rule!r}")
    return rule


def _apply_rule(rates: np.ndarray, rule: Rule) -> np.ndarray:
    """q from m: 1 − exp(−m), m / (1 + m/2) or m, and at most 1."""
    if rule == "constant-force":
        return -np.expm1(-rates)
    return np.minimum(rates / (1 + rates / 2) if rule == "uniform-deaths" else rates, 1.0)


def force_of(rates: np.ndarray, rule: Rule) -> np.ndarray:
    """−log(1 − q) from m."""
    with np.errstate(divide="ignore"):
        return rates if rule == "constant-force" else -np.log1p(-_apply_rule(rates, rule))


def rates_of(q: np.ndarray, rule: Rule) -> np.ndarray:
    """The inverse of `_apply_rule`."""
    if rule == "constant-force":
        return -np.log1p(-q)
    return q / (1 - q / 2) if rule == "uniform-deaths" else q


# --------------------
# From a fit's age groups to every single age: graduated within them, and closed above them.

_AMPLE_FROM = 90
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
        closing = None if self.other is None else self._closing_rates(self.other, years)
        changes = self._changes(grouped, years) if self.law == "converging" else np.zeros_like(grouped)
        parts = [
            self._of_sex(grouped[..., i, :], changes[..., i, :], i, closing) for i in range(len(self._known))
        ]
        return np.stack([rates for rates, _ in parts], axis=-2), float(np.mean([share for _, share in parts]))

    def _of_sex(
        self, grouped: np.ndarray, change: np.ndarray, sex: int, closing: np.ndarray | None
    ) -> tuple[np.ndarray, float]:
        (ages, widths), known = self._groups, np.flatnonzero(self._known[sex])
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
        elif closing is not None:
            shared = min(JOINED_AGES, rates.shape[-1], closing.shape[-1] - missing)
            top = splice(rates[..., -shared:], closing[..., sex, -missing - shared :], end)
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
        ahead = years >= self.fit.next_year
        expected = self.fit.change_at_age(MEETING_AGE, years)
        all_widths = self._groups[1]
        changes = []
        for sex, has_data in enumerate(self._known):
            known = np.flatnonzero(has_data)
            widths = all_widths[: known[-1] + 1]
            is_open = np.isinf(widths[-1])
            groups = 1 if is_open else max(JOINED_AGES // int(widths[-1]), 1)
            oldest = np.s_[..., sex, known[-groups:]]
            last = np.log(grouped[oldest] / self._latest[oldest]).mean(axis=-1) * ahead
            if expected is None:
                changes.append(last if is_open else last / 2)
            else:
                changes.append(change_of_logit(expected[:, sex]) + (last - last.mean(axis=(0, 1))) / 2)
        return np.stack(changes, axis=-1)[..., None]

    @cached_property
    def _groups(self) -> tuple[np.ndarray, np.ndarray]:
        return age_groups(self.fit.data)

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

    def _closing_rates(self, other: Projection, years: np.ndarray) -> np.ndarray:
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
                state(text)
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
            state(f"Mortality from age {end} on follows the closing table.")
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
        elif end < _AMPLE_FROM:
            error = "is in the draws" if self.law == "converging" else "is in no interval"
            text = f"Mortality from age {end} on is the {self.law} closure, whose error {error}."
            state(text)


# --------------------
# A portfolio's single ages, which follow its reference where it has no experience.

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
        if self._long_term_moves is not None:
            logs = logs + self._long_term_moves[np.clip(years - self.fit.next_year + 1, 0, None).astype(int)]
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
    def _long_term_moves(self) -> np.ndarray | None:
        """What the portfolio's long-term rate adds to the reference's log rates: (years ahead, sex, age)."""
        if (long_term := self.partners.long_term) is None:
            return None
        parts = np.array_split(long_term.years, 10)
        means = np.concatenate([self._log_rates(long_term.central, part).mean(axis=0) for part in parts])
        ages = covered_ages(self.fit)[0] + np.arange(means.shape[-1])
        return long_term.moves(np.diff(means, axis=0), ages)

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
        state(text)
        if self.other is not None or self._reference_end <= self._own_end:
            super().check()
        elif self._reference_end < min(self.max_age, _AMPLE_FROM):
            note(
                f"The reference ends at age {self._reference_end - 1}, so mortality above it rests on the "
                f"{self.law} closure, which can be far out. Use a table that goes to higher ages."
            )


def _ratio(own: np.ndarray, theirs: np.ndarray, ages: slice) -> np.ndarray:
    own = own[..., : theirs.shape[-1]]
    return own[..., ages].sum(axis=-1, keepdims=True) / theirs[..., ages].sum(axis=-1, keepdims=True)


# Far ahead, a few random paths always cross at the top ages. That is no fault of the data.
_STRAY_PATHS = 0.05
_LEVELLED = "Where mortality falls with age at the top ages, a level rate replaces Kannisto's law."
_BLOCK_CELLS = 200_000
_GROUPED_CELLS = 1_000_000
_MOST_BLOCKS = 16


def yearly_mortality(
    fit: Projection, years: np.ndarray, *, rule: Rule | None, closure: Closure, max_age: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """m and q for each year in turn, as (chain, draw, sex, age) over `table_ages`."""
    rule = choose_rule(fit, rule)
    for m in yearly_rates(fit, years, rule, closure, max_age):
        q = _apply_rule(m, rule)
        q[..., final_age(fit, max_age) - covered_ages(fit)[0] :] = 1.0
        yield m, q


def final_age(fit: Projection, max_age: int) -> int:
    """The age from which death is certain."""
    return max_age if fit.final_age is None else min(fit.final_age, max_age)


def yearly_rates(
    fit: Projection, years: np.ndarray, rule: Rule, closure: Closure, max_age: int
) -> Iterator[np.ndarray]:
    """The m of `yearly_mortality`."""
    ages = table_ages(fit, max_age)
    if isinstance(fit, Cut):
        # The cut comes after the closure, which would undo it at the oldest ages. They take the last group's.
        for i, m in enumerate(yearly_rates(fit.uncut, years, rule, closure, max_age)):
            yield m * fit.kept(years[i : i + 1]).sum(axis=-1)[:, :, 0][..., group_of(fit.data, ages)]
        return
    completion = _completion(fit, closure, rule, max_age)
    cells = fit.posterior.sizes["chain"] * fit.posterior.sizes["draw"] * fit.data.deaths.sizes["sex"]
    step = max(1, _BLOCK_CELLS // (cells * len(ages)))

    def complete(block: tuple[np.ndarray, np.ndarray]) -> tuple[np.ndarray, float]:
        some, grouped = block
        if not np.isfinite(grouped).all():
            raise ValueError(f"the fit's rates are not finite in the years {some[0]:g} to {some[-1]:g}")
        return completion.single_rates(np.maximum(grouped, 1e-100), some)

    # Another fit's rates may warn, which is for this thread. So may the first block, as it fills the caches.
    alone = completion.other is None and not isinstance(completion, Following)
    with ThreadPoolExecutor(loky.cpu_count()) as pool:
        for first, *others in _in_blocks(fit, years, step):
            for rates, levelled in chain([complete(first)], (pool.map if alone else map)(complete, others)):
                if levelled > (_STRAY_PATHS if fit.stochastic else 0):
                    state(_LEVELLED)
                yield from np.moveaxis(rates, 2, 0)


def _completion(fit: Projection, closure: Closure, rule: Rule, max_age: int) -> Completion:
    if fit.final_age is not None:
        return Completion(fit, "constant", None, rule, max_age, yearly_mortality)
    other = None if isinstance(closure, str) else closure
    if other is not None and np.isfinite(fit.random_years):
        other = central(other)
    law = str(closure) if other is None else ""
    partners = reference_of(fit)
    if partners is None:
        completion = Completion(fit, law, other, rule, max_age, yearly_mortality)
    else:
        completion = Following(fit, law, other, rule, max_age, yearly_mortality, partners)
    completion.check()
    return completion


def _in_blocks(
    fit: Projection, years: np.ndarray, step: int
) -> Iterator[list[tuple[np.ndarray, np.ndarray]]]:
    """So many years at a time, with their central rates. The fit is asked for more, as each call is slow."""
    asked = step * min(max(1, _GROUPED_CELLS // (step * fit.draws * fit.known_ages.size)), _MOST_BLOCKS)
    if fit.stochastic and len(years) > asked:
        fit.rates(years.max())  # so that its future is simulated only once
    for first in range(0, len(years), asked):
        some = years[first : first + asked]
        grouped = central_rates(fit, some)
        yield [(some[i : i + step], grouped[:, :, i : i + step]) for i in range(0, len(some), step)]


def resting_on[P: Projection](fit: P, closure: Closure) -> P:
    """The fit, whose verdict has failed too if that of a closing fit has."""
    if isinstance(closure, str) or closure.convergence.converged:
        return fit
    return replace(fit, convergence=fit.convergence.resting_on(closure.convergence, "the closing fit"))


def group_of(data: MortalityData, ages: np.ndarray) -> np.ndarray:
    """The position of the data's group that holds each age. The last holds all above it."""
    return np.maximum(np.searchsorted(data.deaths["age"].values, ages, side="right") - 1, 0)
