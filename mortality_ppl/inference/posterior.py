"""A model's posterior: its density, its mode, its PyMC graph and its draws. Every fit goes through here."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from mortality_ppl.common.machine import one_blas_thread
from mortality_ppl.inference._kernel.density import Kernel, is_built_in
from mortality_ppl.inference.chains import Draws, Settings
from mortality_ppl.inference.density import Density, Standardised
from mortality_ppl.inference.graph_coordinates import graph_coordinates
from mortality_ppl.inference.graph_density import Target
from mortality_ppl.inference.laplace import sample_with_laplace, widened
from mortality_ppl.inference.mode import find_mode, standard_errors
from mortality_ppl.inference.recentring import Recentred, Variances, recentre
from mortality_ppl.inference.sampling import sample_with_chains, sample_with_pymc
from mortality_ppl.model.coordinates import Coordinates
from mortality_ppl.model.design import Design
from mortality_ppl.model.formulas import Array
from mortality_ppl.model.graph import SPREADS, build, build_joint
from mortality_ppl.model.regression import starting_values
from mortality_ppl.model.surface import expected_by_factor
from mortality_ppl.notes import Note, Option, note, state

_PLAIN_GRAPH = (
    "The posterior's mode was not found, so the graph's variables are on their usual scales. "
    "It is the same model, but PyMC's samplers will find it hard."
)


@dataclass(frozen=True)
class Posterior:
    """Each step is taken when it is first needed.

    Attributes
    ----------
    designs
        By the prefix of their variables: "" for one design, and "name." for each of a joint model.
    graph, fixed
        A PyMC model to take the place of the designs' own, and the variables that it has fixed.
    jacobian
        As for `Target`. Where latent paths have unknown variances, the mode is always that of their logs.
    """

    designs: Mapping[str, Design]
    settings: Settings = field(default_factory=Settings)
    graph: pm.Model | None = None
    fixed: xr.Dataset | None = None
    jacobian: bool = True

    @cached_property
    def density(self) -> Density:
        jacobian = self.jacobian or self._is_hierarchical
        if self.graph is None and "" in self.designs:
            return density_of(self.designs[""], jacobian=jacobian)
        start: dict[str, np.ndarray] = {}
        for prefix, design in self.designs.items():
            for name, value in starting_values(design.whole).items():
                start.setdefault(name if name in SPREADS else prefix + name, value)
        graph = build_joint(self.designs) if self.graph is None else self.graph
        return Target(graph, start, jacobian=jacobian, fixed=self.fixed)

    @cached_property
    def coordinates(self) -> Recentred:
        """Those around the mode, in which the posterior is near standard normal."""
        density = self.density
        if self._variances.weights.any():
            return recentre(density, self._variances, density.start, self.settings.workers)
        frame, converged = find_mode(density, density.start)
        return Recentred(Standardised.plain(density, frame), np.zeros_like(frame.centre), converged)

    @property
    def hints(self) -> dict[str, str]:
        """By parameter, what in the data or the model may keep it from converging."""
        return {
            prefix + name: f"{prefix[:-1]}: {text}" if prefix else text
            for prefix, design in self.designs.items()
            for name, text in _hints(design.whole).items()
        }

    def mode(self) -> xr.Dataset:
        """The model's variables at the mode, as one draw."""
        return self.density.dataset(self.coordinates.standardised.points(self.coordinates.mode[None, None]))

    def standard_errors(self) -> xr.Dataset:
        """Of the mode, from the curvature there."""
        return standard_errors(self.coordinates.standardised, self.coordinates.mode)

    def build(self, term: Callable[[], Array] | None = None) -> pm.Model:
        """The PyMC model, with transforms that standardise it, or a warning if the mode is not found."""
        with one_blas_thread():
            coordinates = self._graph_coordinates()
        if "" in self.designs:
            return build(self.designs[""], term=term, coordinates=coordinates)
        return build_joint(self.designs, coordinates)

    def sample(self, rng: np.random.Generator) -> Draws:
        settings = self.settings
        if settings.backend == "pymc" and self.graph is not None:
            return sample_with_pymc(self.graph, settings, rng, self.hints, self.fixed)
        coordinates = self.coordinates  # a search that fails is an error here, and only a warning in `build`
        if settings.backend == "pymc":
            return sample_with_pymc(self.build(), settings, rng, self.hints, None)
        if settings.sampler != "laplace":
            return sample_with_chains(widened(coordinates, rng, settings.workers), settings, rng, self.hints)
        if len(self._variances.positions) and not coordinates.standardised.variances:
            coordinates = recentre(self.density, self._variances, self._point, settings.workers)
        stochastic = self.designs.get("") if self._is_hierarchical else None
        return sample_with_laplace(coordinates, settings, rng, self.hints, stochastic)

    def expected_by_factor(self, draws: Draws) -> np.ndarray:
        """ρ of the one design: (chain, draw, year, factor)."""
        if draws.points is not None and isinstance(self.density, Kernel):
            return self.density.expected_by_factor(draws.points, self.settings.workers)
        return expected_by_factor(self.designs[""], draws.posterior)

    @property
    def _is_hierarchical(self) -> bool:
        return any(latent.scales for design in self.designs.values() for latent in design.latents.values())

    @cached_property
    def _variances(self) -> Variances:
        return Variances.of(self.density, self.designs)

    @property
    def _point(self) -> np.ndarray:
        """The mode, as a vector for `density`."""
        return self.coordinates.standardised.points(self.coordinates.mode)

    def _graph_coordinates(self) -> Coordinates | None:
        density = self.density  # what it refuses is an error, and no failed search
        try:
            Settings(draws=1, chains=1).check_memory(len(density.start))
            return graph_coordinates(density, self._point, self.designs)
        except ValueError as error:
            note(f"{_PLAIN_GRAPH} The search said: {error}.")
            return None


