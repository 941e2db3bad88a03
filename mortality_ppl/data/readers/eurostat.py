"""Eurostat's tables, as TSV or CSV, with codes or labels: demo_magec, hlth_cd_aro and demo_pjan."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Iterable
from functools import lru_cache

import numpy as np
import pandas as pd

from mortality_ppl.data.mortality import ALL_CAUSES, age_label
from mortality_ppl.data.readers.records import Records, computed_records, year_spans
from mortality_ppl.data.tables import icd, labels
from mortality_ppl.data.tables.ages import age_group
from mortality_ppl.data.tables.grid import split_text
from mortality_ppl.data.tables.icd import COVID
from mortality_ppl.data.tables.numbers import parse_integers, parse_numbers
from mortality_ppl.data.tables.reading import CountOptions
from mortality_ppl.data.tables.sources import Opened, Text
from mortality_ppl.data.tables.table import Declared, Table, Window
from mortality_ppl.errors import DataError
from mortality_ppl.notes import Note, Option, apart, note, state

# --------------------
# Eurostat's codes for the labels that its downloads may have in their place.

_COUNTRIES = (
    "AL Albania,AD Andorra,AM Armenia,AT Austria,AZ Azerbaijan,BY Belarus,BE Belgium,"
    "BA Bosnia and Herzegovina,BG Bulgaria,HR Croatia,CY Cyprus,CZ Czechia,CZ Czech Republic,DK Denmark,"
    "EE Estonia,FI Finland,FR France,FX Metropolitan France,FX France (metropolitan),GE Georgia,DE Germany,"
    "DE_TOT Germany including former GDR,DE Germany (until 1990 former territory of the FRG),EL Greece,"
    "EL GR,HU Hungary,IS Iceland,IE Ireland,IT Italy,XK Kosovo*,LV Latvia,LI Liechtenstein,LT Lithuania,"
    "LU Luxembourg,MT Malta,MD Moldova,MC Monaco,ME Montenegro,NL Netherlands,MK North Macedonia,NO Norway,"
    "PL Poland,PT Portugal,RO Romania,RU Russia,SM San Marino,RS Serbia,SK Slovakia,SI Slovenia,ES Spain,"
    "SE Sweden,CH Switzerland,TR Türkiye,TR Turkey,UA Ukraine,UK United Kingdom,UK GB"
)
_CODES = {name.upper(): code for code, name in (entry.split(" ", 1) for entry in _COUNTRIES.split(","))}


@lru_cache(maxsize=4096)
def geo_code(label: str) -> str:
    """A code, a name or "code:name" as the code. An unknown name stays, in capitals."""
    plain = label.partition(":")[0].strip().upper()
    return _CODES.get(plain, plain)


# --------------------
# From Eurostat's counts by age code and year to whole age groups and person-years.

_NO_AGE = re.compile("tot|unk|(y_)?open", re.I)
_LAST_OF_WEST_GERMANY = 1990

type _Group = tuple[float, float]
"""The lowest age, and the first above the group."""


def lowest_open_age(name: str, population: pd.DataFrame) -> float:
    """The lowest age at which the open class begins in any year, with a note if it moves."""
    starts: dict[int, float] = {}
    for (year, *_), row in population.iterrows():
        grid = _finest(_groups(list(row.dropna().index)))
        if grid and np.isinf(grid[-1][1]):
            starts[int(year)] = min(grid[-1][0], starts.get(int(year), np.inf))
    lowest = min(starts.values(), default=np.inf)
    if len(set(starts.values())) > 1:
        years = sorted(year for year, start in starts.items() if start == lowest)
        text = (
            f"{name}: its open age group begins at {lowest:.0f} in {year_spans(years)}, and higher in other "
            f"years. So all years end with {lowest:.0f}+."
        )
        later = (years[-1] + 1, max(starts) - 1)
        remedy = Note("For higher ages, pass", Option("years", later), ".") if later[0] <= later[1] else ""
        state(text, remedy)
    return lowest


def with_german_unity(name: str, by_age: pd.DataFrame, role: str) -> pd.DataFrame:
    """The West and the whole country make no one series, and the mean of both is nobody's exposure."""
    years = by_age.index.get_level_values("year").astype(int)
    is_west, has_values = years <= _LAST_OF_WEST_GERMANY, _has_ages(by_age)
    is_united = (has_values & ~is_west).any()
    if (has_values & is_west).any():
        text = f"{name}: DE is West Germany alone up to {_LAST_OF_WEST_GERMANY}"
        text += ", so those years are left out." if is_united else "."
        state(text, "For the whole of Germany pass", Option("country", "DE_TOT"), ".")
    if is_united:
        return by_age[~is_west]
    return by_age[years != _LAST_OF_WEST_GERMANY] if role == "exposure" else by_age


