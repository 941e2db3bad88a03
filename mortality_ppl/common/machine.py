"""What the process takes of the machine: BLAS threads and memory."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil
import scipy.linalg  # noqa: F401  SciPy's BLAS must be loaded for the controller to find it
from threadpoolctl import ThreadpoolController

# --------------------
# BLAS on one thread.
#
# A seed then gives the same draws on any number of cores. And small matrices gain nothing from threads, which
# wait for each other when the machine is busy.


class _OneBlasThread:
    """The limit holds for the whole process. Of uses that overlap, the first sets it, the last lifts it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._limit = ExitStack()
        self._controller = ThreadpoolController()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._limit.enter_context(self._controller.limit(limits=1, user_api="blas"))
                # Libraries swap the list of filters for a while. In threads, they may put back each other's.
                self._limit.callback(setattr, warnings, "filters", warnings.filters)
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._limit.close()


one_blas_thread = _OneBlasThread()


# --------------------
# How much memory this process may take.


def memory_limit(system: Path = Path("/")) -> int:
    """In bytes: the least of the machine's, a container's or a job's, and what is left under a ``ulimit``."""
    limits = [psutil.virtual_memory().total, *_of_control_groups(system), *_left_under_ulimit()]
    return max(min(limits), 0)


def _of_control_groups(system: Path) -> Iterator[int]:
    """A limit may be set on the process's own group or on any above it."""
    groups = {Path("/")}
    with suppress(OSError):
        for line in (system / "proc/self/cgroup").read_text().splitlines():
            own = Path(line.split(":", 2)[-1])
            groups |= {own, *own.parents}
    mount = system / "sys/fs/cgroup"
    for group in groups:
        inside = str(group).lstrip("/")
        for file in (mount / inside / "memory.max", mount / "memory" / inside / "memory.limit_in_bytes"):
            with suppress(OSError, ValueError):
                yield int(file.read_text())


def _left_under_ulimit() -> Iterator[int]:
    process = psutil.Process()
    if not hasattr(process, "rlimit"):  # only Linux and FreeBSD enforce it
        return
    used = process.memory_info()
    for kind, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
        limit, _ = process.rlimit(kind)
        if limit != psutil.RLIM_INFINITY:
            yield limit - taken
