"""The transforms of the PyMC graph: coordinates z in which the posterior is near standard normal.

Each variable keeps its name and its prior. Only the scale on which a sampler moves it changes. With x a
variable on its usual unconstrained scale,

    x = centre + regression (earlier variables − their centres) + root (b / q + z / √q).

The unknown variances come first, and have b = 0 and q = 1. For the other variables, b is the slope and q the
curvature of the log density along each column of the root. Both follow the variances, which removes the
funnel. The change is exact whatever these numbers are; only its benefit rests on them.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.distributions.transforms import _default_transform
from pymc.logprob.abstract import _logprob
from pymc.logprob.transforms import Transform
from pymc.logprob.utils import dirac_delta
from pytensor.graph import Apply, Constant, Op, graph_inputs

from mortality_ppl.model.formulas import Array, math_for
from mortality_ppl.model.priors import brief

KNEE = 0.002


def takes_softplus(parameter: str, distribution: str) -> bool:
    return parameter in ("eta", "psi") and distribution in ("HalfNormal", "HalfFlat", "Exponential")


class Softplus(Transform):
    """Positive, and linear above `KNEE`: a log would bend a smoothing prior on η into a funnel."""

    name = "softplus"
    ndim_supp = 0

    def forward(self, value: Array, *inputs: Array) -> Array:
        return value / KNEE + pt.log(-pt.expm1(-value / KNEE))

    def backward(self, value: Array, *inputs: Array) -> Array:
        return KNEE * pt.softplus(value)

    def log_jac_det(self, value: Array, *inputs: Array) -> Array:
        return np.log(KNEE) + value - pt.softplus(value)


class ConjugateScale(Transform):
    """log Λ, standardised by its approximate posterior given σ, which removes the funnel at σ = 0."""

    name = "standardised"
    ndim_supp = 0

    def __init__(self, deaths: np.ndarray, expected: np.ndarray) -> None:
        self.deaths = deaths
        self.expected = expected

    def forward(self, value: Array, *inputs: Array) -> Array:
        centre, scale = self._moments(inputs)
        return (pt.log(value) - centre) / scale

    def backward(self, value: Array, *inputs: Array) -> Array:
        centre, scale = self._moments(inputs)
        return pt.exp(centre + scale * value)

    def log_jac_det(self, value: Array, *inputs: Array) -> Array:
        centre, scale = self._moments(inputs)
        return centre + scale * value + pt.log(scale)

    def _moments(self, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
        shape = inputs[-2]  # a gamma variable's inputs end in (shape, scale)
        centre = pt.log((shape + self.deaths) / (shape + self.expected))
        scale = (shape + self.deaths) ** -0.5
        return centre, scale


@dataclass(frozen=True)
class Block:
    """One variable's part of the change. ``centre`` has its shape, and the matrices act on it flattened.

    ``regression`` has a column for each element of the earlier variables, apart from the variances.
    """

    centre: np.ndarray
    root: np.ndarray
    regression: np.ndarray


@dataclass(frozen=True)
class Precisions:
    """The distinct precisions of a model: 1 / (``weights`` @ variances + ``noise``).

    The variances are those of the variables in ``powers``, each flattened and raised to its power.
    """

    powers: dict[str, int]
    weights: np.ndarray
    noise: np.ndarray

    def __call__(self, values: Mapping[str, Array]) -> Array:
        parts = [values[name].ravel() ** power for name, power in self.powers.items()]
        return 1 / (self.weights @ math_for(*parts).concatenate(parts) + self.noise)


@dataclass(frozen=True)
class Response:
    """How b and q follow the precisions, from b = 0 and q = 1 ``at_centre``.

    ``slopes`` and ``curvatures`` are (column of a root, precision), for a relative change of 1.
    """

    precisions: Precisions
    at_centre: np.ndarray
    slopes: np.ndarray
    curvatures: np.ndarray

    def __call__(self, values: Mapping[str, Array]) -> tuple[Array, Array]:
        """b / q and 1 / √q, at these values of the variables that set the variances."""
        change = self.precisions(values) / self.at_centre - 1
        curvature = 1 + self.curvatures @ change
        return (self.slopes @ change) / curvature, curvature**-0.5


@dataclass(frozen=True)
class Coordinates:
    """The blocks of the variables that set the ``variances``, and of the ``rest`` in their order."""

    variances: dict[str, Block]
    rest: dict[str, Block]
    response: Response | None


@dataclass
class Declarer:
    """Declares variables in the open model: the variances first, and then the rest in their order."""

    coordinates: Coordinates
    _variances: dict[str, Array] = field(default_factory=dict)
    _offsets: list[Array] = field(default_factory=list)
    _followed: tuple[Array, Array] | None = None

    def in_order(self, names: Sequence[str]) -> list[str]:
        return [name for name in self.coordinates.rest if name in names]

    def declare(self, name: str, prior: Array, dims: Sequence[str], usual: Transform | None) -> Array:
        """``usual`` is the transform to the unconstrained scale, where that is not PyMC's default."""
        is_variance = name in self.coordinates.variances
        block = self.coordinates.variances[name] if is_variance else self.coordinates.rest[name]
        location = pt.as_tensor(block.centre.ravel())
        shift = pt.zeros(block.centre.size)
        width = pt.ones(block.centre.size)
        if not is_variance and self._offsets:
            location = location + pt.as_tensor(block.regression) @ pt.concatenate(self._offsets)
        if not is_variance and self.coordinates.response is not None:
            shift, width = self._follow(self.coordinates.response, block)
        transform = _Standardise(_Usual(usual or _default_transform(prior.owner.op, prior)), block)
        variable = _Linked.of(prior, _Link()(location, shift, width).shape, transform)
        pm.modelcontext(None).register_rv(variable, name, dims=tuple(dims), default_transform=transform)
        if is_variance:
            self._variances[name] = variable
        else:
            self._offsets.append((transform.usual.forward(variable, prior) - block.centre).ravel())
        return variable

    def _follow(self, response: Response, block: Block) -> tuple[Array, Array]:
        """The block's part of b / q and of 1 / √q."""
        if self._followed is None:
            self._followed = response(self._variances)
        shift, width = self._followed
        first = block.regression.shape[1]
        own = slice(first, first + block.centre.size)
        return shift[own], width[own]


