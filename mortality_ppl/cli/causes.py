"""The commands by cause: decompose, standardised-rates, lifetime-risk, years-of-life-lost and excess."""

import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, BadParameter, Exit, Option

import mortality_ppl as mp
from mortality_ppl.cli import options as o
from mortality_ppl.cli import populations, subjects
from mortality_ppl.cli.book_options import ClosureOptions
from mortality_ppl.cli.output import (
    NOT_CONVERGED,
    check_results,
    deliver,
    heading,
    notes_in_flags,
    save_results,
    say,
    show_notes,
    show_table,
)
from mortality_ppl.cli.subjects import SubjectOptions
from mortality_ppl.notes import collecting

if TYPE_CHECKING:
    import pandas as pd

_Year = Annotated[int | None, Option(help=o.YEAR_HELP)]
_Age = Annotated[int | None, Option(help="The age from which it counts. Default: the lowest.")]
_SEXES = ("female", "male")
_SHOWN_YEARS = 6


def decompose(
    source: subjects.Source,
    exposure: subjects.Exposure = None,
    more: o.More = None,
    *,
    first: Annotated[str, Option("--from", help="A year, a sex or a population.")],
    second: Annotated[str, Option("--to", help="Another of the same kind.")],
    out: o.Results = None,
    year: Annotated[int | None, Option(help=f"For sexes or populations. {o.YEAR_HELP}")] = None,
    age: _Age = None,
    level: o.Level = 0.9,
    closing: ClosureOptions,
    quiet: o.Quiet = False,
    given: SubjectOptions,
) -> None:
    """Split a gap in life expectancy by age and cause.

    It is the complete period life expectancy. The parts add up to that of --to less that of --from.
    """
    files = o.files(source, exposure, more)
    check_results(out, *given.inputs(files), closing.close_with)
    subject = given.open(files)
    options = {"age": age, "closure": closing.of(subject, given.population)}
    compared: tuple[Any, Any] = (first, second)
    are_populations = isinstance(subject, Mapping) and first in subject and second in subject
    if are_populations or (first in _SEXES and second in _SEXES):
        options["year"] = year or subjects.default_year(subject)
    elif len(found := [*_one_year(first, subject), *_one_year(second, subject)]) == 2:
        if year is not None:
            raise BadParameter("--year is for comparing sexes or populations, not two years")
        compared = (found[0], found[1])
    else:
        names = f" ({', '.join(subject)})" if isinstance(subject, Mapping) else ""
        raise BadParameter(f"--from and --to take two years, female and male, or two populations{names}")
    answer = _Answer(lambda one: mp.decompose(one, *compared, **options), level)
    table = answer.of(subject) if are_populations else populations.table_of_each(subject, answer.of)
    facts = answer.facts
    title = f"Years added to the complete period life expectancy at {facts['at_age']}, {facts['compared']}"
    shown = table.xs("all", level="age")
    deliver(answer.titled(title, table), table, subject, out, quiet, shown=shown, facts=facts, form="+z.3f")


def _one_year(text: str, subject: Any) -> list[int]:
    """The year that a text such as 2019, or a period such as 2018-2020, stands for; or none."""
    found = subjects.years(text, subject) if re.fullmatch(r"\d+(-\d+)?", text) else None
    return found if found and len(found) == 1 else []


