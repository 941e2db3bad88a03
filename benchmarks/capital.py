"""The SCR of simulated books under 1,000 draws.

100,000 plain policies are timed beside the last release. Books with every feature of a contract show how the
cost grows from 100,000 to a million. Each run has a process of its own, for its peak memory.
"""

import json
import resource
import sys
import time
import warnings

import numpy as np
import pandas as pd

import mortality_ppl as mp
from benchmarks.page import table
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


def run(kind, n):
    warnings.simplefilter("ignore")
    fit = mp.AdditiveModel(mp.simulate_population(seed=1)).sample(250, seed=1, progress=False)
    policies = {"plain": plain, "featured": featured}[kind](int(n))
    for rows in (100, 5000):  # loads the compiled code
        mp.solvency_capital(fit, policies[:rows], 2012, discount=0.02, draws=4)
    start = time.perf_counter()
    capital = mp.solvency_capital(fit, policies, 2012, discount=0.02)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(json.dumps([time.perf_counter() - start, peak, capital.scr / capital.best_estimate]))


def main():
    with released() as folder:
        runs = {f"100,000 plain policies at {RELEASE}": measure(folder, "capital", "plain", 100_000)}
    runs["100,000 plain policies"] = measure(ROOT, "capital", "plain", 100_000)
    runs |= {f"{n:,} with every feature": measure(ROOT, "capital", "featured", n) for n in (10**5, 10**6)}
    table(
        [{"Book": name, "Seconds": seconds, "Peak GB": peak} for name, (seconds, peak, _) in runs.items()], 1
    )
    before, now, small, large = runs.values()
    faster, growth = before[0] / now[0], large[0] / small[0]
    print(f"That is {faster:.1f} times as fast as the release (target 0.9, which allows for noise).")
    print(f"Ten times the policies cost {growth:.1f} times as much (target at most 12, in 4 GB).")
    sys.exit(not (faster >= 0.9 and growth <= 12 and large[1] < 4))


if __name__ == "__main__":
    run(*sys.argv[1:]) if sys.argv[1:] else main()
