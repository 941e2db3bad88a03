"""Data and estimates as tables."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from mortality_ppl.demography.life_tables import life_expectancy
from mortality_ppl.fitting.projection.base import Projection
from mortality_ppl.forecast.intervals import check_level, summarise
from mortality_ppl.notes import keeps_notes

if TYPE_CHECKING:
    from mortality_ppl.data import MortalityData
    from mortality_ppl.fitting.fit import Fit


def sigma_table(fit: Fit) -> pd.DataFrame:
    """The posterior mean and the 5% and 95% quantiles of σ, a row for each factor."""
    sigma = fit.variances().sel(cause=list(fit.model.factors)) ** 0.5
    values = sigma.stack(sample=("chain", "draw")).values
    columns = {
        "mean": values.mean(axis=1),
        "5%": np.quantile(values, 0.05, axis=1),
        "95%": np.quantile(values, 0.95, axis=1),
    }
    table = pd.DataFrame(columns, index=pd.Index(fit.model.factors, name="factor"))
    return table if fit.draws > 1 else table[["mean"]]


@keeps_notes
def expectancy_table(fit: Projection, year: int, level: float, **options: Any) -> pd.DataFrame:
    """`life_expectancy`'s mean, lower and upper by sex and age."""
    check_level(level)
    values = life_expectancy(fit, year, **options)
    index = pd.MultiIndex.from_product([values[dim].values for dim in ("sex", "age")], names=["sex", "age"])
    return pd.DataFrame(summarise("e", values.values, level), index).set_axis(
        ["mean", "lower", "upper"], axis=1
    )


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
    arrays = {"deaths": data.deaths, "exposure": data.exposure}
    return {
        name: array.assign_coords(age=data.age_labels).to_series().rename(name).reset_index()
        for name, array in arrays.items()
    }
