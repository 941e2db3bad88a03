"""Several populations in one model."""

import numpy as np
import pytensor
import pytest
import xarray as xr

import mortality_ppl as mp
from benchmarks.districts import districts
from mortality_ppl.inference.chains import Settings
from mortality_ppl.inference.density import Standardised
from mortality_ppl.inference.graph_density import Interpreted
from mortality_ppl.inference.posterior import Posterior, density_of
from mortality_ppl.inference.root import Arrowhead, Root
from mortality_ppl.model.components.gap import Gap
from mortality_ppl.model.graph import build
from mortality_ppl.model.grid import Patterns, matern
from mortality_ppl.model.noise import Noise
from mortality_ppl.model.priors import spread
from tests.tables import changed, simulated

DRAWS = ("chain", "draw")
SMALL = {"ages": (60, 70), "sexes": ["male"]}


def scaled(data, factor):
    return changed(data, data.deaths.values * factor)


@pytest.fixture(scope="module")
def fits():
    """The poor die half as fast again. 2014 was a bad year, but the late population's data end before it."""
    bad = np.where(np.arange(2000, 2015) == 2014, 1.1, 1.0)[:, None, None, None]
    data = {
        "rich": scaled(simulated(1, sigma=(), lives=1e6, **SMALL), bad),
        "poor": scaled(simulated(2, sigma=(), lives=1e6, **SMALL), 1.5 * bad),
        "late": simulated(3, sigma=(), lives=1e6, **SMALL).select(years=(2003, 2011)),
        "tiny": simulated(4, sigma=(), lives=20, **SMALL),
    }
    return mp.CoherentModel(data).sample(500, seed=1, sampler="laplace")


def test_a_lasting_difference_lasts_and_the_gap_is_far_surer_than_the_rates(fits):
    assert fits.convergence.converged
    rich, poor = (np.log(fits[name].rates([2014, 2064, 2164])) for name in ("rich", "poor"))
    gap = poor - rich
    assert gap.mean(DRAWS)[0].values == pytest.approx(np.log(1.5), abs=0.02)
    assert (gap.mean(DRAWS)[1] > 0.75 * np.log(1.5)).all()
    apart = np.hypot(rich.std(DRAWS), poor.std(DRAWS))  # if their futures were independent
    assert (gap.std(DRAWS)[1] < 0.5 * apart[1]).all()
    assert (gap.std(DRAWS)[2] < 0.33 * apart[2]).all()
    assert (gap.std(DRAWS)[2] < 0.2).all()


def test_the_others_bring_a_population_up_to_date_and_give_a_tiny_one_its_rates(fits):
    late = fits["late"]
    assert late.next_year == 2015
    assert any("data end in 2011" in text for text in late.notes)
    change, seen = (np.log(fit.rates([2013, 2014])).diff("year").mean() for fit in (late, fits["rich"]))
    assert change.item() == pytest.approx(seen.item(), abs=0.02)
    assert change + 0.02 > 0.6 * np.log(1.1)  # the cells' own noise is given some of the bad year
    tiny = np.log(fits["tiny"].rates(2013) / fits["rich"].rates(2013))
    assert abs(tiny.mean(DRAWS)).max() < 0.4
    assert tiny.std(DRAWS).max() < 0.3


def test_the_total_is_the_weighted_mean_and_thins_with_its_members(fits):
    rates = {name: fit.rates(2030) for name, fit in fits.items()}
    expected = (1e6 * (rates["rich"] + rates["poor"] + rates["late"]) + 20 * rates["tiny"]) / (3e6 + 20)
    np.testing.assert_allclose(fits.total.rates(2030), expected)
    thinned = fits.total.thin(8).rates(2030)
    np.testing.assert_allclose(thinned, expected.sel(draw=thinned["draw"]))
    assert fits.total.data.deaths.sel(year=2005).sum() == sum(
        f.data.deaths.sel(year=2005).sum() for f in fits.values()
    )


@pytest.mark.parametrize("data", [True, False])
def test_it_saves_and_loads_as_one_file(fits, tmp_path, data):
    steered = fits.thin(20).with_long_term_rate(0.01)
    steered.save(tmp_path / "fits.nc", data=data)
    loaded = mp.load(tmp_path / "fits.nc")
    assert list(loaded) == list(fits)
    assert loaded.model.trend.long_term_rate == 0.01
    assert str(loaded.convergence) == str(fits.convergence)
    assert loaded.notes == steered.notes
    for name in fits:
        xr.testing.assert_allclose(loaded[name].rates(2050), steered[name].rates(2050), rtol=1e-12)


