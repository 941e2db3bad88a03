"""The additive Poisson-gamma model, with the ways to fit it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from mortality_ppl.common.display import as_html
from mortality_ppl.common.machine import one_blas_thread
from mortality_ppl.common.randomness import choose_seed
from mortality_ppl.common.verdict import Convergence
from mortality_ppl.fitting.experience_fit import fit_of
from mortality_ppl.fitting.fit import Fit
from mortality_ppl.fitting.plausibility import judged
from mortality_ppl.inference import estimation
from mortality_ppl.inference._kernel.density import Kernel
from mortality_ppl.inference.chains import Backend, Sampler, Settings
from mortality_ppl.inference.convergence import diagnose
from mortality_ppl.inference.mode import UNSETTLED
from mortality_ppl.inference.sampling import Located, has_nested_variances, sample_with_pymc
from mortality_ppl.model.anchor import Anchor
from mortality_ppl.model.design import Design, model_facts
from mortality_ppl.model.graph import DATA, build, is_surface
from mortality_ppl.model.priors import Prior
from mortality_ppl.model.specification import Specification, check_curve_parameters
from mortality_ppl.notes import Note, Option, keep, keeps_notes, note

# --------------------
# What a user brings back from PyMC: a graph that they have changed, or their own draws of it.


def check_graph(design: Design, graph: pm.Model) -> None:
    if not set(design.free) <= set(graph.named_vars):
        raise ValueError("graph must come from this model's build()")
    _compare_data(design, {data.name: data.eval() for data in graph.data_vars if data.name in DATA})


def given_groups(design: Design, idata: xr.DataTree) -> dict[str, xr.Dataset]:
    """Every group of these draws, without the posterior's rates and weights."""
    groups = {name: group.to_dataset() for name, group in idata.children.items()}
    posterior = groups.get("posterior", xr.Dataset())
    if missing := [name for name in design.free if name not in posterior]:
        raise ValueError(f"these are not draws of this model: they lack {', '.join(missing)}")
    surfaces = [name for name, values in posterior.items() if is_surface(str(name), values.dims[2:])]
    groups["posterior"] = posterior.drop_vars(surfaces)
    constant = groups.get("constant_data", xr.Dataset())
    if "mask" in constant:  # the graph's data, and not those of another fit
        data = {name: constant[name].values for name in DATA if name in constant}
        if "deaths" in groups.get("observed_data", ()):
            data["observed_deaths"] = groups["observed_data"]["deaths"].values
        _compare_data(design, data)
    return groups


def _compare_data(design: Design, data: Mapping[str, np.ndarray]) -> None:
    own = dict(zip(DATA, design.counts, strict=True))
    if changed := [name for name, values in data.items() if not np.array_equal(values, own[name])]:
        note(
            f"The graph's data differ from the model's, in {', '.join(changed)}. The draws follow the "
            "graph's data. The realised factors, the checks and the saved data follow the model's."
        )


# --------------------
# The additive Poisson-gamma model, with the ways to fit it.


