"""From a draw's number to its distribution, and that for many draws on many cores."""

import os
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass

from ecrp._checks import Floats, positive
from ecrp._grid import choose_grid
from ecrp._lattice import Compound, Lattice
from ecrp._panjer import panjer
from ecrp._unit import choose_lattice
from ecrp.distribution import Distribution
from ecrp.portfolio import PortfolioDraws

type Engine = Callable[[Compound, int], tuple[Floats, float]]

ENGINES: dict[str, Engine] = {"panjer": panjer}
# Fixed, so that sums are taken in the same order whatever the number of workers.
CHUNK = 16


@dataclass(frozen=True, eq=False)
class Solver:
    """Everything needed to compute any one draw, at any time."""

    book: PortfolioDraws
    lattice: Lattice
    engine: Engine
    max_loss: float | None

    @classmethod
    def plan(cls, book: PortfolioDraws, unit: float | None, method: str, max_loss: float | None) -> "Solver":
        if method not in ENGINES:
            raise ValueError(f"method is {method!r}: use {' or '.join(map(repr, ENGINES))}")
        max_loss = None if max_loss is None else positive("max_loss", max_loss)
        return cls(book, choose_lattice(book, unit, max_loss), ENGINES[method], max_loss)

    @property
    def draws(self) -> int:
        return len(self.book.intensity)

    def solve(self, draw: int) -> Distribution:
        book = self.book
        by_factor = book.intensity[draw, :, None] * book.weights[draw]
        compound = self.lattice.compound(by_factor, book.variances[draw])
        points, bound = choose_grid(compound, self.max_loss)
        pmf, error = self.engine(compound, points)
        total = float(pmf.sum())
        slack = 1e-9 + 100 * error
        if not -slack <= 1 - total <= bound + slack:
            raise FloatingPointError(f"the probabilities of draw {draw} sum to {total!r}: try a larger unit")
        # 1 − total is only known to within the engine's error, so take the safe side of it.
        truncated = min(bound, max(1 - total, 0.0) + error)
        if total > 0.5:
            pmf *= (1 - truncated) / total
        return Distribution(compound.unit, pmf, truncated, compound.rounding_variance, *compound.moments())


def count_workers(workers: int | None) -> int:
    """The number asked for, or else every core that this process may use."""
    if workers is None:
        return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if workers < 1:
        raise ValueError(f"workers is {workers}: give 1 or more, or None for all cores")
    return workers


def map_chunks[T](task: Callable[[range], T], draws: int, workers: int, progress: bool) -> Iterator[T]:
    """Yield `task` of each chunk of draws, in order, with few results waiting in memory at a time."""
    chunks = [range(start, min(start + CHUNK, draws)) for start in range(0, draws, CHUNK)]

    def results() -> Iterator[T]:
        pool = ThreadPoolExecutor(workers)
        waiting: deque[Future[T]] = deque()
        try:
            for chunk in chunks:
                waiting.append(pool.submit(task, chunk))
                if len(waiting) > 2 * workers:
                    yield waiting.popleft().result()
            while waiting:
                yield waiting.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)

    if not progress:
        return results()
    from rich.console import Console
    from rich.progress import track

    return iter(track(results(), "Loss distributions", total=len(chunks), console=Console(stderr=True)))
