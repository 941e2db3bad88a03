"""Labelled results as flat tables with intervals, for the plots, the report and the commands."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from mortality_ppl.data.mortality import ALL_CAUSES, MortalityData, age_label
from mortality_ppl.notes import keeps_notes
from mortality_ppl.projection.causes import Subject
from mortality_ppl.projection.intervals import check_level, summarise
from mortality_ppl.projection.life_tables import life_expectancy


@keeps_notes
def expectancy_table(fit: Subject, year: int | list[int], level: float, **options: Any) -> pd.DataFrame:
    """`life_expectancy`'s mean, lower and upper by sex and age, and by year if there are several."""
    return interval_table(life_expectancy(fit, year, level=level, **options), level)


def interval_table(values: xr.DataArray, level: float) -> pd.DataFrame:
    """The mean, lower and upper of each cell: over a fit's draws, or from an observed value's own error."""
    check_level(level)
    draws = values.expand_dims([dim for dim in ("chain", "draw") if dim not in values.dims])
    draws = draws.transpose("chain", "draw", ...)
    cells = draws.isel(chain=0, draw=0)
    table = pd.DataFrame(summarise("x", draws.values, level), cells.to_series().index)
    table = table.set_axis(["mean", "lower", "upper"], axis=1)
    if "standard_error" in cells.coords:
        margin = ndtri((1 + level) / 2) * cells["standard_error"].values.ravel()
        return table.assign(lower=np.maximum(table["mean"] - margin, 0), upper=table["mean"] + margin)
    if "lower" in cells.coords:
        return table.assign(lower=cells["lower"].values.ravel(), upper=cells["upper"].values.ravel())
    return table


def in_brackets(table: pd.DataFrame, form: str) -> pd.Series:
    """An `interval_table` as one column of text, such as "1.2 (1.0 to 1.4)"."""
    texts = [
        f"{mean:{form}}" if np.isnan(lower) else f"{mean:{form}} ({lower:{form}} to {upper:{form}})"
        for mean, lower, upper in table.to_numpy()
    ]
    return pd.Series(texts, table.index)


def sum_of_causes(values: xr.DataArray, label: str) -> xr.DataArray:
    """As one cause of this name. The causes' observed counts are independent."""
    total = values.sum("cause", skipna=False).expand_dims(cause=[label]).transpose(*values.dims)
    if "standard_error" not in values.coords:
        return total
    variance = (values["standard_error"] ** 2).sum("cause", skipna=False)
    return total.assign_coords(standard_error=(total.dims, np.sqrt(variance.values).reshape(total.shape)))


def with_all_causes(values: xr.DataArray) -> xr.DataArray:
    """Totals are taken in each draw, since the limits of intervals do not add up."""
    if values.sizes["cause"] == 1:
        return values
    return xr.concat([values, sum_of_causes(values, ALL_CAUSES)], "cause")


def with_all_ages(values: xr.DataArray) -> xr.DataArray:
    if "age" not in values.dims:
        return values
    labels = np.array([*values["age"].values.tolist(), "all"], object)
    total = values.sum("age", skipna=False)
    return xr.concat([values.drop_vars("age"), total], "age").assign_coords(age=labels)


def forecast_table(forecast: xr.Dataset) -> pd.DataFrame:
    """`forecast_rates` with a row for each year, sex and lowest age. An open group has no age_width."""
    shares = {
        f"share_{str(name).split()[0]}": forecast["share"].sel(source=name, drop=True)
        for name in forecast["source"].values
    }
    table = forecast.drop_dims("source").assign(shares).to_dataframe(["year", "sex", "age"])
    return table.replace({"age_width": {np.inf: np.nan}})


def tidy_tables(data: MortalityData) -> dict[str, pd.DataFrame]:
    """The deaths and the exposure in the layout that `read_csv` reads."""
    arrays = {"deaths": data.deaths, "exposure": data.to_dataset()["exposure"]}
    return {
        name: array.assign_coords(age=data.age_labels).to_series().rename(name).reset_index()
        for name, array in arrays.items()
    }


def people_table(people: xr.Dataset, level: float) -> pd.DataFrame:
    """A projection by year, sex, five-year group and cause, each with "all". Only all causes have people."""
    starts = np.flatnonzero((people["age"] % 5 == 0) | (people["age"] == people["age"][0]))
    groups = map(age_label, people["age"].values[starts], np.add.reduceat(people["age_width"].values, starts))
    labels = {dim: people[dim].values.tolist() for dim in people["deaths"].dims[2:]} | {"age": list(groups)}
    parts = []
    for name in ("people", "exposure", "deaths"):
        counts = people[name] if name == "deaths" else people[name].expand_dims("cause", -1)
        own = labels | ({"cause": [ALL_CAUSES]} if counts.sizes["cause"] == 1 else {})
        values = np.add.reduceat(counts.values, starts, axis=-2)
        for axis, dim in enumerate(("sex", "age", "cause"), -3):
            if own[dim] != [ALL_CAUSES]:
                values = np.concatenate([values, values.sum(axis, values.dtype, keepdims=True)], axis)
                own[dim] = [*own[dim], "all"]
        index = pd.MultiIndex.from_product(list(own.values()), names=list(own))
        parts.append(pd.DataFrame(summarise(name, values, level), index))
    return pd.concat([part.reindex(parts[-1].index) for part in parts], axis=1)
