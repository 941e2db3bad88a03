import numpy as np
import pytest
import scipy.stats
from statsmodels.api import OLS
from statsmodels.stats.diagnostic import acorr_breusch_godfrey

import mortality_ppl as mp
from mortality_ppl import validation
from tests.tables import changed, simulated

YEARS = 50


def mode(multiplier=1.0, **options):
    """The mode for simulated deaths whose means are multiplied by (year, sex, age, cause)."""
    data = simulated(years=(1965, 2014), sigma=(0, 0), lives=1e12)
    deaths = np.random.default_rng(1).poisson(data.deaths.values / 1e7 * multiplier).astype(float)
    data = changed(data, deaths, data.exposure.values / 1e7)
    return mp.AdditiveModel(data, trend=mp.ArctanTrend(), **options).optimize()


def on_first_cause(factor):
    return np.stack([factor, np.ones(YEARS), np.ones(YEARS)], axis=-1)[:, None, None]


def autoregression(*shape):
    x = np.random.default_rng(2).normal(size=(YEARS, *shape))
    for t in range(1, YEARS):
        x[t] += 0.8 * x[t - 1]
    return x


@pytest.mark.parametrize(
    ("check", "published"), [(validation.independence, 0.889), (validation.serial_correlation, 0.938)]
)
def test_the_papers_shares(australia_fit, check, published):
    table = check(australia_fit).table
    assert 1 - table["rejected"].sum() / table["tests"].sum() == pytest.approx(published, abs=0.015)


def test_statistics_agree_with_scipy_and_statsmodels():
    x = np.random.default_rng(0).gamma(20, 1 / 20, (25, 2))
    peer = OLS(x[:, 0], np.ones(25)).fit()
    expected = [acorr_breusch_godfrey(peer, nlags=p, result_object=False)[0] for p in range(1, 11)]
    np.testing.assert_allclose(validation.breusch_godfrey(x, 10)[0], expected)
    x[3, 0] = x[7, 1] = np.nan
    test = scipy.stats.pearsonr(*x[np.isfinite(x).all(axis=1)].T)
    assert validation.covariances(x)[1][0, 1] == pytest.approx(test.statistic)
    assert validation.critical_correlation(np.array(23), test.pvalue) == pytest.approx(abs(test.statistic))
    distance = scipy.stats.kstest(np.delete(x[:, 0], 3), scipy.stats.gamma(20, scale=0.05).cdf).statistic
    assert validation.gamma_distance(x, np.full(2, 0.05))[0] == pytest.approx(distance)


def test_data_from_the_model_pass_with_masked_cells_and_a_missing_year():
    data = simulated(years=(1985, 2014))
    deaths = data.deaths.values.copy()
    deaths[4] = deaths[-1, 0, 0, 0] = deaths[:, 1, 2, 1] = np.nan
    fit = mp.AdditiveModel(changed(data, deaths), trend=mp.ArctanTrend()).optimize()
    checks = mp.validate(fit)
    assert [check.verdict for check in checks.values()] == ["not rejected"] * 4
    assert "1 of 18 series" in checks["independence"].sentence
    assert "The data are simulated" in repr(checks["independence"])
    np.testing.assert_array_equal(mp.residuals(fit).isnull(), np.isnan(deaths))


def test_cross_covariance_finds_a_missing_factor():
    factor = np.random.default_rng(2).gamma(400, 1 / 400, YEARS)
    check = validation.cross_covariance(mode(on_first_cause(factor), risk_factors=[]))
    assert check.verdict == "rejected"
    assert not check.table.loc[("cancer", "cancer"), "inside"]


def test_cross_covariance_finds_factors_that_move_together():
    factor = np.random.default_rng(2).gamma(100, 1 / 100, YEARS)
    check = validation.cross_covariance(mode((factor[:, None] ** [1, 1, 0])[:, None, None]))
    assert check.verdict == "rejected"
    assert not check.table.loc[("cancer", "heart"), "inside"]


def test_independence_finds_shocks_that_causes_share():
    shocks = np.random.default_rng(2).gamma(400, 1 / 400, (YEARS, 2, 3, 1))
    assert validation.independence(mode(shocks)).verdict == "rejected"


def test_serial_correlation_is_found_in_cells_and_in_factors():
    assert validation.serial_correlation(mode(np.exp(0.03 * autoregression(2, 3, 3)))).verdict == "rejected"
    check = validation.serial_correlation(mode(on_first_cause(1 + 0.1 * np.sin(np.arange(YEARS) / 2))))
    assert check.verdict == "rejected"
    assert check.table.loc["cancer", "factor_p_value"] < 0.01


def test_a_factor_with_rare_jumps_is_not_gamma():
    factor = np.where(np.arange(YEARS) % 10 == 5, 1.5, 1.0)
    assert validation.factor_distribution(mode(on_first_cause(factor))).verdict == "rejected"


@pytest.mark.parametrize("options", [{"years": (2010, 2014)}, {"lives": 50}])
def test_too_few_data_are_untestable(options):
    for check in mp.validate(
        mp.AdditiveModel(simulated(**options), trend=mp.ArctanTrend()).optimize()
    ).values():
        assert (check.verdict, check.p_value) == ("untestable", None)
        assert "cannot be tested because" in check.sentence


def test_a_binomial_fit_of_one_sex_and_cause():
    data = simulated(sigma=(), sexes=("male",))
    fit = mp.AdditiveModel(data, trend=mp.ArctanTrend(), likelihood="binomial").optimize()
    assert [check.verdict for check in mp.validate(fit).values()] == ["not rejected", "untestable"] * 2
    deaths, q = data.deaths.values, fit.rates().values[0, 0, ..., None]
    fitted = scipy.stats.binom(100_000, q)
    np.testing.assert_allclose(mp.residuals(fit), (deaths - fitted.mean()) / fitted.std())
    deviance = 2 * (scipy.stats.binom.logpmf(deaths, 100_000, deaths / 1e5) - fitted.logpmf(deaths))
    np.testing.assert_allclose(mp.residuals(fit, kind="deviance") ** 2, deviance, atol=1e-7)


def test_residuals_show_the_factors_only_when_asked():
    fit = mp.AdditiveModel(simulated(), trend=mp.ArctanTrend()).optimize()
    assert 0.7 < mp.residuals(fit).std() < 1.1
    assert mp.residuals(fit, factors=False).std() > 2
    with pytest.raises(ValueError, match="kind"):
        mp.residuals(fit, kind="raw")
