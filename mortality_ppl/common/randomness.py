"""Seeds, and random deaths given what is expected."""

import secrets

import numpy as np

# --------------------
# Seeds for all that is random.


def choose_seed(seed: int | None) -> int:
    """The given seed or a fresh one, which the fit records so that any run can be repeated."""
    if seed is None:
        return secrets.randbits(31)
    if not isinstance(seed, int | np.integer) or not 0 <= seed < 2**63:
        raise ValueError(f"seed must be a whole number from 0 to 2**63 - 1, not {seed!r}")
    return int(seed)


# --------------------
# Random deaths, given what is expected.


def draw_deaths(
    rng: np.random.Generator,
    expected: np.ndarray,
    variance: np.ndarray,
    lives: np.ndarray | None,
    noise: float = 0.0,
) -> tuple[np.ndarray, np.ndarray]:
    """One year's counts, and their means given the factors, as (draw, sex, age, cause).

    ``variance`` is σ² as (draw, cause). With ``lives`` (sex, age) each of them dies at most once.
    """
    expected = with_noise(rng, expected, noise)
    if lives is not None:
        return draw_binomial(rng, expected / np.where(lives > 0, lives, 1)[..., None], lives), expected
    means = expected * draw_factors(rng, variance)[:, None, None]
    return rng.poisson(means), means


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