def standardised_rates(
    source: subjects.Source,
    exposure: subjects.Exposure = None,
    more: o.More = None,
    *,
    out: o.Results = None,
    year: Annotated[
        str | None, Option(metavar="YEARS", help="Such as 2000,2040 or 2000-2040. Default: the data's.")
    ] = None,
    standard: Annotated[
        str, Option(help="esp2013, who, us2000, or weights by lowest age: 50=3,65=2,80=1.")
    ] = "esp2013",
    both_sexes: Annotated[bool, Option("--both-sexes", help="Give the sexes together, as total.")] = False,
    level: o.Level = 0.9,
    quiet: o.Quiet = False,
    given: SubjectOptions,
) -> None:
    """Give death rates by cause on a standard population."""
    weights = _standard(standard)
    files = o.files(source, exposure, more)
    check_results(out, *given.inputs(files))
    subject = given.open(files)
    years = subjects.years(year, subject)
    answer = _Answer(
        lambda one: mp.standardised_rates(one, years, standard=weights, by_sex=not both_sexes), level
    )
    table = populations.table_of_each(subject, answer.of)
    title = f"Deaths per 100,000 aged {answer.facts['ages']}, on the standard {standard}"
    found = table.index.unique("year")
    if len(found) == 1:
        shown = table
        title = answer.titled(title, table)
    else:
        step = -(-(len(found) - 1) // (_SHOWN_YEARS - 1))
        wide = table["mean"].unstack("year").reindex(table.index.droplevel("year").unique())
        shown = wide[[*found[:-1:step], found[-1]]]
    facts = answer.facts | {"standard": standard}
    deliver(title, table, subject, out, quiet, shown=shown, facts=facts, form=",.1f")


def lifetime_risk(
    source: subjects.Source,
    exposure: subjects.Exposure = None,
    more: o.More = None,
    *,
    out: o.Results = None,
    year: _Year = None,
    age: _Age = None,
    level: o.Level = 0.9,
    closing: ClosureOptions,
    quiet: o.Quiet = False,
    given: SubjectOptions,
) -> None:
    """Give the probability of dying of each cause."""
    files = o.files(source, exposure, more)
    check_results(out, *given.inputs(files), closing.close_with)
    subject = given.open(files)
    chosen = year or subjects.default_year(subject)
    closure = closing.of(subject, given.population)
    answer = _Answer(lambda one: mp.lifetime_risk(one, chosen, age=age, closure=closure), level)
    table = populations.table_of_each(subject, answer.of)
    when = subjects.period(subject, chosen)
    title = f"Lifetime risk from age {answer.facts['at_age']}, in the period life table of {when}"
    deliver(answer.titled(title, table), table, subject, out, quiet, facts=answer.facts, form=".1%")


def years_of_life_lost(
    source: subjects.Source,
    exposure: subjects.Exposure = None,
    more: o.More = None,
    *,
    out: o.Results = None,
    year: _Year = None,
    before_age: Annotated[
        int | None, Option(help="Count the years short of this age, not the life expectancy at death.")
    ] = None,
    level: o.Level = 0.9,
    closing: ClosureOptions,
    quiet: o.Quiet = False,
    given: SubjectOptions,
) -> None:
    """Count the years of life that each cause takes."""
    files = o.files(source, exposure, more)
    check_results(out, *given.inputs(files), closing.close_with)
    subject = given.open(files)
    chosen = year or subjects.default_year(subject)
    closure = closing.of(subject, given.population)
    answer = _Answer(
        lambda one: mp.years_of_life_lost(one, chosen, before=before_age, closure=closure), level
    )
    table = populations.table_of_each(subject, answer.of)
    when = subjects.period(subject, chosen)
    title = f"Years of life lost at ages {answer.facts['ages']} in {when}, {answer.facts['measure']}"
    shown = table.xs("all", level="age")
    deliver(
        answer.titled(title, table), table, subject, out, quiet, shown=shown, facts=answer.facts, form=",.0f"
    )


class _Answer:
    """Turns a function's results into tables with their totals, and gathers the ``facts`` that label them."""

    def __init__(self, function: Callable[[Any], Any], level: float) -> None:
        self.function = function
        self.level = level
        self.facts: dict[str, Any] = {"level": level}

    def of(self, subject: Any) -> "pd.DataFrame":
        from mortality_ppl.projection.tables import interval_table, with_all_ages, with_all_causes

        # An xarray result keeps its notes as plain text, without their wording in flags.
        with collecting() as said:
            values = self.function(subject)
        for name, value in values.attrs.items():
            if name in ("notes", "cautions", "simulated", "converged"):
                continue
            if self.facts.setdefault(name, value) != value:
                raise ValueError("The populations have different ages. Take one, or select the same ages.")
        table = interval_table(with_all_ages(with_all_causes(values)), self.level)
        table.attrs = {"notes": list(said)}
        return table

    def titled(self, title: str, table: "pd.DataFrame") -> str:
        return f"{title}, with {100 * self.level:g}% intervals" if table["lower"].notna().any() else title


def _standard(text: str) -> str | dict[int, float]:
    if "=" not in text:
        return text
    weights = o.pairs(text.split(","), "--standard")
    try:
        return {int(age): float(weight) for age, weight in weights.items()}
    except ValueError:
        raise BadParameter(f"{text!r} is not of the form 50=3,65=2,80=1", param_hint="--standard") from None


def excess(
    fit: Annotated[Path, Argument(help="A saved fit, with its data.")],
    *,
    out: o.Results = None,
    baseline: Annotated[
        str | None, Option(help="Such as 2010-2019: count the deaths above those years' forecast.")
    ] = None,
    years: Annotated[str | None, Option(help="The years to count, such as 2020-2023.")] = None,
    level: o.Level = 0.9,
    sampler: o.Sampler = o.SamplerName.LAPLACE,
    seed: Annotated[int, o.sampling("For the baseline's draws.", min=0)] = 0,
    population: o.Population = None,
    quiet: o.Quiet = False,
) -> None:
    """Count excess deaths by year and cause, and in total.

    Without --baseline they are those above the fit's own trend.
    """
    import pandas as pd

    spans: dict[str, Any] = {"baseline": o.span(baseline, "--baseline"), "years": o.span(years, "--years")}
    check_results(out, fit)
    model = populations.only_one(mp.load(fit), population, fit)
    table = mp.excess_deaths(model, level=level, sampler=sampler.value, seed=seed, **spans)
    simulated = bool(table.attrs["simulated"])
    converged = bool(table.attrs["converged"])
    measure = table.attrs["measure"]
    notes = notes_in_flags(table)
    total = pd.concat({"total": pd.DataFrame(table.attrs["total"])}, names=["year", "cause"])
    rows = pd.concat([table, total])
    if not quiet:
        heading(f"Deaths {measure}, with {100 * level:g}% intervals", simulated, converged)
        shown = rows[["expected", "excess", "excess_lower", "excess_upper"]].dropna(axis="columns")
        show_table(shown.query("cause == 'all' or year == 'total'"), ",.0f")
        show_notes(notes)
    facts = {"measure": measure, "seed": seed, "simulated": simulated, "converged": converged, "notes": notes}
    save_results(rows, facts, out, quiet)
    if not converged:
        say("The fit behind these figures has NOT converged.", style="bold red", stderr=True)
        raise Exit(NOT_CONVERGED)
