"""The effect of something that is known by year or by population, such as cold winters or income."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from mortality_ppl.data.mortality import MortalityData
from mortality_ppl.errors import DataError
from mortality_ppl.model.components.base import Component, Coords
from mortality_ppl.model.grid import age_widths, data_years, matern, middle_ages, principal_components
from mortality_ppl.model.priors import Contrasted, Parameter, Prior
from mortality_ppl.model.terms import Term

_POPULATION = "population"
_DIMS = (_POPULATION, "year", "sex", "age")
_EFFECT_SD = 0.1  # on the log rate, of one standard deviation of the values
_LENGTH = 20.0
_FARTHEST = 5  # times the range of the fitted values


class _Scale(NamedTuple):
    """Of the values in the data: their ``centre`` (sex, age), their ``spread``, and whether they vary."""

    centre: np.ndarray
    spread: float
    varies: bool


@dataclass(frozen=True, eq=False, repr=False)
class Covariate(Component):
    """Adds coefficient × (value − its mean in the data) to the log death rate.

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

        For a `CoherentModel` they may be by population, or by population and year: also as a mapping from
        the populations to numbers or to series, or as a table with a column for each. The populations share
        the coefficient, and the mean is that of them all.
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
        if self.name in _DIMS:
            raise ValueError(f"the name {self.name!r} is taken by a dim; rename the covariate")
        object.__setattr__(self, "values", _labelled(self.name, self.values))

    def coords(self, data: MortalityData) -> Coords:
        return {"age_shape": np.arange(_age_shapes(data).shape[1])} if self._varies_by_age(data) else {}

    def parameters(self, data: MortalityData) -> Mapping[str, Parameter]:
        spread = self._scale(data).spread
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
        values = self._on_groups(data, self.values, years)[0] - self._scale(data).centre
        found = [Term(self.name, values)]
        if self._varies_by_age(data):
            each_age = np.eye(data.deaths.sizes["age"])
            found.append(Term(f"{self.name}_by_age", values[..., None] * each_age))
        if self._varies_by_cause(data):
            found.append(Term(f"{self.name}_by_cause", values, by_cause=True))
        return found

    def warnings(self, data: MortalityData, years: np.ndarray) -> Sequence[str]:
        first, last = self.values["year"].values[[0, -1]] if "year" in self.values.dims else (-np.inf, np.inf)
        found = []
        if years.max() > last:
            found.append(f"The covariate {self.name} has no values after {last}, so that year's is kept.")
        if years.min() < first:
            found.append(f"The covariate {self.name} has no values before {first}, so that year's is taken.")
        if not self._scale(data).varies:
            found.append(f"The covariate {self.name} does not change in the data, so its effect is a guess.")
        return found

    def describe(self) -> str:
        given = " by population" * self._by_population
        if "year" in self.values.dims:
            given += " for {} to {}".format(*self.values["year"].values[[0, -1]])
        varies = [dim for dim, chosen in (("age", self.by_age), ("cause", self.by_cause)) if chosen]
        effect = f", with an effect that varies by {' and '.join(varies)}" if varies else ""
        return f"the covariate {self.name}, given{given}{effect}"

    def __repr__(self) -> str:
        return f"Covariate({self.describe().removeprefix('the covariate ')})"

    def of_each(self, populations: Mapping[str, MortalityData]) -> dict[str, Covariate]:
        """For `CoherentModel`: the covariate of each of its ``populations``, by name."""
        if not self._by_population:
            return dict.fromkeys(populations, self)
        given = self.values[_POPULATION].values.tolist()
        if missing := [name for name in populations if name not in given]:
            raise DataError(
                f"The covariate {self.name} has no values for the population {missing[0]}, only for "
                f"{_some(given)}."
            )
        values = self.values.sel({_POPULATION: list(populations)})
        _refuse_gaps(self.name, values)
        data = next(iter(populations.values()))
        scale = self._scale_of(data, values)
        options: dict[str, Any] = {"by_age": self.by_age, "by_cause": self.by_cause, **scale._asdict()}
        return {
            name: MemberCovariate(self.name, values.sel({_POPULATION: name}, drop=True), **options)
            for name in populations
        }

    def _scale(self, data: MortalityData) -> _Scale:
        if self._by_population:
            given = _some(self.values[_POPULATION].values.tolist())
            raise DataError(
                f"The covariate {self.name} has values for {given}. One population needs them by calendar "
                "years such as 2020; several need a CoherentModel."
            )
        return self._scale_of(data, self.values)

    def _scale_of(self, data: MortalityData, values: xr.DataArray) -> _Scale:
        """It refuses outliers. Their limit widens with the years, so that a steady trend stays within it."""
        known = data_years(data)
        years = values["year"].values if "year" in values.dims else known
        if missing := sorted(set(known.tolist()) - set(years.tolist())):
            raise DataError(f"The covariate {self.name} has no value for {missing[0]}, a year of the data.")
        given = self._on_groups(data, values, years)
        fitted = given[:, known - years[0]].reshape(-1, *given.shape[2:])
        centre = np.where(np.ptp(fitted, axis=0) > 0, fitted.mean(axis=0), fitted[0])
        span = np.ptp(fitted - centre)
        distance = np.abs(given - centre)
        limit = _FARTHEST * span * (1 + (years - known[-1]) / len(known))
        far = (years > known[-1]) & (distance.max(axis=(0, 2, 3)) > limit)
        if span > 0 and far.any():
            first = far.argmax()
            raise DataError(
                f"The covariate {self.name} is {given[:, first].flat[distance[:, first].argmax()]:g} in "
                f"{years[first]}, far outside the {fitted.min():g} to {fitted.max():g} of the data's years, "
                "so its effect there is unknown. If that marks a missing value, give a number or end the "
                "series before it."
            )
        return _Scale(centre, float((fitted - centre).std() or distance.max() or 1.0), bool(span > 0))

    @property
    def _by_population(self) -> bool:
        return _POPULATION in self.values.dims

    def _varies_by_age(self, data: MortalityData) -> bool:
        return self.by_age and data.deaths.sizes["age"] > 1

    def _varies_by_cause(self, data: MortalityData) -> bool:
        return self.by_cause and data.deaths.sizes["cause"] > 1

    def _on_groups(self, data: MortalityData, values: xr.DataArray, years: np.ndarray) -> np.ndarray:
        """(population, year, sex, age), as means over the ages in each of the data's groups.

        A year without values takes the nearest one's. Any other axis that the values lack has length 1.
        """
        if "year" in values.dims:
            values = values.sel(year=np.clip(years, *values["year"].values[[0, -1]]).astype(int))
        else:
            values = values.expand_dims(year=len(years))
        if "sex" in values.dims:
            sexes = data.deaths["sex"].values
            if missing := [sex for sex in sexes if sex not in values["sex"].values]:
                raise DataError(f"The covariate {self.name} has no values for the sex {missing[0]}.")
            values = values.sel(sex=sexes)
        found = values.expand_dims([dim for dim in _DIMS if dim not in values.dims]).transpose(*_DIMS).values
        if "age" not in values.dims:
            return found
        above = values["age"].values[:, None] - data.deaths["age"].values
        inside = (above >= 0) & (above < age_widths(data))
        if not inside.any(axis=0).all():
            label = data.age_labels[int(inside.any(axis=0).argmin())]
            raise DataError(f"The covariate {self.name} has no values for the ages {label}.")
        return found @ (inside / inside.sum(axis=0))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MemberCovariate(Covariate):
    """One population's values of a covariate that differs by population, with the `_Scale` of them all."""

    centre: np.ndarray
    spread: float
    varies: bool

    def __post_init__(self) -> None:
        """The group's values were checked, and one population's may be a single number."""

    def describe(self) -> str:
        return super().describe().replace(", given", ", given by population")

    def _scale(self, data: MortalityData) -> _Scale:
        return _Scale(self.centre, self.spread, self.varies)


