import numpy as np
import pytest
from scipy import stats

import ecrp

BOOK = ecrp.Portfolio([4], [0.1])


@pytest.mark.parametrize("q", [0.001, 0.3, 0.99])
@pytest.mark.parametrize("max_loss", [None, 1.0])
def test_expected_shortfall_averages_the_quantiles_even_on_a_short_grid(q, max_loss):
    dist = ecrp.aggregate(BOOK, max_loss=max_loss)
    edges, losses = stats.poisson.cdf(np.arange(-1, 60), 4), 0.1 * np.arange(60)
    assert dist.expected_shortfall(q) == pytest.approx(np.diff(np.maximum(edges, q)) @ losses / (1 - q))
    assert dist.expected_shortfall(q, "lower") == pytest.approx(np.diff(np.minimum(edges, q)) @ losses / q)


def test_cdf_steps_at_grid_points():
    cdf = ecrp.aggregate(BOOK).cdf([-np.inf, -0.01, 0, 0.29, 0.3, np.inf])
    assert cdf == pytest.approx(stats.poisson.cdf([-1, -1, 0, 2, 3, 99], 4))


def test_nothing_is_made_up_beyond_the_grid():
    short = ecrp.aggregate(BOOK, max_loss=0.6)
    assert short.truncated_mass == pytest.approx(stats.poisson.sf(6, 4))
    for ask in (short.quantile, short.expected_shortfall, short.cdf):
        with pytest.raises(ValueError, match="beyond the grid"):
            ask(0.95)
    with pytest.raises(ValueError, match="beyond the grid"):
        ecrp.aggregate(BOOK).quantile(1 - 1e-15)


@pytest.mark.parametrize("q", [0, 1, 99.5, np.nan])
def test_bad_levels_are_refused(q):
    with pytest.raises(ValueError, match="between 0 and 1"):
        ecrp.aggregate(BOOK).quantile(q)


def test_an_unknown_tail_is_refused():
    with pytest.raises(ValueError, match="'upper' or 'lower'"):
        ecrp.aggregate(BOOK).expected_shortfall(0.9, "left")
