"""The figures that Hirz, Schmock and Shevchenko (2017) publish, and the data and models behind them."""

import os
from pathlib import Path

import numpy as np
import pandas as pd

import mortality_ppl as mp

DATA = Path(os.environ.get("MORTALITY_PPL_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))

SIGMA = pd.DataFrame.from_dict(
    {
        "infectious": (0.1932, 0.0787, 0.0812, 0.0583, 0.1063),
        "neoplasms": (0.0198, 0.0148, 0.0173, 0.0100, 0.0200),
        "endocrine": (0.0743, 0.0340, 0.0346, 0.0245, 0.0469),
        "mental": (0.1502, 0.1357, 0.1591, 0.1200, 0.2052),
        "nervous": (0.0756, 0.0505, 0.0557, 0.0412, 0.0728),
        "circulatory": (0.0377, 0.0243, 0.0300, 0.0224, 0.0387),
        "respiratory": (0.0712, 0.0612, 0.0670, 0.0510, 0.0866),
        "digestive": (0.0921, 0.0645, 0.0728, 0.0548, 0.0943),
        "external": (0.1044, 0.0912, 0.1049, 0.0787, 0.1353),
        "genitourinary": (0.0535, 0.0284, 0.0245, 0.0141, 0.0346),
    },
    orient="index",
    columns=["MM", "appr.", "mean", "5%", "95%"],
).sort_index()

WEIGHTS = pd.DataFrame(
    {
        ("male", "neoplasms"): (0.499, 0.531, 0.547, 0.324, 0.359, 0.378),
        ("male", "circulatory"): (0.228, 0.165, 0.116, 0.325, 0.242, 0.173),
        ("male", "external"): (0.056, 0.060, 0.062, 0.026, 0.028, 0.028),
        ("male", "respiratory"): (0.051, 0.043, 0.036, 0.106, 0.101, 0.092),
        ("male", "endocrine"): (0.044, 0.053, 0.062, 0.047, 0.062, 0.077),
        ("male", "digestive"): (0.041, 0.039, 0.036, 0.027, 0.024, 0.020),
        ("male", "nervous"): (0.029, 0.040, 0.052, 0.045, 0.054, 0.061),
        ("male", "other"): (0.018, 0.023, 0.028, 0.015, 0.017, 0.018),
        ("male", "infectious"): (0.014, 0.019, 0.025, 0.015, 0.019, 0.022),
        ("male", "mental"): (0.013, 0.019, 0.027, 0.041, 0.068, 0.105),
        ("male", "genitourinary"): (0.008, 0.008, 0.008, 0.028, 0.027, 0.025),
        ("female", "neoplasms"): (0.592, 0.628, 0.648, 0.263, 0.293, 0.303),
        ("female", "circulatory"): (0.140, 0.092, 0.060, 0.342, 0.233, 0.149),
        ("female", "respiratory"): (0.072, 0.071, 0.069, 0.100, 0.116, 0.126),
        ("female", "endocrine"): (0.038, 0.038, 0.037, 0.051, 0.061, 0.068),
        ("female", "nervous"): (0.036, 0.043, 0.051, 0.054, 0.068, 0.080),
        ("female", "external"): (0.035, 0.033, 0.032, 0.024, 0.025, 0.023),
        ("female", "digestive"): (0.031, 0.028, 0.024, 0.034, 0.029, 0.023),
        ("female", "other"): (0.022, 0.023, 0.023, 0.023, 0.025, 0.024),
        ("female", "infectious"): (0.014, 0.017, 0.020, 0.017, 0.021, 0.024),
        ("female", "mental"): (0.012, 0.019, 0.032, 0.062, 0.102, 0.155),
        ("female", "genitourinary"): (0.009, 0.007, 0.005, 0.029, 0.028, 0.026),
    },
    index=pd.MultiIndex.from_product([[60, 80], [2011, 2021, 2031]], names=["age", "year"]),
).rename_axis(columns=["sex", "cause"])


def australia(folder=DATA, ages=(50, None), years=(1987, 2011)):
    """Deaths by cause from the Australian Institute of Health and Welfare, as the paper selects them."""
    folder = folder / "australia_causes"
    data = mp.read_csv(folder / "deaths.csv", folder / "exposure.csv").select(years=years, ages=ages)
    return data.rescale(mp.read_comparability(folder / "comparability.csv"), before=1997)


def recent(code, years=None, ages=(50, 84), folder=DATA):
    """All causes in five-year groups, from the Human Mortality Database or its Japanese counterpart."""
    data = mp.read_csv(*(folder / "recent" / code / f"{name}.csv" for name in ("deaths", "exposure")))
    return data.select(years=years, ages=ages).group_ages(5)


def causes(code, years=None, ages=(50, None), folder=DATA):
    """Australia's as above, Germany's from Destatis, the others from the Human Cause-of-Death Database."""
    if code == "AUS":
        return australia(folder, years=years, ages=ages)
    data = mp.read_csv(*(folder / "causes" / code / f"{name}.csv" for name in ("deaths", "exposure")))
    return data.select(years=years, ages=ages)


# Curtate cohort life expectancy in 2013.
LIFE_EXPECTANCY = pd.DataFrame(
    {"female": (89.45, 69.05, 48.20, 27.76, 9.88), "male": (83.07, 63.33, 43.62, 24.44, 8.26)},
    index=pd.Index([0, 20, 40, 60, 80], name="age"),
).rename_axis(columns="sex")


def australia_all_causes(folder=DATA):
    """Single ages, from the Human Mortality Database."""
    folder = folder / "australia_hmd"
    return mp.read_hmd(folder / "AUS.Deaths_1x1.txt", folder / "AUS.Exposures_1x1.txt")


def australia_single_ages(folder=DATA):
    """The paper's model of ages 0 to 100 in 1971 to 2013."""
    return mp.AdditiveModel(
        australia_all_causes(folder).select(years=(1971, 2013), ages=(0, 100)),
        risk_factors=[],
        likelihood="binomial",
        cohort=True,
        trend=mp.ArctanTrend(estimate=True, t0=2013),
        smoothing=mp.Smoothing(alpha=500, beta=1.5e7, zeta=25, eta=1.5e7, gamma=5e5),
    )


# The SCR of `term_book` by flat interest rate, from an independent simulation: the paper gives no curve.
CAPITAL = pd.DataFrame(
    {"scr": (1.365e6, 1.15e6, 1.068e6), "without": (0.664e6, 0.766e6, 0.86e6)}, index=[0, 0.01, 0.02]
)


def austria(folder=DATA):
    """The paper's Solvency II model, Binomial as its life tables are, on data from the HMD and Eurostat."""
    folder = folder / "europe" / "austria"
    data = mp.read_csv(folder / "deaths.csv", folder / "exposure.csv")
    return mp.AdditiveModel(
        data.select(years=(1970, 2014), ages=(20, None)), trend=mp.ArctanTrend(), likelihood="binomial"
    )


def term_book():
    """100 men and 100 women at each age from 20 to 60, with simulated sums insured for 40 years."""
    book = pd.MultiIndex.from_product(
        [["female", "male"], range(20, 61), range(100)], names=["sex", "age", "life"]
    )
    sums = np.random.default_rng(1).uniform(10_000, 200_000, len(book))
    return book.to_frame(index=False).drop(columns="life").assign(product="term", benefit=sums, term=40)


def annuitants():
    """100 lives in each sex and age group, ten for each payment from 11 to 20."""
    book = pd.MultiIndex.from_product(
        [["female", "male"], range(52, 90, 5), range(11, 21)], names=["sex", "age", "benefit"]
    )
    return book.to_frame(index=False).assign(product="annuity", count=10)
