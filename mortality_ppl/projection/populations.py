"""Fits by population: a `GroupFit` holds them side by side, and its `Total` is all of them as one.

A single fit counts as a group of one. `as_group` and `members_of` give that view of any projection.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NoReturn, cast

import numpy as np
import xarray as xr

from mortality_ppl.common.display import as_html, marked
from mortality_ppl.common.verdict import Convergence
from mortality_ppl.data.mortality import MortalityData
from mortality_ppl.data.populations import on_one_grid, summed
from mortality_ppl.data.withheld import require_counts
from mortality_ppl.notes import Note, notes_of
from mortality_ppl.projection.base import (
    DataOnly,
    Projection,
    Use,
    Years,
    central,
    central_rates,
    nearest_exposure,
    principal_axes,
    select_draws,
)
from mortality_ppl.projection.by_population import for_each_population, gathered_notes

_SEPARATE = (
    "The draws of {} and {} do not match, as they are not those of one joint fit. Their futures would be "
    "unrelated, which overstates the diversification. Fit the populations together with CoherentModel and "
    "thin its result as a whole, or value each population's policies alone."
)
_OWN_TRENDS = (
    "A JointModel's populations share their factors, but their stochastic trends are independent. That "
    "overstates the diversification between them: use CoherentModel."
)
_WEIGHTED = Note(
    "The total weights each population's rates by its exposure. Years without one take the nearest year's, "
    "so forecasts keep the last mix of populations.",
    caution=False,
)


@dataclass(frozen=True, eq=False, repr=False, init=False)
class GroupFit(Projection, Mapping[str, Projection]):
    """An ordinary fit for each population, by name: ``fits["north"]``.

    If they were fitted together, a draw of one goes with the same draw of every other, in the future too. So
    any gap, ranking or sum that is taken draw by draw has its true interval. Its rates, weights, life tables
    and other answers are those of each population, with a dim or an index level "population". In a valuation
    each life takes the rates of its population, and a cause's factor is common to all.

    Attributes
    ----------
    model
        What was fitted, or None for fits or life tables that were only gathered.
    convergence
        One verdict for all.
    notes
        Those of all the populations, and then each one's own, under its name.

    Examples
    --------
    >>> data = {name: mp.simulate_population(seed=seed, causes=[]) for seed, name in enumerate("AB")}
    >>> fits = mp.LiLee(data).sample(100, seed=1)
    >>> list(fits), fits.total.draws
    (['A', 'B'], 100)
    """

    members: Mapping[str, Projection] = field(kw_only=True)
    model: Any  # a model of all the populations, so not a `Model` with one table of data
    idata: xr.DataTree = field(init=False)
    notes: tuple[str, ...] = field(init=False)

    def __init__(
        self,
        members: Mapping[str, Projection],
        model: object = None,
        *,
        convergence: Convergence | None = None,
        random_years: float = np.inf,
    ) -> None:
        if np.isfinite(random_years):
            members = {name: central(fit, int(random_years)) for name, fit in members.items()}
        object.__setattr__(self, "members", dict(members))
        super().__init__(
            cast(Any, model),
            _positions(self._first),
            convergence or _verdict(members),
            notes=gathered_notes(members),
            random_years=random_years,
        )

    def __getitem__(self, name: str) -> Projection:
        if str(name) not in self.members:  # a name may have been a number
            raise KeyError(f"there is no population {name!r}; choose from {list(self)}")
        return self.members[str(name)]

    def __iter__(self) -> Iterator[str]:
        return iter(self.members)

    def __len__(self) -> int:
        return len(self.members)

    @property
    def total(self) -> Projection:
        """All the populations as one, weighted by their exposure. It forecasts and values like any fit."""
        return Total.of(self)

    def rates(self, years: Years = None) -> xr.DataArray:
        """`Fit.rates` of each population: (chain, draw, population, year, sex, age)."""
        return for_each_population(Projection.rates)(self, years)

    def weights(self, years: Years = None) -> xr.DataArray:
        """`Fit.weights` of each population: (chain, draw, population, year, sex, age, cause)."""
        return for_each_population(Projection.weights)(self, years)

    def thin(self, draws: int) -> GroupFit:
        """The same draws of every population, about ``draws`` in all."""
        return replace(self, members={name: fit.thin(draws) for name, fit in self.items()})

    def with_long_term_rate(self, rate: Any, **options: Any) -> GroupFit:
        """`Fit.with_long_term_rate` for every population."""
        members = {}
        for name, fit in self.items():
            if not hasattr(fit, "with_long_term_rate"):
                raise ValueError(f"a {type(self.model).__name__} takes no long-term rate")
            members[name] = fit.with_long_term_rate(rate, **options)
        model = self.model
        if hasattr(model, "trend"):
            trend = next(iter(members.values())).model.trend
            view = {name: x for name, x in vars(trend).items() if name.startswith("long_term")}
            model = replace(model, trend=replace(model.trend, **view))
        return GroupFit(members, model)

    def save(self, path: str | os.PathLike[str], *, data: bool | None = None, force: bool = False) -> None:
        """Write one NetCDF file that `load` reads. The options are those of `Fit.save`."""
        from mortality_ppl.storage.fits import save

        save(self, path, data, force)

    @property
    def data(self) -> MortalityData:
        self._choose_one()

    @property
    def next_year(self) -> int:
        return max(fit.next_year for fit in self.values())

    @property
    def stochastic(self) -> bool:
        return any(fit.stochastic for fit in self.values())

    @property
    def timeless(self) -> bool:
        return all(fit.timeless for fit in self.values())

    def cautions(self, last_year: float, use: Use = "rates") -> list[str]:
        found = _cautions(self, last_year, use)
        own_trends = [fit for fit in self.values() if fit.stochastic and fit.variances().any()]
        return [*found, _OWN_TRENDS] if len(own_trends) > 1 else found

    def with_other_futures(self, number: int) -> GroupFit | None:
        members = {}
        for name, fit in self.items():
            if (other := fit.with_other_futures(number)) is None:
                return None
            members[name] = other
        return replace(self, members=members)

    def variances(self) -> xr.DataArray:
        """Those of the first population, since the factors are common to all."""
        self.convergence.warn()
        (first_name, first), *others = self.items()
        for name, fit in others:
            if set(fit.data.deaths["cause"].values) != set(first.data.deaths["cause"].values):
                raise ValueError(
                    f"{first_name} and {name} differ in their causes, and losses and capital need the same "
                    "ones. Use merge_causes before fitting."
                )
        return first.variances()

    def _rates(self, years: np.ndarray) -> np.ndarray:
        self._choose_one()

    def _choose_one(self) -> NoReturn:
        raise TypeError(f"this needs the fit of one population: choose one of {', '.join(self)}")

    @property
    def _first(self) -> Projection:
        return next(iter(self.values()))

    def __repr__(self) -> str:
        heading = f"{type(self.model).__name__} of {', '.join(self)} ({self.draws:,} draws)"
        notes = [text for text in self.notes if text != self.convergence.note]
        return "\n".join([marked(heading, is_simulated(self), True), str(self.convergence), *notes])

    def _repr_html_(self) -> str:
        return as_html(repr(self), converged=self.convergence.converged)


def as_group(fit: Projection) -> GroupFit:
    """A single fit becomes a group of one, which has no name."""
    return fit if isinstance(fit, GroupFit) else GroupFit({"": fit}, fit.model)


def members_of(fit: Projection) -> list[Projection]:
    """The populations in order. A single fit is its own only member."""
    return list(fit.values()) if isinstance(fit, GroupFit) else [fit]


def representative(fit: Projection) -> Projection:
    """The population that stands for all in a report: the first, or any whose data are simulated."""
    return max(members_of(fit), key=lambda member: member.data.simulated)


def is_simulated(fit: Projection) -> bool:
    return representative(fit).data.simulated


def is_by_population(given: Any) -> bool:
    """Whether it maps names to fits or life tables. A mapping of files is one life table, by sex."""
    if not isinstance(given, Mapping):
        return False
    return any(isinstance(each, Projection | xr.DataArray) for each in given.values())


def require_matching_draws(fits: GroupFit) -> None:
    """Refuse separate fits, whose draws cannot be added up."""
    (first_name, first), *others = fits.items()
    for name, fit in others:
        if not _draws_match(first, fit):
            raise ValueError(_SEPARATE.format(first_name, name))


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
    return fit.draws == 1 and not fit.stochastic and not fit.variances().any()


def _run(fit: Projection) -> list[str]:
    named = [str(fit.idata.attrs.get(name)) for name in ("fitted_jointly", "method", "seed")]
    return [*named, str(fit.convergence)]


def _verdict(members: Mapping[str, Projection]) -> Convergence:
    """That of a joint fit; or, for separate fits, every population's problems under its name."""
    first, *others = members.values()
    verdicts = {name: fit.convergence for name, fit in members.items()}
    if all(fit.convergence is first.convergence or _draws_match(first, fit) for fit in others):
        return min(verdicts.values(), key=lambda verdict: verdict.converged)
    return Convergence(
        divergences=sum(verdict.divergences for verdict in verdicts.values()),
        problems=tuple(f"{name}: {text}" for name, each in verdicts.items() for text in each.problems),
        advice=tuple(dict.fromkeys(text for verdict in verdicts.values() for text in verdict.advice)),
        statement="Converged for every population.",
    )


