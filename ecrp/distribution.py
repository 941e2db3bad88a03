"""A loss distribution on a lattice, and its risk measures."""

import contextlib
import html
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ecrp._checks import Floats, Tail, levels, one_level, one_of, warn, with_notes
from ecrp._grid.outliers import FineGrid
from ecrp._grid.probabilities import LONGER_GRID, SOURCES, Moments, MoneyGrid, Probabilities, excess_over

# Above this, the mean beyond the grid stands clear of floating-point error and is found by subtraction.
MEASURABLE_MASS = 1e-9


def _plain(values: Floats) -> Any:
    """A float for a single number, else the array."""
    return float(values) if np.ndim(values) == 0 else values


@dataclass(frozen=True, eq=False, repr=False)
class Distribution:
    """The distribution of a total S, as `aggregate` returns it.

    Amounts are in money, not in units. Methods take a number or an array, and return the same.

    Attributes
    ----------
    unit : float
        The distance between grid points.
    notes : tuple of str
        Every warning that was given while it was made.

    Examples
    --------
    >>> total = ecrp.aggregate(ecrp.Portfolio(intensity=[2.0], loss=[100]))
    >>> round(total.mean()), total.quantile(0.99), round(total.cdf(0), 3)
    (200, 600.0, 0.135)
    """

    unit: float
    _probs: Probabilities
    _shift: float
    _moments: Moments
    notes: tuple[str, ...] = field(default=(), kw_only=True)
    _fine: FineGrid | None = field(default=None, kw_only=True)
    _check: Callable[[float, Tail | None], str | None] | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        self.pmf.flags.writeable = False

    @property
    def pmf(self) -> Floats:
        """P(S = values), read-only."""
        return self._probs.values

    @property
    def values(self) -> Floats:
        """The total at each grid point, in rising order."""
        return self._grid.value(np.arange(len(self.pmf)))

    @property
    def truncated_mass(self) -> float:
        """The probability that the grid leaves out, rounded up."""
        return self._probs.under + self._probs.above

    @property
    def rounding_variance(self) -> float:
        """The part of ``std() ** 2`` that rounding to the unit added, in money squared."""
        return self._moments.rounding

    @property
    def bernoulli_error(self) -> float:
        """With ``events="bernoulli"``, an estimate of the largest error of `cdf`; otherwise 0."""
        return max(self._probs.error, self._fine.grid.probs.error if self._fine else 0.0)

    def mean(self) -> float:
        """E[S] in closed form; neither rounding nor the end of the grid affects it.

        Returns
        -------
        float
            Money.
        """
        return self._moments.mean

    def std(self) -> float:
        """The standard deviation of S in closed form, `rounding_variance` included.

        Returns
        -------
        float
            Money.
        """
        return math.sqrt(self._moments.variance)

    def skewness(self) -> float:
        """E[(S − mean)³] / std³ in closed form; NaN if S is constant.

        Returns
        -------
        float
            A pure number.
        """
        return self._moments.third / self.std() ** 3 if self.std() else math.nan

    def variance_split(self) -> xr.DataArray:
        """``std() ** 2`` by ``source``: chance, common factors and scenarios, parameters, and rounding.

        Returns
        -------
        DataArray
            (source,), in money squared.
        """
        parts = [getattr(self._moments, source) for source in SOURCES]
        return xr.DataArray(parts, {"source": list(SOURCES)}, name="variance")

    def cdf(self, x: ArrayLike) -> Any:
        """P(S ≤ x). Beyond the grid it raises, unless the mass cut off is below 10⁻⁹.

        Parameters
        ----------
        x
            Amounts of money.

        Returns
        -------
        float or ndarray
            Probabilities.
        """
        if self._probs.above > MEASURABLE_MASS and np.any(self._grid.position(x) >= len(self.pmf)):
            raise ValueError(f"x lies beyond {self._grid.extent()}: use a larger max_loss")
        found = self._grid.below()[self._grid.count_up_to(x)]
        if self._fine:
            found = self._fine.cdf(x, found)
        _, highest = self._grid.limits
        return _plain(np.where(np.isfinite(highest) & (np.asarray(x) >= highest), 1.0, found))

    def quantile(self, q: ArrayLike, *, interpolate: bool = False) -> Any:
        """The value at risk min{x : P(S ≤ x) ≥ q}. A quantile beyond the grid raises.

        Parameters
        ----------
        q
            Probability levels, strictly between 0 and 1.
        interpolate
            Take the distribution function as linear between neighbouring grid points, as in the CreditRisk+
            technical document. That lowers the result by less than one unit.

        Returns
        -------
        float or ndarray
            Money.
        """
        found = self._quantile(levels(q), interpolate)
        self._check_events(q, None)
        return found

    def expected_shortfall(self, q: ArrayLike, tail: Tail = "upper") -> Any:
        """The mean of the quantiles above level q, or below it for ``tail="lower"``.

        With v the q-quantile, that is v + E[(S − v)⁺]/(1 − q) or v − E[(v − S)⁺]/q: the lowest 1% of
        outcomes are ``expected_shortfall(0.01, tail="lower")``. The atom at v counts only in part, which
        makes the measure coherent where E[S | S > v] is not.

        Parameters
        ----------
        q
            Probability levels, strictly between 0 and 1.
        tail
            "upper" or "lower".

        Returns
        -------
        float or ndarray
            Money.
        """
        level = levels(q)
        at_risk = self._quantile(level, False)
        excess = self.stop_loss(at_risk, tail)
        self._check_events(level, tail)
        if tail == "lower":
            return self._within_limits(at_risk - excess / level)
        if self._probs.above <= MEASURABLE_MASS and np.any(1 - level < 1000 * self._probs.above):
            raise ValueError(f"too much of this tail lies beyond {self._grid.extent()}: {LONGER_GRID}")
        return self._within_limits(at_risk + excess / (1 - level))

    def stop_loss(self, retention: ArrayLike, tail: Tail = "upper") -> Any:
        """The stop-loss premium E[(S − retention)⁺], or E[(retention − S)⁺] for ``tail="lower"``.

        Parameters
        ----------
        retention
            Amounts of money.
        tail
            "upper" or "lower".

        Returns
        -------
        float or ndarray
            Money.
        """
        one_of("tail", tail, "upper", "lower")
        units = self._grid.position(retention)
        above = self._probs.above
        last = len(self.pmf) - 1
        beyond = 0.0
        if above > MEASURABLE_MASS:
            if np.any(units > last + 1e-6):
                raise ValueError(f"the retention lies beyond {self._grid.extent()}: use a larger max_loss")
            beyond = max(self.mean() - self.values @ self.pmf - above * self._grid.value(last), 0.0)
        if tail == "lower":
            found = self.unit * excess_over(self.pmf[::-1], last - units)
        else:
            found = self.unit * (excess_over(self.pmf, units) + above * np.maximum(last - units, 0)) + beyond
        return _plain(self._fine.stop_loss(retention, tail, self.mean(), found) if self._fine else found)

    def unit_at(self, q: float) -> float:
        """The step of the grid that gives the q-quantile: `unit`, or a finer one beside outliers.

        Parameters
        ----------
        q
            One probability level.

        Returns
        -------
        float
            Money.
        """
        level = np.array(one_level(q))
        if self._fine and self._fine.locate(level).inside:
            return self._fine.grid.unit
        return self.unit

    def _quantile(self, level: Floats, interpolate: bool) -> Any:
        index, overshoot = self._grid.locate(level)
        found = self._grid.value(index) - interpolate * self.unit * overshoot * (index > 0)
        return self._within_limits(self._fine.quantile(level, interpolate, found) if self._fine else found)

    def _within_limits(self, amounts: Floats) -> Any:
        """Rounding to the unit must not take a measure past what all the lives together can lose."""
        return _plain(np.clip(amounts, *self._grid.limits))

    def _check_events(self, q: ArrayLike, tail: Tail | None) -> None:
        """Warn, once, if taking events as Poisson moves a level that is asked for."""
        if self._check is None or not np.size(q):
            return
        for level in {float(np.min(q)), float(np.max(q))}:  # type: ignore[arg-type]
            if text := self._check(level, tail):
                vars(self).update(notes=(*self.notes, text), _check=None)
                warn([text])
                return

    def __repr__(self) -> str:
        return with_notes(self._headline(), self.notes)

    def _headline(self) -> str:
        grid = f"{len(self.pmf):,} steps of {self.unit:g}"
        return f"Distribution(mean {self.mean():,.6g}, sd {self.std():,.6g}, {grid})"

    def _repr_html_(self) -> str:
        rows = []
        for level in (0.5, 0.95, 0.99, 0.995):
            with contextlib.suppress(ValueError):  # a grid that was cut short has no such quantile
                cells = (
                    f"<td>{self.quantile(level):,.10g}</td><td>{self.expected_shortfall(level):,.10g}</td>"
                )
                rows.append(f"<tr><th>{level:.1%}</th>{cells}</tr>")
        header = "<tr><th>level</th><th>quantile</th><th>expected shortfall</th></tr>"
        notes = "".join(f"<p>Note: {html.escape(text)}</p>" for text in self.notes)
        return f"<p><b>{self._headline()}</b></p><table>{header}{''.join(rows)}</table>{notes}"

    @property
    def _grid(self) -> MoneyGrid:
        return MoneyGrid(self.unit, self._probs, self._shift)


def grid_of(distribution: Distribution) -> MoneyGrid:
    return distribution._grid  # noqa: SLF001 (the package's one way in, which users need not see)


def fine_grid_of(distribution: Distribution) -> FineGrid | None:
    return distribution._fine  # noqa: SLF001 (as for the grid)


def moments_of(distribution: Distribution) -> Moments:
    return distribution._moments  # noqa: SLF001 (as for the grid)
