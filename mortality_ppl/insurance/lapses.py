"""Lapse rates by policy year, from a census of policies."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Unpack

import numpy as np
import pandas as pd
from scipy import stats

from mortality_ppl.common.progress import shows_progress
from mortality_ppl.data.readers.lives import read_census
from mortality_ppl.data.tables.dates import DateOptions
from mortality_ppl.data.tables.reading import Options, Source
from mortality_ppl.notes import keeps_notes, state
from mortality_ppl.projection.intervals import check_level

_MONTHS = np.arange(1, 13) / 12
_TWO_DAYS = 0.006


@shows_progress("Lapse rates")
@keeps_notes
def lapse_rates(
    census: Source,
    *,
    start: str | None = None,
    end: str | None = None,
    by: str | None = None,
    level: float = 0.9,
    dayfirst: bool | None = None,
    century: Mapping[str, int] | None = None,
    date_origin: str | None = None,
    **options: Unpack[Options],
) -> pd.DataFrame:
    """For each policy year: the years of exposure, the lapses, and their rate with its interval at ``level``.

    The rate is 1 − Π (1 − lapses / policies in force), over the days of the policy year, as Kaplan and Meier
    have it. So it holds whether lapses are spread over the year or fall on its last day. It is the rate
    without deaths, which `Assumptions` takes. A lapse on an anniversary belongs to the year that ends there.

    Parameters
    ----------
    census
        A row for each policy, with issue_date, status and exit_date. `read_lives` reads its deaths.
    start, end
        The dates of the study, as in `read_lives`.
    by
        "sex", "product" or "group".
    level
        The probability that the interval holds.
    dayfirst, century, date_origin, **options
        How to read the dates and the table, as in `read_lives`.

    Returns
    -------
    DataFrame
        By policy_year from 1, within any ``by``: exposure in years, lapses, and the yearly rate with its
        lower and upper ends. The rate is NaN where the study misses some of the year's months.

    Examples
    --------
    >>> census = pd.DataFrame({"status": 3 * ["active"] + ["lapsed"], "issue_date": "2020-01-01"})
    >>> census["exit_date"] = [None, None, None, "2020-06-30"]
    >>> mp.lapse_rates(census, end="2022-01-01")["rate"].tolist()
    [0.25, 0.0]
    """
    check_level(level)
    read = read_census(census, start, end, by, DateOptions(dayfirst, century, date_origin), options)
    tables = {label: _by_policy_year(policies, level) for label, policies in read.groupby("label")}
    table = tables[""] if by is None else pd.concat(tables, names=[by])
    if table["rate"].isna().any():
        text = "A policy year has no lapse rate where the study does not cover all of its months."
        state(text)
    table.attrs = {"level": level}
    return table


def _by_policy_year(census: pd.DataFrame, level: float) -> pd.DataFrame:
    entered, left, lapsed = (census[name].to_numpy() for name in ("entered", "left", "lapsed"))
    entries = np.sort(entered)
    exits = np.sort(left)

    def in_force(times: np.ndarray) -> np.ndarray:
        """Just before these times."""
        return np.searchsorted(entries, times) - np.searchsorted(exits, times)

    rows = []
    for year in range(int(np.ceil(exits[-1]))):
        exposure = np.clip(np.minimum(left, year + 1) - np.maximum(entered, year), 0, 1).sum()
        lapsing = lapsed & (left > year) & (left <= year + 1)
        times, lapses = np.unique(left[lapsing], return_counts=True)
        row = {"policy_year": year + 1, "exposure": exposure, "lapses": int(lapses.sum())}
        if in_force(year + _MONTHS - _TWO_DAYS).all():
            row |= _rate(lapses, in_force(times), exposure, level)
        rows.append(row)
    columns = ["policy_year", "exposure", "lapses", "rate", "lower", "upper"]
    return pd.DataFrame(rows, columns=columns).set_index("policy_year")


def _rate(lapses: np.ndarray, in_force: np.ndarray, exposure: float, level: float) -> dict[str, float]:
    """Kaplan and Meier's rate, from the ``lapses`` and the policies ``in_force`` at each time of a lapse.

    Its interval is Jeffreys', for the number of whole-year policies that has Greenwood's variance.
    """
    persistency = np.prod(1 - lapses / in_force)
    rate = 1 - persistency
    policies = exposure
    if 0 < rate < 1:
        policies = rate / persistency / np.sum(lapses / in_force / (in_force - lapses))
    lower, upper = stats.beta.interval(level, rate * policies + 0.5, persistency * policies + 0.5)
    return {"rate": rate, "lower": min(lower, rate), "upper": max(upper, rate)}
