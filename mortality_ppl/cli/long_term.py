"""The options of an expert's long-term rate, for a new fit or a saved one."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any

from typer import BadParameter, Option

import mortality_ppl as mp
from mortality_ppl.cli import options as o
from mortality_ppl.cli import populations
from mortality_ppl.notes import notes_of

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
        if not isinstance(model, mp.CoherentModel) and not Design(model).trend.wanders:
            raise BadParameter(f"{_RATE} and its options need the stochastic trend, or a reference with it")
        settings = {f"long_term_{name}": value for name, value in self._settings(None).items()}
        return replace(model, trend=replace(model.trend, **settings))

    def load(self, path: Path, population: str | None = None) -> Any:
        """A saved fit under this view, or the population that is named. The rest stays as it was saved."""
        return populations.chosen(self._steered(mp.load(path), path), population, path)

    def _steered(self, fit: Any, path: Path) -> Any:
        if not self.given:
            return fit
        first = populations.members(fit)[0]
        if not isinstance(first, mp.Fit):
            raise ValueError(f"{path} is a classic model's fit. {_RATE} needs the stochastic trend.")
        settings = self._settings(getattr(first.model.trend, "long_term_rate", None))
        steered = fit.with_long_term_rate(**settings)
        notes = notes_of(settings["rate"])
        if not isinstance(steered, dict):
            return replace(steered, notes=(*steered.notes, *notes))
        steered.update({name: replace(each, notes=(*each.notes, *notes)) for name, each in steered.items()})
        return steered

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
