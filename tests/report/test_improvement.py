"""The plot of past and future improvement."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import mortality_ppl as mp
from tests.tables import changed, simulated

TRUE = 1 - np.exp(-0.02)


def lines(fit):
    ax = mp.plot_improvement(fit, sex="male", ax=Figure().add_subplot())
    return {line.get_label(): line.get_ydata() for line in ax.lines}


def test_the_past_leaves_out_a_pandemic_and_the_future_meets_the_long_term_rate(tmp_path):
    data = simulated(years=(2000, 2021), ages=(60, 70, 80), sigma=(), lives=1e6)
    deaths = data.deaths.values.copy()
    deaths[-2:] *= 1.3
    trend = mp.StochasticTrend(long_term_rate={"female": 0.03, "male": 0.01}, long_term_taper=(), cohort_sd=0)
    fit = mp.AdditiveModel(changed(data, deaths), trend=trend).optimize()
    found = lines(fit)
    assert found["Observed, 2000–2019"] == pytest.approx(TRUE, abs=0.001)
    assert found["Fitted, 2000–2019"] == pytest.approx(TRUE, abs=0.001)
    assert found["Forecast, 2051–2071"] == pytest.approx(0.01, abs=1e-4)
    assert found["Long-term rate"] == pytest.approx(0.01)
    fit.save(tmp_path / "fit.nc", data=False)
    without = lines(mp.load(tmp_path / "fit.nc"))
    assert "Observed, 2000–2019" not in without
    assert without["Fitted, 2000–2019"] == pytest.approx(found["Fitted, 2000–2019"])


def test_a_classic_fit():
    fit = mp.LeeCarter(simulated(years=(2000, 2014), sigma=(), lives=1e6)).sample(50, seed=1)
    assert lines(fit)["Forecast, 2044–2064"] == pytest.approx(TRUE, abs=0.002)
    with pytest.raises(ValueError, match="choose from the sexes"):
        mp.plot_improvement(fit, sex="men")
