"""Deaths and people at 70 and over, projected from 1999 with no migration, against what happened."""

import warnings

import numpy as np
import pandas as pd

import mortality_ppl as mp
from benchmarks import whole
from benchmarks.page import conclude, table

ORIGIN, YEARS, OLD = 1999, [2009, 2019], slice(70, None)
OURS = "`StochasticTrend`"


def of_the_old(counts):
    return counts.sel(year=YEARS, age=OLD).sum([dim for dim in ("age", "cause") if dim in counts.dims])


def forecasts(past):
    fit = mp.AdditiveModel(past).sample(125, seed=1, sampler="laplace", progress=False)
    frozen = past.exposure[-1].drop_vars("year").expand_dims(year=YEARS)
    deaths = mp.predict_deaths(fit, frozen, seed=1)
    return {
        OURS: mp.project_population(fit, YEARS, seed=1),
        "Lee–Carter": mp.project_population(
            mp.LeeCarter(past, method="poisson").sample(500, seed=1), YEARS, seed=1
        ),
        "The frozen population": {"deaths": deaths, "exposure": frozen.broadcast_like(deaths.sum("cause"))},
    }


def scores(code):
    data = whole.read(code).select(ages=(50, None)).group_ages(list(range(50, 101)))
    for model, found in forecasts(data.select(years=(None, ORIGIN))).items():
        for name, label in (("deaths", "Deaths"), ("exposure", "People")):
            misses = np.log(of_the_old(found[name]) / of_the_old(getattr(data, name)))
            for year in YEARS:
                for own in misses.sel(year=year).transpose("sex", ...).values.reshape(2, -1):
                    lower, median, upper = np.quantile(own, [0.05, 0.5, 0.95])
                    crps = np.abs(own).mean() - np.abs(own - own[:, None]).mean() / 2
                    row = {"Error": abs(median), "Bias": median, "CRPS": crps, "Covers": lower <= 0 <= upper}
                    yield {"At 70 and over": label, "Year": year, "Model": model, **row}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    rows = pd.DataFrame(row for code in (*whole.CHOSEN_ON, *whole.OTHERS) for row in scores(code))
    means = (
        rows.groupby(["At 70 and over", "Year", "Model"], sort=False)
        .mean()
        .sort_index(level=[0, 1], sort_remaining=False)
    )
    shown = means.map("{:.1%}".format).assign(Covers=means["Covers"].map("{:.0%}".format))
    table(shown.reset_index())
    crps = means["CRPS"].unstack("Model")
    conclude(
        {
            f"the lowest CRPS for {what.lower()} in {year}": row.idxmin() == OURS
            for (what, year), row in crps.iterrows()
        }
    )
