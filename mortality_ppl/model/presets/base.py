"""A preset is a trend family laid over a table: its components, and what it says of the whole model."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, singledispatch

import numpy as np

from mortality_ppl.data.mortality import MortalityData
from mortality_ppl.data.outliers import shock_notes
from mortality_ppl.data.withheld import causes_in_use
from mortality_ppl.model.components.base import Component
from mortality_ppl.model.components.curves import Curve, Level
from mortality_ppl.model.components.excess import Schedule
from mortality_ppl.model.formulas import Array
from mortality_ppl.model.grid import data_years
from mortality_ppl.model.priors import Parameter, Prior
from mortality_ppl.model.terms import Formula
from mortality_ppl.model.trend import ArctanTrend, Trend, curve_in_words
from mortality_ppl.notes import Note


class Preset[T: Trend]:
    """That of a family which has only `Trend.parameters` and `Trend.effect`, as a user's has.

    A built-in family subclasses this, and registers with `preset_of`.
    """

    stochastic = False
    """Whether the trend itself has a random future."""
    fades_with_age = False
    """Whether its improvement fades towards the oldest ages, so that a closure above them should too."""
    noise = 0.0
    """The standard deviation of a cell's log rate beyond its Poisson noise, today."""
    knows_every_age = False
    """Whether its rates at ages without data rest on more than a vague prior."""

    def __init__(self, trend: T, data: MortalityData) -> None:
        self.trend = trend
        self.data = data

    def components(self) -> list[Component]:
        """Those of the death rate."""
        return [Level(), _OwnTrend(self.trend)]

    def own_components(self) -> list[Component]:
        """In a group of populations: those of the rate and of the shares that each has for itself."""
        return []

    def group_deaths(self) -> np.ndarray | None:
        """In a group of populations: about how many deaths (sex, age) they have in a year."""
        return None

    def shares(self) -> Shares | None:
        """The causes' shares, unless they follow the paper's fixed curve."""
        return None

    def in_words(self) -> str:
        return f"your own family, {self.trend!r}"

    def warnings(self) -> list[str]:
        """What in the data this family is not made for."""
        return []

    def cell_noise(self) -> np.ndarray:
        """The `noise` of each cell of the data: (year, sex, age)."""
        return np.full(self.data.exposure.shape, self.noise)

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

    def cautions(self, last_year: float, use: str) -> list[str]:
        """The family's own part of `Projection.cautions`."""
        return []


@dataclass(frozen=True, eq=False)
class Shares(ABC):
    """The causes' part of a stochastic preset.

    The fields are `StochasticTrend`'s, and ``schedule`` is that of its excess. ``jumps`` are the years of
    steps that the user has not declared.
    """

    data: MortalityData
    persistence: float
    length: float
    schedule: Schedule
    coding_changes: Sequence[int]
    jumps: Sequence[int] = ()

    @abstractmethod
    def components(self) -> list[Component]:
        """Those of the causes' scores in the softmax."""

    @abstractmethod
    def sigma_prior(self, factors: Sequence[str]) -> Prior:
        """The default prior of these factors' standard deviations."""

    @cached_property
    def loadings(self) -> np.ndarray:
        """By cause: how far it moves with what the total does beyond the causes' own moves."""
        return np.ones(self.data.deaths.sizes["cause"])

    def usual_change(self, years: np.ndarray) -> np.ndarray:
        """(year, sex, age): the total's usual improvement, which all causes share whatever their loadings."""
        return np.zeros((1, 1, 1))

    @cached_property
    def in_use(self) -> np.ndarray:
        """(year, cause): where False, the cause does not exist."""
        return causes_in_use(self.data)

    @cached_property
    def passing(self) -> np.ndarray:
        """True for a cause that began in a year of excess, as COVID-19 did."""
        first = data_years(self.data)[self.in_use.argmax(axis=0)]
        return ~self.in_use[0] & np.isin(first, self.schedule.years[self.schedule.sizes == 1])

    @cached_property
    def changes(self) -> np.ndarray:
        """The changes of coding that lie within the data."""
        first, last = data_years(self.data)[[0, -1]]
        return np.array(
            sorted(year for year in {*self.coding_changes, *self.jumps} if first < year <= last), int
        )

    def passing_among(self, causes: Sequence[str]) -> np.ndarray:
        return self.passing[np.isin(self.data.deaths["cause"].values, causes)]

    def warnings(self) -> list[str]:
        years = data_years(self.data)
        cautions = []
        basis = []
        for cause, used in zip(self.data.deaths["cause"].values, self.in_use.T, strict=True):
            if not used.any():
                basis.append(f"The cause {cause} has no deaths in the data, and gets none in forecasts.")
            elif not used[-1]:
                cautions.append(f"The cause {cause} has no deaths after {years[used][-1]}, so it gets none.")
            elif not used[0]:
                basis.append(f"The cause {cause} is taken to start in {years[used][0]}.")
        if listed := ", ".join(map(str, self.jumps)):
            basis.append(f"Shares of causes jump in {listed} and stay there, which is taken as a step.")
        return [*cautions, *(Note(text, caution=False) for text in basis)]


class _ArctanPreset(Preset[ArctanTrend]):
    def components(self) -> list[Component]:
        return [Level(), Curve(self.trend)] if self._is_the_papers else super().components()

    def start(self, regression: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {"beta": regression["beta"]}

    def warnings(self) -> list[str]:
        return shock_notes(self.data, "A fixed curve")

    def in_words(self) -> str:
        return curve_in_words(self.trend, self.data) if self._is_the_papers else super().in_words()

    @property
    def _is_the_papers(self) -> bool:
        """A user's subclass may have another effect."""
        return type(self.trend) is ArctanTrend


@singledispatch
def preset_of(trend: Trend, data: MortalityData) -> Preset:
    return Preset(trend, data)


preset_of.register(ArctanTrend, _ArctanPreset)


@dataclass(frozen=True, eq=False)
class _OwnTrend(Component):
    trend: Trend

    def parameters(self, data: MortalityData) -> Mapping[str, Parameter]:
        return {name: found for name, found in self.trend.parameters(data).items() if name != "alpha"}

    def terms(self, data: MortalityData, years: np.ndarray) -> Sequence[Formula]:
        def effect(values: Mapping[str, Array], year: np.ndarray) -> Array:
            return self.trend.effect(values, year, data)

        return [Formula(type(self.trend).__name__, effect, self.parameters(data))]
