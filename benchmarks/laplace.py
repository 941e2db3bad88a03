"""Laplace's draws against those of NUTS, and whether its verdict tells the two apart where they differ."""

import warnings

import numpy as np

import mortality_ppl as mp
from benchmarks import paper
from benchmarks.page import conclude


def differences(approximate, exact):
    """Over the log rates by cause, now and in ten years: the largest gap of means, in sd, and of spreads."""
    years, draws = [exact.next_year - 1, exact.next_year + 9], ("chain", "draw")
    ours, theirs = (np.log(fit.rates(years) * fit.weights(years)) for fit in (approximate, exact))
    shift = (ours.mean(draws) - theirs.mean(draws)) / theirs.std(draws)
    return float(abs(shift).max()), float(abs(ours.std(draws) / theirs.std(draws) - 1).max())


def demo(seed):
    options = {"years": (2001, 2025), "causes": ["circulatory", "neoplasms"], "population": 2e7}
    data = mp.simulate_population(seed=seed, wandering=True, **options)
    return mp.AdditiveModel(data)


def models():
    trend, years = mp.StochasticTrend(), (1978, 2007)
    tables = {code: paper.recent(code, years) for code in ("GBR", "DNK", "JPN", "ISL")}
    tables["ISL, ages 0 to 94"] = everyone = paper.recent("ISL", years, ages=(0, 94))
    for part in (10, 100):
        deaths = np.random.default_rng(1).binomial(everyone.deaths.values.round().astype(int), 1 / part)
        thinned = mp.MortalityData(
            everyone.deaths.copy(data=deaths), everyone.exposure / part, simulated=True
        )
        tables[f"The same, thinned at random to 1 in {part}"] = thinned
    for code in ("DNK", "BGR"):
        tables[f"{code}, ages 0 to 94"] = paper.recent(code, (1990, 2019), ages=(0, 94))
    found = {name: mp.AdditiveModel(data, trend=trend) for name, data in tables.items()}
    by_cause = {"AUS": (1978, 2007), "JPN": (1995, 2006)}
    for code, span in by_cause.items():
        found[f"{code}, by cause"] = mp.AdditiveModel(paper.causes(code, span, (50, 84)), trend=trend)
    found["The demo"] = demo(1)
    return found | {"The paper's 362 parameters": mp.AdditiveModel(paper.australia(), trend=mp.ArctanTrend())}


def main():
    warnings.simplefilter("ignore")
    print("| Data | Largest gap of means, in sd | Of spreads | Laplace's verdict |\n" + "|---" * 4 + "|")
    missed = False
    for name, model in models().items():
        fit = model.sample(seed=1, sampler="laplace")
        shift, spread = differences(fit, model.sample(seed=1, progress=False))
        verdict = "Converged" if fit.convergence.converged else "Use NUTS"
        print(f"| {name} | {shift:.2f} | {spread:.0%} | {verdict} |", flush=True)
        missed |= fit.convergence.converged != (shift <= 0.2 and spread <= 0.15)
    passed = sum(
        demo(seed).sample(seed=seed, sampler="laplace").convergence.converged for seed in range(1, 11)
    )
    print(f"\nThe demo's fit passes for {passed} of 10 seeds.")
    conclude(
        {"a verdict that agrees with NUTS in every row": not missed, "the demo's ten seeds": passed == 10}
    )


if __name__ == "__main__":
    main()
