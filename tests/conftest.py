import os
from pathlib import Path

import pytest
from filelock import FileLock
from hypothesis import settings

import mortality_ppl as mp
from benchmarks import paper

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data_dir():
    """The folder of real data, which is other people's and is read in place."""
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("MORTALITY_PPL_DATA", default)).resolve()
    if not folder.is_dir():
        reason = f"no real data at {folder}; set MORTALITY_PPL_DATA"
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
    return folder


@pytest.fixture(scope="session")
def known_fit():
    """Make a fit with no trend, from rates (draw, sex, age); "mental" has a quarter of the deaths."""
    import numpy as np
    import xarray as xr

    import mortality_ppl as mp

    def make(rates, *, sigma=0.2, data=None, **options):
        data = data or mp.simulate_population(seed=1, years=(2009, 2011), causes=["mental"])
        alpha = np.log(2 * np.broadcast_to(rates, (len(rates), *data.exposure.shape[1:])))[None]
        grid, zero = ("chain", "draw", "sex", "age"), np.zeros_like(alpha)
        posterior = xr.Dataset(
            {
                "alpha": (grid, alpha),
                "beta": (grid, zero),
                "u": ((*grid, "contrast"), zero[..., None] - np.log(3)),
                "v": ((*grid, "contrast"), zero[..., None]),
                "sigma": (("chain", "draw", "factor"), np.full((1, len(rates), 1), sigma)),
            },
            {"chain": [0], "draw": np.arange(len(rates)), "contrast": ["mental"], "factor": ["mental"]}
            | {dim: data.deaths[dim].values for dim in ("sex", "age")},
        )
        return mp.Fit(mp.AdditiveModel(data, **options), xr.DataTree.from_dict({"posterior": posterior}))

    return make


@pytest.fixture(scope="session")
def australia(data_dir):
    """The paper's data: 1987 to 2011, ages 50 and over, with the comparability factors."""
    return paper.australia(data_dir)


@pytest.fixture(scope="session")
def australia_fit(australia, tmp_path_factory):
    """The paper's model with the default priors, sampled once for all of pytest's workers."""
    base = tmp_path_factory.getbasetemp()
    path = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "australia.nc"
    with FileLock(f"{path}.lock"):
        if not path.exists():
            mp.AdditiveModel(australia).sample(seed=1, progress=False).save(path)
    return mp.load(path)
