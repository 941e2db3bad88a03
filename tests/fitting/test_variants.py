"""The other samplers, forms and estimators, against NUTS or a peer."""

from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

import mortality_ppl as mp
from benchmarks import agreement, awkward, paper
from tests.tables import changed, simulated

SMALL = simulated(ages=(60, 65), sexes=("male",), sigma=(0.1,))


@pytest.fixture(scope="module")
def nuts():
    return mp.AdditiveModel(SMALL, trend=mp.ArctanTrend()).sample(seed=1, progress=False)


@pytest.mark.parametrize(("explicit", "sampler"), [(True, "nuts"), (False, "metropolis")])
def test_methods_agree_within_monte_carlo_error(nuts, explicit, sampler):
    fit = mp.AdditiveModel(SMALL, trend=mp.ArctanTrend(), explicit_factors=explicit).sample(
        seed=2, sampler=sampler, progress=False
    )
    assert fit.convergence.converged
    assert np.abs(agreement.gaps(nuts, fit)).max() < 4
    for name, error in fit.standard_errors.items():
        assert error.values == pytest.approx(nuts.standard_errors[name].values, rel=0.12)


def test_maximum_likelihood_and_its_errors_are_a_poisson_regressions():
    data = simulated(ages=(60,), sexes=("male",), sigma=())
    fit = mp.AdditiveModel(data, trend=mp.ArctanTrend(eta=1e-6), priors="flat").optimize()
    design = sm.add_constant(np.arange(-14.0, 1))
    peer = sm.GLM(data.deaths.values.ravel(), design, sm.families.Poisson(), exposure=np.full(15, 5e4)).fit()
    for i, name in enumerate(("alpha", "beta")):
        assert fit.posterior[name].item() == pytest.approx(peer.params[i], abs=0.002 * peer.bse[i])
        assert fit.standard_errors[name].item() == pytest.approx(peer.bse[i], rel=1e-3)


@pytest.mark.parametrize("priors", [None, "flat"])
def test_a_variance_at_its_boundary_has_no_standard_error(priors):
    data = simulated(sigma=(0, 0.15), seed=3)
    deaths = data.deaths.values.copy()
    deaths[..., 0] = deaths[..., 2].mean(axis=0)
    fit = mp.AdditiveModel(changed(data, deaths), trend=mp.ArctanTrend(), priors=priors).optimize()
    assert fit.posterior["sigma"].sel(factor="cancer") < 1e-3
    assert np.isnan(fit.standard_errors["sigma"].values).tolist() == [True, False]


def test_cohort_effects_are_identified_and_recovered():
    data = simulated(ages=range(60, 72), sexes=("male",), sigma=(), lives=1e7)
    born = (data.deaths["year"] - data.deaths["age"]).values[:, None, :, None]
    bumped = changed(data, data.deaths.values * np.where(born == 1942, 1.1, 1))
    gamma = (
        mp.AdditiveModel(bumped, trend=mp.ArctanTrend(), cohort=True, risk_factors=[])
        .optimize()
        .posterior["gamma"]
        .squeeze()
    )
    assert [gamma.sum(), (gamma * gamma["cohort"]).sum()] == pytest.approx([0, 0], abs=1e-8)
    assert gamma.sel(cohort=1942) - gamma.sel(cohort=[1941, 1943]).mean() == pytest.approx(
        np.log(1.1), abs=0.003
    )


def test_trend_reduction_is_recovered_for_rates_and_weights():
    data = simulated(years=(1970, 2014), ages=(60,), sexes=("male",), sigma=(0,), lives=1e9)
    year = data.deaths["year"].values[:, None, None]
    rate = 0.01 * np.exp(-0.5 * np.arctan(0.1 * (year - 1995)))
    share = 1 / (1 + np.exp(-0.4 * np.arctan(0.05 * (year - 1985))))
    data = changed(data, 1e9 * rate[..., None] * np.stack([share, 1 - share], axis=-1))
    bent = mp.ArctanTrend(estimate=True)
    found = mp.AdditiveModel(data, risk_factors=[], trend=bent, weight_trend=bent).optimize().posterior
    assert [found[name].item() for name in ("zeta", "phi")] == pytest.approx([1995, 1985], abs=0.01)
    assert [found[name].item() for name in ("eta", "psi")] == pytest.approx([0.1, 0.05], rel=1e-3)


def test_factors_that_drift_are_anchored_or_fail_the_verdict(data_dir):
    model = mp.AdditiveModel(paper.australia(data_dir, ages=(0, None)), trend=mp.ArctanTrend())
    with pytest.warns(mp.DataWarning, match="factors of mental drift"):
        fit = model.optimize()
    expected = (fit.rates() * fit.weights() * model.data.exposure).sum(
        ("chain", "draw", "year", "sex", "age")
    )
    assert expected.values == pytest.approx(model.data.deaths.sum(("year", "sex", "age")).values, rel=0.02)
    assert fit.model.anchor_factors
    with pytest.warns(mp.ConvergenceWarning, match="mental lie far from 1"):
        replace(model, anchor_factors=False).optimize()


