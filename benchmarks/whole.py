"""The default model on whole files: every year and every age. Name some of the parts to run only those."""

import itertools
import sys
import time
import warnings

import loky
import numpy as np
import pandas as pd

import mortality_ppl as mp
from benchmarks import paper
from benchmarks.page import conclude, table

CHOSEN_ON = ("AUT", "DNK", "ESP", "FRA", "GBR", "JPN", "NLD", "POL")
OTHERS = ("AUS", "BGR", "ISL")
GROUPS = (("DNK", "ISL", "NLD"), ("AUS", "GBR"), ("AUT", "BGR", "POL"), ("ESP", "FRA", "JPN"))
BY_CAUSE = ("DEU", "JPN", "POL")
STARTS = np.array([0, 1, *range(5, 101, 5)])
HORIZONS = {1989: 30, 1999: 20, 2009: 10}
BANDS = {"0 to 49": slice(0, 45), "50 to 84": slice(50, 80), "85 and over": slice(85, None)}
PENSIONS = pd.DataFrame({"sex": ["f", "m"], "age": 65, "benefit": 1, "product": "annuity", "count": 10_000})


def read(code, folder="recent"):
    return mp.read_data(*(paper.DATA / folder / code / f"{name}.csv" for name in ("deaths", "exposure")))


def at_birth(rates):
    """Life expectancy from the rates of `STARTS` on the last axis, with a constant force in each group."""
    survival = np.exp(-rates[..., :-1] * np.diff(STARTS))
    alive = np.cumprod(np.concatenate([np.ones_like(rates[..., :1]), survival], -1), -1)
    return (alive[..., :-1] * (1 - survival) / rates[..., :-1]).sum(-1) + alive[..., -1] / rates[..., -1]


def backtest(code, origin):
    warnings.simplefilter("ignore")
    data = read(code).group_ages(STARTS.tolist())

    def fitter(model, seed):
        return model.sample(500, seed=seed, sampler="laplace", cores=1)

    result = mp.backtest(mp.AdditiveModel(data), origin, horizon=HORIZONS[origin], fitter=fitter, seed=1)
    scores = result.scores.isel(origin=0, cause=0)
    half_a_death = 0.5 / data.exposure.sel(year=origin + scores["horizon"].values).values
    forecast, observed = (at_birth(np.fmax(scores[x].values, half_a_death)) for x in ("median", "observed"))
    covers = {band: scores["coverage"].sel(age=ages).mean().item() for band, ages in BANDS.items()}
    return {
        "code": code,
        "crps": scores["crps"].mean().item(),
        "e0": np.nanmean(abs(forecast - observed)),
    } | covers


def protocol():
    cases = list(itertools.product((*CHOSEN_ON, *OTHERS), HORIZONS))
    with loky.ProcessPoolExecutor() as pool:
        found = pd.DataFrame(pool.map(backtest, *zip(*cases, strict=True))).set_index("code")
    eight = found.loc[list(CHOSEN_ON)]
    parts = {"The eight": eight} | {code: found.loc[code] for code in OTHERS}
    rows = [
        {
            "Whole protocol": name,
            "CRPS": f"{part['crps'].mean():.3f}",
            "Error in life expectancy at birth": part["e0"].mean(),
            "In the worst fit": part["e0"].max(),
            **{f"Covers {band}": f"{part[band].mean():.0%}" for band in BANDS},
        }
        for name, part in parts.items()
    ]
    table(rows)
    return {
        "a CRPS of 0.075": eight["crps"].mean() <= 0.075,
        "an error of 0.52 years, and 2.2 in any fit": eight["e0"].mean() <= 0.52 and eight["e0"].max() <= 2.2,
        **{f"a coverage of 85% to 96% ({band})": 0.85 <= eight[band].mean() <= 0.96 for band in BANDS},
    }


def expectancy(fit, year):
    found = mp.life_expectancy(fit.thin(400), year, basis="period", complete=True)
    return found.sel(age=0).median(("chain", "draw")).values


def fitted(data, **options):
    if len(data) > 1:
        return mp.CoherentModel(data).sample(seed=1, progress=False, **options)
    return {name: mp.AdditiveModel(x).sample(seed=1, progress=False, **options) for name, x in data.items()}


def outlooks(title, data):
    """A row for each population. For time's sake the fit of 30 years is Laplace's."""
    start = time.perf_counter()
    fits = fitted(data)
    seconds = round(time.perf_counter() - start)
    first = max(fit.next_year for fit in fits.values()) - 30
    short = fitted({name: x.select(years=(first, None)) for name, x in data.items()}, sampler="laplace")
    for name, fit in fits.items():
        later = expectancy(fit, 2050)
        gains = later - expectancy(fit, min(fit.next_year - 1, 2019))
        row = {
            "File": name,
            "Fitted": title,
            "Seconds": seconds,
            "Passes": fit.convergence.converged,
            "Women in 2050": later[0],
            "Men in 2050": later[1],
            "Least gain": gains.min(),
            "Largest gain": gains.max(),
            "Gap to 30 years": abs(later - expectancy(short[name], 2050)).max(),
        }
        print(row, fit.convergence, fit.notes, file=sys.stderr, flush=True)
        yield row


def judged(cases):
    rows = pd.DataFrame(row for title, data in cases for row in outlooks(title, data))
    table(rows, 1)
    name = f"({rows['Fitted'][0]})"
    return {
        f"every verdict {name}": rows["Passes"].all(),
        f"gains of 1 to 10 years {name}": rows["Least gain"].min() >= 1 and rows["Largest gain"].max() <= 10,
        f"a gap of a year to the fit of 30 years {name}": rows["Gap to 30 years"].max() <= 1,
    }


def alone():
    return judged(("alone", {code: read(code)}) for code in sorted((*CHOSEN_ON, *OTHERS)))


def by_cause():
    return judged(("by cause", {code: read(code, "causes")}) for code in BY_CAUSE)


def together():
    return judged(("in a group", {code: read(code) for code in group}) for group in GROUPS)


def neighbours():
    """The SCR of pensions at 65, beside a neighbour and alone."""

    def scr(fit):
        return mp.solvency_capital(fit, PENSIONS, 2020, discount=0.02, pandemic=False, events="poisson").scr

    ratios = {}
    for pair in (("FRA", "ESP"), ("NLD", "DNK"), ("AUT", "POL")):
        data = {code: paper.recent(code, (1990, 2019), (50, 99)) for code in pair}
        for code, fit in fitted(data, sampler="laplace").items():
            ratios[code] = scr(fit) / scr(fitted({code: data[code]}, sampler="laplace")[code])
    table([{"SCR": "Beside a neighbour, against alone", **ratios}])
    return {"an SCR within 15% beside a neighbour": all(abs(x - 1) <= 0.15 for x in ratios.values())}


def growth():
    """Whether the cost is linear in the years."""
    data = read("JPN")
    seconds = {}
    for years in (25, 25, 50, 75):  # the first loads the kernel
        start = time.perf_counter()
        fitted({"JPN": data.select(years=(2025 - years, None))})
        seconds[f"{years} years"] = time.perf_counter() - start
    table([{"Japan at single ages": "Seconds", **seconds}], 1)
    return {"a cost that is at most linear in the years": seconds["75 years"] <= 3 * seconds["25 years"]}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {part.__name__: part for part in (protocol, alone, by_cause, together, neighbours, growth)}
    conclude({text: met for name in sys.argv[1:] or parts for text, met in parts[name]().items()})
