"""Trend families: how the linear predictor of the death rate moves with the calendar year."""

from __future__ import annotations

from abc import ABC
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from mortality_ppl.data.mortality import MortalityData
from mortality_ppl.model.formulas import Array, arctan_clock
from mortality_ppl.model.priors import Parameter, Prior
from mortality_ppl.notes import Option

PAPERS_TREND = Option("trend=mp.ArctanTrend()")
"""How a note or an error tells the user to ask for the paper's model."""


@dataclass(frozen=True)
class Trend(ABC):  # noqa: B024  (a built-in family may have components in place of an effect)
    """The base of all trend families: m = F(α + effect + γ), with F the Laplace distribution function.

    Write a family as a frozen dataclass with `parameters` and `effect`. Its fields are saved with a
    fit, which loads wherever the class has been defined or imported.

    Examples
    --------
    >>> from dataclasses import dataclass
    >>> @dataclass(frozen=True)
    ... class Linear(mp.Trend):
    ...     def parameters(self, data):
    ...         return {"slope": mp.Parameter(mp.Prior("Normal", mu=0, sigma=0.05))}
    ...
    ...     def effect(self, values, year, data):
    ...         return values["slope"] * (year - 2010)
    >>> data = mp.simulate_population(seed=1, years=(2000, 2011), causes=[])
    >>> list(mp.AdditiveModel(data, trend=Linear()).parameter_priors)
    ['alpha', 'slope']
    """

    def parameters(self, data: MortalityData) -> Mapping[str, Parameter]:
        """The free parameters by name, for the labels of ``data``. One named "alpha" replaces α's prior."""
        raise NotImplementedError(f"{type(self).__name__} must define parameters(data)")

    def effect(self, values: Mapping[str, Array], year: np.ndarray, data: MortalityData) -> Array:
        """The trend's term of the predictor, which is about the log death rate.

        The values are symbolic while the model is declared and NumPy arrays in forecasts, so use
        operators, NumPy's ufuncs, ``np.where`` and ``np.clip``, which accept both.

        Work element by element. Forecasts ask for any years and put the draws on leading axes, so a sum
        or a mean over an axis would mean something else there. A fit checks this before it starts.

        Parameters
        ----------
        values
            The parameters by name. Each broadcasts against ``year``.
        year
            Calendar years, with the shape (year, 1, 1).
        data
            The model's data. Use only its labels.

        Returns
        -------
        array or tensor
            Anything that broadcasts to (year, sex, age).
        """
        raise NotImplementedError(f"{type(self).__name__} must define effect(values, year, data)")


@dataclass(frozen=True, kw_only=True)
class ArctanTrend(Trend):
    """The paper's trend β T(t), whose improvement speeds up until the year ζ and then fades.

    T(t) = (A(t) − A(t0)) / (A(t0) − A(t0 − 1)), with A(t) = arctan(η (t − ζ)). So α is the level
    in year ``t0``, and β the yearly change in the log rate there.

    Parameters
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

    Examples
    --------
    >>> data = mp.simulate_population(seed=1, years=(2000, 2011), causes=[])
    >>> list(mp.AdditiveModel(data, trend=mp.ArctanTrend(estimate=True)).parameter_priors)
    ['alpha', 'beta', 'zeta', 'eta']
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
        bend = bend_parameters(self, data, ("sex", "age"))
        return {"beta": Parameter(Prior("Normal", mu=0, sigma=0.05)), **bend}

    def effect(self, values: Mapping[str, Array], year: np.ndarray, data: MortalityData) -> Array:
        return values["beta"] * Clock.of(self, data)(year, values.get("zeta"), values.get("eta"))


@dataclass(frozen=True)
class Clock:
    """An `ArctanTrend`'s T, with the calendar years that it leaves to the data filled in."""

    zeta: float
    eta: float
    t0: float

    @classmethod
    def of(cls, trend: ArctanTrend, data: MortalityData) -> Clock:
        first, last = data.deaths["year"].values[[0, -1]].tolist()
        zeta = first - 1.0 if trend.zeta is None else trend.zeta
        return cls(zeta, trend.eta, float(last) if trend.t0 is None else trend.t0)

    def __call__(self, year: np.ndarray, zeta: Array = None, eta: Array = None) -> Array:
        """T(year), with the fixed ζ and η unless others are given."""
        zeta = self.zeta if zeta is None else zeta
        eta = self.eta if eta is None else eta
        return arctan_clock(year, zeta, eta, self.t0)


def bend_parameters(trend: ArctanTrend, data: MortalityData, dims: tuple[str, ...]) -> dict[str, Parameter]:
    """ζ and η, where they are estimated."""
    if not trend.estimate:
        return {}
    middle = float(data.deaths.year.mean())
    clock = Clock.of(trend, data)
    return {
        "zeta": Parameter(Prior("Normal", mu=middle, sigma=30), dims, start=clock.zeta),
        "eta": Parameter(Prior("HalfNormal", sigma=0.05), dims, start=clock.eta, positive=True),
    }


def curve_in_words(trend: ArctanTrend, data: MortalityData) -> str:
    if trend.estimate:
        return "the paper's fixed curve, with the year of its fastest change and its fading estimated"
    clock = Clock.of(trend, data)
    return (
        f"the paper's fixed curve, which changes fastest in {clock.zeta:g} and half as fast "
        f"{1 / clock.eta:.0f} years later"
    )
