"""`StochasticTrend`, with no option, in the five studies of studies/. Name some of them to run only those.

The defaults were chosen on the populations in `CHOSEN_ON`; the others are reported apart. The studies'
tables and pages go to build/studies, from where an interrupted run resumes.
"""

import os
import sys
import warnings

import loky
import pandas as pd

import mortality_ppl as mp
from benchmarks import paper
from benchmarks.page import table
from benchmarks.release import ROOT

OURS, JUMP_OFF = "stochastic", "lee-carter-observed"
CHOSEN_ON = ("AUS", "AUT", "DNK", "FRA", "GBR", "NLD")
CAUSES_CHOSEN_ON = ("AUS", "POL")
# The highest CRPS against jump-off Lee–Carter, or None for that of the last release; and the band's range.
TARGETS = {
    "standard": (None, 0.87, 0.94),
    "pandemic": (0.75, 0.85, 0.95),
    "long": (0.72, 0.83, 0.94),
    "all-ages": (None, 0.85, 0.95),
}


def run(name):
    os.environ["MORTALITY_PPL_DATA"] = str(paper.DATA)
    return mp.run_study(
        ROOT / f"benchmarks/studies/{name}.toml", ROOT / "build/studies" / name, progress=False
    )


def row(name, scores, chosen_on, baseline=JUMP_OFF, rivals=()):
    """Ours against the baseline: in all populations, those that the defaults were chosen on, and others."""
    found, seen = {"Protocol": name}, scores["population"].isin(chosen_on)
    for label, part in {"All": scores, "Chosen on": scores[seen], "Others": scores[~seen]}.items():
        means = part.groupby("model")[["crps", "coverage"]].mean()
        ratio, covers = means["crps"][OURS] / means["crps"][baseline], means["coverage"][OURS]
        found[label] = f"{ratio:.2f}, {covers:.0%}"
        if label == "All":
            crps, overall = means["crps"], (ratio, covers)
    rival = crps[list(rivals or [baseline])].idxmin()
    found["Against the strongest baseline"] = f"{crps[OURS] / crps[rival]:.2f} ({rival})"
    found["At 893368f"] = f"{crps['released'] / crps[baseline]:.2f}" if "released" in crps else ""
    fits = scores[scores["model"] == OURS].groupby(["population", "origin"])["converged"].first()
    return found | {"Laplace passed": f"{fits.sum()} of {len(fits)}"}, *overall, crps


def protocol(name):
    study = run(name)
    shown, ratio, covers, crps = row(name, study.common_scores(), CHOSEN_ON, rivals=study.baselines)
    target, low, high = TARGETS[name]
    if name == "standard":
        models = study.compare()[["crps", "of_strongest_baseline", "coverage", "p"]].drop("released")
        models.columns = ["CRPS", "Of the strongest baseline", "90% band covers", "p against the best"]
        models["Converged"] = study.fits.groupby("model")["converged"].sum()
        table(models.rename_axis("Model, standard protocol").reset_index().fillna(""), 3)
    return [shown], ratio <= (target or crps["released"] / crps[JUMP_OFF]) and low <= covers <= high


def tail_ratio(code, origin):
    """Next year's 99.5% margin on all deaths, by cause against the all-cause fit's."""
    warnings.simplefilter("ignore")
    data, margins = paper.causes(code, (origin - 29, origin), (50, 84)), []
    for each in (data, data.merge_causes()):
        fit = mp.AdditiveModel(each, trend=mp.StochasticTrend()).sample(seed=1, sampler="laplace", cores=1)
        total = mp.death_distribution(fit, fit.next_year).predictive
        margins.append(total.quantile(0.995) / total.mean() - 1)
    return margins[0] / margins[1]


def causes():
    """Each cause with over 1,000 deaths in the years scored, and the total beside the all-cause fit's."""
    study, parts = run("causes"), []
    cases = study.common_scores(by_cause=True).groupby(["population", "origin"])
    for (code, origin), part in cases:
        deaths = paper.causes(code, (origin + 1, origin + 10), (50, 84)).deaths.sum(("year", "sex", "age"))
        parts.append(part[part["cause"].isin(deaths["cause"].values[deaths > 1000])])
    single = pd.concat(parts)
    each, ratio, covers, _ = row("causes, each", single, CAUSES_CHOSEN_ON)
    total, against, held, _ = row(
        "causes, their total, against the all-cause fit",
        study.common_scores(),
        CAUSES_CHOSEN_ON,
        "all-causes",
    )
    means = single.pivot_table("crps", "population", "model")
    by_country = means[OURS] / means[JUMP_OFF]
    with loky.ProcessPoolExecutor() as pool:
        tails = pd.Series(pool.map(tail_ratio, *zip(*cases.groups, strict=True)))
    print(
        f"Single causes by country: {', '.join(f'{code} {x:.2f}' for code, x in by_country.items())}. Next "
        f"year's 99.5% margin on all deaths is {tails.mean():.2f} of the all-cause fit's "
        f"({tails.min():.2f} to {tails.max():.2f}).\n"
    )
    met = ratio <= 0.85 and (by_country < 1).all() and 0.85 <= covers <= 0.95
    return [each, total], met and against <= 1.1 and 0.85 <= held <= 0.97 and abs(tails.mean() - 1) <= 0.1


def main(names):
    warnings.simplefilter("ignore")
    found = {name: causes() if name == "causes" else protocol(name) for name in names}
    table([shown for rows, _ in found.values() for shown in rows])
    missed = [name for name, (_, met) in found.items() if not met]
    sys.exit(f"Missed: {', '.join(missed)}." if missed else 0)


if __name__ == "__main__":
    main(sys.argv[1:] or [*TARGETS, "causes"])
