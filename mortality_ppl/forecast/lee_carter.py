"""Lee and Carter's model, log m = a(age) + b(age) κ(year), as a baseline."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import ClassVar, Literal

import numpy as np
import xarray as xr

from mortality_ppl.data import MortalityData
from mortality_ppl.errors import DataError
from mortality_ppl.notes import Note, keeps_notes, note
from mortality_ppl.projection.base import Projection
from mortality_ppl.projection.unusual import shock_notes
from mortality_ppl.projection.verdict import Convergence
from mortality_ppl.seeds import choose_seed

_HORIZON = 200
_ROUNDS = 2000


@dataclass(frozen=True, eq=False)
class LeeCarter:
    """A separate model for each sex and cause, with κ a random walk whose drift is uncertain.

    Parameters
    ----------
    method
        "svd" is least squares on the log rates, where no death counts as half of one. "poisson" is maximum
        likelihood, and allows masked cells.
    jump_off
        Forecasts start from the last year's "fitted" or "observed" rates.
    """

    data: MortalityData
    _: KW_ONLY
    method: Literal["svd", "poisson"] = "svd"
    jump_off: Literal["fitted", "observed"] = "fitted"

    likelihood: ClassVar[str] = "poisson"
    binomial: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if not isinstance(self.data, MortalityData):
            raise TypeError(f"data must be a MortalityData object, not {self.data!r}")
        if self.method not in ("svd", "poisson"):
            raise ValueError(f"method must be 'svd' or 'poisson', not {self.method!r}")
        if self.jump_off not in ("fitted", "observed"):
            raise ValueError(f"jump_off must be 'fitted' or 'observed', not {self.jump_off!r}")

    @keeps_notes
    def sample(self, draws: int = 4000, *, seed: int | None = None) -> LeeCarterFit:
        """Estimate a, b and κ, and draw ``draws`` drifts and future paths. They make one chain."""
        if not isinstance(draws, int | np.integer) or draws < 1:
            raise ValueError(f"draws must be a whole number of at least 1, not {draws!r}")
        self._check_data()
        for text in shock_notes(self.data, "Lee–Carter"):
            note(text)
        deaths = self.data.deaths.values.transpose(1, 3, 0, 2)
        exposure = self.data.exposure.values.transpose(1, 0, 2)[:, None]
        crude = np.log(np.maximum(deaths, 0.5) / exposure)
        a, b, kappa = _svd(np.where(np.isnan(crude), np.nanmean(crude, axis=2, keepdims=True), crude))
        settled = True
        if self.method == "poisson":
            a, b, kappa, settled = _poisson(
                np.nan_to_num(deaths), np.where(np.isnan(deaths), 0, exposure), a, b, kappa
            )
        fitted = a + b * kappa[..., -1:]
        start = (
            np.where(np.isnan(crude[:, :, -1]), fitted, crude[:, :, -1])
            if self.jump_off == "observed"
            else fitted
        )
        steps, seed = np.diff(kappa), choose_seed(seed)
        spread, rng = steps.std(axis=-1, ddof=1), np.random.default_rng(seed)
        drift = steps.mean(axis=-1) + spread / np.sqrt(steps.shape[-1]) * rng.standard_normal(
            (draws, *spread.shape)
        )
        noise = rng.standard_normal((1, *drift.shape, _HORIZON), dtype=np.float32)
        series, grid = ("sex", "cause"), self.data.deaths
        posterior = xr.Dataset(
            {
                "drift": (("chain", "draw", *series), drift[None]),
                "future": (("chain", "draw", *series, "ahead"), noise.cumsum(axis=-1)),
            },
            {"chain": [0], "draw": np.arange(draws), **{dim: grid[dim].values for dim in series}},
        )
        by_age = {name: ((*series, "age"), x) for name, x in {"a": a, "b": b, "jump_off": start}.items()}
        estimates = xr.Dataset(
            {**by_age, "kappa": ((*series, "year"), kappa), "step_sd": (series, spread)},
            {dim: grid[dim].values for dim in grid.dims},
        )
        groups = {"/": xr.Dataset(attrs={"seed": seed}), "posterior": posterior, "estimates": estimates}
        problem = "The Poisson regression did not settle; the data may be too sparse. Try method='svd'."
        convergence = Convergence(problems=() if settled else (problem,))
        convergence.warn()
        return LeeCarterFit(self, xr.DataTree.from_dict(groups), convergence)

    def _check_data(self) -> None:
        seen = self.data.observed
        if seen.sizes["year"] < 4:
            raise DataError("Lee–Carter needs at least four years.")
        if self.method == "svd" and not seen.all():
            raise DataError(
                Note(
                    f"{int((~seen).sum())} cells are masked, which an SVD cannot take:",
                    python="use method='poisson'.",
                    shell="use --model lee-carter-poisson.",
                )
            )
        for dim, other in (("year", "age"), ("age", "year")):
            if (empty := ~seen.any(other).all(("sex", "cause"))).any():
                raise DataError(
                    f"Lee–Carter needs data for every {dim}; {seen[dim].values[empty][0]} has none."
                )


@dataclass(frozen=True, eq=False, repr=False)
class LeeCarterFit(Projection):
    """Simulated futures of a `LeeCarter`. The errors of a and b are not among them."""

    model: LeeCarter

    @property
    def estimates(self) -> xr.Dataset:
        """a, b (summing to 1), kappa (with mean 0), its step_sd, and the log rates at the jump_off."""
        return self.idata["estimates"].to_dataset()

    @property
    def wanders(self) -> bool:
        return True

    def describe(self) -> dict[str, object]:
        return {
            "model": "Lee–Carter",
            "method": self.model.method,
            "jump-off": f"{self.model.jump_off} rates",
        }

    def _rates(self, years: np.ndarray) -> np.ndarray:
        return self._by_cause(years).sum(axis=-1)

    def _weights(self, years: np.ndarray) -> np.ndarray:
        rates = self._by_cause(years)
        return rates / rates.sum(axis=-1, keepdims=True)

    def __repr__(self) -> str:
        model = self.model
        return (
            f"LeeCarterFit ({model.method}, from {model.jump_off} rates, {self.draws:,} paths)\n{self.data}"
        )

    def _by_cause(self, years: np.ndarray) -> np.ndarray:
        first, last = self.data.deaths["year"].values[[0, -1]]
        if ((years < first) | (years > last + _HORIZON)).any():
            raise ValueError(f"this fit has rates for {first} to {last + _HORIZON} only")
        known, posterior = {name: x.values for name, x in self.estimates.items()}, self.posterior
        ahead = np.maximum(years - last, 0)
        steps = np.minimum(ahead, int(min(self.random_years, _HORIZON)))
        walk = (
            np.where(steps > 0, posterior["future"].values[..., steps - 1], 0) * known["step_sd"][..., None]
        )
        change = (posterior["drift"].values[..., None] * ahead + walk)[..., None] * known["b"][:, :, None]
        kappa = known["kappa"][..., np.minimum(years, last) - first, None]
        fitted = known["a"][:, :, None] + known["b"][:, :, None] * kappa
        log_rates = np.where(ahead[:, None] > 0, known["jump_off"][:, :, None] + change, fitted)
        return np.exp(log_rates).transpose(0, 1, 4, 2, 5, 3)


type _Estimates = tuple[np.ndarray, np.ndarray, np.ndarray]


def _svd(log_rates: np.ndarray) -> _Estimates:
    """From log rates (..., year, age)."""
    a = log_rates.mean(axis=-2)
    left, values, right = np.linalg.svd(log_rates - a[..., None, :], full_matrices=False)
    return _normalise(a, right[..., 0, :], left[..., 0] * values[..., :1])


def _poisson(
    deaths: np.ndarray, exposure: np.ndarray, a: np.ndarray, b: np.ndarray, kappa: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, bool]:
    """Newton steps for a, κ and b in turn, and whether they settled."""
    parts = [a[..., None, :].copy(), kappa[..., None].copy(), b[..., None, :].copy()]
    for _ in range(_ROUNDS):
        worst = 0.0
        for part, lever, axis in ((parts[0], 1.0, -2), (parts[1], parts[2], -1), (parts[2], parts[1], -2)):
            expected = exposure * np.exp(parts[0] + parts[1] * parts[2])
            score = ((deaths - expected) * lever).sum(axis, keepdims=True)
            information = (expected * lever**2).sum(axis, keepdims=True) + 1e-12
            step = score / information
            part += step / np.maximum(np.abs(step * lever).max(axis, keepdims=True), 1)
            worst = max(worst, float((score * step).max()))
        if worst < 1e-10:
            break
    return *_normalise(parts[0][..., 0, :], parts[2][..., 0, :], parts[1][..., 0]), worst < 1e-4


def _normalise(a: np.ndarray, b: np.ndarray, kappa: np.ndarray) -> _Estimates:
    mean, total = kappa.mean(axis=-1, keepdims=True), b.sum(axis=-1, keepdims=True)
    total = np.where(np.abs(total) > 1e-9, total, 1.0)
    return a + b * mean, b / total, (kappa - mean) * total
