from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mortality_ppl as mp
from mortality_ppl.evaluation.backtest import crps
from mortality_ppl.evaluation.stacking import best_weights
from mortality_ppl.projection.base import central
from tests.tables import changed, simulated

DATA = simulated(years=(1990, 2014), ages=range(55, 80, 5), sigma=(0.03,)).merge_causes()
STACK = mp.Stack(DATA, models={"lc": mp.LeeCarter(DATA), "cbd": mp.AgePeriodCohort(DATA, form="cbd")})


def test_weights_match_a_search_over_real_mixtures():
    rng = np.random.default_rng(1)
    forecasts = rng.normal(np.array([-1, 2])[:, None, None], 1, (2, 500, 2000))
    outcomes = rng.normal(np.where(np.arange(2000) < 1400, -1, 2), 1)
    scores = [
        crps(np.vstack([forecasts[0, :n], forecasts[1, n:]]), outcomes).mean() for n in range(0, 501, 10)
    ]
    assert best_weights(forecasts, outcomes)[0] == pytest.approx(np.argmin(scores) / 50, abs=0.02)
    assert best_weights(forecasts, outcomes)[0] == pytest.approx(0.7, abs=0.05)


def test_a_model_that_misses_the_shape_by_age_gets_no_weight():
    bumpy = changed(DATA, DATA.deaths.values * np.array([1, 2, 1, 2, 1])[:, None])
    assert replace(STACK, data=bumpy).sample(10, seed=1).model_weights["lc"] > 0.95


def test_weights_see_nothing_after_the_origin():
    deaths = DATA.deaths.values.copy()
    deaths[-5:, :, 1] *= 2
    first, second = (
        mp.backtest(replace(STACK, data=data), 2009, seed=1).scores for data in (DATA, changed(DATA, deaths))
    )
    xr.testing.assert_identical(first[["lower", "upper"]], second[["lower", "upper"]])


def test_a_stack_is_its_members_draws_and_survives_saving(tmp_path):
    twins = {
        "svd": mp.LeeCarter(DATA),
        "high": mp.LeeCarter(DATA, jump_off="observed"),
        "cbd": STACK.models["cbd"],
    }
    fit = mp.Stack(DATA, models=twins).sample(300, seed=1)
    rates = fit.rates(2030).values[0, :, 0, 0, 0]
    for name, member in fit.members.items():
        share = np.isin(rates, member.rates(2030).values).mean()
        assert share == pytest.approx(fit.model_weights[name], abs=0.005)
    assert central(fit).rates(2030).std("draw").max() < fit.rates(2030).std("draw").max()
    fit.save(tmp_path / "stack.nc")
    again = mp.load(tmp_path / "stack.nc").thin(10)
    np.testing.assert_allclose(
        again.rates(2030), fit.rates(2030).sel(draw=again.posterior["draw"]), rtol=1e-12
    )
    book = pd.DataFrame(
        {"sex": ["male"], "age": 60, "benefit": 1, "product": "term", "term": 5, "count": 10_000}
    )
    assert mp.solvency_capital(fit, book, discount=0.02).view == "one-year"
