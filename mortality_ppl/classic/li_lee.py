"""Li and Lee's model of several populations, as a baseline.

log mᵢ(x, t) = aᵢ(x) + B(x) K(t) + bᵢ(x) κᵢ(t)
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar, Literal, NamedTuple, NoReturn

import numpy as np
import xarray as xr
from scipy.sparse.csgraph import connected_components

from mortality_ppl.classic.base import (
    HORIZON,
    SERIES,
    UNSUITED,
    ClassicFit,
    check_jump_off,
    series_name,
    series_of,
    verdict,
)
from mortality_ppl.classic.predictor import FEWEST_DEATHS, least_squares, maximum_likelihood, sparse_ages
from mortality_ppl.common.progress import shows_progress
from mortality_ppl.common.randomness import choose_seed
from mortality_ppl.common.verdict import Convergence
from mortality_ppl.data.mortality import MortalityData
from mortality_ppl.data.outliers import shock_notes
from mortality_ppl.data.populations import on_one_grid, pooled
from mortality_ppl.errors import DataError
from mortality_ppl.notes import Note, apart, keeps_notes, note, state
from mortality_ppl.projection.populations import GroupFit

# --------------------
# Li and Lee's two steps of estimation, for one sex and cause. Counts are 0 where they are masked.

_PRIOR_DEATHS = 10  # the weight of the group's age pattern in the level of a sparse age
_FEWEST_A_YEAR = 5  # deaths at an age that takes part in a population's own term
_FEWEST_PAIRS = 4  # of successive years, for an AR(1)


class _Common(NamedTuple):
    """a (population, age), B (age) and K (year). ``sparse`` (population, age) marks the shrunk levels."""

    a: np.ndarray
    b: np.ndarray
    kappa: np.ndarray
    sparse: np.ndarray
    settled: bool

    @property
    def log_rates(self) -> np.ndarray:
        """(population, year, age)."""
        return self.a[:, None] + np.outer(self.kappa, self.b)


class _Own(NamedTuple):
    """One population's change of level (age), b (age) and κ (year). κ is NaN where it has no estimate."""

    a: np.ndarray
    b: np.ndarray
    kappa: np.ndarray
    settled: bool = True


def _common_term(deaths: np.ndarray, exposure: np.ndarray, ages: np.ndarray) -> _Common:
    """aᵢ(x) + B(x) K(t), from (population, year, age).

    With a level for each population, K does not jump where one's data start or end.
    """
    seen = exposure.any(axis=(0, 2))
    used = ~sparse_ages(deaths.sum(axis=0))
    b = np.zeros(len(ages))
    kappa = np.zeros(len(seen))
    settled = True
    if used.any():
        counts = deaths[:, seen][..., used]
        lives = exposure[:, seen][..., used]
        a, shape, index = least_squares(_crude(counts.sum(axis=0), lives.sum(axis=0)))
        start = (np.tile(a, (len(deaths), 1)), shape[None], index[None])
        _, shape, index, settled = maximum_likelihood(counts, lives, *start)
        b = np.interp(ages, ages[used], shape[0])
        kappa = np.interp(np.arange(len(seen)), np.flatnonzero(seen), index[0])
    died = deaths.sum(axis=1)
    lived = (exposure * np.exp(np.outer(kappa, b))).sum(axis=1)
    return _Common(_levels(died, lived), b, kappa, died < FEWEST_DEATHS, settled)


