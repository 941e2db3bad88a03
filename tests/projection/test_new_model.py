"""A new model, whole in this file, goes through all that uses a fit."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import mortality_ppl as mp
from mortality_ppl.projection.base import Projection
from tests.tables import simulated

DRIFT, STEP, DRAWS = -0.02, 0.03, 2000


@dataclass(frozen=True)
class Walk:
    """The last crude rates, all moved by one random walk."""

    data: mp.MortalityData

    def sample(self, *, seed=None):
        steps = np.random.default_rng(seed).normal(0, STEP, (1, DRAWS, 100))
        posterior = xr.Dataset(
            {"steps": (("chain", "draw", "ahead"), steps)}, {"chain": [0], "draw": range(DRAWS)}
        )
        return WalkFit(self, xr.DataTree.from_dict({"posterior": posterior}))


class WalkFit(Projection):
    stochastic = True

    def _rates(self, years):
        last = (self.data.deaths.sum("cause") / self.data.exposure).values[-1]
        ahead, steps = years - self.next_year + 1, self.posterior["steps"].values
        random = np.arange(100) < np.minimum(ahead, self.random_years)[:, None]
        return last * np.exp(DRIFT * ahead + steps @ random.T)[..., None, None]


DATA = simulated(ages=(60, 70, 80), sexes=["male"], sigma=(), lives=1e8)
FIT = Walk(DATA).sample(seed=1)
ANNUITY = pd.DataFrame(
    {"sex": ["m"], "age": 65, "benefit": 1, "product": "annuity", "term": 10, "count": 10**5}
)


def test_forecast():
    band = mp.forecast_rates(FIT, 2018, seed=1).sel(age=60).squeeze()
    assert np.log(band["upper"] / band["lower"]) == pytest.approx(2 * 1.645 * 2 * STEP, rel=0.08)
    assert band["median"] == pytest.approx(0.01 * np.exp(0.4 + 4 * DRIFT), rel=0.01)
    assert band["share"].sel(source="trend") > 0.9


def test_life_table():
    table = mp.life_table(FIT.thin(100), 2015, basis="period").loc["male"].loc[60:69]
    assert np.average(table["m"], weights=table["l"]) == pytest.approx(0.01 * np.exp(0.4 + DRIFT), rel=0.015)


def test_backtest():
    scores = mp.backtest(Walk(DATA), 2010, horizon=1, seed=1).summary()
    at_its_centre = STEP * (2 * stats.norm.pdf(0) - np.pi**-0.5)
    assert scores["crps"].item() == pytest.approx(at_its_centre, rel=0.1)


def test_capital_takes_the_one_year_view():
    capital = mp.solvency_capital(FIT, ANNUITY, discount=0)
    dearer = Walk(mp.MortalityData(DATA.deaths * np.exp(-2.576 * STEP), DATA.exposure)).sample(seed=1)
    assert capital.view == "one-year"
    rise = mp.best_estimate(dearer, ANNUITY, capital.year, discount=0).total.mean() - capital.best_estimate
    assert capital.scr == pytest.approx(float(rise), rel=0.15)
    assert capital.scr_run_off > 1.3 * capital.scr


def test_report(tmp_path):
    mp.write_report(
        FIT.thin(200), tmp_path / "report.html", policies=ANNUITY.assign(count=1000), discount=0, horizon=3
    )
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(text in page for text in ("<td>Walk</td>", "SCR, one-year view", "life expectancy"))
