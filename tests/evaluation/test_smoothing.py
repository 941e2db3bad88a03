import numpy as np
import pytest

import mortality_ppl as mp
from tests.tables import changed, simulated


def sparse(roughness):
    data = simulated(sigma=(), sexes=("female",), ages=range(60, 80), years=(2007, 2014), lives=300)
    mean = 3 * np.exp(0.05 * np.arange(20) + roughness * (-1) ** np.arange(20))[:, None]
    data = changed(data, np.random.default_rng(0).poisson(mean, data.deaths.shape).astype(float))
    return mp.AdditiveModel(data, trend=mp.ArctanTrend(), smoothing=mp.Smoothing(alpha=10, order=2))


def test_a_smooth_truth_gets_strong_smoothing():
    with pytest.warns(UserWarning, match="strongest tried for alpha"):
        choice = mp.choose_smoothing(sparse(0), [0.01, 100], folds=3)
    assert choice.best == mp.Smoothing(alpha=1000, order=2)


def test_a_rough_truth_gets_weak_smoothing():
    with pytest.warns(UserWarning, match="weakest tried for alpha"):
        choice = mp.choose_smoothing(sparse(0.7), [0.01, 100], folds=3)
    assert choice.best.alpha == pytest.approx(0.1)
    assert choice.scores["difference"][1] < -2 * choice.scores["difference_se"][1]


def test_held_out_scores_lie_below_the_fitted_likelihood_with_factors_and_a_missing_year():
    data = simulated(sigma=(0,))
    data = changed(data, data.deaths.where(data.deaths.year != 2005).values)
    model = mp.AdditiveModel(data, trend=mp.ArctanTrend(), anchor_factors=False)
    choice = mp.choose_smoothing(model, [mp.Smoothing(), mp.Smoothing(alpha=1e6)], folds=2)
    assert choice.best == mp.Smoothing()
    fitted = mp.information_criteria(model.optimize()).values["log_likelihood"]
    assert fitted - 150 < choice.scores["score"][0] < fitted


def test_laplace_makes_the_same_choice_and_allows_for_uncertainty():
    model, candidates = (
        mp.AdditiveModel(simulated(sigma=()), trend=mp.ArctanTrend()),
        [mp.Smoothing(), mp.Smoothing(alpha=1e6)],
    )
    mode, drawn = (mp.choose_smoothing(model, candidates, folds=2, sampler=s) for s in (None, "laplace"))
    assert drawn.best == mode.best == mp.Smoothing()
    assert drawn.scores["score"][0] != mode.scores["score"][0]
    assert drawn.scores["score"][0] == pytest.approx(mode.scores["score"][0], rel=0.03)


def test_bad_requests():
    with pytest.raises(ValueError, match="no smoothing to multiply"):
        mp.choose_smoothing(mp.AdditiveModel(simulated(), trend=mp.ArctanTrend()))
    with pytest.raises(ValueError, match="folds"):
        mp.choose_smoothing(sparse(0), folds=9)
    with pytest.raises(ValueError, match="two candidates"):
        mp.choose_smoothing(sparse(0), [1])
