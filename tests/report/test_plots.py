import numpy as np
import pytest
from matplotlib.figure import Figure

import mortality_ppl as mp
from mortality_ppl.plots.diagnostics import updates
from tests.tables import changed, simulated

RATES = np.linspace(0.01, 0.02, 101)


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture(scope="module")
def fit(known_fit):
    return known_fit(RATES[:, None, None] * np.arange(1, 9))


def test_chains(fit):
    trace, density = mp.plot_chains(fit, "alpha[male, 55]", ax=Figure().subplots(1, 2))
    np.testing.assert_allclose(trace.lines[0].get_ydata(), np.log(4 * RATES))
    heights, edges, _ = density.patches[0].get_data()
    assert heights @ np.diff(edges) == pytest.approx(1)
    with pytest.raises(ValueError, match=r"as in 'alpha\[female, 50\]'"):
        mp.plot_chains(fit, "alpha")


def test_rates_and_their_band(fit, ax):
    assert mp.plot_rates(fit, 2012, level=0.8, ax=ax) is ax
    np.testing.assert_allclose(ax.lines[0].get_ydata(), 0.015 * np.arange(1, 9))
    corners = ax.collections[0].get_paths()[0].vertices
    assert np.unique(corners[corners[:, 0] == 50, 1]) == pytest.approx([0.011, 0.019])
    assert "simulated" in ax.get_title()


def test_a_parameter_by_cause(fit, ax):
    np.testing.assert_allclose(
        mp.plot_parameter(fit, "u", cause="mental", ax=ax).lines[1].get_ydata(), -np.log(3)
    )
    with pytest.raises(ValueError, match="needs a cause"):
        mp.plot_parameter(fit, "u")


def test_cause_shares(fit, ax):
    mp.plot_cause_shares(fit, sex="male", age=85, ax=ax)
    assert {line.get_label(): line.get_ydata()[0] for line in ax.lines} == pytest.approx(
        {"mental": 0.25, "other": 0.75}
    )
    assert ax.get_title().startswith("Males aged 85+")


def test_prior_correlation(ax):
    mp.plot_prior_correlation(mp.Smoothing(alpha=7, epsilon=0.25), "alpha", 2, ax=ax)
    assert ax.images[0].get_array()[0, 1] == pytest.approx(1 / 1.25)


def test_a_residual_map_shows_an_outlier_where_it_is(ax):
    data = simulated(sigma=())
    deaths = data.deaths.values.copy()
    deaths[6, 1, 2] *= 1.3
    mp.plot_residuals(
        mp.AdditiveModel(changed(data, deaths), trend=mp.ArctanTrend(), risk_factors=[]).optimize(),
        sex="male",
        ax=ax,
    )
    cells = ax.collections[0].get_array()
    assert np.unravel_index(cells.argmax(), cells.shape) == (2, 6)


def test_a_fan_chart_has_the_observed_total_beside_any_model(fit, ax):
    forecast = mp.forecast_rates(fit, 2012, seed=1)
    mp.plot_forecast(forecast, sex="male", age=50, data=fit.data.merge_causes(), ax=ax)
    crude = (fit.data.deaths.sum("cause") / fit.data.exposure).sel(sex="male", age=50)
    np.testing.assert_allclose(ax.lines[1].get_ydata(), 1000 * crude)
    assert ax.lines[0].get_ydata()[0] == pytest.approx(15, rel=0.03)


def test_posterior_width_over_prior_width(fit):
    alpha = next(updates(fit, 1))
    assert np.median(alpha.ratios) == pytest.approx(np.log(0.0175 / 0.0125) / (2**0.5 * 1.349), rel=0.03)
