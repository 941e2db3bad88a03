"""The Standard Ultimate Survival Model, and plain sums over it that share no code with the package."""

import numpy as np
import pandas as pd

import mortality_ppl as mp

V = 1 / 1.03


def alive(age, time):
    return np.exp(-0.00022 * time - 2.7e-6 * 1.124**age * (1.124**time - 1) / np.log(1.124))


TABLE = pd.DataFrame({"age": np.arange(20, 121), "q": 1 - alive(np.arange(20, 121), 1)})


def annuity(age, times, amounts=1.0):
    return float(np.sum(amounts * V**times * alive(age, times)))


def cover(age, ends, amounts=1.0):
    """Paid at the end of the period of death; ``ends`` begin with the start of cover."""
    return float(np.sum(amounts * V ** ends[1:] * -np.diff(alive(age, ends))))


def book(*rows, **shared):
    """A term is the time left. Without a product, a policy is term cover or, with no term, whole life."""
    table = pd.DataFrame([{"sex": "m", "benefit": 1, **shared, **row} for row in rows or [{}]])
    if not {"product", "product_type"} & set(table):
        ending = (
            table.reindex(columns=[x for x in table if "term" in x.lower() or x == "end_date"])
            .notna()
            .any(axis=1)
        )
        table["product"] = np.where(ending, "term", "whole_life")
    return (
        table.rename(columns={"term": "remaining_term"}) if {"duration", "start_date"} & set(table) else table
    )


def value(*rows, options=None, table=TABLE, **shared):
    return mp.best_estimate(table, book(*rows, **shared), discount=0.03, **options or {}).total.item()