def test_a_tiny_populations_capital_hears_the_groups_news(fits):
    fit = fits["tiny"]
    change = np.log(fit.rates([2014, 2015])).diff("year").mean(("sex", "age")).values.ravel()
    signals = np.column_stack([np.ones(fit.draws), fit.signals(np.random.default_rng(1))])
    left = change - signals @ np.linalg.lstsq(signals, change)[0]
    assert left.var() < 0.4 * change.var()


@pytest.mark.slow
def test_a_small_region_borrows_its_shares_even_of_a_cause_that_it_has_not_seen():
    options = {"years": (2005, 2014), "sigma": (0, 0), **SMALL}
    small = scaled(simulated(2, lives=30, **options), np.array([0, 1, 1]))
    data = {"large": simulated(1, lives=1e4, **options), "small": small}
    fits = mp.CoherentModel(data).sample(500, seed=1, progress=False)  # Laplace fails on its skewed shares
    assert fits.convergence.converged
    shares = fits["small"].weights(2020).mean((*DRAWS, "year", "sex", "age"))
    assert shares.values == pytest.approx([0.3, 0.4, 0.3], abs=0.12)
    assert fits.total.weights(2020).sum("cause").values == pytest.approx(1)


@pytest.fixture(scope="module")
def design():
    options = {"years": (2015, 2021), "sigma": (0.05,), "ages": (60, 70, 80), "lives": 1e4}
    data = {"a": simulated(1, **options), "b": simulated(2, **options).select(years=(2016, 2020))}
    return mp.CoherentModel(data | {"c": simulated(3, **options)})._design()


def test_the_kernel_is_the_pymc_graph(design):
    assert_the_kernel_is_the_graph(design)


