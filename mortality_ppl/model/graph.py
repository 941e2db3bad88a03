"""From a design to a PyMC model, which is the definition that any faster route is checked against.

It serves any list of components. `paper` spells out what it comes to for the paper's model.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from mortality_ppl.common.randomness import draw_binomial, draw_deaths, draw_factors, with_noise
from mortality_ppl.model import likelihood
from mortality_ppl.model.anchor import Anchor
from mortality_ppl.model.coordinates import ConjugateScale, Coordinates, Declarer, Softplus, takes_softplus
from mortality_ppl.model.design import CELL, POPULATION, Counts, Design
from mortality_ppl.model.formulas import Array, math_for
from mortality_ppl.model.regression import regress
from mortality_ppl.model.surface import TERM, symbolic_surface
from mortality_ppl.model.terms import Latent

SPREADS = ("sigma", "variance")
_SURFACES = {"rate": CELL[:3], "weight": CELL}
"""The graph names m and w, with these dims. A fit does not keep them: they are large, and it gives them."""
DATA = ("observed_deaths", "mask", "exposure")
"""The names of the graph's `Counts`."""


def build(
    design: Design, *, term: Callable[[], Array] | None = None, coordinates: Coordinates | None = None
) -> pm.Model:
    """The PyMC model. Without ``coordinates`` it is plain: each variable is on its usual scale."""
    design.check()
    with pm.Model() as model:
        builder = _Builder(design, declarer=Declarer(coordinates) if coordinates else None)
        builder.add_coords(list(design.coords))
        variance = builder.variance()
        builder.declare_scales()
        builder.declare_effects()
        _declare_deaths(builder, builder.log_rates(term), variance)
    return model


def build_joint(designs: Mapping[str, Design], coordinates: Coordinates | None = None) -> pm.Model:
    """Populations that share their factors. ``designs`` are by the prefix of their variables."""
    declarer = Declarer(coordinates) if coordinates else None
    builders = [_Builder(design, prefix, declarer) for prefix, design in designs.items()]
    with pm.Model() as model:
        shared = _Builder(builders[0].design, declarer=declarer)
        shared.add_coords(["factor"])
        variance = shared.variance()
        for builder in builders:
            builder.design.check()
            builder.add_coords(list(builder.design.coords))
            builder.declare_scales()
        totals = [_declare_population(builder) for builder in builders]
        deaths, expected = (pool_years(designs, each) for each in zip(*totals, strict=True))
        pm.Potential("factors", likelihood.gamma_mixing(deaths, expected, variance).sum())
    return model


def calendars(designs: Mapping[str, Design]) -> list[np.ndarray]:
    """For each population, the 0/1 matrix (any population's year, its own year)."""
    years = np.unique(np.concatenate([design.years for design in designs.values()]))
    return [(years[:, None] == design.years).astype(float) for design in designs.values()]


def pool_years(designs: Mapping[str, Design], totals: Sequence[Array]) -> Array:
    """Sum the populations' (..., year, factor) year by year."""
    return sum(calendar @ x for calendar, x in zip(calendars(designs), totals, strict=True))


def build_prior(design: Design) -> pm.Model:
    """The priors alone."""
    with pm.Model() as model:
        builder = _Builder(design)
        builder.add_coords(list(design.coords))
        builder.variance()
        builder.declare_scales()
        builder.declare_effects()
    return model


def scale_names(design: Design) -> list[str]:
    """The parameters that set the latent variables' variances, after those that pool them."""
    scales = [scale.name for latent in design.latents.values() for scale in latent.scales]
    return list(dict.fromkeys([*design.pools.values(), *design.pools, *scales]))


def is_surface(name: str, dims: Sequence[Hashable]) -> bool:
    """Whether a variable is one of the `_SURFACES`, of any population."""
    own = name.rpartition(".")[2]
    prefix = name.removesuffix(own)
    return own in _SURFACES and [dim for dim in dims if dim != POPULATION] == [
        prefix + dim for dim in _SURFACES[own]
    ]


def kept_variables(model: pm.Model) -> list[Array]:
    """The variables that a fit keeps."""
    dims = model.named_vars_to_dims
    derived = [x for x in model.deterministics if not is_surface(x.name, dims.get(x.name, ()))]
    return [*model.free_RVs, *derived]


