from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
import pytest

import mortality_ppl as mp
from tests.tables import simulated

DATA = simulated(sigma=(), lives=1e7)


def model(effect, prior=None):
    @dataclass(frozen=True)
    class Own(mp.Trend):
        def parameters(self, data):
            return {"fall": mp.Parameter(prior or mp.Prior("Normal", mu=0.01, sigma=0.1), start=0.01)}

        def effect(self, values, year, data):
            return effect(values["fall"], year - 2014)

    return mp.AdditiveModel(DATA, trend=Own())


@pytest.mark.parametrize(
    ("effect", "prior"),
    [
        (lambda fall, t: -t * np.maximum(2 * fall, 0.001), None),
        (lambda fall, t: np.log(np.power(1 - fall, t)), mp.Prior("LogitNormal", mu=-4, sigma=1)),
        (lambda fall, t: np.where(fall > 0, -t * np.clip(fall, 0, 1), 0), None),
        (lambda fall, t: -t * (np if isinstance(fall, np.ndarray) else pt).tanh(fall), None),
    ],
)
def test_numpy_works_in_the_fit_and_in_forecasts(effect, prior):
    rate = model(effect, prior).optimize().rates(2034).sel(sex="female", age=60)
    assert rate.item() == pytest.approx(0.01 * np.exp(-0.4), rel=0.02)


@pytest.mark.parametrize(
    "effect",
    [
        lambda fall, t: -(fall + 0 * t).cumsum(axis=0),
        lambda fall, t: -(fall + 0 * t).cumsum(axis=-3),
        lambda fall, t: -fall * (t - t.mean()),
        lambda fall, t: -fall.mean() * t,
    ],
)
def test_an_effect_that_would_differ_in_forecasts_is_refused(effect):
    with pytest.raises(ValueError, match=r"Own\.effect gives other values in forecasts"):
        model(effect).sample()


def test_an_effect_that_fails_is_named_with_the_rule():
    with pytest.raises(ValueError, match=r"Own\.effect fails .*element by element"):
        model(lambda fall, t: t * max(fall, 0)).optimize()
