"""Scores of a simulated forecast against what happened. Draws are the first axis."""

import numpy as np
from scipy.special import gammaln, logsumexp, xlog1py, xlogy


def crps(draws: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """The continuous ranked probability score E|X − y| − E|X − X′|/2; lower is better."""
    count = len(draws)
    ranks = 2 * np.arange(count) - count + 1
    spread = np.tensordot(ranks, np.sort(draws, axis=0), 1) / max(count * (count - 1), 1)
    return np.abs(draws - observed).mean(axis=0) - spread


def log_score(means: np.ndarray, deaths: np.ndarray, lives: np.ndarray | None) -> np.ndarray:
    """−log P(deaths) under the mixture of Poissons with these means, or of Binomials among ``lives``."""
    if lives is None:
        each = xlogy(deaths, means) - means
    else:
        each = xlogy(deaths, means / lives) + xlog1py(lives - deaths, -means / lives)
        each += gammaln(lives + 1) - gammaln(lives - deaths + 1)
    return np.log(len(means)) + gammaln(deaths + 1) - logsumexp(each, axis=0)


def score_cells(
    counts: np.ndarray,
    means: np.ndarray,
    deaths: np.ndarray,
    exposure: np.ndarray,
    level: float,
    binomial: bool,
) -> dict[str, np.ndarray]:
    """Every score of `Backtest`, NaN where ``deaths`` are. In a log rate no death counts as half of one."""
    forecast, actual = (np.log(np.maximum(x, 0.5) / exposure) for x in (counts, deaths))
    lower, median, upper = np.quantile(counts, [(1 - level) / 2, 0.5, (1 + level) / 2], axis=0)
    scores = {
        "crps": crps(forecast, actual),
        "log_score": log_score(means, deaths, exposure if binomial else None),
        "coverage": (lower <= deaths) & (deaths <= upper),
        "bias": forecast.mean(axis=0) - actual,
        "pit": ((counts < deaths).mean(axis=0) + (counts <= deaths).mean(axis=0)) / 2,
    }
    rates = {"observed": deaths, "lower": lower, "median": median, "upper": upper}
    scores |= {name: x / exposure for name, x in rates.items()}
    return {name: np.where(np.isnan(deaths), np.nan, x) for name, x in scores.items()}
