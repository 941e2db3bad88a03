"""What the samplers need of a model: its log density, in its own coordinates and in standard ones."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import xarray as xr

from mortality_ppl.fitting.density.kernel.standardise import Standardiser, plain_standardiser, scale, unpacked
from mortality_ppl.fitting.density.root import Root

type Function = Callable[[np.ndarray], tuple[float, np.ndarray]]
"""A log density and its gradient; −inf wherever the model cannot be evaluated."""

_WORTH_THREADS = 2e-4  # seconds a call; below that the threads mostly wait for each other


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
    root: Any
    """A matrix, or an operator that acts like one."""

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

    def points(self, z: np.ndarray) -> np.ndarray:
        """x for vectors (..., position)."""
        moved = np.array(z.reshape(-1, self.size), order="C")
        for row in moved if self.variances else ():
            row[:] = scale(self.frame, row)[0]
        rest = moved[:, self.variances :]
        rest[:] = self.root.times(rest)
        moved += self.frame.centre
        return moved.take(np.argsort(self.frame.order), axis=1).reshape(z.shape)


def gradients(function: Function, points: Iterable[np.ndarray], cores: int = 1) -> np.ndarray:
    """The gradient at each point. The result does not depend on the ``cores``."""
    points = list(points)

    def some(part: list[np.ndarray]) -> list[np.ndarray]:
        return [function(x)[1] for x in part]

    begun = time.perf_counter()
    first = some(points[:4])
    if cores == 1 or time.perf_counter() - begun < 4 * _WORTH_THREADS:
        return np.array(first + some(points[4:]))
    with ThreadPoolExecutor(cores) as pool:
        parts = pool.map(some, [points[i : i + 16] for i in range(4, len(points), 16)])
        return np.array(first + [gradient for part in parts for gradient in part])


def matrix_power(matrix: np.ndarray, exponent: float, floor: float = 1e-12) -> np.ndarray:
    """Of the matrix's symmetric part, with its eigenvalues raised to ``floor``."""
    values, axes = np.linalg.eigh((matrix + matrix.T) / 2)
    return (axes * np.maximum(values, floor) ** exponent) @ axes.T