class _Link(Op):
    """Holds a transform's location, shift and width, which depend on the earlier variables.

    A transform may read only its own variable's inputs, or it would not survive ``pm.do`` or any other copy
    of the model. So the variable takes this empty vector's shape as an input. PyMC counts no shape as a
    parent, and drops this one wherever it draws from the model.
    """

    __props__ = ()

    def make_node(self, *inputs: Array) -> Apply:
        return Apply(self, list(inputs), [pt.dvector()])

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: list[list[Any]]) -> None:
        outputs[0][0] = np.zeros(0)

    def do_constant_folding(self, *_: object) -> bool:
        return False

    @classmethod
    def behind(cls, shape: Array) -> list[Array]:
        while not isinstance(shape.owner.op, cls):
            shape = shape.owner.inputs[0]
        return shape.owner.inputs


class _Linked(SymbolicRandomVariable):
    """It has the density, draws, name and arguments of its first input, the prior. The other is a link."""

    transform: _Standardise

    @classmethod
    def of(cls, prior: Array, link: Array, transform: _Standardise) -> Array:
        own = prior.owner.op
        inner = [prior.type(), link.type()]
        operation = cls(inputs=inner, outputs=[inner[0].copy()], ndim_supp=own.ndim_supp)
        operation._print_name = own._print_name  # noqa: SLF001 (PyMC's name for it)
        operation.name = operation._print_name[0]
        operation.transform = transform
        return operation(prior, link)

    def dist_params(self, node: Apply) -> list[Array]:
        """The arguments that PyMC prints."""
        prior = node.inputs[0].owner
        return [_printable(argument) for argument in prior.op.dist_params(prior)]

    def __eq__(self, other: object) -> bool:
        return self is other  # two of one shape differ in their transforms

    def __hash__(self) -> int:
        return id(self)


def _printable(argument: Array) -> Array:
    """PyMC prints any array as "<constant>", but a point mass by its name."""
    if not all(isinstance(x, Constant) for x in graph_inputs([argument])):
        return argument
    values = np.ravel(argument.eval(mode="FAST_COMPILE"))
    return dirac_delta(argument, name=brief(values)) if np.ptp(values) else pt.constant(values[0])


@_logprob.register(_Linked)
def _prior_density(operation: _Linked, values: Sequence[Array], prior: Array, *_: Array, **__: Any) -> Array:
    return pm.logp(prior, values[0])


@_support_point.register(_Linked)
def _start(operation: _Linked, variable: Array, *inputs: Array) -> Array:
    """Chains start around z = 0."""
    return operation.transform.backward(pt.zeros(operation.transform.shape), *inputs)


class _Usual(Transform):
    """For a `_Linked` variable: the transform that its prior would have had, which may be none."""

    name = "standardised"  # it takes the place of `_Standardise`, whose value variable has this name

    def __init__(self, transform: Transform | None) -> None:
        self.transform = transform

    def forward(self, value: Array, prior: Array, *_: Array) -> Array:
        return self.transform.forward(value, *prior.owner.inputs) if self.transform else value

    def backward(self, value: Array, prior: Array, *_: Array) -> Array:
        return self.transform.backward(value, *prior.owner.inputs) if self.transform else value

    def log_jac_det(self, value: Array, prior: Array, *_: Array) -> Array:
        if self.transform is None:
            return pt.zeros(())
        return self.transform.log_jac_det(value, *prior.owner.inputs).sum()


class _Standardise(Transform):
    """Between a `_Linked` variable and its z: x = location + root (shift + width z)."""

    name = "standardised"

    def __init__(self, usual: _Usual, block: Block) -> None:
        self.usual = usual
        self.shape = block.centre.shape
        self.root = pt.as_tensor(block.root)

    def forward(self, value: Array, prior: Array, link: Array) -> Array:
        location, shift, width = _Link.behind(link)
        offset = self.usual.forward(value, prior).ravel() - location
        return ((pt.as_tensor(np.linalg.inv(self.root.data)) @ offset - shift) / width).reshape(self.shape)

    def backward(self, value: Array, prior: Array, link: Array) -> Array:
        return self.usual.backward(self._unconstrained(value, link), prior)

    def log_jac_det(self, value: Array, prior: Array, link: Array) -> Array:
        usual = self.usual.log_jac_det(self._unconstrained(value, link), prior)
        return usual + np.linalg.slogdet(self.root.data).logabsdet + pt.log(_Link.behind(link)[-1]).sum()

    def _unconstrained(self, z: Array, link: Array) -> Array:
        location, shift, width = _Link.behind(link)
        return (location + self.root @ (shift + width * z.ravel())).reshape(self.shape)


def on_usual_scales(model: pm.Model) -> pm.Model:
    """A view of the model without these coordinates. PyMC's own copy would refuse initial values."""
    view = object.__new__(type(model))
    vars(view).update(vars(model))
    view.rvs_to_transforms = {
        variable: transform.usual if isinstance(transform, _Standardise) else transform
        for variable, transform in model.rvs_to_transforms.items()
    }
    return view
