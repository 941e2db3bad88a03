"""What a part of a model says about itself."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mortality_ppl.data import MortalityData
from mortality_ppl.model.arrays import Array
from mortality_ppl.model.noise import Noise
from mortality_ppl.model.priors import Parameter
from mortality_ppl.model.terms import AnyTerm, Formula, Latent, Term

type Draws = Mapping[str, np.ndarray]
"""By name, a variable's draws on its first axis."""
type Coords = Mapping[str, Sequence[Any] | np.ndarray]


@dataclass(frozen=True, eq=False)
class Component:
    """A part of the log death rate, or of the causes' shares. A model is the sum of its components.

    Write one as a frozen dataclass, and define only the methods that it needs. Its fields are saved with a
    fit, which loads wherever the class has been defined or imported. Use only the labels of ``data``: a fit
    may be saved without its counts.
    """

    def parameters(self, data: MortalityData) -> Mapping[str, Parameter]:
        """The variables that take a prior, by name."""
        return {}

    def latents(self, data: MortalityData) -> Mapping[str, Latent]:
        """The normal variables that the parameters govern, by name."""
        return {}

    def coords(self, data: MortalityData) -> Coords:
        """The labels of any dims of its own."""
        return {}

    def terms(self, data: MortalityData, years: np.ndarray) -> Sequence[AnyTerm]:
        """What its variables add in these calendar years, which may lie after the data."""
        if type(self).effect is Component.effect:
            return []

        def effect(values: Mapping[str, Array], year: np.ndarray) -> Array:
            return self.effect(values, year, data)

        return [Formula(type(self).__name__, effect, self.parameters(data))]

    def effect(self, values: Mapping[str, Array], year: np.ndarray, data: MortalityData) -> Array:
        """In place of `terms`, for a component that is not linear. It follows the rules of `Trend.effect`."""
        raise NotImplementedError

    def future(self, data: MortalityData, draws: Draws, noise: Noise) -> Sequence[Term]:
        """What new shocks add in ``noise.years``, the years after the data.

        ``draws`` has each variable with the draw as its first axis, and ``noise.normals(width)`` gives
        standard normals as (draw, year, width). A year's value may rest on earlier years, never on later.
        """
        return []

    def warnings(self, data: MortalityData, years: np.ndarray) -> Sequence[str]:
        """What a user must know of its values in these years."""
        return []

    def describe(self) -> str:
        """The component in words, for printouts and the report."""
        return repr(self)


def has_future(component: Component) -> bool:
    return type(component).future is not Component.future
