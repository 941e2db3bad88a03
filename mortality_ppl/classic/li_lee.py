"""Li and Lee's model of several populations, as a baseline.

log mᵢ(x, t) = aᵢ(x) + B(x) K(t) + bᵢ(x) κᵢ(t)
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import ClassVar, Literal, NoReturn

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
from mortality_ppl.classic.bilinear import FEWEST_DEATHS
from mortality_ppl.classic.common_factor import FEWEST_A_YEAR, common_term, own_term
from mortality_ppl.classic.group_walks import HIGHEST_SLOPE, POPULATION, futures
from mortality_ppl.common.seeds import choose_seed
from mortality_ppl.data import MortalityData
from mortality_ppl.data.container.populations import on_one_grid, pooled
from mortality_ppl.data.unusual import shock_notes
from mortality_ppl.errors import DataError
from mortality_ppl.fitting.populations import JointFit
from mortality_ppl.fitting.projection.verdict import Convergence
from mortality_ppl.notes import Note, apart, keeps_notes, note

_OWN = (POPULATION, *SERIES)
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

    @keeps_notes
    def sample(self, draws: int = 4000, *, seed: int | None = None) -> JointFit:
        """A fit for each population, with ``draws`` matching future paths and one verdict."""
        with apart():  # the sum jumps where a population starts or ends, so its notes would mislead
            group = pooled(list(self.data.values()))
            series_of(group, draws, "Li–Lee")
        self._note_shocks()
        seed = choose_seed(seed)
        estimates, problems = self._estimate(group)
        estimates, posterior = futures(estimates, draws, np.random.default_rng(seed))
        self._note(
            estimates["slope"].values == HIGHEST_SLOPE,
            "Li–Lee's own index shows no return to the group's trend for {}. "
            f"Its slope is held at {HIGHEST_SLOPE}, so the gap settles only slowly.",
        )
        root = xr.Dataset(attrs={"seed": seed, "fitted_jointly": ", ".join(self.data)})
        fits = {}
        for name, data in self.data.items():
            groups = {"posterior": posterior, "estimates": estimates}
            own = {key: each.sel({POPULATION: name}, drop=True) for key, each in groups.items()}
            tree = xr.DataTree.from_dict({"/": root, **own})
            member = LiLeeMember(data, jump_off=self.jump_off)
            fits[name] = LiLeeFit.checked(member, tree, notes=_carried_forward(own["estimates"]))
        shared = _one_verdict(group, problems, fits)
        shared.warn()
        return JointFit({name: replace(fit, convergence=shared) for name, fit in fits.items()}, self)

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
            common = common_term(deaths[:, sex, cause], exposure[:, sex, cause], found["age"].values)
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
        self._note_borrowing(found, sparse)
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

    def _note_borrowing(self, estimates: xr.Dataset, sparse: np.ndarray) -> None:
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
                f"Ages whose last year has no deaths, or under {FEWEST_A_YEAR} expected, start from their "
                "fitted rates, for {}.",
            )

    def _note(self, chosen: np.ndarray, text: str) -> None:
        """Put the series that are ``chosen`` (population, sex, cause) in the text, if there are any."""
        names = list(self.data)
        data = self.data[names[0]]
        series = [f"{names[i]} ({series_name(data, sex, cause)})" for i, sex, cause in np.argwhere(chosen)]
        if series:
            more = f" and {len(series) - _MOST_NAMED} more" if len(series) > _MOST_NAMED else ""
            note(Note(text.format(", ".join(series[:_MOST_NAMED]) + more), caution=False))

    def __repr__(self) -> str:
        return f"LiLee of {', '.join(self.data)}, from the {self.jump_off} rates"


@dataclass(frozen=True, eq=False)
class LiLeeMember:
    """One population's part of a `LiLee`."""

    data: MortalityData
    _: KW_ONLY
    jump_off: Literal["fitted", "observed"] = "fitted"

    likelihood: ClassVar[str] = "poisson"
    binomial: ClassVar[bool] = False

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
    coords = {POPULATION: np.array(names), **{dim: group.deaths[dim].values for dim in group.deaths.dims}}
    dims = {"B": (*SERIES, "age"), "K": (*SERIES, "year"), "kappa": (*_OWN, "year"), "last_year": _OWN}
    dims |= dict.fromkeys(("a", "b", "jump"), (*_OWN, "age"))
    zeros = {name: (own, np.zeros([len(coords[dim]) for dim in own])) for name, own in dims.items()}
    return xr.Dataset(zeros, coords)


def _jump(deaths: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """From the fitted to the observed log rate, where there are enough deaths to go by."""
    enough = (deaths > 0) & (fitted >= FEWEST_A_YEAR)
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