@dataclass(frozen=True, eq=False, repr=False)
class AdditiveModel(Specification):
    """Deaths by cause as Poisson counts with mean E m w Λ, where each Λ is a gamma factor with mean 1.

    The rate is m = F(α + trend + γ), with F the Laplace distribution function, and w holds the causes'
    shares. Each factor is drawn afresh each year, and all ages and sexes share it.

    By default the trend and the shares are stochastic, for forecasts and capital. ``trend=mp.ArctanTrend()``
    gives the paper's model, whose trend β T and weights w = softmax(u + v T) are fixed curves.

    Parameters
    ----------
    data
        Deaths and exposure.
    risk_factors
        The causes with a common factor. By default all but "other"; ``[]`` for none.
    trend
        The trend family of the death rate. If none is given it is `StochasticTrend`, unless an option asks
        for a part of the paper's model, and so chooses `ArctanTrend`: ``weight_trend``, ``cohort``,
        ``smoothing``, ``anchor_factors``, flat ``priors``, or a prior for β or v.
    weight_trend
        The clock T of the weights; its ζ and η are the paper's φ and ψ. If it is given, the shares
        follow this fixed curve even under a `StochasticTrend`.
    cohort
        Add an effect γ of the birth year, with mean 0 and no slope.
    likelihood
        "poisson"; "binomial", which takes the exposure as the number of lives and m as q; or
        "binomial-initial", which takes E + N/2 lives. The Binomial ones have no factors.
    smoothing
        Gaussian smoothing priors across ages.
    priors
        Replacements by parameter name, or "flat" for the paper's. `parameter_priors` shows them all.
    explicit_factors
        Sample the factors as variables instead of integrating them out. It is slower, and gives the
        same posterior.
    anchor_factors
        Hold each factor's mean over the years at 1 and its slope at 0, by a prior. By default this is
        done, with a warning, only where the factors would otherwise drift away.
    components
        Further parts of the log death rate or of the shares, such as a `Covariate` or your own `Component`.

    Examples
    --------
    >>> data = mp.simulate_population(seed=1, years=(2000, 2019), causes=[]).select(ages=(70, None))
    >>> fit = mp.AdditiveModel(data).sample(seed=1, sampler="laplace")
    >>> fit.convergence.converged, fit.rates(2030).dims
    (True, ('chain', 'draw', 'year', 'sex', 'age'))
    >>> paper = mp.AdditiveModel(data, trend=mp.ArctanTrend()).optimize()
    >>> paper.posterior["beta"].dims
    ('chain', 'draw', 'sex', 'age')
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        design = Design(self)
        design.check_variables()
        known = design.parameters
        chosen = self.priors if isinstance(self.priors, Mapping) else {}
        check_curve_parameters(self, chosen, known)
        if unknown := [name for name in chosen if name not in known]:
            raise ValueError(f"no parameter {unknown} takes a prior; this model has {list(known)}")
        if idle := design.idle_smoothing():
            note(idle, UserWarning)

    @cached_property
    def parameter_priors(self) -> dict[str, Prior]:
        """The prior of every free parameter, defaults included."""
        return Design(self).priors

    def build(self, term: Callable[[], Any] | None = None) -> pm.Model:
        """A PyMC model with named dims, for ``pm.sample`` or for `sample` as ``graph``. You may add to it.

        It holds "observed_deaths", "exposure" and "mask" as data, and names m and w "rate" and "weight".
        Building it finds the mode, for transforms that make the posterior near standard normal.

        ``term`` is called inside the model. It may declare variables, and returns what to add to the trend,
        which is about the log death rate: anything that broadcasts to (year, sex, age).
        """
        design = Design(self)
        check_curve_parameters(self, design.smoothed, design.parameters)
        density = estimation.density_of(design)
        coordinates = estimation.search_coordinates(density, {"": design})
        return build(design, term=term, coordinates=coordinates)

    @keeps_notes
    def from_draws(self, idata: xr.DataTree) -> Fit:
        """A fit, with a verdict, from another sampler's draws of `build`'s model, such as ``pm.sample``'s.

        It keeps every group of ``idata``. The posterior loses "rate" and "weight", which the fit computes.
        """
        design = Design(self)
        groups = given_groups(design, idata)
        stats = groups.get("sample_stats", xr.Dataset())
        verdict = diagnose(groups["posterior"], stats, estimation.hard_parameters(design))
        groups["posterior"] = estimation.with_factors(design, groups["posterior"], np.random.default_rng(0))
        return _fit(design, groups, verdict, method="given")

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
    ) -> Fit:
        """Draw from the posterior, and warn if the draws may not represent it.

        ``draws`` are kept for each chain, one in every ``thin``. The same ``seed`` gives the same
        draws on any number of ``cores``. Options left at None are chosen to suit the posterior.

        ``sampler="laplace"`` gives draws from an approximation, several times as fast, and
        checks it against the posterior. It has no use for ``tune``, ``target_accept`` or ``thin``.

        ``graph`` is the result of `build`, with whatever you have added to it.

        ``backend="pymc"`` runs ``pm.sample`` on `build`'s model, with PyMC's own NUTS or Metropolis.
        """
        settings = Settings(draws, chains, sampler, tune, target_accept, thin, cores, progress, backend)
        seed = choose_seed(seed)
        rng = np.random.default_rng(seed)
        if graph is not None:
            check_graph(Design(self), graph)
        if backend == "pymc":
            return _sample_graph(self, settings, graph, seed)
        with one_blas_thread():
            design, located = locate(self, settings, graph=graph)
            drawn = located.sample(settings, rng, estimation.hard_parameters(design))
            density = located.density
            expected = None
            if isinstance(density, Kernel) and design.factors:
                expected = density.expected_by_factor(drawn.points, settings.workers)
            posterior = estimation.with_factors(design, drawn.posterior, rng, expected)
        groups = {"posterior": posterior, **drawn.groups}
        return _fit(design, groups, drawn.convergence, method=sampler, seed=seed)

    @keeps_notes
    def optimize(self) -> Fit:
        """The posterior mode, as a fit with one draw. With ``priors="flat"`` it is maximum likelihood."""
        with one_blas_thread():
            design, located = locate(self, Settings(1, 1), jacobian=False)
        posterior = estimation.with_factors(design, located.mode(), None)
        convergence = Convergence()
        if not located.settled:
            causes = [text for name, text in estimation.hard_parameters(design).items() if name in posterior]
            convergence = Convergence(problems=(UNSETTLED,), advice=tuple(causes))
        groups = {"posterior": posterior, "standard_errors": located.standard_errors()}
        return _fit(design, groups, convergence, method="mode")

    def __repr__(self) -> str:
        lines = (f"{name}: {text}" for name, text in model_facts(Design(self)).items())
        return "\n  ".join(["AdditiveModel", *lines]) + f"\n{self.data}"

    def _repr_html_(self) -> str:
        return as_html(repr(self))


def _sample_graph(model: Specification, settings: Settings, graph: pm.Model | None, seed: int) -> Fit:
    """`AdditiveModel.sample` with PyMC as the backend."""
    rng = np.random.default_rng(seed)
    with one_blas_thread():
        if graph is None:
            design, located = locate(model, settings)
            graph = build(design, coordinates=estimation.standard_coordinates(located, {"": design}))
        else:
            design = _checked_design(model, settings)
        drawn = sample_with_pymc(graph, settings, rng, estimation.hard_parameters(design))
        groups = {"posterior": estimation.with_factors(design, drawn.posterior, rng), **drawn.groups}
    return _fit(design, groups, drawn.convergence, method=settings.sampler, seed=seed, backend="pymc")


def _checked_design(model: Specification, settings: Settings) -> Design:
    """The design, after whatever there is to say of it before a fit."""
    design = Design(model)
    settings.check_memory(design.size)
    design.check()
    # Not when the model is made, since a saved fit may hold such smoothing and must load.
    check_curve_parameters(model, design.smoothed, design.parameters)
    if idle := design.idle_smoothing():
        keep([idle])
    for text in design.warnings():
        note(text)
    return design


def locate(
    model: Specification, settings: Settings, *, jacobian: bool = True, graph: pm.Model | None = None
) -> tuple[Design, Located]:
    """Find the mode, of this model or of the anchored one that has to take its place.

    Where latent paths have unknown variances, the mode is always that of the variances' logarithms.
    """
    design = _checked_design(model, settings)
    if graph is None and settings.backend == "compiled":
        estimation.note_general_route(design)
    on_logarithms = jacobian or has_nested_variances({"": design})
    density = estimation.density_of(design, jacobian=on_logarithms, graph=graph)
    located = Located.of(density, {"": design}, settings)
    if graph is None and model.anchor_factors is None and (adrift := _adrift(design, located.mode())):
        note(
            Note(
                f"The trend cannot follow these data: the factors of {', '.join(adrift)} drift away from 1 "
                "to make up for it, which would distort every rate and weight. They are held there instead",
                "by a prior (anchor_factors=True in Python). Fewer",
                Option("years"),
                "or",
                Option("ages"),
                "would suit the model.",
            )
        )
        return locate(replace(model, anchor_factors=True), settings, jacobian=jacobian)
    return design, located


def _adrift(design: Design, mode: xr.Dataset) -> list[str]:
    """The factors to anchor. With one cause a trend that the factor takes up fails the verdict instead."""
    return Anchor(design).adrift(mode, 2) if design.contrasts else []


def _fit(design: Design, groups: dict[str, xr.Dataset], convergence: Convergence, **attrs: object) -> Fit:
    fit = judged(fit_of(design.spec, estimation.tree(design, groups, **attrs), convergence))
    fit.convergence.warn()
    return fit
