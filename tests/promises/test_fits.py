"""Fits that a release saved give what they gave.

The files in fits/ are of simulated deaths. Never regenerate them: users hold files like these.
"""

import json
from pathlib import Path

import numpy as np
import pytest

import mortality_ppl as mp
from tests.promises.answers import answers

FITS = Path(__file__).parent / "fits"
RECORDED = json.loads((FITS / "rates.json").read_text())
KINDS = json.loads((FITS / "kinds.json").read_text())

pytestmark = pytest.mark.filterwarnings("ignore::mortality_ppl.ConvergenceWarning")


@pytest.mark.parametrize("path", sorted(FITS.glob("*/*.nc")), ids=lambda p: f"{p.parent.name}-{p.stem}")
def test_a_released_fit_gives_its_answers_also_after_another_save(path, tmp_path):
    recorded = dict(np.load(path.with_suffix(".npz")))
    loaded = mp.load(path)
    loaded.save(tmp_path / "again.nc", data="signals" in recorded)
    again = mp.load(tmp_path / "again.nc")
    assert str(again.convergence) == str(loaded.convergence)
    for fit in (loaded, again):
        found = answers(fit)
        assert list(found) == list(recorded)
        if "signals" in found:  # a principal axis has no sign of its own
            found["signals"] = found["signals"] * np.where(
                (found["signals"] * recorded["signals"]).sum(axis=0) < 0, -1, 1
            )
        for name, values in recorded.items():
            # Futures are simulated in single precision, whose last digit depends on the order of a sum.
            np.testing.assert_allclose(found[name], values, rtol=1e-6, atol=1e-12, err_msg=name)


@pytest.mark.parametrize("name", RECORDED)
def test_a_saved_fit_gives_the_rates_that_it_gave(name):
    np.testing.assert_allclose(mp.load(FITS / name).rates(2040).values.ravel(), RECORDED[name], rtol=1e-8)


@pytest.mark.parametrize("name", KINDS)
def test_each_kind_of_model_gives_what_it_gave_and_survives_another_save(name, tmp_path):
    mp.load(FITS / name).save(tmp_path / "again.nc")
    years, recorded = [2013, 2025, 2060], KINDS[name]
    for fit in (mp.load(FITS / name), mp.load(tmp_path / "again.nc")):
        assert list(fit.posterior) == recorded["variables"]
        np.testing.assert_allclose(fit.rates(years).values.ravel(), recorded["rates"], rtol=1e-8)
        np.testing.assert_allclose(fit.weights(years)[..., 0].values.ravel(), recorded["weights"], rtol=1e-8)
        np.testing.assert_allclose(fit.variances().values.ravel(), recorded["variances"], rtol=1e-8)
