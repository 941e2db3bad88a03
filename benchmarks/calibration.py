"""Simulation-based calibration: the rank of a true value among the posterior's draws is uniform."""

import warnings
from dataclasses import replace

import numpy as np
import xarray as xr
from scipy import stats

import mortality_ppl as mp
from benchmarks.page import conclude

FITS, DRAWS, THIN = 300, 99, 3
LEVELS = {
    "alpha": mp.Prior("Normal", mu=-3.5, sigma=0.5),
    "u": mp.Prior("Normal", mu=0, sigma=0.5),
}
SLOPES = {"beta": mp.Prior("Normal", mu=-0.02, sigma=0.01), "v": mp.Prior("Normal", mu=0, sigma=0.02)}
PAPER = {"trend": mp.ArctanTrend(), "priors": LEVELS | SLOPES}
STOCHASTIC = {"priors": LEVELS, "trend": mp.StochasticTrend()}
RUNS = {
    "The paper's trend, NUTS": (PAPER, "nuts"),
    "`StochasticTrend`, NUTS": (STOCHASTIC, "nuts"),
    "`StochasticTrend`, Laplace": (STOCHASTIC, "laplace"),
}


def ranks(options, sampler):
    """(fit, parameter), from 0 to `DRAWS`."""
    coords = {"year": np.arange(2000, 2012), "sex": ["female"], "age": [60, 65]}
    exposure = xr.DataArray(np.full((12, 1, 2), 200_000.0), coords)
    blank = mp.MortalityData(1 + 0 * exposure.expand_dims(cause=["heart", "other"], axis=-1), exposure)
    model = mp.AdditiveModel(blank, **options)
    prior, found = mp.prior_predictive(model, FITS, seed=1), []
    for i in range(FITS):
        truth, deaths = (
            prior[g].to_dataset().isel(chain=0, draw=i, drop=True) for g in ("prior", "prior_predictive")
        )
        data = mp.MortalityData(deaths["deaths"], exposure, simulated=True)
        fit = replace(model, data=data).sample(
            DRAWS, chains=1, sampler=sampler, thin=THIN, seed=i, progress=False
        )
        found.append(
            np.concatenate(
                [(fit.posterior[name].values[0] < truth[name].values).sum(axis=0) for name in truth],
                axis=None,
            )
        )
    return np.array(found)


def main():
    warnings.simplefilter("ignore")  # one short chain has no R-hat
    print(
        "| Model | Parameters | 90% intervals hold the truth | Lowest p of uniform ranks | Its limit |\n"
        + "|---" * 5
        + "|"
    )
    missed = False
    for name, run in RUNS.items():
        table = ranks(*run)
        p = [stats.chisquare(np.bincount(column // 10, minlength=10)).pvalue for column in table.T]
        inside = ((table >= 5) & (table < 95)).mean()
        print(f"| {name} | {len(p)} | {inside:.1%} | {min(p):.2g} | {0.05 / len(p):.1g} |", flush=True)
        missed |= min(p) < 0.05 / len(p)
    conclude({"uniform ranks": not missed})


if __name__ == "__main__":
    main()
