"""Awkward tables. Each must fit with no divergence, or warn and name the cause."""

import sys
import time
import warnings

import numpy as np

import mortality_ppl as mp
from benchmarks import paper


def tables(folder=paper.DATA):
    rng = np.random.default_rng(1)
    every, old = paper.australia(folder, ages=(0, None)), paper.australia(folder, ages=(70, None))
    few = old.merge_causes(
        {"other": [c for c in old.deaths["cause"].values if c not in ("mental", "nervous")]}
    )
    share = 50_000 / float(every.exposure.sel(year=2011).sum())
    thinned = every.deaths.copy(data=rng.binomial(every.deaths.values.round().astype(int), share))
    empty = (few.deaths["cause"] == "mental") & (few.deaths["age"] == 70) & (few.deaths["sex"] == "male")
    poisson = rng.poisson(few.exposure.values[..., None] * [0.002, 0.003, 0.04])
    hmd = mp.read_hmd(*(folder / "australia_hmd" / f"AUS.{name}_1x1.txt" for name in ("Deaths", "Exposures")))
    return {
        "Australia's causes at all ages": every,
        "The same, thinned at random to 50,000 people": mp.MortalityData(thinned, every.exposure * share),
        "A cause with no deaths in one group": mp.MortalityData(few.deaths.where(~empty, 0), few.exposure),
        "True variances of 0 (simulated)": mp.MortalityData(
            few.deaths.copy(data=poisson), few.exposure, simulated=True
        ),
        "Five years": few.select(years=(2007, 2011)),
        "One sex": few.select(sexes="male"),
        "A missing year": mp.MortalityData(few.deaths.drop_sel(year=1999), few.exposure.drop_sel(year=1999)),
        "HMD ages 0 to 110+": hmd.select(years=(1990, 2019)),
    }


def main():
    warnings.simplefilter("ignore")
    print("| Data | Seconds | Highest R-hat | Lowest bulk ESS | Divergences | Verdict |\n" + "|---" * 6 + "|")
    for name, data in tables().items():
        if sys.argv[1:] and not any(word in name for word in sys.argv[1:]):
            continue
        start = time.perf_counter()
        fit = mp.AdditiveModel(data, trend=mp.ArctanTrend()).sample(seed=1, progress=False)
        verdict, seconds = fit.convergence, time.perf_counter() - start
        text = "Converged" + ", anchored" * bool(fit.model.anchor_factors) if verdict.converged else verdict
        figures = f"{seconds:.0f} | {verdict.r_hat:.3f} | {verdict.ess_bulk:,.0f} | {verdict.divergences}"
        print(f"| {name} | {figures} | {text} |", flush=True)


if __name__ == "__main__":
    main()
