"""A trend family laid over a table: all that the graph, the kernel and the forecasts need of it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, singledispatch
from typing import Any

import numpy as np
import xarray as xr

from mortality_ppl.data import MortalityData
from mortality_ppl.data.unusual import shock_notes
from mortality_ppl.model.arrays import Array
from mortality_ppl.model.priors import Parameter, Prior
from mortality_ppl.model.symbolic import call_on_graph
from mortality_ppl.model.terms import Latent, Term
from mortality_ppl.model.trend import ArctanTrend, Clock, Trend, curve_in_words

type Effects = Callable[[np.ndarray], np.ndarray]
"""From calendar years to the effect in each draw, broadcastable to (chain, draw, year, sex, age)."""


class Shares:
    """What the causes' scores have beyond u + v T, which here is nothing. It mirrors `TrendDesign`."""

    wander = False

    def used(self) -> np.ndarray | None:
        """(year, cause): where False, the cause does not exist."""
        return None

    def born_of_excess(self) -> np.ndarray:
        """True for the causes that exist only through an excess; it broadcasts to (cause,)."""
        return np.array(False)

    def slope_prior(self) -> Prior:
        """The default prior of v."""
        return Prior("Normal", mu=0, sigma=0.1)

    def sigma_prior(self, factors: Sequence[str]) -> Prior | None:
        """The default prior of these causes' σ, where it is not the trend's."""
        return None

    def coords(self) -> dict[str, Sequence[Any] | np.ndarray]:
        return {}

    def parameters(self) -> dict[str, Parameter]:
        return {}

    def pools(self) -> dict[str, str]:
        """By parameter, the one that multiplies the median of its log-normal prior."""
        return {}

    def latents(self) -> dict[str, Latent]:
        return {}

    def warnings(self) -> list[str]:
        return []

    def offset(self) -> np.ndarray | float:
        """(year, cause)."""
        return 0.0

    def terms(self) -> list[Term]:
        return []

    def scores(self, values: Mapping[str, Array]) -> Array:
        """In the graph, as (year, sex, age, cause); None for none."""
        return None

    def project(
        self, posterior: xr.Dataset, random_years: float
    ) -> Callable[[np.ndarray], np.ndarray | None]:
        return lambda years: None


