"""Several models as one forecaster, with weights that are learnt from their past forecasts."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import ClassVar

import numpy as np
import pandas as pd
import scipy.optimize
import xarray as xr

from mortality_ppl.common.progress import shows_progress
from mortality_ppl.common.randomness import choose_seed
from mortality_ppl.common.verdict import Convergence
from mortality_ppl.data.mortality import MortalityData, check_for_model
from mortality_ppl.errors import DataError
from mortality_ppl.evaluation.backtest import (
    FEWEST_YEARS,
    HELD_OUT,
    Model,
    recent_origins,
    sample_model,
    simulate_later,
    split,
)
from mortality_ppl.notes import Note, apart, keep, keeps_notes, note
from mortality_ppl.projection.base import Projection, Use, central, central_rates


@dataclass(frozen=True, eq=False)
class Stack:
    """The mixture of some models' forecasts that would have scored best in the data's last ten years.

    Each model is refitted to the data up to ten and five years before their end. The weights minimise the
    mixture's CRPS on the log death rates of all causes in the years left. So a backtest of a stack learns
    its weights from earlier origins only.

    Parameters
    ----------
    data
        Deaths and exposure. They need 15 years.
    models
        By name. Each is fitted to the stack's ``data``, whatever data it was made with.

    Examples
    --------
    >>> data = mp.simulate_population(seed=1, causes=[]).select(ages=(70, None), sexes="male")
    >>> models = {"Lee-Carter": mp.LeeCarter(data), "CBD": mp.AgePeriodCohort(data, form="cbd")}
    >>> round(float(mp.Stack(data, models=models).sample(100, seed=1).model_weights.sum()), 6)
    1.0
    """

    data: MortalityData
    _: KW_ONLY
    models: Mapping[str, Model]

    likelihood: ClassVar[str] = "poisson"

    def __post_init__(self) -> None:
        check_for_model(self.data)
        if not isinstance(self.models, Mapping) or not self.models:
            raise ValueError("models must be given by name, as in {'APC': mp.AgePeriodCohort(data), …}")

    @shows_progress("Stacking")
    @keeps_notes
    def sample(
        self,
        draws: int = 4000,
        *,
        seed: int | None = None,
        sampler: str = "laplace",
        cores: int | None = None,
    ) -> StackFit:
        """Learn the weights, fit each model, and take draws from them in those proportions.

        Parameters
        ----------
        draws
            How many, in all.
        seed
            The same seed gives the same result.
        sampler, cores
            For the models that take them.

        Returns
        -------
        StackFit
            One chain, which forecasts and values like any fit. ``model_weights`` has each model's weight.

        Examples
        --------
        >>> data = mp.simulate_population(seed=1, causes=[]).select(ages=(70, None))
        >>> mp.Stack(data, models={"Lee-Carter": mp.LeeCarter(data)}).sample(100, seed=1).draws
        100
        """
        if not isinstance(draws, int | np.integer) or draws < 1:
            raise ValueError(f"draws must be a whole number of at least 1, not {draws!r}")
        seed = choose_seed(seed)
        rng = np.random.default_rng(seed)

        def fitted(model: Model, data: MortalityData) -> Projection:
            return sample_model(replace(model, data=data), int(rng.integers(2**31)), sampler, cores)

        weights = self._weights(fitted, rng)
        # Shuffled, so that a thinned stack keeps the proportions.
        member = rng.permutation(np.searchsorted(weights.cumsum(), (np.arange(draws) + 0.5) / draws))
        members = {}
        position = np.zeros(draws, int)
        for i, (name, model) in enumerate(self.models.items()):
            if count := int((member == i).sum()):
                members[name] = fitted(model, self.data).thin(count)
                position[member == i] = np.arange(count) % members[name].draws
        by_draw = {"member": member[None], "position": position[None]}
        groups = {
            "/": xr.Dataset(attrs={"seed": seed}),
            "posterior": xr.Dataset(
                {name: (("chain", "draw"), x) for name, x in by_draw.items()},
                {"chain": [0], "draw": np.arange(draws)},
            ),
            "estimates": xr.Dataset({"weight": ("model", weights)}, {"model": list(self.models)}),
        }
        listed = ", ".join(f"{name} {weight:.0%}" for name, weight in zip(self.models, weights, strict=True))
        keep([Note(f"The stack's weights are: {listed}.", caution=False)])
        verdicts = {name: fit.convergence for name, fit in members.items()}
        verdict = Convergence(
            problems=tuple(f"{name}: {text}" for name, each in verdicts.items() for text in each.problems),
            advice=tuple(dict.fromkeys(text for each in verdicts.values() for text in each.advice)),
            statement="Converged: so has every model that has a weight.",
        )
        return StackFit(self, xr.DataTree.from_dict(groups), verdict, members=members)

    def _weights(
        self, fitted: Callable[[Model, MortalityData], Projection], rng: np.random.Generator
    ) -> np.ndarray:
        if not (origins := recent_origins(self.data)):
            raise DataError(f"A stack needs {FEWEST_YEARS} years of data to learn weights.")
        forecasts = []
        outcomes = []
        for origin in origins:
            past, later = split(self.data, origin, max(HELD_OUT), None)
            deaths = later.deaths.values.sum(axis=-1)
            exposure = later.exposure.values
            seen = np.isfinite(deaths)
            by_model = []
            for name, model in self.models.items():
                with apart():
                    fit = fitted(model, past)
                    years_ahead = simulate_later(fit, later, 0.0, rng)
                    counts = np.stack([counts.sum(axis=-1) for counts, _ in years_ahead], axis=1)
                if not fit.convergence.converged:
                    note(f"The weight of {name} rests on a fit to {origin} that had not converged.")
                some = rng.permutation(counts)[:1000, seen]
                by_model.append(np.log(np.maximum(some, 0.5) / exposure[seen]))
            forecasts.append(by_model)
            outcomes.append(np.log(np.maximum(deaths[seen], 0.5) / exposure[seen]))
        return best_weights(np.concatenate(forecasts, axis=-1), np.concatenate(outcomes))


def best_weights(forecasts: np.ndarray, outcomes: np.ndarray) -> np.ndarray:
    """Those of the lowest CRPS, Σ wₖ E|Xₖ − y| − ½ ΣΣ wₖ wₗ E|Xₖ − X′ₗ|, for draws (model, draw, cell)."""
    count = len(forecasts)
    others = np.roll(forecasts, 1, axis=1)
    misses = np.abs(forecasts - outcomes).mean(axis=(1, 2))
    gaps = np.array([[np.abs(one - other).mean() for other in others] for one in forecasts])
    found = scipy.optimize.minimize(
        lambda w: (w @ misses - w @ gaps @ w / 2) / misses.min(),
        np.full(count, 1 / count),
        method="SLSQP",
        bounds=[(0, 1)] * count,
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
        tol=1e-10,
    ).x.clip(0)
    return found / found.sum()


@dataclass(frozen=True, eq=False, repr=False)
class StackFit(Projection):
    """Each draw is a draw of one of the ``members``, which are the fits that have a weight."""

    model: Stack
    members: Mapping[str, Projection] = field(default_factory=dict, kw_only=True)

    @property
    def model_weights(self) -> pd.Series:
        """The weight of each model."""
        return self.idata["estimates"]["weight"].to_series()

    @property
    def stochastic(self) -> bool:
        return any(fit.stochastic for fit in self.members.values())

    @property
    def cell_noise(self) -> float:
        weights = self.model_weights
        return float(np.sqrt(sum(weights[name] * fit.cell_noise**2 for name, fit in self.members.items())))

    def cautions(self, last_year: float, use: Use = "rates") -> list[str]:
        return [
            Note(f"{name}, in the stack:", text)
            for name, fit in self.members.items()
            for text in fit.cautions(last_year, use)
        ]

    def describe(self) -> dict[str, object]:
        return {
            "model": "a stack",
            **{f"weight of {name}": f"{w:.0%}" for name, w in self.model_weights.items()},
        }

    def save(self, path: str | os.PathLike[str], *, data: bool | None = None, force: bool = False) -> None:
        """Write one NetCDF file that `load` reads. The options are those of `Fit.save`."""
        from mortality_ppl.storage.fits import save

        save(self, path, data, force)

    @cached_property
    def _members(self) -> dict[str, Projection]:
        """As random as the stack. The stack gives their verdicts."""
        fits = {name: replace(fit, convergence=Convergence()) for name, fit in self.members.items()}
        if np.isinf(self.random_years):
            return fits
        return {name: central(fit, int(self.random_years)) for name, fit in fits.items()}

    def _gathered(self, values_of: Callable[[Projection], np.ndarray]) -> np.ndarray:
        member = self.posterior["member"].values
        position = self.posterior["position"].values
        names = self.model_weights.index
        found = None
        for i in np.unique(member):
            values = values_of(self._members[names[i]])
            if found is None:
                found = np.empty((*member.shape, *values.shape[2:]))
            found[member == i] = values.reshape(-1, *values.shape[2:])[position[member == i]]
        assert found is not None
        return found

    def _rates(self, years: np.ndarray) -> np.ndarray:
        return self._gathered(lambda fit: central_rates(fit, years))

    def _weights(self, years: np.ndarray) -> np.ndarray:
        return self._gathered(lambda fit: fit.weights(years).values)

    def _variances(self) -> np.ndarray:
        return self._gathered(lambda fit: fit.variances().values)

    def __repr__(self) -> str:
        return "\n".join([f"StackFit ({self.draws:,} draws)", str(self.convergence), *self.notes])
