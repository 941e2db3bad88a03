"""Deaths and exposure from one row per life, and the lapses of a census of policies."""

from collections.abc import Mapping
from typing import Literal, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from mortality_ppl.common.progress import shows_progress
from mortality_ppl.data.mortality import ALL_CAUSES, MortalityData
from mortality_ppl.data.policies import years_between
from mortality_ppl.data.readers import policy_rows
from mortality_ppl.data.readers.policy_rows import is_given, says_yes, with_blanks, without_totals, years
from mortality_ppl.data.tables import labels, words
from mortality_ppl.data.tables.dates import DateOptions, parse_dates, parse_day
from mortality_ppl.data.tables.numbers import parse_numbers
from mortality_ppl.data.tables.reading import Options, Source, read_table
from mortality_ppl.data.tables.table import Table
from mortality_ppl.data.tables.words import header_key
from mortality_ppl.errors import DataError
from mortality_ppl.notes import Note, Option, note, reader, state

# --------------------
# Lives that have several rows: each is at risk once, and dies once.

EDGE = 1e-9

type Histories = pd.DataFrame
"""By row: sex; the times born, entered and left; dead, if the exit is a death; and the weight."""


def counted_once(table: Table, lives: Histories, by_amounts: bool) -> Histories:
    """One life's rows may follow each other. Where they overlap, only amounts add up."""
    key = next((name for name in ("life_id", "id") if name in table), None)
    if key is None:
        _note_identical(table, lives["dead"].to_numpy())
    if key is None or table.cells[key].is_unique:
        return lives
    person = _persons(table, key, lives)
    died = lives["left"].where(lives["dead"], np.inf).groupby(person).transform("min")
    problem = f"another row with this {key} has the life die earlier. Give all its rows the same death"
    table.refuse(lives["left"] > died + EDGE, problem, key)
    covered = _covered_until(person, lives)
    if not (overlapping := (lives["entered"] < covered - EDGE).sum()):
        return lives
    text = f"{table.name}: {overlapping:,} row(s) repeat the {key} of a life at risk."
    state(text, "Each life's time and its death are counted once.")
    until_death = lives["left"] >= died - EDGE
    if not by_amounts:
        entered = np.maximum(lives["entered"], covered)
        return lives.assign(entered=entered, dead=until_death & (lives["left"] > entered))
    if "id" in table:
        repeated = lives["entered"] < _covered_until(_persons(table, "id", lives), lives) - EDGE
        problem = "the id is repeated, so its amount would count twice. Delete the row, or give it its own id"
        table.refuse(repeated, problem, "id")
    return _spells(lives.assign(person=person, died=died, left=lives["left"].mask(until_death, died)))


def _spells(lives: Histories) -> Histories:
    """Each life's time, cut wherever a policy begins or ends, and the amount in force in each part."""
    exits = lives.assign(entered=lives["left"], policies=-1, weight=-lives["weight"])
    events = pd.concat([lives.assign(policies=1), exits])
    events = events.sort_values(["person", "entered"], ignore_index=True)
    own = events.groupby("person")
    left = own["entered"].shift(-1)
    spells = events.assign(
        born=own["born"].transform("first"),
        left=left,
        dead=left == events["died"],
        weight=own["weight"].cumsum(),
    )
    return spells[(own["policies"].cumsum() > 0) & (left > events["entered"])]


def _persons(table: Table, key: str, lives: Histories) -> np.ndarray:
    """A number for each. One policy may cover two lives, and whole ages blur a birth by up to a year."""
    blank = table.cells[key].isin(["", "NA"]).to_numpy()
    codes = np.where(blank, -1 - np.arange(len(table)), pd.factorize(table.cells[key])[0])
    sex = pd.factorize(lives["sex"])[0]
    order = np.lexsort((lives["born"], sex, codes))
    same_key = np.diff(codes[order]) == 0
    blur = EDGE if "birth_date" in table else 1
    alike = (np.diff(sex[order]) == 0) & (np.diff(lives["born"].iloc[order]) < blur)
    if key == "life_id":
        odd = np.isin(np.arange(len(table)), order[1:][same_key & ~alike])
        table.refuse(odd, "another row has the same life_id, and another sex or birth", key)
    person = np.zeros(len(table), int)
    person[order[1:]] = np.cumsum(~(same_key & alike))
    return person


