"""Losses rounded to whole units and reduced to intensities by factor and size, which engines take."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ecrp._checks import Floats, Integers
from ecrp.portfolio import PortfolioDraws


@dataclass(frozen=True, eq=False)
class Compound:
    """One set of parameters on the lattice; `rates[k, i]` is λₖ[j] for a loss of j = `sizes[i]` units."""

    unit: float
    sizes: Integers
    rates: Floats
    variances: Floats
    rounding_variance: float

    def moments(self) -> tuple[float, float]:
        """The mean Σₖ eₖ and variance Σₖ (Σⱼ j² λₖ[j] + σₖ² eₖ²), where eₖ = Σⱼ j λₖ[j], in money."""
        money = self.unit * self.sizes
        expected = self.rates * money
        by_factor = expected.sum(axis=1)
        return float(by_factor.sum()), float((expected * money).sum() + (self.variances * by_factor**2).sum())


@dataclass(frozen=True, eq=False)
class Lattice:
    """A book's lives counted by (size, cell), with the variance that rounding adds to a cell's events."""

    unit: float
    sizes: Integers
    counts: sparse.csr_array
    added_variance: Floats

    @classmethod
    def from_book(cls, book: PortfolioDraws, unit: float) -> "Lattice":
        """Round stochastically: j + f units become j + 1 with probability f, else j. That keeps the mean."""
        units = book.loss / unit
        if units.max(initial=0) > 2**52:
            raise ValueError(f"a loss of {book.loss.max():g} is too many units of {unit:g}: raise the unit")
        # 0.3 / 0.1 is not 3 in floating point, and must not be split over two sizes.
        nearest = np.rint(units)
        units = np.where(np.abs(units - nearest) <= 1e-14 * nearest, nearest, units)
        below = np.floor(units).astype(np.int64)
        up = units - below
        size = np.concatenate([below, below + 1])
        share = np.concatenate([book.count * (1 - up), book.count * up])
        matters = (size > 0) & (share > 0)
        sizes, row = np.unique(size[matters], return_inverse=True)
        cells = book.intensity.shape[1]
        column = np.tile(book.cell, 2)[matters]
        counts = sparse.csr_array((share[matters], (row, column)), shape=(len(sizes), cells))
        added = unit**2 * np.bincount(book.cell, book.count * up * (1 - up), minlength=cells)
        return cls(unit, sizes, counts, added)

    def compound(self, by_factor: Floats, variances: Floats) -> Compound:
        """Apply intensities (cell, factor) and variances (factor,), leaving out what has no intensity."""
        rates = (self.counts @ by_factor).T
        common = variances > 0
        rates = np.vstack([rates[~common].sum(axis=0), rates[common]])
        variances = np.concatenate([[0.0], variances[common]])
        active, occurs = rates.any(axis=1), rates.any(axis=0)
        return Compound(
            unit=self.unit,
            sizes=self.sizes[occurs],
            rates=np.ascontiguousarray(rates[active][:, occurs]),
            variances=variances[active],
            rounding_variance=float((self.added_variance[:, None] * by_factor).sum()),
        )