def _some(names: Sequence[str]) -> str:
    return ", ".join(names[:3]) + f" and {len(names) - 3} more" * (len(names) > 3)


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
        nested = any(isinstance(each, Mapping | pd.Series) for each in values.values())
        values = pd.concat({key: pd.Series(x) for key, x in values.items()}) if nested else pd.Series(values)
    if isinstance(values, pd.DataFrame):
        values = _one_series(name, values)
    if isinstance(values, pd.Series):
        values = _with_named_labels(name, values).to_xarray()
    if not isinstance(values, xr.DataArray) or not {"year", _POPULATION} & set(values.dims):
        raise TypeError(
            f"the covariate {name} needs one series of values by year or by population, such as {{2020: 1.5}}"
        )
    if unlabelled := [dim for dim in values.dims if dim not in _DIMS or dim not in values.indexes]:
        raise ValueError(f"the covariate {name} takes labelled dims among {_DIMS}, unlike {unlabelled[0]!r}")
    values = values.reset_coords(drop=True).astype(float).transpose(*_DIMS, missing_dims="ignore")
    if _POPULATION in values.dims:
        values = values.assign_coords({_POPULATION: [str(label) for label in values[_POPULATION].values]})
    if "year" in values.dims:
        years = values["year"].values
        if not _are_years(years, 1000):
            raise ValueError(f"the covariate {name} needs calendar years such as 2020, not {years[0]!r}")
        values = values.reindex(year=np.arange(years.min(), years.max() + 1).astype(int))
    if _POPULATION not in values.dims:  # a table may hold other populations than the model's
        _refuse_gaps(name, values)
    return values.copy()


