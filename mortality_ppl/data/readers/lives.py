"""Deaths and exposure from one row per life, and the lapses of a census of policies."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Literal, NamedTuple, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from mortality_ppl.data.container.dates import years_between
from mortality_ppl.data.container.mortality import MortalityData
from mortality_ppl.data.container.names import ALL_CAUSES
from mortality_ppl.data.readers.policy_columns import BIRTH
from mortality_ppl.data.readers.policy_features import years
from mortality_ppl.data.tables import labels
from mortality_ppl.data.tables.dates import parse_dates
from mortality_ppl.data.tables.numbers import parse_numbers
from mortality_ppl.data.tables.reading import Options, Source, read_table
from mortality_ppl.data.tables.table import Table
from mortality_ppl.errors import DataError
from mortality_ppl.notes import Note, Option, note, reader

_COLUMNS = {
    "id": ("life_id", "policy_id"),
    "sex": labels.SEX_HEADERS,
    "birth_date": BIRTH,
    "entry_date": ("start_date", "date_of_entry"),
    "exit_date": ("end_date", "date_of_exit"),
    "death_date": ("date_of_death", "dod"),
    "entry_age": ("age_at_entry",),
    "exit_age": ("age_at_exit",),
    "death_age": ("age_at_death",),
    "dead": ("died", "death", "is_dead"),
    "amount": ("benefit", "sum_assured", "pension"),
    "status": ("policy_status",),
    "issue_date": ("commencement_date", "inception_date"),
    "issue_age": ("age_at_issue",),
    "termination_date": ("term_date",),
}
_STATUSES = {
    **dict.fromkeys(("active", "in_force", "inforce", "alive", "live", "paid_up", "in_payment"), "stays"),
    **dict.fromkeys(("deferred", "censored"), "stays"),
    **dict.fromkeys(("dead", "death", "died", "deceased"), "dead"),
    **dict.fromkeys(("lapse", "lapsed", "surrender", "surrendered", "cancelled", "canceled"), "lapsed"),
    **dict.fromkeys(("matured", "maturity", "expired", "expiry", "transferred"), "ended"),
}
_GROUPS = {"product": ("product_type", "policy_type"), "group": ()}
_DATES = ("birth_date", "entry_date", "exit_date", "death_date")
_ORIGIN = pd.Timestamp("1999-12-31")
_EDGE = 1e-9
_DAY = 1 / 365


class Census(NamedTuple):
    """By policy: the years since its issue at which it ``entered`` the study and ``left`` it, and more."""

    entered: np.ndarray
    left: np.ndarray
    lapsed: np.ndarray
    label: np.ndarray


@reader
def read_lives(
    source: Source,
    *,
    start: str | None = None,
    end: str | None = None,
    by: Literal["lives", "amounts"] = "lives",
    dayfirst: bool | None = None,
    **options: Unpack[Options],
) -> MortalityData:
    """Each life's exact time at risk, and its death, by calendar year and age last birthday.

    A row has sex, and either dates (birth_date, entry_date, exit_date, death_date) or exact ages (entry_age,
    exit_age, death_age). A column dead, yes or no, may mark the exits that are deaths. With ages, a life
    enters on its entry_date, or without one at ``start``.

    A census of policies has issue_date, issue_age or birth_date, a status such as active, lapsed or dead, and
    one exit_date. `lapse_rates` measures its lapses.

    Parameters
    ----------
    start, end
        The first and last day of the study, such as "2015-01-01". Time and deaths outside it are left out. A
        life with no exit is observed until ``end``.
    by
        "amounts" weights each life by its column amount. Each age's deaths and exposure are then scaled to
        the number of equal lives that would be as informative, which leaves the rates as they are.

    Examples
    --------
    >>> lives = pd.DataFrame({"sex": "f", "entry_age": [70.0, 70.5], "exit_age": [72, 71.25], "dead": [0, 1]})
    >>> data = mp.read_lives(lives, start="2020-01-01")
    >>> float(data.deaths.sum()), float(data.exposure.sum())
    (1.0, 2.75)
    """
    if by not in ("lives", "amounts"):
        raise ValueError(f"by must be 'lives' or 'amounts', not {by!r}")
    table = _from_issue(read_table(source, "lives", _COLUMNS, options))
    needed = ["entry_age"] if "entry_age" in table else ["birth_date", "entry_date"]
    table.expect(
        ["sex", *needed, *(["amount"] if by == "amounts" else [])], [n for n in _COLUMNS if n not in needed]
    )
    first, last = _study(start, end)
    times = {name: _time(pd.Series(dates)) for name, dates in parse_dates(table, _DATES, dayfirst).items()}
    born, entered, left, dead = _histories(table, times, first, last)
    if outside := int((dead & ((left < first) | (left > last + _EDGE))).sum()):
        note(
            Note(f"{table.name}: {outside:,} deaths lie outside the study, and are left out.", caution=False)
        )
    dead &= (left >= first) & (left <= last + _EDGE)
    entered, left = np.maximum(entered, first), np.minimum(left, last)
    left = np.where(
        dead, np.maximum(left, entered + 1 / 730), left
    )  # a death on the first day had half of it
    if not (kept := left > entered + _EDGE).any():
        raise DataError(f"{table.name}: no life is observed within the study.")
    weight = parse_numbers(table, "amount") if by == "amounts" else np.ones(len(table))
    sex, sexes = pd.factorize(labels.parse_sexes(table)[kept], sort=True)
    return _tabulate(sex, list(sexes), born[kept], entered[kept], left[kept], dead[kept], weight[kept])


def read_census(
    source: Source,
    start: str | None,
    end: str | None,
    by: str | None,
    dayfirst: bool | None,
    options: Options,
) -> Census:
    """Of the policies that the study observes. Their ``label`` is their value of ``by``, or else blank."""
    if by not in (None, "sex", *_GROUPS):
        raise ValueError(f"by must be 'sex', 'product' or 'group', not {by!r}")
    table = _with_exit(read_table(source, "policies", _COLUMNS | _GROUPS, options))
    issue = "entry_date" if "entry_date" in table and "issue_date" not in table else "issue_date"
    table.require([issue, "status", "exit_date", *([by] if by else [])])
    if issue == "entry_date":
        note(f"{table.name}: there is no issue_date, so policy years run from entry_date.")
    first, last = _study(start, end)
    dates = parse_dates(table, [*_DATES, "issue_date"], dayfirst)
    times = {name: _time(pd.Series(values)) for name, values in dates.items()}
    issued = times[issue]
    table.refuse(np.isnan(issued), f"{issue} is missing")
    left = np.fmin(times["exit_date"], times.get("death_date", np.nan))
    status = _statuses(table)
    table.refuse((status != "stays") & np.isnan(left), "a policy that has ended needs its exit_date")
    _require_end(table, left, last)
    table.refuse(left < issued - _EDGE, "the exit is before the issue")
    lapsed = (status == "lapsed") & (left <= last + _EDGE)
    left = np.where(lapsed, np.maximum(left, issued + _DAY / 2), np.fmin(left, last)) - issued
    entered = np.fmax(np.maximum(issued, first), times.get("entry_date", np.nan)) - issued
    # Rounding must not move an anniversary.
    left = left.round(8)
    entered = entered.round(8)
    observed = left > entered
    if not observed.any():
        raise DataError(f"{table.name}: no policy is observed within the study.")
    label = np.full(len(table), "", object)
    if by is not None:
        label = labels.parse_sexes(table) if by == "sex" else table.cells[by].to_numpy(object)
    return Census(entered[observed], left[observed], lapsed[observed], label[observed])


def _with_exit(table: Table) -> Table:
    if "termination_date" in table and "exit_date" not in table:
        return table.with_cells(table.cells.rename(columns={"termination_date": "exit_date"}))
    return table


def _from_issue(table: Table) -> Table:
    """A census's columns as those of lives, each of which enters at its issue."""
    table = _with_exit(table)
    if "issue_date" not in table or "entry_date" in table or "entry_age" in table:
        return table
    names = {"issue_date": "entry_date", "issue_age": "entry_age"}
    if "age" in table and "issue_age" not in table and "birth_date" not in table:
        note(f"{table.name}: age is read as the exact age at issue. If it is not, give birth_date.")
        names["age"] = "entry_age"
    return table.with_cells(table.cells.rename(columns=names))


