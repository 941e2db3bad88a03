"""Loss distributions over many draws: their mixture, and each risk measure draw by draw."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ecrp._checks import Floats, levels
from ecrp._solver import Solver, map_chunks
from ecrp.distribution import Distribution, Tail

KEPT_BYTES = 256 * 2**20


@dataclass(frozen=True, eq=False)
class Mixture:
    """The loss distributions of equally likely draws, as `aggregate_draws` returns them.

    Methods give money along ``draw``, whose spread is the parameter risk; a list of levels adds the dim
    ``level``. At most 256 MiB of distributions are kept. The others are computed again for each call of
    `quantile` or `expected_shortfall`, so ask for several levels at once.

    Attributes
    ----------
    predictive : Distribution
        The mixture P(S = x) = (1/n) Σ_d P(S = x | draw d), which includes parameter risk.
    """

    predictive: Distribution
    _moments: Floats = field(repr=False)
    _kept: dict[int, Distribution] = field(repr=False)
    _solver: Solver = field(repr=False)
    _workers: int = field(repr=False)
    _progress: bool = field(repr=False)

    def mean(self) -> xr.DataArray:
        """E[S | draw]."""
        return _by_draw("mean", self._moments[:, 0].copy())

    def std(self) -> xr.DataArray:
        """The standard deviation of S given the draw."""
        return _by_draw("std", self._moments[:, 1].copy())

    def quantile(self, q: ArrayLike, *, interpolate: bool = False) -> xr.DataArray:
        """`Distribution.quantile` of each draw."""
        return self._measure("quantile", partial(Distribution.quantile, interpolate=interpolate), q)

    def expected_shortfall(self, q: ArrayLike, tail: Tail = "upper") -> xr.DataArray:
        """`Distribution.expected_shortfall` of each draw."""
        return self._measure("expected_shortfall", partial(Distribution.expected_shortfall, tail=tail), q)

    def _measure(self, name: str, measure: Callable[..., Any], q: ArrayLike) -> xr.DataArray:
        level = levels(q)
        if level.ndim > 1:
            raise ValueError(f"q has shape {level.shape}: give one level or a flat list of them")

        def task(chunk: range) -> list[Any]:
            return [measure(self._kept.get(draw) or self._solver.solve(draw), level) for draw in chunk]

        draws = self._solver.draws
        recomputes = len(self._kept) < draws
        # Look-ups alone hold the interpreter's lock, so more threads would only slow them down.
        parts = map_chunks(task, draws, self._workers if recomputes else 1, self._progress and recomputes)
        return _by_draw(name, np.concatenate(list(parts))).assign_coords(level=level)


def _by_draw(name: str, values: Floats) -> xr.DataArray:
    dims = ("draw", "level")[: values.ndim]
    return xr.DataArray(values, dims=dims, coords={"draw": np.arange(len(values))}, name=name)


def _add(total: Floats, pmf: Floats) -> Floats:
    """Add in place where possible; each draw has a grid of its own length."""
    if len(pmf) > len(total):
        total = np.concatenate([total, np.zeros(len(pmf) - len(total))])
    total[: len(pmf)] += pmf
    return total


def _summarise(solver: Solver, chunk: range) -> tuple[Floats, list[list[float]], dict[int, Distribution]]:
    """A chunk's summed probabilities, a row of figures a draw, and the distributions small enough to keep."""
    total, rows, kept = np.zeros(0), [], {}
    for draw in chunk:
        one = solver.solve(draw)
        total = _add(total, one.pmf)
        rows.append([one.mean(), one.std(), one.truncated_mass, one.rounding_variance])
        if one.pmf.nbytes * solver.draws <= KEPT_BYTES:
            kept[draw] = one
    return total, rows, kept


def mix(solver: Solver, workers: int, progress: bool) -> Mixture:
    """Stream through the draws once."""
    total, rows, kept = np.zeros(0), [], {}
    for pmf, figures, small in map_chunks(partial(_summarise, solver), solver.draws, workers, progress):
        total = _add(total, pmf)
        rows += figures
        kept.update(small)
    table = np.array(rows)
    mean, std, truncated, rounding = table.T
    predictive = Distribution(
        unit=solver.lattice.unit,
        pmf=total / solver.draws,
        truncated_mass=float(truncated.mean()),
        rounding_variance=float(rounding.mean()),
        _mean=float(mean.mean()),
        _variance=float((std**2).mean() + mean.var()),
    )
    return Mixture(predictive, table[:, :2], kept, solver, workers, progress)
