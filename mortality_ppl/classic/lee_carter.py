"""Lee and Carter's model, log m = a(age) + b(age) κ(year), as a baseline."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import ClassVar, Literal

import numpy as np
import xarray as xr

from mortality_ppl.classic.base import (
    HORIZON,
    SERIES,
    ClassicFit,
    Walk,
    check_jump_off,
    series_name,
    series_of,
    verdict,
)
from mortality_ppl.classic.predictor import least_squares, maximum_likelihood, normalised, sparse_ages
from mortality_ppl.common.progress import shows_progress
from mortality_ppl.common.randomness import batch_means, choose_seed
from mortality_ppl.data.mortality import MortalityData, check_for_model
from mortality_ppl.errors import DataError
from mortality_ppl.notes import Note, Option, keeps_notes, state
from mortality_ppl.projection.base import with_draws_of


@dataclass(frozen=True, eq=False)
class LeeCarter:
    """A model for each sex and cause. Their κ follow one multivariate random walk, whose drift is uncertain.

    Parameters
    ----------
    data
        Deaths and exposure. They need four years.
    method
        "svd" is least squares on the log rates, where no death counts as half of one. "poisson" is maximum
        likelihood, and allows masked cells. Both allow a missing year.
    jump_off
        Forecasts start from the last year's "fitted" or "observed" rates.

    Examples
    --------
    >>> data = mp.simulate_population(seed=1).merge_causes()
    >>> mp.LeeCarter(data).sample(500, seed=1).convergence.converged
    True
    """

    data: MortalityData
    _: KW_ONLY
    method: Literal["svd", "poisson"] = "svd"
    jump_off: Literal["fitted", "observed"] = "fitted"

    likelihood: ClassVar[str] = "poisson"

    def __post_init__(self) -> None:
        check_for_model(self.data)
        if self.method not in ("svd", "poisson"):
            raise ValueError(f"method must be 'svd' or 'poisson', not {self.method!r}")
        check_jump_off(self.jump_off)

    @shows_progress("Fitting")
    @keeps_notes
    def sample(self, draws: int = 4000, *, seed: int | None = None) -> LeeCarterFit:
        """Estimate the model, and simulate its future.

        Parameters
        ----------
        draws
            How many future paths, each with its own drift.
        seed
            The same seed gives the same result.

        Returns
        -------
        LeeCarterFit
            One chain, which forecasts and values like any fit. Its ``estimates`` hold a, b and kappa by sex
            and cause, on the scale of log m.

        Examples
        --------
        >>> data = mp.simulate_population(seed=1, causes=[])
        >>> mp.LeeCarter(data).sample(100, seed=1).estimates["b"].dims
        ('sex', 'cause', 'age')
        """
        deaths, exposure, seen = series_of(self.data, draws, "Lee–Carter")
        crude = np.log(np.maximum(deaths, 0.5) / exposure)
        a, b, known, settled = self._estimate(deaths[:, :, seen], exposure[:, :, seen], crude[:, :, seen])
        kappa = np.apply_along_axis(
            lambda x: np.interp(np.arange(len(seen)), seen.nonzero()[0], x), -1, known
        )
        start = a + b * kappa[..., -1:]
        if self.jump_off == "observed":
            start = np.where(np.isnan(crude[:, :, -1]), start, crude[:, :, -1])

        walk, shape = Walk.of(kappa.reshape(-1, len(seen)), seen), kappa.shape[:2]
        rng = np.random.default_rng(seed := choose_seed(seed))
        drift = (walk.drift + walk.drift_errors(rng, draws)).reshape(1, draws, *shape)
        mix = (walk.root / np.maximum(walk.step_sd, 1e-300)[:, None]).astype(np.float32)
        noise = mix @ rng.standard_normal((draws, len(mix), HORIZON), dtype=np.float32)
        grid, by_draw = self.data.deaths, ("chain", "draw", *SERIES)
        future = noise.cumsum(axis=-1).reshape(*drift.shape, HORIZON)
        posterior = xr.Dataset(
            {"drift": (by_draw, drift), "future": ((*by_draw, "ahead"), future)},
            {"chain": [0], "draw": np.arange(draws), **{dim: grid[dim].values for dim in SERIES}},
        )
        by_age = {name: ((*SERIES, "age"), x) for name, x in {"a": a, "b": b, "jump_off": start}.items()}
        estimates = xr.Dataset(
            {**by_age, "kappa": ((*SERIES, "year"), kappa), "step_sd": (SERIES, walk.step_sd.reshape(shape))},
            {dim: grid[dim].values for dim in grid.dims},
        )
        groups = {"/": xr.Dataset(attrs={"seed": seed}), "posterior": posterior, "estimates": estimates}
        problems = [] if settled else ["The Poisson regression did not settle."]
        advice = "The data may be too sparse: group the ages, or merge causes."
        fit = LeeCarterFit.checked(self, xr.DataTree.from_dict(groups), verdict(self.data, problems, advice))
        fit.convergence.warn()
        return fit

    def _estimate(
        self, deaths: np.ndarray, exposure: np.ndarray, crude: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, bool]:
        masked = np.isnan(deaths)
        if self.method == "svd" and masked.any():
            raise DataError(
                Note(
                    f"{masked.sum()} cells are masked, which an SVD cannot take: use",
                    Option("method", "poisson"),
                    ".",
                )
            )
        a, b, kappa = least_squares(np.where(masked, np.nanmean(crude, axis=2, keepdims=True), crude))
        if self.method == "svd":
            return a, b, kappa, True
        deaths, exposure = np.nan_to_num(deaths), np.nan_to_num(exposure)
        sparse = self._sparse_ages(deaths)
        left_out = sparse[:, :, None]
        a, b, kappa, settled = maximum_likelihood(deaths * ~left_out, exposure * ~left_out, a, b, kappa)
        ages = self.data.deaths["age"].values
        for at in zip(*sparse.any(axis=-1).nonzero(), strict=True):
            own = ~sparse[at]
            b[at] = np.interp(ages, ages[own], b[at][own]) if own.any() else 0.0
            lived = (exposure[at] * np.exp(np.outer(kappa[at], b[at]))).sum(axis=0)
            a[at] = np.where(own, a[at], np.log(np.maximum(deaths[at].sum(axis=0), 0.5) / lived))
        return *normalised(a, b, kappa), settled

    def _sparse_ages(self, deaths: np.ndarray) -> np.ndarray:
        """(sex, cause, age)."""
        sparse = sparse_ages(deaths)
        if sparse.any():
            sex, cause, age = np.argwhere(sparse)[0]
            text = (
                f"{sparse.sum()} age(s) have too few deaths for a trend of their own in Lee–Carter, such as "
                f"{self.data.age_labels[age]} ({series_name(self.data, sex, cause)}). They follow their "
                "neighbours', or stay level if there are none."
            )
            state(text)
        return sparse


@dataclass(frozen=True, eq=False, repr=False)
class LeeCarterFit(ClassicFit):
    """Simulated futures of a `LeeCarter`. The errors of a and b are not among them.

    ``estimates`` holds a, b (summing to 1), kappa (with mean 0), its step_sd, and the log rates at the
    jump_off.
    """

    model: LeeCarter

    def describe(self) -> dict[str, object]:
        return {
            "model": "Lee–Carter",
            "method": self.model.method,
            "jump-off": f"{self.model.jump_off} rates",
        }

    def innovations(self, years: np.ndarray) -> np.ndarray | None:
        if self.data.deaths.sizes["cause"] > 1:
            return None
        posterior = self.posterior
        ahead = np.maximum(years - self.next_year + 1, 0)
        steps = np.minimum(ahead, int(min(self.random_years, HORIZON)))
        walk = posterior["future"].values[..., 0, :][..., steps - 1] * (steps > 0)
        loadings = (self.estimates["step_sd"] * self.estimates["b"]).values[:, 0]
        return batch_means(walk.reshape(self.draws, -1, len(years))).mT[..., None] * loadings

    def with_other_futures(self, number: int) -> LeeCarterFit:
        """The steps are independent, so each path starts at a later one of its own."""
        steps = np.diff(self.posterior["future"].values, prepend=np.float32(0))
        return with_draws_of(self, "future", np.roll(steps, -number, axis=-1).cumsum(axis=-1))

    def _log_rates(self, years: np.ndarray) -> np.ndarray:
        first, last = self.data.deaths["year"].values[[0, -1]]
        known, posterior = {name: x.values for name, x in self.estimates.items()}, self.posterior
        ahead = np.maximum(years - last, 0)
        steps = np.minimum(ahead, int(min(self.random_years, HORIZON)))
        walk = (
            np.where(steps > 0, posterior["future"].values[..., steps - 1], 0) * known["step_sd"][..., None]
        )
        change = (posterior["drift"].values[..., None] * ahead + walk)[..., None] * known["b"][:, :, None]
        kappa = known["kappa"][..., np.minimum(years, last) - first, None]
        fitted = known["a"][:, :, None] + known["b"][:, :, None] * kappa
        return np.where(ahead[:, None] > 0, known["jump_off"][:, :, None] + change, fitted)
