"""Run a PyTensor graph as a list of NumPy calls, with nothing to compile.

PyTensor's own compilers need half a minute or more for each new model, and its interpreter takes five
times as long for a gradient; `benchmarks/evaluator.py` measures both. These models are a hundred or so
operations on whole arrays. A call keeps no state, so chains can share a function between threads.
"""

from __future__ import annotations

import operator
import threading
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import scipy.special
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import Apply, Constant, FunctionGraph, Variable
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.scalar import Add, Cast, Identity, Mul, Second, Sub, TrueDiv
from pytensor.scalar.math import Log1mexp, Softplus
from pytensor.tensor.basic import Alloc
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Dot, Sum
from pytensor.tensor.shape import Reshape, SpecifyShape
from pytensor.tensor.subtensor import Subtensor, get_idx_list

Evaluator = Callable[..., Any]
# Two rewrites that pay in compiled code only, and one that warns where it finds no BLAS to compile with.
_UNHELPFUL = ("local_pow_to_nested_squaring", "selection_dot_to_indexing", "local_usmm")
_OPERATORS = {Add: operator.add, Mul: operator.mul, Sub: operator.sub, TrueDiv: operator.truediv}

# PyTensor swaps the process's warning filters as it rewrites. Two threads at that would leave them changed.
GRAPH_LOCK = threading.RLock()


class _Step(NamedTuple):
    """A call, with the places of its one or more arguments and of its result in the list of values."""

    function: Evaluator
    first: int
    others: tuple[int, ...]
    result: int


def simplify(graph: Any, *stages: str) -> Any:
    """Apply these stages of PyTensor's rewrites, in place, to a graph or a list of outputs."""
    with GRAPH_LOCK:
        return rewrite_graph(graph, include=stages, exclude=_UNHELPFUL)


def numpy_function(inputs: Sequence[Variable], outputs: Sequence[Variable]) -> Evaluator:
    """Return a function from the inputs' values to a list of the outputs' values."""
    graph = FunctionGraph(list(inputs), list(outputs), clone=True)
    simplify(graph, "ShapeOpt", "canonicalize", "stabilize", "specialize", "merge")
    places = {variable: i for i, variable in enumerate(graph.inputs)}
    for variable in graph.variables:
        places.setdefault(variable, len(places))
    known = [x.data if isinstance(x, Constant) else None for x in list(places)[len(graph.inputs) :]]
    steps = [step for node in graph.toposort() for step in _steps(node, places)]
    results = [places[variable] for variable in graph.outputs]

    def evaluate(*arguments: Any) -> list[Any]:
        values = [*arguments, *known]
        for function, first, others, result in steps:
            # Most steps take one or two arguments, and gathering them would cost as much as the step.
            if not others:
                values[result] = function(values[first])
            elif len(others) == 1:
                values[result] = function(values[first], values[others[0]])
            else:
                values[result] = function(values[first], *[values[i] for i in others])
        return [values[i] for i in results]

    return evaluate


def _steps(node: Apply, places: dict[Variable, int]) -> list[_Step]:
    results = [places[variable] for variable in node.outputs]
    if combine := _operator(node):
        operands = list(node.inputs)
        if combine in (operator.add, operator.mul):
            # Small operands first, so that few of the steps run at full size.
            operands.sort(key=lambda x: -sum(x.broadcastable))
        first, second, *more = (places[variable] for variable in operands)
        steps = [_Step(combine, first, (second,), results[0])]
        return steps + [_Step(combine, results[0], (other,), results[0]) for other in more]
    kernel = _kernel(node)
    arguments = [places[variable] for variable in node.inputs]
    if not arguments:
        return [_Step(lambda _: kernel(), results[0], (), results[0])]
    steps = [_Step(kernel, arguments[0], tuple(arguments[1:]), results[0])]
    if len(results) > 1:  # the first result's place holds them all, so it is filled last
        for i in reversed(range(len(results))):
            steps.append(_Step(operator.itemgetter(i), results[0], (), results[i]))
    return steps


def _operator(node: Apply) -> Evaluator | None:
    if (
        isinstance(node.op, Elemwise)
        and len(node.inputs) > 1
        and all(x.dtype == "float64" for x in node.inputs)
    ):
        return _OPERATORS.get(type(node.op.scalar_op))
    return None