def _statuses(table: Table) -> np.ndarray:
    return labels.parse_choice(table, "status", _STATUSES, "active, dead, lapsed or matured")


def _study(start: str | None, end: str | None) -> tuple[float, float]:
    first = -np.inf if start is None else _time(pd.Timestamp(start) - pd.Timedelta(days=1)).item()
    last = np.inf if end is None else _time(pd.Timestamp(end)).item()
    return first, last


def _require_end(table: Table, left: np.ndarray, last: float) -> None:
    problem = Note("the life has no exit, so the study needs its last day. Pass", Option("end"))
    table.refuse(np.isnan(left) & np.isinf(last), problem)


def _time(dates: pd.Series | pd.Timestamp) -> np.ndarray:
    """The end of that day, as in 2026.5."""
    return 2000 + years_between(_ORIGIN, dates)


def _histories(table: Table, times: Mapping[str, np.ndarray], first: float, last: float) -> list[np.ndarray]:
    """The times of birth, entry and exit, and whether the exit is a death."""
    blank = np.full(len(table), np.nan)
    entered = times.get("entry_date", np.full(len(table), first))
    problem = Note("entry_date is missing. If all entered as the study began, pass", Option("start"))
    table.refuse(~np.isfinite(entered), problem)
    born = times["birth_date"] if "birth_date" in times else entered - years(table, "entry_age")
    table.refuse(~(born <= entered), "the birth or the age at entry is missing, or after the entry")
    left, died = (
        np.fmin(times.get(f"{x}_date", blank), born + years(table, f"{x}_age")) for x in ("exit", "death")
    )
    dead = ~np.isnan(died) & ~(died > left + _EDGE)
    if "dead" in table:
        marked = labels.parse_choice(table, "dead", labels.YES_OR_NO | {"": False}, "yes or no").astype(bool)
        table.refuse(marked & np.isnan(np.fmin(left, died)), "a death needs its date or its age")
        table.refuse(dead & ~marked, "it has a time of death, and is not marked as dead")
        dead |= marked & np.isnan(died)
    elif "death_date" not in table and "death_age" not in table:
        table.require(["status" if "status" in table else "dead"])
        dead = _statuses(table) == "dead"
    if "status" in table:
        status = np.array([_STATUSES.get(text.lower()) for text in table.cells["status"]], object)
        ended = np.isin(status, ["dead", "lapsed", "ended"])
        table.refuse(ended & np.isnan(np.fmin(left, died)), "it has ended, and needs the date", "status")
        table.refuse((status == "dead") & ~dead & np.isnan(died), "the death has no date or mark", "status")
    left = np.fmin(left, died)
    _require_end(table, left, last)
    table.refuse(left < entered - _EDGE, "the exit is before the entry")
    idle = ~dead & (left <= entered + _EDGE)
    table.refuse(
        idle & (idle.sum() > (~dead).sum() / 2),
        "most survivors leave at the moment they enter, so their time at risk would be lost. Give each one's "
        "exit as the end of its observation",
    )
    return [born, entered, np.where(np.isnan(left), last, left), dead]


