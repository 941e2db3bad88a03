"""A large book's compiled loops, a part of its policies at a time, on all cores."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import loky

# Fixed, so that sums are taken in the same order on any number of cores.
_POLICIES = 10_000


def in_parts[T](policies: int, work: Callable[[int, int], T]) -> list[T]:
    """``work(first, end)`` for each run of the policies' numbers, in order."""
    firsts = range(0, policies, _POLICIES)
    if len(firsts) <= 1:
        return [work(0, policies)]
    with ThreadPoolExecutor(loky.cpu_count()) as pool:
        return list(pool.map(work, firsts, [*firsts[1:], policies]))
