"""The paper's cohort effect γ: a free value for each year of birth."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from mortality_ppl.data import MortalityData
from mortality_ppl.model.components.base import Component, Coords
from mortality_ppl.model.grid import data_years
from mortality_ppl.model.priors import Contrasted, Parameter, Prior
from mortality_ppl.model.terms import Term


@dataclass(frozen=True, eq=False)
class BirthYears(Component):
    """γ has mean 0 and no slope, since α and β could take over either.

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


def _cohorts(data: MortalityData) -> np.ndarray:
    years = data_years(data)
    ages = data.deaths["age"].values
    return np.arange(years[0] - ages[-1], years[-1] - ages[0] + 1)


def _basis(data: MortalityData) -> np.ndarray:
    """(cohort, contrast)."""
    centred = _cohorts(data) - _cohorts(data).mean()
    return scipy.linalg.null_space(np.stack([np.ones(len(centred)), centred]))
