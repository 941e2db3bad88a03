"""`StochasticTrend`, with no option, in the studies of studies/. Name some of them to run only those.

The studies' tables and pages go to build/studies, from where an interrupted run resumes.
"""

import itertools
import math
import os
import sys
import warnings
from functools import partial
from typing import NamedTuple

import loky
import pandas as pd

import mortality_ppl as mp
from benchmarks import paper
from benchmarks.page import conclude, table
from benchmarks.release import RELEASE, ROOT

OURS, JUMP_OFF = "stochastic", "lee-carter-observed"


class Target(NamedTuple):
    """The highest CRPS against the last release's, the range of the coverage, and the largest bias."""

    crps: float
    lowest: float
    highest: float
    bias: float = math.inf


class Result(NamedTuple):
    """A row of the table of ``errors`` and of ``bands``. The rest are as `conclude` takes them."""

    errors: dict
    bands: dict
    targets: dict
    against_release: dict


USUAL = Target(1.02, 0.85, 0.96)
TARGETS = {"standard": USUAL, "long": USUAL._replace(crps=0.85), "all-ages": USUAL, "pandemic": USUAL}
OLDEST = dict.fromkeys([(85, 94), (95, 104)], USUAL._replace(bias=0.07))
# The CRPS of `StochasticTrend` at commit c83880c, the last release, in the same studies.
RELEASED_CRPS = {
    "standard": 0.0326,
    "long": 0.1081,
    "all-ages": 0.0664,
    "oldest, 85 to 94": 0.0612,
    "oldest, 95 to 104": 0.0634,
    "pandemic": 0.0328,
    "causes, each": 0.1058,
    "causes, total": 0.0342,
    "causes, cancer": 0.0340,
}
SANE = 0.2  # the highest CRPS of any one of Renshaw–Haberman's fits


def run(name):
    os.environ["MORTALITY_PPL_DATA"] = str(paper.DATA)
    return mp.run_study(
        ROOT / f"benchmarks/studies/{name}.toml", ROOT / "build/studies" / name, progress=False
    )


def means(scores):
    return scores.groupby("model")[["crps", "coverage", "bias"]].mean()


def row(name, scores, rivals, target):
    """Ours against its strongest rival."""
    overall = means(scores)
    rival = overall["crps"][list(rivals)].idxmin()
    crps = overall["crps"][OURS]
    errors = {
        "Protocol": name,
        "CRPS": f"{crps:.3f}",
        "Against": rival,
        "Ratio": crps / overall["crps"][rival],
    }
    bands = {"Protocol": name, "Covers": f"{overall['coverage'][OURS]:.0%}"}
    own = overall.loc[OURS]
    fits = scores[scores["model"] == OURS].groupby(["population", "origin"])["converged"].first()
    errors["Laplace passed"] = f"{fits.sum()} of {len(fits)}"
    bands["Target"] = span = f"{target.lowest:.0%} to {target.highest:.0%}"
    bands["Bias"] = f"{own['bias']:+.2f}"

    covers = target.lowest <= own["coverage"] <= target.highest
    targets = {
        f"a coverage of {span} ({name})": covers,
        f"a bias under {target.bias} ({name})": abs(own["bias"]) < target.bias,
    }
    ratio = own["crps"] / RELEASED_CRPS[name]
    print(f"{name}: {ratio:.3f} of {RELEASE}'s CRPS, with a target of {target.crps}.", file=sys.stderr)
    return Result(errors, bands, targets, {f"the CRPS ({name})": ratio <= target.crps})


def protocol(name):
    study = run(name)
    shown = row(name, study.common_scores(), study.baselines, TARGETS[name])
    if name != "standard":
        return [shown], {}
    models = study.compare()[["crps", "of_strongest_baseline", "coverage", "p"]]
    models.columns = ["CRPS", "Of the strongest baseline", "90% band covers", "p against the best"]
    models["Converged"] = study.fits.groupby("model")["converged"].sum()
    table(models.rename_axis("Model, standard protocol").reset_index().fillna(""), 3)
    each = study.scores.query("model == 'rh' and target == 'rate'").groupby(["population", "origin"])
    sane = (each["crps"].mean() < SANE) & each["converged"].all()
    print(
        f"Renshaw–Haberman has converged, with a CRPS under {SANE}, in {sane.sum()} of {len(sane)} fits. Its "
        f"worst is {each['crps'].mean().max():.3f}.\n"
    )
    return [shown], {"sane fits of Renshaw–Haberman": sane.all()}


def oldest():
    study = run("oldest")
    scores = study.common_scores()
    rows = [
        row(
            f"oldest, {low} to {high}",
            scores[scores["age"].between(low, high)],
            study.baselines,
            target,
        )
        for (low, high), target in OLDEST.items()
    ]
    return rows, {}