def assert_the_kernel_is_the_graph(design):
    kernel, graph = density_of(design), build(design)
    assert graph.named_vars_to_dims["rate"] == ("population", "year", "sex", "age")
    x = kernel.start + 0.01 * np.random.default_rng(1).standard_normal(kernel.size)
    places = [kernel.positions[variable.name] for variable in graph.free_RVs]
    logp = sum(term.sum() for term in graph.logp(sum=False))
    outputs = [logp, *pytensor.grad(logp, graph.value_vars)]
    function = pytensor.function(graph.value_vars, outputs, mode=pytensor.compile.Mode("py", None))
    expected, *slopes = function(*(x[at] for at in places))
    found, gradient = kernel(x)
    assert found == pytest.approx(expected, rel=1e-10)
    for at, slope in zip(places, slopes, strict=True):
        assert gradient[at] == pytest.approx(slope, rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("in_16_bits", [False, True])
def test_the_coordinates_in_blocks_are_an_exact_change_and_near_standard(design, monkeypatch, in_16_bits):
    monkeypatch.setattr("mortality_ppl.inference._kernel.standardise._CACHED", 0 if in_16_bits else np.inf)
    posterior = Posterior({"": design}, Settings(1, 1, cores=1))
    standardised: Standardised = posterior.coordinates.standardised
    frame = standardised.frame
    assert bool(len(frame.whole)) == in_16_bits
    in_double = frame._replace(root=frame.root.astype(float), response=frame.response.astype(float))
    exact = Interpreted(posterior.density, in_double)
    rng = np.random.default_rng(1)
    z, way = rng.standard_normal((2, standardised.size))
    slope = (exact(z + 1e-5 * way)[0] - exact(z - 1e-5 * way)[0]) / 2e-5
    assert exact(z)[1] @ way == pytest.approx(slope, rel=1e-5)
    # Single precision moves the density by a thousandth at most.
    assert standardised(z)[0] == pytest.approx(exact(z)[0], abs=1e-3)
    assert standardised(z)[1] == pytest.approx(exact(z)[1], abs=1e-3)
    z[: standardised.variances] = way[: standardised.variances] = 0
    drop = exact(z)[0] - exact(way)[0]
    assert drop == pytest.approx(
        posterior.density(standardised.points(z))[0] - posterior.density(standardised.points(way))[0]
    )
    assert np.std((standardised(z)[1] + z)[standardised.variances :]) < 0.2


def test_the_priors_in_force_are_those_of_the_groups_components(design):
    stated = {}
    for component in design.template.components:
        stated |= component.parameters(design.template.data)
    for name, parameter in stated.items():
        assert repr(design.priors[name]) == repr(parameter.prior)
    alone = mp.AdditiveModel(design.template.data, trend=mp.StochasticTrend()).parameter_priors
    assert design.priors["drift"].arguments["sigma"] < alone["drift"].arguments["sigma"]


def test_the_root_in_blocks_is_that_of_the_whole_inverse():
    rng = np.random.default_rng(1)
    whole = 10 * np.eye(9)
    for block in range(3):
        at = np.ix_(*[[0, 1, 2, 3 + 2 * block, 4 + 2 * block]] * 2)
        rows = rng.normal(size=(5, 5))
        whole[at] += rows @ rows.T
    own = np.array([whole[i : i + 2, i : i + 2] for i in (3, 5, 7)])
    hessian = Arrowhead(whole[:3, :3], whole[3:, :3].reshape(3, 2, 3), own)
    root, curved = Root.of_inverse(hessian)
    assert curved
    expected = np.linalg.cholesky(np.linalg.inv(whole))
    np.testing.assert_allclose(root.times(np.eye(9)).T, expected, atol=1e-12)
    np.testing.assert_allclose(root.transposed_times(np.eye(9)), expected, atol=1e-12)

    order = [2, 0, 1, 4, 3, 5, 6, 8, 7]
    moved = hessian.reordered(np.array([2, 0, 1]), np.array([[1, 0], [0, 1], [1, 0]]))
    moved.add_to_diagonal(np.arange(9.0))
    expected = np.linalg.cholesky(np.linalg.inv(whole[np.ix_(order, order)] + np.diag(np.arange(9.0))))
    np.testing.assert_allclose(Root.of_inverse(moved)[0].times(np.eye(9)).T, expected, atol=1e-12)


@pytest.mark.parametrize("length", [10.0, 60.0])
def test_a_gap_is_one_stationary_process_through_the_data_and_beyond(length):
    data = simulated(years=(1985, 2014), **SMALL)
    gap = Gap(
        name="x", patterns=Patterns.of_each_group(data).select(slice(1), None), length=length, sd=spread(1, 1)
    )
    years = np.arange(1985, 2075)
    known = gap.terms(data, years)[0].basis.reshape(len(years), -1)
    (new,) = gap.future(data, {"x_sd": np.ones(1)}, Noise(np.ones(1), years[30:], np.inf))
    covariance = known @ known.T
    covariance[30:, 30:] += new.basis[:, 0, 0] @ new.basis[:, 0, 0].T
    # The waves leave out a little of the data's years, and with it a little of their bearing on the future.
    np.testing.assert_allclose(covariance, matern(years, length), atol=0.01)


@pytest.mark.slow
def test_nuts_converges_and_laplace_agrees():
    data, _ = districts(3, seed=1, years=(2008, 2019), **SMALL)
    model = mp.CoherentModel(data)
    exact = model.sample(seed=1, progress=False)
    assert exact.convergence.converged
    gaps = [
        np.log(fits["district 1"].rates([2019, 2039]) / fits["district 2"].rates([2019, 2039]))
        for fits in (exact, model.sample(seed=1, sampler="laplace"))
    ]
    assert abs((gaps[1].mean(DRAWS) - gaps[0].mean(DRAWS)) / gaps[0].std(DRAWS)).max() < 0.2
    assert gaps[1].std(DRAWS).values == pytest.approx(gaps[0].std(DRAWS).values, rel=0.15)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (simulated(ages=(60, 65, 70, 75)), "b and a differ in their age groups: only one of them has 75-79"),
        (simulated(sexes=["male"]), "differ in their sexes"),
        (simulated(sigma=(0.1,)), "differ in their causes: only one of them has heart"),
        ("deaths.csv", "b must be MortalityData"),
    ],
)
def test_tables_that_do_not_match_are_refused(other, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mp.CoherentModel({"a": simulated(), "b": other})