def _kernel(node: Apply) -> Evaluator:
    """The NumPy call for a common operation, and the operation's own code for any other."""
    op = node.op
    if isinstance(op, Elemwise):
        return _elementwise(node) or _perform(node)
    if isinstance(op, OpFromGraph):  # its own code would compile it
        graph = op.fgraph.unfreeze()
        inner = numpy_function(graph.inputs, graph.outputs)
        return inner if len(node.outputs) > 1 else lambda *x: inner(*x)[0]
    if isinstance(op, Dot) or (isinstance(op, Blockwise) and isinstance(op.core_op, Dot)):
        return np.matmul
    if isinstance(op, Alloc):
        dtype = node.outputs[0].dtype
        return lambda x, *shape: np.full(shape, x, dtype)
    if isinstance(op, SpecifyShape):
        return lambda x, *_: x
    if isinstance(op, Sum):
        return _sum(node)
    if isinstance(op, DimShuffle):
        order = (*op.shuffle, *op.drop)
        index = (*(None if axis == "x" else slice(None) for axis in op.new_order), *[0] * len(op.drop))
        return lambda x: x.transpose(order)[index]
    if all(isinstance(variable, Constant) for variable in node.inputs[1:]):
        if isinstance(op, Reshape):
            shape = tuple(node.inputs[1].data)
            return lambda x, _: x.reshape(shape)
        if isinstance(op, Subtensor):
            key = get_idx_list([None, *(variable.data for variable in node.inputs[1:])], op.idx_list)
            return lambda x, *_: x[key]
    return _perform(node)


def _elementwise(node: Apply) -> Evaluator | None:
    scalar = node.op.scalar_op
    dtype = node.outputs[0].dtype
    if isinstance(scalar, Cast | Identity):
        return lambda x: x.astype(dtype, copy=False)
    if isinstance(scalar, Softplus):
        return lambda x: np.maximum(x, 0.0) + np.log1p(np.exp(-np.abs(x)))
    if isinstance(scalar, Log1mexp):
        return _log1mexp
    if isinstance(scalar, Second):
        return lambda x, y: np.broadcast_arrays(x, y)[1]
    # NumPy and PyTensor promote small types differently; with a double among the inputs they agree.
    if dtype != "bool" and not (dtype == "float64" and any(x.dtype == dtype for x in node.inputs)):
        return None
    if isinstance(scalar, Add | Mul) and len(node.inputs) != 2:
        combine = np.add if isinstance(scalar, Add) else np.multiply
        return lambda *x: reduce(combine, [value.astype(dtype, copy=False) for value in x])
    path, arity, results = getattr(scalar, "nfunc_spec", None) or ("", 0, 0)
    if arity != len(node.inputs) or results != 1:
        return None
    module = scipy.special if path.startswith("scipy.special.") else np
    return getattr(module, path.rpartition(".")[2], None)


def _log1mexp(x: np.ndarray) -> np.ndarray:
    direct = np.log1p(-np.exp(x))
    return direct if np.all(x < -0.01) else np.where(x < -0.7, direct, np.log(-np.expm1(x)))


def _sum(node: Apply) -> Evaluator:
    axes = node.op.axis
    dtype = node.outputs[0].dtype
    shape = node.inputs[0].type.shape
    if axes and None not in shape and node.inputs[0].dtype == "float64" and np.prod(shape) > 256:
        first = min(axes)
        last = max(axes) + 1
        if last - first == len(axes):
            # NumPy reduces short or strided axes slowly; a product with ones does not.
            before = int(np.prod(shape[:first]))
            summed = int(np.prod(shape[first:last]))
            ones = np.ones(summed)
            result = shape[:first] + shape[last:]
            if last == len(shape):
                return lambda x: (x.reshape(before, summed) @ ones).reshape(result)
            return lambda x: (ones @ x.reshape(before, summed, -1)).reshape(result)
    return lambda x: np.add.reduce(x, axes, dtype)


def _perform(node: Apply) -> Evaluator:
    tensors = [hasattr(variable.type, "broadcastable") for variable in node.inputs]
    if isinstance(node.op, Elemwise):
        node.op.prepare_node(node, None, None, "py")
    lock = threading.Lock()  # an operation may keep its working values on the node, and chains share that

    def kernel(*values: Any) -> Any:
        results: list[list[Any]] = [[None] for _ in node.outputs]
        arguments = [np.asarray(x) if tensor else x for x, tensor in zip(values, tensors, strict=True)]
        with lock:
            node.op.perform(node, arguments, results)
        return results[0][0] if len(results) == 1 else [result[0] for result in results]

    return kernel
