"""Both engines of ecrp against R's actuar, a plain FFT and Monte Carlo, and on one core against two."""

import json
import subprocess
import time
import warnings
from pathlib import Path

import numpy as np
import scipy.fft
from scipy import stats
from threadpoolctl import threadpool_limits

import ecrp
from benchmarks import paper
from benchmarks.page import conclude

HERE = Path(__file__).parent
POINTS, SIZES, VARIANCES = 77_000, np.arange(1, 201), paper.SIGMA["mean"].to_numpy() ** 2


def best(call, repeats=7):
    """The least time of several calls, and the result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = call()
        times.append(time.perf_counter() - start)
    return min(times), result


def reference_draws(draws):
    """The reference book, with simulated parameter risk: 1% in each factor's level and 15% in its σ."""
    rng = np.random.default_rng(1)
    rates = 50 * rng.lognormal(0, 0.01, (draws, 1, 10))
    return ecrp.PortfolioDraws(
        intensity=rates.sum(axis=-1) / 200,
        weights=rates / rates.sum(axis=-1, keepdims=True),
        variances=VARIANCES * rng.lognormal(0, 0.3, (draws, 10)),
        cell=np.zeros(200),
        loss=SIZES,
    )


def plain_fft(book):
    """Each draw's 99.5% quantile, by a transform for each factor at every frequency."""
    period, found = scipy.fft.next_fast_len(POINTS, real=True), []
    for intensity, weights, variances in zip(book.intensity, book.weights, book.variances, strict=True):
        rates = np.outer(intensity * weights[0], np.append(0, np.ones(200)))
        x = rates.sum(axis=1, keepdims=True) - scipy.fft.rfft(rates, period)
        pmf = scipy.fft.irfft(
            np.exp(-(np.log1p(variances[:, None] * x) / variances[:, None]).sum(axis=0)), period
        )
        found.append(np.searchsorted(np.cumsum(pmf), 0.995))
    return np.array(found)


def peer(*command):
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return json.loads(output.splitlines()[-1])


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def peers():
    row("Book", "Engine", "ms a draw", "99.5% quantile")
    book = ecrp.Portfolio(np.full(200, 2.5), SIZES, np.full((200, 10), 0.1), VARIANCES)
    # In turn, so that both meet the same load on the machine.
    rounds = [
        (
            best(lambda: ecrp.aggregate(book, 1).quantile(0.995), 50),
            peer("Rscript", HERE / "actuar.R", str(POINTS), *map(str, VARIANCES)),
        )
        for _ in range(5)
    ]
    (ours, quantile), (theirs, expected) = map(min, zip(*rounds, strict=True))
    row("Reference", "actuar", f"{1e3 * theirs:.0f}", expected)
    row("Reference", "ecrp, Panjer", f"{1e3 * ours:.1f}", quantile)
    mixed = np.random.default_rng(1).dirichlet(np.full(10, 50), 200)
    varied = ecrp.Portfolio(np.full(200, 2.5), SIZES, mixed, VARIANCES)
    seconds, value = best(lambda: ecrp.aggregate(varied, 1).quantile(0.995), 200)
    row("Weights differ by life", "ecrp, Panjer", f"{1e3 * seconds:.1f}", value)
    draws = reference_draws(1000)
    slow, plain = best(lambda: plain_fft(draws), 1)
    fast, pruned = best(
        lambda: ecrp.aggregate_draws(draws, 1, "fourier", workers=1).quantile(0.995).values, 3
    )
    row("1,000 draws", "Plain SciPy FFT", f"{slow:.1f}", plain.mean())
    row("1,000 draws", "ecrp, Fourier", f"{fast:.2f}", pruned.mean())
    print(
        f"Panjer is {theirs / ours:.1f} times actuar's speed (target 20); "
        f"Fourier {slow / fast:.1f} times the FFT's (50)."
    )
    return {
        "Panjer at 20 times actuar's speed": theirs / ours >= 20,
        "Fourier at 50 times the FFT's speed": slow / fast >= 50,
        "the peers' quantiles": quantile == expected and (plain == pruned).all(),
    }