def tiled(name: str, wide: pd.DataFrame, top: float) -> pd.DataFrame:
    """One set of age groups from the overlapping ones: the finest, as most of the latest years have them.

    A year that lacks them is masked there, and coarsens no other.
    The open group begins at ``top`` or below.
    """
    extra = {
        code: label for code in wide if (label := {"TOT": "total", "UNK": "unknown"}.get(code[:3].upper()))
    }
    ages = wide.drop(columns=list(extra))
    patterns = pd.Series(map(bytes, ages.notna().to_numpy()), ages.index)
    known = {p: _groups([code for code, has in zip(ages, p, strict=True) if has]) for p in set(patterns)}
    years = patterns.index.get_level_values("year")
    filled = patterns.map(lambda p: bool(known[p])).to_numpy()
    if not filled.any():
        raise DataError(f"{name}: it has no values by age for this country and these years.")
    latest = patterns[filled & years.isin(sorted(set(years[filled]))[-10:])]
    grid = Counter(_finest(known[p]) for p in latest).most_common(1)[0][0]
    if grid[0][0] <= top < grid[-1][0] and np.isinf(grid[-1][1]):
        *closed, last = (group for group in grid if group[0] <= top)
        grid = (*closed, (last[0], np.inf))
    values = np.full((len(ages), len(grid)), np.nan)
    for pattern, groups in known.items():
        rows = (patterns == pattern).to_numpy()
        for i, (start, end) in enumerate(grid):
            parts = _finest(group for group in groups if start <= group[0] and group[1] <= end)
            if [start, *(last for _, last in parts)] == [*(first for first, _ in parts), end]:
                values[rows, i] = ages.loc[rows, [groups[part] for part in parts]].sum(axis=1)
    found = pd.DataFrame(values, ages.index, [age_label(int(start), end - start) for start, end in grid])
    return found.join(wide[list(extra)].rename(columns=extra)).rename_axis(columns="age")


def _groups(codes: list[str]) -> dict[_Group, str]:
    """The open class begins after the last age that the row has."""
    parsed = {code: age_group(code) for code in codes}
    found = {
        (age, age + np.nan_to_num(width, nan=1, posinf=np.inf)): code
        for code, (age, width) in parsed.items()
        if age >= 0
    }
    opened = [code for code in codes if "open" in code.lower()]
    return found | ({(max(end for _, end in found), np.inf): opened[0]} if found and opened else {})


def _finest(groups: Iterable[_Group]) -> tuple[_Group, ...]:
    """From the lowest age up, each time the narrowest group that has not been covered."""
    chosen: list[_Group] = []
    for start, end in sorted(groups):
        if start < end and (not chosen or start >= chosen[-1][1]):
            chosen.append((start, end))
    return tuple(chosen)


def person_years(name: str, population: pd.DataFrame) -> pd.DataFrame:
    later = population.rename(index=lambda year: str(int(year) - 1), level="year")
    state(f"{name}: a year's exposure is the mean of its population on 1 January and the next year's.")
    mean = ((population + later) / 2).droplevel("cause")
    mean = mean[_has_ages(mean)]
    if mean.empty:
        raise DataError(f"{name}: exposure needs the population on 1 January of two years in a row.")
    return mean


def _has_ages(counts: pd.DataFrame) -> np.ndarray:
    return counts.drop(columns=["total", "unknown"], errors="ignore").notna().any(axis=1).to_numpy()


def to_last_year(name: str, deaths: pd.DataFrame) -> pd.DataFrame:
    """Without the empty years at the end, which would move the start of the forecasts."""
    years = deaths.index.get_level_values("year")
    kept = years <= years[_has_ages(deaths)].max()
    if lost := sorted(set(years[~kept & deaths.notna().any(axis=1).to_numpy()])):
        state(f"{name}: left out {', '.join(lost)}, for want of deaths by age.")
    return deaths[kept]


