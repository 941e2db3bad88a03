"""mortality-ppl life-table, life-expectancy, shares and base-table."""

from enum import StrEnum
from functools import partial
from typing import Annotated

from typer import Option

import mortality_ppl as mp
from mortality_ppl.cli import options as o
from mortality_ppl.cli import populations
from mortality_ppl.cli.groups import Closing, TableChoice
from mortality_ppl.cli.long_term import LongTerm
from mortality_ppl.cli.output import check_results, deliver


class Basis(StrEnum):
    COHORT = "cohort"
    PERIOD = "period"


_Basis = Annotated[Basis, Option(help="Follow the lives through later years, or keep one year's rates.")]


def life_table(
    fit: o.Basis,
    *,
    out: o.Results = None,
    year: o.Year = None,
    basis: _Basis = Basis.COHORT,
    age: Annotated[int | None, Option(help="The age at which it starts. Default: the lowest.")] = None,
    level: o.Level = 0.9,
    closing: Closing,
    draws: o.Draws = None,
    long_term: LongTerm,
    population: o.Population = None,
    quiet: o.Quiet = False,
    life_table: TableChoice,
) -> None:
    """Give a life table with its intervals."""
    check_results(out, fit, long_term.file)
    model = life_table.open(fit, long_term, population, draws)
    year = year or populations.next_year(model)
    closure = closing.chosen_closure(population)
    table = populations.table_of_each(
        model, partial(mp.life_table, year=year, basis=basis.value, age=age, level=level, closure=closure)
    )
    shown = table[table.index.get_level_values("age") % 5 == 0][["q", "q_lower", "q_upper", "l", "e"]]
    deliver(f"The {basis} life table of {year}, at every fifth age", table, model, out, quiet, shown=shown)


def life_expectancy(
    fit: o.Basis,
    *,
    out: o.Results = None,
    year: o.Year = None,
    basis: _Basis = Basis.COHORT,
    level: o.Level = 0.9,
    closing: Closing,
    draws: o.Draws = None,
    long_term: LongTerm,
    population: o.Population = None,
    quiet: o.Quiet = False,
    life_table: TableChoice,
) -> None:
    """Give the whole years left to live at each age."""
    from mortality_ppl.report.tables import expectancy_table

    check_results(out, fit, long_term.file)
    model = life_table.open(fit, long_term, population, draws)
    year = year or populations.next_year(model)
    closure = closing.chosen_closure(population)
    table = populations.table_of_each(
        model, partial(expectancy_table, year=year, level=level, basis=basis.value, closure=closure)
    )
    ages = table.index.get_level_values("age")
    title = f"Curtate {basis} life expectancy in {year}, with {100 * level:g}% intervals"
    deliver(title, table, model, out, quiet, shown=table[(ages % 5 == 0) & (ages <= 100)])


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
    closing: Closing,
    long_term: LongTerm,
    population: o.Population = None,
    quiet: o.Quiet = False,
) -> None:
    """Export a base table with yearly improvements."""
    check_results(out, fit, long_term.file)
    model = populations.only_one(long_term.load(fit), population, fit)
    table = mp.base_table(model, year, closure=closing.chosen_closure(population))
    shown = table[table.index.get_level_values("age") % 10 == 0].iloc[:, [1, 2, 11]]
    deliver(f"The base table of {table['year'].iloc[0]}, in part", table, model, out, quiet, shown=shown)
