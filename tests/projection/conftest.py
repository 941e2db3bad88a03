import numpy as np
import pytest
import xarray as xr

import mortality_ppl as mp


@pytest.fixture(scope="session")
def given_fit():
    """Make a fit of women in 2009 to 2011 whose 2011 rates are ``rates``: (age,) or (draw, age)."""

    def make(rates, ages, *, last_width=None, beta=0.0, **options):
        rates, ages = np.atleast_2d(rates), np.asarray(ages)
        widths = np.append(np.diff(ages), last_width or ages[-1] - ages[-2])
        coords = {"year": [2009, 2010, 2011], "sex": ["female"], "age": ages}
        exposure = xr.DataArray(np.full((3, 1, len(ages)), 1e5), coords)
        exposure = exposure.assign_coords(age_width=("age", widths))
        data = mp.MortalityData((exposure * rates[0]).expand_dims(cause=["all"]), exposure, simulated=True)
        alpha = np.where(rates < 0.5, np.log(2 * rates), -np.log(2 - 2 * rates))[None, :, None]
        dims = ("chain", "draw", "sex", "age")
        posterior = xr.Dataset(
            {"alpha": (dims, alpha), "beta": (dims, np.zeros_like(alpha) + beta)},
            {"chain": [0], "draw": np.arange(len(rates))},
        )
        model = mp.AdditiveModel(data, risk_factors=[], trend=mp.ArctanTrend(), **options)
        return mp.Fit(model, xr.DataTree.from_dict({"posterior": posterior}))

    return make


@pytest.fixture(scope="session")
def coherent():
    """100 draws of two populations of old men with two causes. B's data begin a year later."""
    data = {
        name: mp.simulate_population(seed=seed, years=(2002 + seed, 2011), causes=["mental"])
        for seed, name in enumerate("AB")
    }
    old = {name: each.select(ages=(70, None), sexes="male") for name, each in data.items()}
    return mp.CoherentModel(old).sample(250, seed=1, sampler="laplace").thin(100)
