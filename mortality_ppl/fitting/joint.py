"""Several populations fitted together, through the factors that they share."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pymc as pm
import xarray as xr

from mortality_ppl.common.blas import one_blas_thread
from mortality_ppl.common.seeds import choose_seed
from mortality_ppl.fitting import estimation
from mortality_ppl.fitting.additive import AdditiveModel, locate
from mortality_ppl.fitting.density.target import Target
from mortality_ppl.fitting.fit import Fit
from mortality_ppl.fitting.moments import starting_values
from mortality_ppl.fitting.sampling.samplers import Located
from mortality_ppl.fitting.sampling.settings import Sampler, Settings
from mortality_ppl.model import graph, likelihood
from mortality_ppl.model.arrays import Array
from mortality_ppl.model.design import Design
from mortality_ppl.model.graph import SPREADS, Builder
from mortality_ppl.model.surface import expected_by_factor
from mortality_ppl.notes import keeps_notes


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
            shared = Builder(Design(self._first))
            shared.add_coords(["factor"])
            variance, expected = shared.variance(), []
            for name, model in self.models.items():
                design = Design(model)
                design.check()
                deaths, seen, _ = design.counts
                builder = Builder(design, f"{name}.")
                builder.add_coords(list(design.coords))
                log_expected = builder.log_rates() + graph.log_exposure(design)
                builder.anchor(log_expected)
                pm.Potential(f"{name}.deaths", likelihood.poisson_cells(deaths, log_expected, seen).sum())
                expected.append(graph.expected_by_factor(design, log_expected))
            pm.Potential(
                "factors", likelihood.gamma_mixing(self._deaths, self._pool(expected), variance).sum()
            )
        return joint

    @keeps_notes
    def sample(
        self,
        draws: int = 1000,
        *,
        chains: int = 4,
        sampler: Sampler = "nuts",
        seed: int | None = None,
        tune: int | None = None,
        target_accept: float | None = None,
        thin: int | None = None,
        cores: int | None = None,
        progress: bool = True,
    ) -> dict[str, Fit]:
        """A fit for each population, with matching draws and one verdict. See `AdditiveModel.sample`."""
        settings = Settings(draws, chains, sampler, tune, target_accept, thin, cores, progress)
        seed = choose_seed(seed)
        rng = np.random.default_rng(seed)
        settings.check_memory(sum(Design(model).size for model in self.models.values()))
        with one_blas_thread():
            designs = {name: locate(model, settings)[0] for name, model in self.models.items()}
            start = {key: x for key, x in starting_values(Design(self._first)).items() if key in SPREADS}
            causes: dict[str, str] = {}
            for name, design in designs.items():
                start |= {f"{name}.{key}": value for key, value in starting_values(design).items()}
                causes |= {
                    f"{name}.{key}": f"{name}: {x}" for key, x in estimation.hard_parameters(design).items()
                }
            anchored = {
                name: replace(self.models[name], anchor_factors=design.spec.anchor_factors)
                for name, design in designs.items()
            }
            target = Target(JointModel(anchored).build(), start)
            located = Located.of(
                target, {f"{name}.": design for name, design in designs.items()}, settings.workers
            )
            _, joint, groups, convergence = located.sample(settings, rng, causes)
        convergence.warn()
        own = {name: _population(joint, name) for name in self.models}
        expected = self._pool([expected_by_factor(designs[name], own[name]) for name in own])
        factors = likelihood.realised_factors(
            rng, self._deaths, expected, joint["sigma"].values[:, :, None] ** 2
        )
        fits = {}
        for name, model in anchored.items():
            posterior = estimation.assign_factors(designs[name], own[name], self._calendar(model).T @ factors)
            attrs = {"method": sampler, "seed": seed, "fitted_jointly": ", ".join(self.models)}
            tree = estimation.tree(designs[name], {"posterior": posterior, **groups}, **attrs)
            fits[name] = Fit(model, tree, convergence)
        return fits

    @property
    def _first(self) -> AdditiveModel:
        return next(iter(self.models.values()))

    @cached_property
    def _deaths(self) -> np.ndarray:
        return self._pool([Design(model).factor_deaths for model in self.models.values()])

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
    own = joint[[key for key in map(str, joint) if key.startswith(prefix) or key in SPREADS]]
    return own.rename(
        {key: key.removeprefix(prefix) for key in map(str, own.variables) if key.startswith(prefix)}
    )
