"""The groups of options for a model and its sampler."""

from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Annotated, Any

from typer import BadParameter, Option

import mortality_ppl as mp
from mortality_ppl.cli import options as o
from mortality_ppl.cli.output import say, show_progress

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
