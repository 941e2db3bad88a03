"""Tables that run through the pandemic: Germany by cause, Poland's life expectancy, and the UK's long run."""

import sys
import warnings

import pandas as pd

import mortality_ppl as mp
from benchmarks import paper
from benchmarks.page import conclude, table

DRAWS = ("chain", "draw")
ANNUITY = pd.DataFrame({"sex": ["male"], "age": 65, "benefit": 1000, "product": "annuity", "count": 100_000})


def fitted(data):
    return mp.AdditiveModel(data).sample(seed=1, sampler="laplace", progress=False)


def germany():
    data = paper.causes("DEU")
    fit = fitted(data).thin(1000)
    total = mp.death_distribution(fit, 2025).predictive
    left = mp.life_table(fit, 2025, age=65, basis="cohort").loc[("male", 65), "e"]
    print(
        f"Germany is fitted by cause at ages 50 and over, up to 2024. It expects {total.mean():,.0f} deaths "
        f"in 2025, and {total.quantile(0.995):,.0f} in the worst case in 200. A man of 65 in 2025 has a "
        f"complete cohort life expectancy of {left:.1f} years."
    )
    later = data.select(years=(2023, 2024))
    deaths = mp.predict_deaths(fitted(data.select(years=(None, 2022))), later, seed=1).sum(
        ("sex", "age", "cause")
    )
    low, middle, high = deaths.quantile([0.05, 0.5, 0.95], DRAWS).values
    seen = later.deaths.sum(("sex", "age", "cause")).values
    for year, lower, upper, actual in zip(
        (2023, 2024), low / middle - 1, high / middle - 1, seen / middle - 1, strict=True
    ):
        print(
            f"From data up to 2022, the 90% band for {year} runs from {lower:+.1%} to {upper:+.1%}, and "
            f"{actual:+.1%} was observed."
        )
    print()
    held = ((low < seen) & (seen < high) & (high - low < 0.3 * middle)).all()
    return {"Germany's convergence": fit.convergence.converged, "Germany's deaths inside narrow bands": held}


def poland():
    found = {}
    for last in (2019, 2021, 2023):
        fit = fitted(paper.recent("POL", (last - 29, last), ages=(50, 94))).thin(1000)
        found[last] = (
            mp.life_expectancy(fit, 2024, basis="cohort", complete=False).sel(age=65).mean(DRAWS).to_series()
        )
    found = pd.DataFrame(found)
    print("Poland's curtate cohort life expectancy at 65 in 2024, by the last year of data:")
    table(found.reset_index().rename(columns=str))
    return {
        "Poland within a year of its outlook of 2019": (found.sub(found[2019], axis=0).abs() < 1).all(
            axis=None
        )
    }


def united_kingdom():
    fit = fitted(paper.recent("GBR", (1990, 2019), ages=(50, 94))).thin(2000)
    capital, later = (
        mp.solvency_capital(fit, ANNUITY, fit.next_year, discount=0.02),
        mp.life_expectancy(fit, 2045, basis="cohort", complete=False).sel(age=65),
    )
    print(
        f"Annuities to UK men of 65 need an SCR of {capital.scr / capital.best_estimate:.1%} of their value, "
        f"or {capital.scr_run_off / capital.best_estimate:.1%} in the run-off view. Of those who turn 65 in "
        f"2045, men outlive women in {(later.sel(sex='male') > later.sel(sex='female')).mean():.1%} of the "
        "paths."
    )
    return {}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {part.__name__: part for part in (germany, poland, united_kingdom)}
    conclude({text: met for name in sys.argv[1:] or parts for text, met in parts[name]().items()})