def _covered_until(person: np.ndarray, lives: Histories) -> pd.Series:
    """The last exit among the person's rows that entered before this one."""
    rows = lives.assign(person=person).sort_values("entered", kind="stable")
    reached = rows.groupby("person")["left"].cummax()
    return reached.groupby(rows["person"]).shift(fill_value=-np.inf).sort_index()


def _note_identical(table: Table, dead: np.ndarray) -> None:
    """Survivors may be alike by chance, but hardly two lives with the same birth and death."""
    repeated = table.cells.duplicated().to_numpy()
    if not repeated.any():
        return
    deaths = repeated & dead
    first = table.cells.index[(deaths if deaths.any() else repeated).argmax()]
    text = (
        f"{table.name}: {repeated.sum():,} row(s) with {deaths.sum():,} death(s) are the same as an earlier "
        f"one, such as row {first}. Each counts as another life. Add a column life_id to count a life once."
    )
    note(Note(text, caution=bool(deaths.any()) and "birth_date" in table))


# --------------------
# Deaths and exposure from one row per life, and the lapses of a census of policies.

_COLUMNS = {
    **policy_rows.SHARED_COLUMNS,
    "life_id": (*policy_rows.SHARED_COLUMNS["life_id"], "member_id"),
    "entry_date": ("start_date",),
    "exit_date": ("end_date", "termination_date", "term_date"),
    "death_date": words.DEATH_DATE_HEADERS,
    "entry_age": (),
    "exit_age": (),
    "death_age": (),
    "dead": ("died", "death", "is_dead"),
    "amount": ("benefit", "sum_assured", "pension"),
    "issue_date": policy_rows.ISSUE_DATES,
    "issue_age": (),
}
_STATUSES = {word: status for word, status in words.STATUSES.items() if status != "dead or not"}
_ENDED = ("dead", "lapsed", "ended")
_DATES = ("birth_date", "entry_date", "exit_date", "death_date")
_ORIGIN = pd.Timestamp("1999-12-31")
_LONGEST_LIFE = 115
_HALF_DAY = 1 / 744  # `years_between` gives every month 31 days


@shows_progress("Reading")
@reader
def read_lives(
    source: Source,
    *,
    start: str | None = None,
    end: str | None = None,
    by: Literal["lives", "amounts"] | None = None,
    dayfirst: bool | None = None,
    century: Mapping[str, int] | None = None,
    date_origin: str | None = None,
    **options: Unpack[Options],
) -> MortalityData:
    """Each life's exact time at risk, and its death, by calendar year and age last birthday.

    A row has sex, and either dates (birth_date, entry_date, exit_date, death_date) or exact ages (entry_age,
    exit_age, death_age). A column dead, yes or no, may mark the exits that are deaths. With ages, a life
    enters on its entry_date, or without one at ``start``.

    A census of policies has issue_date, issue_age or birth_date, a status such as active, lapsed or dead, and
    one exit_date. `lapse_rates` measures its lapses.

    Rows with one life_id, or else one id, are one life. Its time and its death count once. The result is
    ``personal``, so that a fit is by default saved without it.

    Parameters
    ----------
    source
        A file or DataFrame with a row for each life or policy.
    start, end
        The first and last day of the study, such as "2015-01-01". Time and deaths outside it are left out. A
        life with no exit is observed until ``end``.
    by
        "amounts" weights each life by its column amount. Each age's deaths and exposure are then scaled to
        the number of equal lives that would be as informative, which leaves the rates as they are. A file
        with amounts needs this or "lives".
    dayfirst, century, date_origin
        As for `read_policies`.
    **options
        ``columns``, ``recode``, ``decimal``, ``encoding`` and ``sheet``, as for `read_data`.

    Returns
    -------
    MortalityData
        Deaths (year, sex, age, cause) and person-years (year, sex, age).

    Examples
    --------
    >>> lives = pd.DataFrame({"sex": "f", "entry_age": [70.0, 70.5], "exit_age": [72, 71.25], "dead": [0, 1]})
    >>> data = mp.read_lives(lives, start="2020-01-01")
    >>> float(data.deaths.sum()), float(data.exposure.sum())
    (1.0, 2.75)
    """
    if by not in (None, "lives", "amounts"):
        raise ValueError(f"by must be 'lives' or 'amounts', not {by!r}")
    table = _from_issue(_read(source, "lives", _COLUMNS, options))
    if by is None and "amount" in table:
        raise DataError(
            Note(
                f"{table.name}: lives with large amounts tend to die later. To weight by them pass",
                Option("by", "amounts"),
                ", and to count each life once",
                Option("by", "lives"),
                ".",
            )
        )
    needed = ["entry_age"] if "entry_age" in table else ["birth_date", "entry_date"]
    table.require(["sex", *needed, *(["amount"] if by == "amounts" else [])])
    _note_unread(table)
    first, last = _study(start, end)
    dates = parse_dates(table, _DATES, DateOptions(dayfirst, century, date_origin))
    lives = _histories(table, dates, first, last)
    if by == "amounts":
        policy_rows.check_one_currency(table, ["amount"])
        lives["weight"] = parse_numbers(table, "amount")
    lives = counted_once(table, lives, by == "amounts")
    dead = lives["dead"] & lives["left"].between(first + EDGE, last + EDGE, "right")
    if outside := (lives["dead"] & ~dead).sum():
        state(f"{table.name}: {outside:,} deaths lie outside the study, and are left out.")
    lives = lives.assign(entered=lives["entered"].clip(first), left=lives["left"].clip(upper=last), dead=dead)
    if not (kept := lives["left"] > lives["entered"] + EDGE).any():
        raise DataError(f"{table.name}: no life is observed within the study.")
    return _tabulate(lives[kept])


