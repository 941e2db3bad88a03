"""The door of the answers by cause: observed data or a fit, as one year's period table with its causes."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from mortality_ppl.data.container.ages import age_label
from mortality_ppl.data.container.mortality import MortalityData, age_groups, group_of
from mortality_ppl.demography.columns import Columns
from mortality_ppl.demography.observed import observed_table
from mortality_ppl.demography.projected import Projected
from mortality_ppl.fitting.projection.base import Projection
from mortality_ppl.forecast.coverage import Closure
from mortality_ppl.forecast.deaths import steer

type Subject = MortalityData | Projection

MAX_AGE = 120


@dataclass(frozen=True, eq=False)
class Period:
    """The ``columns`` of the ``subject``, with the causes' ``shares`` (..., sex, row, cause) in each row."""

    subject: Subject
    columns: Columns
    shares: np.ndarray

    @classmethod
    def of(cls, subject: Subject, year: int, closure: Closure, age: int | None = None) -> Period:
        data = data_of(subject)
        if not isinstance(year, int | np.integer):
            raise ValueError(f"a year is one calendar year, such as 2019, not {year!r}")
        if isinstance(subject, MortalityData):
            if not (isinstance(closure, str) and closure == "converging"):
                raise ValueError("closure is for fits: observed data are closed by their open group")
            observed = observed_table(subject, year, np.zeros(data.deaths.sizes["cause"]), single_ages=False)
            columns = observed.columns
            shares = observed.shares
        else:
            columns = Projected(subject, None, closure, MAX_AGE).table(year, "period", None)
            shares = subject.weights(year).values[:, :, 0][..., group_of(data, columns.ages), :]
            steer(subject, np.array([year]), "causes")
        later = columns.from_age(age)
        return cls(subject, later, shares[..., -len(later.ages) :, :])

    def by_group(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Sums of ``values`` (..., row, cause) over the data's age groups, and their lowest ages.

        The last group takes all the ages above it.
        """
        _, first = np.unique(group_of(data_of(self.subject), self.columns.ages), return_index=True)
        return np.add.reduceat(values, first, axis=-2), self.columns.ages[first]


def data_of(subject: Subject) -> MortalityData:
    if isinstance(subject, MortalityData):
        return subject
    if isinstance(subject, Projection):
        return subject.data
    raise TypeError(f"expected MortalityData or the fit of one population, not {type(subject).__name__}")


def ages_of(data: MortalityData) -> str:
    """All that the data cover, such as "50+" or "0-84"."""
    ages, widths = age_groups(data)
    return age_label(ages[0], ages[-1] + widths[-1] - ages[0])


def labelled(
    subject: Subject, name: str, values: np.ndarray, own: dict[str, Any], **attrs: Any
) -> xr.DataArray:
    """``own`` has the labels of the last axes. A fit's values have the chain and the draw before those."""
    draws = {}
    if isinstance(subject, Projection):
        draws = {dim: subject.posterior[dim].values for dim in ("chain", "draw")}
    coords = draws | own
    attrs = attrs | {"simulated": int(data_of(subject).simulated)}
    if isinstance(subject, Projection):
        attrs["converged"] = int(subject.convergence.converged)
    return xr.DataArray(values, coords, tuple(coords), name=name, attrs=attrs)


def labels_of(subject: Subject, dims: Iterable[str]) -> dict[str, np.ndarray]:
    return {dim: data_of(subject).deaths[dim].values for dim in dims}
