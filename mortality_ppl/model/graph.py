"""From a design to a PyMC model, which is the definition that any faster route is checked against."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from mortality_ppl.common.chance import draw_binomial, draw_factors
from mortality_ppl.model import likelihood
from mortality_ppl.model.anchor import Anchor
from mortality_ppl.model.arrays import Array
from mortality_ppl.model.design import CELL, Design
from mortality_ppl.model.regression import regress
from mortality_ppl.model.surface import TERM, symbolic_surface
from mortality_ppl.model.transforms import ConjugateScale, Softplus, takes_softplus

SPREADS = ("sigma", "variance")


def build(design: Design, *, observe: bool = True, term: Callable[[], Array] | None = None) -> pm.Model:
    """The PyMC model, or its priors alone."""
    if observe:
        design.check()
    with pm.Model() as model:
        builder = Builder(design)
        builder.add_coords(list(design.coords))
        log_rates, variance = builder.log_rates(term), builder.variance()
        if observe:
            _declare_deaths(builder, log_rates, variance)
    return model


@dataclass
class Builder:
    """Declares a design in the open PyMC model. ``prefix`` keeps apart the populations of a joint model."""

    design: Design
    prefix: str = ""
    values: dict[str, Array] = field(default_factory=dict)

    def add_coords(self, dims: Sequence[str]) -> None:
        for dim in dims:
            pm.modelcontext(None).add_coord(self.prefix + dim, self.design.coords[dim])

    def log_rates(self, term: Callable[[], Array] | None = None) -> Array:
        """Declare the parameters of m and w, and return log(m w) as (year, sex, age, cause)."""
        design, values = self.design, self.values
        for name in design.parameters:
            if name not in SPREADS:
                values[name] = self._free(name)
        for name, latent in design.latents.items():
            parts = [scale.weight * values[scale.name].ravel()[scale.element] ** 2 for scale in latent.scales]
            sigma = pt.sqrt(sum(parts)) if parts else 1.0
            values[name] = pm.Normal(self.prefix + name, 0, sigma, **self._layout(latent.dims))
        for name, contrasted in design.contrasted.items():
            values[name] = self._record(name, contrasted.basis @ values[name], contrasted.dim)
        for name, (root, axis, origin) in design.penalties.items():
            rows = pt.moveaxis(values[name] - origin, axis, -1).reshape((-1, root.shape[1]))
            pm.Potential(f"{self.prefix}{name}_smoothing", -pt.sum((rows @ root.T) ** 2))
        added = 0.0
        if term is not None:
            everywhere = pt.as_tensor(term()) + pt.zeros(design.shape(CELL[:3]))
            added = pm.Deterministic(TERM, everywhere, dims=CELL[:3])
        log_rate, log_weight = symbolic_surface(design, values, added)
        return log_rate[..., None] + log_weight

    def variance(self) -> Array:
        """Declare σ² for each factor, whichever of σ and σ² has the prior."""
        if "variance" in self.design.parameters:
            variance = self._free("variance")
            self._record("sigma", pt.sqrt(variance), "factor")
            return variance
        return self._free("sigma") ** 2 if self.design.factors else pt.zeros(0)

    def anchor(self, log_expected: Array) -> None:
        if self.design.spec.anchor_factors and self.design.factors:
            log_prior = Anchor(self.design).log_prior(expected_by_factor(self.design, log_expected))
            pm.Potential(f"{self.prefix}anchor", log_prior)

    def _free(self, name: str) -> Array:
        design, prior = self.design, self.design.priors[name]
        options = design.prior_arguments(name) | self._layout(design.parameters[name].dims)
        if name in design.pools:
            options["mu"] = options.get("mu", 0.0) + pt.log(self.values[design.pools[name]])
        if name in design.correlated:
            arguments = design.correlated[name].matrix_arguments()
            return pm.MatrixNormal(
                self.prefix + name, **arguments, **self._layout(design.parameters[name].dims)
            )
        if takes_softplus(name, prior.distribution):
            options["default_transform"] = Softplus()
        try:
            return getattr(pm, prior.distribution)(self.prefix + design.sampled_name(name), **options)
        except (TypeError, ValueError) as error:
            raise design.unsuitable(name, error) from error

    def _record(self, name: str, value: Array, dim: str) -> Array:
        return pm.Deterministic(self.prefix + name, value, dims=self.prefix + dim)

    def _layout(self, dims: Sequence[str]) -> dict[str, Any]:
        return {"dims": tuple(self.prefix + dim for dim in dims), "shape": self.design.shape(dims)}


def expected_by_factor(design: Design, log_expected: Array) -> Array:
    """ρ as (year, factor)."""
    return (design.counts.seen * pt.exp(log_expected)).sum(axis=(1, 2)) @ design.loading


def log_exposure(design: Design) -> np.ndarray:
    """log E as (year, sex, age, 1), and 0 in masked cells."""
    exposure = design.counts.exposure
    return np.log(np.where(exposure > 0, exposure, 1.0))[..., None]


def conjugate_scale(design: Design) -> ConjugateScale:
    return ConjugateScale(design.factor_deaths, regress(design).expected.sum(axis=(1, 2)) @ design.loading)


def _declare_deaths(builder: Builder, log_rates: Array, variance: Array) -> None:
    """Observe the deaths, one vector a year: shared factors make the cells of a year dependent."""
    design = builder.design
    deaths, seen, exposure = design.counts
    options = {"observed": deaths, "dims": CELL, "dtype": "float64"}
    if design.binomial:
        signature = "(s,a,c),(s,a,c),(s,a)->(s,a,c)"
        arguments = (log_rates, seen, exposure)
        pm.CustomDist(
            "deaths", *arguments, logp=_binomial_logp, random=_binomial_draw, signature=signature, **options
        )
        return
    log_expected, loading = log_rates + log_exposure(design), design.loading
    builder.anchor(log_expected)
    if "lambda" in design.free:
        shape, scale = 1 / variance, conjugate_scale(design)
        factors = pm.Gamma("lambda", shape, shape, dims=design.free["lambda"], default_transform=scale)
        log_expected = log_expected + pt.log(likelihood.by_cause(factors, loading))
        variance, loading = pt.zeros(0), loading[:, :0]

    def logp(value: Array, log_expected: Array, seen: Array, variance: Array) -> Array:
        return likelihood.poisson_gamma(value, log_expected, seen, variance, loading)

    def draw(log_expected: Any, seen: Any, variance: Any, rng: np.random.Generator, size: Any) -> np.ndarray:
        years = log_expected.shape[:-3] if size is None else size
        factors = draw_factors(rng, np.broadcast_to(variance, (*years, loading.shape[1])))
        return rng.poisson(seen * np.exp(log_expected) * likelihood.by_cause(factors, loading)).astype(float)

    signature = "(s,a,c),(s,a,c),(k)->(s,a,c)"
    pm.CustomDist(
        "deaths", log_expected, seen, variance, logp=logp, random=draw, signature=signature, **options
    )


def _binomial_logp(value: Array, log_rates: Array, seen: Array, lives: Array) -> Array:
    return likelihood.binomial(value, log_rates, seen, lives).sum(axis=(-2, -1))


def _binomial_draw(log_rates: Any, seen: Any, lives: Any, rng: np.random.Generator, size: Any) -> np.ndarray:
    rate = seen * np.exp(log_rates)
    rate = rate if size is None else np.broadcast_to(rate, (*size, *rate.shape[-3:]))
    return draw_binomial(rng, rate, lives).astype(float)
