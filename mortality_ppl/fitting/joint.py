"""Several populations fitted together, through the factors that they share."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pymc as pm
import xarray as xr

from mortality_ppl.common.machine import one_blas_thread
from mortality_ppl.common.randomness import choose_seed
from mortality_ppl.fitting.additive import AdditiveModel, locate
from mortality_ppl.fitting.fit import Fit
from mortality_ppl.fitting.plausibility import judged_together
from mortality_ppl.inference import estimation
from mortality_ppl.inference.chains import Backend, Sampler, Settings
from mortality_ppl.inference.graph_density import Target
from mortality_ppl.inference.sampling import Draws, Located, Sampled, sample_with_pymc
from mortality_ppl.model import graph, likelihood
from mortality_ppl.model.coordinates import Coordinates, Declarer
from mortality_ppl.model.design import Design
from mortality_ppl.model.formulas import Array
from mortality_ppl.model.graph import SPREADS, Builder
from mortality_ppl.model.presets.stochastic import StochasticTrend
from mortality_ppl.model.regression import starting_values
from mortality_ppl.model.surface import expected_by_factor
from mortality_ppl.model.trend import PAPERS_TREND
from mortality_ppl.notes import Note, keeps_notes
from mortality_ppl.projection.populations import GroupFit


@dataclass(frozen=True, eq=False)
class JointModel:
    """Populations with their own rates and weights, and the same factor Λₖ(t) in each year.

    ``models`` maps a name to each population's model. They need the same factors, whose variances
    take the first model's prior; their years, sexes and ages may differ. No life may be counted in
    two of them: take an insurer's lives out of a population that holds them, unless they are few.

    It extends the paper's model, so give each one ``trend=mp.ArctanTrend()``. A `StochasticTrend` is refused,
    as the populations' futures would be independent: `CoherentModel` keeps them together.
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
        """As `AdditiveModel.build`. Each population's names begin with its own, as in ``nation.alpha``."""
        self._check_trends()
        designs = {f"{name}.": Design(model) for name, model in self.models.items()}
        return self._graph(designs, estimation.search_coordinates(self._target(designs), designs))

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
        backend: Backend = "compiled",
    ) -> GroupFit:
        """A fit for each population, with matching draws and one verdict. See `AdditiveModel.sample`."""
        self._check_trends()
        settings = Settings(draws, chains, sampler, tune, target_accept, thin, cores, progress, backend)
        seed = choose_seed(seed)
        rng = np.random.default_rng(seed)
        settings.check_memory(sum(Design(model).size for model in self.models.values()))
        with one_blas_thread():
            designs = {name: locate(model, settings)[0] for name, model in self.models.items()}
            drawn = self._draw({f"{name}.": design for name, design in designs.items()}, settings, rng)
        own = {name: _population(drawn.posterior, name) for name in self.models}
        expected = self._pool([expected_by_factor(designs[name], own[name]) for name in own])
        variance = drawn.posterior["sigma"].values[:, :, None] ** 2
        factors = likelihood.realised_factors(rng, self._deaths, expected, variance)
        attrs = {"method": sampler, "seed": seed, "fitted_jointly": ", ".join(self.models)}
        if backend == "pymc":
            attrs["backend"] = backend
        fits = {}
        for name, model in self.models.items():
            design = designs[name]
            posterior = estimation.assign_factors(design, own[name], self._calendar(model).T @ factors)
            tree = estimation.tree(design, {"posterior": posterior, **drawn.groups}, **attrs)
            fits[name] = Fit(design.spec, tree, drawn.convergence)
        result = GroupFit(judged_together(fits, drawn.convergence, same_variances=False), self)
        result.convergence.warn()
        return result

    def _check_trends(self) -> None:
        """Not when the model is made, since a saved fit may have stochastic members and must load."""
        if names := [name for name, model in self.models.items() if isinstance(model.trend, StochasticTrend)]:
            raise ValueError(
                Note(
                    f"A JointModel cannot take the stochastic trend of {', '.join(names)}: it shares only "
                    "each year's factors, so the populations' futures would be independent. Use "
                    "CoherentModel, or give each model",
                    PAPERS_TREND,
                    ".",
                )
            )

    def _draw(
        self, designs: dict[str, Design], settings: Settings, rng: np.random.Generator
    ) -> Draws | Sampled:
        """Here and below, ``designs`` are by the prefix of their variables."""
        causes = {}
        for name, (prefix, design) in zip(self.models, designs.items(), strict=True):
            for parameter, cause in estimation.hard_parameters(design).items():
                causes[prefix + parameter] = f"{name}: {cause}"
        located = Located.of(self._target(designs), designs, settings)
        if settings.backend == "compiled":
            return located.sample(settings, rng, causes)
        standardised = self._graph(designs, estimation.standard_coordinates(located, designs))
        return sample_with_pymc(standardised, settings, rng, causes)

    def _target(self, designs: dict[str, Design]) -> Target:
        start = {name: x for name, x in starting_values(Design(self._first)).items() if name in SPREADS}
        for prefix, design in designs.items():
            start |= {prefix + name: x for name, x in starting_values(design).items()}
        return Target(self._graph(designs, None), start)

    def _graph(self, designs: dict[str, Design], coordinates: Coordinates | None) -> pm.Model:
        declarer = Declarer(coordinates) if coordinates else None
        builders = [Builder(design, prefix, declarer) for prefix, design in designs.items()]
        with pm.Model() as joint:
            shared = Builder(Design(self._first), declarer=declarer)
            shared.add_coords(["factor"])
            variance = shared.variance()
            for builder in builders:
                builder.design.check()
                builder.add_coords(list(builder.design.coords))
                builder.declare_scales()
            totals = [_declare_population(builder) for builder in builders]
            deaths = self._pool([total.deaths for total in totals])
            expected = self._pool([total.expected for total in totals])
            pm.Potential("factors", likelihood.gamma_mixing(deaths, expected, variance).sum())
        return joint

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


class _Totals(NamedTuple):
    """Observed and expected deaths, as (year, factor)."""

    deaths: Array
    expected: Array


def _declare_population(builder: Builder) -> _Totals:
    """Declare its effects, and the likelihood that its deaths would have without factors."""
    builder.declare_effects()
    counts = builder.counts()
    deaths = counts.seen * counts.deaths
    log_expected = builder.log_rates() + graph.log_of_exposure(counts)
    builder.anchor(counts, log_expected)
    pm.Potential(f"{builder.prefix}deaths", likelihood.poisson_cells(deaths, log_expected, counts.seen).sum())
    expected = counts.seen * pm.math.exp(log_expected)
    return _Totals(builder.design.by_factor(deaths), builder.design.by_factor(expected))


def _population(joint: xr.Dataset, name: str) -> xr.Dataset:
    """One population's variables and the shared ones, under the names that its own model uses."""
    prefix = f"{name}."
    own = joint[[key for key in map(str, joint) if key.startswith(prefix) or key in SPREADS]]
    names = [key for key in map(str, own.variables) if key.startswith(prefix)]
    return own.rename({key: key.removeprefix(prefix) for key in names})
