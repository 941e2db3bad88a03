"""The SCR of simulated books under 1,000 draws.

Each book is timed beside the last release, which values it without the features that it lacks. Each run has a
process of its own, for its peak memory. One argument, a number, replaces the million policies.
"""

import json
import resource
import sys
import time
import warnings

import numpy as np
import pandas as pd

import mortality_ppl as mp
from benchmarks.page import conclude, table
from benchmarks.release import RELEASE, ROOT, measure, released


def plain(n):
    rng = np.random.default_rng(1)
    product = rng.choice(["term", "whole_life", "endowment", "annuity"], n)
    annuity = product == "annuity"
    benefit = np.minimum(rng.lognormal(np.log(80_000), 0.8, n), 2e6) / np.where(annuity, 12, 1)
    columns = {"sex": rng.choice(["female", "male"], n), "age": rng.integers(50, 85, n), "product": product}
    columns |= {"benefit": benefit, "premium": 0.02 * benefit * ~annuity}
    return pd.DataFrame(columns).assign(term=np.where(annuity, np.nan, rng.integers(1, 31, n)))


def featured(n):
    """Dates of birth, part-years, monthly payments, escalation, guarantees, spouses, lapses, shared lives."""
    book, rng = plain(n), np.random.default_rng(2)
    annuity, life = book["product"] == "annuity", np.maximum(np.arange(n) - (np.arange(n) % 10 == 0), 0)
    married = annuity & (rng.random(n) < 0.5)
    age, sex = (book["age"] + rng.uniform(0.01, 0.99, n)).to_numpy()[life], book["sex"].to_numpy()[life]
    return book.drop(columns="age").assign(
        sex=sex,
        life_id=life,
        birth_date=pd.Timestamp("2011-12-31") - pd.to_timedelta((365.25 * age).round(), "D"),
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
    """Also reinsurance, and deferred pensions. Today's code adds the columns that the release lacks."""
    book = featured(n)
    rng = np.random.default_rng(3)
    annuity = book["product"] == "annuity"
    deferred = annuity & (rng.random(n) < 0.2)
    book = book.assign(deferral=deferred * rng.integers(1, 10, n), quota_share=0.1)
    book["retention"] = np.where(annuity, np.nan, 250_000)
    book["duration"] = np.where(annuity, 0, 10 - book["term"] % 1)
    book = book.rename(columns={"term": "remaining_term"})
    if not hasattr(mp, "Assumptions"):
        return book
    return book.assign(
        mortality_multiplier=np.where(~annuity & (rng.random(n) < 0.1), 1.5, 1),
        cash_value=0.2 * book["benefit"] * (book["product"] == "endowment"),
        first_death=np.where((book["product"] == "term") & (rng.random(n) < 0.2), "yes", "no"),
        revaluation=0.02 * deferred,
        lump_sum=3 * book["benefit"] * deferred,
    )


def assumptions(kind):
    if kind == "plain":
        return {}
    if not hasattr(mp, "Assumptions"):
        return {"lapse": 0.03}
    assumed = mp.Assumptions(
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
    return {"assumptions": assumed}


def run(kind, n):
    warnings.simplefilter("ignore")
    fit = mp.AdditiveModel(mp.simulate_population(seed=1), trend=mp.ArctanTrend()).sample(
        250, seed=1, progress=False
    )
    policies = {"plain": plain, "complete": complete}[kind](int(n))
    options = {"discount": 0.02, **assumptions(kind)}
    for rows in (100, 5000):  # loads the compiled code
        mp.solvency_capital(fit, policies[:rows], 2012, draws=4, **options)
    start = time.perf_counter()
    mp.solvency_capital(fit, policies, 2012, **options)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(json.dumps([time.perf_counter() - start, peak]))


def main(largest=10**6):
    books = {
        "100,000 plain policies": ("plain", 10**5),
        f"{largest:,} with every feature": ("complete", largest),
    }
    rows = []
    with released() as folder:
        for name, book in books.items():
            before, _ = measure(folder, "capital", *book)
            seconds, peak = measure(ROOT, "capital", *book)
            times = {f"Seconds at {RELEASE}": before, "Seconds": seconds, "Ratio": seconds / before}
            rows.append({"Book": name, **times, "Peak GB": peak})
    table(pd.DataFrame(rows)[["Book", "Seconds", "Peak GB"]], 1)
    table(rows, file=sys.stderr)
    conclude({"under 4 GB": rows[-1]["Peak GB"] < 4}, {"at most 1.5 times as long": rows[-1]["Ratio"] <= 1.5})


if __name__ == "__main__":
    run(*sys.argv[1:]) if len(sys.argv) > 2 else main(*map(int, sys.argv[1:]))
