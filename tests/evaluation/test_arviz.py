"""ArviZ's own checks on the tree of `for_arviz`, against distributions that are known in closed form."""

from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.stats
import xarray as xr

import mortality_ppl as mp
from tests.tables import changed, simulated

FITS = Path(__file__).parents[1] / "promises" / "fits" / "78a00b5"
DRAWS = 4000
SIGMA = 0.3
# Four standard errors of a share of the draws, and half as much again where they are weighted.
TOLERANCE = 4 * 0.5 / np.sqrt(DRAWS)
WEIGHTED = 1.5 * TOLERANCE


def masked(**options):
    data = simulated(years=(2005, 2014), ages=(60, 70), sexes=["male"], **options)
    deaths = data.deaths.values.copy()
    deaths[3] = np.nan
    deaths[5, 0, 1] = np.nan
    return changed(data, deaths)


def fit_of(model, rates):
    """Rates (draw, age) that never change. A second cause has 30% of the deaths."""
    alpha = np.log(2 * rates).reshape(1, DRAWS, 1, -1)
    dims = ("chain", "draw", "sex", "age")
    posterior = xr.Dataset({"alpha": (dims, alpha), "beta": (dims, 0 * alpha)})
    if len(model.causes) > 1:
        posterior["u"] = ((*dims, "contrast"), np.full((*alpha.shape, 1), np.log(0.3 / 0.7)))
        posterior["v"] = 0 * posterior["u"]
    if model.factors:
        posterior["sigma"] = (("chain", "draw", "factor"), np.full((1, DRAWS, 1), SIGMA))
    return mp.Fit(model, xr.DataTree.from_dict({"posterior": posterior}))


def assert_pit(found, deaths, exact, tolerance):
    """A count's PIT lies at random within the step of its distribution function."""
    assert np.all(found > exact.cdf(deaths - 1) - tolerance)
    assert np.all(found < exact.cdf(deaths) + tolerance)


def assert_drawn_from(tree, exact):
    replicates = tree["posterior_predictive"]["deaths"].values[0]
    for level in (0.1, 0.5, 0.9):
        count = exact.ppf(level)
        np.testing.assert_allclose((replicates <= count).mean(axis=0), exact.cdf(count), atol=TOLERANCE)


@pytest.fixture(scope="module")
def conjugate():
    """The tree of exact draws of constant rates, and each cell's distribution given all the others."""
    data = masked(sigma=(), lives=1e4)
    deaths = data.deaths.values[:, 0, :, 0]
    seen = np.isfinite(deaths)
    total = np.nansum(deaths, axis=0)
    years = seen.sum(axis=0)
    rates = np.random.default_rng(0).gamma(total, 1 / (1e4 * years), (DRAWS, 2))
    exact = scipy.stats.nbinom((total - deaths)[seen], (seen * (1 - 1 / years))[seen])
    return mp.for_arviz(fit_of(mp.AdditiveModel(data, trend=mp.ArctanTrend()), rates)), deaths[seen], exact


def test_loo_pit_and_metrics_are_those_of_the_exact_left_out_distribution(conjugate):
    tree, deaths, exact = conjugate
    np.testing.assert_array_equal(tree["observed_data"]["deaths"], deaths)
    assert_pit(az.loo_pit(tree)["deaths"].values, deaths, exact, WEIGHTED)
    rmse = np.sqrt(np.mean((deaths - exact.mean()) ** 2))
    assert az.loo_metrics(tree, round_to="none").mean == pytest.approx(rmse, rel=0.02)


@pytest.mark.parametrize("plot", [az.plot_ppc_pit, az.plot_ppc_interval, az.plot_loo_pit])
def test_the_plots_work_as_they_stand(conjugate, plot):
    figure = plot(conjugate[0]).viz["figure"].item()
    assert (
        any(np.isfinite(line.get_ydata()).all() for line in figure.axes[0].lines)
        or figure.axes[0].collections
    )
    plt.close(figure)


