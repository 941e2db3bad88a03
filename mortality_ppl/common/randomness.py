"""Seeds, and the one simulation of deaths: cell noise, gamma factors, and then Poisson or Binomial counts."""

import secrets

import numpy as np

_BATCHES = 40


def choose_seed(seed: int | None) -> int:
    """The given seed or a fresh one, which the fit records so that any run can be repeated."""
    if seed is None:
        return secrets.randbits(31)
    if not isinstance(seed, int | np.integer) or not 0 <= seed < 2**63:
        raise ValueError(f"seed must be a whole number from 0 to 2**63 - 1, not {seed!r}")
    return int(seed)


def batch_means(values: np.ndarray) -> np.ndarray:
    """From (draw, ...) to (batch, ...): runs of consecutive draws, whose spread gives the error of a mean."""
    return np.array([batch.mean(axis=0) for batch in np.array_split(values, min(_BATCHES, len(values)))])


def draw_deaths(
    rng: np.random.Generator,
    expected: np.ndarray,
    variance: np.ndarray | None = None,
    lives: np.ndarray | None = None,
    noise: float | np.ndarray = 0.0,
) -> tuple[np.ndarray, np.ndarray]:
    """Counts, and their means given the noise and the factors, from ``expected`` (..., sex, age, cause).

    ``variance`` is the factors' σ² as (..., cause), or None if ``expected`` has them already. With ``lives``
    (..., sex, age) each of them dies at most once, and there are no factors.
    """
    means = with_noise(rng, expected, noise)
    if lives is not None:
        return draw_binomial(rng, means / np.where(lives > 0, lives, 1)[..., None], lives), means
    if variance is not None:
        means = means * draw_factors(rng, variance)[..., None, None, :]
    return rng.poisson(means), means


def draw_totals(rng: np.random.Generator, expected: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The Poisson counts of `draw_deaths` summed over the causes, at the cost of one: (..., sex, age)."""
    return rng.poisson(np.einsum("...sac,...c->...sa", expected, draw_factors(rng, variance)))


def with_noise(rng: np.random.Generator, expected: np.ndarray, noise: float | np.ndarray) -> np.ndarray:
    """Each cell times its own log-normal with mean 1. ``noise`` is the standard deviation of its log."""
    if not np.any(noise):
        return expected
    return expected * np.exp(noise * (rng.standard_normal(expected.shape) - noise / 2))


def draw_factors(rng: np.random.Generator, variance: np.ndarray) -> np.ndarray:
    """Gamma factors with mean 1, which are exactly 1 where the variance is 0."""
    positive = np.where(variance > 0, variance, 1.0)
    return np.where(variance > 0, rng.gamma(1.0 / positive, positive), 1.0)


def draw_binomial(rng: np.random.Generator, rate: np.ndarray, lives: np.ndarray) -> np.ndarray:
    """Deaths by cause among ``lives``, rounded to whole lives at random so that the mean holds."""
    total = rate.sum(axis=-1)
    whole = np.floor(lives + rng.random(total.shape)).astype(np.int64)
    shares = np.divide(rate, total[..., None], out=np.zeros(rate.shape), where=rate > 0)
    return rng.multinomial(rng.binomial(whole, np.minimum(total, 1.0)), shares)
