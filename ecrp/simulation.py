"""Monte Carlo of the Bernoulli mixture, in which a life dies at most once: a check on the Poisson model."""

import numpy as np
from numpy.typing import ArrayLike

from ecrp._book import Book, Losses
from ecrp._checks import Floats, Integers, finite, refuse
from ecrp.distribution import MEASURABLE_MASS, Distribution, grid_of
from ecrp.portfolio import Portfolio, PortfolioDraws, book_of

_BLOCK_CELLS = 1_000_000  # simulations times lives held at once


def simulate(book: Portfolio | PortfolioDraws, size: int, *, seed: int | None = None) -> Floats:
    """Simulate the total. Given the factors, life i dies with probability mᵢ Σₖ wᵢₖ Λₖ, capped at 1.

    A life that dies alone and with a risk group counts once.

    Parameters
    ----------
    book
        A `Portfolio`, or `PortfolioDraws`, of which each simulation takes one at random.
    size
        The number of simulations.
    seed
        For the random numbers.

    Returns
    -------
    ndarray
        (size,): totals in money, not rounded.

    Examples
    --------
    >>> ecrp.simulate(ecrp.Portfolio(intensity=[1.0, 0.0], loss=[100, 40]), 2, seed=1).tolist()
    [100.0, 100.0]
    """
    inner = book_of(book)
    rng = np.random.default_rng(seed)
    if not isinstance(size, int | np.integer) or size < 1:
        raise ValueError(f"size is {size!r}: give the number of simulations")
    refuse("intensity", book.intensity, book.intensity > 1, "a probability is at most 1; split it over lives")
    refuse("count", inner.count, inner.count % 1 != 0, "only whole lives can be simulated")
    totals = np.empty(size)
    draws = rng.integers(inner.draws, size=size)
    step = max(1, _BLOCK_CELLS // max(len(inner.cell), inner.cells, 1))
    for draw in np.unique(draws).tolist():
        chosen = np.flatnonzero(draws == draw)
        losses = inner.losses(draw)
        shift = inner.shifts(draw).total
        for part in np.split(chosen, range(step, len(chosen), step)):
            totals[part] = shift + _block(inner, losses, draw, len(part), rng)
    return totals


def total_variation(first: Distribution, second: Distribution | ArrayLike) -> float:
    """½ Σ |P(x) − Q(x)|: the most that two distributions disagree on the probability of any event.

    Parameters
    ----------
    first
        A `Distribution`.
    second
        Another on the same grid, or a sample, which is rounded to the nearest grid points. A sample of n over
        k likely points is about 0.4 √(k/n) from its own distribution.

    Returns
    -------
    float
        From 0 to 1.

    Examples
    --------
    >>> total = ecrp.aggregate(ecrp.Portfolio(intensity=[1.0], loss=[100]))
    >>> round(ecrp.total_variation(total, [0, 100]), 3)
    0.264
    """
    if isinstance(second, Distribution):
        places = grid_of(first).position(second.values)
        masses = second.pmf
        if (
            not np.isclose(first.unit, second.unit, rtol=1e-12)
            or np.abs(places - np.rint(places)).max() > 1e-6
        ):
            raise ValueError("the distributions lie on different grids: aggregate both with the same unit")
    else:
        places = grid_of(first).position(finite("the sample", second, simulation=None))
        masses = np.full(len(places), 1 / len(places))
    if any(isinstance(d, Distribution) and d.truncated_mass > MEASURABLE_MASS for d in (first, second)):
        raise ValueError("a distribution was cut off at max_loss: aggregate it without")
    index = np.clip(np.rint(places), -1, len(first.pmf)).astype(np.int64) + 1
    return float(np.abs(np.bincount(index, masses, len(first.pmf) + 2) - np.pad(first.pmf, 1)).sum() / 2)


def _block(book: Book, losses: Losses, draw: int, size: int, rng: np.random.Generator) -> Floats:
    parameters = book.parameters
    by_cause = book.parameters.by_cause(draw)
    variances = np.maximum(parameters.variances[draw], 1e-30)
    factors = rng.gamma(1 / variances, variances, (size, len(variances)))
    scenario = rng.choice(len(parameters.probabilities), size, p=parameters.probabilities)
    causes = np.empty((size, by_cause.shape[1]))
    for i, loadings in enumerate(parameters.loadings):
        causes[scenario == i] = factors[scenario == i] @ loadings.T
    run, life, cell = _deaths(book, causes @ by_cause.T, rng)
    column = np.zeros(len(run), np.int64)
    if losses.by_cause:
        # The members of a group share their event's cause.
        in_group = cell >= book.cells - len(book.groups)
        event = np.where(in_group, run * book.cells + cell, -1 - np.arange(len(run)))
        distinct, index = np.unique(event, return_inverse=True)
        reached = np.cumsum(causes[run] * by_cause[cell], axis=1)
        drawn = rng.random(len(distinct))[index, None] * reached[:, -1:]
        column = (reached[:, :-1] < drawn).sum(axis=1)
    amounts = losses.amounts[life, column]
    if losses.law is not None:
        law = losses.law[life, column]
        for i in np.unique(law[law >= 0]):
            amounts[law == i] = losses.laws[i].draw(rng, int((law == i).sum()))
    return losses.sign * np.bincount(run, amounts, size)


def _deaths(book: Book, probability: Floats, rng: np.random.Generator) -> tuple[Integers, Integers, Integers]:
    """The simulation, the life and the cell of each death, given probabilities (simulation, cell)."""
    lives = len(book.cell)
    own = probability[:, :lives] if np.array_equal(book.cell, np.arange(lives)) else probability[:, book.cell]
    if (book.count == 1).all():
        flat = np.flatnonzero(rng.random(own.shape) < own)
    else:
        deaths = rng.binomial(book.count.astype(np.int64), np.minimum(own, 1))
        flat = np.repeat(np.arange(own.size), deaths.ravel())
    flats = [flat]
    cells = [book.cell[flat % max(lives, 1)]]
    for cell, members in book.group_cells:
        struck = np.flatnonzero(rng.random(len(own)) < probability[:, cell])
        flats.append(np.add.outer(struck * lives, members).ravel())
        cells.append(np.full(len(flats[-1]), cell))
    flat = np.concatenate(flats)
    cell_of = np.concatenate(cells)
    if book.groups:
        flat, kept = np.unique(flat, return_index=True)
        cell_of = cell_of[kept]
    return flat // max(lives, 1), flat % max(lives, 1), cell_of
