import numpy as np
import pytest
import xarray as xr
from scipy.special import expit

import mortality_ppl as mp

SLOPES = np.linspace(-0.01, 0.02, 21)
# The data end in t0 = 2011, with ζ = 2008 and η = 1/150.
ORIGIN, STEP = np.arctan(3 / 150), np.arctan(3 / 150) - np.arctan(2 / 150)
LIMIT = (np.pi / 2 - ORIGIN) / STEP


@pytest.fixture(scope="module")
def fit(known_fit):
    fit = known_fit(np.full((21, 1, 1), 0.02))
    slope = xr.DataArray(SLOPES, dims="draw")
    posterior = fit.posterior.assign(v=fit.posterior["v"] + slope, beta=fit.posterior["beta"] - 0.01)
    return mp.Fit(fit.model, xr.DataTree.from_dict({"posterior": posterior}))


@pytest.mark.parametrize(
    ("year", "clock"), [(2011, 0), (2058, (np.arctan(1 / 3) - ORIGIN) / STEP), (np.inf, LIMIT)]
)
def test_shares_follow_the_normalised_trend(fit, year, clock):
    table = mp.cause_shares(fit, year)
    share = expit(-np.log(3) + SLOPES * clock)
    np.testing.assert_allclose(table.loc["male", 60, "mental"], [share.mean(), share[1], share[19], 0.9])
    np.testing.assert_allclose(table["share"].groupby(["sex", "age"]).sum(), 1)


def test_the_long_term_life_table(fit):
    table = mp.life_table(fit, np.inf, basis="period", closure="constant")
    np.testing.assert_allclose(table["m"], 0.02 * np.exp(-0.01 * LIMIT), rtol=1e-6)


@pytest.mark.parametrize("year", [None, [2020, 2030], 2020.5, -np.inf])
def test_one_year_is_needed(fit, year):
    with pytest.raises(ValueError, match="calendar year"):
        mp.cause_shares(fit, year)