# --------------------
# Eurostat's tables, as TSV or CSV, with codes or labels: demo_magec, hlth_cd_aro and demo_pjan.

_HEADER = re.compile(
    r'"?[\w,]*\bgeo\b[\w,]*\\time|(?=.*\b(dataflow|structure)\b)(?=.*\bgeo\b)(?=.*\bobs_value\b)', re.I
)
# The CSV of Eurostat's earlier site.
_OLD_HEADER = re.compile(r'(?=.*\bTIME\b)(?=.*\bGEO\b)(?=.*\bValue\b)"?[A-Z0-9_]+"?[,;\t]')
_DIMS = ("unit", "sex", "age", "icd10", "resid", "geo")
_COLUMNS = {dim: dim for dim in _DIMS} | {"time_period": "year", "obs_value": "value", "obs_flag": "flag"}
_OLD_COLUMNS = {"time": "year", "value": "value", "flag and footnotes": "flag"}
# Every other code is a part of one of these, or goes to "other" with the rest of the total.
_CHAPTERS = dict(
    zip(("A_B", "C00-D48", "E", "F", "G_H", "I", "J", "K", "N", "V01-Y89"), icd.CHAPTERS, strict=True)
)
_WITHOUT_COVID = "A-R_V-Y"
_RESIDENCE_CODES = {
    "All deaths of residents in or outside their home country": "TOT_RESID",
    "All deaths reported in the country": "TOT_IN",
}
_RESIDENCE = {"TOT_RESID": "residents, wherever they died", "TOT_IN": "all who died in the country"}
_FLAGS = {
    "b": "a break in the series",
    "d": "another definition",
    "u": "low reliability",
    "e": "estimated",
    "p": "provisional",
}
_UNION = re.compile(r"(EU|EA|EEA|EFTA)([0-9_].*)?|EURO(PEAN)? .*")


def is_eurostat(opened: Opened) -> bool:
    return isinstance(opened, Text) and any(x.match(opened.text[:1000]) for x in (_HEADER, _OLD_HEADER))


def eurostat_pair(
    deaths: Text, population: Text, country: int | str | None, options: CountOptions
) -> tuple[Records, Records]:
    """The deaths and the exposure, up to an open age that the population has in all years of the deaths."""
    died = _one_country(deaths, country)
    lived = _one_country(population, country)
    if len(places := {table.cells["geo"].iloc[0] for table in (died, lived)}) > 1:
        raise DataError(f"{died.name} and {lived.name} are of two countries: {' and '.join(sorted(places))}.")
    with apart():
        rows = _records(died, "deaths", options).rows
    years = rows["year"][rows["value"].notna()]
    exposure = _records(lived, "exposure", {**options, "years": (int(years.min()), int(years.max()))})
    top = exposure.rows["age"][np.isinf(exposure.rows["width"])].min()
    has_gaps = rows["value"][rows["age"] >= top].isna().any()
    return _records(died, "deaths", options, top if has_gaps else np.inf), exposure


def eurostat_records(opened: Text, role: str, country: int | str | None, options: CountOptions) -> Records:
    """One country's deaths; or its exposure, as the mean of the population on 1 January and a year later."""
    return _records(_one_country(opened, country), role, options)


def _records(table: Table, role: str, options: CountOptions, top: float = np.inf) -> Records:
    """The open age group begins at ``top`` or below it."""
    Declared.of(options).refuse(table.name, role)
    window = Window.of(options)
    table.require(["sex", "age"])
    if "unit" in table:
        counted = table.cells["unit"].str.upper().isin(["NR", "NUMBER"])
        table.refuse(
            np.full(len(table), not counted.any()), "the model needs counts, whose unit is NR", "unit"
        )
        table = table.with_cells(table.cells[counted])
    year = parse_integers(table, "year", 1500, 2500)
    kept = window.holds_year(year) | (window.holds_year(year - 1) & (role == "exposure"))
    table = _residents(
        table.with_cells(table.cells[kept & ~labels.matches(table, "sex", "t|total|unk|unknown")])
    )
    if not len(table):
        raise DataError(f"{table.name}: it has no rows by sex in the years wanted.")
    known = [x for x in table.cells["age"].unique() if age_group(x)[0] >= 0 or _NO_AGE.match(x)]
    table.refuse(~table.cells["age"].isin(known), "age is not a code such as Y50, Y50-54 or Y_OPEN", "age")
    values = parse_numbers(table, "value", allow_missing=True)
    _note_flags(table.name, table.cells[~np.isnan(values)])
    keys = table.cells[["year", "sex", "age"]].assign(cause=table.cells.get("icd10", "TOTAL"))
    table.refuse_duplicates(keys)
    wide = pd.Series(values, pd.MultiIndex.from_frame(keys)).unstack("cause")
    by_code = _causes(table.name, wide, options.get("covid", True)).stack().unstack("age")
    if role == "exposure":
        by_age = person_years(table.name, tiled(table.name, by_code, lowest_open_age(table.name, by_code)))
    else:
        by_age = to_last_year(table.name, tiled(table.name, by_code, top))
    if table.cells["geo"].iloc[0] == "DE":
        by_age = with_german_unity(table.name, by_age, role)
    return computed_records(table, by_age, role, window)


