"""The tables of numbers in a source, with the dimensions that only a title, a sheet or the user names."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import pandas as pd

from mortality_ppl.data.tables import words
from mortality_ppl.data.tables.dimensions import DIMS, found_in
from mortality_ppl.data.tables.grid import as_grid
from mortality_ppl.data.tables.labels import with_plain_years
from mortality_ppl.data.tables.layout import WRITTEN, Layout, find_layout
from mortality_ppl.data.tables.reading import Columns, Names, Options, choose_sheet, named_sheet, recoded
from mortality_ppl.data.tables.sources import Opened, Workbook
from mortality_ppl.data.tables.table import Table
from mortality_ppl.errors import DataError
from mortality_ppl.notes import Note, Option, apart, state


@dataclass(frozen=True)
class Content:
    """What a reader looks for.

    ``rank`` says how well a sheet's name, title and headers suit it, and ``year_in`` finds a title's year.
    """

    role: str
    columns: Columns
    is_measure: Callable[[str], bool]
    rank: Callable[[str], int] = lambda text: 0
    year_in: Callable[[str], str | None] = lambda title: None


def read_layouts(opened: Opened, content: Content, options: Options, given: str = "") -> list[Layout]:
    """One for the file, or one for each sheet that has a sex or a year of its own.

    ``given`` is a sex or a year that the user has given the whole source.
    """
    names, recode = Names.of(content.columns, content.role, options), options.get("recode") or {}

    def read(sheet: str | None = None, label: str = given) -> Layout:
        grid = as_grid(opened, sheet, options.get("decimal"))
        layout = find_layout(grid, names, content.is_measure, recode)
        labels = layout.labels.with_cells(recoded(layout.labels.cells, recode))
        layout = replace(layout, labels=labels, across=recoded(layout.across, recode))
        return _labelled(layout, content, label, sheet or "", recode)

    if not isinstance(opened, Workbook):
        return [read()]
    wanted = options.get("sheet")
    if isinstance(wanted, Mapping):
        wanted = wanted.get(content.role) if {"deaths", "exposure"} & set(wanted) else wanted
    if wanted is not None:
        labels = wanted if isinstance(wanted, Mapping) else {given: wanted}
        sheets = {str(label): named_sheet(opened, sheet) for label, sheet in labels.items()}
        if all(sheets.values()):
            return [read(sheet, label) for label, sheet in sheets.items()]
        if content.role != "exposure":  # the option may be meant for the deaths' workbook alone
            raise choose_sheet(opened, [])
    return [read(sheet) for sheet in _sheets(opened, content, read)]


def _sheets(book: Workbook, content: Content, read: Callable[[str], Layout]) -> list[str]:
    """Those that suit the reader best, which must each be of another sex or year."""
    if len(book.sheets) == 1:
        return book.sheets
    layouts, errors = {}, {}
    for sheet in filter(book.values, book.sheets):
        try:
            with apart():
                layouts[sheet] = read(sheet)
        except DataError as error:
            errors[sheet] = error
    ranks = {
        sheet: content.rank("\n".join([sheet, x.labels.heading, *x.across[WRITTEN].unique()]))
        for sheet, x in layouts.items()
        if "age" in x or "entry_age" in x
    }
    best = [sheet for sheet in ranks if ranks[sheet] == max(ranks.values())]
    ages = {age for sheet in best for age in layouts[sheet].distinct("age")}
    for sheet, refusal in errors.items():  # none that may hold more of the data is passed over
        shared = ages & {str(cell).removesuffix(".0") for row in book.values(sheet) for cell in row}
        if _named(sheet) or 2 * len(shared) > len(ages):
            raise refusal
    keys = {x: [layouts[x].distinct(dim) for dim in ("sex", "year")] for x in best}
    lone = {x: tuple(own[0] if len(own) == 1 else "" for own in keys[x]) for x in best}
    if any(
        map(_named, best)
    ):  # one with neither a sex nor a year, and other ages, is an example or a summary
        best = [x for x in best if any(lone[x]) or 2 * len(layouts[x].distinct("age")) > len(ages)]
    are_alike = len({tuple(map(bool, keys[x])) for x in best}) == 1
    if not are_alike or len({lone[x] for x in best}) < len(best):
        each = Option("sheet", dict.fromkeys(("male", "female"), "your sheet"))
        raise DataError(
            Note(choose_sheet(book, best).args[0], "Or give one for each sex or year:", each, ".")
        )
    return best


def _named(text: str) -> dict[str, str]:
    """The sex and the year in a sheet's name."""
    found = found_in([text.strip()], DIMS[:2], {}, together=True)[0]
    if text.strip().lower() in words.SEXES or text.strip().lower() in ("persons", "total"):
        found["sex"] = text.strip()
    return {dim: label for dim, label in found.items() if dim}


def _labelled(
    layout: Layout, content: Content, given: str, sheet: str, recode: Mapping[str, Mapping]
) -> Layout:
    """The user's word comes first, then the sheet's name, then the title."""
    table, named, declared = layout.labels, _named(sheet), _named(given)
    if given and not declared:
        raise DataError(f"{table.name}: it is given as {given!r}, which is neither a sex nor a year.")
    said = {"sex": words.sex_in(table.heading), "year": content.year_in(table.heading)} | named
    if sex := words.SEXES.get(declared.get("sex", "").lower()):
        own = layout.distinct("sex") or [said["sex"] or sex]
        if any(words.SEXES.get(label.lower()) != sex for label in own):
            raise DataError(f"{table.name}: it is given as {given!r}, and has another sex.")
    declared |= {dim: str(recode[dim][""]) for dim in DIMS if "" in recode.get(dim, ())}
    lacking = [dim for dim in DIMS if dim not in layout and f"birth_{dim}" not in layout]
    added = {dim: label for dim, label in (said | declared).items() if label and dim in lacking}
    for dim in sorted(added.keys() - declared.keys() - named.keys()):
        state(f"{table.name}: all rows have the {dim} {added[dim]}, as its title says.")
    return replace(layout, labels=table.with_cells(table.cells.assign(**added)))


def stacked(tables: list[Table]) -> Table:
    """The parts of one table, with plain years."""
    tables = [with_plain_years(table) for table in tables]
    if len(tables) == 1:
        return tables[0]
    files = dict.fromkeys(table.name.partition(", sheet ")[0] for table in tables)
    return replace(
        tables[0],
        name=" or ".join(files if len(tables) > 3 else dict.fromkeys(table.name for table in tables)),
        cells=pd.concat([table.cells for table in tables]).fillna(""),
        decimal=next(filter(None, (table.decimal for table in tables)), None),
        doubtful=frozenset().union(*(table.doubtful for table in tables)),
    )
