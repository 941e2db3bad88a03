"""The options for a model, its sampler and a long-term rate."""

from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import BadParameter, Option

import mortality_ppl as mp
from mortality_ppl.cli import options as o
from mortality_ppl.cli import populations
from mortality_ppl.cli.output import say, show_progress
from mortality_ppl.notes import notes_of

# --------------------
# The groups of options for a model and its sampler.

if TYPE_CHECKING:
    pass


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

    def trend(self, name: o.TrendName | None) -> "mp.Trend":
        """With no ``name`` and none of these options, the model's own options may choose the paper's."""
        from mortality_ppl.model.specification import DEFAULT_TREND

        given = {key: value for key, value in vars(self).items() if value is not None}
        flags = {key: "--" + key.replace("_", "-") for key in given}
        if name is None and not given:
            return DEFAULT_TREND
        if name == o.TrendName.ARCTAN:
            if given:
                raise BadParameter(f"{next(iter(flags.values()))} needs the stochastic trend")
            return mp.ArctanTrend()
        for key in given.keys() - {"fading"}:
            given[key] = [] if given[key] == "none" else o.integers(given[key], flags[key])
        return mp.StochasticTrend(**given)


# --------------------
# The options of an expert's long-term rate, for a new fit or a saved one.

_RATE = "--long-term-rate"


def _option(text: str, metavar: str) -> Any:
    return Option(help=text, metavar=metavar, rich_help_panel="A long-term rate of improvement")


@dataclass(frozen=True)
class LongTerm:
    long_term_rate: Annotated[
        str | None, _option("Yearly improvement: 1.5%, female=0.01,male=0.015, a file, or none.", "RATE")
    ] = None
    long_term_sd: Annotated[str | None, _option("Its standard deviation. Default: 0.", "RATE")] = None
    long_term_years: Annotated[int | None, _option("Years to reach it. Default: 20.", "YEARS")] = None
    long_term_taper: Annotated[
        str | None, _option("Ages over which it falls to 0, or none. Default: 85-110.", "AGES")
    ] = None

    @property
    def given(self) -> bool:
        return any(value is not None for value in vars(self).values())

    @property
    def file(self) -> Path | None:
        """The file of rates, if the option names one."""
        text = self.long_term_rate
        if text is None or text == "none" or not isinstance(o.rate_or_file(text), str):
            return None
        return None if "=" in text and not Path(text).is_file() else Path(text)

    def in_model(self, model: Any) -> Any:
        """A model that is still to be fitted, under this view."""
        from mortality_ppl.model.design import Design

        if not self.given:
            return model
        if not isinstance(model, mp.CoherentModel) and not Design(model).trend.stochastic:
            raise BadParameter(f"{_RATE} and its options need the stochastic trend, or a reference with it")
        settings = {f"long_term_{name}": value for name, value in self._settings(None).items()}
        return replace(model, trend=replace(model.trend, **settings))

    def load(self, path: Path, population: str | None = None) -> Any:
        """A saved fit under this view, or the population that is named. The rest stays as it was saved."""
        return populations.chosen(self._steered(mp.load(path), path), population, path)

    def _steered(self, fit: Any, path: Path) -> Any:
        from mortality_ppl.projection.populations import GroupFit

        if not self.given:
            return fit
        first = populations.members(fit)[0]
        if not isinstance(first, mp.Fit):
            raise ValueError(f"{path} is a classic model's fit. {_RATE} needs the stochastic trend.")
        settings = self._settings(getattr(first.model.trend, "long_term_rate", None))
        steered = fit.with_long_term_rate(**settings)
        notes = notes_of(settings["rate"])
        noted = [replace(each, notes=(*each.notes, *notes)) for each in populations.members(steered)]
        if isinstance(steered, GroupFit):
            return replace(steered, members=dict(zip(steered, noted, strict=True)))
        return noted[0]

    def _settings(self, saved_rate: object) -> dict[str, Any]:
        """The arguments of `Fit.with_long_term_rate`."""
        others: dict[str, Any] = {}
        if self.long_term_sd is not None:
            others["sd"] = _one_rate(self.long_term_sd, "--long-term-sd")
        if self.long_term_years is not None:
            others["years"] = self.long_term_years
        if self.long_term_taper is not None:
            others["taper"] = _taper(self.long_term_taper)
        rate = saved_rate if self.long_term_rate is None else self._rate(self.long_term_rate)
        if rate is None and others:
            raise BadParameter(f"--long-term-{next(iter(others))} needs a {_RATE}")
        return {"rate": rate, **others}

    def _rate(self, text: str) -> object:
        from mortality_ppl.data.readers.long_term import read_long_term_rates

        if text == "none":
            return None
        if self.file is not None:
            if not self.file.exists():
                raise BadParameter(f"{text!r} is no rate such as 0.015, and no file", param_hint=_RATE)
            return read_long_term_rates(self.file)
        if "=" not in text:
            return _one_rate(text, _RATE)
        by_sex = o.pairs([part.strip() for part in text.split(",")], _RATE)
        if not set(by_sex) <= {"female", "male"}:
            raise BadParameter("name female and male, and give rates by age in a file", param_hint=_RATE)
        return {sex: _one_rate(rate, _RATE) for sex, rate in by_sex.items()}


def _one_rate(text: str, option: str) -> float:
    if isinstance(rate := o.rate_or_file(text), str):
        raise BadParameter(f"{text!r} is not a rate such as 0.015 or 1.5%", param_hint=option)
    return rate


def _taper(text: str) -> list[int]:
    if text == "none":
        return []
    return o.integers(text.replace("-", ","), "--long-term-taper")