def by_country(opened: Text, wanted: str = "") -> dict[str, Text]:
    """Each country's lines, by its code. Those that cannot be the ``wanted`` one's are left unparsed."""
    delimiter, header, places = _header(opened)
    spellings = [wanted, *(name for name, code in _CODES.items() if code == wanted)]
    sought = re.compile("|".join(map(re.escape, spellings)))

    def code(number: int, line: str) -> str | None:
        if not (line.strip(",; \t") and sought.search(line.upper())):
            return None
        if len(cells := _cells(line, delimiter)) != len(header):
            raise DataError(f"{opened.name}, row {number}: it does not have a value for each column.")
        return geo_code(cells[places["geo"]])

    return opened.divided(code)


def country_codes(opened: Text, available: list[str], wanted: list[str]) -> dict[str, str]:
    """Codes by name: those ``wanted``, or else all but the unions and the parts of others."""
    if wanted:
        return {name: geo_code(name) for name in wanted}
    areas = [code for code in available if not _UNION.fullmatch(code)]
    kept = [code for code in areas if not _is_part(code, areas)]
    if others := [code for code in available if code not in kept]:
        text = f"{opened.name}: left out {', '.join(others)}, which overlap others. To read one, name it with"
        state(text, Option("country"), ".")
    return {code: code for code in kept}


def _is_part(code: str, areas: list[str]) -> bool:
    """A region's code begins with its country's. FX is France without its overseas regions."""
    return any(code != other and (code.startswith(other) or (code, other) == ("FX", "FR")) for other in areas)


def _one_country(opened: Text, country: int | str | None) -> Table:
    """A value a row, with its dims, year and flag. The whole of Europe by cause is millions of rows."""
    wanted = "" if country is None else geo_code(str(country))
    parts = by_country(opened, wanted)
    code = wanted or (min(parts) if len(parts) == 1 else "")
    if not code or code not in parts:
        if not (held := sorted(filter(None, by_country(opened) if wanted else parts))):
            raise DataError(f"{opened.name}: there are no rows of data.")
        problem = f"it has no country {country!r}, but" if wanted else "it holds"
        text = f"{opened.name}: {problem} {', '.join(held[:60])}. Choose one by its code, as in"
        raise DataError(Note(text, Option("country", "DE" if "DE" in held else held[0]), "."))
    cells = _long(parts[code]).assign(geo=code)
    # Counts are whole numbers, so a mark before three digits is one of thousands.
    grouped = cells["value"].str.fullmatch(r"[1-9][0-9]{0,2}([.,][0-9]{3})+")
    cells["value"] = cells["value"].mask(grouped, cells["value"].str.replace("[.,]", "", regex=True))
    return Table(opened.name, cells, ".")


def _cells(line: str, delimiter: str | None) -> list[str]:
    """Eurostat's own TSV has no one ``delimiter``: its dims have commas between them, and its years tabs."""
    if delimiter:
        return next(csv.reader([line], delimiter=delimiter))
    dims, *values = line.rstrip("\t ").split("\t")
    return [*dims.strip('" ').split(","), *values]


