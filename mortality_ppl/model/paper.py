"""The model of Hirz, Schmock and Shevchenko (2017) in plain PyMC, to read and to copy.

With whole counts, no masked cell and a cause "other", it is the model that ``AdditiveModel(data,
trend=ArctanTrend(), explicit_factors=True)`` builds. The tests hold that graph to this one.
"""

from collections.abc import Mapping

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from mortality_ppl.data.mortality import MortalityData
from mortality_ppl.model.components.curves import usual_rates


def paper_model(data: MortalityData, smoothing: Mapping[str, float], order: int = 1) -> pm.Model:
    """``smoothing`` gives c for any of alpha, beta, u and v, and ``order`` is that of the differences."""
    factors = [cause for cause in data.deaths["cause"].values if cause != "other"]
    deaths = data.deaths.sel(cause=[*factors, "other"])
    year = deaths["year"].values[:, None, None]
    arctan = np.arctan((year - (year[0] - 1)) / 150)  # ζ is the year before the data, and η = 1/150
    clock = (arctan - arctan[-1]) / (arctan[-1] - arctan[-2])  # T: 0 in the last year, and −1 a year before

    with pm.Model(coords={**deaths.indexes, "factor": factors}) as model:
        covariance = 1 + np.eye(deaths.sizes["age"])  # around a usual table: in common, and by age
        alpha = pm.MvNormal("alpha", np.log(2 * usual_rates(data)), covariance, dims=("sex", "age"))
        beta = pm.Normal("beta", 0, 0.05, dims=("sex", "age"))
        u = pm.Normal("u", 0, 3, dims=("sex", "age", "factor"))
        v = pm.Normal("v", 0, 0.1, dims=("sex", "age", "factor"))
        for name, c in smoothing.items():
            pm.Potential(f"{name}_smoothing", -c * pt.sum(pt.diff(model[name], order, axis=1) ** 2))
        sigma = pm.HalfNormal("sigma", 0.25, dims="factor")
        factor = pm.Gamma("lambda", mu=1, sigma=sigma, dims=("year", "factor"))

        x = alpha + beta * clock
        rate = pt.where(x < 0, pt.exp(x) / 2, 1 - pt.exp(-x) / 2)  # the Laplace distribution function
        odds = pt.exp(u + v * clock[..., None])  # of each cause against "other", which has no factor
        other = data.exposure.values[..., None] * rate[..., None] / (1 + odds.sum(-1, keepdims=True))
        mean = pt.concatenate([other * odds * factor[:, None, None], other], axis=-1)
        pm.Poisson("deaths", mean, observed=deaths.values, dims=deaths.dims)
    return model
