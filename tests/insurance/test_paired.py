"""A portfolio's draws go with its reference's, and it has the reference's rates outside its own ages."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mortality_ppl as mp
from mortality_ppl.common.verdict import Convergence
from mortality_ppl.projection.base import central
from mortality_ppl.storage import fits, netcdf
from tests.insurance.makeham import TABLE, book
from tests.single_ages import single_age_probabilities
from tests.tables import changed, simulated

QUICK = {"seed": 1, "sampler": "laplace", "progress": False}
NATION = simulated(ages=range(40, 100, 10), sexes=["male"], sigma=(), lives=3e4)
PENSIONERS = simulated(1, years=(2010, 2014), ages=(70, 80), sexes=["male"], sigma=(), lives=2e4)
PENSIONERS = changed(PENSIONERS, exposure=PENSIONERS.exposure.values / 0.7)


@pytest.fixture(scope="module")
def nation():
    return mp.LeeCarter(NATION).sample(400, seed=1)


@pytest.fixture(scope="module")
def fit(nation):
    return mp.experience_model(PENSIONERS, nation, gap_sd=0).sample(100, **QUICK)


def log_ratio(fit, reference, year):
    groups = {dim: fit.data.deaths[dim] for dim in ("sex", "age")}
    theirs = reference.rates(year).sel(groups).values.reshape(reference.draws, -1)
    return np.log(fit.rates(year).values.reshape(fit.draws, -1) / theirs)


def forces(fit, year):
    return -np.log1p(-single_age_probabilities(fit, year).sel(age=slice(119))).squeeze(("year", "sex"))


def test_each_draw_keeps_its_ratio_to_its_partner_however_the_chains_are_laid_out(fit, nation):
    assert log_ratio(fit, nation, 2150) == pytest.approx(log_ratio(fit, nation, 2014), abs=1e-9)
    assert log_ratio(fit, nation, 2014).mean() == pytest.approx(np.log(0.7), abs=0.05)
    assert fit.thin(40).rates(2050).equals(fit.rates(2050).isel(draw=slice(None, None, 10)))


def test_the_later_gap_is_as_wide_as_its_formula_says(stochastic_fit):
    own = mp.experience_model(PENSIONERS, stochastic_fit).sample(300, **QUICK)
    partners = stochastic_fit.thin(1200)
    moves = log_ratio(own, partners, 2064) - log_ratio(own, partners, 2014)
    distance = np.sqrt(3) * 50 / 60
    sd = 0.05 * np.sqrt(2 - 2 * (1 + distance) * np.exp(-distance))
    at_75 = np.interp(75, [70, 100], [1, 1 / 3])
    assert moves[:, 0].std() == pytest.approx(sd * at_75, rel=0.07)


def test_a_large_portfolio_keeps_its_own_rates_and_leaves_the_reference_as_it_was(known_fit):
    reference = known_fit(0.02 * np.exp(np.random.default_rng(0).normal(0, 0.1, (400, 1, 1))), sigma=1e-3)
    data = reference.data.merge_causes().select(ages=(60, 69), sexes="male")
    data = changed(data, np.full(data.deaths.shape, 1e4), np.full(data.exposure.shape, 1e6))
    own = mp.experience_model(data, reference).sample(100, **QUICK)
    logs = np.log(own.rates(2010))
    assert logs.mean() == pytest.approx(np.log(0.01), abs=0.002)
    assert logs.std() == pytest.approx(1 / np.sqrt(3e4), rel=0.15)  # Poisson noise of three years' deaths
    assert log_ratio(own, reference, 2010).std() == pytest.approx(0.1, rel=0.1)


def test_outside_its_ages_the_level_fades_to_the_references(fit, nation):
    ratio = np.log(forces(fit, 2040).values.reshape(400, -1) / forces(nation, 2040).values.reshape(400, -1))
    ratio = pd.DataFrame(ratio, columns=range(40, 120))
    assert ratio[[40, 50, 104, 119]].abs().max().max() < 1e-9
    assert ratio[60].values == pytest.approx(ratio[65].values * 2 / 3)
    assert ratio[[69, 90]].mean().values == pytest.approx(
        np.log(0.7) * np.array([19 / 20, 14 / 15]), abs=0.05
    )
    assert mp.life_table(fit.thin(8), 2020).index[0] == ("male", 70)


@pytest.mark.filterwarnings("ignore::mortality_ppl.ForecastWarning")
def test_young_lives_are_valued_on_a_table_and_those_below_it_refused():
    own = mp.experience_model(PENSIONERS, TABLE).optimize()
    again = fits.from_tree(fits.as_tree(own, False), netcdf.FORMAT_VERSION)
    young = book(age=30, product="term", term=15)
    values = [mp.best_estimate(each, young, 2020, discount=0.03).total.item() for each in (own, again, TABLE)]
    assert values[:2] == pytest.approx([values[2]] * 2, rel=1e-9)
    with pytest.raises(mp.DataError, match="outside the rates' ages, 20 to"):
        mp.best_estimate(own, young.assign(age=18), 2020, discount=0.03)


def test_a_table_that_ends_early_cuts_no_life_short():
    own = mp.experience_model(PENSIONERS, TABLE[TABLE["age"] < 95]).optimize()
    assert (forces(own, 2020).sel(age=slice(94, 110)) < 1).all()


def test_a_long_term_rate_holds_at_every_age_whichever_fit_has_it(stochastic_fit):
    reference = stochastic_fit.thin(200)
    data = PENSIONERS.select(ages=(70, 79))
    view = {"rate": 0.04, "taper": ()}
    on_the_reference = mp.experience_model(data, reference.with_long_term_rate(**view)).optimize()
    on_its_own = mp.experience_model(data, reference).optimize().with_long_term_rate(**view)
    for own in (on_the_reference, on_its_own):
        falls = np.log(forces(central(own), 2061) / forces(central(own), 2060)).sel(age=[60, 75, 88])
        assert falls.values == pytest.approx(np.log(0.96), abs=0.002)


@pytest.mark.filterwarnings("ignore::mortality_ppl.ConvergenceWarning")
def test_the_reference_and_its_verdict_are_saved_without_any_data(fit, nation, tmp_path):
    failed = replace(nation, convergence=Convergence(problems=("It is made up.",)))
    model = mp.experience_model(PENSIONERS, failed, gap_sd=0)
    replace(fit, model=model).save(tmp_path / "fit.nc", data=False)
    with xr.open_datatree(tmp_path / "fit.nc") as stored:
        assert not any({"deaths", "exposure"} & set(node.data_vars) for node in stored.subtree)
    loaded = mp.load(tmp_path / "fit.nc")
    with pytest.warns(mp.ConvergenceWarning, match="In the reference: The fit has NOT converged"):
        assert forces(loaded, 2070).equals(forces(fit, 2070))