def _cautions(fits: GroupFit, last_year: float, use: Use) -> list[str]:
    return list(dict.fromkeys(text for fit in fits.values() for text in fit.cautions(last_year, use)))


def _positions(fit: Projection) -> xr.DataTree:
    """A tree with no parameters, but the labels of the fit's chains and draws and their positions."""
    labels = {dim: fit.posterior[dim].values for dim in ("chain", "draw")}
    positions = {f"{dim}_position": (dim, np.arange(len(values))) for dim, values in labels.items()}
    return xr.DataTree.from_dict(
        {"/": xr.Dataset(attrs=fit.idata.attrs), "posterior": xr.Dataset(positions, labels)}
    )


@dataclass(frozen=True, eq=False, repr=False)
class Total(Projection):
    """Each draw is the exposure-weighted mean of that draw of a group."""

    group: GroupFit = field(kw_only=True)

    @classmethod
    def of(cls, group: GroupFit) -> Total:
        for fit in group.values():
            require_counts(fit.data, "The total of the populations")
        data = summed(list(on_one_grid({name: fit.data for name, fit in group.items()}).values()))
        notes = dict.fromkeys(text for fit in group.values() for text in notes_of(fit))
        return cls(DataOnly(data), group.idata, group.convergence, notes=(*notes, _WEIGHTED), group=group)

    @property
    def stochastic(self) -> bool:
        return self.group.stochastic

    @property
    def cell_noise(self) -> float:
        """The members' are independent."""
        deaths = np.array([np.nansum(fit.data.deaths.values) for fit in self.group.values()])
        noise = np.array([fit.cell_noise for fit in self.group.values()])
        return float(np.linalg.norm(noise * deaths) / max(deaths.sum(), 1))

    def cautions(self, last_year: float, use: Use = "rates") -> list[str]:
        return _cautions(self.group, last_year, use)

    def change_at_age(self, age: float, years: np.ndarray) -> np.ndarray | None:
        return next(iter(self.group.values())).change_at_age(age, years)

    def signals(self, rng: np.random.Generator) -> np.ndarray:
        own = super().signals(rng)
        of_members = np.hstack([principal_axes(fit.signals(rng), 10) for fit in self._members])
        return np.hstack([own, principal_axes(of_members, 5)])

    def describe(self) -> dict[str, object]:
        return {"model": f"the total of {', '.join(self.group)}"}

    @cached_property
    def _members(self) -> list[Projection]:
        """With the total's draws, and as random as it is."""
        chosen = {dim: self.posterior[f"{dim}_position"].values for dim in ("chain", "draw")}
        fits = list(self.group.values())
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
            [f"The total of {', '.join(self.group)} ({self.draws:,} draws)", str(self.convergence)]
        )
