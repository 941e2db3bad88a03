"""What every fitted model, and a life table, offers to forecasts, valuation and the report."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, ClassVar, Literal, Protocol, Self

import numpy as np
import xarray as xr

from mortality_ppl.common.randomness import draw_deaths
from mortality_ppl.common.verdict import Convergence
from mortality_ppl.data.mortality import MortalityData, age_groups
from mortality_ppl.data.withheld import ages_with_data, latest_exposure
from mortality_ppl.errors import ForecastWarning
from mortality_ppl.notes import Note, Option, as_attrs, note, notes_of

type Years = int | Iterable[int] | np.ndarray | xr.DataArray | None
type Use = Literal["rates", "causes", "losses", "capital"]

SAFE_YEARS = 3
"""For how many years after the data a fixed curve's ranges will do."""

_SIGNALS = 10
_FIXED_TREND = Note(
    "This model's trend is a fixed curve, so its ranges are too narrow beyond a few years: in backtests its "
    "90% bands hold about a third of what happens. For forecasts and longevity risk use",
    Option("StochasticTrend"),
    ".",
)


class Model(Protocol):
    """What a projection was made from. It may also have a ``likelihood``, which is otherwise "poisson"."""

    @property
    def data(self) -> MortalityData: ...


@dataclass(frozen=True)
class DataOnly:
    """The `Model` of rates that were given or derived, and not fitted."""

    data: MortalityData
    likelihood: str = "poisson"


