"""The link, the trend clock and the weights, each written once for NumPy arrays and PyTensor graphs."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pytensor.tensor as pt
import scipy.special
from pytensor.graph import Variable

NEWTON_STEPS = 4
_LOG_2 = float(np.log(2.0))

type Array = Any
"""A NumPy array, or a PyTensor variable while the PyMC model is being declared."""


def math_for(*values: Array) -> Any:
    """``pytensor.tensor`` if any value is symbolic, else ``numpy``."""
    return pt if any(isinstance(value, Variable) for value in values) else np


def log_gamma(x: Array) -> Array:
    return pt.gammaln(x) if isinstance(x, Variable) else scipy.special.gammaln(x)


def log_laplace_cdf(x: Array) -> Array:
    """log F(x), where F(x) = exp(x)/2 below 0 and 1 − exp(−x)/2 above."""
    math = math_for(x)
    above = math.where(x > 0, x, 0.0)
    return x - above + math.log(2.0 - math.exp(-above)) - _LOG_2


def laplace_cdf(x: np.ndarray) -> np.ndarray:
    """F(x) itself, at a third of the cost of going by its logarithm."""
    half = np.exp(-np.abs(x))
    half /= 2
    return np.subtract(1, half, out=half, where=x > 0)


def laplace_quantile(rate: Array) -> Array:
    """The inverse of the link, for rates in (0, 1)."""
    return np.where(rate < 0.5, np.log(2 * rate), -np.log(2 * (1 - rate)))


def arctan_clock(year: Array, zeta: Array, eta: Array, t0: float) -> Array:
    """The paper's normalised trend: 0 in year ``t0`` and −1 a year before.

    T(t) = (A(t) − A(t0)) / (A(t0) − A(t0 − 1)), with A(t) = arctan(η (t − ζ)). An infinite year
    gives the long-term limit.
    """
    math = math_for(year, zeta, eta)
    origin = math.arctan(eta * (t0 - zeta))
    return (math.arctan(eta * (year - zeta)) - origin) / (origin - math.arctan(eta * (t0 - 1 - zeta)))


def log_softmax(scores: Array) -> Array:
    """The log weights, from the scores of the causes on the last axis."""
    return scores - log_sum_exp(scores)


def with_common_move(scores: Array, loadings: np.ndarray, total: Array) -> Array:
    """The causes' ``scores`` plus their ``loadings`` times g, where g makes them add up to the ``total``.

    All are logs of rates, and the total has a last axis of 1. A softmax alone would give the total's changes
    out evenly, and so pass every bad winter on to cancer. Newton's method finds g.
    """
    math = math_for(scores, total)
    for _ in range(NEWTON_STEPS):
        rates = math.exp(scores)
        whole = rates.sum(axis=-1, keepdims=True)
        scores = scores + loadings * ((total - math.log(whole)) * whole / (rates @ loadings[:, None]))
    return scores


def log_sum_exp(scores: Array) -> Array:
    """Over the last axis, which is kept."""
    math = math_for(scores)
    return math.log(math.exp(scores).sum(axis=-1, keepdims=True))


# --------------------
# Lets a user's NumPy code run on PyTensor variables, which by themselves take only some of NumPy's calls.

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
