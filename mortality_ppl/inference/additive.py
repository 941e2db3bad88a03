"""The additive Poisson-gamma model, with the ways to fit it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pymc as pm
import xarray as xr
from threadpoolctl import threadpool_limits

from mortality_ppl.display import as_html
from mortality_ppl.errors import DataWarning, warn
from mortality_ppl.inference import estimation
from mortality_ppl.inference.convergence import Convergence
from mortality_ppl.inference.fit import Fit
from mortality_ppl.inference.mode import Frame, standard_errors
from mortality_ppl.inference.moments import starting_values
from mortality_ppl.inference.recentring import locate
from mortality_ppl.inference.samplers import Settings, sample_target
from mortality_ppl.inference.target import Density
from mortality_ppl.model.anchor import Anchor
from mortality_ppl.model.graph import build
from mortality_ppl.model.specification import Specification


@dataclass(frozen=True, eq=False, repr=False)
class AdditiveModel(Specification):
    """Deaths by cause as Poisson counts with mean E m w Λ, where each Λ is a gamma factor with mean 1.

    The rate is m = F(α + trend + γ), with F the Laplace distribution function, and the weights are
    w = softmax(u + v T). Each factor is drawn afresh each year, and all ages and sexes share it.

    Parameters
    ----------
    data
        Deaths and exposure.
    risk_factors
        The causes with a common factor. By default all but "other"; ``[]`` for none.
    trend
        The trend family of the death rate.
    weight_trend
        The clock T of the weights; its ζ and η are the paper's φ and ψ.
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
    """

    def build(self) -> pm.Model:
        """A plain PyMC model with named dims."""
        return build(self)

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
    ) -> Fit:
        """Draw from the posterior, and warn if the chains have not converged.

        ``draws`` are kept for each chain, one in every ``thin``. The same ``seed`` gives the same
        draws on any number of ``cores``. Options left at None are chosen to suit the posterior.
        """
        settings = Settings(draws, chains, sampler, tune, target_accept, thin, cores, progress)
        seed = estimation.choose_seed(seed)
        rng = np.random.default_rng(seed)
        with threadpool_limits(1, "blas"):
            model, target, frame, _ = self._locate()
            causes = estimation.hard_parameters(model)
            posterior, stats, convergence = sample_target(target, frame, settings, rng, causes)
            posterior = estimation.with_factors(model, posterior, rng)
        return model._fit(
            {"posterior": posterior, "sample_stats": stats}, convergence, method=sampler, seed=seed
        )

    def optimize(self) -> Fit:
        """The posterior mode, as a fit with one draw. With ``priors="flat"`` it is maximum likelihood."""
        with threadpool_limits(1, "blas"):
            model, target, frame, found = self._locate(jacobian=False)
        posterior = estimation.with_factors(model, target.dataset(frame.centre[None, None]), None)
        convergence = Convergence()
        if not found:
            causes = [text for name, text in estimation.hard_parameters(model).items() if name in posterior]
            convergence = Convergence(
                problems=("The search for the mode did not settle.",), advice=tuple(causes)
            )
        groups = {"posterior": posterior, "standard_errors": standard_errors(target, frame)}
        return model._fit(groups, convergence, method="mode")

    def _locate(self, *, jacobian: bool = True) -> tuple[AdditiveModel, Density, Frame, bool]:
        """Find the mode, of this model or of the anchored one that has to take its place."""
        graph = self.build()
        precisions = estimation.factor_precisions(self, graph)
        target, frame, found = locate(graph, starting_values(self), jacobian=jacobian, others=precisions)
        if self.anchor_factors is None and (
            adrift := self._adrift(target.dataset(frame.centre[None, None]), 2)
        ):
            warn(
                f"The trend cannot follow these data: the factors of {', '.join(adrift)} drift away from 1 "
                "to make up for it, which would distort every rate and weight. Fitting with "
                "anchor_factors=True, which holds them there. Fewer years or ages would suit the model.",
                DataWarning,
            )
            return replace(self, anchor_factors=True)._locate(jacobian=jacobian)
        return self, target, frame, found

    def _adrift(self, posterior: xr.Dataset, limit: float) -> list[str]:
        if not self.factors:
            return []
        some = posterior.isel(draw=slice(None, None, 1 + posterior.sizes["draw"] // 25))
        return Anchor(self).adrift(estimation.expected_by_factor(self, some).mean(axis=(0, 1)), limit)

    def _fit(self, groups: dict[str, xr.Dataset], convergence: Convergence, **attrs: object) -> Fit:
        if adrift := self._adrift(groups["posterior"], 4):
            problem = (
                f"The factors of {', '.join(adrift)} lie far from 1, so the rates and weights miss the data."
            )
            advice = (*convergence.advice, "Try anchor_factors=True, or fewer years or ages.")
            convergence = replace(convergence, problems=(*convergence.problems, problem), advice=advice)
        convergence.warn()
        return Fit(self, estimation.tree(self, groups, **attrs), convergence)

    def __repr__(self) -> str:
        lines = (f"{name}: {text}" for name, text in self._facts().items())
        return "\n  ".join(["AdditiveModel", *lines]) + f"\n{self.data}"

    def _repr_html_(self) -> str:
        return as_html(repr(self))

    def _facts(self) -> dict[str, object]:
        return {
            "likelihood": self.likelihood + ", cohort effects" * self.cohort,
            "factors": (", ".join(self.factors) or "none") + " (anchored)" * bool(self.anchor_factors),
            "trend": self.trend,
            **({"weight trend": self.weight_trend} if self._contrasts else {}),
            "priors": ", ".join(f"{name} ~ {prior}" for name, prior in self.parameter_priors.items()),
            "smoothing": self.smoothing or "none",
        }