def read_census(
    source: Source,
    start: str | None,
    end: str | None,
    by: str | None,
    dating: DateOptions,
    options: Options,
) -> pd.DataFrame:
    """By policy: the years from its issue until it entered and left, if it lapsed, and its label ``by``."""
    if by not in (None, "sex", *policy_rows.GROUPING_COLUMNS):
        raise ValueError(f"by must be 'sex', 'product' or 'group', not {by!r}")
    table = _read(source, "policies", _COLUMNS | policy_rows.GROUPING_COLUMNS, options)
    issue = "entry_date" if "entry_date" in table and "issue_date" not in table else "issue_date"
    table.require([issue, "status", "exit_date", *([by] if by else [])])
    if issue == "entry_date" and header_key(header := table.headers[issue]) != "start_date":
        problem = f"{table.name}: policy years need an issue_date. If each policy entered at its issue, pass"
        raise DataError(Note(problem, Option("columns", {"issue_date": header}), "."))
    first, last = _study(start, end)
    dates = parse_dates(table, [*_DATES, "issue_date"], dating)
    times = {name: _time(pd.Series(values)) for name, values in dates.items()}
    issued = times[issue]
    table.refuse(np.isnan(issued), f"{issue} is missing")
    left = np.fmin(times["exit_date"], times.get("death_date", np.nan))
    if "id" in table:
        remedy = "A census has one row for each policy: delete the other."
        named = table.with_cells(table.cells[is_given(table, "id")])
        named.refuse_duplicates(named.cells[["id"]], remedy)
    status = _statuses(table)
    table.refuse(np.isin(status, _ENDED) & np.isnan(left), "a policy that has ended needs its exit_date")
    _require_end(table, left, last)
    table.refuse(left < issued - EDGE, "the exit is before the issue")
    lapsed = (status == "lapsed") & (left <= last + EDGE)
    left = np.where(lapsed, np.maximum(left, issued + _HALF_DAY), np.fmin(left, last)) - issued
    entered = np.fmax(np.maximum(issued, first), times.get("entry_date", np.nan)) - issued
    # Rounding must not move an anniversary.
    census = pd.DataFrame({"entered": entered, "left": left, "lapsed": lapsed, "label": ""}).round(8)
    if by is not None:
        census["label"] = labels.parse_sexes(table) if by == "sex" else table.cells[by].to_numpy(object)
    if not (observed := census["left"] > census["entered"]).any():
        raise DataError(f"{table.name}: no policy is observed within the study.")
    return census[observed]


def _note_unread(table: Table) -> None:
    """Only their number, since notes are saved and a header may be a life's own row."""
    if unread := len(table.cells.columns.difference(list(_COLUMNS))):
        text = f"{table.name}: ignored {unread} column(s)."
        if "exit_date" in table or "exit_age" in table:
            state(text)
        else:
            remedy = Option("columns", {"exit_date": "your header"})
            note(Note(text, "No life leaves but by death. If one of them has the exits, pass", remedy, "."))


