"""How long the answers take after a fit, against the last release in the same run.

Each version makes its own fits of the same data, and compiles its code, before any timing. Each piece of work
then has a process of its own, which starts from a saved fit. Name some of `WORK` to run only those.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import mortality_ppl as mp
from benchmarks import paper
from benchmarks.page import conclude, table
from benchmarks.release import RELEASE, ROOT, measure, released
from benchmarks.steady import BOOK

WORK = {
    "best_estimate": ("Six rows: best estimate", 4),
    "scr": ("Six rows: SCR", 4),
    "report": ("A report with a book", 2.5),
    "year_end": ("A year end with its previous year", 2.5),
    "million": ("A million policies with every feature", 2),
}
"""Each one's name, and how many times as fast it should be."""


def plain(n):
    rng = np.random.default_rng(1)
    product = rng.choice(["term", "whole_life", "endowment", "annuity"], n)
    annuity = product == "annuity"
    benefit = np.minimum(rng.lognormal(np.log(80_000), 0.8, n), 2e6) / np.where(annuity, 12, 1)
    columns = {"sex": rng.choice(["female", "male"], n), "age": rng.integers(50, 85, n), "product": product}
    columns |= {"benefit": benefit, "premium": 0.02 * benefit * ~annuity}
    return pd.DataFrame(columns).assign(term=np.where(annuity, np.nan, rng.integers(1, 31, n)))


def featured(n, date="2011-12-31"):
    """Dates of birth, part-years, monthly payments, escalation, guarantees, spouses, lapses, shared lives."""
    book, rng = plain(n), np.random.default_rng(2)
    annuity, life = book["product"] == "annuity", np.maximum(np.arange(n) - (np.arange(n) % 10 == 0), 0)
    married = annuity & (rng.random(n) < 0.5)
    age, sex = (book["age"] + rng.uniform(0.01, 0.99, n)).to_numpy()[life], book["sex"].to_numpy()[life]
    return book.drop(columns="age").assign(
        sex=sex,
        life_id=life,
        birth_date=pd.Timestamp(date) - pd.to_timedelta((365.25 * age).round(), "D"),
        term=book["term"] - rng.integers(0, 12, n) / 12,
        frequency=rng.choice([1, 12], n),
        escalation=annuity * rng.integers(0, 50, n) / 1000,
        guarantee=annuity * rng.choice([0, 5, 10], n),
        spouse_sex=np.where(sex == "male", "female", "male"),
        spouse_age=np.maximum(age + rng.normal(0, 4, n), 50).round(2),
        spouse_share=married / 2,
        decreasing=(book["product"] == "term") & (rng.random(n) < 0.5),
        lapse_rate=(book["product"] == "term") * 0.05,
    )


def complete(n):
    """Also reinsurance, deferred pensions, ratings, cash values and cover on the first death."""
    book = featured(n)
    rng = np.random.default_rng(3)
    annuity = book["product"] == "annuity"
    deferred = annuity & (rng.random(n) < 0.2)
    book = book.assign(deferral=deferred * rng.integers(1, 10, n), quota_share=0.1)
    book["retention"] = np.where(annuity, np.nan, 250_000)
    book["duration"] = np.where(annuity, 0, 10 - book["term"] % 1)
    book = book.rename(columns={"term": "remaining_term"})
    return book.assign(
        mortality_multiplier=np.where(~annuity & (rng.random(n) < 0.1), 1.5, 1),
        cash_value=0.2 * book["benefit"] * (book["product"] == "endowment"),
        first_death=np.where((book["product"] == "term") & (rng.random(n) < 0.2), "yes", "no"),
        revaluation=0.02 * deferred,
        lump_sum=3 * book["benefit"] * deferred,
    )


def assumptions():
    return mp.Assumptions(
        lapse=0.03,
        surrender_value=0.1,
        commission=[0.5, 0.025],
        expense=50,
        claim_expense=200,
        premium_expense=0.02,
        expense_inflation=0.02,
        proportion_married=0.8,
        by_product={"term": {"surrender_value": 0, "reinsurance_rate": 0.01}},
    )