@pytest.mark.parametrize("name", ["A cause with no", "A missing year"])
def test_awkward_tables_fit_without_divergence(data_dir, name):
    (data,) = (table for key, table in awkward.tables(data_dir).items() if key.startswith(name))
    fit = mp.AdditiveModel(data.select(ages=(70, 74), sexes="male"), trend=mp.ArctanTrend()).sample(
        seed=1, progress=False
    )
    assert fit.convergence.converged


@pytest.mark.filterwarnings("ignore::mortality_ppl.ConvergenceWarning")  # of the short run of NUTS
@pytest.mark.slow
def test_populations_share_their_factors(tmp_path):
    big = simulated(ages=(60,), sigma=(0.2,), lives=1e6)
    deaths = np.random.default_rng(1).binomial(big.deaths.values.astype(int), 0.002)
    little = changed(big, deaths, big.exposure.values / 500).select(years=(2005, 2014), sexes="male")
    joint = mp.JointModel(
        {
            "nation": mp.AdditiveModel(big, trend=mp.ArctanTrend()),
            "insurer": mp.AdditiveModel(little, trend=mp.ArctanTrend()),
        }
    )
    fits = joint.sample(seed=1, sampler="laplace", progress=False)
    nation, insurer = (fits[name].posterior for name in ("nation", "insurer"))
    assert fits["insurer"].convergence.converged
    assert insurer["lambda"].equals(nation["lambda"].sel(year=insurer["year"]))
    truth = np.random.default_rng(0).gamma(25, 0.04, 15)
    assert np.corrcoef(nation["lambda"].mean(("chain", "draw")).squeeze(), truth)[0, 1] > 0.9
    rate = fits["insurer"].rates(2010)
    assert abs(rate.mean() - 0.01 * np.exp(0.48)) < 3 * rate.std()
    short = joint.sample(60, chains=1, tune=40, thin=1, seed=1, progress=False)["insurer"].rates(2010)
    assert abs(short.mean() - rate.mean()) < 0.5 * rate.std()
    with pytest.raises(ValueError, match="must share their factors"):
        mp.JointModel(
            {
                "a": mp.AdditiveModel(big, trend=mp.ArctanTrend()),
                "b": mp.AdditiveModel(little, trend=mp.ArctanTrend(), risk_factors=[]),
            }
        )
    fits.thin(40).save(tmp_path / "joint.nc")
    loaded = mp.load(tmp_path / "joint.nc")
    assert isinstance(loaded.model, mp.JointModel)
    assert all(loaded[name].rates(2030).equals(fit.thin(40).rates(2030)) for name, fit in fits.items())


def test_prior_draws_follow_the_priors_and_the_smoothing():
    priors = {"alpha": mp.Prior("Normal", mu=-4, sigma=0.5)}
    model = mp.AdditiveModel(
        simulated(ages=(60, 65), sexes=("male",), sigma=()), trend=mp.ArctanTrend(), priors=priors
    )
    tree = mp.prior_predictive(model, 2000, seed=1)
    assert stats.kstest(tree["prior"]["alpha"].values.ravel(), stats.norm(-4, 0.5).cdf).pvalue > 0.01
    assert tree["prior_predictive"]["deaths"].sel(year=2014).mean() == pytest.approx(
        5e4 * np.exp(-3.875), rel=0.05
    )
    alpha = mp.prior_predictive(replace(model, smoothing=mp.Smoothing(alpha=20)), 2000, seed=1)["prior"][
        "alpha"
    ]
    assert alpha.diff("age").var() == pytest.approx(1 / (2 + 40), rel=0.12)
    with pytest.raises(ValueError, match="flat"):
        mp.prior_predictive(replace(model, priors="flat"))


def test_posterior_predictive_has_the_models_moments(nuts):
    mean = (nuts.rates() * nuts.weights() * SMALL.exposure).sum(("sex", "age"))
    new, realised = (
        mp.posterior_predictive(nuts, factors=how, seed=1)["posterior_predictive"]["deaths"].sum(
            ("sex", "age")
        )
        for how in ("new", "realised")
    )
    z = (new - mean) / np.sqrt(mean + nuts.variances() * mean**2)
    assert [z.mean(), z.std()] == pytest.approx([0, 1], abs=0.015)
    given = mean.sel(cause="cancer") * nuts.posterior["lambda"].sel(factor="cancer")
    assert ((realised.sel(cause="cancer") - given) / np.sqrt(given)).std() == pytest.approx(1, abs=0.015)


def test_implied_correlations_are_those_of_the_stated_precision():
    smoothing = mp.Smoothing(alpha=3, epsilon=0.01)
    assert smoothing.correlation("alpha", 2)[0, 1] == pytest.approx(1 / 1.01)
    assert smoothing.correlation("alpha", 101).min() > 0
    assert mp.Smoothing(alpha=3, order=2, epsilon=1 / 2000).correlation("alpha", 101).min() < 0
