"""Improvement by age, and an expert's long-term rate."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mortality_ppl as mp
from benchmarks import paper
from mortality_ppl.projection.base import central
from tests.single_ages import single_age_probabilities
from tests.tables import changed, simulated

DRAWS = ("chain", "draw")
AGES = np.arange(60, 105, 10)


def fitted(data, draws=250, **options):
    return mp.AdditiveModel(data, trend=mp.StochasticTrend(**options)).sample(
        draws, seed=1, sampler="laplace"
    )


def improvement(fit, first, last):
    """The mean yearly fall of the log rate."""
    return -np.log(fit.rates([first, last])).diff("year").squeeze("year").mean(DRAWS) / (last - first)


@pytest.fixture(scope="module")
def fit():
    """Simulated rates that fall by 3% a year at 60, and by ever less, down to nothing at 100."""
    data = simulated(years=(1985, 2014), ages=AGES, sigma=(), lives=1e6)
    slope = (np.linspace(0.03, 0, 5) - 0.02) * (2014 - data.deaths["year"].values[:, None, None])
    return fitted(changed(data, data.deaths.values * np.exp(slope)[..., None]))


def test_each_age_goes_from_its_own_improvement_towards_the_usual_one_and_men_stay_above_women(fit):
    own = np.linspace(0.03, 0, 5)
    usual = 0.02 * np.interp(AGES + 5, [75, 105], [1, 0])
    near, far = (improvement(fit, *years).mean("sex").values for years in ((2014, 2017), (2060, 2100)))
    assert (abs(near - own) < 0.5 * abs(usual - own) + 0.002).all()
    assert far == pytest.approx(usual, abs=0.004)
    assert (fit.rates([2030, 2100]).mean(DRAWS).diff("sex") > 0).all()


@pytest.mark.parametrize(
    ("rate", "women", "men"),
    [
        (0.005, [0.005] * 5, [0.005] * 5),
        ({"female": 0.01, "male": 0.02}, [0.01] * 5, [0.02] * 5),
        ({65: 0.02, 85: 0.0}, [0.02, 0.01, 0, 0, 0], [0.02, 0.01, 0, 0, 0]),
        ({"female": {65: 0.02, 85: 0.0}, "male": {70: 0.01}}, [0.02, 0.01, 0, 0, 0], [0.01] * 5),
    ],
)
def test_forecasts_go_to_the_long_term_rate(fit, rate, women, men):
    found = improvement(fit.with_long_term_rate(rate, taper=()), 2034, 2234)
    # What is left is the Monte Carlo error of the paths' mean; at 100 the link is not quite the logarithm.
    assert found.values[:, :4] == pytest.approx(-np.log1p(-np.array([women, men]))[:, :4], abs=4e-4)


def test_it_is_reached_gradually_tapers_and_leaves_the_past_and_the_bands(fit):
    steered = fit.with_long_term_rate(0.01, years=10)
    assert steered.rates().equals(fit.rates())
    change = np.log(steered.rates(range(2014, 2026)) / fit.rates(range(2014, 2026))).sel(age=60, sex="male")
    assert change.std(DRAWS).max() < 1e-12
    yearly = change.mean(DRAWS).diff("year").values
    own = (
        np.log(central(fit).rates(range(2014, 2026))).sel(age=60, sex="male").mean(DRAWS).diff("year").values
    )
    assert (yearly / (np.log(0.99) - own))[[0, 4, 9, 10]] == pytest.approx([0.028, 0.5, 1, 1])
    assert improvement(steered, 2034, 2234).sel(age=90).values == pytest.approx(0.006, abs=3e-4)
    assert any(
        "1.00% a year, reached over 10 years" in text for text in mp.life_expectancy(steered, 2015).notes
    )


def test_a_spread_widens_the_bands_by_its_size(fit):
    sure, unsure = (fit.with_long_term_rate(0.01, sd=sd, years=1).rates(2064) for sd in (0, 0.004))
    spread = np.log(unsure / sure).sel(age=60, sex="male").std().item()
    assert spread == pytest.approx(50 * 0.004, rel=4 / np.sqrt(2 * fit.draws))


def test_it_is_the_same_at_the_fit_or_later_and_after_thinning_and_saving(tmp_path):
    data = simulated(ages=(60, 70), sexes=["male"], sigma=())
    plain = fitted(data, 20)
    given = fitted(data, 20, long_term_rate=pd.Series({60: 0.02, 80: 0.01}))
    xr.testing.assert_allclose(plain.with_long_term_rate({60: 0.02, 80: 0.01}).rates(2050), given.rates(2050))
    xr.testing.assert_allclose(given.with_long_term_rate(None).rates(2050), plain.rates(2050))
    given.thin(8).save(tmp_path / "fit.nc", data=False)
    again = mp.load(tmp_path / "fit.nc").rates(2050)
    xr.testing.assert_allclose(again, given.rates(2050).sel(draw=again["draw"]), rtol=1e-12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"long_term_rate": 1.5}, "such as 0.015 for 1.5%"),
        ({"long_term_rate": [0.01, 0.02]}, "by sex or age"),
        ({"long_term_rate": {"female": 0.01}}, "no rate for the sex male"),
        ({"long_term_rate": {60: np.nan}}, "none missing"),
        ({"long_term_sd": 0.01}, "give that too"),
        ({"long_term_years": 0}, "long_term_years"),
        ({"long_term_taper": (110, 85)}, "two rising ages"),
    ],
)
def test_bad_views(options, message):
    with pytest.raises(ValueError, match=message):
        mp.AdditiveModel(simulated(), trend=mp.StochasticTrend(**options))


def test_a_fixed_curve_takes_no_long_term_rate():
    with pytest.raises(ValueError, match="needs a stochastic trend"):
        mp.AdditiveModel(simulated(), trend=mp.ArctanTrend()).optimize().with_long_term_rate(0.01)


@pytest.fixture(scope="module")
def dutch(data_dir):
    return paper.recent("NLD", (1990, 2019), (50, None), data_dir)


@pytest.fixture(scope="module")
def whole(dutch):
    return fitted(dutch)


def test_the_oldest_dutch_women_improve_as_slowly_as_they_did_and_110_does_not_fail_the_fit(whole):
    assert whole.data.age_labels[-1] == "110+"
    assert whole.convergence.converged
    assert 0 < improvement(whole, 2030, 2070).sel(sex="female", age=95) < 0.006  # it was 0.003 in the data


@pytest.mark.parametrize(("rate", "none_at"), [(None, 105), (0.02, 110)])
def test_above_an_open_group_improvement_falls_in_a_line_to_none(dutch, rate, none_at):
    fit = fitted(dutch.group_ages(list(range(50, 90, 5)))).with_long_term_rate(rate)
    ages = np.array([82, 90, 95, 100, 105])
    q = single_age_probabilities(fit, [2045, 2075]).sel(age=ages)
    fall = -np.log(-np.log1p(-q)).diff("year").mean(DRAWS).values[0] / 30
    line = fall[:, :1] * np.minimum((none_at - ages) / (none_at - (85 if rate else 82)), 1)
    assert fall == pytest.approx(line, abs=0.003)
    assert fall[:, -1] == pytest.approx(line[:, -1], abs=0.0005)