def density_of(design: Design, *, jacobian: bool = True) -> Density:
    """The compiled kernel where it covers the model, and the PyMC graph elsewhere."""
    if not is_built_in(design):
        return Target(build(design), starting_values(design.whole), jacobian=jacobian)
    design.check()
    return Kernel(design, starting_values(design.whole), jacobian=jacobian)


def note_general_route(design: Design) -> None:
    """Name what keeps a model off the compiled route, if anything does."""
    if is_built_in(design):
        return

    spec = design.spec

    def is_compiled(**changes: Any) -> bool:
        return is_built_in(Design(replace(spec, **changes)))

    if is_compiled(priors=None):
        chosen = spec.priors if isinstance(spec.priors, Mapping) else {}
        reasons = [
            f"the prior {x} of {name}" for name, x in chosen.items() if not is_compiled(priors={name: x})
        ]
    elif is_compiled(priors=None, components=()):
        general = [x for x in spec.components if not is_compiled(priors=None, components=[x])]
        reasons = [f"the component {type(x).__name__}" for x in general]
    else:
        reasons = [f"the trend {type(spec.trend).__name__}"]
    text = f"The compiled route does not cover {' or '.join(reasons)}."
    state(text, "The general route was taken: it has the same posterior, and is slower.")


def _hints(design: Design) -> dict[str, str]:
    deaths = design.counts.deaths
    seen = design.counts.seen
    grid = design.data.deaths
    found: dict[str, str] = {}
    sparse = np.argwhere(deaths.sum(axis=0) < 5)
    if len(sparse):
        sex, age, cause = sparse[0]
        found["alpha"] = Note(
            f"The data are sparse: {len(sparse)} series have under five deaths in all, the first being "
            f"{grid['sex'].values[sex]}, age {design.data.age_labels[age]}, {design.causes[cause]}.",
            "Use",
            Option("group_ages"),
            ",",
            Option("merge_causes"),
            "or",
            Option("smoothing"),
            ".",
        )
    if design.factors and (years := int(seen.any(axis=(1, 2, 3)).sum())) < 10:
        found["sigma"] = f"{years} years say little about the factors' variances: give sigma a tighter prior."
    if design.spec.priors == "flat":
        found["variance"] = "Flat priors can leave the posterior improper: try the default priors."
    found["zeta"] = found["phi"] = (
        "Data say little about where a trend bends: smooth zeta and eta, or fix them."
    )
    return found
