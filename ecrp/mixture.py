"""Loss distributions over many draws: their mixture, and each risk measure draw by draw."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial, reduce
from itertools import starmap
from statistics import NormalDist
from typing import Any, Literal, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ecrp._checks import Floats, Tail, levels, one_level, one_of, with_notes
from ecrp._engines.fourier import Fourier
from ecrp._grid.probabilities import Moments, Probabilities
from ecrp._parallel import Runner
from ecrp._solver import Solver
from ecrp.distribution import Distribution, fine_grid_of, grid_of, moments_of
from ecrp.portfolio import PortfolioDraws, book_of

KEPT_BYTES = 256 * 2**20
_KEPT_MEASURES = 64

type _Kept = dict[int, Probabilities]


class _Summary(NamedTuple):
    """Of some draws: their probabilities added up, each one's moments, and those small enough to keep."""

    total: Probabilities
    moments: list[Moments]
    kept: _Kept


@dataclass(frozen=True, eq=False, repr=False)
class Mixture:
    """The loss distributions of equally likely draws, as `aggregate_draws` returns them.

    Methods give their `Distribution` namesake along ``draw``, whose spread is the parameter risk; a list of
    levels or amounts adds a dim. At most 256 MiB of distributions are kept. The others are computed again
    for each call, so ask for several levels at once.

    Attributes
    ----------
    predictive : Distribution
        The mixture P(S = x) = (1/n) Σ_d P(S = x | draw d), which includes parameter risk.
    notes : tuple of str
        Every warning that was given while it was made. `predictive` has them too.

    Examples
    --------
    >>> book = ecrp.PortfolioDraws(intensity=[[1.0], [3.0]], cell=[0], loss=[100])
    >>> mixture = ecrp.aggregate_draws(book)
    >>> mixture.quantile(0.99).values.tolist(), mixture.predictive.quantile(0.99)
    ([400.0, 800.0], 700.0)
    """

    predictive: Distribution
    _moments: list[Moments]
    _kept: _Kept
    _solver: Solver
    _runner: Runner
    notes: tuple[str, ...] = field(default=(), kw_only=True)
    _measured: dict[tuple[str, float], Floats] = field(default_factory=dict, init=False)

    def mean(self) -> xr.DataArray:
        """The mean under each draw.

        Returns
        -------
        DataArray
            (draw,), in money.
        """
        return _by_draw("mean", np.array([moments.mean for moments in self._moments]))

    def std(self) -> xr.DataArray:
        """The standard deviation under each draw.

        Returns
        -------
        DataArray
            (draw,), in money.
        """
        return _by_draw("std", np.sqrt([moments.variance for moments in self._moments]))

    def cdf(self, x: ArrayLike) -> xr.DataArray:
        """P(S ≤ x) under each draw.

        Parameters
        ----------
        x
            An amount of money, or a list.

        Returns
        -------
        DataArray
            (draw,) or (draw, amount): probabilities.
        """
        return self._measure("cdf", Distribution.cdf, "amount", x)

    def quantile(self, q: ArrayLike, *, interpolate: bool = False) -> xr.DataArray:
        """The value at risk under each draw.

        Parameters
        ----------
        q, interpolate
            As for `Distribution.quantile`.

        Returns
        -------
        DataArray
            (draw,) or (draw, level), in money.
        """
        measure = partial(Distribution.quantile, interpolate=True) if interpolate else Distribution.quantile
        return self._measure("quantile", measure, "level", levels(q))

    def expected_shortfall(self, q: ArrayLike, tail: Tail = "upper") -> xr.DataArray:
        """The expected shortfall under each draw.

        Parameters
        ----------
        q, tail
            As for `Distribution.expected_shortfall`.

        Returns
        -------
        DataArray
            (draw,) or (draw, level), in money.
        """
        measure = partial(Distribution.expected_shortfall, tail=tail)
        return self._measure("expected_shortfall", measure, "level", levels(q))

    def stop_loss(self, retention: ArrayLike, tail: Tail = "upper") -> xr.DataArray:
        """The stop-loss premium under each draw.

        Parameters
        ----------
        retention, tail
            As for `Distribution.stop_loss`.

        Returns
        -------
        DataArray
            (draw,) or (draw, amount), in money.
        """
        return self._measure("stop_loss", partial(Distribution.stop_loss, tail=tail), "amount", retention)

    def variance_split(self) -> xr.DataArray:
        """The predictive variance by ``source``: chance, factors, parameters and rounding.

        Returns
        -------
        DataArray
            (source,), in money squared.
        """
        return self.predictive.variance_split()

    def monte_carlo_error(
        self, q: float, measure: Literal["quantile", "expected_shortfall"] = "quantile", tail: Tail = "upper"
    ) -> float:
        """The standard error that a finite number of draws leaves in a measure of `predictive`.

        It comes from means of √n consecutive draws, so it allows for a Markov chain's autocorrelation.
        Few draws can miss the tail altogether, so for a quantile it is at least what normal distributions
        with the same variances would give. With fewer than four draws it is NaN.

        Parameters
        ----------
        q
            One probability level.
        measure
            "quantile" or "expected_shortfall".
        tail
            That of the expected shortfall: "upper" or "lower".

        Returns
        -------
        float
            Money.
        """
        one_of("measure", measure, "quantile", "expected_shortfall")
        at_risk = self.predictive.quantile(float(q))
        if len(self._moments) < 4:
            return math.nan
        if measure == "expected_shortfall":
            return _batch_error(self.stop_loss(at_risk, tail).values) / (q if tail == "lower" else 1 - q)
        error = _batch_error(self.cdf(at_risk).values)
        step = min(error, q / 2, (1 - q) / 2)
        low, high = self.predictive.quantile([q - step, q + step], interpolate=True)
        return max(float(high - low) / 2 * (error / step if step else 0.0), self.normal_error(q))

    def normal_error(self, q: float) -> float:
        """`monte_carlo_error` of the quantile if the draws and their means were normal, at no cost.

        With z the normal q-quantile and ρ the parameters' share of the variance, the variance over draws of
        P(S ≤ x) is then ∫ exp(−z² / (1 + sin θ)) dθ / 2π, from 0 to arcsin ρ.

        Parameters
        ----------
        q
            One probability level.

        Returns
        -------
        float
            Money.
        """
        z = NormalDist().inv_cdf(one_level(q))
        means = self.mean()
        spread = self.predictive.std()
        top = math.asin(min(float(means.var()) / spread**2, 1.0)) if spread else 0.0
        angles = top * (np.arange(64) + 0.5) / 64
        integral = top * np.exp(z * z * (1 - 1 / (1 + np.sin(angles)))).mean()
        return spread * math.sqrt(integral / means.size)

    def with_rare(self, book: PortfolioDraws, chance: float) -> Distribution:
        """`predictive`, mixed with a rare state, such as a pandemic.

        Parameters
        ----------
        book
            The same lives, with the draws of that state. It gets the same unit and kind of events.
        chance
            The state's probability, which the result has exactly.

        Returns
        -------
        Distribution
            Of the total over both states.
        """
        if not 0 <= chance <= 1:
            raise ValueError(f"chance is {chance}: give a probability from 0 to 1")
        usual = self.predictive
        rare = mix(self._solver.like(book_of(book, self._solver.events)), Runner()).predictive
        grid = grid_of(usual).mixed(grid_of(rare), chance)
        chances = np.array([1 - chance, chance])
        moments = Moments.mix([moments_of(usual), moments_of(rare)], chances, "factors")
        usual_fine = fine_grid_of(usual)
        rare_fine = fine_grid_of(rare)
        fine = usual_fine.mixed(rare_fine, chance) if usual_fine and rare_fine else None
        return Distribution(grid.unit, grid.probs, grid.shift, moments, notes=usual.notes, _fine=fine)

    def __repr__(self) -> str:
        spread = f"mean {self.predictive.mean():,.6g}, sd {self.predictive.std():,.6g}"
        return with_notes(f"Mixture({len(self._moments):,} draws, {spread})", self.notes)

    def _measure(self, name: str, measure: Callable[..., Any], dim: str, at: ArrayLike) -> xr.DataArray:
        points = np.asarray(at, dtype=np.float64)
        if points.ndim > 1:
            raise ValueError(f"the {dim}s have shape {points.shape}: give one, or a flat list of them")
        # A table and its plots ask for the same levels.
        keys = [(repr(getattr(measure, "keywords", {})) + name, point) for point in points.ravel().tolist()]
        found = {key: self._measured[key] for key in keys if key in self._measured}
        if new := [key for key in keys if key not in found]:
            found |= zip(
                new, self._for_each_draw(measure, np.array([point for _, point in new])).T, strict=True
            )
        if len(self._measured) + len(new) <= _KEPT_MEASURES:
            self._measured.update(found)
        values = np.transpose([found[key] for key in keys]).reshape(self._solver.draws, *points.shape)
        return _by_draw(name, values, dim).assign_coords({dim: points})

    def _for_each_draw(self, measure: Callable[..., Any], points: Floats) -> Floats:
        solver = self._solver

        def task_for(chunk: range) -> Callable[[], list[Any]]:
            known = None
            if all(draw in self._kept for draw in chunk):
                known = [self._kept[draw] for draw in chunk], self._moments[chunk.start : chunk.stop]
            return partial(_apply, solver.take(chunk), chunk, known, measure, points)

        # Look-ups alone are not worth sending anywhere.
        runner = self._runner.open() if len(self._kept) < solver.draws else Runner(self._runner.workers)
        return np.concatenate(list(runner.map(task_for, solver.draws)))