class TrendDesign[T: Trend]:
    """The design of a family that has only `Trend.parameters` and `Trend.effect`, as a user's has.

    A built-in family subclasses this, and registers with `design_trend`.
    """

    wanders = False
    """Whether each draw carries a random future."""
    knows_every_age = False
    """Whether its rates at ages without data rest on more than a vague prior."""

    def __init__(self, trend: T, data: MortalityData) -> None:
        self.trend, self.data = trend, data
        self.years: np.ndarray = data.deaths["year"].values

    @cached_property
    def parameters(self) -> dict[str, Parameter]:
        return dict(self.trend.parameters(self.data))

    def coords(self) -> dict[str, Sequence[Any] | np.ndarray]:
        """The labels of the family's own dims."""
        return {}

    def latents(self) -> dict[str, Latent]:
        return {}

    def in_words(self) -> str:
        return f"your own family, {self.trend!r}"

    def wandering_shares(self) -> Shares:
        """The shares' design, unless the user has asked for a fixed curve."""
        return Shares()

    def warnings(self) -> list[str]:
        """What in the data this family is not made for."""
        return []

    def excess_years(self) -> np.ndarray:
        """The years of the data that may hold an excess of deaths."""
        return np.zeros(0, int)

    def skipped_years(self) -> Sequence[int]:
        """The years whose deaths the fit leaves out."""
        return ()

    def sigma_prior(self) -> Prior:
        """The default prior of the factors' standard deviations."""
        return Prior("HalfNormal", sigma=0.25)

    def start(self, regression: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Starting values that follow from the least-squares α and β of the default trend."""
        return {}

    def check(self, priors: Mapping[str, Prior]) -> None:
        """Refuse what cannot be fitted."""
        if self.terms() is None:
            self._check_effect()

    def effect(self, values: Mapping[str, Array]) -> Array:
        """The effect in the graph, over the data's years."""
        own = {name: values[name][_grid_index(p)] for name, p in self.parameters.items() if name != "alpha"}
        return call_on_graph(lambda given: self.trend.effect(given, _column(self.years), self.data), own)

    def project(self, posterior: xr.Dataset, random_years: float) -> Effects:
        return self._projection({name: posterior[name].values for name in self.parameters})

    def cautions(self, last_year: float, use: str) -> list[str]:
        """The family's own part of `Projection.cautions`."""
        return []

    def signals(self, posterior: xr.Dataset) -> np.ndarray | None:
        """(draw, signal), where the news comes from a larger population than the data's."""
        return None

    def terms(self) -> list[Term] | None:
        """The effect for the compiled kernel, beyond `offset` and `clock`. None takes the general route."""
        return None

    def offset(self) -> np.ndarray | float:
        """The part of the effect that no parameter moves."""
        return 0.0

    def clock(self) -> Clock | None:
        """The T of a term β T."""
        return None

    def _projection(self, draws: Mapping[str, np.ndarray]) -> Effects:
        values = {
            name: draws[name][:, :, None][(..., *_grid_index(p))] for name, p in self.parameters.items()
        }
        return lambda years: self.trend.effect(values, _column(years), self.data)

    def _check_effect(self) -> None:
        """The graph has one draw and all years; forecasts have many draws and any years. They must agree."""
        family, grid, draws = type(self.trend).__name__, self.data.exposure.shape, self._trial_draws()
        try:
            graph = self.effect({name: x[1, 2] for name, x in draws.items()}).eval(mode="FAST_COMPILE")
            graph, project = np.broadcast_to(graph, grid), self._projection(draws)
            together = np.broadcast_to(project(self.years), (2, 3, *grid))
            apart = [np.broadcast_to(project(year), (2, 3, 1, *grid[1:])) for year in self.years[:, None]]
        except Exception as error:  # the user's code may raise anything
            raise ValueError(f"{family}.effect fails ({type(error).__name__}: {error}). {_RULE}") from error
        for forecast in (together, np.concatenate(apart, axis=2)):
            if not np.allclose(forecast[1, 2], graph, rtol=1e-6, atol=1e-9, equal_nan=True):
                raise ValueError(f"{family}.effect gives other values in forecasts than in the fit. {_RULE}")

    def _trial_draws(self) -> dict[str, np.ndarray]:
        """Two chains of three draws, all different and near where the search would start."""
        rng, draws = np.random.default_rng(0), {}
        for name, parameter in self.parameters.items():
            if parameter.dims not in ((), ("sex",), ("age",), ("sex", "age")):
                raise ValueError(f"the dims of {name} must be among sex and age, in that order")
            centre = parameter.start
            if centre is None:
                centre = 0.0 if parameter.positive else float(np.mean(parameter.prior.arguments.get("mu", 0)))
            shape = [self.data.deaths.sizes[dim] for dim in parameter.dims]
            draws[name] = centre + rng.uniform(0.01, 0.03, (2, 3, *shape))
        return draws


class ArctanDesign(TrendDesign[ArctanTrend]):
    def start(self, regression: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {"beta": regression["beta"]}

    def terms(self) -> list[Term] | None:
        # A user's subclass may have another effect.
        return [] if type(self.trend) is ArctanTrend else None

    def warnings(self) -> list[str]:
        return shock_notes(self.data, "A fixed curve")

    def in_words(self) -> str:
        return (
            curve_in_words(self.trend, self.data) if type(self.trend) is ArctanTrend else super().in_words()
        )

    def clock(self) -> Clock:
        return Clock.of(self.trend, self.data)


@singledispatch
def design_trend(trend: Trend, data: MortalityData) -> TrendDesign:
    return TrendDesign(trend, data)


design_trend.register(ArctanTrend, ArctanDesign)

_RULE = (
    "Work element by element, with operators and NumPy's ufuncs, and give a result that broadcasts to (year, "
    "sex, age). Do not sum, average or index along an axis: forecasts ask for any years, of many draws."
)


def _column(years: np.ndarray) -> np.ndarray:
    return np.asarray(years, dtype=float)[:, None, None]


def _grid_index(parameter: Parameter) -> tuple[slice | None, ...]:
    """The index that gives a parameter both a sex and an age axis."""
    return tuple(slice(None) if dim in parameter.dims else None for dim in ("sex", "age"))
