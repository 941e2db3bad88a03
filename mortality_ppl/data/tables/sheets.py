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
from mortality_ppl.notes import apart, state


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
        layout = find_layout(
            as_grid(opened, sheet, options.get("decimal")), names, content.is_measure, recode
        )
        cells = recoded(layout.labels.cells, recode)
        layout = replace(
            layout, labels=layout.labels.with_cells(cells), across=recoded(layout.across, recode)
        )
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
    if len(opened.sheets) == 1:
        return [read(opened.sheets[0])]
    return [read(sheet) for sheet in _sheets(opened, content, read)]


def _sheets(book: Workbook, content: Content, read: Callable[[str], Layout]) -> list[str]:
    """Those that suit the reader best, which must each be of another sex or year."""
    ranks, keys = {}, {}
    for sheet in book.sheets:
        try:
            with apart():
                layout = read(sheet)
        except DataError:
            if _named(sheet) and book.values(sheet):
                raise
            continue
        if any(name.endswith("age") for name in (*layout.labels.cells, *layout.across)):
            said = [sheet, layout.labels.heading, *layout.across[WRITTEN].unique()]
            ranks[sheet] = content.rank("\n".join(said))
            own = [
                part[dim]
                for dim in ("year", "sex")
                for part in (layout.labels.cells, layout.across)
                if dim in part
            ]
            keys[sheet] = tuple(x.iloc[0] if x.nunique() == 1 else "" for x in own)
    best = [sheet for sheet in ranks if ranks[sheet] == max(ranks.values())]
    if len(best) > 1 and any(_named(sheet) for sheet in best):
        best = [sheet for sheet in best if any(keys[sheet])]
    if len({keys[sheet] for sheet in best}) != max(len(best), 1) or len({len(keys[x]) for x in best}) > 1:
        raise choose_sheet(book, best)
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
    table = layout.labels
    in_title = {"sex": words.sex_in(table.heading), "year": content.year_in(table.heading)}
    declared = _named(given) | {dim: str(recode[dim][""]) for dim in DIMS if "" in recode.get(dim, ())}
    if given and not _named(given):
        raise DataError(f"{table.name}: it is given as {given!r}, which is neither a sex nor a year.")
    said = {dim: label for dim, label in in_title.items() if label} | _named(sheet)
    if sex := words.SEXES.get(declared.get("sex", "").lower()):
        own = [part["sex"].unique() for part in (table.cells, layout.across) if "sex" in part]
        if {words.SEXES.get(x.lower()) for x in (own[0] if own else [said.get("sex", sex)])} - {
            sex
        } and given:
            raise DataError(
                f"{table.name}: it is given as the {content.role} of {given!r}, and has another sex."
            )
    added = {
        dim: x for dim, x in (said | declared).items() if dim not in layout and f"birth_{dim}" not in layout
    }
    for dim in set(added) - set(declared) - set(_named(sheet)):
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