def mix(solver: Solver, runner: Runner, chances: Floats | None = None) -> Mixture:
    """Stream through the draws once. ``chances`` are their probabilities, if not all equal."""
    total, moments, kept = _sum(solver, runner, chances)
    fine = _sum(solver.fine, runner, chances).total if solver.fine else None
    mixed = Moments.mix(moments, chances, "parameters")
    up = solver.moves % 1
    of_shifts = solver.unit**2 * float(np.average(up * (1 - up), weights=chances))
    predictive = solver.distribution(total, mixed._replace(rounding=mixed.rounding + of_shifts), 0, fine)
    return Mixture(predictive, moments, kept, solver, runner, notes=solver.notes)


def _sum(solver: Solver, runner: Runner, chances: Floats | None) -> _Summary:
    """Of all the draws, with the mean of the probabilities for their sum."""
    chunks = runner.map(lambda chunk: partial(_summarise, solver.take(chunk), chunk, chances), solver.draws)
    total = None
    moments = []
    kept = {}
    for chunk in chunks:
        total = chunk.total if total is None else solver.engine.add(total, chunk.total)
        moments += chunk.moments
        kept.update(chunk.kept)
    assert total is not None
    return _Summary(total.scaled(1 / solver.draws), moments, kept)


def _summarise(solver: Solver, chunk: range, chances: Floats | None) -> _Summary:
    moments: list[Moments] = []
    kept: _Kept = {}

    def mixed(draws: range, probs: list[Probabilities], own: list[Moments]) -> Probabilities:
        moments.extend(own)
        if probs[0].values.nbytes * solver.draws <= KEPT_BYTES:
            kept.update(zip(draws, probs, strict=True))
        weights = np.ones(len(draws)) if chances is None else chances[draws] * solver.draws
        return solver.engine.mixed(probs, weights, solver.moves[draws])

    return _Summary(reduce(solver.engine.add, starmap(mixed, solver.evaluate_all(chunk))), moments, kept)


