"""How far a portfolio's mortality lies from its reference's."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mortality_ppl.data import MortalityData
from mortality_ppl.model.components.base import Component, Draws
from mortality_ppl.model.grid import data_years, matern_root
from mortality_ppl.model.noise import Noise, Stream
from mortality_ppl.model.priors import Parameter, Prior
from mortality_ppl.model.terms import Term

_GAP_YEARS = 60.0


@dataclass(frozen=True, eq=False)
class Departure(Component):
    """level + shape(sex, age) + drift (t − middle), where the shape is smooth over ``length`` years of age.

    The drift stops with the data: nothing says that the gap to the reference goes on growing.
    """

    length: float

    def parameters(self, data: MortalityData) -> Mapping[str, Parameter]:
        return {
            "level": Parameter(Prior("Normal", mu=0, sigma=0.3), ()),
            "shape": Parameter(Prior("Normal", mu=0, sigma=0.15)),
            "drift": Parameter(Prior("Normal", mu=0, sigma=0.005), ()),
        }

    def terms(self, data: MortalityData, years: np.ndarray) -> Sequence[Term]:
        _, sexes, ages = data.exposure.shape
        own = data_years(data)
        always = np.ones(len(years))
        shapes = np.kron(np.eye(sexes), matern_root(data.deaths["age"].values, self.length).T)
        return [
            Term("level", always),
            Term("drift", np.clip(years, own[0], own[-1]) - own.mean()),
            Term("shape", always, shapes.reshape(-1, sexes, ages)),
        ]


@dataclass(frozen=True, eq=False)
class LaterGap(Component):
    """x(t) − x(last year) after the data, for a smooth, stationary x with this ``sd``, times ``pattern``.

    x is forgotten after about 60 years, like a `CoherentModel`'s slow gap. It is assumed and not fitted,
    since a portfolio's few years cannot show so slow a move.
    """

    sd: float
    pattern: np.ndarray

    def future(self, data: MortalityData, draws: Draws, noise: Noise) -> Sequence[Term]:
        """x and its slope follow a recursion, whose x has the Matérn 3/2 correlations.

        No single year of data reveals the move, so a future without later surprises has none.
        """
        if np.isfinite(noise.random_years):
            return []
        speed = np.sqrt(3) / _GAP_YEARS
        step = np.exp(-speed) * np.array([[1 + speed, speed], [-speed, 1 - speed]])
        root = np.linalg.cholesky(np.eye(2) - step @ step.T)
        states = noise.of_stream(Stream.SLOW_GAP, 2)
        for year in range(len(noise.years)):
            states[:, year + 1] = states[:, year] @ step.T + states[:, year + 1] @ root.T
        moves = self.sd * (states[:, 1:, 0] - states[:, :1, 0])
        return [Term(moves, np.eye(len(noise.years)), self.pattern)]
