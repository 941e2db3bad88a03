import numpy as np
import pytest

import mortality_ppl as mp
from mortality_ppl.model import simulation
from mortality_ppl.projection.tables import tidy_tables


def test_population_is_marked_seeded_and_survives_tidy_tables():
    data = mp.simulate_population(seed=1)
    assert data.simulated
    assert data.deaths.shape == (25, 2, 8, 11)
    assert data.age_labels[::7] == ["50-54", "85+"]
    assert data.equals(mp.simulate_population(seed=1))
    assert not data.equals(mp.simulate_population(seed=2))
    assert mp.read_csv(**tidy_tables(data)).deaths.equals(data.deaths)


@pytest.mark.parametrize(("age", "published"), [(60, [27.76, 24.44]), (80, [9.88, 8.26])])
def test_rates_give_the_published_life_expectancies(age, published):
    ahead = np.arange(121 - age)
    cohort = simulation._rates(2013 + ahead, age + ahead)[ahead, :, ahead]
    np.testing.assert_allclose(np.exp(-cohort.cumsum(axis=0)).sum(axis=0), published, atol=0.03)


def test_weights_give_the_published_ones_for_a_year_that_was_not_used():
    weights = simulation._weights(np.array([2021]))[0]
    circulatory, neoplasms = 0, 7
    np.testing.assert_allclose(weights[:, [2, 6], circulatory], [[0.092, 0.233], [0.165, 0.242]], atol=0.003)
    np.testing.assert_allclose(weights[:, [2, 6], neoplasms], [[0.628, 0.293], [0.531, 0.359]], atol=0.003)


def test_deaths_vary_by_the_published_sigma():
    def total(seed):
        data = mp.simulate_population(seed=seed, years=(1950, 2100), causes=["mental"], population=1e10)
        return data.deaths.sum(["sex", "age"])

    spread = np.log(total(1) / total(2)).std("year") / np.sqrt(2)
    assert spread.sel(cause="mental") == pytest.approx(0.1591, rel=0.15)
    assert spread.sel(cause="other") < 0.001


@pytest.mark.parametrize("option", [{"years": (2011, 1987)}, {"causes": ["boredom"]}, {"population": 0}])
def test_bad_options_are_refused(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        mp.simulate_population(**option)


def test_policies():
    table = mp.simulate_policies(500, seed=1).table
    assert len(table) == 500
    assert table["age"].between(50, 79).all()
    assert table.equals(mp.simulate_policies(500, seed=1).table)
