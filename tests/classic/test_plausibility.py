from dataclasses import replace

import numpy as np
import pytest

import mortality_ppl as mp
from benchmarks import paper
from tests.tables import changed, simulated

DATA = simulated(years=(1995, 2014), ages=range(50, 85, 5), sigma=()).merge_causes()


@pytest.mark.parametrize(("code", "error"), [("NLD", 0.15), ("ISL", 0.25)])
def test_renshaw_haberman_forecasts_tables_whose_likelihood_has_a_ridge(data_dir, code, error):
    data = paper.recent(code, (1973, 2012), (50, 84), data_dir)
    fit = mp.AgePeriodCohort(data.select(years=(1973, 2002)), form="rh").sample(200, seed=1)
    later = data.select(years=(2003, 2012))
    misses = np.log(fit.rates(range(2003, 2013)) / (later.deaths.sum("cause") / later.exposure))
    assert fit.convergence.converged
    assert abs(misses.median(("chain", "draw"))).mean() < error
    assert abs(misses).max() < 2


@pytest.mark.parametrize("model", [mp.LeeCarter, mp.AgePeriodCohort])
def test_an_explosive_forecast_fails_the_verdict(model):
    deaths = DATA.deaths.values[-4:] * np.array([1, 1.5, 2.2, 3.4])[:, None, None, None]
    with pytest.warns(mp.ConvergenceWarning, match="absurd: the median forecast"):
        fit = model(changed(DATA.select(years=(2011, 2014)), deaths)).sample(200, seed=1)
    assert not fit.convergence.converged


@pytest.mark.filterwarnings("ignore::mortality_ppl.DataWarning")
@pytest.mark.parametrize("model", [mp.LeeCarter, mp.AgePeriodCohort])
def test_the_noise_of_a_small_population_raises_no_alarm(model):
    data = simulated(years=(1985, 2014), ages=range(50, 85, 5), sigma=(), lives=500).merge_causes()
    assert (data.deaths == 0).any()
    assert model(data, jump_off="observed").sample(200, seed=1).convergence.converged


@pytest.mark.parametrize("with_data", [True, False])
def test_a_fit_that_was_saved_with_absurd_rates_warns_and_keeps_them(with_data, tmp_path):
    fit = mp.AgePeriodCohort(DATA, form="rh").sample(20, seed=1)
    tree = fit.idata.copy(deep=True)
    tree["posterior"]["drift"].values[:] = -100
    absurd = replace(fit, idata=tree)
    absurd.save(tmp_path / "fit.nc", data=with_data)
    with pytest.warns(mp.ConvergenceWarning, match="absurd"):
        loaded = mp.load(tmp_path / "fit.nc")
    with pytest.warns(mp.ConvergenceWarning, match="absurd"):
        np.testing.assert_array_equal(loaded.rates(2020), absurd.rates(2020))
