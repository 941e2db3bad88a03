"""One event a life: the correction that turns the Poisson generating function into the Bernoulli one.

Given the factors, a life with probability p(Λ) and loss transform f has 1 + u, with u = p (f − 1), where a
Poisson life has exp(u). So

    G_Bernoulli = G_Poisson × E*[Π (1 + u) exp(−u)],

where under E* factor k is still a gamma variable, multiplied by μₖ = 1/(1 + σₖ² xₖ). The product is 1 to
first order, so it varies slowly with the factors. One gamma variable T stands for them all in it, and a few
Gauss nodes integrate over that. Large or likely losses are *picked*, and enter the product as they are. For
the others its logarithm is the series −Σu²/2 + Σu³/3 − …, whose sums need one row over the sizes each.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ecrp._checks import Floats
from ecrp._engines.circle import Circle
from ecrp._grid.once import MOST_LARGE, Once

_BLOCK_CELLS = 500_000


def gauss_nodes(spread: float) -> tuple[Floats, Floats]:
    """Nodes and weights for the gamma variable with mean 1 and this variance, by Golub and Welsch."""
    if spread < 1e-12:
        return np.ones(1), np.ones(1)
    n = np.arange(2 if spread < 0.01 else 4)
    lower = np.diag(1 + 2 * n * spread) + np.diag(np.sqrt(n * spread * (1 + (n - 1) * spread))[1:], -1)
    nodes, vectors = np.linalg.eigh(lower)
    return nodes, vectors[0] ** 2


class Correction:
    """The Bernoulli transform of one scenario, at the frequencies of a `Circle`."""

    def __init__(self, once: Once, circle: Circle, log_poisson: np.ndarray, tilts: np.ndarray) -> None:
        self.once = once
        self.circle = circle
        self.tilts = tilts
        self.nodes, chances = gauss_nodes(once.spread)
        self.tilt = once.weights @ tilts
        fixed = len(once.sizes)
        self.laws = None if once.pmf is None else circle.transforms(once.sizes, once.pmf) - 1
        n = np.arange(2, len(once.sums) + 1)[:, None]
        terms = circle.power_sums(once.sizes, once.sums[1:, :fixed])
        if self.laws is not None:
            terms += np.array([row @ self.laws**k for k, row in enumerate(once.sums[1:, fixed:], 2)])
        self.terms = terms * np.cumprod(np.tile(-self.tilt, (len(n) + 1, 1)), axis=0)[1:] / -n
        logs = log_poisson + (self.nodes**n).T @ self.terms
        product = np.ones_like(logs)
        for part, u, _ in self._picked():
            number = once.picked.number[part]
            # A few single lives need no logarithm, as their product can neither overflow nor vanish.
            single = (number == 1) & (len(once.picked.life) <= 2 * MOST_LARGE)
            total = number @ u
            for row, exact, node in zip(logs, product, self.nodes, strict=True):
                factors = 1 + node * u
                exact *= _off_zero(factors[single]).prod(axis=0)
                row -= node * total
                if not single.all():
                    row += number[~single] @ np.log(_off_zero(factors[~single]))
        # No transform exceeds 1, but a series that is far outside its range can.
        highest = 2.0 - np.log(np.maximum(np.abs(product), 1e-200))
        self.by_node = chances[:, None] * product * np.exp(np.minimum(logs.real, highest) + 1j * logs.imag)

    @property
    def values(self) -> np.ndarray:
        return self.by_node.sum(axis=0)

    def error(self) -> float:
        """An estimate of the largest error of the distribution function: twice what the next terms add."""
        last = np.abs(self.terms[-1]) * self.nodes[-1] ** (len(self.terms) + 1)
        before = np.abs(self.terms[-2])
        of_series = last * np.minimum(last / np.maximum(before, 1e-300), 1)
        of_one_variable = np.abs(self.terms[0]) * (self.once.scatter @ np.abs(self.tilts - self.tilt) ** 2)
        of_transform = np.abs(self.values) * (of_series + of_one_variable)
        return 2 * self.circle.cdf_error(of_transform) + self.once.capped

    def parts(self, payoff: np.ndarray) -> tuple[Floats, Floats, Floats]:
        """E[L φ(S)] in units, for the φ whose `Circle.against` is ``payoff``.

        A life in the series has Σₖ mₖ first[kind, k] + Σₙ qⁿ⁺² later[kind, n]. The third result is for the
        picked lives. Each life's own term is taken out of the transform by 1/(1 + u) = 1 − u + u² − …
        """
        once = self.once
        weighted = self.by_node * self.nodes[:, None] * payoff
        first = self._by_kind(weighted.sum(axis=0) * self.tilts, 0)
        later = [
            self._by_kind(((-self.nodes) ** n @ weighted * self.tilt ** (n + 1))[None], n)[:, 0]
            for n in range(1, len(once.sums))
        ]
        own = np.zeros(len(once.picked.life))
        for part, u, lost in self._picked(with_losses=True):
            for row, node in zip(weighted, self.nodes, strict=True):
                own[part] += once.picked.number[part] * (lost / _off_zero(1 + node * u) @ row).real
        return first, np.transpose(later), own

    def _by_kind(self, rows: np.ndarray, power: int) -> Floats:
        """Σ over the frequencies of row × E[Y z^Y] × (f − 1)^power, as (kind, row)."""
        once = self.once
        found = once.sizes[:, None] * self.circle.differences(rows, once.sizes, power).T
        if self.laws is None:
            return found
        of_laws = self.circle.transforms(once.sizes, once.moment) * self.laws**power @ rows.T
        return np.vstack([found, of_laws.real])

    def _picked(self, with_losses: bool = False) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """For a block of the picked lives: u at T = 1, and Σ p E[Y z^Y], as (life, frequency)."""
        once = self.once
        picked = self.once.picked
        step = max(1, _BLOCK_CELLS // len(self.tilt))
        columns = picked.below.shape[1]
        for start in range(0, len(picked.life), step):
            part = slice(start, start + step)
            by_cause = once.loadings @ self.tilts
            u: Any = 0.0
            lost: Any = 0.0
            for column in range(columns):
                causes = slice(None) if columns == 1 else slice(column, column + 1)
                p = once.picked_rates[part, causes] @ by_cause[causes]
                below = picked.below[part, column]
                up = picked.up[part, column]
                law = picked.law[part, column]
                lower = self.circle.turns(below)
                step_up = up[:, None] * self.circle.turns(np.ones(1, np.int64))
                f = lower * (1 - up[:, None] + step_up)
                if self.laws is not None:
                    f[law >= 0] = 1 + self.laws[law[law >= 0]]
                u = u + p * (f * picked.present[part, None] - 1)
                if with_losses:
                    sized = below[:, None] * f + lower * step_up
                    if self.laws is not None:
                        sized[law >= 0] = self.circle.transforms(once.sizes, once.moment)[law[law >= 0]]
                    lost = lost + p * sized
            yield part, u, lost


def _off_zero(x: np.ndarray) -> np.ndarray:
    return np.where(x == 0, 1e-100, x)