def _read(source: Source, role: str, columns: Mapping[str, tuple[str, ...]], options: Options) -> Table:
    return without_totals(with_blanks(read_table(source, role, policy_rows.in_any_wording(columns), options)))


def _from_issue(table: Table) -> Table:
    """A census's columns as those of lives, each of which enters at its issue."""
    if "issue_date" not in table or "entry_date" in table or "entry_age" in table:
        return table
    names = {"issue_date": "entry_date", "issue_age": "entry_age"}
    if "age" in table and "issue_age" not in table and "birth_date" not in table:
        problem = f"{table.name}: its age may be that at issue, or a later one. Give birth_date."
        raise DataError(Note(problem, "Or pass", Option("columns", {"issue_age": "age"}), "."))
    return table.with_cells(table.cells.rename(columns=names))


def _statuses(table: Table) -> np.ndarray:
    remedy = Option("recode", {"status": {"": "active"}})
    table.refuse(~is_given(table, "status"), Note("status is missing. If a blank means active, pass", remedy))
    return labels.parse_choice(table, "status", _STATUSES, "active, dead, lapsed or matured")


def _study(start: str | None, end: str | None) -> tuple[float, float]:
    first = -np.inf if start is None else _time(parse_day(start) - pd.Timedelta(days=1)).item()
    last = np.inf if end is None else _time(parse_day(end)).item()
    if last <= first:
        raise DataError(f"The study ends on {end}, before it starts on {start}.")
    return first, last


def _require_end(table: Table, left: np.ndarray, last: float) -> None:
    problem = Note("the life has no exit, so the study needs its last day. Pass", Option("end"))
    table.refuse(np.isnan(left) & np.isinf(last), problem)
    problem = Note(
        "the life has no exit, and the study ends in the future. Give its last day as", Option("end")
    )
    table.refuse(np.isnan(left) & (last > _time(pd.Timestamp.today()) + EDGE), problem)


def _time(dates: pd.Series | pd.Timestamp) -> np.ndarray:
    """The end of that day, as in 2026.5."""
    return 2000 + years_between(_ORIGIN, dates)


def _histories(table: Table, dates: Mapping[str, np.ndarray], first: float, last: float) -> Histories:
    times = {name: _time(pd.Series(values)) for name, values in dates.items()}
    blank = np.full(len(table), np.nan)
    entered = times.get("entry_date", np.full(len(table), first))
    table.refuse(np.isnan(entered), "entry_date is missing")
    problem = Note("there is no entry_date. If all entered as the study began, pass", Option("start"))
    table.refuse(np.isinf(entered), problem)
    born = times["birth_date"] if "birth_date" in times else entered - years(table, "entry_age")
    table.refuse(~(born <= entered), "the birth or the age at entry is missing, or after the entry")
    left, died = (
        np.fmin(times.get(f"{x}_date", blank), born + years(table, f"{x}_age")) for x in ("exit", "death")
    )
    dead = ~np.isnan(died) & ~(died > left + EDGE)
    if "dead" in table:
        marked = says_yes(table, "dead")
        table.refuse(marked & np.isnan(np.fmin(left, died)), "a death needs its date or its age")
        table.refuse(dead & ~marked, "it has a time of death, and is not marked as dead")
        dead |= marked & np.isnan(died)
    elif "death_date" not in table and "death_age" not in table:
        table.require(["status" if "status" in table else "dead"])
        dead = _statuses(table) == "dead"
    if later := int((died > left + EDGE).sum()):
        state(f"{table.name}: {later:,} death(s) come after the life's exit, and are left out.")
    left = np.fmin(left, died)
    if "status" in table:
        _check_status(table, left, died=dead | ~np.isnan(died), counted=dead & (left <= last))
    _require_end(table, left, last)
    table.refuse(left < entered - EDGE, "the exit is before the entry")
    idle = ~dead & (left <= entered + EDGE)
    table.refuse(
        idle & (idle.sum() > (~dead).sum() / 2),
        "most survivors leave at the moment they enter, so their time at risk would be lost. Give each one's "
        "exit as the end of its observation",
    )
    left = np.where(np.isnan(left), last, left)
    table.refuse(
        np.minimum(left, last) - born > _LONGEST_LIFE,
        f"the life would be over {_LONGEST_LIFE} in the study. Its birth may stand for an unknown date, or "
        "its exit be missing: correct the row, or leave it out",
    )
    # A death on the first day had half of it, and so had one on a birthday at its new age.
    if "entry_date" in table:
        entered = np.where(dead, np.minimum(entered, left - _HALF_DAY), entered)
    else:
        left = np.where(dead, np.maximum(left, entered + _HALF_DAY), left)
    age = np.round(left - born)
    on_birthday = dead & ((np.abs(left - born - age) < EDGE) | _ends_on_birthday(dates, left))
    born = np.where(on_birthday, np.minimum(born, left - age - _HALF_DAY), born)
    sex = labels.parse_sexes(table)
    return pd.DataFrame(
        {"sex": sex, "born": born, "entered": entered, "left": left, "dead": dead, "weight": 1}
    )


