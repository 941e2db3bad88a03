"""Heavy tails and outliers, with default settings."""

import warnings

import numpy as np
import pytest
from scipy import stats

import ecrp


def fine_fft(law, events, step):
    """The compound Poisson law up to 2²⁰ steps. Tilting keeps what lies beyond from wrapping round."""
    points = np.arange(2**20)
    masses, tilt = np.diff(law.cdf(step * (points + 0.5)), prepend=0), np.exp(-20 * points / len(points))
    return np.fft.irfft(np.exp(events * (np.fft.rfft(masses * tilt) - 1))) / tilt


@pytest.mark.parametrize(
    ("law", "events", "step"),
    [
        (stats.lomax(2.5, scale=1000), 10, 1),
        (stats.lomax(1.5, scale=1000), 10, 2),
        (stats.pareto(2.2, scale=1000), 200, 2),
        (stats.pareto(3, scale=1000), 0.5, 1),
        (stats.lognorm(2, scale=1000), 10, 5),
    ],
)
def test_the_tail_is_that_of_a_fine_fft(law, events, step):
    with warnings.catch_warnings(action="error"):
        total = ecrp.aggregate(ecrp.Portfolio(np.full(100, events / 100) if events < 1 else [events], law))
    pmf = fine_fft(law, events, step)
    place = np.searchsorted(np.cumsum(pmf[: 2**19]), 0.995)
    below = step * (place - np.arange(place)) @ pmf[:place]
    shortfall = step * place + (events * law.mean() - step * place + below) / 0.005
    assert total.quantile(0.995) == pytest.approx(step * place, rel=0.01)
    assert total.expected_shortfall(0.995) == pytest.approx(shortfall, rel=0.01)


def test_an_outlier_is_named_and_leaves_the_grid_short():
    loss = np.append(np.random.default_rng(1).uniform(1e4, 2e5, 500), 1e11)
    with pytest.warns(UserWarning, match="life 500, up to 1e.11.*typing error"):
        total = ecrp.aggregate(ecrp.Portfolio(np.append(np.full(500, 0.02), 1e-3), loss))
    rest = ecrp.aggregate(ecrp.Portfolio(np.full(500, 0.02), loss[:-1]))
    assert len(total.pmf) < 20_000
    assert total.quantile(0.995) == pytest.approx(rest.quantile(0.995 / np.exp(-1e-3)), rel=2e-3)
    assert total.expected_shortfall(0.995) == pytest.approx(1e11 * 1e-3 / 0.005, rel=1e-3)
