"""`StochasticTrend`, with no option, on five backtest protocols. Name some of them to run only those.

The defaults were chosen on the populations in `CHOSEN_ON`; the others are reported apart. CRPS is that of the
log death rate, as a ratio to Lee–Carter from the last observed rates. Each fit sees 30 years at most.
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass

import pandas as pd

import mortality_ppl as mp
from benchmarks import paper
from benchmarks.release import RELEASE

CHOSEN_ON = ("AUS", "AUT", "DNK", "FRA", "GBR", "NLD")
EVERY = (*CHOSEN_ON, "BGR", "ESP", "ISL", "JPN", "POL")
LARGE = tuple(code for code in EVERY if code not in ("BGR", "ISL"))
RELEASED = mp.StochasticTrend(persistence=0.95, excess_years=(), reversion=1, revision=1)
CAUSES_CHOSEN_ON = ("AUS", "POL")
CAUSE_ORIGINS = {"AUS": (1997, 2002, 2007), "POL": (1999, 2004), "JPN": (2006,), "DEU": (2009,)}


@dataclass(frozen=True)
class Protocol:
    """``crps`` is the target, or None for no worse than the last release; ``covers`` is a range."""

    countries: tuple
    origins: tuple
    crps: float | None
    covers: tuple
    ages: tuple = (50, 84)
    horizons: tuple = (1, 10)
    years: tuple = (0, 3000)


PROTOCOLS = {
    "standard": Protocol(LARGE, (1997, 2002, 2007), None, (0.87, 0.94)),
    "pandemic": Protocol(LARGE[1:], (2020, 2021, 2022), 0.75, (0.85, 0.95), years=(2022, 3000)),
    "long": Protocol(EVERY, (1979, 1989), 0.72, (0.83, 0.94), horizons=(11, 30), years=(0, 2019)),
    "all-ages": Protocol(EVERY, (2009,), None, (0.85, 0.95), ages=(0, 94)),
}


def scores(model, origins, horizon, **options):
    """A row for each scored cell."""
    warnings.simplefilter("ignore")
    result = mp.backtest(model, origins, horizon=horizon, window=30, seed=1, **options)
    table = result.scores[["crps", "coverage", "bias", "observed"]].to_dataframe().dropna().reset_index()
    return table.assign(converged=result.fits["converged"][table["origin"]].to_numpy())


def country_scores(name, code, trend=None, **options):
    protocol, data = PROTOCOLS[name], paper.recent(code, ages=PROTOCOLS[name].ages)
    origins = [origin for origin in protocol.origins if origin < data.deaths["year"][-1]]
    ours = scores(
        mp.AdditiveModel(data, trend=trend or mp.StochasticTrend()), origins, protocol.horizons[1], **options
    )
    ours["baseline"] = scores(mp.LeeCarter(data, jump_off="observed"), origins, protocol.horizons[1])["crps"]
    wanted = ours["horizon"].between(*protocol.horizons) & (ours["origin"] + ours["horizon"]).between(
        *protocol.years
    )
    return ours[wanted].assign(country=code)


def tail(fit):
    """Next year's 99.5% quantile of all deaths, as a share above their mean."""
    total = mp.death_distribution(fit, fit.next_year).predictive
    return total.quantile(0.995) / total.mean() - 1


def cause_scores(code, origin):
    """Each cause with over 1,000 deaths in the years scored, and the total beside the all-cause fit's."""
    data, fits = paper.causes(code, ages=(50, 84)), []

    def fitter(model, seed):
        fits.append(model.sample(seed=seed, sampler="laplace", cores=1))
        return fits[-1]

    ours, whole = (
        scores(mp.AdditiveModel(table, trend=mp.StochasticTrend()), origin, 10, fitter=fitter)
        for table in (data, data.merge_causes())
    )
    masked = bool(data.select(years=(origin - 29, origin)).deaths.isnull().any())
    baseline = mp.LeeCarter(data, jump_off="observed", method="poisson" if masked else "svd")
    ours["baseline"] = scores(baseline, origin, 10)["crps"]
    deaths = data.deaths.sel(year=slice(origin + 1, origin + 10)).sum(("year", "sex", "age")).to_series()
    total = ours[ours["cause"] == "all"].assign(
        baseline=whole["crps"].to_numpy(), tail=tail(fits[0]) / tail(fits[1])
    )
    return ours[ours["cause"].isin(deaths.index[deaths > 1000])].assign(country=code), total.assign(
        country=code
    )


def summary(table):
    ratio = table["crps"].mean() / table["baseline"].mean()
    fits = table.groupby(["country", "origin"])["converged"].first()
    return {
        "CRPS": table["crps"].mean(),
        "ratio": ratio,
        "covers": table["coverage"].mean(),
        "converged": f"{fits.sum()} of {len(fits)}",
    }


def show(name, table, chosen_on):
    seen = table["country"].isin(chosen_on)
    parts = {
        "all": table,
        "chosen on": table[seen],
        "others": table[~seen],
        **dict(list(table.groupby("country"))),
    }
    rows = pd.DataFrame(
        {label: summary(part) for label, part in parts.items() if len(part)}
    ).T.infer_objects()
    print(f"\n{name}\n{rows.round(4)}", flush=True)
    return rows


def run_protocol(name, pool):
    protocol = PROTOCOLS[name]

    def table(trend):
        futures = [
            pool.submit(country_scores, name, code, trend, sampler="laplace") for code in protocol.countries
        ]
        return pd.concat(future.result() for future in futures)

    found = show(name, table(mp.StochasticTrend()), CHOSEN_ON).loc["all"]
    target = (
        protocol.crps
        or show(f"{name}, the model of {RELEASE}", table(RELEASED), CHOSEN_ON).loc["all", "ratio"]
    )
    return found["ratio"] <= target and protocol.covers[0] <= found["covers"] <= protocol.covers[1]


def run_causes(pool):
    futures = [
        pool.submit(cause_scores, code, year) for code, years in CAUSE_ORIGINS.items() for year in years
    ]
    single, total = map(pd.concat, zip(*(future.result() for future in futures), strict=True))
    each = show("causes, each", single, CAUSES_CHOSEN_ON)
    together = show("causes, their total, against the all-cause fit", total, CAUSES_CHOSEN_ON).loc["all"]
    tails = total.groupby(["country", "origin"])["tail"].first()
    print(f"The one-year 99.5% margin against the all-cause fit's: {tails.mean():.3f}\n{tails.round(3)}")
    return (
        each.loc["all", "ratio"] <= 0.85
        and (each["ratio"] < 1).all()
        and 0.85 <= each.loc["all", "covers"] <= 0.95
        and together["ratio"] <= 1.1
        and 0.85 <= together["covers"] <= 0.97
        and abs(tails.mean() - 1) <= 0.1
    )


def main(names):
    with ProcessPoolExecutor() as pool:
        missed = [
            name for name in names if not (run_causes(pool) if name == "causes" else run_protocol(name, pool))
        ]
    sys.exit(f"Missed: {', '.join(missed)}." if missed else 0)


if __name__ == "__main__":
    main(sys.argv[1:] or [*PROTOCOLS, "causes"])
