"""The entry points: a portfolio in, its loss distribution out."""

import numpy as np

from ecrp._solver import Solver, count_workers
from ecrp.distribution import Distribution
from ecrp.mixture import Mixture, mix
from ecrp.portfolio import Portfolio, PortfolioDraws


def aggregate(
    book: Portfolio, unit: float | None = None, method: str = "panjer", *, max_loss: float | None = None
) -> Distribution:
    """The distribution of the total loss S = Σᵢ yᵢ Nᵢ, exact once losses are rounded to the unit.

    Parameters
    ----------
    book : Portfolio
    unit : float, optional
        The grid's step, in money. A loss of j + f units counts as j + 1 with probability f and as j
        otherwise, which keeps the mean. By default the losses' common divisor where that is cheap, else a
        round number that adds at most 0.1% to the variance; a warning says if it had to be coarser.
    method : {"panjer"}
    max_loss : float, optional
        Where the grid ends, in money. By default a Chernoff bound leaves at most 10⁻¹² beyond it.

    Returns
    -------
    Distribution
    """
    if not isinstance(book, Portfolio):
        raise TypeError(f"aggregate takes a Portfolio, not a {type(book).__name__}; see also aggregate_draws")
    one_draw = PortfolioDraws(
        intensity=book.intensity[None],
        weights=book.weights[None],
        variances=book.variances[None],
        cell=np.arange(len(book.loss)),
        loss=book.loss,
    )
    return Solver.plan(one_draw, unit, method, max_loss).solve(0)


def aggregate_draws(
    book: PortfolioDraws,
    unit: float | None = None,
    method: str = "panjer",
    *,
    max_loss: float | None = None,
    workers: int | None = None,
    progress: bool = False,
) -> Mixture:
    """The loss distribution under each draw, on one common unit, and their mixture.

    Parameters
    ----------
    book : PortfolioDraws
    unit, method, max_loss
        As for `aggregate`. The default unit is chosen for the average of the draws.
    workers : int, optional
        The number of threads; all cores by default. It does not affect the result.
    progress : bool
        Show a progress bar on standard error.

    Returns
    -------
    Mixture
    """
    if not isinstance(book, PortfolioDraws):
        raise TypeError(f"aggregate_draws takes a PortfolioDraws, not a {type(book).__name__}")
    workers = count_workers(workers)
    return mix(Solver.plan(book, unit, method, max_loss), workers, progress)
