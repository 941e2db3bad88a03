"""Trend families: how the linear predictor of the death rate moves with the calendar year."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
import xarray as xr

from mortality_ppl.data import MortalityData
from mortality_ppl.model.arrays import Array
from mortality_ppl.model.builder import Builder
from mortality_ppl.model.formulas import arctan_clock
from mortality_ppl.model.priors import Parameter, Prior


@dataclass(frozen=True)
class Trend:
    """The base of all trend families: m = F(α + effect + γ), with F the Laplace distribution function.

    Write a family as a frozen dataclass with `parameters` and `effect`. Its fields are saved with a
    fit, which loads wherever the class has been defined or imported.
    """

    def parameters(self, data: MortalityData) -> Mapping[str, Parameter]:
        """The family's free parameters by name. One named "alpha" replaces the default prior of α."""
        raise NotImplementedError(f"{type(self).__name__} must define parameters(data)")

    def effect(self, values: Mapping[str, Array], year: np.ndarray, data: MortalityData) -> Array:
        """The trend's term of the predictor, broadcastable to (year, sex, age).

        ``year`` holds calendar years with shape (year, 1, 1), and each value broadcasts against it.
        The values are symbolic while the model is declared and NumPy arrays in forecasts, so use
        operators and NumPy ufuncs, which accept both.
        """
        raise NotImplementedError(f"{type(self).__name__} must define effect(values, year, data)")

    def _start(self, regression: Mapping[str, np.ndarray], data: MortalityData) -> dict[str, np.ndarray]:
        """Starting values that follow from the least-squares α and β of the default trend."""
        return {}

    def _sigma_prior(self) -> Prior:
        """The default prior of the factors' standard deviations."""
        return Prior("HalfNormal", sigma=0.25)

    def _skipped_years(self) -> Sequence[int]:
        """The years whose deaths the fit leaves out."""
        return ()

    def _declare(self, builder: Builder, data: MortalityData) -> Array:
        """Declare the parameters, and return the effect over the data's years."""
        values = {}
        for name, parameter in self.parameters(data).items():
            if name == "alpha":
                continue
            value = builder.free(name, parameter)
            # The paper counts time from 1 in the first year of the data, which matters for ε > 0.
            origin = int(data.deaths.year[0]) - 1 if name == "zeta" else 0
            builder.smooth(name, value - origin, parameter.dims)
            values[name] = value[_grid_index(parameter)]
        return pt.as_tensor(self.effect(values, _column(data.deaths.year.values), data))

    def _project(self, posterior: xr.Dataset, years: np.ndarray, data: MortalityData) -> np.ndarray:
        """The effect for each draw, broadcastable to (chain, draw, year, sex, age)."""
        values = {
            name: posterior[name].values[:, :, None][(..., *_grid_index(parameter))]
            for name, parameter in self.parameters(data).items()
        }
        return self.effect(values, _column(years), data)


@dataclass(frozen=True, kw_only=True)
class ArctanTrend(Trend):
    """The paper's trend β T(t), whose improvement speeds up until the year ζ and then fades.

    T(t) = (A(t) − A(t0)) / (A(t0) − A(t0 − 1)), with A(t) = arctan(η (t − ζ)). So α is the level
    in year ``t0``, and β the yearly change in the log rate there.

    Attributes
    ----------
    zeta
        ζ, a calendar year. By default the year before the data, as in the paper.
    eta
        η > 0, per year: the improvement halves 1/η years after ζ.
    t0
        A calendar year. By default the last year of the data.
    estimate
        Estimate ζ and η for each sex and age. The search starts from ``zeta`` and ``eta`` if ``zeta`` is
        given, and otherwise from the best of a grid.
    """

    zeta: float | None = None
    eta: float = 1 / 150
    t0: float | None = None
    estimate: bool = False

    def __post_init__(self) -> None:
        if not 0 < self.eta < np.inf:
            raise ValueError(f"eta must be above 0, not {self.eta!r}")
        for name, year in (("zeta", self.zeta), ("t0", self.t0)):
            if year is not None and not 1000 <= year <= 3000:
                raise ValueError(f"{name} is a calendar year, such as 1986, not {year!r}")

    def parameters(self, data: MortalityData) -> Mapping[str, Parameter]:
        return {"beta": Parameter(Prior("Normal", mu=0, sigma=0.05)), **self._bend(data, ("sex", "age"))}

    def effect(self, values: Mapping[str, Array], year: np.ndarray, data: MortalityData) -> Array:
        return values["beta"] * self._clock(year, data, values.get("zeta"), values.get("eta"))

    def _start(self, regression: Mapping[str, np.ndarray], data: MortalityData) -> dict[str, np.ndarray]:
        return {"beta": regression["beta"]}

    def _clock(self, year: np.ndarray, data: MortalityData, zeta: Any = None, eta: Any = None) -> Array:
        """T(year), with the fixed ζ and η unless others are given."""
        t0 = self._t0(data)
        return arctan_clock(
            year, self._zeta(data) if zeta is None else zeta, self.eta if eta is None else eta, t0
        )

    def _pinned(self, data: MortalityData) -> ArctanTrend:
        """The same clock for any other data."""
        return replace(self, zeta=self._zeta(data), t0=self._t0(data))

    def _t0(self, data: MortalityData) -> float:
        return float(data.deaths.year[-1]) if self.t0 is None else self.t0

    def _zeta(self, data: MortalityData) -> float:
        return float(data.deaths.year[0]) - 1 if self.zeta is None else self.zeta

    def _bend(self, data: MortalityData, dims: tuple[str, ...]) -> dict[str, Parameter]:
        """ζ and η, where they are estimated."""
        if not self.estimate:
            return {}
        middle = float(data.deaths.year.mean())
        return {
            "zeta": Parameter(Prior("Normal", mu=middle, sigma=30), dims, start=self._zeta(data)),
            "eta": Parameter(Prior("HalfNormal", sigma=0.05), dims, start=self.eta, positive=True),
        }


def _column(years: np.ndarray) -> np.ndarray:
    return np.asarray(years, dtype=float)[:, None, None]


def _grid_index(parameter: Parameter) -> tuple[slice | None, ...]:
    """The index that gives a parameter both a sex and an age axis."""
    return tuple(slice(None) if dim in parameter.dims else None for dim in ("sex", "age"))
