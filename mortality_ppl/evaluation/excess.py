"""The deaths that a pandemic added, by two measures."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mortality_ppl.common.progress import shows_progress
from mortality_ppl.data.mortality import ALL_CAUSES, MortalityData, check_for_model
from mortality_ppl.data.withheld import has_counts, require_counts
from mortality_ppl.fitting.additive import AdditiveModel
from mortality_ppl.fitting.fit import Fit
from mortality_ppl.model.components.excess import Excess
from mortality_ppl.model.design import Design
from mortality_ppl.model.grid import data_years
from mortality_ppl.model.group import shared_trend
from mortality_ppl.model.presets.member import MemberTrend
from mortality_ppl.model.presets.stochastic import StochasticTrend
from mortality_ppl.model.surface import Surface
from mortality_ppl.notes import Note, Option, keep, keeps_notes, note, state
from mortality_ppl.projection.base import Projection
from mortality_ppl.projection.by_population import for_each_population
from mortality_ppl.projection.forecasts import predict_deaths
from mortality_ppl.projection.intervals import check_level, summarise

type Span = tuple[int, int]

FEWEST_BASELINE_YEARS = 5
_DRAWS = 1000


@dataclass(frozen=True)
class Baseline:
    """The years whose forecast is expected, and how to fit them. ``source`` may be a fit, for its trend."""

    span: Span
    source: object
    seed: int
    sampler: Any = "laplace"

    def fit(self, data: MortalityData) -> Fit:
        first, last = self.span
        trend = self.source.model.trend if isinstance(self.source, Fit) else None
        if not isinstance(trend, StochasticTrend):
            trend = StochasticTrend()
        trend = replace(
            shared_trend(trend) if isinstance(trend, MemberTrend) else trend,
            long_term_rate=None,
            long_term_sd=0.0,
            excess_years=[year for year in trend.excess_years if year <= last],
            coding_changes=[year for year in trend.coding_changes if first < year <= last],
        )
        model = AdditiveModel(data.select(years=(first, last)), trend=trend)
        return model.sample(seed=self.seed, sampler=self.sampler, progress=False)


@shows_progress("Excess deaths")
@for_each_population
@keeps_notes
def excess_deaths(
    fit: Projection | MortalityData,
    *,
    level: float = 0.9,
    baseline: Span | None = None,
    years: Span | None = None,
    sampler: str = "laplace",
    seed: int = 0,
) -> pd.DataFrame:
    """Excess deaths by year and cause, by one of two measures. The first cause is "all".

    Without a ``baseline``, they are the deaths that a `StochasticTrend` puts down to its ``excess_years``:
    the fitted deaths less the ``expected`` ones, which are those of the same draw without any excess. The
    ordinary good and bad years count as expected, and a rise that lasts counts partly as trend.

    With a ``baseline``, they are the observed deaths less those that a `StochasticTrend` fitted to the
    baseline's years alone predicts for the real population. The interval holds that forecast's whole
    uncertainty, and chance.

    Parameters
    ----------
    fit
        A fit. With a ``baseline`` it may be data, or any fit that has its data. Several populations add an
        index level "population", and ``attrs["total"]`` is then by name.
    level
        The probability that each interval holds.
    baseline
        The first and last year, such as (2010, 2019). They are fitted with the options of the fit's own
        `StochasticTrend` if it has one, but with no long-term rate.
    years
        The first and last year to count. By default all after the baseline, or from the first excess year.
    sampler, seed
        For the baseline's fit. With many causes it may need "nuts".

    Returns
    -------
    pandas.DataFrame
        A row for each year and cause.
        The deaths ``expected``, the ``excess`` and their ratio ``relative`` are means. The last two have an
        equal-tailed interval whose probability is in ``level``. A cause that began with the excess is all
        excess. ``attrs["measure"]`` names the measure, and ``pd.DataFrame(table.attrs["total"])`` has the
        same columns for all the years together, by cause. Its intervals are those of each draw's sum.

    Examples
    --------
    >>> data = mp.simulate_population(seed=1, years=(2012, 2021), causes=[]).select(ages=(80, None))
    >>> fit = mp.AdditiveModel(data.merge_causes()).optimize()
    >>> mp.excess_deaths(fit).index.tolist()
    [(2020, 'all'), (2021, 'all')]
    """
    check_level(level)
    if isinstance(fit, MortalityData):
        check_for_model(fit)
    if baseline is not None:
        data = fit.data if isinstance(fit, Projection) else fit
        if not isinstance(data, MortalityData):
            raise TypeError(f"excess deaths need a fit or data, not a {type(fit).__name__}")
        return against_baseline(data, Baseline(baseline, fit, seed, sampler), years, level)
    if not isinstance(fit, Fit) or not has_excess(fit):
        raise ValueError(
            Note(
                "excess deaths need the fit of a StochasticTrend with one of its excess_years in the data, "
                "or years to compare with, such as",
                Option("baseline", (2010, 2019)),
            )
        )
    return _within_fit(fit, years, level)


def has_excess(fit: object) -> bool:
    """One population of several may have no data in the excess years."""
    if not isinstance(fit, Fit) or not len(years := Design(fit.model).trend.excess_years()):
        return False
    return not has_counts(fit.data) or bool(fit.data.exposure.sel(year=slice(years[0], None)).count())


def _within_fit(fit: Fit, span: Span | None, level: float) -> pd.DataFrame:
    require_counts(fit.data, "Counting excess deaths")
    fit.convergence.warn()
    design = Design(fit.model)
    posterior = fit.thin(_DRAWS).posterior
    years = _chosen(Option("years"), span, np.arange(design.trend.excess_years()[0], fit.next_year))
    years = _with_exposure(fit.data, years)
    exposure = np.nan_to_num(fit.data.exposure.sel(year=years).values)
    excesses = [component.name for component in design.components if isinstance(component, Excess)]
    excesses.append("share_excess")  # in a fit of format 2, another component wraps this one
    without = posterior.assign({name: 0 * posterior[name] for name in excesses if name in posterior})

    def deaths(surface: Surface, kept: np.ndarray | bool) -> np.ndarray:
        weights = np.where(kept, surface.weights(years), 0.0)
        weights /= weights.sum(axis=-1, keepdims=True)
        by_cause = np.einsum("cdtsa,cdtsak->cdtk", exposure * surface.rates(years), weights)
        return _with_total(by_cause) if design.contrasts else by_cause.sum(axis=-1, keepdims=True)

    expected = deaths(
        Surface(design, without), ~design.stochastic_shares.passing if design.stochastic_shares else True
    )
    excess = deaths(Surface(design, posterior), True) - expected
    causes = [ALL_CAUSES, *design.causes] if design.contrasts else [ALL_CAUSES]
    table = _table(excess, expected, pd.MultiIndex.from_product([years, causes]), level)
    return _described(table, "above the fitted trend", fit)


def against_baseline(
    data: MortalityData, baseline: Baseline, span: Span | None, level: float
) -> pd.DataFrame:
    require_counts(data, "Counting excess deaths")
    known = data_years(data)
    first, last = _chosen(Option("baseline"), baseline.span, known)[[0, -1]].tolist()
    if last - first + 1 < FEWEST_BASELINE_YEARS or last == known[-1]:
        problem = f"needs {FEWEST_BASELINE_YEARS} years or more, and must end before {known[-1]}."
        raise ValueError(Note(Option("baseline"), problem))
    years = _chosen(Option("years"), span, known[known > last])
    years = _with_exposure(data, years)
    fit = baseline.fit(data)

    observed = data.deaths.sel(year=years).values
    predicted = predict_deaths(fit, data.exposure.sel(year=years), seed=baseline.seed).values
    counted = np.isfinite(observed) & np.isfinite(predicted[0, 0])
    if not counted.all():
        note(f"The excess leaves out {(~counted).sum():,} masked cells, and their expected deaths.")
    predicted = np.where(counted, predicted, 0).sum(axis=(3, 4))
    observed = np.where(counted, observed, 0).sum(axis=(1, 2))

    causes = data.deaths["cause"].values.tolist()
    if len(causes) == 1:
        causes = [ALL_CAUSES]
    else:
        causes = [ALL_CAUSES, *causes]
        predicted = _with_total(predicted)
        observed = _with_total(observed)
    expected = predicted.mean(axis=(0, 1), keepdims=True)
    table = _table(observed - predicted, expected, pd.MultiIndex.from_product([years, causes]), level)
    return _described(table, f"above the forecast from {first}–{last}", fit)


def _chosen(option: Option, span: Any, known: np.ndarray) -> np.ndarray:
    """The years of an inclusive span, which must lie among the ``known`` ones."""
    if span is None:
        return known
    is_pair = isinstance(span, tuple | list) and len(span) == 2
    if not (is_pair and span[0] in known and span[1] in known and span[0] <= span[1]):
        problem = f"is a first and a last year from {known[0]} to {known[-1]}, not {span!r}."
        raise ValueError(Note(option, problem))
    return known[(known >= span[0]) & (known <= span[1])]


def _with_exposure(data: MortalityData, years: np.ndarray) -> np.ndarray:
    """A year without data has no excess to count, which is not an excess of 0."""
    known = data.exposure.sel(year=years).notnull().any(("sex", "age")).values
    if not known.any():
        raise ValueError(f"excess deaths need data in some of the years {years[0]} to {years[-1]}")
    if not known.all():
        state(f"The excess leaves out {', '.join(map(str, years[~known]))}, for lack of data.")
    return years[known]


def _with_total(by_cause: np.ndarray) -> np.ndarray:
    return np.concatenate([by_cause.sum(axis=-1, keepdims=True), by_cause], axis=-1)


def _table(excess: np.ndarray, expected: np.ndarray, index: pd.MultiIndex, level: float) -> pd.DataFrame:
    """From draws as (chain, draw, year, cause)."""
    index = index.set_names(["year", "cause"])
    table = pd.DataFrame(_columns(excess, expected, level), index)
    total = pd.DataFrame(_columns(excess.sum(axis=2), expected.sum(axis=2), level), index.unique("cause"))
    table.attrs["total"] = total.to_dict()
    return table


def _columns(excess: np.ndarray, expected: np.ndarray, level: float) -> dict[str, Any]:
    relative = np.divide(excess, expected, out=np.full_like(excess, np.nan), where=expected > 1e-6)
    return {
        "expected": expected.mean(axis=(0, 1)).ravel(),
        **summarise("excess", excess, level),
        **summarise("relative", relative, level),
        "level": level,
    }


def _described(table: pd.DataFrame, measure: str, fit: Fit) -> pd.DataFrame:
    """The measure heads the printed table, and is a note with the total."""
    table.columns.name = measure
    table.attrs["measure"] = measure
    table.attrs["simulated"] = int(fit.data.simulated)
    table.attrs["converged"] = int(fit.convergence.converged)
    keep([Note(total_in_words(table), caution=False)])
    return table


def total_in_words(table: pd.DataFrame) -> str:
    total = pd.DataFrame(table.attrs["total"]).loc[ALL_CAUSES]
    first, last = table.index.unique("year")[[0, -1]]
    span = f"{first}" if first == last else f"{first}–{last}"
    text = f"The deaths {table.attrs['measure']} come to {total['excess']:,.0f} in {span}"
    if not table.attrs["converged"]:
        text += ", from a fit that has NOT converged"
    if np.isnan(total["excess_lower"]):
        return f"{text}."
    limits = f"{total['excess_lower']:,.0f} to {total['excess_upper']:,.0f}"
    return f"{text} ({100 * total['level']:g}% interval {limits})."
