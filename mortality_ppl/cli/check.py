"""The command check: what was understood of a file."""

import re
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, BadParameter, Option

import mortality_ppl as mp
from mortality_ppl.cli import options as o
from mortality_ppl.cli import populations
from mortality_ppl.cli.book_options import BookReading, TableMeaning
from mortality_ppl.cli.data_options import DataChoice
from mortality_ppl.cli.output import heading, notes_in_flags, say, say_without_notes, show_notes, show_table


class Kind(StrEnum):
    DEATHS = "deaths"
    POLICIES = "policies"
    CURVE = "curve"
    TABLE = "table"
    FIT = "fit"


_SIGNS = {
    Kind.TABLE: r"<xtbml|^\W?table name:|\bmx\s+qx\b|\bq\(x\)|\(qx\)|quotients de mortalit",
    Kind.POLICIES: r"benefit|sum.(ass|ins)ured|face.amount|policy|premium|pension",
    Kind.CURVE: r"maturity|tenor|spot|yield|rfr_|^(term|years?)\W+rate",
    Kind.DEATHS: r"death|exposure|population|\bagf\b|\bgeo\b",
}


def check(
    files: Annotated[list[Path], Argument(help="One file; or deaths and their exposure.")],
    *,
    kind: Annotated[
        Kind | None, Option(metavar="KIND", help="deaths, policies, curve, table or fit; by default a guess.")
    ] = None,
    population: o.Population = None,
    by: o.By = None,
    choice: DataChoice,
    reading: BookReading,
    meaning: TableMeaning,
    rate_unit: Annotated[str | None, Option(help="Of a curve's numbers: percent or fraction.")] = None,
) -> None:
    """Read a file, and show what was understood."""
    kind = kind or (
        Kind.DEATHS if len(files) > 1 or files[0].is_dir() else guess_kind(files[0], reading.encoding)
    )
    if kind != Kind.DEATHS and len(files) > 1:
        raise ValueError(f"Give one file to check as {kind}.")
    if kind != Kind.DEATHS and (by or choice.total or (choice.where and kind != Kind.TABLE)):
        raise BadParameter(f"--by, --where and --total need deaths, and this is read as {kind}. See --kind")
    if kind != Kind.FIT and population:
        raise BadParameter("--population needs a saved fit. Choose from a table with --where")
    if kind == Kind.DEATHS and (spec := choice.spec(files, reading, by)).several:
        named = spec.read_populations()
        show_populations(named)
        show_notes(notes_in_flags(*named.values()))
        return
    found: Any
    if kind == Kind.DEATHS:
        _show_deaths(found := spec.read())
    elif kind == Kind.POLICIES:
        _show_policies(found := reading.read_policies(files[0]))
    elif kind == Kind.CURVE:
        found = mp.read_curve(files[0], country=choice.country, rate_unit=rate_unit, **reading.arguments())
        heading(f"A curve of {len(found)} spot rates, in per cent a year", False, True)
        show_table(100 * found.iloc[_spaced(len(found))].to_frame(), ".3f")
    elif kind == Kind.TABLE:
        where = o.pairs(choice.where, "--where")
        found = mp.read_life_table(files[0], where=where, **meaning.arguments(), **reading.arguments())
        _show_table(found)
    else:
        say_without_notes(found := populations.chosen(mp.load(files[0]), population, files[0]))
    show_notes(notes_in_flags(found))


def guess_kind(path: Path, encoding: str | None) -> Kind:
    from mortality_ppl.data.tables.sources import Frame, Text, open_source

    if path.exists() and o.is_saved_fit(path):
        return Kind.FIT
    opened = open_source(path, encoding)
    if isinstance(opened, Text):
        text = opened.text[:3000]
    elif isinstance(opened, Frame):
        text = " ".join(map(str, opened.frame.columns))
    else:
        text = f"{opened.sheets} {opened.values(opened.sheets[0])[:10]}"
    return next((kind for kind, sign in _SIGNS.items() if re.search(sign, text, re.I)), Kind.TABLE)


def _spaced(length: int) -> list[int]:
    """About a dozen positions, with the first and the last."""
    return sorted({*range(0, length, max(length // 11, 1)), length - 1})


def _show_deaths(data: "mp.MortalityData") -> None:
    from mortality_ppl.data.mortality import periods, total_deaths

    say_without_notes(data)
    show_table(total_deaths(data), ",.0f")
    lived = data.exposure.where(data.observed.any("cause")).sum(("sex", "age")).to_series()
    years = data.deaths.sum(("sex", "age", "cause")).to_series().to_frame("deaths").assign(exposure=lived)
    years["per 100,000"] = 1e5 * years["deaths"] / lived
    labels = periods(data)["label"]
    years = years.loc[labels.index].set_axis(labels.rename("year"))
    show_table(years.iloc[_spaced(len(years))], ",.0f")


def show_populations(named: "dict[str, mp.MortalityData]") -> None:
    import pandas as pd

    from mortality_ppl.data.mortality import data_facts, periods

    rows = {}
    for name, data in named.items():
        rows[name] = {
            "years": data_facts(data)["years"],
            "sexes": ", ".join(data.deaths["sex"].values),
            "ages": f"{data.age_labels[0]} to {data.age_labels[-1]}",
            "causes": data.deaths.sizes["cause"],
            "deaths": float(data.deaths.sum()),
            "exposure": float(data.exposure.where(data.observed.any("cause")).sum()),
            "masked cells": int((~data.observed.sel(year=periods(data).index)).sum()),
        }
    heading(f"{len(named)} population(s)", any(data.simulated for data in named.values()), True)
    show_table(pd.DataFrame.from_dict(rows, "index").rename_axis("population"), ",.0f")


def _show_policies(book: "mp.Policies") -> None:
    say_without_notes(book)
    table = book.table
    say(f"Understood: {', '.join(table)}.")
    sums = table[["count"]].assign(
        rows=1, **{name: table[name] * table["count"] for name in ("benefit", "premium")}
    )
    show_table(
        sums.rename(columns={"count": "lives"}).groupby([table["product"], table["sex"]]).sum(), ",.0f"
    )
    ranges = table.select_dtypes("number").agg(["min", "median", "max"]).T.dropna().rename_axis("column")
    show_table(ranges, ",.10g")


def _show_table(q: Any) -> None:
    spans = [
        f"{dim} {q[dim].values[0]} to {q[dim].values[-1]}"
        for dim in ("year", "age", "duration")
        if q.sizes.get(dim, 0) > 1
    ]
    heading(f"A life table by {', '.join(spans)}; q in its last year and duration", False, True)
    last = q.isel(year=-1, duration=-1, age=_spaced(q.sizes["age"]), missing_dims="ignore", drop=True)
    show_table(last.to_series().unstack([dim for dim in last.dims if dim != "age"]), ".6f")
