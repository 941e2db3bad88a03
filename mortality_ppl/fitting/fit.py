"""The result of fitting an additive model: its draws, and the rates and futures that they give."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, reduce
from operator import add
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr

from mortality_ppl.common.display import as_html
from mortality_ppl.data.withheld import age_shares
from mortality_ppl.errors import ForecastWarning
from mortality_ppl.model import long_term
from mortality_ppl.model.components.cohorts import CohortEffect
from mortality_ppl.model.design import Design, model_facts
from mortality_ppl.model.noise import SEED, other_seeds
from mortality_ppl.model.presets.reference import ReferenceTrend
from mortality_ppl.model.surface import LATER_TERM, LATER_YEAR, TERM, Surface, mean_changes
from mortality_ppl.notes import Note, Option, apart, keep, note, notes_of
from mortality_ppl.projection.base import (
    SAFE_YEARS,
    Projection,
    Use,
    Years,
    checked_years,
    principal_axes,
    with_draws_of,
)

_EXPECTED = "expected_trend"
_NO_COMMON_YEARS = Note(
    "The paper's model gives the causes no bad years in common, so the tail of all deaths together is "
    "thinner than a fit to all causes finds.",
    "A fit with",
    Option("StochasticTrend"),
    "has such years.",
)
_FIXED_SHARES = (
    "The causes' shares follow a fixed curve, so the ranges of single causes are too narrow beyond a few "
    "years: in backtests their 90% bands hold about two thirds of what happens. The total is not affected."
)


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Projection):
    """Posterior draws of a model, or a point estimate as one draw.

    Attributes
    ----------
    model
        The specification, with its data.
    idata
        An ArviZ tree. ``posterior["lambda"]`` holds the realised factors: (chain, draw, year, factor).
    convergence
        The verdict. A fit that has not converged warns wherever it is used.
    notes
        What was assumed or warned of, from reading the data to fitting.

    Examples
    --------
    >>> data = mp.simulate_population(seed=1, years=(2000, 2011), causes=[]).select(ages=(75, None))
    >>> fit = mp.AdditiveModel(data).optimize()
    >>> fit.method, fit.rates(2030).dims
    ('mode', ('chain', 'draw', 'year', 'sex', 'age'))
    """

    model: Any  # an `AdditiveModel`, which imports this class

    checkable: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if type(self) is Fit and isinstance(self.model.trend, ReferenceTrend):
            raise TypeError("the draws of an experience_model become a fit by the model's from_draws")
        # The mean over all the draws is kept, so that a draw has the same future after thinning.
        if self._has_long_term and _EXPECTED not in self.idata:
            changes = self._mean_changes()
            tree = self.idata.copy()
            tree[_EXPECTED] = xr.Dataset({"change": (("years_ahead", "sex", "age"), changes)})
            object.__setattr__(self, "idata", tree)

    @property
    def stochastic(self) -> bool:
        return self._design.trend.stochastic

    @property
    def cell_noise(self) -> float:
        return self._design.trend.noise

    @property
    def parameter_names(self) -> tuple[str, ...]:
        return tuple("sigma" if name == "variance" else name for name in self._design.parameters)

    @property
    def method(self) -> str:
        """How it was fitted: nuts, metropolis, laplace, mode or moments."""
        return str(self.idata.attrs.get("method", "given"))

    @property
    def standard_errors(self) -> xr.Dataset:
        """For the mode, from the curvature, and NaN at a boundary; for draws, their standard deviation."""
        self.convergence.warn()
        if "standard_errors" in self.idata:
            return self.idata["standard_errors"].to_dataset()
        if self.draws == 1:
            raise ValueError("this estimate has no standard errors: use optimize() or sample()")
        return self.posterior.std(("chain", "draw"), ddof=1)

    @property
    def known_ages(self) -> np.ndarray:
        return super().known_ages | self._design.trend.knows_every_age

    def signals(self, rng: np.random.Generator) -> np.ndarray:
        if (deaths := self._design.trend.group_deaths()) is not None:
            return np.hstack([super().signals(rng), self._signals_of_the_group(deaths, rng)])
        return super().signals(rng)

    def innovations(self, years: np.ndarray) -> np.ndarray | None:
        return self._surface.innovations(years)

    def with_other_futures(self, number: int) -> Self | None:
        if SEED not in self.posterior:
            return None
        return with_draws_of(self, SEED, other_seeds(self.posterior[SEED].values, number))

    def cautions(self, last_year: float, use: Use = "rates") -> list[str]:
        design = self._design
        found = [*super().cautions(last_year, use), *design.trend.cautions(last_year, use)]
        found += design.warnings_in(np.array([last_year]))
        fixed_shares = self.stochastic and design.contrasts and not design.stochastic_shares
        if fixed_shares and use == "causes" and last_year >= self.next_year + SAFE_YEARS:
            found.append(_FIXED_SHARES)
        if not self.stochastic and len(design.factors) > 1 and use in ("losses", "capital"):
            found.append(_NO_COMMON_YEARS)
        given = self.posterior.indexes.get(LATER_YEAR, ())
        if TERM in self.posterior and not all(
            year in given for year in range(self.next_year, int(min(last_year, 3000)) + 1)
        ):
            found.append(
                "The term that you added is taken as 0 in the years to come for which with_term gave none."
            )
        return found

    def change_at_age(self, age: float, years: np.ndarray) -> np.ndarray | None:
        if self._has_long_term:
            trend = self.model.trend
            ahead = np.maximum(years - (self.next_year - 1), 0).astype(int)
            reached = long_term.weights(trend, np.arange(ahead.max() + 1)).cumsum()[ahead]
            return reached[:, None] * long_term.target(trend, self.data, np.array([age]))[:, 0]
        if self._design.trend.fades_with_age:
            return np.zeros((len(years), self.data.deaths.sizes["sex"]))
        return None

    def effects(self, years: Years = None) -> xr.Dataset:
        """The period and cohort effects on the log death rate, on average over the ages at which people die.

        Parameters
        ----------
        years
            Calendar years, which may lie after the data. By default the data's.

        Returns
        -------
        xarray.Dataset
            "period" (chain, draw, year, sex) is all but the cohorts' part of the change since the data's last
            year, with every factor at its mean. "cohort" (chain, draw, birth, sex) is that part for each year
            of birth in the data, and is absent if the model has no cohort effects.

        Examples
        --------
        >>> data = mp.simulate_population(seed=1, years=(2000, 2011), causes=[]).select(ages=(75, None))
        >>> mp.AdditiveModel(data).optimize().effects()["cohort"].dims
        ('chain', 'draw', 'birth', 'sex')
        """
        years = checked_years(self, years)
        shares = age_shares(self.data)
        shares = shares / shares.sum(axis=1, keepdims=True)
        cohorts = [each for each in self._design.rate_components if isinstance(each, CohortEffect)]

        def over_ages(values: np.ndarray | float) -> np.ndarray:
            return (values * shares).sum(axis=-1)

        def level(some: np.ndarray) -> np.ndarray:
            return over_ages(np.log(self.rates(some).values) - self._surface.effect(cohorts, some))

        def labelled(values: np.ndarray, **labels: np.ndarray) -> xr.DataArray:
            coords = {**self._draw_labels(), **labels, "sex": self.data.deaths["sex"].values}
            return xr.DataArray(values, coords, tuple(coords))

        period = np.concatenate([level(years[i : i + 8]) for i in range(0, len(years), 8)], axis=2)
        period -= level(np.array([self.next_year - 1]))
        found = {"period": labelled(period, year=years)}
        draws = {str(name): variable.values for name, variable in self.posterior.data_vars.items()}
        by_birth = [each.by_birth(self.data, draws) for each in cohorts]
        parts = [labelled(x.values[..., None] * over_ages(x.sizes), birth=x.births) for x in by_birth]
        if parts:
            found["cohort"] = reduce(add, xr.align(*parts, join="outer", fill_value=0))
        return xr.Dataset(found, attrs={"simulated": int(self.data.simulated)})

    def with_long_term_rate(
        self,
        rate: long_term.Rates | None,
        *,
        sd: float | None = None,
        years: int | None = None,
        taper: Sequence[float] | None = None,
    ) -> Fit:
        """The same draws, with forecasts that go to this yearly ``rate`` of improvement. Nothing is refitted.

        Parameters
        ----------
        rate
            `StochasticTrend`'s ``long_term_rate``, such as 0.015. None gives the model's own forecast back.
        sd, years, taper
            Its ``long_term_sd`` and so on. Those left out stay as they were.

        Returns
        -------
        Fit
            A new fit, with the same rates in the data's years.

        Examples
        --------
        >>> data = mp.simulate_population(seed=1, years=(2000, 2011), causes=[]).select(ages=(75, None))
        >>> fit = mp.AdditiveModel(data).optimize()
        >>> bool((fit.with_long_term_rate(0.0).rates(2060) > fit.rates(2060)).all())
        True
        """
        if not self.stochastic:
            raise ValueError(
                Note("A long-term rate needs a stochastic trend: fit with", Option("StochasticTrend"), ".")
            )
        given = {
            "long_term_sd": 0.0 if rate is None else sd,
            "long_term_years": years,
            "long_term_taper": taper,
        }
        changes = {name: value for name, value in given.items() if value is not None}
        trend = replace(self.model.trend, long_term_rate=rate, **changes)
        with apart():  # the model's warnings were given when it was made
            model = replace(self.model, trend=trend)
        return replace(self, model=model)

    def with_term(self, term: xr.DataArray) -> Fit:
        """The same fit, with values after the data for the term that was added in `AdditiveModel.build`.

        Parameters
        ----------
        term
            On the scale of the log death rate, with the dim year and any of chain, draw, sex and age, such as
            ``fit.posterior["slope"] * covariate``.

        Returns
        -------
        Fit
            A new fit, whose forecasts add the term in those years.
        """
        posterior = self.posterior.drop_dims(LATER_YEAR, errors="ignore")
        if TERM not in posterior:
            raise ValueError("this fit has no added term: give one to build, and sample that graph")
        like = posterior[TERM].isel(year=0, drop=True)
        if (
            "year" not in term.indexes
            or not set(term.dims) <= {"year", *like.dims}
            or term["year"].min() < self.next_year
        ):
            raise ValueError(
                f"the term needs labelled years from {self.next_year} on, and no dims but {like.dims}"
            )
        later = term.reindex_like(like) + xr.zeros_like(like)
        if not np.isfinite(later).all():
            raise ValueError("the term is missing, or not finite, for some draw, sex or age of the fit")
        tree = self.idata.copy()
        tree["posterior"] = posterior.assign(
            {LATER_TERM: later.transpose(*posterior[TERM].dims).rename(year=LATER_YEAR)}
        )
        return replace(self, idata=tree)

    def describe(self) -> dict[str, object]:
        added = {"added term": "one of your own, in the PyMC graph"} if TERM in self.posterior else {}
        return model_facts(self._design) | added

    def save(self, path: str | os.PathLike[str], *, data: bool | None = None, force: bool = False) -> None:
        """Write one NetCDF file that `load` reads. An old file is replaced only once the new one is whole.

        Parameters
        ----------
        path
            The file to write.
        data
            Whether to save the deaths and exposure. Rates, life tables and losses need neither. By default a
            population's are saved. Those of an `experience_model`, or from `read_lives`, can show one life's
            dates, so only the rough exposure that capital needs is kept.
        force
            Replace even a file that is no saved fit, or a converged fit by one that has not converged.

        Examples
        --------
        >>> data = mp.simulate_population(seed=1, years=(2000, 2011), causes=[]).select(ages=(75, None))
        >>> mp.AdditiveModel(data).optimize().save("fit.nc")
        """
        from mortality_ppl.storage.fits import save

        save(self, path, data, force)

    @cached_property
    def _design(self) -> Design:
        return Design(self.model)

    @cached_property
    def _surface(self) -> Surface:
        return Surface(self._design, self.posterior, self.random_years, self._views())

    def _views(self) -> list[long_term.LongTerm]:
        if not self._has_long_term:
            return []
        return [long_term.LongTerm(self.model.trend, self.idata[_EXPECTED].to_dataset()["change"].values)]

    @property
    def _has_long_term(self) -> bool:
        return long_term.is_set(self.model.trend)

    def _mean_changes(self) -> np.ndarray:
        """The trend's expected change in each year after the data: (year, sex, age)."""
        return mean_changes(self._design, self.posterior, long_term.HORIZON)

    def _offset(self, years: np.ndarray) -> np.ndarray | float:
        """What F⁻¹(m) has beside the model's components."""
        return 0.0

    def _signals_of_the_group(self, deaths: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Next year's change of the shared rates, as far as two years of the group's ``deaths`` show it."""
        own = self._design.trend.own_components()
        shared = [each for each in self._design.rate_components if not any(each is x for x in own)]
        change = np.diff(self._surface.effect(shared, np.array([-1, 0]) + self.next_year), axis=2)
        seen = np.sqrt(deaths / 2) * change + rng.standard_normal(change.shape)
        return principal_axes(seen.reshape(self.draws, -1), 5)

    def _rates(self, years: np.ndarray) -> np.ndarray:
        if years.max() >= self.next_year:
            keep(notes_of(self.model.trend))
        for text in self._design.warnings_in(years):
            note(text, ForecastWarning)
        return self._surface.rates(years, self._offset(years))

    def _weights(self, years: np.ndarray) -> np.ndarray:
        return self._surface.weights(years)

    def _variances(self) -> np.ndarray:
        if not self.model.factors:
            return super()._variances()
        return self.posterior["sigma"].values ** 2 @ self._design.loading.T

    def __getstate__(self) -> dict[str, Any]:
        """Without the simulated futures, which are large and come out the same again."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __repr__(self) -> str:
        sizes = self.posterior.sizes
        drawn = f", {sizes['chain']} chains of {sizes['draw']:,} draws" if sizes["draw"] > 1 else ""
        own = [text for text in self.notes if text not in (*self.data.notes, self.convergence.note)]
        return "\n".join([f"Fit ({self.method}{drawn})", str(self.convergence), *own, str(self.model)])

    def _repr_html_(self) -> str:
        rows = {}
        for name, variable in self.posterior.data_vars.items():
            means = variable.values.mean(axis=(0, 1))
            rows[name] = {"values": means.size, "lowest mean": means.min(), "highest mean": means.max()}
        scores = self.convergence.table.groupby(lambda label: label.partition("[")[0])
        worst = scores.agg({"r_hat": "max", "ess_bulk": "min"}).round({"r_hat": 3, "ess_bulk": 0})
        table = pd.DataFrame.from_dict(rows, "index").join(worst).dropna(axis="columns", how="all")
        return as_html(repr(self), table, converged=self.convergence.converged)
