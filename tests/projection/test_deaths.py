import warnings

import numpy as np
import pytest
from scipy import stats

import mortality_ppl as mp
from tests.tables import changed, frozen, simulated

pytestmark = pytest.mark.filterwarnings("ignore::mortality_ppl.errors.ForecastWarning")


@pytest.fixture
def cell(known_fit):
    """10,000 men aged 60 in 2013, two years after the data."""
    return 0 * known_fit(np.full((1, 1, 1), 0.01)).data.exposure[-1, 1, 2].assign_coords(year=2013) + 1e4


@pytest.mark.parametrize("forecast", [mp.predict_deaths, mp.forecast_rates])
def test_the_years_can_be_named(known_fit, forecast):
    fit = known_fit(np.full((20, 1, 1), 0.01))
    expected = forecast(fit, [2013, 2015], seed=1)
    assert forecast(fit, years=[2013, 2015], seed=1).equals(expected)
    exposure = fit.data.exposure.isel(year=-1, drop=True).expand_dims(year=[2013, 2014, 2015])
    chosen = forecast(fit, exposure.sel(year=[2013, 2015]), seed=1)
    assert forecast(fit, exposure, years=[2013, 2015], seed=1).equals(chosen)
    with pytest.raises(mp.DataError, match="lacks the year 2016"):
        forecast(fit, exposure, years=2016)
    with pytest.raises(TypeError, match="given twice"):
        forecast(fit, 2013, years=2013)
    with pytest.raises(TypeError, match="give the years"):
        forecast(fit)


def exact_cdf(mean, sigma):
    n, shape = np.arange(600), sigma**-2
    return np.convolve(
        stats.poisson.pmf(n, 0.75 * mean), stats.nbinom.pmf(n, shape, shape / (shape + mean / 4))
    )[:600].cumsum()


def test_exact_deaths_with_a_growing_variance(known_fit, cell):
    fit = known_fit(np.array([0.01, 0.012])[:, None, None])
    expected = (exact_cdf(100, 0.2 * 2) + exact_cdf(120, 0.2 * 2)) / 2
    found = mp.death_distribution(fit, cell, growth=0.5).predictive
    np.testing.assert_allclose(found.cdf(np.arange(600)), expected, atol=1e-9)
    assert mp.death_distribution(fit, cell, causes="mental").predictive.mean() == pytest.approx(110 / 4)


def test_band_its_sources_and_its_margin(known_fit, cell):
    fit = known_fit(np.array([0.008, 0.012])[:, None, None])
    band = mp.forecast_rates(fit, cell, growth=0.5, exact=True).squeeze()
    cdfs = exact_cdf(100, 0.2), exact_cdf(100, 0.4), (exact_cdf(80, 0.4) + exact_cdf(120, 0.4)) / 2
    limits = np.array([np.searchsorted(cdf, [0.05, 0.95]) for cdf in cdfs])
    np.testing.assert_allclose([band["lower"], band["upper"]], limits[-1] / 1e4)
    np.testing.assert_allclose(band["share"].cumsum(), np.diff(limits)[:, 0] / np.diff(limits[-1]))
    assert band["margin_upper"] == pytest.approx(np.expm1(-limits[-1, 1] / 1e4) / np.expm1(-0.01) - 1)
    simulated_band = mp.forecast_rates(fit, cell, growth=0.5, seed=1).squeeze()
    assert float(simulated_band["upper"]) == pytest.approx(float(band["upper"]), rel=0.02)


def test_simulated_deaths_share_their_factor(known_fit):
    fit = known_fit(np.full((3000, 1, 1), 0.01))
    deaths = mp.predict_deaths(fit, frozen(fit, 2012, 2013), seed=1)
    assert deaths.dims == ("chain", "draw", "year", "sex", "age", "cause")
    assert deaths.equals(mp.predict_deaths(fit, frozen(fit, 2012, 2013), seed=1))
    total, mean = deaths.sum(("sex", "age", "cause")).values[0], 0.01 * float(fit.data.exposure[-1].sum())
    assert total.mean() == pytest.approx(mean, rel=0.005)
    assert total.var() == pytest.approx(mean + (0.2 * mean / 4) ** 2, rel=0.06)
    assert abs(np.corrcoef(total.T)[0, 1]) < 0.06


def test_a_wandering_trend_takes_over_the_band(stochastic_fit):
    share = mp.forecast_rates(stochastic_fit, [2015, 2034], seed=1)["share"].mean(("sex", "age"))
    assert share.idxmax("source").values.tolist() == ["chance and factors", "trend"]
    assert share.sel(year=2034, source="trend") > 0.5
    np.testing.assert_allclose(share.sum("source"), 1)


@pytest.mark.filterwarnings("error")
def test_only_a_fixed_trend_is_warned_of(known_fit, stochastic_fit):
    mp.predict_deaths(stochastic_fit, 2040, seed=1)
    with pytest.warns(mp.ForecastWarning, match="StochasticTrend"):
        mp.predict_deaths(known_fit(np.full((1, 1, 1), 0.01)), 2020, seed=1)


def test_exposure_must_match_the_fit(known_fit):
    fit = known_fit(np.full((1, 1, 1), 0.01))
    with pytest.raises(mp.DataError, match="age groups"):
        mp.predict_deaths(fit, fit.data.group_ages(10))
    with pytest.raises(mp.DataError, match="negative"):
        mp.predict_deaths(fit, -fit.data.exposure)


def test_growth_against_a_gaussian_regression():
    causes, rng = 40, np.random.default_rng(1)
    base = simulated(years=(1960, 2009), ages=(60,), sexes=["male"], sigma=(), lives=1e8)
    sigma = 0.02 * (1 + 0.5 * np.maximum(base.deaths["year"].values - 1999, 0))[:, None, None, None]
    shape = (50, 1, 1, causes)
    counts = base.deaths.isel(cause=[0] * causes).assign_coords(cause=[f"c{i}" for i in range(causes)])
    data = mp.MortalityData(
        counts / causes * rng.gamma(sigma**-2, sigma**2, shape), base.exposure, simulated=True
    )
    # Errors in σ and the trend rightly raise d, so the peer is the same method in a Gaussian regression.
    logs, time = np.log(data.deaths.values.squeeze()), np.arange(50)
    errors = logs - np.vander(time, 2) @ np.polyfit(time[:40], logs[:40], 1)
    grid = np.linspace(0, 1, 201)
    spread = errors[:40].std(axis=0) * (1 + grid[:, None, None] * np.arange(1, 11)[:, None])
    expected = grid[stats.norm.logpdf(errors[40:], scale=spread).sum(axis=(1, 2)).argmax()]
    model = mp.AdditiveModel(changed(data), trend=mp.ArctanTrend(eta=1e-4))
    assert 0.5 < expected < 0.7
    assert mp.estimate_growth(model, [1999]) == pytest.approx(expected, rel=0.05)


def test_fixed_shares_warn_even_under_a_wandering_trend():
    data = simulated(years=(2005, 2011), ages=(60,), sexes=["male"], sigma=(0.05,))
    fit = mp.AdditiveModel(
        data, trend=mp.StochasticTrend(cohort_sd=0), weight_trend=mp.ArctanTrend()
    ).optimize()
    with warnings.catch_warnings(action="error", category=mp.ForecastWarning):
        mp.forecast_rates(fit, 2020, seed=1)
    with pytest.warns(mp.ForecastWarning, match="single causes"):
        mp.forecast_rates(fit, 2020, causes="cancer", seed=1)