def _apply(
    solver: Solver,
    chunk: range,
    known: tuple[list[Probabilities], list[Moments]] | None,
    measure: Callable[..., Any],
    at: Floats,
) -> list[Any]:
    engine = solver.engine
    direct = engine if isinstance(engine, Fourier) and not solver.fine else None

    def one(draw: int, probs: Probabilities, moments: Moments) -> Any:
        if direct and measure is Distribution.quantile and (units := direct.quantiles(probs, at)) is not None:
            return solver.shifts[draw] + solver.unit * units
        return measure(solver.distribution(probs, moments, draw), at)

    found: list[Any] = []
    for draws, probs, moments in [(chunk, *known)] if known else solver.evaluate_all(chunk):
        below = None
        if measure is Distribution.cdf and not solver.fine:
            below = engine.cdf(probs, (at - solver.shifts[draws][:, None]) / solver.unit)
        found.extend(map(one, draws, probs, moments) if below is None else below)
    return found


def _by_draw(name: str, values: Floats, dim: str = "") -> xr.DataArray:
    return xr.DataArray(values, {"draw": np.arange(len(values))}, ("draw", dim)[: values.ndim], name)


def _batch_error(values: Floats) -> float:
    means = [batch.mean() for batch in np.array_split(values, math.isqrt(len(values)))]
    return float(np.std(means, ddof=1)) / math.sqrt(len(means))
