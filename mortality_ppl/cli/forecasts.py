"""The commands that give rates and life tables: forecast, life-table, life-expectancy, shares, base-table."""

from dataclasses import dataclass
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import BadParameter, Option

import mortality_ppl as mp
from mortality_ppl.cli import options as o
from mortality_ppl.cli import populations, subjects
from mortality_ppl.cli.book_options import ClosureOptions, TableChoice
from mortality_ppl.cli.check import Kind, guess_kind
from mortality_ppl.cli.model_options import LongTerm
from mortality_ppl.cli.output import (
    check_results,
    deliver,
    finish,
    heading,
    notes_in_flags,
    remarks,
    save_results,
    say,
    show_notes,
    show_table,
)
from mortality_ppl.cli.subjects import CutOptions, SubjectOptions
from mortality_ppl.notes import collecting

if TYPE_CHECKING:
    import pandas as pd

_MOST_AGES = 25


def forecast(
    fit: o.SavedFit,
    *,
    out: o.Results = None,
    years: Annotated[str | None, Option(help="Such as 2020-2040. By default the next ten.")] = None,
    causes: Annotated[str | None, Option(help="Only these causes, with commas between.")] = None,
    level: o.Level = 0.9,
    growth: o.Growth = 0.0,
    exact: Annotated[bool, Option("--exact", help="Compute the bands by ecrp; slow.")] = False,
    draws: o.Draws = None,
    seed: Annotated[int | None, Option(min=0, help="By default a fresh one, saved with the results.")] = None,
    long_term: LongTerm,
    cuts: CutOptions,
    population: o.Population = None,
    quiet: o.Quiet = False,
) -> None:
    """Forecast death rates with their bands.

    The population stays as it last was.
    """
    from mortality_ppl.common.randomness import choose_seed
    from mortality_ppl.projection.tables import forecast_table

    span = o.span(years, "--years")
    check_results(out, fit, long_term.file)
    model = cuts.apply(long_term.load(fit, population))
    next_year = populations.next_year(model)
    first, last = span or (next_year, next_year + 9)
    if last is None or last < first:
        raise BadParameter("give a first and a later last year", param_hint="--years")
    model = model if draws is None else model.thin(draws)
    seed = choose_seed(seed)
    facts: dict[str, Any] = {}

    def table_of(one: Any) -> Any:
        # An xarray result keeps its notes as plain text, without their wording in flags.
        with collecting() as said:
            result = mp.forecast_rates(
                one,
                range(first, last + 1),
                level=level,
                causes=o.causes(causes),
                growth=growth,
                exact=exact,
                seed=seed,
            )
        facts.update({name: result.attrs[name] for name in ("level", "growth", "causes", "seed")})
        found = forecast_table(result)
        found.attrs["notes"] = list(said)
        return found

    table = populations.table_of_each(model, table_of)
    notes = notes_in_flags(model, table)
    simulated = populations.is_simulated(model)
    if not quiet:
        title = f"Deaths per 1,000 in {last}, with {100 * level:g}% bands"
        heading(title, simulated, model.convergence.converged)
        show_table(1000 * table.xs(last, level="year")[["mean", "lower", "median", "upper"]], ",.3f")
        say(f"{model.draws:,} draws; seed {seed}.")
        show_notes(notes, model.convergence)
    facts |= remarks(simulated, model.convergence, notes)
    save_results(table, facts, out, quiet)
    finish(model.convergence, quiet=quiet)


class _Basis(StrEnum):
    COHORT = "cohort"
    PERIOD = "period"


@dataclass(frozen=True, kw_only=True)
class _LifeTableOptions:
    """What `life_table` and `life_expectancy` share."""

    year: Annotated[
        str | None, Option(metavar="YEARS", help=f"Such as 2030, 2000,2030 or 2020-2030. {o.YEAR_HELP}")
    ] = None
    basis: Annotated[
        _Basis, Option(help="Keep one year's rates, or follow the lives through later years.")
    ] = _Basis.PERIOD
    complete: Annotated[
        bool, Option("--complete/--curtate", help="Count the part of the last year too, or whole years.")
    ] = True
    without: Annotated[
        list[str] | None, Option(metavar="CAUSE", help="Remove it, or a part: neoplasms=25%. Repeatable.")
    ] = None
    grouped: Annotated[
        bool | None, Option("--grouped/--single-ages", help="Default: groups for deaths, else single ages.")
    ] = None
    level: o.Level = 0.9
    closing: ClosureOptions

    def arguments(self, subject: Any, population: str | None) -> dict[str, Any]:
        years = subjects.years(self.year, subject) or [subjects.default_year(subject)]
        return {
            "year": years[0] if len(years) == 1 else years,
            "basis": self.basis.value,
            "complete": self.complete,
            "without": o.cuts(self.without, "--without"),
            "grouped": self.grouped,
            "level": self.level,
            "closure": self.closing.of(subject, population),
        }

    def when(self, subject: Any, year: int | list[int]) -> str:
        return str(self.year) if isinstance(year, list) else subjects.period(subject, year)

    @property
    def kind(self) -> str:
        return "complete" if self.complete else "curtate"