def expectancy(code, lowest):
    warnings.simplefilter("ignore")
    data = paper.recent(code, (1990, 2019), (lowest, 104))
    fit = mp.AdditiveModel(data).sample(seed=1, sampler="laplace", cores=1)
    return mp.life_expectancy(fit, 2070, complete=False).sel(age=65).mean(("chain", "draw")).to_series()


def lowest_ages():
    """Whether the outlook at 65 hangs on the younger ages in the table."""
    cases = list(itertools.product(("FRA", "NLD", "JPN"), (0, 50, 65)))
    with loky.ProcessPoolExecutor() as pool:
        found = pd.concat(dict(zip(cases, pool.map(expectancy, *zip(*cases, strict=True)), strict=True)))
    found = found.unstack(1).add_prefix("From age ")
    found["Widest gap (target 0.5)"] = gaps = found.max(axis=1) - found.min(axis=1)
    table(found.rename_axis(["Curtate period life expectancy at 65 in 2070", "Sex"]).reset_index())
    return [], {"an outlook at 65 that does not hang on the lowest age": gaps.max() <= 0.5}


def tail_ratio(code, origin):
    """Next year's 99.5% margin on all deaths, by cause against the all-cause fit's."""
    warnings.simplefilter("ignore")
    data, margins = paper.causes(code, (origin - 29, origin), (50, 84)), []
    for each in (data, data.merge_causes()):
        fit = mp.AdditiveModel(each).sample(seed=1, sampler="laplace", cores=1)
        total = mp.death_distribution(fit.thin(400), fit.next_year).predictive
        margins.append(total.quantile(0.995) / total.mean() - 1)
    return margins[0] / margins[1]


def cancer_spread(code):
    fit = mp.AdditiveModel(paper.causes(code)).sample(seed=1, sampler="laplace")
    deaths = mp.predict_deaths(fit, fit.next_year, seed=1).sel(cause="neoplasms").sum(("year", "sex", "age"))
    return (deaths.std() / deaths.mean()).item()


def causes():
    """Each cause with over 1,000 deaths in the years scored, and the total beside the all-cause fit's."""
    study, parts = run("causes"), []
    cases = study.common_scores(by_cause=True).groupby(["population", "origin"])
    for (code, origin), part in cases:
        deaths = paper.causes(code, (origin + 1, origin + 10), (50, 84)).deaths.sum(("year", "sex", "age"))
        parts.append(part[part["cause"].isin(deaths["cause"].values[deaths > 1000])])
    single = pd.concat(parts)
    each = row("causes, each", single, study.baselines, Target(1, 0.87, 0.95))
    total = row("causes, total", study.common_scores(), ["all-causes"], Target(1, 0.85, 0.97))
    cancer = single[single["cause"] == "neoplasms"]
    cancer = row("causes, cancer", cancer, study.baselines, Target(0.8, 0.85, 0.98))
    crps = single.pivot_table("crps", "population", "model")
    by_country = crps[OURS] / crps[JUMP_OFF]
    with loky.ProcessPoolExecutor() as pool:
        tails = pd.Series(pool.map(tail_ratio, *zip(*cases.groups, strict=True)))
    listed = ", ".join(f"{x:.2f} in {code}" for code, x in by_country.items())
    print(
        f"The error of single causes against Lee–Carter's is {listed}. Next year's 99.5% margin on all "
        f"deaths is {tails.mean():.2f} of the all-cause fit's ({tails.min():.2f} to {tails.max():.2f}).\n"
    )
    spreads = {code: cancer_spread(code) for code in ("AUS", "DEU", "JPN", "POL")}
    listed = ", ".join(f"{x:.1%} in {code}" for code, x in spreads.items())
    print(f"Next year's cancer deaths at 50 and over have a standard deviation of {listed}.\n")
    return [each, total, cancer], {
        "a standard deviation under 1.8% for cancer": max(spreads.values()) < 0.018,
        "single causes better than Lee–Carter in each country": (by_country < 1).all(),
        "a margin within 10% of the all-cause fit's": abs(tails.mean() - 1) <= 0.1,
    }


PARTS = {name: partial(protocol, name) for name in TARGETS}
PARTS |= {"oldest": oldest, "lowest-ages": lowest_ages, "causes": causes}


def main(names):
    warnings.simplefilter("ignore")
    results = []
    targets = {}
    against_release = {}
    for name in names:
        found, own = PARTS[name]()
        results += found
        targets |= own
    for result in results:
        targets |= result.targets
        against_release |= result.against_release
    print("The CRPS of `StochasticTrend`, over that of the strongest baseline:\n")
    table(result.errors for result in results)
    print("The share of the outcomes that its 90% bands cover, and its bias in the log rate:\n")
    table(result.bands for result in results)
    conclude(targets, against_release)


if __name__ == "__main__":
    main(sys.argv[1:] or PARTS)
