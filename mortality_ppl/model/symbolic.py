"""Lets a user's NumPy code run on PyTensor variables, which by themselves take only some of NumPy's calls."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable

from mortality_ppl.model.arrays import Array

# Where PyTensor's name is not NumPy's.
_NAMES = {
    "subtract": "sub",
    "multiply": "mul",
    "divide": "true_div",
    "negative": "neg",
    "absolute": "abs",
    "fabs": "abs",
    "float_power": "power",
    "remainder": "mod",
    "less": "lt",
    "less_equal": "le",
    "greater": "gt",
    "greater_equal": "ge",
    "equal": "eq",
    "not_equal": "neq",
}


def call_on_graph(function: Callable[[dict[str, Any]], Any], values: Mapping[str, Array]) -> Array:
    """``function(values)`` as a PyTensor variable."""
    variables = {name: pt.as_tensor(value) for name, value in values.items()}
    try:
        return pt.as_tensor(_unwrap(function({name: _Symbolic(x) for name, x in variables.items()})))
    except Exception:  # code written for PyTensor itself needs the bare variables
        return pt.as_tensor(function(variables))


class _Symbolic(np.lib.mixins.NDArrayOperatorsMixin):
    def __init__(self, variable: Array) -> None:
        self.variable = variable

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return self.__array_function__(ufunc, (), inputs, options) if method == "__call__" else NotImplemented

    def __array_function__(self, function: Any, types: Any, inputs: Any, options: Any) -> Any:
        return _lifted(getattr(pt, _NAMES.get(function.__name__, function.__name__)))(*inputs, **options)

    def __pos__(self) -> _Symbolic:
        return self

    def __bool__(self) -> bool:
        raise TypeError("a parameter has no truth value in the model's graph: use np.where")

    def __getitem__(self, index: Any) -> Any:
        return _wrap(self.variable[index])

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        member = getattr(self.variable, name)
        return _lifted(member) if callable(member) else _wrap(member)


def _lifted(function: Callable[..., Any]) -> Callable[..., Any]:
    def call(*inputs: Any, **options: Any) -> Any:
        return _wrap(function(*map(_unwrap, inputs), **{name: _unwrap(x) for name, x in options.items()}))

    return call


def _wrap(value: Any) -> Any:
    return _Symbolic(value) if isinstance(value, Variable) else value


def _unwrap(value: Any) -> Any:
    return value.variable if isinstance(value, _Symbolic) else value
