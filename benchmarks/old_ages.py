"""An annuity's value on a fit that ends at 85+, against the same on a fit to 100+; and the UK's pensioners.

The fits are `StochasticTrend` on 1990 to 2019 from age 50, and interest is 2%.
"""

import warnings

import pandas as pd

import mortality_ppl as mp
from benchmarks import paper
from benchmarks.page import conclude, table

BOOK = pd.DataFrame({"sex": list("fmfm"), "age": [65, 65, 84, 84], "benefit": 1, "product": "annuity"})


def national(code, top, years=(1990, 2019), draws=250):
    files = sorted((paper.DATA / "recent" / code).iterdir())[:2]
    data = mp.read_data(*files).select(years=years, ages=(50, None)).group_ages(list(range(50, top + 1, 5)))
    return mp.AdditiveModel(data).sample(draws, seed=1, sampler="laplace")


def closures():
    errors = {}
    for code in ("AUS", "AUT", "DNK", "ESP", "FRA", "GBR", "JPN", "NLD", "POL"):
        short, whole = national(code, 85), national(code, 100)
        right = mp.best_estimate(whole, BOOK, whole.next_year, discount=0.02).by_policy
        for name, closure in {
            "Converging": "converging",
            "Kannisto": "kannisto",
            "The fit to 100+": whole,
        }.items():
            gaps = (
                mp.best_estimate(short, BOOK, short.next_year, discount=0.02, closure=closure).by_policy
                / right
                - 1
            )
            errors |= {
                (name, age, code, sex): gap
                for age, sex, gap in zip(BOOK["age"], BOOK["sex"], gaps, strict=True)
            }
    errors = pd.Series(errors).rename_axis(["Closure", "Age", "country", "sex"])
    grouped = errors.groupby(["Closure", "Age"], sort=False)
    found = pd.DataFrame({"Mean error": grouped.mean(), "Lowest": grouped.min(), "Highest": grouped.max()})
    table(found.map("{:+.1%}".format).reset_index())
    australia = errors.xs(("Converging", 65, "AUS"), level=[0, 1, 2]).abs().max()
    return {"Australia within 1.5% at 65": australia <= 0.015}


def pensioners():
    folder, nation = paper.DATA / "insured/cmi_pensioners", national("GBR", 100, (1974, 2003), 500)
    data = mp.read_data(folder / "deaths.csv", folder / "exposure.csv").select(ages=(60, 99)).group_ages(5)
    fit, book = (
        mp.experience_model(data, nation).sample(seed=1, progress=False),
        BOOK[1:2].assign(count=10**5),
    )
    own, theirs = (mp.solvency_capital(each, book, each.next_year, discount=0.02) for each in (fit, nation))
    print(
        "The CMI's male pensioners of 1983 to 2003 are fitted on the UK's trend. They have "
        f"{mp.departure(fit)['ratio'].iloc[-1]:.2f} of the nation's mortality. For annuities at 65 the "
        f"{own.view} SCR is {own.scr / own.best_estimate:.1%} of the best estimate, against "
        f"{theirs.scr / theirs.best_estimate:.1%} on the nation's fit."
    )
    return {
        "a one-year SCR on the pensioners' converged fit": fit.convergence.converged
        and own.view == "one-year"
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    conclude(closures() | pensioners())
