"""A lower triangular root of a covariance, for values that are shared and blocks that each rest on those.

Given the shared values the blocks are independent, as the populations of a group are. So time and memory grow
in line with their number. A single population has no blocks.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import LinearOperator


@dataclass(frozen=True)
class Arrowhead:
    """A matrix by its parts: ``shared`` (S, S), ``coupling`` (block, n, S) and ``own`` (block, n, n)."""

    shared: np.ndarray
    coupling: np.ndarray
    own: np.ndarray

    @property
    def size(self) -> int:
        return len(self.shared) + self.own.shape[0] * self.own.shape[1]

    def reordered(self, shared: np.ndarray, own: np.ndarray) -> Arrowhead:
        """With the shared values in the order ``shared`` (S), and each block's in its row of ``own``."""
        coupling = np.empty_like(self.coupling)
        blocks = np.empty_like(self.own)
        for block, order in enumerate(own):
            coupling[block] = self.coupling[block][np.ix_(order, shared)]
            blocks[block] = self.own[block][np.ix_(order, order)]
        return Arrowhead(self.shared[np.ix_(shared, shared)], coupling, blocks)

    def diagonal(self) -> np.ndarray:
        return np.append(np.diag(self.shared), np.diagonal(self.own, axis1=1, axis2=2))

    def add_to_diagonal(self, values: np.ndarray) -> None:
        """The shared values' come first, and then each block's."""
        shared, own = np.split(values, [len(self.shared)])
        self.shared[np.diag_indices(len(shared))] += shared
        for block, added in zip(self.own, own.reshape(self.own.shape[:2]), strict=True):
            block[np.diag_indices(len(added))] += added


class Root(Arrowhead):
    """C, with x = C y. The shared values come first, and then each block in turn."""

    @classmethod
    def dense(cls, triangle: np.ndarray) -> Root:
        return cls(triangle, np.zeros((0, 0, len(triangle))), np.zeros((0, 0, 0)))

    @classmethod
    def of_inverse(cls, hessian: Arrowhead) -> tuple[Root, bool]:
        """The C with C Cᵀ = H⁻¹, and whether the symmetric H was positive definite without a ridge."""
        own = np.empty_like(hessian.own)
        regression = np.empty_like(hessian.coupling)
        remaining = hessian.shared.copy() if len(own) else hessian.shared
        curved = True
        for block, coupling in enumerate(hessian.coupling):
            own[block], block_curved = _inverse_root(hessian.own[block])
            curved &= block_curved
            whitened = own[block].T @ coupling
            remaining -= whitened.T @ whitened
            regression[block] = -own[block] @ whitened
        shared, shared_curved = _inverse_root(remaining)
        return cls(shared, regression @ shared, own), curved and shared_curved

    def times(self, y: np.ndarray) -> np.ndarray:
        """C y for each row of y."""
        shared, own = self._split(y)
        blocks = (own @ self.own.mT).swapaxes(0, 1).reshape(len(y), -1)
        return np.hstack([shared @ self.shared.T, blocks + shared @ self._stacked.T])

    def transposed_times(self, gradient: np.ndarray) -> np.ndarray:
        """Cᵀ g for each row of g."""
        shared, own = self._split(gradient)
        by_shared = shared @ self.shared + gradient[:, len(self.shared) :] @ self._stacked
        return np.hstack([by_shared, (own @ self.own).swapaxes(0, 1).reshape(len(gradient), -1)])

    def squared(self) -> Root:
        """Element by element."""
        return Root(self.shared**2, self.coupling**2, self.own**2)

    def operator(self) -> LinearOperator:
        """For a search that multiplies vectors with ``@``. Single precision halves what it has to read."""
        single = Root(*(part.astype(np.float32) for part in (self.shared, self.coupling, self.own)))
        return LinearOperator(
            (self.size, self.size),
            matvec=lambda y: single.times(y.astype(np.float32).reshape(1, -1))[0].astype(float),
            rmatvec=lambda g: single.transposed_times(g.astype(np.float32).reshape(1, -1))[0].astype(float),
            dtype=float,
        )

    @property
    def _stacked(self) -> np.ndarray:
        return self.coupling.reshape(self.size - len(self.shared), len(self.shared))

    def _split(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(row, S) and (block, row, n)."""
        own = rows[:, len(self.shared) :].reshape(len(rows), *self.own.shape[:2])
        return rows[:, : len(self.shared)], own.swapaxes(0, 1)


def _inverse_root(hessian: np.ndarray) -> tuple[np.ndarray, bool]:
    diagonal = np.abs(np.diag(hessian)) + 1e-12
    for ridge in (0.0, *np.logspace(-8, 8, 17)):
        backwards = np.array(hessian[::-1, ::-1].T, order="F")
        backwards[np.diag_indices(len(diagonal))] += ridge * diagonal[::-1]
        upper, failed = scipy.linalg.lapack.dpotrf(backwards, overwrite_a=True)
        if not failed:
            inverse = scipy.linalg.lapack.dtrtri(upper, overwrite_c=True)[0]
            return np.ascontiguousarray(inverse[::-1, ::-1]), ridge == 0
    raise ValueError("the posterior has no curvature at the starting values: check the priors")