def _ends_on_birthday(dates: Mapping[str, np.ndarray], left: np.ndarray) -> np.ndarray:
    """By the calendar, since 28 February is a month's end in some years only."""
    found = np.zeros(len(left), bool)
    for name in ("exit_date", "death_date"):
        if name in dates and "birth_date" in dates:
            birth = pd.DatetimeIndex(dates["birth_date"])
            end = pd.DatetimeIndex(dates[name])
            found |= (birth.month == end.month) & (birth.day == end.day) & (_time(end.to_series()) == left)
    return found


def _check_status(table: Table, left: np.ndarray, died: np.ndarray, counted: np.ndarray) -> None:
    """Against the other columns, which say who ``died``, and whose death is ``counted`` in the study."""
    spelt = table.cells["status"].str.lower().str.replace("[ -]", "_", regex=True)
    status = spelt.map(words.STATUSES)
    ended = status.isin([*_ENDED, "dead or not"])
    table.refuse(ended & np.isnan(left), "it has ended, and needs the date", "status")
    table.refuse((status == "dead") & ~died, "the death has no date or mark", "status")
    if (odd := (status.notna() & ~status.isin(["dead", "dead or not"]) & counted).to_numpy()).any():
        note(
            f"{table.name}: {odd.sum():,} death(s) are counted although their status is not dead (first: row "
            f"{table.cells.index[odd.argmax()]})."
        )
    if (unknown := (status.isna() & (spelt != "")).to_numpy()).any():
        problem = (
            f"{table.name}: {unknown.sum():,} status(es) are unknown, and decide nothing (first: row "
            f"{table.cells.index[unknown.argmax()]}). Translate them, as in"
        )
        note(Note(problem, Option("recode", {"status": {"yours": "active"}}), "."))


def _tabulate(lives: Histories) -> MortalityData:
    sex, sexes = pd.factorize(lives["sex"], sort=True)
    born, entered, left, dead, weight = lives[["born", "entered", "left", "dead", "weight"]].to_numpy(float).T
    calendar = np.arange(int(entered.min() + EDGE), int(left.max() - EDGE) + 1)
    ages = np.arange(int((entered - born).min() + EDGE), int((left - born).max() - EDGE) + 1)
    deaths, exposure, squares = np.zeros((3, len(calendar), len(sexes), len(ages)))
    for i, year in enumerate(calendar):
        birthday = year + born % 1
        for opens, closes, older in ((year, birthday, 0), (birthday, year + 1, 1)):
            lived = np.minimum(left, closes) - np.maximum(entered, opens)
            rows = np.flatnonzero(lived > EDGE)
            cell = (
                sex[rows],
                np.clip((year - born[rows] // 1).astype(int) - 1 + older - ages[0], 0, len(ages) - 1),
            )
            np.add.at(exposure[i], cell, (weight * lived)[rows])
            np.add.at(squares[i], cell, (weight**2 * lived)[rows])
            np.add.at(deaths[i], cell, (weight * dead * (left <= closes + EDGE))[rows])
    # Σ w E / Σ w² E gives weighted deaths a Poisson variance.
    scale = exposure.sum(axis=0) / np.maximum(squares.sum(axis=0), 1e-300)
    if (weight != 1).any():
        state("Deaths and exposure are weighted by amounts, and scaled to equally informative lives.")
    coords = {"year": calendar, "sex": list(sexes), "age": ages}
    return MortalityData(
        xr.DataArray(deaths * scale, coords).expand_dims(cause=[ALL_CAUSES]),
        xr.DataArray(exposure * scale, coords),
        personal=True,
    )
