"""Work on many draws in chunks: on threads, or on any executor."""

import os
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from dataclasses import dataclass

# The chunks depend on the draws alone, so that sums are taken in the same order wherever they run.
_CHUNKS = 32
_CHUNK_SIZES = (16, 128)
_IN_FLIGHT = 64  # on an executor, whose size is not known


@dataclass(frozen=True)
class Runner:
    """Where chunks run. `workers` threads are used unless there is an executor; None is every core."""

    workers: int | None = None
    executor: Executor | None = None
    progress: bool = False

    def __post_init__(self) -> None:
        if self.workers is not None and self.workers < 1:
            raise ValueError(f"workers is {self.workers}: give 1 or more, or None for all cores")
        if self.executor is not None and not hasattr(self.executor, "submit"):
            raise TypeError("executor must be a concurrent.futures executor, such as client.get_executor()")

    def map[T](self, task_for: Callable[[range], Callable[[], T]], draws: int) -> Iterator[T]:
        """Yield the result of each chunk's task, in order, with few of them waiting in memory at a time."""
        size = min(max(draws // _CHUNKS, _CHUNK_SIZES[0]), _CHUNK_SIZES[1])
        chunks = [range(start, min(start + size, draws)) for start in range(0, draws, size)]
        results = self._results(map(task_for, chunks))
        if not self.progress:
            return results
        from rich.console import Console
        from rich.progress import track

        return iter(track(results, "Loss distributions", total=len(chunks), console=Console(stderr=True)))

    def open(self) -> "Runner":
        """This runner, or one on threads if its executor has been shut down since."""
        try:
            if self.executor is not None:
                self.executor.submit(int).result()
        except Exception:  # each executor has its own way of saying so
            return Runner(self.workers, None, self.progress)
        return self

    def _results[T](self, tasks: Iterator[Callable[[], T]]) -> Iterator[T]:
        workers = self.workers or _cores()
        if self.executor is None and workers == 1:
            yield from (task() for task in tasks)
            return
        pool = self.executor or ThreadPoolExecutor(workers)
        waiting: deque[Future[T]] = deque()
        try:
            for task in tasks:
                waiting.append(pool.submit(task))
                if len(waiting) > (_IN_FLIGHT if self.executor else 2 * workers):
                    yield waiting.popleft().result()
            while waiting:
                yield waiting.popleft().result()
        finally:
            for future in waiting:
                future.cancel()
            if self.executor is None:
                pool.shutdown()


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
