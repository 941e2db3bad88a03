"""A published life table serves wherever a fit does."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mortality_ppl as mp
from tests.noting import noting

TABLE = pd.DataFrame({"age": [60, 61, 62], "q": [0.01, 0.5, 1.0]})
BOOK = pd.DataFrame({"sex": ["m"], "age": 60, "benefit": 100, "product": "term", "term": 1, "count": 5000})


def test_life_expectancy():
    assert mp.life_expectancy(TABLE, 2030).sel(sex="male", age=60).item() == pytest.approx(0.99 * 1.5 + 0.5)


@pytest.mark.parametrize("function", [mp.life_expectancy, mp.life_table])
def test_a_table_that_ends_young_with_lives_left_is_refused(function):
    def up_to(age):
        return pd.DataFrame({"age": range(60, age + 1), "q": 0.02})

    with pytest.raises(mp.DataError, match=r"ends at age 78, with lives left\. Give it up to age 79"):
        function(up_to(78), 2030)
    function(up_to(79), 2030)
    function(up_to(78), 2030, max_age=79)  # the user ends it


def test_losses_and_capital_say_that_they_hold_no_trend_risk():
    with noting("no trend or parameter risk"):
        losses, capital = mp.portfolio_loss(TABLE, BOOK), mp.solvency_capital(TABLE, BOOK, discount=0)
    worst = 100 * stats.poisson.ppf(0.995, 50)
    assert np.array([losses.predictive.quantile(0.995), capital.value_at_risk]) == pytest.approx(
        [worst, worst - 5000]
    )
    assert all("no trend or parameter risk" in repr(result) for result in (losses, capital))
