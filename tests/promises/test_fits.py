"""Fits that a release saved give what they gave.

The files in fits/ are of simulated deaths. Never regenerate them: users hold files like these.
"""

import inspect
import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mortality_ppl as mp
from mortality_ppl.model.components.cohorts import CohortEffect
from mortality_ppl.model.long_term import TrendWithLongTerm
from mortality_ppl.model.presets.base import Preset, Shares
from mortality_ppl.storage import fits, netcdf, released
from tests.promises.answers import answers

FITS = Path(__file__).parent / "fits"
RECORDED = json.loads((FITS / "rates.json").read_text())
KINDS = json.loads((FITS / "kinds.json").read_text())
# NetCDF is slow, so the fits whose layout these share are saved again in memory only.
THROUGH_A_FILE = (
    "paper-mode",
    "stochastic-shares-covid-coding",
    "stochastic-without-data",
    "own-term",
    "experience-wandering-causes",
    "lee-carter-fitted",
    "classic-plat",
    "stack",
    "coherent",
    "coherent-covid",
    "coherent-long-term",
    "coherent-without-data",
    "joint-whole",
    "joint-stochastic",
    "li-lee",
    "format-1-stochastic-causes",
)

pytestmark = pytest.mark.filterwarnings("ignore::mortality_ppl.ConvergenceWarning")


def saved_again(fit, name, folder, data=True):
    if name not in THROUGH_A_FILE:
        return fits.from_tree(fits.as_tree(fit, data), netcdf.FORMAT_VERSION)
    fit.save(folder / "again.nc", data=data)
    return mp.load(folder / "again.nc")


@pytest.mark.parametrize("path", sorted(FITS.glob("*/*.nc")), ids=lambda p: f"{p.parent.name}-{p.stem}")
def test_a_released_fit_gives_its_answers_also_after_another_save(path, tmp_path):
    recorded = dict(np.load(path.with_suffix(".npz")))
    loaded = mp.load(path)
    again = saved_again(loaded, path.stem, tmp_path, data=not path.stem.endswith("without-data"))
    assert str(again.convergence) == str(loaded.convergence)
    for fit in (loaded, again):
        found = answers(fit)
        assert list(found) == list(recorded)
        for name, values in recorded.items():
            if name.endswith("signals"):  # a principal axis has no sign of its own
                found[name] = found[name] * np.where((found[name] * values).sum(axis=0) < 0, -1, 1)
            # Futures are simulated in single precision, whose last digit depends on the order of a sum.
            np.testing.assert_allclose(found[name], values, rtol=1e-6, atol=1e-12, err_msg=name)


def test_an_experience_fit_loads_in_a_process_that_has_made_no_model():
    script = "import sys, mortality_ppl as mp; print(type(mp.load(sys.argv[1]).model.trend).__name__)"
    command = [sys.executable, "-c", script, FITS / "78a00b5" / "experience-table.nc"]
    assert subprocess.run(command, capture_output=True, text=True, check=True).stdout == "ReferenceTrend2\n"


@pytest.mark.parametrize("name", RECORDED)
def test_a_saved_fit_gives_the_rates_that_it_gave(name):
    np.testing.assert_allclose(mp.load(FITS / name).rates(2040).values.ravel(), RECORDED[name], rtol=1e-8)


@pytest.mark.parametrize("name", KINDS)
def test_each_kind_of_model_gives_what_it_gave_and_survives_another_save(name, tmp_path):
    loaded = mp.load(FITS / name)
    years = [2013, 2025, 2060]
    recorded = KINDS[name]
    for fit in (loaded, saved_again(loaded, Path(name).stem, tmp_path)):
        assert list(fit.posterior) == recorded["variables"]
        np.testing.assert_allclose(fit.rates(years).values.ravel(), recorded["rates"], rtol=1e-8)
        np.testing.assert_allclose(fit.weights(years)[..., 0].values.ravel(), recorded["weights"], rtol=1e-8)
        np.testing.assert_allclose(fit.variances().values.ravel(), recorded["variances"], rtol=1e-8)


def test_no_old_model_inherits_from_a_live_one():
    abstract = {mp.Component, CohortEffect, mp.Trend, TrendWithLongTerm, Preset, Shares}
    modules = (released.components, released.format_2, released.format_3)
    old = {x for module in modules for x in vars(module).values() if inspect.isclass(x)}
    old = {x for x in old if x.__module__.startswith(released.__name__) and issubclass(x, tuple(abstract))}
    assert len(old) > 20
    assert {base for kind in old for base in kind.__bases__} <= old | abstract


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "name", ["78a00b5/stochastic-pandemic", "c83880c/experience-of-format-2", "c83880c/coherent"]
)
def test_a_released_fit_gives_its_report_and_its_capital(name, tmp_path):
    fit = mp.load(FITS / f"{name}.nc")
    mp.write_report(fit, tmp_path / "report.html", backtest=False)
    one = pickle.loads(pickle.dumps(fit["south"] if name.endswith("coherent") else fit))
    book = pd.DataFrame({"sex": ["male"], "age": 70, "product": "annuity", "benefit": 1000, "count": 100})
    assert mp.solvency_capital(one, book, discount=0.02).value_at_risk > 0


@pytest.mark.parametrize("name", ["78a00b5/stochastic", "c83880c/coherent"])
def test_a_released_fit_is_fitted_again_by_its_own_model(name):
    """As a backtest does."""
    model = mp.load(FITS / f"{name}.nc").model
    assert isinstance(model.trend, mp.StochasticTrend)
    again = model.sample(50, chains=2, sampler="laplace", seed=1, cores=1, progress=False)
    stored = xr.load_datatree(FITS / f"{name}.nc")["posterior"]
    assert set(stored.data_vars) <= set((again["north"] if name.endswith("coherent") else again).posterior)
