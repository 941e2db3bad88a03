"""The projections of several populations: side by side, and as one total."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from mortality_ppl.data.mortality import MortalityData, nearest_exposure
from mortality_ppl.data.populations import on_one_grid, summed
from mortality_ppl.data.withheld import require_counts
from mortality_ppl.notes import Note, notes_of
from mortality_ppl.projection.base import (
    Projection,
    Use,
    central,
    central_rates,
    principal_axes,
    select_draws,
)

# --------------------
# The projections of several populations side by side, for a book that has lives in them.

_SEPARATE = (
    "The draws of {} and {} do not match, as they are not those of one joint fit. Their futures would be "
    "unrelated, which overstates the diversification. Fit the populations together with CoherentModel and "
    "thin its result as a whole, or value each population's policies alone."
)
_OWN_TRENDS = (
    "A JointModel's populations share their factors, but each trend wanders on its own. That overstates the "
    "diversification between them: use CoherentModel."
)


@dataclass(frozen=True, eq=False, repr=False)
class Together(Projection):
    """It has no rates of its own: each life takes those of one of the ``members``, whose draws match.

    ``model`` and ``idata`` are the first member's. A cause's factor is the same for all the members.
    """

    members: Mapping[str, Projection] = field(kw_only=True)

    @classmethod
    def of(cls, members: Mapping[str, Projection]) -> Together:
        (first_name, first), *others = members.items()
        for name, fit in others:
            if not _draws_match(first, fit):
                raise ValueError(_SEPARATE.format(first_name, name))
        failed = [fit.convergence for fit in members.values() if not fit.convergence.converged]
        return cls(first.model, first.idata, failed[0] if failed else first.convergence, members=members)

    @property
    def next_year(self) -> int:
        return max(fit.next_year for fit in self.members.values())

    @property
    def wanders(self) -> bool:
        return any(fit.wanders for fit in self.members.values())

    @property
    def timeless(self) -> bool:
        return all(fit.timeless for fit in self.members.values())

    def cautions(self, last_year: float, use: Use = "rates") -> list[str]:
        found = [text for fit in self.members.values() for text in fit.cautions(last_year, use)]
        own_trends = [fit for fit in self.members.values() if fit.wanders and fit.variances().any()]
        if len(own_trends) > 1:
            found.append(_OWN_TRENDS)
        return list(dict.fromkeys(found))

    def thin(self, draws: int) -> Together:
        return self.of({name: fit.thin(draws) for name, fit in self.members.items()})

    def with_other_futures(self, number: int) -> Together | None:
        members = {}
        for name, fit in self.members.items():
            other = fit.with_other_futures(number)
            if other is None:
                return None
            members[name] = other
        return replace(self, members=members)

    def _rates(self, years: np.ndarray) -> np.ndarray:
        raise TypeError(f"choose one of the populations {', '.join(self.members)}")

    def _variances(self) -> np.ndarray:
        (first_name, first), *others = self.members.items()
        for name, fit in others:
            if set(fit.data.deaths["cause"].values) != set(first.data.deaths["cause"].values):
                raise ValueError(
                    f"{first_name} and {name} differ in their causes, and losses and capital need the same "
                    "ones. Use merge_causes before fitting."
                )
        return first.variances().values


def members_of(fit: Projection) -> list[Projection]:
    """The populations in order, each as random as ``fit`` is. A single projection is its own only member."""
    if not isinstance(fit, Together):
        return [fit]
    if np.isinf(fit.random_years):
        return list(fit.members.values())
    return [central(member, int(fit.random_years)) for member in fit.members.values()]


def is_simulated(fit: Projection) -> bool:
    return any(member.data.simulated for member in members_of(fit))


def is_by_population(given: Any) -> bool:
    """Whether it maps names to fits or life tables. A mapping of files is one life table, by sex."""
    if not isinstance(given, Mapping):
        return False
    return any(isinstance(each, Projection | xr.DataArray) for each in given.values())


def _draws_match(one: Projection, other: Projection) -> bool:
    if _is_certain(one) and _is_certain(other):
        return True
    if not all(np.array_equal(one.posterior[dim], other.posterior[dim]) for dim in ("chain", "draw")):
        return False
    # The members of a joint fit hold one verdict. Saved one by one, they still name the same run.
    if one.convergence is other.convergence:
        return True
    return "fitted_jointly" in one.idata.attrs and _run(one) == _run(other)


def _is_certain(fit: Projection) -> bool:
    """Whether it has nothing random to share, as a life table."""
    return fit.draws == 1 and not fit.wanders and not fit.variances().any()


def _run(fit: Projection) -> list[str]:
    named = [str(fit.idata.attrs.get(name)) for name in ("fitted_jointly", "method", "seed")]
    return [*named, str(fit.convergence)]


# --------------------
# All the populations of a joint fit as one.

_WEIGHTED = Note(
    "The total weights each population's rates by its exposure. Years without one take the nearest year's, "
    "so forecasts keep the last mix of populations.",
    caution=False,
)


@dataclass(frozen=True)
class _Total:
    data: MortalityData


@dataclass(frozen=True, eq=False, repr=False)
class Total(Projection):
    """Each draw is the exposure-weighted mean of the same draw of the ``members``."""

    members: Mapping[str, Projection] = field(kw_only=True)

    @classmethod
    def of(cls, members: Mapping[str, Projection]) -> Total:
        for fit in members.values():
            require_counts(fit.data, "The total of the populations")
        data = summed(list(on_one_grid({name: fit.data for name, fit in members.items()}).values()))
        first = next(iter(members.values()))
        labels = {dim: first.posterior[dim].values for dim in ("chain", "draw")}
        positions = {f"{dim}_position": (dim, np.arange(len(values))) for dim, values in labels.items()}
        tree = xr.DataTree.from_dict(
            {"/": xr.Dataset(attrs=first.idata.attrs), "posterior": xr.Dataset(positions, labels)}
        )
        notes = dict.fromkeys(text for fit in members.values() for text in notes_of(fit))
        return cls(_Total(data), tree, first.convergence, notes=(*notes, _WEIGHTED), members=members)

    @property
    def wanders(self) -> bool:
        return any(fit.wanders for fit in self.members.values())

    @property
    def cell_noise(self) -> float:
        """The members' are independent."""
        deaths = np.array([np.nansum(fit.data.deaths.values) for fit in self.members.values()])
        noise = np.array([fit.cell_noise for fit in self.members.values()])
        return float(np.linalg.norm(noise * deaths) / max(deaths.sum(), 1))

    def cautions(self, last_year: float, use: Use = "rates") -> list[str]:
        return list(
            dict.fromkeys(text for fit in self.members.values() for text in fit.cautions(last_year, use))
        )

    def change_at_age(self, age: float, years: np.ndarray) -> np.ndarray | None:
        return next(iter(self.members.values())).change_at_age(age, years)

    def signals(self, rng: np.random.Generator) -> np.ndarray:
        own = super().signals(rng)
        of_members = np.hstack([principal_axes(fit.signals(rng), 10) for fit in self._members])
        return np.hstack([own, principal_axes(of_members, 5)])

    def describe(self) -> dict[str, object]:
        return {"model": f"the total of {', '.join(self.members)}"}

    @cached_property
    def _members(self) -> list[Projection]:
        """With the total's draws, and as random as it is."""
        chosen = {dim: self.posterior[f"{dim}_position"].values for dim in ("chain", "draw")}
        fits = list(self.members.values())
        if any(not np.array_equal(x, np.arange(fits[0].posterior.sizes[dim])) for dim, x in chosen.items()):
            fits = [select_draws(fit, **chosen) for fit in fits]
        return fits if np.isinf(self.random_years) else [central(fit, int(self.random_years)) for fit in fits]

    def _mean(self, years: np.ndarray, values_of: Callable[[Projection], np.ndarray]) -> np.ndarray:
        """Over the members, for values (chain, draw, year, sex, age, cause)."""
        exposures = np.array([nearest_exposure(fit.data, years) for fit in self._members]) + 1e-12
        shares = exposures / exposures.sum(axis=0)
        total = np.zeros(())
        for share, fit in zip(shares, self._members, strict=True):
            total = total + share[..., None] * values_of(fit)
        return total

    def _rates(self, years: np.ndarray) -> np.ndarray:
        return self._mean(years, lambda fit: central_rates(fit, years)[..., None])[..., 0]

    def _weights(self, years: np.ndarray) -> np.ndarray:
        if self.data.deaths.sizes["cause"] == 1:
            return super()._weights(years)
        causes = self.data.deaths["cause"].values
        by_cause = self._mean(
            years,
            lambda fit: central_rates(fit, years)[..., None] * fit.weights(years).sel(cause=causes).values,
        )
        return by_cause / by_cause.sum(axis=-1, keepdims=True)

    def _variances(self) -> np.ndarray:
        """Populations that have factors share them."""
        return self._members[0].variances().values

    def __repr__(self) -> str:
        return "\n".join(
            [f"The total of {', '.join(self.members)} ({self.draws:,} draws)", str(self.convergence)]
        )
