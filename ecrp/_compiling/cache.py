"""Numba's disk cache, renewed by what a function depends on.

Numba itself looks only at the date of the function's own file. It would keep machine code with an old
constant or an old helper from another file in it, and so give wrong numbers without a word.
"""

import contextlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.sigutils import normalize_signature
from numba.extending import is_jitted

from ecrp._compiling.fingerprint import fingerprint

_OPTIONS: dict[str, Any] = {"nogil": True, "fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
_PYTHON = f"py{sys.version_info.major}{sys.version_info.minor}{getattr(sys, 'abiflags', '')}"


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    """Compile a function with Numba on first use, and keep it on disk if there is a folder to write to.

    It is compiled anew when its code changes, or a constant or a named tuple that it reads, or any of these
    in a function that it calls, in whatever file. The older machine code is then deleted. What is added to
    Numba by ``overload`` is not followed.

    ``options`` go to ``numba.njit``. By default the function releases the GIL, may reorder its sums, and
    divides by zero as NumPy does.
    """
    dispatcher = numba.njit(function, **(_OPTIONS | options))
    if is_jitted(dispatcher):  # not under NUMBA_DISABLE_JIT
        with contextlib.suppress(RuntimeError):  # no folder
            dispatcher._cache = _Cache(dispatcher)  # noqa: SLF001 (Numba has no public way to set it)
    return dispatcher


class _Cache(FunctionCache):
    """Its files are named module.function-<the code's fingerprint>-<the arguments'>.

    With the fingerprints in the name, no process can read another version's file, even half way through a
    renewal. They are taken at the first call, when all that the function names has been defined.
    """

    def __init__(self, dispatcher: Any) -> None:
        super().__init__(dispatcher.py_func)
        self._dispatcher = dispatcher
        self._module = Path(dispatcher.py_func.__code__.co_filename).stem
        self._function = dispatcher.py_func.__qualname__.replace("<", "").replace(">", "")

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        self._choose_file(sig)
        return super().load_overload(sig, target_context)

    def save_overload(self, sig: Any, data: Any) -> None:
        version = self._choose_file(sig)
        super().save_overload(sig, data)
        self._delete_all_but(version)

    def _choose_file(self, sig: Any) -> str:
        version = fingerprint(self._dispatcher)
        arguments, result = normalize_signature(sig)
        name = f"{self._module}.{self._function}-{version}-{fingerprint([*arguments, result])}.{_PYTHON}"
        self._cache_file = IndexDataCacheFile(self.cache_path, name, version)
        return version

    def _delete_all_but(self, version: str) -> None:
        """Delete this function's other versions, and the files of functions that have left its module."""
        defined = self._dispatcher.py_func.__globals__
        for path in Path(self.cache_path).glob(f"{self._module}.*-*.{_PYTHON}.*nb[ic]"):
            function, _, rest = path.name.removeprefix(f"{self._module}.").partition("-")
            is_old = function == self._function and not rest.startswith(version)
            is_gone = function != self._function and function.partition(".")[0] not in defined
            if is_old or is_gone:
                with contextlib.suppress(OSError):  # another process may have it open, or have deleted it
                    path.unlink()
