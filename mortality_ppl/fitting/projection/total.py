"""All the populations of a joint fit as one."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import xarray as xr

from mortality_ppl.data.container.mortality import MortalityData, nearest_exposure
from mortality_ppl.data.container.populations import on_one_grid, summed
from mortality_ppl.data.container.withheld import require_counts
from mortality_ppl.fitting.projection.base import (
    Projection,
    Use,
    central,
    central_rates,
    principal_axes,
    select_draws,
)
from mortality_ppl.notes import Note, notes_of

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
