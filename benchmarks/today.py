"""Tables that run through the pandemic: Germany by cause, Poland's life expectancy, and the UK's long run."""

import resource
import sys
import time
import warnings

import pandas as pd

import mortality_ppl as mp
from benchmarks import paper
from benchmarks.page import table

DRAWS = ("chain", "draw")
ANNUITY = pd.DataFrame({"sex": ["male"], "age": 65, "benefit": 1000, "product": "annuity", "count": 100_000})


def fitted(data, sampler="laplace"):
    return mp.AdditiveModel(data, trend=mp.StochasticTrend()).sample(seed=1, sampler=sampler, progress=False)


def germany():
    data = paper.causes("DEU")
    for sampler in ("laplace", "nuts"):
        start = time.perf_counter()
        fit = fitted(data, sampler)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        seconds = time.perf_counter() - start
        print(
            f"Germany, {sampler}: {seconds:.0f} s, {peak:.1f} GB, converged: {fit.convergence.converged}.",
            flush=True,
        )
    fit, term = fit.thin(1000), ANNUITY.assign(product="term", term=10, count=10_000)
    total, sigma = mp.death_distribution(fit, 2025).predictive, fit.posterior["sigma"].sel(factor="neoplasms")
    print(
        f"σ of neoplasms {sigma.mean():.3f}; deaths in 2025 {total.mean():,.0f}, "
        f"99.5% {total.quantile(0.995):,.0f}."
    )
    print(f"A man of 65 has {mp.life_table(fit, 2025, age=65).loc[('male', 65), 'e']:.1f} years to live.")
    scr = mp.solvency_capital(fit, term, discount=0.02).scr
    print(f"10,000 ten-year policies of 1,000 on such men need an SCR of {scr:,.0f}.")
    later = data.select(years=(2023, 2024))
    deaths = mp.predict_deaths(fitted(data.select(years=(None, 2022))), later, seed=1).sum(
        ("sex", "age", "cause")
    )
    low, middle, high = deaths.quantile([0.05, 0.5, 0.95], DRAWS).values
    seen = later.deaths.sum(("sex", "age", "cause")).values
    for year, *figures in zip(
        (2023, 2024), low / middle - 1, high / middle - 1, seen / middle - 1, strict=True
    ):
        print(
            "From 2022, the 90% band for {} runs from {:+.1%} to {:+.1%}; observed {:+.1%}.".format(
                year, *figures
            )
        )
    print()
    return fit.convergence.converged and ((low < seen) & (seen < high) & (high - low < 0.3 * middle)).all()


def poland():
    found = {}
    for last in (2019, 2021, 2023):
        fit = fitted(paper.recent("POL", (last - 29, last), ages=(50, 94))).thin(1000)
        found[last] = mp.life_expectancy(fit, 2024).sel(age=65).mean(DRAWS).to_series()
    found = pd.DataFrame(found)
    print("Poland's cohort life expectancy at 65 in 2024, by the last year of data:")
    table(found.reset_index().rename(columns=str))
    return (found.sub(found[2019], axis=0).abs() < 1).all(axis=None)


def united_kingdom():
    fit = fitted(paper.recent("GBR", (1990, 2019), ages=(50, 94))).thin(2000)
    capital, later = (
        mp.solvency_capital(fit, ANNUITY, discount=0.02),
        mp.life_expectancy(fit, 2045).sel(age=65),
    )
    print(
        f"UK men of 65: SCR {capital.scr / capital.best_estimate:.1%} of an annuity, run-off "
        f"{capital.scr_run_off / capital.best_estimate:.1%}. Of those who turn 65 in 2045, men outlive "
        f"women in {(later.sel(sex='male') > later.sel(sex='female')).mean():.1%} of the paths."
    )
    return True


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {part.__name__: part for part in (germany, poland, united_kingdom)}
    met = [parts[name]() for name in sys.argv[1:] or parts]
    sys.exit(not all(met))
