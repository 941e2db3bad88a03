import numpy as np
import pytest
from scipy import stats

import ecrp


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"intensity": [1, np.nan]}, r"intensity\[1\] is nan"),
        ({"intensity": [-1, 1]}, r"intensity\[0\] is -1"),
        ({"intensity": np.ma.array([1, 1], mask=[0, 1])}, "masked"),
        ({"loss": [1, np.inf]}, r"loss\[1\] is inf"),
        ({"loss": [[1, 2], [3, 4]]}, "factor=1"),
        ({"loss": stats.lomax(0.9)}, "no finite mean"),
        ({"loss": stats.gamma([1, 2])}, "one distribution a life"),
        ({"sign": 0}, "use 1, or -1"),
        ({"shift": np.nan}, "finite number"),
        ({"fixed": {1: 0.5}}, "from 0 to 0"),
        ({"fixed": {0: -1}}, "zero or more"),
        ({"groups": [ecrp.RiskGroup([0, 0], 0.1)]}, "each once"),
        ({"groups": [ecrp.RiskGroup([0, 2], 0.1)]}, "from 0 to 1"),
        ({"loadings": [[0.5]]}, "loadings must sum to one"),
        ({"loadings": [[[1]], [[1]]]}, "scenarios need both"),
        ({"loss": [1, 2, 3]}, "life=2"),
        ({"loss": ["a", "b"]}, "array of numbers"),
        ({"weights": [[1], [1]]}, "both weights and variances"),
        ({"weights": [[1], [0.7]], "variances": [0.1]}, r"weights\[1\] is 0.7.*variance 0"),
        ({"weights": [[1], [1]], "variances": [0.1, 0]}, "factor=1"),
    ],
)
def test_bad_portfolios_are_refused(change, message):
    with pytest.raises(ValueError, match=message):
        ecrp.Portfolio(**{"intensity": [1, 1], "loss": [1, 2]} | change)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"cell": [0, 2]}, "from 0 to 1"),
        ({"cell": [0, 0.5]}, "whole number"),
        ({"cell": [0, -1]}, r"cell\[1\] is -1"),
        ({"count": [1, -1]}, r"count\[1\] is -1"),
        ({"intensity": [1, 1]}, "draw, cell"),
        ({"intensity": np.ones((0, 2))}, "no draws"),
    ],
)
def test_bad_draws_are_refused(change, message):
    with pytest.raises(ValueError, match=message):
        ecrp.PortfolioDraws(**{"intensity": [[1, 1]], "cell": [0, 1], "loss": [1, 2]} | change)


def test_later_changes_to_the_input_do_not_reach_the_portfolio():
    intensity = np.ones(2)
    book = ecrp.Portfolio(intensity, 1)
    intensity[0] = 9
    assert book.intensity.tolist() == [1, 1]