@dataclass
class _Builder:
    """Declares a design in the open PyMC model. ``prefix`` keeps apart the populations of a joint model.

    The steps come in this order: `variance`, `declare_scales`, `declare_effects` and `log_rates`.
    """

    design: Design
    prefix: str = ""
    declarer: Declarer | None = None
    values: dict[str, Array] = field(default_factory=dict)

    def add_coords(self, dims: Sequence[str]) -> None:
        for dim in dims:
            pm.modelcontext(None).add_coord(self.prefix + dim, self.design.coords[dim])

    def variance(self) -> Array:
        """Declare σ² for each factor, whichever of σ and σ² has the prior."""
        if "variance" in self.design.parameters:
            variance = self._parameter("variance")
            self._record("sigma", pt.sqrt(variance), ["factor"])
            return variance
        return self._parameter("sigma") ** 2 if self.design.factors else pt.zeros(0)

    def declare_scales(self) -> None:
        for name in scale_names(self.design):
            self.values[name] = self._parameter(name)

    def declare_effects(self) -> None:
        """Declare the latent variables, the other parameters of m and w, and their smoothing."""
        design = self.design
        values = self.values
        latents = {self.prefix + name: name for name in design.latents}
        for label in self.declarer.in_order(list(latents)) if self.declarer else latents:
            name = latents[label]
            values[name] = self._latent(name, design.latents[name])
        for name in design.parameters:
            if name not in SPREADS and name not in values:
                values[name] = self._parameter(name)
        for name, contrasted in design.contrasted.items():
            values[name] = self._record(name, contrasted.basis @ values[name], [contrasted.dim])
        for name, penalty in design.penalties.items():
            moved = pt.moveaxis(values[name] - penalty.origin, penalty.axis, -1)
            rows = moved.reshape((-1, penalty.root.shape[1]))
            pm.Potential(f"{self.prefix}{name}_smoothing", -pt.sum((rows @ penalty.root.T) ** 2))

    def log_rates(self, term: Callable[[], Array] | None = None) -> Array:
        """Name m and w, and return log(m w) as (year, sex, age, cause)."""
        design = self.design
        added = 0.0
        if term is not None:
            everywhere = pt.as_tensor(term()) + pt.zeros(design.shape(CELL[:3]))
            added = self._record(TERM, everywhere, CELL[:3])
        log_rate, log_weight = symbolic_surface(design, self.values, added)
        logs = []
        for name, dims, logarithm in (
            ("rate", design.cell[:-1], log_rate),
            ("weight", design.cell, log_weight),
        ):
            if self.prefix + name not in pm.modelcontext(None).named_vars:  # a user's own may have the name
                # So the deaths descend from the named variable. PyTensor cancels the logarithm.
                logarithm = pt.log(self._record(name, pt.exp(logarithm + pt.zeros(design.shape(dims))), dims))
            logs.append(logarithm)
        return logs[0][..., None] + logs[1]

    def counts(self) -> Counts:
        """Declare the data, which ``pm.set_data`` can then replace."""
        arrays = []
        for name, values in zip(DATA, self.design.counts, strict=True):
            dims = self._labels(self.design.cell[: values.ndim])
            arrays.append(pm.Data(self.prefix + name, values.astype(float), dims=dims, shape=values.shape))
        deaths, mask, exposure = arrays
        return Counts(deaths, mask * (exposure > 0)[..., None], exposure)

    def anchor(self, counts: Counts, log_expected: Array) -> None:
        design = self.design
        if design.spec.anchor_factors and design.factors:
            # The anchor compares with the design's deaths, which those of the graph may have replaced.
            surplus = design.by_factor(counts.seen * (counts.deaths - pt.exp(log_expected)))
            pm.Potential(f"{self.prefix}anchor", Anchor(design).log_prior(design.factor_deaths - surplus))

    def factors(self, variance: Array) -> Array:
        """Declare Λ as (year, factor)."""
        arguments = {"alpha": 1 / variance, "beta": 1 / variance}
        dims = self.design.free["lambda"]
        return self._declare("lambda", pm.Gamma, arguments, dims, conjugate_scale(self.design))

    def _latent(self, name: str, latent: Latent) -> Array:
        parts = [x.weight * self.values[x.name].ravel()[x.element] ** 2 for x in latent.scales]
        sigma = pt.sqrt(sum(parts)) if parts else 1.0
        return self._declare(name, pm.Normal, {"mu": 0, "sigma": sigma}, latent.dims)

    def _parameter(self, name: str) -> Array:
        design = self.design
        dims = design.parameters[name].dims
        if name in design.correlated:
            return self._declare(name, pm.MatrixNormal, design.correlated[name].matrix_arguments(), dims)
        family = design.priors[name].distribution
        arguments = design.prior_arguments(name)
        if name in design.pools:
            arguments["mu"] = arguments.get("mu", 0.0) + pt.log(self.values[design.pools[name]])
        transform = Softplus() if takes_softplus(name, family) else None
        try:
            return self._declare(design.sampled_name(name), getattr(pm, family), arguments, dims, transform)
        except (TypeError, ValueError) as error:
            raise design.unsuitable(name, error) from error

    def _declare(
        self,
        name: str,
        family: type[pm.Distribution],
        arguments: dict[str, Array],
        dims: Sequence[str],
        transform: Transform | None = None,
    ) -> Array:
        options = {**arguments, "shape": self.design.shape(dims)}
        if self.declarer is not None:
            return self.declarer.declare(
                self.prefix + name, family.dist(**options), self._labels(dims), transform
            )
        if transform is not None:
            options["default_transform"] = transform
        return family(self.prefix + name, dims=self._labels(dims), **options)

    def _record(self, name: str, value: Array, dims: Sequence[str]) -> Array:
        return pm.Deterministic(self.prefix + name, value, dims=self._labels(dims))

    def _labels(self, dims: Sequence[str]) -> tuple[str, ...]:
        return tuple(self.prefix + dim for dim in dims)


