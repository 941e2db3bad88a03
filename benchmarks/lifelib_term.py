"""The present values of lifelib's BasicTerm_S, flow by flow, on its own assumptions and premiums.

lifelib (MIT licence) computes its own figures, so this needs the packages lifelib and modelx. It projects one
policy at a time, so every 50th is taken. docs/benchmarks.md names the conventions that differ.
"""

import warnings
from pathlib import Path

import lifelib
import modelx
import numpy as np
import pandas as pd

import mortality_ppl as mp
from benchmarks.page import conclude, table

FOLDER = Path(lifelib.__file__).parent / "libraries/basiclife/BasicTerm_S"
CELLS = {
    "premiums": "pv_premiums",
    "death claims": "pv_claims",
    "expenses": "pv_expenses",
    "commissions": "pv_commissions",
    "net value": "pv_net_cf",
}


def lifelibs(points):
    """By policy: each present value, and the monthly premium."""
    projection = modelx.read_model(FOLDER).Projection
    cells = CELLS | {"premium": "premium_pp"}
    rows = [{name: getattr(projection[i], cell)() for name, cell in cells.items()} for i in points.index]
    return pd.DataFrame(rows, points.index)


def assumptions(folder):
    spot = pd.read_excel(folder / "disc_rate_ann.xlsx")["zero_spot"].to_numpy()
    months = np.arange(1, 24 * 12)
    return mp.Assumptions(
        discount=pd.Series(spot[months // 12], months / 12),
        lapse=[0.1, 0.08, 0.06, 0.04, 0.02],
        commission=[1, 0],
        initial_expense=300,
        expense=60,
        expense_inflation=0.01,
    )


def ours(points, premiums):
    """(policy, flow), with lifelib's signs."""
    # BasicTerm_S takes each row as one policy.
    book = points.drop(columns="policy_count").assign(monthly_premium=premiums, product="term").reset_index()
    value = mp.best_estimate(FOLDER / "mort_table.xlsx", book, assumptions=assumptions(FOLDER))
    flows = value.flows(points.index)["present_value"].unstack("flow").groupby("group").sum()
    return flows.assign(**{"premiums": -flows["premiums"], "net value": -value.by_policy.to_numpy()})


def main():
    warnings.simplefilter("ignore")
    points = pd.read_excel(FOLDER / "model_point_table.xlsx", index_col=0)[::50]
    theirs = lifelibs(points)
    found = ours(points, theirs["premium"])
    rows = []
    worst = 0.0
    for name in CELLS:
        gaps = found[name] - theirs[name]
        largest = (gaps / theirs["premiums"]).abs().max()
        worst = max(worst, largest)
        rows.append(
            {
                "Flow": name,
                "lifelib": f"{theirs[name].sum():,.0f}",
                "Ours": f"{found[name].sum():,.0f}",
                "Gap, of the premiums": f"{gaps.sum() / theirs['premiums'].sum():+.3%}",
                "Largest for a policy": f"{largest:.3%}",
            }
        )
    table(rows)
    print("The target is a gap of at most 0.5% of the premiums.")
    conclude({"a gap of at most 0.5% of the premiums": worst <= 0.005})


if __name__ == "__main__":
    main()
