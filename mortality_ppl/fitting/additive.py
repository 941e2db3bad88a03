"""The additive Poisson-gamma model, with the ways to fit it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pymc as pm
import xarray as xr

from mortality_ppl.common.display import as_html
from mortality_ppl.common.machine import one_blas_thread
from mortality_ppl.common.progress import shows_progress
from mortality_ppl.common.verdict import Convergence
from mortality_ppl.fitting.base import BayesianModel, arviz_tree, compare_data, fixed_values, with_factors
from mortality_ppl.fitting.experience_fit import fit_of
from mortality_ppl.fitting.fit import Fit
from mortality_ppl.fitting.plausibility import judged
from mortality_ppl.inference.chains import Draws, Settings
from mortality_ppl.inference.convergence import diagnose
from mortality_ppl.inference.graph_density import with_fixed
from mortality_ppl.inference.mode import NO_MODE
from mortality_ppl.inference.posterior import Posterior, note_general_route
from mortality_ppl.model.anchor import Anchor
from mortality_ppl.model.design import Design, model_facts
from mortality_ppl.model.formulas import Array
from mortality_ppl.model.graph import is_surface
from mortality_ppl.model.priors import Prior
from mortality_ppl.model.specification import Specification, check_curve_parameters
from mortality_ppl.notes import Note, Option, keep, keeps_notes, note


@dataclass(frozen=True, eq=False, repr=False)
class AdditiveModel(Specification, BayesianModel[Fit]):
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
        if unused := design.unused_smoothing():
            note(unused, UserWarning)

    @cached_property
    def parameter_priors(self) -> dict[str, Prior]:
        """The prior of every free parameter, defaults included."""
        return Design(self).priors

    @shows_progress("Building the graph")
    def build(self, term: Callable[[], Array] | None = None) -> pm.Model:
        """The model in PyMC, for ``pm.sample`` or for `sample` as ``graph``. You may add to it.

        Building it finds the mode, for transforms that make the posterior near standard normal.

        Parameters
        ----------
        term
            It is called inside the model, and may declare variables. It returns what to add to the trend,
            which is about the log death rate: anything that broadcasts to (year, sex, age).

        Returns
        -------
        pymc.Model
            With named dims. It holds "observed_deaths", "exposure" and "mask" as data, and names m and w
            "rate" (year, sex, age) and "weight" (year, sex, age, cause).

        Examples
        --------
        >>> data = mp.simulate_population(seed=1, causes=[]).select(ages=(80, None))
        >>> mp.AdditiveModel(data, trend=mp.ArctanTrend()).build().free_RVs
        [alpha, beta]
        """
        design = Design(self)
        check_curve_parameters(self, design.smoothed, design.parameters)
        return Posterior({"": design}).build(term)

    @keeps_notes
    def from_draws(self, idata: xr.DataTree) -> Fit:
        """A fit, with a verdict, from another sampler's draws of `build`'s model.

        Parameters
        ----------
        idata
            An ArviZ tree with a group "posterior", such as ``pm.sample`` gives.

        Returns
        -------
        Fit
            It keeps every group of ``idata``. The posterior loses "rate" and "weight", which it computes.

        Examples
        --------
        >>> data = mp.simulate_population(seed=1, causes=[]).select(ages=(80, None))
        >>> model = mp.AdditiveModel(data, trend=mp.ArctanTrend())
        >>> model.from_draws(model.sample(seed=1, sampler="laplace").idata).method
        'given'
        """
        design = Design(self)
        groups = {name: group.to_dataset() for name, group in idata.children.items()}
        draws = groups.get("posterior", xr.Dataset())
        data = [groups[name] for name in ("constant_data", "observed_data") if name in groups]
        given = {str(name): x.values for group in data for name, x in group.items()}
        fixed = fixed_values(design, given)
        if missing := [name for name in design.free if name not in draws and name not in fixed]:
            raise ValueError(f"these are not draws of this model: they lack {', '.join(missing)}")
        if "mask" in given:  # the graph's data, and not those of another fit
            compare_data(design, given)
        surfaces = [name for name, values in draws.items() if is_surface(str(name), values.dims[2:])]
        draws = with_fixed(draws.drop_vars(surfaces), fixed)
        verdict = diagnose(draws, groups.get("sample_stats", xr.Dataset()), Posterior({"": design}).hints)
        groups["posterior"] = with_factors(design, draws, np.random.default_rng(0))
        fit = _fit(design, groups, verdict, method="given")
        fit.convergence.warn()
        return fit

    @shows_progress("Finding the mode")
    @keeps_notes
    def optimize(self) -> Fit:
        """Find the posterior mode. With ``priors="flat"`` it is maximum likelihood.

        Returns
        -------
        Fit
            With one draw, and with ``standard_errors`` from the curvature there.

        Examples
        --------
        >>> data = mp.simulate_population(seed=1, causes=[]).select(ages=(80, None))
        >>> mp.AdditiveModel(data, trend=mp.ArctanTrend()).optimize().standard_errors["beta"].dims
        ('sex', 'age')
        """
        with one_blas_thread():
            posterior = posterior_of(self, Settings(1, 1), jacobian=False)
            converged = posterior.coordinates.converged
        design = posterior.designs[""]
        mode = with_factors(design, posterior.mode(), None)
        hints = tuple(text for name, text in posterior.hints.items() if name in mode)
        verdict = Convergence() if converged else Convergence(problems=(NO_MODE,), advice=hints)
        groups = {"posterior": mode, "standard_errors": posterior.standard_errors()}
        fit = _fit(design, groups, verdict, method="mode")
        fit.convergence.warn()
        return fit

    def _posterior(self, settings: Settings, *, own_graph: bool) -> Posterior:
        return (
            Posterior({"": _checked_design(self, settings)}, settings)
            if own_graph
            else posterior_of(self, settings)
        )

    def _result(
        self, posterior: Posterior, draws: Draws, rng: np.random.Generator, attrs: Mapping[str, object]
    ) -> Fit:
        design = posterior.designs[""]
        expected = posterior.expected_by_factor(draws) if design.factors else None
        groups = {"posterior": with_factors(design, draws.posterior, rng, expected), **draws.groups}
        return _fit(design, groups, draws.convergence, **attrs)

    def __repr__(self) -> str:
        lines = (f"{name}: {text}" for name, text in model_facts(Design(self)).items())
        return "\n  ".join(["AdditiveModel", *lines]) + f"\n{self.data}"

    def _repr_html_(self) -> str:
        return as_html(repr(self))


def _checked_design(model: Specification, settings: Settings) -> Design:
    """The design, after whatever there is to say of it before a fit."""
    design = Design(model)
    settings.check_memory(design.size)
    design.check()
    # Not when the model is made, since a saved fit may hold such smoothing and must load.
    check_curve_parameters(model, design.smoothed, design.parameters)
    if unused := design.unused_smoothing():
        keep([unused])
    for text in design.warnings():
        note(text)
    return design


def posterior_of(model: Specification, settings: Settings, *, jacobian: bool = True) -> Posterior:
    """That of this model, or of the anchored one that has to take its place."""
    design = _checked_design(model, settings)
    if settings.backend == "compiled":
        note_general_route(design)
    posterior = Posterior({"": design}, settings, jacobian=jacobian)
    # With one cause, a trend that the factor takes up fails the verdict instead.
    may_anchor = model.anchor_factors is None and design.contrasts
    if may_anchor and (drifting := Anchor(design).drifting(posterior.mode(), 2)):
        note(
            Note(
                f"The trend cannot follow these data: the factors of {', '.join(drifting)} drift away from 1 "
                "to make up for it, which would distort every rate and weight. They are held there instead",
                "by a prior (anchor_factors=True in Python). Fewer",
                Option("years"),
                "or",
                Option("ages"),
                "would suit the model.",
            )
        )
        return posterior_of(replace(model, anchor_factors=True), settings, jacobian=jacobian)
    return posterior


def _fit(design: Design, groups: dict[str, xr.Dataset], convergence: Convergence, **attrs: object) -> Fit:
    return judged(fit_of(design.spec, arviz_tree(design, groups, **attrs), convergence))
