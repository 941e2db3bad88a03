import contextlib
import gc
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import settings
from threadpoolctl import threadpool_limits

import mortality_ppl as mp
from benchmarks import paper
from tests import manual_files
from tests.tables import simulated

pytest.register_assert_rewrite("tests.manual")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")

# These groups start first, so that neither worker is left alone with a long one at the end.
LONGEST = (
    "stochastic_fit",
    "test_study",
    "test_kernel",
    "test_variants",
    "test_pymc",
    "test_commands",
    "test_samplers",
    "test_capital",
    "australia_fit",
    "test_shares",
    "test_html",
    "test_excess",
    "test_forms",
)


def pytest_configure(config):
    """Give each worker its own cores. Chains and threads that compete for them are slow."""
    config.option.loadscopereorder = False  # xdist would start with the groups that have the most tests
    if (worker := os.environ.get("PYTEST_XDIST_WORKER")) and hasattr(os, "sched_setaffinity"):
        cores = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(
            0, cores[int(worker[2:]) % len(cores) :: int(os.environ["PYTEST_XDIST_WORKER_COUNT"])]
        )
        threadpool_limits(1)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Send a file's tests to one worker, and likewise all that share a slow fit, so that it is made once."""
    for item in items:
        item.add_marker(pytest.mark.xdist_group(group_of(item)))
    if "PYTEST_XDIST_WORKER" in os.environ:
        places = {group: place for place, group in enumerate(LONGEST)}
        items.sort(key=lambda item: places.get(group_of(item), len(places)))


def group_of(item):
    shared = [name for name in ("australia_fit", "stochastic_fit") if name in item.fixturenames]
    return shared[0] if shared else item.path.stem


def pytest_collection_finish():
    """Spare the garbage collector its many walks through all that has been imported."""
    gc.freeze()
    gc.set_threshold(50_000)


def lacking(reason):
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


@pytest.fixture(scope="session")
def data_dir():
    """The folder of real data, which is other people's and is read in place."""
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("MORTALITY_PPL_DATA", default)).resolve()
    if not folder.is_dir():
        lacking(f"no real data at {folder}; set MORTALITY_PPL_DATA")
    return folder


@pytest.fixture(scope="session")
def manual_inputs(data_dir, tmp_path_factory):
    """A folder with the files that the manual's examples name."""
    folder = tmp_path_factory.mktemp("inputs")
    with contextlib.chdir(folder):
        manual_files.write_all(data_dir)
    return folder


@pytest.fixture(scope="session")
def chromium():
    return (
        shutil.which("chromium") or shutil.which("chromium-browser") or lacking("Chromium is not installed")
    )


@pytest.fixture(scope="session")
def known_fit():
    """Make a fit with no trend, from rates (draw, sex, age); "mental" has a quarter of the deaths."""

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
        model = mp.AdditiveModel(data, trend=mp.ArctanTrend(), **options)
        return mp.Fit(model, xr.DataTree.from_dict({"posterior": posterior}))

    return make


@pytest.fixture(scope="session")
def australia(data_dir):
    """The paper's data: 1987 to 2011, ages 50 and over, with the comparability factors."""
    return paper.australia(data_dir)


@pytest.fixture(scope="session")
def australia_fit(australia):
    """The paper's model with the default priors."""
    return mp.AdditiveModel(australia, trend=mp.ArctanTrend()).sample(seed=1, progress=False)


@pytest.fixture(scope="session")
def stochastic_fit():
    """Simulated men aged 60 to 89 in 2000 to 2014, whose rates fall by 2% a year."""
    data = simulated(ages=(60, 70, 80), sexes=["male"], sigma=(), lives=1e6)
    return mp.AdditiveModel(data, trend=mp.StochasticTrend()).sample(600, seed=1, progress=False)
