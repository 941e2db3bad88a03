import numpy as np
import pytest
from scipy.special import expit

import mortality_ppl as mp
from mortality_ppl.projection import single_ages
from tests.noting import noting
from tests.single_ages import single_age_probabilities

AGES = np.arange(200)
KANNISTO = expit(-2.9 + 0.12 * (AGES - 80))


def rates_of(fit, **options):
    return (
        single_age_probabilities(fit, 2011, rule="q=m", **{"closure": "kannisto"} | options)
        .values[0, :, 0, 0, :-1]
        .squeeze()
    )


def grouped(rates, starts):
    """Deaths over person-years from each start to the next, in the stationary population."""
    alive = np.exp(-np.append(0, np.cumsum(rates)))
    deaths = -np.diff(alive)
    return np.add.reduceat(deaths, starts) / np.add.reduceat(deaths / rates, starts)


@pytest.mark.parametrize("likelihood", ["poisson", "binomial", "binomial-initial"])
def test_single_ages_stay_as_fitted(given_fit, likelihood):
    rates = KANNISTO[60:100] * np.random.default_rng(1).uniform(0.8, 1.2, (3, 40))
    fit = given_fit(rates, AGES[60:100], beta=-0.02, likelihood=likelihood)
    q = single_age_probabilities(fit, [2011, 2040])
    assert q.dims == ("chain", "draw", "year", "sex", "age")
    assert q.age.values.tolist() == list(range(60, 121))
    fitted = fit.rates([2011, 2040])
    expected = -np.expm1(-fitted) if likelihood == "poisson" else fitted
    np.testing.assert_allclose(q.sel(age=slice(99)), expected, rtol=1e-14)
    assert (q.sel(age=120) == 1).all()


@pytest.mark.parametrize(
    ("rule", "q"), [("constant-force", 0.181269247), ("uniform-deaths", 2 / 11), ("q=m", 0.2)]
)
def test_rules(given_fit, rule, q):
    fit = given_fit([0.1, 0.2], [89, 90])
    result = single_age_probabilities(fit, 2011, rule=rule, closure="constant")
    np.testing.assert_allclose(result.sel(age=[90, 119]), q)
    assert mp.life_expectancy(fit, 2011, rule=rule, closure="constant").attrs["rule"] == rule


@pytest.mark.parametrize(
    ("constant", "tolerance"), [(0, 0.002), (0.00022, 0.02)], ids=["Gompertz", "Makeham"]
)
def test_graduation_recovers_the_law_and_the_groups(given_fit, constant, tolerance):
    law, starts = constant + 2.7e-6 * 1.124 ** (AGES[:100] + 0.5), np.arange(20, 100, 5)
    rates = rates_of(given_fit(grouped(law, starts), starts))[:80]
    np.testing.assert_allclose(rates, law[20:], rtol=tolerance)
    np.testing.assert_allclose(grouped(rates, starts - 20), grouped(law, starts), rtol=1e-7)


@pytest.mark.parametrize("young", [[0, 1], [0]], ids=["0 and 1-4", "0-4"])
def test_real_groups_give_back_their_single_ages(given_fit, data_dir, young):
    folder = data_dir / "australia_hmd"
    data = mp.read_hmd(folder / "AUS.Deaths_1x1.txt", folder / "AUS.Exposures_1x1.txt")
    data = data.select(years=(2005, 2014), sexes="female")

    def crude(data):
        return (data.deaths.sum(["year", "cause"]) / data.exposure.sum("year")).values[0]

    starts = [*young, *range(5, 101, 5)]
    fit = given_fit(crude(data.group_ages(starts)), starts, last_width=np.inf)
    rates, truth = rates_of(fit), crude(data)
    assert rates[0] == pytest.approx(truth[0], rel=1e-12 if len(young) == 2 else 0.1)
    assert (np.diff(rates[:8]) < 0).all()
    np.testing.assert_allclose(rates[1:30], truth[1:30], rtol=0.35)
    np.testing.assert_allclose(rates[50:100], truth[50:100], rtol=0.05)


def test_kannisto_recovers_each_draws_own_law(given_fit):
    laws = np.array([KANNISTO, expit(-2.5 + 0.09 * (AGES - 80))])
    np.testing.assert_allclose(rates_of(given_fit(laws[:, 60:91], AGES[60:91])), laws[:, 60:120], rtol=1e-10)


@pytest.mark.parametrize(("width", "tolerance"), [(1, 1e-6), (5, 0.015)])
def test_an_open_group_recovers_the_law(given_fit, width, tolerance):
    starts = np.arange(50, 86, width)
    fit = given_fit(grouped(KANNISTO, starts), starts, last_width=np.inf)
    rates = rates_of(fit, max_age=150)
    np.testing.assert_allclose(rates, KANNISTO[50:150], rtol=tolerance)
    np.testing.assert_allclose(grouped(rates, starts - 50), grouped(KANNISTO, starts), rtol=1e-6)
    np.testing.assert_allclose(rates_of(fit, closure="constant")[35:], grouped(KANNISTO, starts)[-1])


def test_wild_rates_are_still_reproduced(given_fit):
    starts = np.array([0, 1, *range(5, 111, 5)])
    noise = np.random.default_rng(2).normal(0, 1, (300, len(starts)))
    groups = expit(-2.9 + 0.1 * (starts - 80) + noise)
    fit = given_fit(groups, starts, last_width=np.inf)
    m, _ = next(single_ages.yearly_mortality(fit, [2011], rule=None, closure="kannisto", max_age=120))
    for rates, wanted in zip(m[0, :, 0, :110], groups, strict=True):
        np.testing.assert_allclose(grouped(rates, starts[:-1]), wanted[:-1], rtol=1e-6)


@pytest.mark.parametrize(("last_width", "level"), [(1, None), (np.inf, 0.2)])
def test_falling_mortality_is_levelled_with_a_note(given_fit, last_width, level):
    with noting("falls with age"):
        rates = rates_of(given_fit([0.4, 0.3, 0.2], [98, 99, 100], last_width=last_width))
    np.testing.assert_allclose(rates[3:], level or rates[3])
    assert 0.2 <= rates[3] + 1e-12 < 0.4


def test_a_fit_that_ends_young_is_not_closed_silently(given_fit, recwarn):
    young = given_fit(KANNISTO[20:50], AGES[20:50])
    np.testing.assert_allclose(rates_of(young, max_age=50), KANNISTO[20:50])
    assert not recwarn.list
    with pytest.raises(mp.DataError, match="describes old age"):
        rates_of(young)
    with noting("from age 50 to 120"):
        rates_of(young, closure="constant")
    with pytest.warns(mp.DataWarning, match="from age 70 to 120"):
        rates_of(given_fit(KANNISTO[50:70], AGES[50:70]), closure="converging")


def test_blocks_of_years_do_not_change_the_result(given_fit, monkeypatch):
    starts = np.arange(50, 86, 5)
    fit = given_fit(grouped(KANNISTO, starts), starts, last_width=np.inf, beta=-0.02)
    whole = single_age_probabilities(fit, range(2011, 2018))
    monkeypatch.setattr(single_ages, "_BLOCK_CELLS", 3 * 71)
    np.testing.assert_allclose(single_age_probabilities(fit, range(2011, 2018)), whole, rtol=1e-6)