def log_exposure(counts: Counts) -> Array:
    """log E as (year, sex, age, 1), and 0 in masked cells."""
    math = math_for(counts.exposure)
    return math.log(math.where(counts.exposure > 0, counts.exposure, 1.0))[..., None]


def conjugate_scale(design: Design) -> ConjugateScale:
    return ConjugateScale(design.factor_deaths, design.by_factor(regress(design).expected))


def _declare_deaths(builder: _Builder, log_rates: Array, variance: Array) -> None:
    """Observe the deaths, one vector a year: shared factors make the cells of a year dependent."""
    design = builder.design
    counts = builder.counts()
    noise = design.cell_noise
    loading = design.loading
    if design.binomial:
        family, signature = "Binomial", "(s,a,c),(s,a,c),(s,a)"
        arguments = [log_rates, counts.seen, counts.exposure]
        logp, draw = partial(_binomial_logp, noise), partial(_binomial_draw, noise)
    else:
        log_expected = log_rates + log_exposure(counts)
        builder.anchor(counts, log_expected)
        if "lambda" in design.free:
            log_expected = log_expected + pt.log(likelihood.by_cause(builder.factors(variance), loading))
            loading = loading[:, :0]  # given the factors, none is left to integrate out
        family, signature = "Poisson", "(s,a,c),(s,a,c)"
        arguments = [log_expected, counts.seen]
        if loading.size:
            family, signature = "PoissonGamma", f"{signature},(k)"
            arguments.append(variance)
        logp, draw = partial(_poisson_logp, noise, loading), partial(_poisson_draw, noise, loading)
    pm.CustomDist(
        "deaths",
        *arguments,
        logp=logp,
        random=draw,
        signature=f"{signature}->(s,a,c)",
        class_name=f"Double{family}" if noise.any() else family,
        observed=counts.deaths,
        dims=design.cell,
        shape=design.shape(design.cell),
        dtype="float64",
    )


def _declare_population(builder: _Builder) -> tuple[Array, Array]:
    """Declare its effects and its likelihood without factors. It returns N and ρ as (year, factor)."""
    builder.declare_effects()
    counts = builder.counts()
    deaths = counts.seen * counts.deaths
    log_expected = builder.log_rates() + log_exposure(counts)
    builder.anchor(counts, log_expected)
    pm.Potential(f"{builder.prefix}deaths", likelihood.poisson_cells(deaths, log_expected, counts.seen).sum())
    return builder.design.by_factor(deaths), builder.design.by_factor(counts.seen * pt.exp(log_expected))


def _poisson_logp(
    noise: np.ndarray,
    loading: np.ndarray,
    value: Array,
    log_expected: Array,
    seen: Array,
    variance: Array = 0,
) -> Array:
    return likelihood.poisson_gamma(seen * value, log_expected, seen, variance, loading, noise)


def _poisson_draw(
    noise: np.ndarray,
    loading: np.ndarray,
    log_expected: np.ndarray,
    seen: np.ndarray,
    variance: np.ndarray | float = 0.0,
    *,
    rng: np.random.Generator,
    size: tuple[int, ...] | None,
) -> np.ndarray:
    years = log_expected.shape[:-3] if size is None else size
    factors = draw_factors(rng, np.broadcast_to(variance, (*years, loading.shape[1])))
    means = seen * np.exp(log_expected) * likelihood.by_cause(factors, loading)
    return draw_deaths(rng, means, noise=noise)[0].astype(float)


def _binomial_logp(noise: np.ndarray, value: Array, log_rates: Array, seen: Array, lives: Array) -> Array:
    return likelihood.binomial(seen * value, log_rates, seen, lives, noise[..., 0]).sum(axis=(-2, -1))


def _binomial_draw(
    noise: np.ndarray,
    log_rates: np.ndarray,
    seen: np.ndarray,
    lives: np.ndarray,
    *,
    rng: np.random.Generator,
    size: tuple[int, ...] | None,
) -> np.ndarray:
    rate = seen * np.exp(log_rates)
    rate = rate if size is None else np.broadcast_to(rate, (*size, *rate.shape[-3:]))
    return draw_binomial(rng, with_noise(rng, rate, noise), lives).astype(float)
