"""How the kernel is compiled."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba

import ecrp

# Sums may be reordered into vectors; infinities and NaN keep their meaning.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "arcp", "nsz"}}


def compiled(function: Callable[..., Any]) -> Any:
    """Compile on first use, and keep the result on disk until anything that it depends on changes."""
    return ecrp.compiled(function, **_OPTIONS)


def inner(function: Callable[..., Any]) -> Any:
    """For a function that only compiled code may call. Making no way in from Python saves seconds."""
    return numba.njit(function, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)