@dataclass(frozen=True, eq=False, repr=False)
class Projection(ABC):
    """Draws of death rates, cause weights and factor variances, in any years.

    A new kind of fit subclasses this and defines `_rates`. The defaults describe one cause with no factor,
    and a curve that each draw fixes for good.

    Attributes
    ----------
    model
        What was fitted, with its ``data``.
    idata
        A tree whose group "posterior" has the dims chain and draw. Thinning selects from every group.
    convergence
        The verdict. A fit that has not converged warns wherever it is used.
    notes
        What was assumed or warned of, from reading the data to fitting.
    random_years
        For how many years after the data a `stochastic` future is random; later it is the expected one.
    """

    model: Model
    idata: xr.DataTree
    convergence: Convergence = field(default_factory=Convergence)
    _: KW_ONLY
    notes: tuple[str, ...] = ()
    random_years: float = np.inf

    checkable: ClassVar[bool] = False
    """Whether it has the priors and the likelihood that the paper's checks need."""

    @property
    def data(self) -> MortalityData:
        return self.model.data

    @property
    def posterior(self) -> xr.Dataset:
        """The draws of every parameter."""
        return self.idata["posterior"].to_dataset()

    @property
    def draws(self) -> int:
        """Their number over all chains. One draw has no parameter risk."""
        sizes = self.idata["posterior"].sizes
        return sizes["chain"] * sizes["draw"]

    @property
    def likelihood(self) -> str:
        """Under "poisson" the rates are central rates m; under the Binomial ones, probabilities q."""
        return getattr(self.model, "likelihood", "poisson")

    @property
    def next_year(self) -> int:
        """The first year after the data."""
        return int(self.data.deaths["year"][-1]) + 1

    @property
    def stochastic(self) -> bool:
        """Whether each draw carries a random future, beside its parameters."""
        return False

    @property
    def cell_noise(self) -> float:
        """The standard deviation of each cell's observed log rate beyond its Poisson noise and its factor."""
        return 0.0

    @property
    def final_age(self) -> int | None:
        """The age at which all die, if the rates say so themselves. Otherwise a closure continues them."""
        return None

    @property
    def timeless(self) -> bool:
        """Whether the rates are the same in every year."""
        return False

    @property
    def frozen_after(self) -> float:
        """The last year of a publisher's rates, if nothing is said of their future. -inf for one period's."""
        return np.inf

    @property
    def classes(self) -> tuple[str, ...]:
        """The risk classes, such as smokers and others, if the rates differ by them."""
        return ()

    @property
    def select_years(self) -> int:
        """For how many years after a policy's start the rates depend on its duration."""
        return 0

    @property
    def known_ages(self) -> np.ndarray:
        """(sex, age): False where the data say next to nothing, so that the rate is only a prior's."""
        return ages_with_data(self.data)

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The variables of the posterior by which a result can be differentiated."""
        return ()

    def rates(self, years: Years = None) -> xr.DataArray:
        """Death rates a year, with every factor at its mean.

        Parameters
        ----------
        years
            Calendar years, which may lie beyond the data. By default those of the data. ``inf`` gives a
            curve's limit.

        Returns
        -------
        xarray.DataArray
            (chain, draw, year, sex, age): central rates m under the Poisson likelihood, and probabilities q
            under the Binomial.

        Examples
        --------
        >>> fit = mp.LeeCarter(mp.simulate_population(seed=1, causes=[])).sample(100, seed=1)
        >>> fit.rates(range(2030, 2035)).shape
        (1, 100, 5, 2, 8)
        """
        years = checked_years(self, years)
        return self._label("rate", self._rates(years), years)

    def weights(self, years: Years = None) -> xr.DataArray:
        """The share of each cause in the death rate.

        Parameters
        ----------
        years
            Calendar years, which may lie beyond the data. By default those of the data.

        Returns
        -------
        xarray.DataArray
            (chain, draw, year, sex, age, cause), which add up to 1 over the causes.

        Examples
        --------
        >>> fit = mp.LeeCarter(mp.simulate_population(seed=1, causes=["mental"])).sample(100, seed=1)
        >>> fit.weights(2030)["cause"].values.tolist()
        ['mental', 'other']
        """
        years = checked_years(self, years)
        return self._label("weight", self._weights(years), years)

    def variances(self) -> xr.DataArray:
        """The variance σ² of each cause's yearly gamma factor.

        Returns
        -------
        xarray.DataArray
            (chain, draw, cause), and 0 for a cause without a factor.

        Examples
        --------
        >>> data = mp.simulate_population(seed=1, causes=["mental"]).select(ages=(80, None))
        >>> fit = mp.AdditiveModel(data, trend=mp.ArctanTrend()).optimize()
        >>> fit.variances().dims
        ('chain', 'draw', 'cause')
        """
        self.convergence.warn()
        coords = {**self._draw_labels(), "cause": self.data.deaths["cause"].values}
        return xr.DataArray(self._variances(), coords, tuple(coords), name="variance")

    def simulated_deaths(self, year: int, rng: np.random.Generator) -> np.ndarray:
        """One more year of data under each draw: the population's deaths of all causes, as (draw, cell)."""
        lives = np.nan_to_num(last_exposure(self.data, "The one-year view").values)
        rates = self.weights(year).values * central_rates(self, year)[..., None]
        expected = rates.reshape(self.draws, *rates.shape[3:]) * lives[..., None]
        variance = self.variances().values.reshape(self.draws, -1)
        at_risk = lives if self.likelihood == "binomial" else None
        counts, _ = draw_deaths(rng, expected, variance, at_risk, self.cell_noise)
        return counts.sum(axis=-1).reshape(self.draws, -1)

    def signals(self, rng: np.random.Generator) -> np.ndarray:
        """The principal components of next year's `simulated_deaths`, as (draw, signal).

        The one-year view regresses a book's value on them.
        """
        roots = np.sqrt(self.simulated_deaths(self.next_year, rng) + 3 / 8)
        # On this scale the noise is the same in every cell.
        return principal_axes(roots / np.sqrt(1 + (self.cell_noise * roots.mean(axis=0)) ** 2), _SIGNALS)

    def innovations(self, years: np.ndarray) -> np.ndarray | None:
        """About what the future's innovations add to the log rates, or None if that is unknown.

        They are `batch_means`, as (batch, year, sex, age). The expected value is exactly 0, so they serve
        as a control variate.
        """
        return None

    def with_other_futures(self, number: int) -> Self | None:
        """The same parameters with other futures, for each ``number`` from 1 on; None if it cannot be."""
        return None

    def change_at_age(self, age: float, years: np.ndarray) -> np.ndarray | None:
        """The expected change of the log rate since the data, at an ``age`` of 105 or more: (year, sex).

        A closure follows it. It is None for a model that has no view on ages beyond its own.
        """
        return None

    def variant(self, risk_class: int, duration: int) -> Projection:
        """The rates of one of the `classes`, by position, so many years after selection."""
        return self

    def cautions(self, last_year: float, use: Use = "rates") -> list[str]:
        """What is known to be wrong with its ranges up to ``last_year``, for this use."""
        if self.stochastic or last_year < self.next_year + SAFE_YEARS:
            return []
        return [_FIXED_TREND]

    def describe(self) -> dict[str, object]:
        """Facts about the model, for a reader."""
        return {"model": type(self.model).__name__}

    def thin(self, draws: int) -> Self:
        """The same fit with fewer draws, evenly spaced in each chain.

        Parameters
        ----------
        draws
            About how many to keep, over all chains.

        Returns
        -------
        Projection
            A fit of the same kind, with the same verdict.

        Examples
        --------
        >>> fit = mp.LeeCarter(mp.simulate_population(seed=1, causes=[])).sample(100, seed=1)
        >>> fit.thin(10).draws
        10
        """
        if not isinstance(draws, int | np.integer) or draws < 1:
            raise ValueError(f"draws must be a whole number of at least 1, not {draws!r}")
        chains, length = self._leading()
        kept = min(length, -(-draws // chains))
        return select_draws(self, chain=slice(draws), draw=np.arange(kept) * length // kept)

    @abstractmethod
    def _rates(self, years: np.ndarray) -> np.ndarray:
        """(chain, draw, year, sex, age). Each draw gives the same rates in every call."""

    def _weights(self, years: np.ndarray) -> np.ndarray:
        causes = self.data.deaths.sizes["cause"]
        if causes > 1:
            raise NotImplementedError(f"{type(self).__name__} has no causes; use merge_causes()")
        return np.ones((*self._leading(), len(years), *self.data.deaths.shape[1:]))

    def _variances(self) -> np.ndarray:
        return np.zeros((*self._leading(), self.data.deaths.sizes["cause"]))

    def _leading(self) -> tuple[int, int]:
        sizes = self.idata["posterior"].sizes
        return sizes["chain"], sizes["draw"]

    def _draw_labels(self) -> dict[str, Any]:
        posterior = self.posterior
        return {dim: posterior[dim].values for dim in ("chain", "draw")}

    def _label(self, name: str, values: np.ndarray, years: np.ndarray) -> xr.DataArray:
        dims = ("chain", "draw", *self.data.deaths.dims)[: values.ndim]
        coords = {**self._draw_labels(), "year": years}
        coords |= {str(dim): self.data.deaths[dim] for dim in dims[3:]}
        attrs: dict[str, object] = {"simulated": int(self.data.simulated)}
        if not self.convergence.converged:
            attrs["converged"] = 0
        if name == "rate":  # what a life table needs to know of them
            ages, widths = age_groups(self.data)
            attrs |= {
                "likelihood": self.likelihood,
                "age_limits": [*ages.tolist(), float(ages[-1] + widths[-1])],
            }
            # A mean over the draws may drop the array's attributes, but it keeps a coordinate's.
            coords["age"] = coords["age"].assign_attrs(attrs)
        attrs |= as_attrs(notes_of(self))
        return xr.DataArray(values, coords, dims, name=name, attrs=attrs)


def require_checkable(fit: object, purpose: str) -> None:
    """Refuse anything but the fit of an additive model, and say what serves instead."""
    if not isinstance(fit, Projection):
        raise TypeError(f"expected a Fit, not {type(fit).__name__}; call sample() or optimize() first")
    if isinstance(fit, Mapping):
        raise TypeError(f"{purpose} needs the fit of one population: choose one of {', '.join(fit)}")
    if hasattr(fit, "original"):
        raise TypeError(f"{purpose} needs the fit itself, and not a scenario of it")
    if not fit.checkable:
        raise TypeError(
            f"{purpose} needs the fit of an AdditiveModel. The draws of {type(fit.model).__name__} are "
            "forecasts, not a posterior with a likelihood: score and compare them with a backtest."
        )


def warn_of_ranges(fit: Projection, years: np.ndarray, use: Use = "rates") -> None:
    """Warn where the ranges up to these years are known to mislead."""
    for caution in fit.cautions(years.max(), use):
        note(caution, ForecastWarning)


def principal_axes(values: np.ndarray, most: int) -> np.ndarray:
    """The leading orthonormal columns (draw, axis) in which ``values`` (draw, anything) vary."""
    axes, strengths, _ = np.linalg.svd(values - values.mean(axis=0), full_matrices=False)
    return axes[:, strengths > 1e-9 * strengths[0]][:, :most]


def select_draws[P: Projection](fit: P, **index: slice | np.ndarray) -> P:
    groups = {
        name: group.to_dataset().isel(index, missing_dims="ignore")
        for name, group in fit.idata.children.items()
    }
    return replace(fit, idata=xr.DataTree.from_dict({"/": xr.Dataset(attrs=fit.idata.attrs), **groups}))


def with_draws_of[P: Projection](fit: P, name: str, values: np.ndarray) -> P:
    """The same fit with other ``values`` for one variable of its posterior."""
    tree = fit.idata.copy()
    tree["posterior"] = fit.posterior.assign({name: fit.posterior[name].copy(data=values)})
    return replace(fit, idata=tree)


def central[P: Projection](fit: P, after: int = 0) -> P:
    """The same draws, with nothing unexpected in any but the first ``after`` years of their future."""
    return replace(fit, random_years=after) if fit.stochastic else fit


def central_rates(fit: Projection, years: Years) -> np.ndarray:
    """Deaths per person-year, whatever the likelihood: (chain, draw, year, sex, age)."""
    rates = fit.rates(years).values
    return rates / (1 - rates / 2) if fit.likelihood == "binomial-initial" else rates


def last_exposure(data: MortalityData, purpose: str) -> xr.DataArray:
    """The last known exposure of each sex and age."""
    return data.exposure.isel(year=0, drop=True).copy(data=latest_exposure(data, purpose))


def checked_years(fit: Projection, years: Years) -> np.ndarray:
    """Calendar years as an array. Every use of a fit passes here, so this is where its verdict warns."""
    fit.convergence.warn()
    if years is None:
        return fit.data.deaths["year"].values
    single = isinstance(years, np.ndarray | xr.DataArray | float | int | np.number)
    given = np.atleast_1d(np.asarray(years if single else list(years)))  # type: ignore[arg-type]
    if given.ndim != 1 or not given.size or given.dtype.kind not in "iuf":
        raise ValueError(f"years must be one calendar year or a list of them, not {years!r}")
    whole = (given >= 1000) & (given <= 3000) & (given == np.floor(given))
    if (bad := ~(whole | (given == np.inf))).any():
        raise ValueError(f"years are whole calendar years, such as 2030, not {given[bad][0]:g}")
    return given.astype(float if np.isinf(given).any() else int)


def nearest_exposure(data: MortalityData, years: np.ndarray) -> np.ndarray:
    """(year, sex, age): that of the nearest year in which each cell has one."""
    exposure = data.to_dataset()["exposure"].values
    distance = np.abs(np.minimum(years, 3000)[:, None] - data.deaths["year"].values)[..., None, None]
    nearest = np.where(np.isnan(exposure), np.inf, distance).argmin(axis=1)
    return np.nan_to_num(np.take_along_axis(exposure, nearest, axis=0))