def own_term(deaths: np.ndarray, expected: np.ndarray) -> _Own:
    """a(x) + b(x) κ(t) in the ratio of ``deaths`` to those ``expected`` of the common term: (year, age).

    b has length 1. It is 0 at ages with few deaths, and at all ages if the term is no more than noise.
    """
    own = _Own(np.zeros(deaths.shape[1]), np.zeros(deaths.shape[1]), np.full(len(deaths), np.nan))
    known = expected > 0
    used = ~sparse_ages(deaths) & (deaths.sum(axis=0) >= _FEWEST_A_YEAR * known.sum(axis=0))
    seen = known[:, used].any(axis=1)
    if (seen[1:] & seen[:-1]).sum() < _FEWEST_PAIRS:
        return own
    expected = expected[seen][:, used]
    deaths = deaths[seen][:, used]
    deaths = np.where((deaths == 0) & (expected > 0), 0.5, deaths)  # or else κ could fall for ever
    weights = np.sqrt(expected.mean(axis=0))
    a, b, kappa = least_squares(_crude(deaths, expected) * weights)
    a, b, kappa, settled = maximum_likelihood(deaths, expected, a / weights, b / weights, kappa)
    level = np.log(deaths.sum(axis=0) / expected.sum(axis=0))
    gain = 2 * (deaths * (a + np.outer(kappa, b) - level)).sum()  # both fits keep each age's total
    # The best such term of pure noise lowers the deviance by about (√years + √ages)², and seldom by more.
    if gain < np.sqrt(deaths.shape).sum() ** 2:
        return own
    length = np.linalg.norm(b)
    own.a[used] = a
    own.b[used] = b / length
    own.kappa[seen] = kappa * length
    return own._replace(settled=settled)