def _header(opened: Text) -> tuple[str | None, list[str], dict[str, int]]:
    """The delimiter, the headers, and the place of each of our columns."""
    line = opened.text[:100_000].splitlines()[0]
    delimiter = None if "\\" in line else max(",;\t", key=line.count)
    header = [re.split(r"[:\\]", cell)[0].strip('" ') for cell in _cells(line, delimiter)]
    ours = _COLUMNS | (_OLD_COLUMNS if _OLD_HEADER.match(line) else {})
    # A column of labels, such as Sex, may stand beside that of the codes, and then gives way to it.
    columns = sorted(enumerate(header), key=lambda column: not column[1].istitle())
    places = {ours[name.lower()]: j for j, name in columns if name.lower() in ours}
    if "geo" not in places or (delimiter and not {"year", "value"} <= set(places)):
        raise DataError(f"{opened.name}: it needs the columns geo, TIME_PERIOD and OBS_VALUE.")
    return delimiter, header, places


def _long(opened: Text) -> pd.DataFrame:
    """A CSV's cells may be codes, or "code:label". A TSV's flags follow its values, after a space."""
    delimiter, header, places = _header(opened)
    rows = split_text(opened, delimiter or "\t").iloc[1:]
    if delimiter:
        codes = {name: rows[j].str.replace(":.*", "", regex=True).str.strip() for name, j in places.items()}
        return pd.DataFrame({"flag": "", **codes})
    dims = rows.pop(0).str.strip().str.split(",", expand=True)
    years = dict(enumerate(header[dims.shape[1] :], 1))
    cells = rows[list(years)].stack().reset_index(level=1)
    value, _, flag = (part for _, part in cells[0].str.strip().str.partition(" ").items())
    found = {name: dims[j][cells.index] for name, j in places.items()}
    return pd.DataFrame(found | {"year": cells["level_1"].map(years), "value": value, "flag": flag})


def _residents(table: Table) -> Table:
    """Deaths of residents match the population. They are taken unless they end earlier, or are far fewer."""
    if "resid" not in table or table.cells["resid"].nunique() < 2:
        return table
    series = table.cells["resid"].replace(_RESIDENCE_CODES)
    given = ~table.cells["value"].isin([":", ""])
    years = {code: set(map(int, table.cells["year"][given & (series == code)])) for code in _RESIDENCE}

    def merit(code: str) -> tuple[int, float]:
        size = (given & (series == code)).sum()
        return max(years[code], default=0), size * (1.25 if code == "TOT_RESID" else 1)

    other, chosen = sorted(_RESIDENCE, key=merit)
    state(f"{table.name}: took the deaths of {_RESIDENCE[chosen]}.")
    if chosen == "TOT_IN" and (lacking := sorted(years[chosen] - years[other])):
        state(f"{table.name}: the deaths of residents lack {year_spans(lacking)}.")
    if lost := sorted(years[other] - years[chosen]):
        state(f"{table.name}: left out {year_spans(lost)}, with only the deaths of {_RESIDENCE[other]}.")
    return table.with_cells(table.cells[series == chosen])


def _note_flags(name: str, cells: pd.DataFrame) -> None:
    for letter, meaning in _FLAGS.items():
        marked = cells["flag"].str.fullmatch(f"[a-z@]{{0,3}}{letter}[a-z]{{0,3}}")
        if years := sorted(cells["year"][marked].unique()):
            note(Note(f"{name}: Eurostat marks {', '.join(years)} as {meaning}.", caution=letter in "du"))


def _causes(name: str, wide: pd.DataFrame, covid: bool) -> pd.DataFrame:
    """The chapters and their total, from a column for each of the nested codes."""
    viral = wide[[code for code in wide if re.match("U07|U_COV", code)]].sum(axis=1)
    totals = wide.reindex(columns=["TOTAL", _WITHOUT_COVID])
    found = wide[[code for code in _CHAPTERS if code in wide]].rename(columns=_CHAPTERS)
    if found.columns.empty and len(set(wide) - set(totals)):
        raise DataError(
            f"{name}: it has none of the chapters {', '.join(_CHAPTERS)}. Download those, with codes."
        )
    if totals.notna().any(axis=None):
        found[ALL_CAUSES] = totals["TOTAL"].fillna(totals[_WITHOUT_COVID] + viral)
    else:
        note(f"{name}: it has no total of all causes, so the rates are only of the chapters that it has.")
    if covid and viral.any():
        found[COVID] = viral.where(found.notna().any(axis=1))
    return found.rename_axis(columns="cause")