def _tabulate(
    sex: np.ndarray,
    sexes: list[str],
    born: np.ndarray,
    entered: np.ndarray,
    left: np.ndarray,
    dead: np.ndarray,
    weight: np.ndarray,
) -> MortalityData:
    calendar = np.arange(int(entered.min() + _EDGE), int(left.max() - _EDGE) + 1)
    ages = np.arange(int((entered - born).min() + _EDGE), int((left - born).max() - _EDGE) + 1)
    deaths, exposure, squares = np.zeros((3, len(calendar), len(sexes), len(ages)))
    for i, year in enumerate(calendar):
        birthday = year + born % 1
        for opens, closes, older in ((year, birthday, 0), (birthday, year + 1, 1)):
            lived = np.minimum(left, closes) - np.maximum(entered, opens)
            rows = np.flatnonzero(lived > _EDGE)
            cell = (
                sex[rows],
                np.clip((year - born[rows] // 1).astype(int) - 1 + older - ages[0], 0, len(ages) - 1),
            )
            np.add.at(exposure[i], cell, (weight * lived)[rows])
            np.add.at(squares[i], cell, (weight**2 * lived)[rows])
            np.add.at(deaths[i], cell, (weight * (dead & (left <= closes + _EDGE)))[rows])
    # Σ w E / Σ w² E gives weighted deaths a Poisson variance.
    scale = exposure.sum(axis=0) / np.maximum(squares.sum(axis=0), 1e-300)
    if (weight != 1).any():
        note(
            Note(
                "Deaths and exposure are weighted by amounts, and scaled to equally informative lives.",
                caution=False,
            )
        )
    coords = {"year": calendar, "sex": sexes, "age": ages}
    return MortalityData(
        xr.DataArray(deaths * scale, coords).expand_dims(cause=[ALL_CAUSES]),
        xr.DataArray(exposure * scale, coords),
    )
