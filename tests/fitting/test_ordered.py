"""Groups with structure: an order, and covariates that differ by population."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import xarray as xr

import mortality_ppl as mp
from benchmarks.ordered import LAST, STANDARD, WEIGHTS, YEARS, deciles
from mortality_ppl.model.graph import build
from mortality_ppl.storage.fits import as_tree, from_tree
from mortality_ppl.storage.netcdf import FORMAT_VERSION
from tests.fitting.test_coherent import assert_the_kernel_is_the_graph
from tests.tables import changed, simulated

SMALL = {"sigma": (), "ages": (60, 70), "sexes": ["male"]}
FIFTHS = deciles(1, count=5)
INCOME = pd.DataFrame({"a": 20.0 + np.arange(15), "b": 31.0, "c": 50.0 - np.arange(15)}, range(2000, 2015))
LONG = INCOME.rename_axis(index="year", columns="population").stack().rename("income")


@pytest.fixture(scope="module")
def fits():
    covariate = mp.Covariate("unemployment", FIFTHS.unemployment)
    return mp.CoherentModel(FIFTHS.data, ordered=True, components=[covariate]).sample(
        250, seed=1, sampler="laplace"
    )


@pytest.fixture(scope="module")
def three():
    return {name: simulated(seed, **SMALL) for seed, name in enumerate("abc")}


def log_rates(fits, year):
    """(draw, population, age)."""
    return np.log(np.stack([fit.rates(year).values.reshape(fit.draws, -1) for fit in fits.values()], axis=1))


def test_the_order_the_gaps_and_the_effect_are_recovered(fits):
    assert fits.convergence.converged
    effect = fits["decile 3"].posterior["unemployment"]
    assert effect.mean() == pytest.approx(FIFTHS.effect, abs=4 * effect.std().item())
    assert effect.std() < 0.003
    for year, widest in ((LAST, 0.02), (2050, 0.15)):
        fitted, true = log_rates(fits, year), FIFTHS.truth[:, year - YEARS[0]]
        gaps = fitted - fitted.mean(axis=1, keepdims=True)
        assert (abs(gaps.mean(axis=0) - true + true.mean(axis=0)) < 4 * gaps.std(axis=0)).all()
        assert gaps.std(axis=0).max() < widest
        assert (np.diff(np.exp(fitted) @ WEIGHTS) > 0).all(axis=1).mean() > 0.85


def test_the_future_of_the_gaps_is_smooth_over_the_order(fits):
    """Independent futures would give the ends no such correlation, and the middle as much doubt."""
    change = (log_rates(fits, 2050) - log_rates(fits, LAST)).mean(axis=2)
    change -= change.mean(axis=1, keepdims=True)
    assert np.corrcoef(change[:, 0], change[:, -1])[0, 1] < -0.7
    assert change[:, 2].std() < 0.4 * change[:, 0].std()


@pytest.mark.parametrize("data", [True, False])
def test_it_saves_and_loads_with_the_same_futures(fits, tmp_path, data):
    saved = fits.thin(20).with_long_term_rate(0.01)
    saved.save(tmp_path / "fits.nc", data=data)
    loaded = mp.load(tmp_path / "fits.nc")
    assert loaded.model.ordered
    assert loaded.model.components[0].values.equals(fits.model.components[0].values)
    np.testing.assert_allclose(log_rates(loaded, 2050), log_rates(saved, 2050), rtol=1e-12)
    sizes = None if data else dict.fromkeys(fits, 1)
    xr.testing.assert_allclose(
        mp.inequality_indices(loaded, 2050, sizes=sizes), mp.inequality_indices(saved, 2050)
    )


@pytest.mark.parametrize("measure", ["standardised_rate", "life_expectancy"])
def test_the_indices_are_weighted_regressions_on_the_rank(fits, measure):
    few = fits.thin(4)
    sizes = dict(zip(fits, [10, 10, 20, 20, 40], strict=True))
    found = mp.inequality_indices(few, [2010, 2040], measure=measure, standard=STANDARD, sizes=sizes)
    assert found["slope"].dims == ("chain", "draw", "year", "sex")
    rank = sm.add_constant([0.05, 0.15, 0.3, 0.5, 0.8])
    for year in (2010, 2040):
        values = 1e5 * np.exp(log_rates(few, year)[0]) @ WEIGHTS
        if measure == "life_expectancy":
            values = [mp.life_expectancy(fit, year).sel(age=50).values.flat[0] for fit in few.values()]
        slope, log_ratio = (
            sm.WLS(y, rank, list(sizes.values())).fit().params[1] for y in (values, np.log(values))
        )
        assert found["slope"].sel(year=year).values.flat[0] == pytest.approx(slope)
        assert found["relative"].sel(year=year).values.flat[0] == pytest.approx(np.exp(log_ratio))


def test_the_indices_weigh_the_populations_by_their_exposure():
    data = {
        name: simulated(1, lives=lives, **SMALL) for name, lives in {"a": 1e5, "b": 3e5, "c": 6e5}.items()
    }
    fits = mp.LiLee(data).sample(8, seed=1)
    by_hand = mp.inequality_indices(fits, [2005, 2020], sizes={"c": 6, "a": 1, "b": 3})
    xr.testing.assert_allclose(mp.inequality_indices(fits, [2005, 2020]), by_hand)


def test_income_explains_gaps_that_never_change():
    income = dict(enumerate(np.linspace(10, 50, 8)))
    data = {name: simulated(name, lives=1e5, **SMALL) for name in income}
    data = {
        name: changed(x, x.deaths.values * np.exp(-0.03 * (income[name] - 30))) for name, x in data.items()
    }
    fits = mp.CoherentModel(data, components=[mp.Covariate("income", income)]).sample(
        100, seed=1, sampler="laplace"
    )
    effect = fits["0"].posterior["income"]
    assert effect.mean() == pytest.approx(-0.03, abs=3 * effect.std().item())
    assert effect.quantile(0.99) < -0.01
    loaded = from_tree(as_tree(fits["0"].thin(4), data=False), FORMAT_VERSION)
    np.testing.assert_allclose(loaded.rates(2040), fits["0"].thin(4).rates(2040))


def test_the_kernel_is_the_pymc_graph_with_an_order_and_covariates():
    options = {"years": (2015, 2021), "sigma": (0.05,), "ages": (60, 70), "lives": 1e4}
    data = {name: simulated(seed, **options) for seed, name in enumerate("abc")}
    labels = {"population": list("cab"), "year": range(2015, 2022), "age": [60, 70]}
    smoking = xr.DataArray(np.random.default_rng(1).normal(size=(3, 7, 2)), labels)
    components = [
        mp.Covariate("smoking", smoking, by_age=True, by_cause=True),
        mp.Covariate("income", {"a": 1, "b": 2, "c": 3}),  # the middle one's term is 0
    ]
    assert_the_kernel_is_the_graph(mp.CoherentModel(data, ordered=True, components=components)._design())


def test_a_group_takes_a_component_that_is_not_linear(three):
    @dataclass(frozen=True)
    class Bump(mp.Component):
        def parameters(self, data):
            return {"bump": mp.Parameter(mp.Prior("Normal", mu=0, sigma=0.1), ("age",))}

        def effect(self, values, year, data):
            return np.tanh(values["bump"]) * (year == 2003)

    design = mp.CoherentModel(three, components=[Bump()])._design()
    graph = build(design)
    point = {
        name: np.zeros(design.shape(dims))
        for name, dims in design.free.items()
        if name not in design.parameters
    }
    point |= {"alpha": np.full((1, 2), -4.0), "drift": np.zeros(()), "bump": np.array([0.1, 0.2])}
    rates = graph["rate"].eval(point, mode="FAST_COMPILE", on_unused_input="ignore")
    np.testing.assert_allclose(np.log(rates[:, 3] / rates[:, 2]), np.tile(np.tanh([0.1, 0.2]), (3, 1, 1)))


@pytest.mark.parametrize(
    "values",
    [
        INCOME,
        INCOME.T,
        INCOME.reset_index(names="year"),
        INCOME.to_dict(),
        INCOME.T.to_dict(),
        dict(INCOME),
        LONG,
        LONG.to_dict(),
        LONG.reset_index(),
        LONG.reset_index().assign(source="census"),
        LONG.reset_index().rename(columns={"population": "district", "income": "pounds"}),
        LONG.to_xarray(),
        INCOME.assign(elsewhere=np.nan),
    ],
)
def test_every_form_of_values_by_population_and_year_gives_the_same_terms(three, values):
    for name, own in mp.Covariate("income", values).of_each(three).items():
        (term,) = own.terms(three[name], np.arange(2000, 2015))
        np.testing.assert_allclose(term.basis.ravel(), INCOME[name] - INCOME.to_numpy().mean())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"components": [mp.Covariate("x", {"a": 1, "b": 2})]}, "no values for the population c"),
        ({"components": [mp.Covariate("x", INCOME.mask(INCOME == 23))]}, "lacks a number for a in 2003"),
        ({"components": [mp.Covariate("x", INCOME[3:])]}, "no value for 2000"),
        ({"components": mp.Covariate("x", INCOME)}, "must be a list"),
        ({"ordered": ["c", "b", "a"]}, "True or False"),
    ],
)
def test_what_is_refused(three, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mp.CoherentModel(three, **options)


def test_one_population_refuses_values_by_population(three):
    with pytest.raises(mp.DataError, match="several need a CoherentModel"):
        mp.AdditiveModel(three["a"], components=[mp.Covariate("income", INCOME)])


def test_deciles_that_were_sorted_as_text_are_refused(three):
    with pytest.raises(mp.DataError, match="order D1, D10, D2"):
        mp.CoherentModel(dict(zip(["D1", "D10", "D2"], three.values(), strict=True)), ordered=True)
