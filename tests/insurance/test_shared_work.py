"""What a valuation shares, pools or leaves until it is asked for changes no figure."""

import gc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import mortality_ppl as mp
from mortality_ppl.common.verdict import Convergence
from mortality_ppl.errors import ConvergenceWarning
from mortality_ppl.insurance.losses import at_risk
from mortality_ppl.projection import cohorts

pytestmark = pytest.mark.filterwarnings("ignore::mortality_ppl.errors.ForecastWarning")

PENSION = pd.DataFrame({"sex": ["f"], "age": 70, "product": "annuity", "benefit": 9000, "count": 500})


@pytest.fixture
def fit():
    return mp.LeeCarter(mp.simulate_population(seed=1, causes=[])).sample(20, seed=1)


def test_survival_is_worked_out_once_and_again_for_anything_else(fit, monkeypatch):
    calls = []
    work = cohorts._forces
    monkeypatch.setattr(cohorts, "_forces", lambda *given: calls.append(1) or work(*given))
    first = mp.best_estimate(fit, PENSION, discount=0.02)
    mp.portfolio_loss(fit, PENSION)
    assert mp.solvency_capital(fit, PENSION, discount=0.02).best_estimate == pytest.approx(first.total.mean())
    assert mp.best_estimate(fit, PENSION, discount=0.02).notes == first.notes
    assert len(calls) == 2
    for book, options in [
        (PENSION.assign(mortality_multiplier=2), {}),
        (PENSION.assign(sex="m"), {}),
        (PENSION, {"year": 2015}),
        (PENSION, {"year": 2015, "closure": "constant"}),
        (PENSION, {"valuation_date": "2015-06-30", "closure": "constant"}),
    ]:
        found, fresh = (mp.best_estimate(x, book, discount=0.02, **options) for x in (fit, replace(fit)))
        np.testing.assert_array_equal(found.total, fresh.total)


def test_a_failed_fit_warns_each_time_and_its_survival_goes_with_it(fit):
    failed = replace(fit, convergence=Convergence(problems=("R-hat is 2",)))
    for _ in range(2):
        with pytest.warns(ConvergenceWarning):
            mp.best_estimate(failed, PENSION, discount=0.02)
    key = id(failed)
    assert key in cohorts._latest
    del failed
    gc.collect()
    assert key not in cohorts._latest


def test_pooled_lives_give_the_same_distribution(fit, monkeypatch):
    book = mp.simulate_policies(20_000, seed=1, pensions=0.5)
    each = mp.solvency_capital(fit, book, discount=0.02)
    monkeypatch.setattr(at_risk, "_POOLED_FROM", 10_000)
    pooled = mp.solvency_capital(fit, book, discount=0.02)
    assert len(pooled._funds._pools.cell) < 0.7 * len(each._funds._pools.cell)
    for name in ("distribution", "distribution_without_parameter_risk"):
        ours, exact = getattr(pooled, name), getattr(each, name)
        assert ours.mean() == pytest.approx(exact.mean(), abs=1e-6 * exact.std())
        assert ours.std() == pytest.approx(exact.std(), rel=1e-4)
        assert ours.expected_shortfall(0.995) == pytest.approx(exact.expected_shortfall(0.995), rel=1e-4)
