"""Several populations at once: from a table's column, from a publisher's countries, or from folders."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Unpack

import pandas as pd

from mortality_ppl.common.progress import shows_progress
from mortality_ppl.data.mortality import OTHER, MortalityData
from mortality_ppl.data.readers import eurostat, grouped, who
from mortality_ppl.data.readers.assemble import total_among
from mortality_ppl.data.readers.formats import (
    Files,
    in_spans,
    open_files,
    publisher_of,
    read_data,
    read_files,
)
from mortality_ppl.data.readers.grim import is_grim
from mortality_ppl.data.readers.tidy import Counts, from_tables, plain_table, plain_tables
from mortality_ppl.data.tables import groups
from mortality_ppl.data.tables.doubts import settling
from mortality_ppl.data.tables.groups import Grouping
from mortality_ppl.data.tables.icd import COVID
from mortality_ppl.data.tables.reading import CountOptions, Source
from mortality_ppl.data.tables.sources import Text, open_source
from mortality_ppl.errors import DataError
from mortality_ppl.notes import Note, Option, apart, collecting, is_caution, keep, note, reader, state

type _Readers = dict[str, Callable[[], MortalityData]]

_WITH_COUNTRIES: dict[str | None, Any] = {"WHO": who, "Eurostat": eurostat}
_TABLES = (".csv", ".tsv", ".txt", ".xlsx", ".xlsm", ".xls", ".ods", ".parquet", ".gz", ".zip")


@shows_progress("Reading")
@settling(lambda found: f"the populations {groups.listed(found)}")
def read_populations(
    deaths: Counts | Sequence[Source],
    exposure: Counts | None = None,
    *,
    by: str | None = None,
    country: int | str | Sequence[int | str] | None = None,
    where: Mapping[str, Any] | None = None,
    total: str | Sequence[str] | None = None,
    **options: Unpack[CountOptions],
) -> dict[str, MortalityData]:
    """Read several populations, for `CoherentModel`.

    Parameters
    ----------
    deaths, exposure
        As for `read_data`. Or ``deaths`` is a folder that has a folder for each population, or a list of
        such folders. Each holds a file with "death" in its name and one with "exposure" or "pop", or one
        file with both, or GRIM's workbooks.
    by
        The column whose labels name the populations. It is "country" for Eurostat's and WHO's files. A
        label such as "total" is left out, with a note.
    country
        The countries wanted, or the folders. By default all that can be read, with a warning of the others.
    where, total, **options
        As for `read_data`.

    Returns
    -------
    dict
        A `MortalityData` for each population, by its name.

    Examples
    --------
    >>> rows = pd.DataFrame({"decile": [1, 2], "year": 2024, "sex": "f", "age": "85+", "deaths": [98, 81]})
    >>> list(mp.read_populations(rows.assign(exposure=700), by="decile"))
    ['1', '2']
    """
    countries = groups.as_texts(country)
    grouping = Grouping.of(where, total, by or ("country" if countries else None))
    # Each population keeps the notes about the files and its own, but not those of the others.
    with apart() as held:
        with collecting() as shared:
            if folders := population_folders(deaths):
                if exposure is not None:
                    raise DataError("Each folder holds its own exposure, so give no other.")
                _note_loose_tables(deaths)
                read = partial(read_data, where=where, total=total, **options)
                readers, optional = _from_folders(folders, countries, read), False
            else:
                files = open_files(deaths, exposure, options)
                readers = _from_files(files, grouping, countries, options)
                optional = files.has_countries and not countries
        found = _read_each(readers, shared, optional=optional)
        _say_once(found, held, [f"{folder}{os.sep}" for folder in folders], grouping.by or "country")
        if folders and not countries:
            found = _without_total(found)
        elif not folders and files.has_countries:
            found = _with_same_causes(found)
    for text, category in held.items():
        note(text, category)
    return found


def population_folders(source: object) -> list[Path]:
    """The folders that hold a population each, or none if ``source`` is something else."""
    given: Sequence[Any] = source if isinstance(source, list | tuple) else [source]
    if not all(isinstance(each, str | os.PathLike) for each in given):
        return []
    paths = [Path(each).expanduser() for each in given]
    if not any(path.is_dir() for path in paths):
        return []
    if stray := [path for path in paths if not path.is_dir()]:
        raise DataError(f"{stray[0]}: not a folder, as the others are.")
    if len(paths) > 1:
        return paths
    inside = [path for path in _visible(paths[0]) if path.is_dir()]
    if inside and not _holds_grim(paths[0]):
        return inside
    return paths if given is source else []


def _holds_grim(folder: Path) -> bool:
    return any(is_grim(open_source(path)) for path in _tables(folder) if path.suffix in (".xlsx", ".xlsm"))


def _tables(folder: Path) -> list[Path]:
    found = [path for path in _visible(folder) if path.suffix.lower() in _TABLES]
    return [path for path in found if not path.name.lower().startswith(("readme", "licen"))]


def _visible(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if not path.name.startswith((".", "__", "~$")))


def _read_each(readers: _Readers, shared: Iterable[str], *, optional: bool) -> dict[str, MortalityData]:
    """``optional`` populations were not asked for by name, so one that cannot be read stops no other."""

    @reader
    def read_one(name: str) -> MortalityData:
        keep(shared)
        return readers[name]()

    found = {}
    failures = {}
    for name in readers:
        try:
            found[name] = read_one(name)
        except DataError as error:
            if not optional:
                raise
            failures[name] = error
    if not found:
        raise next(iter(failures.values()), DataError("There is no population to read, but only totals."))
    if failures:
        first, *others = failures
        more = (
            Note("To see why another cannot be read, name it with", Option("country"), ".") if others else ""
        )
        _note_on_all(found, Note(f"Left out {', '.join(failures)}.", failures[first].args[0], more))
    return found


def _note_on_all(found: dict[str, MortalityData], text: str) -> None:
    note(text)
    for data in found.values():
        # The data are new, so nobody sees them change.
        object.__setattr__(data, "notes", (*data.notes, text))


def _note_loose_tables(source: object) -> None:
    if isinstance(source, str | os.PathLike) and (loose := _tables(Path(source).expanduser())):
        names = groups.listed(path.name for path in loose)
        state(f"{source}: read its folders, and left out the files beside them, {names}.")


def _from_folders(folders: list[Path], wanted: list[str], read: Callable[..., MortalityData]) -> _Readers:
    named: dict[str, Path] = {}
    for folder in folders:
        name = Path(os.path.abspath(folder)).name
        if name in named:
            raise DataError(f"{named[name]} and {folder} would both name the population {name}. Rename one.")
        named[name] = folder
    if absent := [name for name in wanted if name not in named]:
        raise DataError(f"No folder is called {absent[0]!r}. There are {groups.listed(named)}.")
    readers: _Readers = {}
    for name in wanted or named:
        if not wanted and groups.TOTAL.fullmatch(groups.code_of(name)):
            state(f"{named[name]}: left out, as a total that would count twice.")
        else:
            readers[name] = partial(_read_folder, named[name], read)
    return readers


def _read_folder(folder: Path, read: Callable[..., MortalityData]) -> MortalityData:
    files = _tables(folder)
    if len(files) == 1:
        return read(files[0])
    deaths = [path for path in files if "death" in path.name.lower()]
    lived = [path for path in files if "exposure" in path.name.lower()]
    lived = lived or [path for path in files if re.search("pop", path.name, re.I) and path not in deaths]
    if len(deaths) != 1 or len(lived) > 1:
        if _holds_grim(folder):
            return read(folder)
        raise DataError(
            f"{folder}: a population's folder needs one file with 'death' in its name, and one with "
            f"'exposure' or 'pop'. It has {groups.listed(path.name for path in files) or 'no table'}."
        )
    return read(deaths[0], lived[0] if lived and lived != deaths else None)


def _without_total(found: dict[str, MortalityData]) -> dict[str, MortalityData]:
    if len(found) < 3:
        return found
    deaths = {name: data.deaths.sum("cause", skipna=False).to_series() for name, data in found.items()}
    lived = {name: data.exposure.to_series() for name, data in found.items()}
    remedy = Note("Name the folders that you want with", Option("country"), ".")
    with collecting() as said:
        found.pop(total_among([pd.DataFrame(deaths), pd.DataFrame(lived)], "The folder", remedy) or "", None)
    for text in said:
        _note_on_all(found, text)
    return found


def _with_same_causes(found: dict[str, MortalityData]) -> dict[str, MortalityData]:
    """COVID-19 is a cause only if every country has it."""
    having = [name for name, data in found.items() if COVID in data.deaths["cause"]]
    if 0 < len(having) < len(found):
        for name in having:
            members = [cause for cause in (OTHER, COVID) if cause in found[name].deaths["cause"]]
            found[name] = found[name].merge_causes({OTHER: members})
        _note_on_all(found, Note(f"COVID-19 is in {OTHER!r}, as some countries have none.", caution=False))
    return found


def _say_once(
    found: dict[str, MortalityData], held: dict[str, type[Warning]], folders: list[str], column: str
) -> None:
    """What is said of every population loses the folder or the group from its file's name."""
    own = re.compile("|".join([*map(re.escape, folders), rf" \({re.escape(column)} [^()]*\)"]))

    def general(text: str) -> Note:
        parts = (own.sub("", part) if isinstance(part, str) else part for part in Note(text).parts)
        return Note(*parts, caution=is_caution(text))

    common = set.intersection(*(set(map(general, data.notes)) for data in found.values()))
    for data in found.values() if len(found) > 1 else ():
        notes = {text: general(text) if general(text) in common else text for text in data.notes}
        object.__setattr__(data, "notes", tuple(notes.values()))
        for text in [text for text in notes if text in held]:
            held[notes[text]] = held.pop(text)


