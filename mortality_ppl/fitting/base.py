"""What the Bayesian models share: `sample`, the checks of a user's graph, and a fit's ArviZ tree."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from importlib.metadata import version
from typing import Protocol

import numpy as np
import pymc as pm
import xarray as xr

from mortality_ppl.common.machine import one_blas_thread
from mortality_ppl.common.progress import shows_progress
from mortality_ppl.common.randomness import choose_seed
from mortality_ppl.common.verdict import Convergence
from mortality_ppl.inference.chains import Backend, Draws, Sampler, Settings
from mortality_ppl.inference.posterior import Posterior
from mortality_ppl.model.design import Design
from mortality_ppl.model.graph import DATA, SPREADS, is_surface
from mortality_ppl.model.likelihood import realised_factors
from mortality_ppl.model.surface import TERM, expected_by_factor
from mortality_ppl.notes import keeps_notes, note


class _Judged(Protocol):
    @property
    def convergence(self) -> Convergence: ...


class BayesianModel[Result: _Judged](ABC):
    """A model says what its posterior is, and how draws of that become its kind of fit."""

    @shows_progress("Fitting")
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
        graph: pm.Model | None = None,
        backend: Backend = "compiled",
    ) -> Result:
        """Draw from the posterior, and warn if the draws may not represent it.

        Parameters
        ----------
        draws, chains
            The number of draws that each chain keeps, and of chains.
        sampler
            "nuts", "metropolis", or "laplace": draws from an approximation, several times as fast, which is
            checked against the posterior.
        seed, cores
            The same seed gives the same draws on any number of cores. By default all cores are used.
        tune, target_accept, thin
            The steps of tuning, NUTS's acceptance rate, and the steps for each kept draw. By default they are
            chosen to suit the posterior. Laplace's method has no use for them.
        progress
            Show progress after two seconds, on a terminal or in a notebook.
        graph
            The result of `build`, with whatever you have added, or fixed by ``pm.do`` or ``pm.observe``.
        backend
            "compiled", or "pymc" for ``pm.sample`` on `build`'s model, with PyMC's own NUTS or Metropolis.

        Returns
        -------
        Fit
            Its posterior has the dims (chain, draw, ...). A model of several populations gives a fit for each
            by name, with matching draws and one verdict.

        Examples
        --------
        >>> data = mp.simulate_population(seed=1, causes=[]).select(ages=(80, None))
        >>> fit = mp.AdditiveModel(data, trend=mp.ArctanTrend()).sample(500, seed=1, sampler="laplace")
        >>> fit.posterior["beta"].shape
        (4, 500, 2, 2)
        """
        settings = Settings(draws, chains, sampler, tune, target_accept, thin, cores, progress, backend)
        seed = choose_seed(seed)
        rng = np.random.default_rng(seed)
        attrs = {"method": sampler, "seed": seed, **({"backend": backend} if backend == "pymc" else {})}
        with one_blas_thread():
            posterior = self._posterior(settings, own_graph=graph is not None)
            if graph is not None:
                posterior = replace(posterior, graph=graph, fixed=_fixed_by(graph, posterior.designs))
            result = self._result(posterior, posterior.sample(rng), rng, attrs)
        result.convergence.warn()
        return result

    @abstractmethod
    def _posterior(self, settings: Settings, *, own_graph: bool) -> Posterior:
        """The posterior, after whatever there is to refuse or to say before a fit."""

    @abstractmethod
    def _result(
        self, posterior: Posterior, draws: Draws, rng: np.random.Generator, attrs: Mapping[str, object]
    ) -> Result:
        """The fit, judged for plausibility. ``attrs`` are for its ArviZ tree."""


def _fixed_by(graph: pm.Model, designs: Mapping[str, Design]) -> xr.Dataset:
    """The variables that ``pm.do`` or ``pm.observe`` has fixed. It refuses a graph that no fit can follow."""
    if not graph.free_RVs:
        raise ValueError("the graph has no free variable left to sample")
    known = {x.name: x for x in graph.data_vars} | {
        x.name: graph.rvs_to_values[x] for x in graph.observed_RVs
    }
    given = {name: x.eval(mode="FAST_COMPILE") for name, x in known.items()}
    # A fit computes the rates from the parameters, so it would miss a change to what lies between them.
    changed = [name for name in graph.named_vars if f"do_{name}" in graph.named_vars]
    changed += [name for name in given if is_surface(name, graph.named_vars_to_dims.get(name, ()))]
    fixed = xr.Dataset()
    for prefix, design in designs.items():
        if not {_in_graph(prefix, name) for name in design.free} <= graph.named_vars.keys():
            raise ValueError("graph must come from this model's build()")
        changed += ["sigma"] if "variance" in design.free and "sigma" in given else []
        compare_data(design, given, prefix)
        fixed.update(fixed_values(design, given, prefix))
    if changed:
        raise ValueError(
            f"a fit cannot follow this change to {changed[0]}: give pm.do or pm.observe the values of "
            "parameters or latent variables, and add a term to build() to shift the rates"
        )
    return fixed


def fixed_values(design: Design, given: Mapping[str, np.ndarray], prefix: str = "") -> xr.Dataset:
    """Those of the ``given`` arrays that are variables of the design, and what follows from them alone."""
    dims = {**design.free, "sigma": ("factor",), TERM: design.cell[:-1]}
    dims |= {name: (contrasted.dim,) for name, contrasted in design.contrasted.items()}
    values = {name: given[_in_graph(prefix, name)] for name in dims if _in_graph(prefix, name) in given}
    if "variance" in values:
        values["sigma"] = np.sqrt(values["variance"])
    for name, contrasted in design.contrasted.items():
        if design.sampled_name(name) in values:
            values.setdefault(name, contrasted.basis @ values[design.sampled_name(name)])
    fixed = xr.Dataset()
    for name, value in values.items():
        coords = [(dim if name in SPREADS else prefix + dim, design.coords[dim]) for dim in dims[name]]
        fixed[_in_graph(prefix, name)] = xr.DataArray(
            np.broadcast_to(value, design.shape(dims[name])), coords
        )
    return fixed


def compare_data(design: Design, given: Mapping[str, np.ndarray], prefix: str = "") -> None:
    """Warn if a graph's data and observations, by name, are not the design's."""
    found = {name: given.get(prefix + name) for name in DATA}
    found["observed_deaths"] = given.get(f"{prefix}deaths", found["observed_deaths"])
    pairs = zip(found.items(), design.counts, strict=True)
    if changed := [prefix + name for (name, x), own in pairs if x is not None and not np.array_equal(x, own)]:
        note(
            f"The graph's data differ from the model's, in {', '.join(changed)}. The draws follow the "
            "graph's data. The realised factors, the checks and the saved data follow the model's."
        )


def _in_graph(prefix: str, name: str) -> str:
    return name if name in SPREADS else prefix + name


def with_factors(
    design: Design,
    posterior: xr.Dataset,
    rng: np.random.Generator | None,
    expected: np.ndarray | None = None,
) -> xr.Dataset:
    """Add the realised factors: draws from their conjugate posterior, or without ``rng`` its mean."""
    if not design.factors or "lambda" in posterior:
        return posterior
    expected = expected_by_factor(design, posterior) if expected is None else expected
    variance = posterior["sigma"].values[:, :, None] ** 2
    return assign_factors(design, posterior, realised_factors(rng, design.factor_deaths, expected, variance))


def assign_factors(design: Design, posterior: xr.Dataset, values: np.ndarray) -> xr.Dataset:
    posterior = posterior.assign_coords(year=design.data.deaths["year"].values)
    return posterior.assign({"lambda": (("chain", "draw", "year", "factor"), values)})


def arviz_tree(design: Design, groups: Mapping[str, xr.Dataset], **attrs: object) -> xr.DataTree:
    """The ArviZ tree with these groups and the data, and what is needed to repeat the run."""
    versions = {
        f"{name}_version".replace("-", "_"): version(name) for name in ("mortality-ppl", "pymc", "numpy")
    }
    root = xr.Dataset(attrs={**attrs, **versions, "simulated": int(design.data.simulated)})
    children = dict(groups)
    data = {
        "observed_data": design.data.deaths.rename("deaths"),
        "constant_data": design.data.exposure.rename("exposure"),
    }
    for name, values in data.items():
        own = values.to_dataset().copy(deep=True)
        # A user's graph may have had data of its own, such as an opinion.
        others = groups.get(name, xr.Dataset()).drop_vars(list(own.variables), errors="ignore")
        children[name] = own.merge(others) if others else own
    return xr.DataTree.from_dict({"/": root, **children})
