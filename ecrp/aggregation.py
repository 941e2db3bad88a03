"""The entry points: a portfolio in, its loss distribution out."""

from concurrent.futures import Executor
from dataclasses import replace

from ecrp._book import parse_between
from ecrp._checks import Events, Method, one_level, warn
from ecrp._parallel import Runner
from ecrp._poisson_check import PoissonError, poisson_shift, with_events_check
from ecrp._solver import Solver
from ecrp.distribution import Distribution
from ecrp.mixture import Mixture, mix
from ecrp.portfolio import Portfolio, PortfolioDraws, book_of


def aggregate(
    book: Portfolio,
    unit: float | None = None,
    method: Method | None = None,
    *,
    max_loss: float | None = None,
    events: Events = "poisson",
) -> Distribution:
    """The distribution of the portfolio's total, exact once losses are rounded to the unit.

    Parameters
    ----------
    book
        The `Portfolio`.
    unit
        The grid's step, in money. A loss of j + f units counts as j + 1 with probability f and as j
        otherwise, which keeps the mean. By default the losses' common divisor where that is cheap, else a
        round number that adds at most 0.1% to the variance; a warning says if it had to be coarser.
    method
        "panjer", the default, is accurate far into the tails. "fourier" is faster for a large book, and is
        the default where losses have both signs, which the recursion cannot take.
    max_loss
        Where the grid ends, in money. By default a Chernoff bound leaves at most 10⁻¹⁴ beyond it.
    events
        "poisson", as in the paper, lets a life have several events, and warns where that moves the 99.5%
        level, or another that you ask for. With "bernoulli" it has one at most, given the factors; the
        result's ``bernoulli_error`` says how well that is met.

    Returns
    -------
    Distribution
        Of the total, in money.

    Examples
    --------
    >>> book = ecrp.Portfolio(intensity=[0.2, 0.1], loss=[100, 300])
    >>> ecrp.aggregate(book, events="bernoulli").quantile(0.995)
    400.0
    """
    if not isinstance(book, Portfolio):
        raise TypeError(f"aggregate takes a Portfolio, not a {type(book).__name__}; see also aggregate_draws")
    inner = book_of(book, events)
    result = with_events_check(Solver.plan(inner, unit, method, max_loss).single(), inner)
    warn(result.notes)
    return result


def aggregate_draws(
    book: PortfolioDraws,
    unit: float | None = None,
    method: Method | None = None,
    *,
    max_loss: float | None = None,
    events: Events = "poisson",
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool = False,
    between: float = 0.0,
    checks: bool = True,
) -> Mixture:
    """The loss distribution under each draw, on one common unit, and their mixture.

    Parameters
    ----------
    book
        The `PortfolioDraws`.
    unit, method, max_loss, events
        As for `aggregate`. The default unit is chosen for the average of the draws.
    workers
        The number of threads; all cores by default. It does not affect the result.
    executor
        Any `concurrent.futures` executor to use in their place, such as Dask's ``client.get_executor()``.
    progress
        Show a progress bar on standard error.
    between
        The variance of the draws' means, in money squared. Give it where only the mixture is wanted: the
        default unit then suits the mixture, and may be too coarse for a single draw.
    checks
        False is for a program that reports in its own words. It skips the checks for `giant_losses` and for
        Poisson events, and leaves the other notes on the result without a warning.

    Returns
    -------
    Mixture
        The ``predictive`` distribution, and each measure along ``draw``, in money.

    Examples
    --------
    >>> book = ecrp.PortfolioDraws(intensity=[[0.01], [0.03]], cell=[0], loss=[100], count=[1000])
    >>> ecrp.aggregate_draws(book).mean().round().values.tolist()
    [1000.0, 3000.0]
    """
    if not isinstance(book, PortfolioDraws):
        raise TypeError(f"aggregate_draws takes a PortfolioDraws, not a {type(book).__name__}")
    inner = replace(book_of(book, events), between=parse_between(between), checks=checks)
    runner = Runner(workers, executor, progress)
    mixture = mix(Solver.plan(inner, unit, method, max_loss, workers=workers), runner)
    predictive = with_events_check(mixture.predictive, inner)
    if checks:
        warn(predictive.notes)
    return replace(mixture, predictive=predictive, notes=predictive.notes)


def poisson_error(
    book: Portfolio | PortfolioDraws, q: float = 0.995, *, between: float = 0.0
) -> PoissonError:
    """Roughly how far Poisson events move the quantile or the expected shortfall at level q, at little cost.

    It compares them with one event a life at most, in the average draw.

    Parameters
    ----------
    book
        A `Portfolio` or `PortfolioDraws`.
    q
        One probability level.
    between
        The variance of the draws' means, in money squared.

    Returns
    -------
    of_margin, of_total : float
        A named tuple: the movement as a share of the measure's distance from the mean, and of the measure.
        Both are 0 where an intensity is 1 or more.

    Examples
    --------
    >>> book = ecrp.Portfolio(intensity=[0.19] * 1000, loss=100)
    >>> round(ecrp.poisson_error(book).of_margin, 2)
    0.1
    """
    return poisson_shift(book_of(book), parse_between(between), one_level(q))