def _one_series(name: str, table: pd.DataFrame) -> pd.Series:
    """From a long table, or from a wide one with a column for each population or each year."""
    labels = [column for column in table if column in _DIMS]
    others = [column for column in table if column not in _DIMS]
    if _POPULATION not in labels and len(others) == 2:  # one may name the populations, as "district" would
        texts = [column for column in others if not pd.api.types.is_numeric_dtype(table[column])]
        labels += [column for column in others if column != name] if name in others else texts
    if labels:
        table = table.set_index(labels, append=any(table.index.names))
    if name in table or table.shape[1] == 1:
        return table[name if name in table else table.columns[0]]
    return table.stack()


def _with_named_labels(name: str, values: pd.Series) -> pd.Series:
    """Labels under any other name than a dim's are years if they look so, and else populations."""
    dims = [
        dim
        if dim in _DIMS
        else "year"
        if _are_years(values.index.unique(i).to_numpy(), 1500)
        else _POPULATION
        for i, dim in enumerate(values.index.names)
    ]
    if len(set(dims)) < len(dims):
        raise ValueError(f"the covariate {name} needs one series of values, with labels named among {_DIMS}")
    if values.index.has_duplicates:
        raise DataError(
            f"The covariate {name} has two values for {values.index[values.index.duplicated()][0]}."
        )
    return values.rename_axis(dims)


def _are_years(labels: np.ndarray, earliest: int) -> bool:
    labels = np.array(labels.tolist())  # a wide table's may be held as objects
    return labels.dtype.kind in "iuf" and bool(
        ((labels >= earliest) & (labels <= 3000) & (labels % 1 == 0)).all()
    )


def _refuse_gaps(name: str, values: xr.DataArray) -> None:
    if (bad := ~np.isfinite(values.values)).any():
        first = values[tuple(np.argwhere(bad)[0])]
        where = [
            f"{word} {first[dim].item()}"
            for word, dim in (("for", _POPULATION), ("in", "year"))
            if dim in values.dims
        ]
        raise DataError(f"The covariate {name} lacks a number {' '.join(where)}.")
