"""The present value of claims of lifelib's in-force term sample, on the assumptions of its BasicTerm_ME.

lifelib (MIT licence) computes its own figure, so this needs the packages lifelib and modelx.
"""

import sys
import time
import warnings
from pathlib import Path

import lifelib
import modelx
import numpy as np
import pandas as pd

import mortality_ppl as mp


def main():
    warnings.simplefilter("ignore")
    folder = Path(lifelib.__file__).parent / "libraries/basiclife/BasicTerm_ME"
    projection, start = modelx.read_model(folder).Projection, time.perf_counter()
    theirs, their_time = projection.pv_claims().sum(), time.perf_counter() - start
    book = mp.read_policies(folder / "model_point_table.xlsx", assume={"frequency": 12})
    table = mp.read_life_table(folder / "mort_table.xlsx")
    # lifelib discounts a month's claims from its start, at the spot rate of its whole years.
    spot, months = pd.read_excel(folder / "disc_rate_ann.xlsx")["zero_spot"].to_numpy(), np.arange(360)
    curve = pd.Series((1 + spot[months // 12]) ** (months / (months + 1)) - 1, (months + 1) / 12)
    for _ in range(2):  # the first loads the compiled code
        start = time.perf_counter()
        ours = mp.best_estimate(table, book, discount=curve, lapse=[0.1, 0.08, 0.06, 0.04, 0.02]).total.item()
    print(
        f"lifelib gives {theirs:,.0f} and we give {ours:,.0f}: a gap of {ours / theirs - 1:+.2%} (target "
        f"0.5%), in {(time.perf_counter() - start) / their_time:.2f} of lifelib's time."
    )
    sys.exit(not abs(ours / theirs - 1) <= 0.005)


if __name__ == "__main__":
    main()