@pytest.mark.parametrize("options", [{}, {"trend": mp.ArctanTrend()}, {"smoothing": mp.Smoothing(beta=1e3)}])
@pytest.mark.slow
def test_the_prior_has_all_that_the_posterior_has_and_is_plotted_beside_it(options):
    model = mp.AdditiveModel(masked(sigma=(0.1,)), **options)
    tree = mp.for_arviz(model.sample(100, seed=1, sampler="laplace"))
    prior, posterior = (tree[group].to_dataset().isel(chain=0, draw=0) for group in ("prior", "posterior"))
    assert {name: x.sizes for name, x in prior.items()} == {name: x.sizes for name, x in posterior.items()}
    assert (tree["prior"]["alpha"].std(("chain", "draw")) > 0.3).all()
    figure = az.plot_prior_posterior(tree, var_names=["alpha", "sigma"]).viz["figure"].item()
    assert [len(ax.lines) for ax in figure.axes[:3]] == [2, 2, 2]
    plt.close(figure)


def test_flat_priors_have_no_draws():
    assert "prior" not in mp.for_arviz(mp.AdditiveModel(masked(sigma=()), priors="flat").optimize())


def test_a_cell_is_replicated_given_the_factor_that_the_rest_of_its_year_implies():
    data = masked(sigma=(SIGMA,), lives=1e4)
    rates = np.array([0.015, 0.04])
    tree = mp.for_arviz(fit_of(mp.AdditiveModel(data, trend=mp.ArctanTrend()), np.tile(rates, (DRAWS, 1))))
    deaths = data.deaths.values
    seen = np.isfinite(deaths)
    mean = seen * 1e4 * rates[:, None] * [0.3, 0.7]
    shape = np.array([SIGMA**-2, 1e9])  # "other" has no factor
    others = np.nansum(deaths, axis=(1, 2), keepdims=True) - deaths
    success = 1 - mean / (shape + mean.sum(axis=(1, 2), keepdims=True))
    exact = scipy.stats.nbinom((shape + others)[seen], success[seen])
    assert_drawn_from(tree, exact)


def test_those_who_died_of_another_cause_are_not_at_risk():
    data = masked(sigma=(0,), lives=100)
    data = changed(data, 10 * data.deaths.values.clip(max=4))
    tree = mp.for_arviz(
        fit_of(
            mp.AdditiveModel(data, trend=mp.ArctanTrend(), likelihood="binomial"), np.full((DRAWS, 2), 0.4)
        )
    )
    seen = data.observed.values
    at_risk = 100 - data.deaths.values[..., ::-1]
    probability = seen * [0.12 / (1 - 0.28), 0.28 / (1 - 0.12)]
    assert_drawn_from(tree, scipy.stats.binom(at_risk[seen], probability[seen]))


def test_a_year_is_its_total_with_new_factors():
    data = masked(sigma=(SIGMA,), lives=1e4)
    tree = mp.for_arviz(
        fit_of(mp.AdditiveModel(data, trend=mp.ArctanTrend()), np.full((DRAWS, 2), 0.02)), leave_out="year"
    )
    totals = data.deaths.sum(["sex", "age", "cause"], min_count=1).dropna("year")
    xr.testing.assert_equal(tree["observed_data"]["deaths"], totals)
    mean = np.where(totals["year"] == 2010, 200, 400)
    spread = np.sqrt(mean + (0.3 * SIGMA * mean) ** 2)
    replicates = tree["posterior_predictive"]["deaths"].values[0]
    np.testing.assert_allclose((replicates.mean(axis=0) - mean) / spread, 0, atol=4 / np.sqrt(DRAWS))
    np.testing.assert_allclose(replicates.std(axis=0), spread, rtol=4 / np.sqrt(DRAWS))


@pytest.mark.filterwarnings("ignore::mortality_ppl.ConvergenceWarning")
@pytest.mark.parametrize("name", ["lee-carter-fitted", "classic-apc", "stack"])
def test_a_fit_without_a_likelihood_is_sent_to_a_backtest(name):
    fit = mp.load(FITS / f"{name}.nc")
    uses = [mp.for_arviz, mp.information_criteria, mp.validate, mp.residuals]
    for use in (*uses, lambda fit: mp.compare({"a": fit, "b": fit})):
        with pytest.raises(TypeError, match=rf"draws of {type(fit.model).__name__} .* backtest"):
            use(fit)
    with pytest.raises(TypeError, match="expected an AdditiveModel"):
        mp.estimate_growth(fit.model)
