"""Simulation-based calibration: the rank of a true value among the posterior's draws is uniform."""

import sys
import warnings
from dataclasses import replace

import numpy as np
import xarray as xr
from scipy import stats

import mortality_ppl as mp

FITS, DRAWS, THIN = 200, 99, 3
PRIORS = {
    "alpha": mp.Prior("Normal", mu=-3.5, sigma=0.5),
    "beta": mp.Prior("Normal", mu=-0.02, sigma=0.01),
    "u": mp.Prior("Normal", mu=0, sigma=0.5),
    "v": mp.Prior("Normal", mu=0, sigma=0.02),
}


def main():
    warnings.simplefilter("ignore", mp.ConvergenceWarning)  # one short chain has no R-hat
    coords = {"year": np.arange(2000, 2012), "sex": ["female"], "age": [60, 65]}
    exposure = xr.DataArray(np.full((12, 1, 2), 20_000.0), coords)
    blank = mp.MortalityData(0 * exposure.expand_dims(cause=["heart", "other"], axis=-1), exposure)
    model = mp.AdditiveModel(blank, priors=PRIORS)
    prior = mp.prior_predictive(model, FITS, seed=1)
    ranks = []
    for i in range(FITS):
        truth, deaths = (
            prior[g].to_dataset().isel(chain=0, draw=i, drop=True) for g in ("prior", "prior_predictive")
        )
        data = mp.MortalityData(deaths["deaths"], exposure, simulated=True)
        fit = replace(model, data=data).sample(DRAWS, chains=1, thin=THIN, tune=60, seed=i, progress=False)
        ranks.append((fit.posterior[list(truth)] < truth).sum(("chain", "draw")))
    table = xr.concat(ranks, "fit").to_stacked_array("parameter", ["fit"])
    p = [stats.chisquare(np.bincount(column // 10, minlength=10)).pvalue for column in table.values.T]
    inside = ((table >= 5) & (table < 95)).mean().item()
    print(
        f"{FITS} fits of simulated data, {len(p)} parameters; 90% intervals hold the truth in {inside:.1%}."
    )
    print("χ² test of uniform ranks in ten bins, p:", ", ".join(f"{value:.2f}" for value in sorted(p)))
    sys.exit(bool(min(p) < 0.05 / len(p)))


if __name__ == "__main__":
    main()
