"""Several populations fitted together, through the factors that they share."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import pymc as pm
import xarray as xr
from threadpoolctl import threadpool_limits

from mortality_ppl.inference import estimation
from mortality_ppl.inference.additive import AdditiveModel
from mortality_ppl.inference.fit import Fit
from mortality_ppl.inference.moments import starting_values
from mortality_ppl.inference.recentring import locate
from mortality_ppl.inference.samplers import Settings, sample_target
from mortality_ppl.model import graph, likelihood
from mortality_ppl.model.arrays import Array
from mortality_ppl.model.builder import Builder
from mortality_ppl.model.smoothing import Smoothing

_SHARED = ("sigma", "variance")


@dataclass(frozen=True, eq=False)
class JointModel:
    """Populations with their own rates and weights, and the same factor Λₖ(t) in each year.

    ``models`` maps a name to each population's model. They need the same factors, whose variances
    take the first model's prior; their years, sexes and ages may differ. No life may be counted in
    two of them: take an insurer's lives out of a population that holds them, unless they are few.
    """

    models: Mapping[str, AdditiveModel]

    def __post_init__(self) -> None:
        if not isinstance(self.models, Mapping) or len(self.models) < 2:
            raise ValueError("give at least two models by name, such as {'nation': a, 'insurer': b}")
        object.__setattr__(self, "models", dict(self.models))
        for name, model in self.models.items():
            if not (isinstance(name, str) and name.isidentifier()):
                raise ValueError(f"a population's name is made of letters, digits and _, unlike {name!r}")
            if not model.factors or model.factors != self._first.factors:
                raise ValueError(
                    f"the populations must share their factors, but {name} has {list(model.factors)} "
                    f"and the first has {list(self._first.factors)}"
                )
            if model.explicit_factors:
                raise ValueError(f"{name}: a joint model integrates the factors out; drop explicit_factors")

    def build(self) -> pm.Model:
        """A plain PyMC model. Each population's names begin with its own, as in ``nation.alpha``."""
        with pm.Model() as joint:
            shared = Builder(self._first.parameter_priors, Smoothing())
            shared.add_coords(factor=self._first.factors)
            variance = graph.declare_variance(shared, self._first)
            expected = []
            for name, model in self.models.items():
                model._check_data()
                deaths, seen, _ = model._counts
                builder = graph.open_builder(model, f"{name}.")
                log_expected = graph.declare_rates(builder, model) + graph.log_exposure(model)
                if model.anchor_factors:
                    graph.declare_anchor(builder, model, log_expected)
                pm.Potential(f"{name}.deaths", likelihood.poisson_cells(deaths, log_expected, seen).sum())
                expected.append(graph.expected_by_factor(model, log_expected))
            pm.Potential(
                "factors", likelihood.gamma_mixing(self._deaths, self._pool(expected), variance).sum()
            )
        return joint

    def sample(
        self,
        draws: int = 1000,
        *,
        chains: int = 4,
        sampler: Literal["nuts", "metropolis"] = "nuts",
        seed: int | None = None,
        tune: int | None = None,
        target_accept: float | None = None,
        thin: int | None = None,
        cores: int | None = None,
        progress: bool = True,
    ) -> dict[str, Fit]:
        """A fit for each population, with matching draws and one verdict. See `AdditiveModel.sample`."""
        settings = Settings(draws, chains, sampler, tune, target_accept, thin, cores, progress)
        seed = estimation.choose_seed(seed)
        rng = np.random.default_rng(seed)
        start = {key: x for key, x in starting_values(self._first).items() if key in _SHARED}
        causes: dict[str, str] = {}
        for name, model in self.models.items():
            start |= {f"{name}.{key}": value for key, value in starting_values(model).items()}
            causes |= {
                f"{name}.{key}": f"{name}: {x}" for key, x in estimation.hard_parameters(model).items()
            }
        with threadpool_limits(1, "blas"):
            models = {name: model._locate()[0] for name, model in self.models.items()}
            target, frame, _ = locate(JointModel(models).build(), start)
            joint, stats, convergence = sample_target(target, frame, settings, rng, causes)
        convergence.warn()
        own = {name: _population(joint, name) for name in self.models}
        expected = self._pool([estimation.expected_by_factor(self.models[name], own[name]) for name in own])
        factors = likelihood.realised_factors(
            rng, self._deaths, expected, joint["sigma"].values[:, :, None] ** 2
        )
        fits = {}
        for name, model in models.items():
            posterior = estimation.assign_factors(model, own[name], self._calendar(model).T @ factors)
            attrs = {"method": sampler, "seed": seed, "fitted_jointly": ", ".join(self.models)}
            tree = estimation.tree(model, {"posterior": posterior, "sample_stats": stats}, **attrs)
            fits[name] = Fit(model, tree, convergence)
        return fits

    @property
    def _first(self) -> AdditiveModel:
        return next(iter(self.models.values()))

    @cached_property
    def _deaths(self) -> np.ndarray:
        return self._pool([model._factor_deaths for model in self.models.values()])

    def _calendar(self, model: AdditiveModel) -> np.ndarray:
        """The 0/1 matrix (any population's year, this population's year)."""
        years = np.unique(np.concatenate([each.data.deaths["year"] for each in self.models.values()]))
        return (years[:, None] == model.data.deaths["year"].values).astype(float)

    def _pool(self, totals: Sequence[Array]) -> Array:
        """Sum the populations' (..., year, factor) year by year."""
        return sum(self._calendar(model) @ x for model, x in zip(self.models.values(), totals, strict=True))


def _population(joint: xr.Dataset, name: str) -> xr.Dataset:
    """One population's variables and the shared ones, under the names that its own model uses."""
    prefix = f"{name}."
    own = joint[[key for key in map(str, joint) if key.startswith(prefix) or key in _SHARED]]
    return own.rename(
        {key: key.removeprefix(prefix) for key in map(str, own.variables) if key.startswith(prefix)}
    )
