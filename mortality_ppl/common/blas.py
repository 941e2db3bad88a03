"""BLAS on one thread.

A seed then gives the same draws on any number of cores. And small matrices gain nothing from threads, which
wait for each other when the machine is busy.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import scipy.linalg  # noqa: F401  SciPy's BLAS must be loaded for the controller to find it
from threadpoolctl import ThreadpoolController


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
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._limit.close()


one_blas_thread = _OneBlasThread()