def _from_files(files: Files, grouping: Grouping, countries: list[str], options: CountOptions) -> _Readers:
    if files.has_countries:
        if grouping.by not in (None, "country", "geo") or grouping.where or grouping.total:
            problem = f"{files.parts[0].name}: Eurostat's and WHO's files are divided by country alone. Use"
            raise DataError(
                Note(problem, Option("by", "country"), ", and choose with", Option("country"), ".")
            )
        return _from_countries(files, countries, options)
    if grouping.by is None:
        raise DataError(
            Note(
                "Name the column that holds the populations, as in",
                Option("by", "region"),
                ", or give a folder that has a folder for each.",
            )
        )
    if countries:
        grouping = Grouping({**grouping.where, "country": countries}, grouping.total, grouping.by)
    tables = plain_tables(files.plain(), files.exposure, options, grouping)

    def read(part: grouped.Tables) -> MortalityData:
        return in_spans(from_tables(part, grouping.total), options)

    assert grouping.by is not None
    return {name: partial(read, part) for name, part in grouped.split(tables, grouping.by).items()}


def _from_countries(files: Files, countries: list[str], options: CountOptions) -> _Readers:
    publisher, first, exposure = _WITH_COUNTRIES[files.publisher], files.parts[0], files.exposure
    parts = [publisher.by_country(part) for part in files.parts if isinstance(part, Text)]
    available = list(dict.fromkeys(code for part in parts for code in part))
    codes = publisher.country_codes(first, available, countries)
    if len(set(codes.values())) < len(codes):
        raise DataError(f"Two of the countries {groups.listed(codes)} are the same.")
    if of_exposure := _WITH_COUNTRIES.get(publisher_of(exposure)):
        lived: Mapping[str, Any] = {
            code: _of_country(text, code) for code, text in of_exposure.by_country(exposure).items()
        }
    else:
        table = plain_table(exposure, "exposure", options, Grouping(by="country"))
        table.require(["country"])
        lived = groups.split(table, "country")

    def read(name: str, code: str) -> MortalityData:
        if not (own := [_of_country(part[code], code) for part in parts if code in part]):
            raise DataError(f"{first.name}: it has no country {name!r}. It has {groups.listed(available)}.")
        keys = [key for key in (code, groups.code_of(code), groups.code_of(name)) if key in lived]
        if not keys:
            raise DataError(f"{getattr(exposure, 'name', 'The exposure')}: it has no rows for {name}.")
        return read_files(replace(files, parts=own, exposure=lived[keys[0]]), code, options)

    return {name: partial(read, name, code) for name, code in codes.items()}


def _of_country(text: Text, code: str) -> Text:
    return replace(text, name=f"{text.name} (country {code})")
