"""The capital's own backtest: an annuity's real revisions against the spread that the SCR allowed for.

Each year from 1994 to 2019 is fitted on its last 30 years, at ages 50 to 99. A man and a woman of 65 have a
pension, valued at 2%. The revision is what the next year's fit changes in the value of their later payments.
The spread is the SCR's change in assumptions, as a normal distribution's standard deviation.
"""

import warnings
from statistics import NormalDist

import loky
import numpy as np
import pandas as pd

import mortality_ppl as mp
from benchmarks import paper
from benchmarks.page import conclude, table

COUNTRIES = ("ESP", "JPN", "POL")
YEARS = range(1993, 2020)
INTEREST = 0.02
SCR_IN_SD = NormalDist().inv_cdf(0.995)
BOOK = pd.DataFrame({"sex": ["f", "m"], "age": 65, "benefit": 1, "product": "annuity", "count": 100})


def revisions(code):
    """By year, the revision in the previous year's standard deviations."""
    warnings.simplefilter("ignore")
    data = paper.recent(code, ages=(50, 99))
    survivors = BOOK.assign(age=66)
    found = {}
    expected = spread = None
    for year in YEARS:
        model = mp.AdditiveModel(data.select(years=(year - 29, year)))
        fit = model.sample(seed=year, sampler="laplace", cores=1)
        if expected is not None:
            revised = mp.best_estimate(fit, survivors, year + 1, discount=INTEREST).total.mean().item()
            found[year] = (revised - expected) / (1 + INTEREST) / spread
        expected = mp.best_estimate(fit, survivors, year + 2, discount=INTEREST).total.mean().item()
        capital = mp.solvency_capital(
            fit, BOOK, year + 1, discount=INTEREST, pandemic=False, events="poisson"
        )
        spread = capital.scr_assumptions / SCR_IN_SD
    return pd.Series(found)


def main():
    with loky.ProcessPoolExecutor() as pool:
        found = pd.DataFrame(dict(zip(COUNTRIES, pool.map(revisions, COUNTRIES), strict=True)))
    groups = {"All": found} | {code: found[[code]] for code in COUNTRIES}
    rows = [
        {
            "Countries": name,
            "Revisions": part.size,
            "Their size, against the spread (target 0.8 to 1.1)": np.sqrt((part.values**2).mean()),
            "Their mean": part.values.mean(),
            "Beyond the SCR": int((part.values > SCR_IN_SD).sum()),
        }
        for name, part in groups.items()
    ]
    table(rows)
    conclude({"revisions of 0.8 to 1.1 times the spread": 0.8 <= np.sqrt((found.values**2).mean()) <= 1.1})


if __name__ == "__main__":
    main()