def life_table(
    fit: subjects.SourceOrTable,
    exposure: subjects.Exposure = None,
    more: o.More = None,
    *,
    out: o.Results = None,
    age: Annotated[int | None, Option(help="The age at which it starts. Default: the lowest.")] = None,
    asked: _LifeTableOptions,
    quiet: o.Quiet = False,
    given: SubjectOptions,
    life_table: TableChoice,
) -> None:
    """Give a life table with its intervals."""
    files = o.files(fit, exposure, more)
    check_results(out, *given.inputs(files), asked.closing.close_with)
    subject = _open(files, given, life_table)
    options = asked.arguments(subject, given.population)
    table = populations.table_of_each(subject, partial(mp.life_table, age=age, **options))
    title = f"The {options['basis']} life table of {asked.when(subject, options['year'])}"
    shown = _fewer_ages(table)[["m", "a", "q", "q_lower", "q_upper", "l", "d", "L", "T", "e"]]
    if len(shown) < len(table):
        title += ", at every fifth age"
    title += f"; e is the {asked.kind} life expectancy"
    facts = {"basis": options["basis"], "expectancy": asked.kind}
    deliver(title, table, subject, out, quiet, shown=shown, facts=facts)


def life_expectancy(
    fit: subjects.SourceOrTable,
    exposure: subjects.Exposure = None,
    more: o.More = None,
    *,
    out: o.Results = None,
    asked: _LifeTableOptions,
    quiet: o.Quiet = False,
    given: SubjectOptions,
    life_table: TableChoice,
) -> None:
    """Give the years left to live at each age."""
    from mortality_ppl.projection.tables import expectancy_table

    files = o.files(fit, exposure, more)
    check_results(out, *given.inputs(files), asked.closing.close_with)
    subject = _open(files, given, life_table)
    options = asked.arguments(subject, given.population)
    table = populations.table_of_each(subject, partial(expectancy_table, **options))
    title = (
        f"{asked.kind.capitalize()} {options['basis']} life expectancy in "
        f"{asked.when(subject, options['year'])}, with {100 * asked.level:g}% intervals"
    )
    shown = _fewer_ages(table).query("age <= 100")
    facts = {"basis": options["basis"], "expectancy": asked.kind, "level": asked.level}
    if "year" not in table.index.names:
        facts["year"] = options["year"]
    deliver(title, table, subject, out, quiet, shown=shown, facts=facts)


def _open(files: list[Path], given: SubjectOptions, choice: TableChoice) -> Any:
    """A lone file that is no saved fit is a life table, unless it fails as one and looks like deaths."""
    path = files[0]
    if len(files) == 1 and path.is_file() and not o.is_saved_fit(path) and not given.reads_deaths:
        try:
            return given.cuts.apply(choice.open(path, given.long_term, given.population))
        except mp.DataError:
            if choice != TableChoice() or guess_kind(path, None) != Kind.DEATHS:
                raise
    if choice != TableChoice():
        raise BadParameter(f"{choice.flags} need a life table, not a fit or deaths")
    return given.open(files)


def _fewer_ages(table: "pd.DataFrame") -> "pd.DataFrame":
    """Every fifth age of a long table."""
    ages = table.index.get_level_values("age")
    return table[ages % 5 == 0] if ages.nunique() > _MOST_AGES else table


def shares(
    fit: o.SavedFit,
    *,
    out: o.Results = None,
    year: o.Year = None,
    level: o.Level = 0.9,
    population: o.Population = None,
    quiet: o.Quiet = False,
) -> None:
    """Give each cause's share of the deaths in a year."""
    check_results(out, fit)
    model = populations.chosen(mp.load(fit), population, fit)
    year = year or populations.next_year(model)
    table = populations.table_of_each(model, partial(mp.cause_shares, year=year, level=level))
    shown = (100 * table["share"]).unstack("cause").round(1)
    deliver(f"The causes' shares of deaths in {year}, in per cent", table, model, out, quiet, shown=shown)


def base_table(
    fit: o.SavedFit,
    *,
    out: o.Results = None,
    year: o.Year = None,
    closing: ClosureOptions,
    long_term: LongTerm,
    cuts: CutOptions,
    population: o.Population = None,
    quiet: o.Quiet = False,
) -> None:
    """Export a base table with yearly improvements."""
    check_results(out, fit, long_term.file)
    model = cuts.apply(populations.only_one(long_term.load(fit), population, fit))
    table = mp.base_table(model, year, closure=closing.for_fit(population))
    shown = table[table.index.get_level_values("age") % 10 == 0].iloc[:, [1, 2, 11]]
    deliver(f"The base table of {table['year'].iloc[0]}, in part", table, model, out, quiet, shown=shown)
