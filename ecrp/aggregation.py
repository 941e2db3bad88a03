"""The entry points: a portfolio in, its loss distribution out."""

from concurrent.futures import Executor

from ecrp._checks import Method
from ecrp._parallel import Runner
from ecrp._solver import Solver
from ecrp.distribution import Distribution
from ecrp.mixture import Mixture, mix
from ecrp.portfolio import Portfolio, PortfolioDraws, book_of


def aggregate(
    book: Portfolio, unit: float | None = None, method: Method | None = None, *, max_loss: float | None = None
) -> Distribution:
    """The distribution of the portfolio's total, exact once losses are rounded to the unit.

    Parameters
    ----------
    unit
        The grid's step, in money. A loss of j + f units counts as j + 1 with probability f and as j
        otherwise, which keeps the mean. By default the losses' common divisor where that is cheap, else a
        round number that adds at most 0.1% to the variance; a warning says if it had to be coarser.
    method
        "panjer", the default, is accurate far into the tails. "fourier" is faster for a large book, and is
        the default where losses have both signs, which the recursion cannot take.
    max_loss
        Where the grid ends, in money. By default a Chernoff bound leaves at most 10⁻¹⁴ beyond it.
    """
    if not isinstance(book, Portfolio):
        raise TypeError(f"aggregate takes a Portfolio, not a {type(book).__name__}; see also aggregate_draws")
    solver = Solver.plan(book_of(book), unit, method, max_loss)
    return solver.distribution(*solver.evaluate(0), 0)


def aggregate_draws(
    book: PortfolioDraws,
    unit: float | None = None,
    method: Method | None = None,
    *,
    max_loss: float | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool = False,
) -> Mixture:
    """The loss distribution under each draw, on one common unit, and their mixture.

    Parameters
    ----------
    unit, method, max_loss
        As for `aggregate`. The default unit is chosen for the average of the draws.
    workers
        The number of threads; all cores by default. It does not affect the result.
    executor
        Any `concurrent.futures` executor to use in their place, such as Dask's ``client.get_executor()``.
    progress
        Show a progress bar on standard error.
    """
    if not isinstance(book, PortfolioDraws):
        raise TypeError(f"aggregate_draws takes a PortfolioDraws, not a {type(book).__name__}")
    runner = Runner(workers, executor, progress)
    return mix(Solver.plan(book_of(book), unit, method, max_loss), runner)