def cores():
    draws = reference_draws(256)
    one, two = (best(lambda n=n: ecrp.aggregate_draws(draws, 1, workers=n), 2)[0] for n in (1, 2))
    print(f"Two cores are {one / two:.2f} times as fast as one (target 1.7).")
    return {"two cores at 1.7 times the speed of one": one / two >= 1.7}


def term_book(lives, outlier=None, draws=200):
    """Simulated policies at ages 40 to 89, the first of which may be an outlier."""
    rng = np.random.default_rng(1)
    loss = np.minimum(rng.lognormal(np.log(80_000), 0.6, lives), 5e5)
    loss[0] = outlier or loss[0]
    return ecrp.PortfolioDraws(
        intensity=np.geomspace(1e-3, 0.12, 50) * rng.lognormal(0, 0.02, (draws, 1)),
        weights=rng.dirichlet(np.full(10, 300), (draws, 50)),
        variances=np.tile(VARIANCES, (draws, 1)),
        cell=rng.integers(0, 50, lives),
        loss=loss,
    )


def awkward_books():
    """Bernoulli events against Poisson on the same engine, and an outlier against the book without it."""
    row(
        "Policies",
        "Fourier, ms a draw",
        "Bernoulli, times that",
        "Default engine, ms a draw",
        "With an outlier of 10⁹, times that",
        "The outlier against Fourier",
    )
    ratios = []
    for lives in (500, 5000, 100_000):
        plain, outlier = term_book(lives), term_book(lives, 1e9)
        cases = [
            (plain, "fourier", "poisson"),
            (plain, None, "bernoulli"),
            (plain, None, "poisson"),
            (outlier, None, "poisson"),
        ]
        fourier, once, default, huge = (
            best(lambda b=b, m=m, e=e: ecrp.aggregate_draws(b, None, m, events=e, workers=1), 3)[0]
            for b, m, e in cases
        )
        ratios += [once / fourier, huge / default]
        shown = (5 * fourier, once / fourier, 5 * default, huge / default, huge / fourier)
        row(f"{lives:,}", *(f"{x:.1f}" for x in shown))
    print("The target is at most 3 for Bernoulli events, and for an outlier with default settings.")
    return {"at most 3 times the cost for Bernoulli events or an outlier": max(ratios) <= 3}


def bernoulli():
    """The paper's table. Accuracy is the total variation distance from the exact (mixed) binomial."""
    row("Case", "Method", "1%", "10%", "50%", "90%", "99%", "Seconds", "Accuracy")
    levels, ratios, counts = [0.01, 0.1, 0.5, 0.9, 0.99], [], np.arange(4000)
    for variance in (0, 0.1):
        book = ecrp.Portfolio(np.full(10_000, 0.05), 1, np.ones((10_000, 1)), [variance])
        grid = np.linspace(0.002, 7, 3500) if variance else np.ones(1)
        density = stats.gamma.pdf(grid, 10, scale=0.1)
        exact = stats.binom.pmf(counts[:, None], 10_000, 0.05 * grid) @ density / density.sum()
        slow, sample = best(lambda book=book: ecrp.simulate(book, 50_000, seed=1), 1)
        fast, dist = best(lambda book=book: ecrp.aggregate(book, 1), 50)
        for name, seconds, quantiles, pmf in (
            (
                "Bernoulli",
                slow,
                np.quantile(sample, levels),
                np.bincount(sample.astype(int), minlength=4000) / 50_000,
            ),
            ("ecrp", fast, dist.quantile(levels), np.diff(dist.cdf(counts), prepend=0)),
        ):
            row(
                f"σ² = {variance}",
                name,
                *(f"{x:.0f}" for x in quantiles),
                f"{seconds:.2g}",
                f"{abs(pmf - exact).sum() / 2:.4f}",
            )
        ratios.append(slow / fast)
    print(f"Speed-ups of {ratios[0]:,.0f} and {ratios[1]:,.0f} (target 1,000).")
    return {"1,000 times the speed of simulation": min(ratios) >= 1000}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        conclude(peers() | cores() | awkward_books() | bernoulli())
