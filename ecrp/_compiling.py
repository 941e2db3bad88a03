"""Compiling with Numba, and keeping the result on disk for as long as it is right."""

import contextlib
import dis
import enum
import hashlib
import inspect
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.extending import _Intrinsic
from numba.core.sigutils import normalize_signature
from numba.extending import is_jitted

# --------------------
# A digest of all that Numba freezes into a function's machine code.
#
# That is the function's instructions and options, the constants and named tuples that it reads, and the same
# for each function that it calls, in whatever file. Comments, line numbers and a docstring's words are no
# part.

# Numba has its own code for what these offer, so their names say enough.
_LIBRARIES = {"llvmlite", "numba", "numpy", "scipy", *sys.stdlib_module_names}


def fingerprint(thing: object) -> str:
    """Of a compiled function, or of the Numba types of its arguments."""
    return hashlib.sha256(repr(_Describer().describe(thing)).encode()).hexdigest()[:16]


class _Describer:
    """Turns an object into nested lists of plain values, which are the same in every process."""

    def __init__(self) -> None:
        self._seen: set[object] = set()

    def describe(self, thing: Any) -> Any:
        if is_jitted(thing):
            return self.describe([thing.py_func, thing.targetoptions, dict(thing.locals)])
        if isinstance(thing, _Intrinsic):
            return self.describe(thing._defn)  # noqa: SLF001 (Numba has no public way to it)
        if isinstance(thing, FunctionType | type):
            return self._definition(thing)
        if isinstance(thing, types.Type):
            return self._numba_type(thing)
        if isinstance(thing, ModuleType):
            return thing.__name__
        if isinstance(thing, np.ndarray):
            return [repr(thing.dtype), thing.shape, hashlib.sha256(thing.tobytes()).hexdigest()]
        if isinstance(thing, dict):
            return self.describe(sorted(thing.items(), key=lambda item: repr(item[0])))
        if isinstance(thing, set | frozenset):
            return sorted(map(repr, thing))
        if isinstance(thing, tuple | list):
            return [self.describe(type(thing)), *map(self.describe, thing)]
        return repr(thing)

    def _definition(self, thing: Any) -> Any:
        name = f"{thing.__module__}.{thing.__qualname__}"
        if _is_library(thing.__module__) or thing in self._seen:
            return name
        self._seen.add(thing)
        if isinstance(thing, FunctionType):
            return [name, self._function(thing)]
        if issubclass(thing, enum.Enum):
            return [name, self.describe({member.name: member.value for member in thing})]
        if hasattr(thing, "_fields"):
            return [name, thing._fields, self.describe(thing._field_defaults)]
        methods = dict(inspect.getmembers(thing, inspect.isfunction))
        return [name, self.describe(methods)]

    def _function(self, function: FunctionType) -> Any:
        instructions, paths = _read(function.__code__)
        enclosed = [cell.cell_contents for cell in function.__closure__ or ()]
        values = [value for path in paths for value in _look_up(path, function)]
        return [
            instructions,
            self.describe([function.__defaults__, function.__kwdefaults__, enclosed, values]),
        ]

    def _numba_type(self, kind: Any) -> Any:
        """Numba takes two layouts of a named tuple for the same, if the fields' types are."""
        if isinstance(kind, types.BaseNamedTuple):
            return [self.describe(kind.instance_class), self.describe(list(kind))]
        if isinstance(kind, types.BaseTuple):
            return self.describe(list(kind))
        if isinstance(kind, types.ListType | types.List):
            return [type(kind).__name__, self.describe(kind.dtype)]
        if isinstance(kind, types.FunctionType):
            return self.describe([kind.signature.return_type, kind.signature.args])
        if isinstance(kind, types.Dispatcher):
            return self.describe(kind.dispatcher)
        return str(kind)


def _is_library(module: str | None) -> bool:
    return (module or "").partition(".")[0] in _LIBRARIES


@cache
def _read(code: CodeType) -> tuple[str, list[list[str]]]:
    """The instructions as text, and each global that they load, with its attributes."""
    steps: list[object] = [code.co_varnames, code.co_argcount, code.co_kwonlyargcount]
    paths: list[list[str]] = []
    path: list[str] = []
    for instruction in dis.get_instructions(code):
        argument = instruction.argval
        if instruction.opname == "LOAD_GLOBAL":
            path = [argument]
            paths.append(path)
        elif instruction.opname == "LOAD_ATTR":
            path.append(argument)
        elif instruction.opname != "EXTENDED_ARG":
            path = []
        if isinstance(argument, CodeType):
            argument, inner_paths = _read(argument)
            paths += inner_paths
        elif isinstance(argument, frozenset):
            argument = sorted(map(repr, argument))
        steps.append((instruction.opname, argument))
    return repr(steps), paths


def _look_up(path: list[str], function: FunctionType) -> list[object]:
    """The value at the end of a path through modules. A built-in name gives None."""
    value = function.__globals__.get(path[0])
    for attribute in path[1:]:
        if isinstance(value, ModuleType) and not _is_library(value.__name__):
            value = getattr(value, attribute, None)
    if isinstance(value, ModuleType) and not _is_library(value.__name__):
        # The module gets a local name, through which any attribute that the function names may be read.
        return [getattr(value, name, None) for name in function.__code__.co_names]
    return [value]


# --------------------
# Numba's disk cache, renewed by what a function depends on.
#
# Numba itself looks only at the date of the function's own file. It would keep machine code with an old
# constant or an old helper from another file in it, and so give wrong numbers without a word.

_OPTIONS: dict[str, Any] = {"nogil": True, "fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
_PYTHON = f"py{sys.version_info.major}{sys.version_info.minor}{getattr(sys, 'abiflags', '')}"


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    """Compile a function with Numba on first use, and keep it on disk if there is a folder to write to.

    It is compiled anew when its code changes, or a constant or a named tuple that it reads, or any of these
    in a function that it calls, in whatever file. The older machine code is then deleted. What is added to
    Numba by ``overload`` is not followed.

    Parameters
    ----------
    function
        One that Numba can compile.
    **options
        For ``numba.njit``. By default the function releases the GIL, may reorder its sums, and divides by
        zero as NumPy does.

    Returns
    -------
    callable
        Numba's dispatcher. Its ``py_func`` is the function as it was.

    Examples
    --------
    >>> def double(x):
    ...     return 2 * x
    >>> ecrp.compiled(double)(21)
    42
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
