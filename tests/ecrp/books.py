"""Small random books that use every extension, and their distributions by brute force."""

from collections import defaultdict

import numpy as np
from hypothesis import strategies as st
from scipy import signal, stats

import ecrp

REACH = 700  # brute force works on -REACH ... REACH


@st.composite
def books(draw, signed=None, largest_variance=0.5):
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    lives, causes = draw(st.integers(2, 5)), draw(st.integers(1, 3))
    low = -6 if (draw(st.booleans()) if signed is None else signed) else 0
    loss = rng.uniform(low, 9, (lives, causes) if draw(st.booleans()) else lives).astype(object)
    if draw(st.booleans()):
        loss.flat[0] = ecrp.LossTable(rng.uniform(low, 20, 3), rng.dirichlet(np.ones(3)))
        loss.flat[-1] = stats.binom(4, 0.4)
    options, factors = {}, causes
    if scenarios := draw(st.integers(0, 2)):
        factors = draw(st.integers(1, 3))
        loadings, chances = rng.random((scenarios, causes, factors)), rng.dirichlet(np.ones(scenarios))
        loadings /= (chances @ loadings.sum(axis=-1))[:, None]
        options = (
            {"loadings": loadings, "probabilities": chances} if scenarios > 1 else {"loadings": loadings[0]}
        )
    if draw(st.booleans()):
        options["groups"] = [ecrp.RiskGroup([1, 0], 0.1, rng.dirichlet(np.ones(causes)))]
    if draw(st.booleans()):
        options["fixed"] = {0: 0.7}
    return ecrp.Portfolio(
        rng.uniform(0.05, 0.4, lives),
        loss,
        rng.dirichlet(np.ones(causes), lives),
        rng.choice([0, 0.01, largest_variance], factors),
        shift=draw(st.sampled_from([0, 2.5, rng.uniform(0, 9, lives)])),
        sign=draw(st.sampled_from([1, -1])),
        **options,
    )


def outcomes(book, life, cause):
    """One life's loss in whole units, as {size: probability}."""
    item = np.asarray(book.loss, dtype=object)
    item = item[life, cause] if item.ndim == 2 else item[life]
    if isinstance(item, ecrp.LossTable):
        pairs = zip(item.values, item.probabilities, strict=True)
    else:
        pairs = [(k, item.pmf(k)) for k in range(5)] if hasattr(item, "pmf") else [(item, 1.0)]
    table = defaultdict(float)
    for value, chance in pairs:
        below, up = divmod(book.sign * value, 1)
        table[int(below)] += chance * (1 - up)
        table[int(below) + 1] += chance * up
    return table


def convolve(a, b):
    return signal.convolve(a, b, mode="same", method="direct")


def brute_force(book):
    """Sum negative binomial numbers of losses, one convolution at a time. Gives values and probabilities."""
    causes, nothing = book.weights.shape[1], np.eye(1, 2 * REACH + 1, REACH)[0]
    events = [([i], m, w) for i, (m, w) in enumerate(zip(book.intensity, book.weights, strict=True))]
    events += [(group.members, group.intensity, group.weights) for group in book.groups]
    by_cause = np.zeros((causes, 121))
    for members, intensity, weights in events:
        for cause in range(causes):
            loss = np.eye(1, 121, 60)[0]
            for life in members:
                table = outcomes(book, life, cause)
                loss = convolve(loss, [table.get(size, 0.0) for size in range(-60, 61)])
            by_cause[cause] += intensity * weights[cause] * loss
    loadings = np.eye(causes) if book.loadings is None else book.loadings
    chances = [1.0] if book.probabilities is None else book.probabilities
    total = 0
    for chance, mix in zip(chances, loadings.reshape(len(chances), causes, -1), strict=True):
        scenario = nothing
        for k, (rates, variance) in enumerate(zip(mix.T @ by_cause, book.variances, strict=True)):
            if k in (book.fixed or {}):
                rates, variance = rates * book.fixed[k], 0
            mean = rates.sum()
            number = (
                stats.nbinom(1 / variance, 1 / (1 + variance * mean)) if variance else stats.poisson(mean)
            )
            part, power = 0, nothing
            for probability in number.pmf(np.arange(60)):
                part, power = part + probability * power, convolve(power, rates / mean)
            scenario = convolve(scenario, part)
        total = total + chance * scenario
    return np.sum(book.shift) + np.arange(-REACH, REACH + 1), total


def methods(book):
    values = [
        size
        for i in range(len(book.intensity))
        for c in range(book.weights.shape[1])
        for size in outcomes(book, i, c)
        if outcomes(book, i, c)[size] > 0
    ]
    return ["fourier"] if min(values) < 0 < max(values) else ["panjer", "fourier"]
