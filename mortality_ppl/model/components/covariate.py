"""The effect of something that is known by year, such as cold winters or smoking."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mortality_ppl.data.mortality import MortalityData
from mortality_ppl.errors import DataError
from mortality_ppl.model.components.base import Component, Coords
from mortality_ppl.model.grid import age_widths, data_years, matern, middle_ages, principal_components
from mortality_ppl.model.priors import Contrasted, Parameter, Prior
from mortality_ppl.model.terms import Term

_GRID = ("year", "sex", "age")
_EFFECT_SD = 0.1  # on the log rate, of one standard deviation of the values
_LENGTH = 20.0
_FARTHEST = 5  # times the range of the fitted values


@dataclass(frozen=True, eq=False, repr=False)
class Covariate(Component):
    """Adds coefficient × (value − its mean in the data's years) to the log death rate.

    ``posterior[name]`` is the coefficient, per unit of the values. Its default prior is normal, and gives
    one standard deviation of the values an effect of about 10%.

    Parameters
    ----------
    name
        The coefficient's name in the posterior.
    values
        By year, and perhaps by sex and age: a ``DataArray``, a ``Series`` with such an index, a table with
        such columns and one of values, or a mapping from years. Years after the data are the future that
        forecasts assume. Beyond them the last value stays, with a warning. A value far outside those of the
        data's years, such as a code of -999, is refused.
    by_age
        Let the coefficient depart smoothly over the ages, by ``posterior[name + "_by_age"]``.
    by_cause
        Let it move the causes' shares too, by ``posterior[name + "_by_cause"]``.

    Examples
    --------
    >>> data = mp.simulate_population(seed=1, years=(2000, 2011), causes=[])
    >>> cold = {year: year % 3 for year in range(2000, 2021)}
    >>> fit = mp.AdditiveModel(data, components=[mp.Covariate("cold", cold)]).optimize()
    >>> fit.posterior["cold"].dims
    ('chain', 'draw')
    """

    name: str
    values: xr.DataArray
    _: KW_ONLY
    by_age: bool = False
    by_cause: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name.isidentifier():
            raise ValueError(f"a covariate's name is made of letters, digits and _, unlike {self.name!r}")
        object.__setattr__(self, "values", _labelled(self.name, self.values))

    def coords(self, data: MortalityData) -> Coords:
        return {"age_shape": np.arange(_age_shapes(data).shape[1])} if self._varies_by_age(data) else {}

    def parameters(self, data: MortalityData) -> Mapping[str, Parameter]:
        centred = self._centred(data, self.values["year"].values)
        self._refuse_outliers(data, centred)
        spread = self._centred(data, data_years(data)).std() or np.abs(centred).max() or 1.0
        whole = Prior("Normal", mu=0, sigma=_EFFECT_SD / spread)
        half = Prior("Normal", mu=0, sigma=_EFFECT_SD / spread / 2)
        found = {self.name: Parameter(whole, ())}
        if self._varies_by_age(data):
            found[f"{self.name}_by_age"] = Contrasted(
                half, ("age_shape",), basis=_age_shapes(data), dim="age"
            )
        if self._varies_by_cause(data):
            found[f"{self.name}_by_cause"] = Parameter(whole, ("cause",))
        return found

    def terms(self, data: MortalityData, years: np.ndarray) -> Sequence[Term]:
        values = self._centred(data, years)
        found = [Term(self.name, values)]
        if self._varies_by_age(data):
            each_age = np.eye(data.deaths.sizes["age"])
            found.append(Term(f"{self.name}_by_age", values[..., None] * each_age))
        if self._varies_by_cause(data):
            found.append(Term(f"{self.name}_by_cause", values, by_cause=True))
        return found

    def warnings(self, data: MortalityData, years: np.ndarray) -> Sequence[str]:
        first, last = self.values["year"].values[[0, -1]]
        found = []
        if years.max() > last:
            found.append(f"The covariate {self.name} has no values after {last}, so that year's is kept.")
        if years.min() < first:
            found.append(f"The covariate {self.name} has no values before {first}, so that year's is taken.")
        if not self._centred(data, data_years(data)).any():
            found.append(f"The covariate {self.name} does not change in the data, so its effect is a guess.")
        return found

    def describe(self) -> str:
        first, last = self.values["year"].values[[0, -1]]
        varies = [dim for dim, chosen in (("age", self.by_age), ("cause", self.by_cause)) if chosen]
        effect = f", with an effect that varies by {' and '.join(varies)}" if varies else ""
        return f"the covariate {self.name}, given for {first} to {last}{effect}"

    def __repr__(self) -> str:
        return f"Covariate({self.describe().removeprefix('the covariate ')})"

    def _refuse_outliers(self, data: MortalityData, centred: np.ndarray) -> None:
        """The limit widens with the years after the data, so that a steady trend stays within it."""
        years = self.values["year"].values
        fitted = data_years(data)
        span = np.ptp(self._centred(data, fitted))
        limit = _FARTHEST * span * (1 + (years - fitted[-1]) / len(fitted))
        far = (years > fitted[-1]) & (np.abs(centred).max(axis=(1, 2)) > limit)
        if span > 0 and far.any():
            seen = self.values.sel(year=fitted).values
            given = self.values.sel(year=years[far][0]).values.ravel()
            raise DataError(
                f"The covariate {self.name} is {given[np.abs(given - seen.mean()).argmax()]:g} in "
                f"{years[far][0]}, far outside the {seen.min():g} to {seen.max():g} of the data's years, so "
                "its effect there is unknown. If that marks a missing value, give a number or end the series "
                "before it."
            )

    def _varies_by_age(self, data: MortalityData) -> bool:
        return self.by_age and data.deaths.sizes["age"] > 1

    def _varies_by_cause(self, data: MortalityData) -> bool:
        return self.by_cause and data.deaths.sizes["cause"] > 1

    def _centred(self, data: MortalityData, years: np.ndarray) -> np.ndarray:
        """(year, sex, age), where an axis that the values lack has length 1."""
        given = self.values["year"].values
        if missing := sorted(set(data_years(data).tolist()) - set(given.tolist())):
            raise DataError(f"The covariate {self.name} has no value for {missing[0]}, a year of the data.")
        values = self._on_groups(data)
        fitted = values[data_years(data) - given[0]]
        centre = np.where(np.ptp(fitted, axis=0) > 0, fitted.mean(axis=0), fitted[0])
        return values[(np.clip(years, given[0], given[-1]) - given[0]).astype(int)] - centre

    def _on_groups(self, data: MortalityData) -> np.ndarray:
        """The values for the data's sexes, and their mean over the ages in each of its groups."""
        values = self.values
        if "sex" in values.dims:
            sexes = data.deaths["sex"].values
            if missing := [sex for sex in sexes if sex not in values["sex"].values]:
                raise DataError(f"The covariate {self.name} has no values for the sex {missing[0]}.")
            values = values.sel(sex=sexes)
        found = values.expand_dims([dim for dim in _GRID if dim not in values.dims]).transpose(*_GRID).values
        if "age" not in values.dims:
            return found
        above = values["age"].values[:, None] - data.deaths["age"].values
        inside = (above >= 0) & (above < age_widths(data))
        if not inside.any(axis=0).all():
            label = data.age_labels[int(inside.any(axis=0).argmin())]
            raise DataError(f"The covariate {self.name} has no values for the ages {label}.")
        return found @ (inside / inside.sum(axis=0))


def _age_shapes(data: MortalityData) -> np.ndarray:
    """(age, shape): smooth shapes with mean 0 over the ages."""
    ages = data.deaths.sizes["age"]
    centre = np.eye(ages) - 1 / ages
    variances, axes = principal_components(centre @ matern(middle_ages(data), _LENGTH) @ centre)
    count = min(ages - 1, 2 + int(age_widths(data).sum()) // 12)
    return axes[:, :count] * np.sqrt(variances[:count])


def _labelled(name: str, values: Any) -> xr.DataArray:
    """The values with their dims in order, for every year from their first to their last."""
    if isinstance(values, Mapping):
        values = pd.Series(values)
    if isinstance(values, pd.DataFrame):
        labels = [dim for dim in _GRID if dim in values.columns]
        values = (values.set_index(labels) if labels else values).squeeze("columns")
    if isinstance(values, pd.Series):
        values = values.rename_axis("year") if values.index.names == [None] else values
        if values.index.has_duplicates:
            raise DataError(
                f"The covariate {name} has two values for {values.index[values.index.duplicated()][0]}."
            )
        values = values.to_xarray()
    if not isinstance(values, xr.DataArray) or "year" not in values.dims:
        raise TypeError(f"the covariate {name} needs one series of values by year, such as {{2020: 1.5}}")
    if unlabelled := [dim for dim in values.dims if dim not in _GRID or dim not in values.indexes]:
        raise ValueError(f"the covariate {name} takes labelled dims among {_GRID}, unlike {unlabelled[0]!r}")
    years = values["year"].values
    if years.dtype.kind not in "iuf" or not ((years >= 1000) & (years <= 3000) & (years % 1 == 0)).all():
        raise ValueError(f"the covariate {name} needs calendar years such as 2020, not {years[0]!r}")
    whole = np.arange(years.min(), years.max() + 1).astype(int)
    values = values.reset_coords(drop=True).astype(float).reindex(year=whole)
    values = values.transpose(*_GRID, missing_dims="ignore")
    if (bad := ~np.isfinite(values.values)).any():
        raise DataError(f"The covariate {name} lacks a number in {whole[np.argwhere(bad)[0, 0]]}.")
    return values.copy()
