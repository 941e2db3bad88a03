import numpy as np
import pytest
from scipy.special import digamma

import mortality_ppl as mp
from benchmarks import paper
from tests.tables import changed, simulated


def test_moments_give_the_papers_column(australia):
    fit = mp.match_moments(mp.AdditiveModel(australia, trend=mp.ArctanTrend()))
    assert fit.method == "moments"
    sigma = fit.posterior["sigma"].sel(factor=paper.SIGMA.index.to_numpy())
    np.testing.assert_allclose(sigma[0, 0], paper.SIGMA["MM"], rtol=0.03)


def test_approximation_gives_the_papers_column(australia):
    with pytest.warns(mp.DataWarning, match="genitourinary"):
        found = mp.estimate_factors(mp.AdditiveModel(australia, trend=mp.ArctanTrend())).sel(
            factor=paper.SIGMA.index.to_numpy()
        )
    np.testing.assert_allclose(found["sigma_approximate"], paper.SIGMA["appr."], rtol=0.02)


@pytest.mark.parametrize("sigma", [(0.05, 0.3), (0.01, 0.01)])
def test_the_equations_hold_with_a_missing_year(sigma):
    data = simulated(sigma=sigma, lives=1e7)
    data = changed(data, data.deaths.where(data.deaths.year != 2005).values)
    fit = mp.match_moments(mp.AdditiveModel(data, trend=mp.ArctanTrend()))
    found = mp.estimate_factors(fit)
    assert found["lambda_map"].sel(year=2005).isnull().all()
    deaths, mean = (
        x.sum(["sex", "age"]).drop_sel(year=2005, cause="other").transpose("year", "cause").values
        for x in (data.deaths, (fit.rates() * fit.weights() * data.exposure)[0, 0])
    )
    s, factors = found["sigma_map"].values, found["lambda_map"].drop_sel(year=2005).values
    np.testing.assert_allclose(factors, (s**-2 - 1 + deaths) / (s**-2 + mean), rtol=1e-8)
    right = (1 + np.log(factors) - factors).mean(axis=0)
    np.testing.assert_allclose(2 * np.log(s) + digamma(s**-2), right, rtol=1e-6)


def test_a_factor_without_variance_collapses_with_a_warning():
    with pytest.warns(mp.DataWarning, match=r"cancer \(collapsed\)"):
        found = mp.estimate_factors(mp.AdditiveModel(simulated(sigma=(0,)), trend=mp.ArctanTrend()))
    assert found["sigma_map"].item() == 0
    assert (found["lambda_map"] == 1).all()


@pytest.mark.parametrize("options", [{"priors": "flat"}, {"likelihood": "binomial"}])
def test_moments_recover_the_trend_despite_a_masked_cause_and_can_be_saved(options, tmp_path):
    data = simulated(sigma=(0, 0), lives=1e7, sexes=("female",))
    deaths = data.deaths.values.copy()
    deaths[-3:, :, :, 0] = np.nan
    mp.match_moments(mp.AdditiveModel(changed(data, deaths), **options)).save(tmp_path / "fit.nc")
    fit = mp.load(tmp_path / "fit.nc")
    np.testing.assert_allclose(fit.rates(2014).sel(age=60), 0.01, rtol=0.01)
    np.testing.assert_allclose(fit.weights(2014).sel(cause="cancer"), 0.3, rtol=0.02)


@pytest.mark.parametrize(
    "options",
    [
        {"cohort": True},
        {"trend": mp.ArctanTrend(estimate=True)},
        {"weight_trend": mp.ArctanTrend(estimate=True)},
        {"smoothing": mp.Smoothing(alpha=1)},
        {"priors": {"sigma": mp.Prior("HalfNormal", sigma=0.1)}},
    ],
)
def test_options_that_moments_cannot_honour_are_refused(options):
    with pytest.raises(ValueError, match="matching of moments cannot"):
        mp.match_moments(mp.AdditiveModel(simulated(), **options))


def test_thin_data_are_refused_or_flagged():
    with pytest.raises(mp.DataError, match="three years"):
        mp.match_moments(mp.AdditiveModel(simulated(years=(2000, 2001)), trend=mp.ArctanTrend()))
    with pytest.warns(mp.DataWarning, match="no death"):
        fit = mp.match_moments(mp.AdditiveModel(simulated(lives=100), trend=mp.ArctanTrend()))
    assert np.isfinite(fit.variances()).all()
    with pytest.raises(ValueError, match="no risk factor"):
        mp.estimate_factors(mp.AdditiveModel(simulated(), trend=mp.ArctanTrend(), risk_factors=[]))
