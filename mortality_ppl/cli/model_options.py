"""The options for a model, its sampler and a long-term rate. A model's become those of a `ModelSpec`."""

from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Annotated, Any

from typer import BadParameter

import mortality_ppl as mp
from mortality_ppl.cli import options as o
from mortality_ppl.cli import populations
from mortality_ppl.cli.output import say, show_progress
from mortality_ppl.notes import notes_of

_RATE = "--long-term-rate"

_smoothing = o.under("Smoothing over the ages")
_trend = o.under("The stochastic trend")
_long_term = o.under("A long-term rate of improvement")


@dataclass(frozen=True)
class Sampling:
    draws: Annotated[int, o.sampling("Draws in each chain.", min=1)] = 1000
    chains: Annotated[int, o.sampling("Number of chains.", min=1)] = 4
    sampler: o.Sampler = o.SamplerName.NUTS
    seed: o.Seed = None
    target_accept: Annotated[float | None, o.sampling("Raise towards 1 against divergences.")] = None
    thin: Annotated[int | None, o.sampling("Keep one draw in this many.", min=1)] = None
    backend: o.Backend = o.BackendName.COMPILED

    def run(self, model: "mp.AdditiveModel | mp.CoherentModel", quiet: bool) -> Any:
        if not quiet:
            say(f"Sampling {self.chains} chains of {self.draws:,} draws.")
        settings: dict[str, Any] = vars(self) | {"sampler": self.sampler.value, "backend": self.backend.value}
        return model.sample(**settings, progress=show_progress(quiet))


@dataclass(frozen=True)
class SmoothingOptions:
    smooth: Annotated[
        list[str] | None, _smoothing("Such as alpha=10. Repeatable.", metavar="PARAMETER=STRENGTH")
    ] = None
    smooth_order: Annotated[int, _smoothing("Towards 1 a constant, 2 a line or 3 a parabola.")] = 1
    choose_smoothing: Annotated[
        bool, _smoothing("Scale the strengths by cross-validation.", "--choose-smoothing")
    ] = False

    def options(self) -> "dict[str, mp.Smoothing]":
        strengths: dict[str, Any] = {
            name: o.numbers(x, "--smooth")[0] for name, x in o.pairs(self.smooth, "--smooth").items()
        }
        if not strengths:
            if self.choose_smoothing:
                raise BadParameter("--choose-smoothing needs --smooth")
            return {}
        if unknown := set(strengths) - (
            {field.name for field in fields(mp.Smoothing)} - {"order", "epsilon"}
        ):
            raise BadParameter(f"there is no parameter {unknown.pop()} to smooth", param_hint="--smooth")
        return {"smoothing": mp.Smoothing(**strengths, order=self.smooth_order)}


@dataclass(frozen=True)
class TrendOptions:
    shocks: Annotated[str | None, _trend("Years to leave out, such as 2020,2021.")] = None
    excess_years: Annotated[str | None, _trend("Years with an excess, or none. Default: 2020,2021,2022.")] = (
        None
    )
    fading: Annotated[float | None, _trend("The part of an excess that is left a year later.")] = None
    coding_changes: Annotated[str | None, _trend("First years under a new coding of causes.")] = None

    def options(self) -> dict[str, Any]:
        """Those that were given."""
        given = {key: value for key, value in vars(self).items() if value is not None}
        for key in given.keys() - {"fading"}:
            given[key] = [] if given[key] == "none" else o.integers(given[key], o.flag(key))
        return given


@dataclass(frozen=True)
class LongTerm:
    long_term_rate: Annotated[
        str | None,
        _long_term("Yearly improvement: 1.5%, female=0.01,male=0.015, a file, or none.", metavar="RATE"),
    ] = None
    long_term_sd: Annotated[str | None, _long_term("Its standard deviation. Default: 0.", metavar="RATE")] = (
        None
    )
    long_term_years: Annotated[int | None, _long_term("Years to reach it. Default: 20.", metavar="YEARS")] = (
        None
    )
    long_term_taper: Annotated[
        str | None, _long_term("Ages over which it falls to 0, or none. Default: 85-110.", metavar="AGES")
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

    def options(self) -> dict[str, Any]:
        """Those of a trend."""
        settings = self._settings(None) if self.given else {}
        return {f"long_term_{name}": value for name, value in settings.items()}

    def in_model(self, model: "mp.AdditiveModel") -> "mp.AdditiveModel":
        """A portfolio's model, whose trend is its reference's, with this rate."""
        from mortality_ppl.model.design import Design

        if not self.given:
            return model
        if not Design(model).trend.stochastic:
            raise BadParameter(f"{_RATE} and its options need the stochastic trend, or a reference with it")
        return replace(model, trend=replace(model.trend, **self.options()))

    def load(self, path: Path, population: str | None = None) -> Any:
        """A saved fit with this rate, or the population that is named. The rest stays as it was saved."""
        return populations.chosen(self._with_rate(mp.load(path), path), population, path)

    def _with_rate(self, fit: Any, path: Path) -> Any:
        from mortality_ppl.projection.cut import taken_apart, with_changes
        from mortality_ppl.projection.populations import GroupFit

        if not self.given:
            return fit
        baseline, changes = taken_apart(fit)
        if changes:
            return with_changes(self._with_rate(baseline, path), changes)
        first = populations.members(fit)[0]
        if not isinstance(first, mp.Fit):
            raise ValueError(f"{path} is a classic model's fit. {_RATE} needs the stochastic trend.")
        settings = self._settings(getattr(first.model.trend, "long_term_rate", None))
        changed = fit.with_long_term_rate(**settings)
        notes = notes_of(settings["rate"])
        noted = [replace(each, notes=(*each.notes, *notes)) for each in populations.members(changed)]
        if isinstance(changed, GroupFit):
            return replace(changed, members=dict(zip(changed, noted, strict=True)))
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
