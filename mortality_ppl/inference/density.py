"""What the samplers need of a model: its log density, in its own coordinates and in standard ones."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from itertools import repeat
from typing import Protocol, runtime_checkable

import numpy as np
import xarray as xr
from scipy.sparse.linalg import LinearOperator

from mortality_ppl.inference._kernel.standardise import Standardiser, plain_standardiser, scale, unpacked
from mortality_ppl.inference.root import Root

type Function = Callable[[np.ndarray], tuple[float, np.ndarray]]
"""A log density and its gradient; −inf wherever the model cannot be evaluated."""

_AT_ONCE = 200  # points
_WORTH_THREADS = 20_000  # values in all the points


@runtime_checkable
class _Batched(Protocol):
    """A `Function` that takes many points in one call, without the interpreter's lock."""

    def gradients(self, points: np.ndarray, /) -> np.ndarray: ...


class Dynamics(Protocol):
    """A `Function` on which NUTS can take a step."""

    def __call__(self, z: np.ndarray, /) -> tuple[float, np.ndarray]: ...

    def transition(self, state: np.ndarray, logp: float, step: float, uniforms: np.ndarray, /) -> tuple:
        """As `nuts.transition`."""


class Density(Protocol):
    """A `Kernel` or a `Target`. ``positions`` gives each variable's place in x, in the variable's shape."""

    @property
    def start(self) -> np.ndarray: ...

    @property
    def positions(self) -> Mapping[str, np.ndarray]: ...

    def __call__(self, x: np.ndarray, /) -> tuple[float, np.ndarray]: ...

    def standardised(self, frame: Standardiser, /) -> Dynamics: ...

    def dataset(self, x: np.ndarray, /) -> xr.Dataset:
        """The model's variables at vectors (chain, draw, position)."""


@dataclass(frozen=True)
class Frame:
    """Coordinates z in which a density is close to standard normal: x = centre + root z."""

    centre: np.ndarray
    root: np.ndarray | LinearOperator

    def __call__(self, z: np.ndarray) -> np.ndarray:
        return self.centre + z @ self.root.T


@dataclass(frozen=True)
class Standardised:
    """The density of z, whose first `variances` elements give the model's unknown variances."""

    density: Density
    frame: Standardiser

    @classmethod
    def plain(cls, density: Density, frame: Frame) -> Standardised:
        return cls(density, plain_standardiser(frame.centre, np.linalg.qr(frame.root.T, mode="r").T))

    @property
    def size(self) -> int:
        return len(self.frame.order)

    @property
    def variances(self) -> int:
        return len(self.frame.powers)

    def __call__(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        return self.dynamics(z)

    @cached_property
    def root(self) -> Root:
        return unpacked(self.frame)

    @cached_property
    def dynamics(self) -> Dynamics:
        return self.density.standardised(self.frame)

    def points(self, z: np.ndarray, cores: int = 1) -> np.ndarray:
        """x for vectors (..., position)."""
        rows = z.reshape(-1, self.size)
        if len(rows) <= _AT_ONCE:
            return self._points(rows, self.root).reshape(z.shape)
        parts = [rows[first : first + _AT_ONCE] for first in range(0, len(rows), _AT_ONCE)]
        with ThreadPoolExecutor(cores) as pool:
            return np.concatenate(list(pool.map(self._points, parts, repeat(self.root)))).reshape(z.shape)

    def _points(self, rows: np.ndarray, root: Root) -> np.ndarray:
        moved = np.array(rows, order="C")
        for row in moved if self.variances else ():
            row[:] = scale(self.frame, row)[0]
        rest = moved[:, self.variances :]
        rest[:] = root.times(rest.astype(root.shared.dtype))
        moved += self.frame.centre
        return moved.take(np.argsort(self.frame.order), axis=1)


def gradients(function: Function, points: np.ndarray, cores: int = 1) -> np.ndarray:
    """The gradient at each row of ``points``. The result does not depend on the ``cores``."""
    if isinstance(function, Standardised):
        function = function.dynamics
    if not isinstance(function, _Batched):
        return np.array([function(x)[1] for x in points])
    if cores == 1 or points.size < _WORTH_THREADS:
        return function.gradients(points)
    with ThreadPoolExecutor(cores) as pool:
        return np.concatenate(list(pool.map(function.gradients, np.array_split(points, cores))))


def matrix_power(matrix: np.ndarray, exponent: float, floor: float = 1e-12) -> np.ndarray:
    """Of the matrix's symmetric part, with its eigenvalues raised to ``floor``."""
    values, axes = np.linalg.eigh((matrix + matrix.T) / 2)
    return (axes * np.maximum(values, floor) ** exponent) @ axes.T
