"""Options that come in groups. A command takes a group as one argument, and `spread` gives it its flags."""

import inspect
import re
import shlex
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import BadParameter, Option

import mortality_ppl as mp
from mortality_ppl import notes
from mortality_ppl.cli import options as o
from mortality_ppl.cli import populations
from mortality_ppl.cli.flags import as_flag
from mortality_ppl.cli.long_term import LongTerm
from mortality_ppl.cli.output import closed_by, say, show_progress
from mortality_ppl.cli.terminal import sign_of_life
from mortality_ppl.notes import joined, keeps_notes

if TYPE_CHECKING:
    import pandas as pd

    from mortality_ppl.data import MortalityData
    from mortality_ppl.data.container.policies import Policies

_TABLE_OPTIONS = {"columns": "column"} | {x: x for x in ("recode", "decimal", "encoding", "sheet", "where")}


def spread(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer an option for each field of a dataclass argument, and hand the command the dataclass."""
    own = inspect.signature(command).parameters
    parameters = [flag for parameter in own.values() for flag in _flags(parameter)]

    @wraps(command)
    def with_flags(**values: Any) -> None:
        arguments = {name: _value(name, parameter.annotation, values) for name, parameter in own.items()}
        with sign_of_life(values.get("quiet", False)):
            command(**arguments)

    with_flags.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    with_flags.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return with_flags


def _flags(parameter: inspect.Parameter) -> Iterator[inspect.Parameter]:
    """The parameter itself, or those of its group. A group may hold other groups."""
    if not is_dataclass(parameter.annotation):
        yield parameter
        return
    for field in fields(parameter.annotation):
        yield from _flags(parameter.replace(name=field.name, default=field.default, annotation=field.type))


def _value(name: str, kind: Any, values: dict[str, Any]) -> Any:
    if not (isinstance(kind, type) and is_dataclass(kind)):
        return values[name]
    return kind(**{field.name: _value(field.name, field.type, values) for field in fields(kind)})


def _reading(text: str, *names: str, metavar: str | None = None) -> Any:
    return Option(*names, help=text, metavar=metavar, rich_help_panel="Reading files")


def _selecting(text: str, *names: str, metavar: str | None = None) -> Any:
    return Option(*names, help=text, metavar=metavar, rich_help_panel="Selecting data")


@dataclass(frozen=True)
class Reading:
    """What settles a file that could be read in two ways."""

    columns: Annotated[
        list[str] | None, _reading("Such as age=AGE_NOW. Repeatable.", "--column", metavar="OURS=YOURS")
    ] = None
    recode: Annotated[
        list[str] | None, _reading("Such as sex:1=male. Repeatable.", metavar="COLUMN:OLD=NEW")
    ] = None
    decimal: Annotated[str | None, _reading("The decimal mark, . or , where the file leaves doubt.")] = None
    encoding: Annotated[str | None, _reading("A code page, such as cp1250.")] = None
    sheet: Annotated[str | None, _reading("The sheet of a workbook.")] = None

    def __post_init__(self) -> None:
        self.arguments()  # bad usage is refused before any file is read

    def arguments(self) -> dict[str, Any]:
        """The readers' keyword arguments, without those that were not given."""
        labels: dict[str, dict[str, str]] = {}
        for old, new in o.pairs(self.recode, "--recode").items():
            column, colon, label = old.partition(":")
            if not colon:
                raise BadParameter(f"{old}={new} is not of the form COLUMN:OLD=NEW", param_hint="--recode")
            labels.setdefault(column, {})[label] = new
        given = {
            "columns": o.pairs(self.columns, "--column"),
            "recode": labels,
            "decimal": self.decimal,
            "encoding": self.encoding,
            "sheet": self.sheet,
        }
        return {name: value for name, value in given.items() if value}


@dataclass(frozen=True)
class BookReading(Reading):
    """`Reading` for policies."""

    assume: Annotated[
        list[str] | None, _reading("Where it is not given. Repeatable.", metavar="COLUMN=VALUE")
    ] = None
    ignore: Annotated[list[str] | None, _reading("Pass it over. Repeatable.", metavar="COLUMN")] = None
    dayfirst: Annotated[bool | None, _reading("The order in 01/02/2020.", "--dayfirst/--monthfirst")] = None
    century: Annotated[
        list[str] | None, _reading("Where its two-digit years start. Repeatable.", metavar="COLUMN=YEAR")
    ] = None

    def read_policies(self, path: Path) -> "Policies":
        assume = o.pairs(self.assume, "--assume")
        century: dict[str, Any] = o.pairs(self.century, "--century")
        return mp.read_policies(
            path,
            assume=assume,
            ignore=self.ignore or (),
            dayfirst=self.dayfirst,
            century=century,
            **self.arguments(),
        )


def _valuing(text: str, *names: str) -> Any:
    return Option(*names, help=text, rich_help_panel="Valuing the book")


@dataclass(frozen=True)
class Closing:
    """Mortality above the fitted ages."""

    closure: Annotated[
        o.Law, Option(metavar="LAW", help="Above the fitted ages: converging, kannisto or constant.")
    ] = o.Law.CONVERGING
    close_with: Annotated[Path | None, Option(help="A fit or a life table to higher ages, in its place.")] = (
        None
    )

    def of(self, subject: Any, population: str | None) -> Any:
        """The closure for a fit, or for observed data, which can take no other than the default."""
        if populations.is_observed(subject) and self != Closing():
            raise BadParameter("--closure and --close-with need a fit: deaths are closed by their open group")
        return self.chosen_closure(population)

    def chosen_closure(self, population: str | None = None) -> Any:
        if self.close_with is None:
            return self.closure.value
        if not o.is_saved_fit(self.close_with):
            from mortality_ppl.fitting.projection.verdict import verdict_in

            table = mp.read_life_table(self.close_with)
            closed_by(verdict_in(table.attrs))
            return table
        fit = mp.load(self.close_with)
        closed_by(fit.convergence)
        return populations.only_one(fit, population, self.close_with) if isinstance(fit, dict) else fit


@dataclass(frozen=True)
class Valuing(Closing):
    """What one year's losses and the capital share."""

    year: Annotated[int | None, _valuing("Value at its start. Default: the first after the data.")] = None
    valuation_date: Annotated[str | None, _valuing("Such as 2026-12-31, in place of --year.")] = None
    assumptions: Annotated[Path | None, _valuing("A TOML file: discount, lapses, expenses and more.")] = None
    lapse: Annotated[str | None, _valuing("A yearly rate, or one for each policy year: 0.1,0.05.")] = None
    events: Annotated[o.Events, _valuing("poisson or bernoulli deaths; auto chooses.")] = o.Events.AUTO
    pandemic: Annotated[str | None, _valuing(o.PANDEMIC_HELP)] = None
    extrapolate: Annotated[bool, _valuing("Accept policies outside the fitted ages.", "--extrapolate")] = (
        False
    )

    def assumed(self, discount: Any = None) -> "mp.Assumptions":
        """The file's assumptions, with those that other options give in their place."""
        given = {
            "discount": discount,
            "lapse": None if self.lapse is None else o.numbers(self.lapse, "--lapse"),
            "pandemic": o.pandemic(self.pandemic),
        }
        base = mp.Assumptions() if self.assumptions is None else mp.Assumptions.read(self.assumptions)
        return replace(base, **{name: value for name, value in given.items() if value is not None})

    def arguments(self, population: str | None = None, discount: Any = None) -> dict[str, Any]:
        return {
            "assumptions": self.assumed(discount),
            "year": self.year,
            "valuation_date": self.valuation_date,
            "events": self.events.value,
            "closure": self.chosen_closure(population),
            "extrapolate": self.extrapolate,
        }


@dataclass(frozen=True)
class TableMeaning:
    """What a life table's numbers are, where it does not say."""

    per: Annotated[float | None, _reading("The unit of a life table's rates, such as 1000.")] = None
    year_basis: Annotated[str | None, _reading("Its years: calendar or birth.", metavar="BASIS")] = None
    convert_ages: Annotated[
        str | None, _reading("Make its ages exact, from last, next or reached.", metavar="BASIS")
    ] = None

    def arguments(self) -> dict[str, Any]:
        return {"per": self.per, "year_basis": self.year_basis, "convert_ages": self.convert_ages}


@dataclass(frozen=True)
class TableChoice(TableMeaning):
    """For a life table in the place of a fit."""

    improvement: Annotated[str | None, _reading("A life table's: a yearly rate, or a scale's file.")] = None
    base_year: Annotated[int | None, _reading("The year of that table's rates.")] = None
    improvement_sign: Annotated[
        str | None, _reading("Of a fall in q, in the scale: positive or negative.", metavar="SIGN")
    ] = None
    table_option: Annotated[
        list[str] | None, _reading("Such as sheet=2, for the life table. Repeatable.", metavar="FLAG=VALUE")
    ] = None

    def arguments(self) -> dict[str, Any]:
        given: dict[str, list[str]] = {flag: [] for flag in _TABLE_OPTIONS.values()}
        for text in self.table_option or ():
            flag, _, value = text.partition("=")
            if flag not in given or not value:
                raise BadParameter(
                    f"give one of {', '.join(given)}, as in sheet=2", param_hint="--table-option"
                )
            given[flag].append(value)
        single = {flag: given[flag][-1] for flag in ("decimal", "encoding", "sheet") if given[flag]}
        return {
            **super().arguments(),
            **Reading(given["column"], given["recode"], **single).arguments(),
            "where": o.pairs(given["where"], "--table-option where"),
            "improvement": self.improvement and o.rate_or_file(self.improvement),
            "improvement_sign": self.improvement_sign,
            "base_year": self.base_year,
        }

    def open(self, path: Path, long_term: LongTerm, population: str | None, draws: int | None = None) -> Any:
        """A fit, that of several populations if none is named, or a life table."""
        from mortality_ppl.fitting.projection.table import as_projection

        if o.is_saved_fit(path):
            if self != TableChoice():
                raise BadParameter(f"{self.flags} need a life table, not a fit")
            fit = long_term.load(path, population)
            return fit if draws is None else fit.thin(draws)
        if population is not None:
            raise BadParameter("--population needs a saved fit, not a life table")
        if long_term.given:
            raise BadParameter("--long-term-rate needs a saved fit. A life table takes --improvement")
        try:
            return as_projection(mp.read_life_table(path, **self.arguments()))
        except mp.DataError as error:
            opening = f"{path} is not a saved fit, so it was read as a life table."
            raise mp.DataError(joined([opening, _for_the_table(error.args[0])])) from error

    @property
    def flags(self) -> str:
        given = [field.name for field in fields(self) if getattr(self, field.name) is not None]
        names = dict.fromkeys(["improvement", *given, "base_year"])
        return " and ".join("--" + name.replace("_", "-") for name in names)


def _for_the_table(problem: str) -> str:
    """Beside a book, --sheet and its like are the book's. So a life table's remedy names --table-option."""
    parts: list[str | notes.Option] = []
    for part in problem.parts if isinstance(problem, notes.Note) else [problem]:
        if isinstance(part, notes.Option) and part.name in _TABLE_OPTIONS:
            values = shlex.split(as_flag(part))[1::2] or ["..."]
            parts += [notes.Option("table_option", f"{_TABLE_OPTIONS[part.name]}={x}") for x in values]
        else:
            parts.append(part)
    return notes.Note(*parts)


def _deaths_and_exposure(files: Sequence[Path]) -> tuple[Path | list[Path], Path | None]:
    """Of several files the last is the exposure, unless all are GRIM's workbooks or folders."""
    if len(files) == 1:
        return files[0], None
    workbooks = len(files) > 2 and all(path.suffix in (".xlsx", ".xlsm") for path in files)
    if workbooks or files[-1].is_dir():
        return list(files), None
    return files[0] if len(files) == 2 else list(files[:-1]), files[-1]


@dataclass(frozen=True)
class DataChoice:
    """Which deaths and exposure to read."""

    years: Annotated[str | None, _selecting("Inclusive, such as 1987-2011 or 1987+.")] = None
    ages: Annotated[str | None, _selecting("Inclusive, such as 50-84 or 50+.")] = None
    country: Annotated[str | None, _selecting("In WHO's or Eurostat's files. With --by: DE,FR.")] = None
    where: Annotated[
        list[str] | None, _selecting("Keep these rows: decile=1. Repeatable.", metavar="COLUMN=LABEL")
    ] = None
    total: Annotated[list[str] | None, _selecting("Add up over it. Repeatable.", metavar="COLUMN")] = None
    covid: Annotated[bool, _selecting("Make COVID-19 a cause of its own.", "--covid")] = False
    population_on: Annotated[
        str | None, _reading("When it was counted: 1-january, mid-year or 31-december.", metavar="DAY")
    ] = None
    age_reached: Annotated[
        str | None,
        _reading(
            "What goes by the age reached in the year: deaths, exposure, both or neither.", metavar="WHICH"
        ),
    ] = None
    units: Annotated[
        list[str] | None, _reading("Such as exposure=1000. Repeatable.", metavar="COLUMN=UNIT")
    ] = None

    def __post_init__(self) -> None:
        # Bad usage is refused before any file is read.
        self.spans()
        self._kept_labels()

    def read(self, files: Sequence[Path], reading: Reading) -> "MortalityData":
        return mp.read_data(*_deaths_and_exposure(files), country=self.country, **self._options(reading))

    def read_populations(
        self, files: Sequence[Path], reading: Reading, by: str | None
    ) -> "dict[str, MortalityData]":
        # WHO has names such as "United Kingdom, Scotland".
        countries = re.split(r",(?! )", self.country) if self.country else None
        return mp.read_populations(
            *_deaths_and_exposure(files), by=by, country=countries, **self._options(reading)
        )

    def _options(self, reading: Reading) -> dict[str, Any]:
        grouping = {"where": self._kept_labels(), "total": self.total}
        declared = {"population_on": self.population_on, "age_reached": self.age_reached}
        units = o.pairs(self.units, "--units")
        return {
            "covid": self.covid,
            "units": units,
            **declared,
            **grouping,
            **self.spans(),
            **reading.arguments(),
        }

    def _kept_labels(self) -> dict[str, list[str]]:
        kept: dict[str, list[str]] = {}
        for text in self.where or ():
            column, _, label = text.partition("=")
            if not (column and label):
                raise BadParameter(f"{text!r} is not of the form COLUMN=LABEL", param_hint="--where")
            kept.setdefault(column, []).append(label)
        return kept

    def spans(self) -> dict[str, Any]:
        return {"years": o.span(self.years, "--years"), "ages": o.span(self.ages, "--ages")}


@dataclass(frozen=True)
class CurveChoice:
    """Which of the curves in EIOPA's workbook."""

    country: Annotated[str | None, _reading("The country, in EIOPA's workbook.")] = None
    volatility_adjustment: Annotated[
        bool, Option("--volatility-adjustment", help="Take EIOPA's curve with it.")
    ] = False

    def read(self, discount: str, decimal: str | None) -> "float | pd.Series":
        """The flat rate or the curve that --discount gives."""
        if isinstance(rate := o.rate_or_file(discount), str):
            return mp.read_curve(
                discount,
                country=self.country,
                volatility_adjustment=self.volatility_adjustment,
                decimal=decimal,
            )
        if self.country or self.volatility_adjustment:
            raise BadParameter("--country and --volatility-adjustment need EIOPA's workbook, not a flat rate")
        return rate


def _sampling(text: str, **limits: Any) -> Any:
    return Option(help=text, rich_help_panel="Sampling", **limits)


@dataclass(frozen=True)
class Sampling:
    draws: Annotated[int, _sampling("Draws in each chain.", min=1)] = 1000
    chains: Annotated[int, _sampling("Number of chains.", min=1)] = 4
    sampler: Annotated[o.SamplerName, _sampling("laplace approximates, and is much faster.")] = (
        o.SamplerName.NUTS
    )
    seed: Annotated[int | None, _sampling("By default a fresh one, saved with the results.", min=0)] = None
    target_accept: Annotated[float | None, _sampling("Raise towards 1 against divergences.")] = None
    thin: Annotated[int | None, _sampling("Keep one draw in this many.", min=1)] = None
    backend: Annotated[o.BackendName, _sampling(o.BACKEND_HELP)] = o.BackendName.COMPILED

    def run(self, model: "mp.AdditiveModel | mp.CoherentModel", quiet: bool) -> Any:
        if not quiet:
            say(f"Sampling {self.chains} chains of {self.draws:,} draws.")
        settings: dict[str, Any] = vars(self) | {"sampler": self.sampler.value, "backend": self.backend.value}
        return model.sample(**settings, progress=show_progress(quiet))


def _smoothing(text: str, *names: str, metavar: str | None = None) -> Any:
    return Option(*names, help=text, metavar=metavar, rich_help_panel="Smoothing over the ages")


@dataclass(frozen=True)
class Smoothed:
    smooth: Annotated[
        list[str] | None, _smoothing("Such as alpha=10. Repeatable.", metavar="PARAMETER=STRENGTH")
    ] = None
    smooth_order: Annotated[int, _smoothing("Towards 1 a constant, 2 a line or 3 a parabola.")] = 1
    choose_smoothing: Annotated[
        bool, _smoothing("Scale the strengths by cross-validation.", "--choose-smoothing")
    ] = False

    def apply(self, model: "mp.AdditiveModel") -> "mp.AdditiveModel":
        strengths: dict[str, Any] = {
            name: o.numbers(x, "--smooth")[0] for name, x in o.pairs(self.smooth, "--smooth").items()
        }
        if not strengths:
            if self.choose_smoothing:
                raise BadParameter("--choose-smoothing needs --smooth")
            return model
        if unknown := set(strengths) - (
            {field.name for field in fields(mp.Smoothing)} - {"order", "epsilon"}
        ):
            raise BadParameter(f"there is no parameter {unknown.pop()} to smooth", param_hint="--smooth")
        model = replace(model, smoothing=mp.Smoothing(**strengths, order=self.smooth_order))
        return replace(model, smoothing=mp.choose_smoothing(model).best) if self.choose_smoothing else model


def _wandering(text: str) -> Any:
    return Option(help=text, rich_help_panel="The stochastic trend")


@dataclass(frozen=True)
class Wandering:
    """The options of the stochastic trend."""

    shocks: Annotated[str | None, _wandering("Years to leave out, such as 2020,2021.")] = None
    excess_years: Annotated[
        str | None, _wandering("Years with an excess, or none. Default: 2020,2021,2022.")
    ] = None
    fading: Annotated[float | None, _wandering("The part of an excess that is left a year later.")] = None
    coding_changes: Annotated[str | None, _wandering("First years under a new coding of causes.")] = None

    def trend(self, name: o.TrendName) -> "mp.Trend":
        given = {key: value for key, value in vars(self).items() if value is not None}
        flags = {key: "--" + key.replace("_", "-") for key in given}
        if name != o.TrendName.STOCHASTIC:
            if given:
                raise BadParameter(f"{next(iter(flags.values()))} needs the stochastic trend")
            return mp.ArctanTrend()
        for key in given.keys() - {"fading"}:
            given[key] = [] if given[key] == "none" else o.integers(given[key], flags[key])
        return mp.StochasticTrend(**given)


@dataclass(frozen=True)
class Selection(DataChoice):
    """The part of the data to fit, and how it is grouped."""

    sex: Annotated[str | None, _selecting("Keep only female or male.")] = None
    group_ages: Annotated[str | None, _selecting("A width such as 5, or lowest ages: 50,65,80.")] = None
    all_causes: Annotated[bool, _selecting("Add the causes up.", "--all-causes")] = False
    comparability: Annotated[Path | None, _selecting("CSV: cause, factor. Needs --before.")] = None
    before: Annotated[int | None, _selecting("Apply the factors to the years before this.")] = None

    def __post_init__(self) -> None:
        # Bad usage is refused before any file is read.
        if (self.comparability is None) != (self.before is None):
            raise BadParameter("--comparability and --before go together")
        super().__post_init__()
        self._age_groups()

    def read(self, files: Sequence[Path], reading: Reading) -> "MortalityData":
        return self.apply(super().read(files, reading))

    def read_populations(
        self, files: Sequence[Path], reading: Reading, by: str | None
    ) -> "dict[str, MortalityData]":
        return {name: self.apply(data) for name, data in super().read_populations(files, reading, by).items()}

    def apply(self, data: "MortalityData") -> "MortalityData":
        data = data.select(sexes=self.sex)
        if self.comparability is not None and self.before is not None:
            data = _rescaled(data, self.comparability, self.before)
        if self.all_causes:
            data = data.merge_causes()
        if (age_groups := self._age_groups()) is not None:
            data = data.group_ages(age_groups)
        return data

    def _age_groups(self) -> int | list[int] | None:
        found = o.integers(self.group_ages, "--group-ages")
        return found[0] if len(found) == 1 else found or None


@keeps_notes
def _rescaled(data: "MortalityData", factors: Path, before: int) -> "MortalityData":
    """The factors are a plain dict, so the notes from reading them go on the data."""
    return data.rescale(mp.read_comparability(factors), before=before)
