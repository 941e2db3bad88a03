"""Cohort effects: the stochastic trend's smooth ones, and the paper's γ."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg

from mortality_ppl.data.mortality import MortalityData
from mortality_ppl.model.components.base import Component, Coords, Draws
from mortality_ppl.model.grid import (
    Patterns,
    age_widths,
    data_years,
    matern,
    matern_root,
    typical_ages,
    years_since,
)
from mortality_ppl.model.noise import Noise
from mortality_ppl.model.priors import Contrasted, Parameter, Prior
from mortality_ppl.model.terms import Latent, Term

_MEMORY = 20.0  # years of birth
_KNOTS_APART = 10


class ByBirth(NamedTuple):
    """``values`` (..., birth) of the data's ``births``. Times ``sizes`` (sex, age) they move the log rate."""

    births: np.ndarray
    values: np.ndarray
    sizes: np.ndarray | float


class CohortEffect(Component):
    """A part of the death rate that goes with the year of birth."""

    @abstractmethod
    def by_birth(self, data: MortalityData, draws: Draws) -> ByBirth: ...


@dataclass(frozen=True, eq=False)
class Cohorts(CohortEffect):
    """A stationary AR(1) over the birth years, averaged over those in each cell. It goes on after the data.

    ``sizes`` is its standard deviation as (sex, age), with a sign. With ``sd`` it is multiplied by the
    parameter ``name``_sd.
    """

    name: str
    sizes: np.ndarray
    stream: int
    sd: Parameter | None = None

    def parameters(self, data: MortalityData) -> Mapping[str, Parameter]:
        return {} if self.sd is None else {f"{self.name}_sd": self.sd}

    def coords(self, data: MortalityData) -> Coords:
        return {"birth": _births(data)}

    def latents(self, data: MortalityData) -> Mapping[str, Latent]:
        return {self.name: Latent(("birth",), sd=None if self.sd is None else f"{self.name}_sd")}

    def terms(self, data: MortalityData, years: np.ndarray) -> Sequence[Term]:
        return [Term(self.name, _loadings(data, years)[..., : len(_births(data))], self.sizes)]

    def future(self, data: MortalityData, draws: Draws, noise: Noise) -> Sequence[Term]:
        sd = 1.0 if self.sd is None else draws[f"{self.name}_sd"][:, None]
        unseen = _loadings(data, noise.years)[..., len(_births(data)) :]
        return [Term(sd * noise.of_stream(self.stream, 1)[:, 1:, 0], unseen, self.sizes)]

    def by_birth(self, data: MortalityData, draws: Draws) -> ByBirth:
        births = _births(data)
        return ByBirth(births, draws[self.name] @ _root(len(births)).T, self.sizes)


@dataclass(frozen=True, eq=False)
class CauseCohorts(Component):
    """Each cause's smooth effect of the year of birth, times the ``patterns``, as smoking has on cancer.

    It is held at knots ten years apart, and fades to 0 for the cohorts that the data have not seen.
    """

    patterns: Patterns

    def coords(self, data: MortalityData) -> Coords:
        return {"birth_knot": _births(data)[::-_KNOTS_APART], **self.patterns.coords}

    def latents(self, data: MortalityData) -> Mapping[str, Latent]:
        return {"share_cohort": Latent(("cause", "birth_knot", *self.patterns.dims))}

    def terms(self, data: MortalityData, years: np.ndarray) -> Sequence[Term]:
        knots = _births(data)[::-_KNOTS_APART]
        born = np.round(years[:, None, None] - typical_ages(data))
        basis = np.linalg.solve(matern_root(knots, _MEMORY), matern(knots, _MEMORY, born.ravel()))
        return [Term("share_cohort", basis.T.reshape(*born.shape, -1), self.patterns.values, by_cause=True)]


def _births(data: MortalityData) -> np.ndarray:
    """Every birth year in the table."""
    years = data_years(data)
    ages = data.deaths["age"].values
    return np.arange(years[0] - ages[-1] - age_widths(data)[-1] + 1, years[-1] - ages[0] + 1)


def _root(births: int) -> np.ndarray:
    """Of the AR(1)'s covariance."""
    steps = np.arange(births)
    kept = np.exp(-1 / _MEMORY)
    return np.tril(kept ** np.abs(steps[:, None] - steps)) * np.where(steps > 0, np.sqrt(1 - kept**2), 1.0)


def _loadings(data: MortalityData, years: np.ndarray) -> np.ndarray:
    """(year, 1, age, birth): how each birth year's standard normal step moves each cell."""
    births = _births(data)
    root = _root(len(births) + max(years_since(data, years).max(), 0))
    running = np.vstack([np.zeros(len(root)), root.cumsum(axis=0)])
    end = years.astype(int)[:, None, None] - data.deaths["age"].values - births[0] + 1
    widths = age_widths(data)
    return (running[end] - running[end - widths]) / widths[:, None]


@dataclass(frozen=True, eq=False)
class BirthYears(CohortEffect):
    """The paper's γ, free for each year of birth. It has mean 0 and no slope, which α and β could take over.

    A birth year is the year less the group's lowest age. Those outside the data take the nearest one's γ.
    """

    def coords(self, data: MortalityData) -> Coords:
        cohorts = _cohorts(data)
        return {"cohort": cohorts, "cohort_contrast": np.arange(len(cohorts) - 2)}

    def parameters(self, data: MortalityData) -> Mapping[str, Parameter]:
        prior = Prior("Normal", mu=0, sigma=0.1)
        return {"gamma": Contrasted(prior, ("cohort_contrast",), basis=_basis(data), dim="cohort")}

    def terms(self, data: MortalityData, years: np.ndarray) -> Sequence[Term]:
        first, last = _cohorts(data)[[0, -1]]
        born = np.clip(years[:, None, None] - data.deaths["age"].values, first, last)
        return [Term("gamma", np.eye(last - first + 1)[(born - first).astype(int)])]

    def by_birth(self, data: MortalityData, draws: Draws) -> ByBirth:
        return ByBirth(_cohorts(data), draws["gamma"], 1.0)


def _cohorts(data: MortalityData) -> np.ndarray:
    years = data_years(data)
    ages = data.deaths["age"].values
    return np.arange(years[0] - ages[-1], years[-1] - ages[0] + 1)


def _basis(data: MortalityData) -> np.ndarray:
    """(cohort, contrast)."""
    centred = _cohorts(data) - _cohorts(data).mean()
    return scipy.linalg.null_space(np.stack([np.ones(len(centred)), centred]))
