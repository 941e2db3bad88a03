"""Backtests on six countries, and on Australia by cause. Name "countries" or "causes" to run one part.

Ages 50 to 84 in five-year groups; the last 30 years up to 1997, 2002 and 2007; 1 to 10 years ahead.
"""

import sys
import time
import warnings

import pandas as pd

import mortality_ppl as mp
from benchmarks import paper

ORIGINS = (1997, 2002, 2007)
EUROPE = ("austria", "denmark", "france", "netherlands", "united_kingdom")
STOCHASTIC, LEE_CARTER, JUMP_OFF = "StochasticTrend", "Lee–Carter", "Lee–Carter from observed rates"


def countries():
    tables = {"australia": paper.australia_all_causes()}
    for name in EUROPE:
        folder = paper.DATA / "europe" / name
        tables[name] = mp.read_csv(folder / "deaths.csv", folder / "exposure.csv")
    return {name: data.select(ages=(50, 84)).group_ages(5) for name, data in tables.items()}


def run(data):
    """Each model's backtest, and the seconds of each StochasticTrend fit."""
    fits, seconds = {}, []

    def remembered(model, seed):
        key = (type(model.trend), int(model.data.deaths["year"][-1]))
        if key not in fits:
            start = time.perf_counter()
            fits[key] = model.sample(seed=seed, progress=False)
            seconds.extend([time.perf_counter() - start] * isinstance(model.trend, mp.StochasticTrend))
        return fits[key]

    models = {
        STOCHASTIC: (mp.AdditiveModel(data, trend=mp.StochasticTrend()), {"fitter": remembered}),
        "Paper, d = 0": (mp.AdditiveModel(data), {"fitter": remembered}),
        "Paper, d = 0.22": (mp.AdditiveModel(data), {"fitter": remembered, "growth": 0.22}),
        LEE_CARTER: (mp.LeeCarter(data), {}),
        "Lee–Carter, Poisson": (mp.LeeCarter(data, method="poisson"), {}),
        JUMP_OFF: (mp.LeeCarter(data, jump_off="observed"), {}),
    }
    results = {
        name: mp.backtest(model, ORIGINS, window=30, seed=1, **more) for name, (model, more) in models.items()
    }
    fitted = results[STOCHASTIC].fits.drop(columns="verdict").assign(seconds=seconds)
    print(fitted.round(3), {name: int(r.fits["converged"].sum()) for name, r in results.items()}, flush=True)
    return results, fitted


def by_country():
    runs = {name: run(data) for name, data in countries().items()}
    table = pd.concat(
        {(c, m): r.summary("horizon") for c, (results, _) in runs.items() for m, r in results.items()}
    )
    means = table.groupby(level=1, sort=False).mean()
    print(
        means.round(4),
        table.groupby(level=[0, 1]).mean()[["crps", "coverage"]].unstack(0).round(3).T,
        sep="\n",
    )
    print(table.xs(STOCHASTIC, level=1).groupby("horizon").mean().round(3))
    fits = pd.concat([fitted for _, fitted in runs.values()])
    ratios = means.loc[STOCHASTIC, "crps"] / means.loc[[LEE_CARTER, JUMP_OFF], "crps"]
    print(
        f"CRPS ratios {ratios.round(3).tolist()} (targets 0.75 and 0.90); "
        f"median fit {fits['seconds'].median():.0f} s."
    )
    return (
        (ratios <= [0.75, 0.9]).all()
        and 0.85 <= means.loc[STOCHASTIC, "coverage"] <= 0.95
        and fits["converged"].all()
    )


def by_cause():
    results, fits = run(paper.australia(years=None, ages=(50, 84)))
    table = pd.concat({name: result.summary("cause") for name, result in results.items()})
    print(
        table.drop("all", level=1).groupby(level=0, sort=False).mean().round(3),
        table.xs("all", level=1).round(3),
        sep="\n",
    )
    print(table["crps"].unstack(0).round(3))
    return fits["converged"].all()


if __name__ == "__main__":
    warnings.simplefilter("once")
    pd.set_option("display.width", 200, "display.max_columns", 20)
    parts = {"countries": by_country, "causes": by_cause}
    met = [parts[name]() for name in sys.argv[1:] or parts]
    sys.exit(not all(met))