def _crude(deaths: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    """Log rates (year, age) to start from. A masked cell takes its age's mean."""
    logs = np.log(np.maximum(deaths, 0.5) / np.where(exposure > 0, exposure, np.nan))
    return np.where(np.isnan(logs), np.nanmean(logs, axis=0), logs)


def _levels(died: np.ndarray, lived: np.ndarray) -> np.ndarray:
    """log(died / lived), as (population, age). A sparse age leans on the group's age pattern."""
    group = np.maximum(died.sum(axis=0), 0.5) / lived.sum(axis=0)
    ratio = (died.sum(axis=1) + 1) / (lived @ group + 1)
    weight = np.where(died < FEWEST_DEATHS, _PRIOR_DEATHS, 0)
    return np.log((died + weight) / (lived + weight / np.outer(ratio, group)))


# --------------------
# The time series of Li and Lee's model: a random walk with drift for K, and an AR(1) for each κ.

_POPULATION = "population"
_HIGHEST_SLOPE = 0.98


class _Process(NamedTuple):
    """y(t) = intercept + slope y(t − 1) + sd ε(t), by least squares. The intercept's error is sd / √span.

    ``centre`` is the mean of the y(t − 1), about which the slope's error turns the line. ``surprises``
    (year) are the past ε, scaled to length 1, and 0 where there is none. Several series may be stacked.
    """

    intercept: Any
    slope: Any
    sd: Any
    span: Any
    surprises: np.ndarray
    slope_error: Any = 0.0
    centre: Any = 0.0


def _random_walk(index: np.ndarray) -> _Process:
    """A step over years in which ``index`` is NaN has as many variances."""
    at = np.flatnonzero(np.isfinite(index))
    gaps = np.diff(at)
    steps = np.diff(index[at])
    drift = steps.sum() / gaps.sum()
    surprises = np.zeros(len(index))
    surprises[at[1:]] = (steps - drift * gaps) / np.sqrt(gaps)
    sd = np.linalg.norm(surprises) / np.sqrt(len(gaps) - 1)
    return _Process(drift, 1.0, sd, gaps.sum(), _unit(surprises))


def _autoregression(index: np.ndarray) -> _Process:
    """From the pairs of successive years. The slope is held within ±0.98, so that it is stationary."""
    at = np.flatnonzero(np.isfinite(np.diff(index)))
    surprises = np.zeros(len(index))
    if not len(at):
        return _Process(0.0, 0.0, 0.0, 1, surprises)
    centre = index[at].mean()
    before = index[at] - centre
    after = index[at + 1]
    slope = np.clip(before @ after / (before @ before), -_HIGHEST_SLOPE, _HIGHEST_SLOPE)
    surprises[at + 1] = after - after.mean() - slope * before
    sd = np.linalg.norm(surprises) / np.sqrt(len(at) - 2)
    intercept = after.mean() - slope * centre
    return _Process(intercept, slope, sd, len(at), _unit(surprises), sd / np.linalg.norm(before), centre)


def _futures(estimates: xr.Dataset, draws: int, rng: np.random.Generator) -> tuple[xr.Dataset, xr.Dataset]:
    """The estimates with their time series and no gaps in K and kappa, and draws of the future.

    "future" is the sum of K's innovations. "own_path" is κ, from the first year that ends any κ's estimates.
    """
    years = estimates.sizes["year"]
    common = estimates["K"].values.reshape(-1, years)
    own = estimates["kappa"].values.reshape(-1, years)
    processes = [*map(_random_walk, common), *map(_autoregression, own)]
    fitted = _Process(*map(np.array, zip(*processes, strict=True)))
    # Years that two series do not share add nothing to their correlation.
    axes, sizes, _ = np.linalg.svd(fitted.surprises, full_matrices=False)
    root = (axes * sizes).T * fitted.sd

    def innovations() -> np.ndarray:
        return rng.standard_normal((draws, len(root))) @ root

    walks = slice(len(common))
    others = slice(len(common), None)
    slope = fitted.slope + fitted.slope_error * rng.standard_normal((draws, len(processes)))
    slope[:, others] = slope[:, others].clip(-_HIGHEST_SLOPE, _HIGHEST_SLOPE)
    intercept = (
        fitted.intercept - (slope - fitted.slope) * fitted.centre + innovations() / np.sqrt(fitted.span)
    )

    filled = np.array([_filled(index) for index in own])
    ends = years - 1 - np.isfinite(own[:, ::-1]).argmax(axis=1)
    start = ends.min()
    path = np.empty((years - start + HORIZON, draws, len(own)), np.float32)
    future = np.empty((HORIZON, draws, len(common)), np.float32)
    path[0] = filled[:, start]
    for step, year in enumerate(range(start + 1, years + HORIZON), 1):
        shocks = innovations()
        path[step] = intercept[:, others] + slope[:, others] * path[step - 1] + shocks[:, others]
        if year < years:
            path[step] = np.where(year <= ends, filled[:, year], path[step])
        else:
            future[year - years] = shocks[:, walks]

    def labelled(values: np.ndarray, index: str, *leading: str) -> xr.Variable:
        """The last axis holds the series of this index."""
        like = estimates[index].isel(year=0)
        return xr.Variable((*leading, *like.dims), np.reshape(values, (*values.shape[:-1], *like.shape)))

    posterior = xr.Dataset(
        {
            "drift": labelled(intercept[:, walks], "K", "draw"),
            "future": labelled(future.cumsum(axis=0), "K", "ahead", "draw"),
            "own_slope": labelled(slope[:, others], "kappa", "draw"),
            "own_limit": labelled(intercept[:, others] / (1 - slope[:, others]), "kappa", "draw"),
            "own_path": labelled(path, "kappa", "step", "draw"),
        },
        {"draw": np.arange(draws), **{dim: estimates[dim].values for dim in (_POPULATION, *SERIES)}},
    )
    completed = estimates.assign(
        K=labelled(np.array([_filled(index) for index in common]).T, "K", "year").transpose(..., "year"),
        kappa=labelled(filled.T, "kappa", "year").transpose(..., "year"),
        step_sd=labelled(fitted.sd[walks], "K"),
        slope=labelled(fitted.slope[others], "kappa"),
        intercept=labelled(fitted.intercept[others], "kappa"),
        own_sd=labelled(fitted.sd[others], "kappa"),
    )
    return completed, posterior.expand_dims(chain=[0]).transpose(_POPULATION, "chain", "draw", *SERIES, ...)


def _filled(index: np.ndarray) -> np.ndarray:
    """Straight lines across the gaps, level beyond the ends, and 0 if there is no estimate at all."""
    at = np.flatnonzero(np.isfinite(index))
    return np.interp(np.arange(len(index)), at, index[at]) if len(at) else np.zeros(len(index))


def _unit(vector: np.ndarray) -> np.ndarray:
    return vector / max(float(np.linalg.norm(vector)), 1e-300)


# --------------------
# Li and Lee's model of several populations, as a baseline.

_OWN = (_POPULATION, *SERIES)
_MOST_NAMED = 4


@dataclass(frozen=True, eq=False, repr=False)
class LiLee:
    """The group's Lee–Carter, and for each population a level and a second term whose index is an AR(1).

    Each sex and cause is estimated by Poisson likelihood, first the common term and then each population's
    own. The innovations of all the indices are correlated as those of the past were.

    Parameters
    ----------
    data
        Each population's deaths and exposure, by name, as for `CoherentModel`. Their years must overlap.
    jump_off
        Forecasts start from the "fitted" or "observed" rates of each population's last year.

    Examples
    --------
    >>> data = {name: mp.simulate_population(seed=seed, causes=[]) for seed, name in enumerate("AB")}
    >>> fits = mp.LiLee(data).sample(500, seed=1)
    >>> (fits["A"].rates(2030) / fits["B"].rates(2030)).dims
    ('chain', 'draw', 'year', 'sex', 'age')
    """

    data: Mapping[str, MortalityData]
    _: KW_ONLY
    jump_off: Literal["fitted", "observed"] = "fitted"

    def __post_init__(self) -> None:
        object.__setattr__(self, "data", on_one_grid(self.data))
        check_jump_off(self.jump_off)

    @shows_progress("Fitting")
    @keeps_notes
    def sample(self, draws: int = 4000, *, seed: int | None = None) -> GroupFit:
        """Estimate the model, and simulate the populations' futures together.

        Parameters
        ----------
        draws
            How many future paths.
        seed
            The same seed gives the same result.

        Returns
        -------
        GroupFit
            A fit for each population by name, with matching draws and one verdict.

        Examples
        --------
        >>> data = {name: mp.simulate_population(seed=seed, causes=[]) for seed, name in enumerate("AB")}
        >>> fits = mp.LiLee(data).sample(100, seed=1)
        >>> fits["A"].draws
        100
        """
        with apart():  # the sum jumps where a population starts or ends, so its notes would mislead
            group = pooled(list(self.data.values()))
            series_of(group, draws, "Li–Lee")
        self._note_shocks()
        seed = choose_seed(seed)
        estimates, problems = self._estimate(group)
        estimates, posterior = _futures(estimates, draws, np.random.default_rng(seed))
        self._note(
            estimates["slope"].values == _HIGHEST_SLOPE,
            "Li–Lee's own index shows no return to the group's trend for {}. "
            f"Its slope is held at {_HIGHEST_SLOPE}, so the gap settles only slowly.",
        )
        root = xr.Dataset(attrs={"seed": seed, "fitted_jointly": ", ".join(self.data)})
        fits = {}
        for name, data in self.data.items():
            groups = {"posterior": posterior, "estimates": estimates}
            own = {key: each.sel({_POPULATION: name}, drop=True) for key, each in groups.items()}
            tree = xr.DataTree.from_dict({"/": root, **own})
            member = LiLeeMember(data, jump_off=self.jump_off)
            fits[name] = LiLeeFit.checked(member, tree, notes=_carried_forward(own["estimates"]))
        shared = _one_verdict(group, problems, fits)
        shared.warn()
        return GroupFit({name: replace(fit, convergence=shared) for name, fit in fits.items()}, self)

    def _estimate(self, group: MortalityData) -> tuple[xr.Dataset, list[str]]:
        """The estimates, with NaN for an index in a year that says nothing of it, and any problems."""
        counts = np.array([data.deaths.values for data in self.data.values()])
        lives = np.array([data.exposure.values[..., None] for data in self.data.values()])
        deaths = np.nan_to_num(counts).transpose(0, 2, 4, 1, 3)  # (population, sex, cause, year, age)
        exposure = np.where(np.isnan(counts), 0, lives).transpose(0, 2, 4, 1, 3)
        found = _blank(list(self.data), group)
        known = {name: x.values for name, x in found.items()}
        sparse = np.zeros(deaths.shape[:3], bool)
        settled = True
        for sex, cause in np.ndindex(deaths.shape[1:3]):
            self._check_overlap(exposure[:, sex, cause].any(axis=-1), series_name(group, sex, cause))
            common = _common_term(deaths[:, sex, cause], exposure[:, sex, cause], found["age"].values)
            known["B"][sex, cause] = common.b
            known["K"][sex, cause] = np.where(exposure[:, sex, cause].any(axis=(0, 2)), common.kappa, np.nan)
            sparse[:, sex, cause] = common.sparse.any(axis=1)
            settled &= common.settled
            for i, log_rates in enumerate(common.log_rates):
                at = (i, sex, cause)
                expected = exposure[at] * np.exp(log_rates)
                own = own_term(deaths[at], expected)
                known["a"][at] = common.a[i] + own.a
                known["b"][at] = own.b
                known["kappa"][at] = own.kappa
                settled &= own.settled
                last = np.flatnonzero(expected.any(axis=1))[-1]
                known["last_year"][at] = found["year"].values[last]
                if self.jump_off == "observed":
                    fitted = expected[last] * np.exp(own.a + own.b * np.nan_to_num(own.kappa[last]))
                    known["jump"][at] = _jump(deaths[at][last], fitted)
        self._note_sparse_series(found, sparse)
        return found, [] if settled else ["The Poisson regression did not settle."]

    def _check_overlap(self, seen: np.ndarray, series: str) -> None:
        """From (population, year). Without shared years, a gap in level cannot be told from the trend."""
        names = np.array(list(self.data))
        if not (present := seen.any(axis=1)).all():
            raise DataError(
                f"Li–Lee needs every sex and cause; {names[~present][0]} has no data for {series}."
            )
        count, parts = connected_components(seen @ seen.T)
        if count > 1:
            apart_from_first = names[parts != parts[0]][0]
            raise DataError(f"Li–Lee needs years that overlap; none link {names[0]} and {apart_from_first}.")

    def _note_shocks(self) -> None:
        concerned: dict[str, list[str]] = {}
        for name, data in self.data.items():
            for text in shock_notes(data, "Li–Lee"):
                concerned.setdefault(text, []).append(name)
        for text, names in concerned.items():
            note(text if len(names) == len(self.data) else Note(f"{', '.join(names)}:", text))

    def _note_sparse_series(self, estimates: xr.Dataset, sparse: np.ndarray) -> None:
        self._note(
            sparse,
            f"Some ages have under {FEWEST_DEATHS} deaths for {{}}. In Li–Lee they lean on the group's "
            "rates, and the bands leave out the error of their level.",
        )
        self._note(
            ~estimates["b"].values.any(axis=-1),
            "Li–Lee finds no second term beyond chance for {}, so the gap to the group stays as it is.",
        )
        if self.jump_off == "observed":
            self._note(
                (estimates["jump"].values == 0).any(axis=-1),
                f"Ages whose last year has no deaths, or under {_FEWEST_A_YEAR} expected, start from their "
                "fitted rates, for {}.",
            )

    def _note(self, chosen: np.ndarray, text: str) -> None:
        """Put the series that are ``chosen`` (population, sex, cause) in the text, if there are any."""
        names = list(self.data)
        data = self.data[names[0]]
        series = [f"{names[i]} ({series_name(data, sex, cause)})" for i, sex, cause in np.argwhere(chosen)]
        if series:
            more = f" and {len(series) - _MOST_NAMED} more" if len(series) > _MOST_NAMED else ""
            state(text.format(", ".join(series[:_MOST_NAMED]) + more))

    def __repr__(self) -> str:
        return f"LiLee of {', '.join(self.data)}, from the {self.jump_off} rates"


@dataclass(frozen=True, eq=False)
class LiLeeMember:
    """One population's part of a `LiLee`."""

    data: MortalityData
    _: KW_ONLY
    jump_off: Literal["fitted", "observed"] = "fitted"

    likelihood: ClassVar[str] = "poisson"

    def sample(self, *, seed: int | None = None) -> NoReturn:
        raise DataError("One population of a LiLee cannot be refitted alone: use the model of them all.")


@dataclass(frozen=True, eq=False, repr=False)
class LiLeeFit(ClassicFit):
    """One population's simulated futures. The errors of a, B and b are not among them.

    ``estimates`` holds the group's B (summing to 1), K and its step_sd. The population's own are a, b (of
    length 1), kappa, its AR(1)'s slope, intercept and own_sd, the last_year of its data, and the jump from
    the fitted to the observed log rates of that year.
    """

    model: LiLeeMember

    def describe(self) -> dict[str, object]:
        return {
            "model": "Li–Lee",
            "group": self.idata.attrs["fitted_jointly"],
            "jump-off": f"{self.model.jump_off} rates",
        }

    def signals(self, rng: np.random.Generator) -> np.ndarray:
        """The whole group's deaths show next year's K, however small this population is."""
        common, _ = self._indices(np.array([self.next_year]))
        return np.hstack([super().signals(rng), common.reshape(self.draws, -1)])

    def _log_rates(self, years: np.ndarray) -> np.ndarray:
        known = {name: x.values for name, x in self.estimates.items()}
        common, own = self._indices(years)
        after = years > known["last_year"][..., None]
        level = known["a"][:, :, None] + after[..., None] * known["jump"][:, :, None]
        return level + common[..., None] * known["B"][:, :, None] + own[..., None] * known["b"][:, :, None]

    def _indices(self, years: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """K and κ: (chain, draw, sex, cause, year)."""
        first, last = self.data.deaths["year"].values[[0, -1]]
        estimates = self.estimates
        drawn = {name: x.values for name, x in self.posterior.items()}
        past = np.minimum(years, last) - first
        ahead = np.maximum(years - last, 0)
        steps = np.minimum(ahead, int(min(self.random_years, HORIZON)))

        walk = np.where(steps > 0, drawn["future"][..., steps - 1], 0)
        common = estimates["K"].values[..., past] + drawn["drift"][..., None] * ahead + walk

        # The path starts in the first year that ends some population's data.
        position = np.minimum(years, last + steps) - (last + HORIZON) + drawn["own_path"].shape[-1] - 1
        reached = drawn["own_path"][..., np.maximum(position, 0)]
        limit = drawn["own_limit"][..., None]
        own = limit + (reached - limit) * drawn["own_slope"][..., None] ** (ahead - steps)
        return common, np.where((position > 0) | (ahead > 0), own, estimates["kappa"].values[..., past])


def _blank(names: list[str], group: MortalityData) -> xr.Dataset:
    coords = {_POPULATION: np.array(names), **{dim: group.deaths[dim].values for dim in group.deaths.dims}}
    dims = {"B": (*SERIES, "age"), "K": (*SERIES, "year"), "kappa": (*_OWN, "year"), "last_year": _OWN}
    dims |= dict.fromkeys(("a", "b", "jump"), (*_OWN, "age"))
    zeros = {name: (own, np.zeros([len(coords[dim]) for dim in own])) for name, own in dims.items()}
    return xr.Dataset(zeros, coords)


def _jump(deaths: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """From the fitted to the observed log rate, where there are enough deaths to go by."""
    enough = (deaths > 0) & (fitted >= _FEWEST_A_YEAR)
    return np.log(np.divide(deaths, fitted, out=np.ones(len(deaths)), where=enough))


def _carried_forward(estimates: xr.Dataset) -> tuple[str, ...]:
    last = int(estimates["last_year"].max())
    end = int(estimates["year"][-1])
    text = f"Its data end in {last}. Its rates up to {end} come from the other populations' data."
    return (Note(text, caution=False),) if last < end else ()


def _one_verdict(group: MortalityData, problems: list[str], fits: Mapping[str, LiLeeFit]) -> Convergence:
    found = verdict(group, problems, "The data may be too sparse: group the ages, or merge causes.")
    absurd = [f"{name}: {text}" for name, fit in fits.items() for text in fit.convergence.problems]
    if absurd and found.converged:
        return replace(found, problems=tuple(absurd[:_MOST_NAMED]), advice=(UNSUITED,))
    return found