def prepare(folder):
    """Save the fits and the book, and compile all that the work needs."""
    data = paper.recent("NLD", ages=(40, 94))
    for last in (2018, 2019):
        model = mp.AdditiveModel(data.select(years=(1990, last)), trend=mp.StochasticTrend())
        fit = model.sample(seed=1, sampler="laplace", progress=False)
        fit.save(folder / f"{last}.nc")
    featured(10_000, "2019-12-31").to_csv(folder / "book.csv", index=False)
    model = mp.AdditiveModel(mp.simulate_population(seed=1), trend=mp.ArctanTrend())
    model.sample(250, seed=1, progress=False).save(folder / "simulated.nc")
    for work in ("best_estimate", "million"):
        ready(work, folder, policies=100)
    for work in ("report", "year_end"):
        ready(work, folder)("--draws", "8", *["--no-backtest"] * (work == "report"))


def ready(work, folder, policies=10**6):
    """The call to time. Those in Python have loaded their compiled code, and the commands start cold."""
    if work in ("report", "year_end"):
        dated = ["--discount", "0.02", "--valuation-date", "2019-12-31", "--extrapolate"]
        previous = ["--previous-date", "2018-12-31", "--previous-fit", folder / "2018.nc"]
        given = {
            "report": ["report", folder / "2019.nc", "--policies", folder / "book.csv"],
            "year_end": ["scr", folder / "2019.nc", folder / "book.csv", *previous],
        }
        out = folder / ("report.html" if work == "report" else "scr.xlsx")
        command = [sys.executable, "-c", "from mortality_ppl.cli import main; main()", *given[work]]
        return lambda *more: subprocess.run([*command, *dated, "--out", out, "--quiet", *more], check=True)
    if work == "million":
        fit = mp.load(folder / "simulated.nc")
        book = complete(policies)
        value = partial(mp.solvency_capital, year=2012, discount=0.02, assumptions=assumptions())
    else:
        fit = mp.load(folder / "2019.nc")
        book = BOOK
        value = partial(mp.solvency_capital if work == "scr" else mp.best_estimate, year=2020, discount=0.02)
    for rows in (100, 5000):
        value(fit.thin(4), book[:rows])
    return partial(value, fit, book)


def timed(call):
    before = os.times()
    start = time.perf_counter()
    result = call()
    return {
        "wall": time.perf_counter() - start,
        "CPU": sum(os.times()[:4]) - sum(before[:4]),
        "GB": max(
            resource.getrusage(who).ru_maxrss for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
        )
        / 1e6,
        "error": result.monte_carlo_error / result.scr if isinstance(result, mp.Capital) else None,
    }


def run(work, folder):
    warnings.simplefilter("ignore")
    print(json.dumps(prepare(folder) if work == "prepare" else timed(ready(work, folder))))


def main(names):
    rows = []
    targets = {}
    with released() as release, tempfile.TemporaryDirectory() as files:
        versions = ((release, release), (ROOT, files))
        for code, folder in versions:
            measure(code, "answers", "--in", folder, "prepare")
        for work in names:
            name, target = WORK[work]
            then, now = (measure(code, "answers", "--in", folder, work) for code, folder in versions)
            row = {"Work": name}
            for clock in ("CPU", "wall"):
                row[f"{RELEASE}: {clock} s"] = then[clock]
                row[f"Today: {clock} s"] = now[clock]
                row[f"Times as fast, {clock}"] = then[clock] / now[clock]
            rows.append(row | {"Target": f"{target:g}", "Peak GB": now["GB"]})
            targets[f"{target:g} times as fast ({name})"] = then["wall"] / now["wall"] >= target
            if work == "scr":
                print(f"The Monte Carlo error of the six rows' SCR is {now['error']:.1%}", end="")
                print(f", against {then['error']:.1%} at {RELEASE}.\n")
                targets["a Monte Carlo error under 2%"] = now["error"] < 0.02
            if work == "million":
                targets["a million policies in 3 GB"] = now["GB"] < 3
    table(rows, 1)
    conclude(targets)


if __name__ == "__main__":
    run(sys.argv[3], Path(sys.argv[2])) if sys.argv[1:2] == ["--in"] else main(sys.argv[1:] or WORK)
