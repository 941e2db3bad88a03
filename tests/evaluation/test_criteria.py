import numpy as np
import pytest
import scipy.stats
import xarray as xr

import mortality_ppl as mp
from mortality_ppl.evaluation.densities import cell_scores, year_scores
from mortality_ppl.model.design import Design
from tests.tables import changed, simulated


def conjugate(data, **options):
    """Exact draws of constant Poisson rates under a flat prior on their logarithms."""
    shape, rate = (
        data.deaths.sum(["year", "cause"]).values,
        data.exposure.where(data.observed[..., 0]).sum("year"),
    )
    alpha = np.log(2 * np.random.default_rng(0).gamma(shape, 1 / rate.values, (4, 1000, *shape.shape)))
    dims = ("chain", "draw", "sex", "age")
    posterior = xr.Dataset({"alpha": (dims, alpha), "beta": (dims, 0 * alpha)})
    model = mp.AdditiveModel(data, trend=mp.ArctanTrend(), **options)
    return mp.Fit(model, xr.DataTree.from_dict({"posterior": posterior}))


def test_loo_and_dic_match_the_conjugate_closed_form():
    data = simulated(sigma=(), lives=1000)
    data = changed(data, data.deaths.where(data.deaths.year != 2005).values)
    found = mp.information_criteria(conjugate(data))
    deaths = data.deaths.values
    exact = scipy.stats.nbinom.logpmf(deaths, np.nansum(deaths, axis=0) - deaths, 13 / 14)
    np.testing.assert_allclose(found.pointwise["elpd_loo"], exact, atol=0.06)
    assert found.values["elpd_loo"] == pytest.approx(np.nansum(exact), abs=0.3)
    assert found.values["p_dic"] == pytest.approx(6, abs=0.3)
    assert found.values["high_pareto_k"] == 0


def test_an_outlier_is_reported_by_pareto_k():
    data = simulated(sigma=(), lives=1000, years=(2010, 2014))
    deaths = data.deaths.values.copy()
    deaths[0, 0, 0] = 300
    with pytest.warns(UserWarning, match="Pareto k"):
        assert mp.information_criteria(conjugate(changed(data, deaths))).values["high_pareto_k"] >= 1


def test_a_cell_given_its_year_is_negative_binomial():
    data = simulated(lives=1000)
    deaths, mean = data.deaths.values[0], np.random.default_rng(0).uniform(2, 9, (2, 3, 3))
    found = cell_scores(
        Design(mp.AdditiveModel(data, trend=mp.ArctanTrend())), mean, np.array([0.04, 0, 0]), 0
    ).reshape(mean.shape)
    n, mu = deaths[..., 0], mean[..., 0]
    exact = scipy.stats.nbinom.logpmf(n, 25 + n.sum() - n, 1 - mu / (25 + mu.sum()))
    np.testing.assert_allclose(found[..., 0], exact)
    np.testing.assert_allclose(found[..., 1:], scipy.stats.poisson.logpmf(deaths, mean)[..., 1:])


@pytest.mark.parametrize("likelihood", ["poisson", "binomial"])
def test_a_cells_score_is_the_joint_likelihood_normalised_over_its_counts(likelihood):
    data = simulated(lives=1000)
    mean, variance = np.random.default_rng(0).uniform(2, 9, (2, 3, 3)), np.array([0.04, 0.01, 0])

    def joint(count):
        deaths = data.deaths.values.copy()
        deaths[0, 0, 0, 0] = count
        return year_scores(
            Design(mp.AdditiveModel(changed(data, deaths), trend=mp.ArctanTrend(), likelihood=likelihood)),
            mean,
            variance,
            0,
        )

    exact = joint(data.deaths.values[0, 0, 0, 0]) - np.logaddexp.reduce([joint(n) for n in range(50)])
    found = cell_scores(
        Design(mp.AdditiveModel(data, trend=mp.ArctanTrend(), likelihood=likelihood)), mean, variance, 0
    )[0]
    assert found == pytest.approx(exact)


def test_aic_and_bic_at_the_maximum_likelihood():
    data = simulated(sigma=())
    fit = mp.AdditiveModel(data, trend=mp.ArctanTrend(), priors="flat").optimize()
    found = mp.information_criteria(fit)
    height = scipy.stats.poisson.logpmf(data.deaths[..., 0], 1e5 * fit.rates()[0, 0]).sum()
    assert found.values["aic"] == pytest.approx(24 - 2 * height)
    assert found.values["bic"] == pytest.approx(12 * np.log(90) - 2 * height)
    assert "not at the maximum" not in repr(found)
    assert "need a sampled fit" in repr(found)
    smooth = repr(
        mp.information_criteria(
            mp.AdditiveModel(data, trend=mp.ArctanTrend(), smoothing=mp.Smoothing(beta=1)).optimize()
        )
    )
    assert "not at the maximum" in smooth
    assert "overstate" in smooth


def test_compare_prefers_the_true_model():
    data = simulated()
    fits = {
        "none": mp.AdditiveModel(data, trend=mp.ArctanTrend(), risk_factors=[]),
        "factors": mp.AdditiveModel(data, trend=mp.ArctanTrend()),
    }
    table = mp.compare({name: model.optimize() for name, model in fits.items()})
    assert table["parameters"].to_dict() == {"factors": 38, "none": 36}
    assert table.index[0] == "factors"


def test_compare_takes_binomial_against_poisson_but_not_other_data():
    data = simulated(sigma=(), lives=1000, years=(2007, 2014))
    poisson = conjugate(data)
    table = mp.compare({"poisson": poisson, "binomial": conjugate(data, likelihood="binomial")})
    assert -1 < table["elpd_difference"].iloc[1] < table["elpd_difference"].iloc[0] == 0
    assert table["difference_se"].iloc[1] > 0
    with pytest.raises(mp.DataError, match="different data"):
        mp.compare({"a": poisson, "b": conjugate(data.select(sexes="male"))})
    with pytest.raises(ValueError, match="binomial-initial"):
        mp.compare({"a": poisson, "b": conjugate(data, likelihood="binomial-initial")})
