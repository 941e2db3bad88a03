"""Several populations that share a trend, and stay together."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property

import numpy as np
import pymc as pm

from mortality_ppl.common.machine import one_blas_thread
from mortality_ppl.common.randomness import choose_seed
from mortality_ppl.data.mortality import MortalityData
from mortality_ppl.data.populations import on_one_grid
from mortality_ppl.fitting.additive import AdditiveModel
from mortality_ppl.fitting.fit import Fit
from mortality_ppl.fitting.plausibility import judged_together
from mortality_ppl.inference import estimation
from mortality_ppl.inference.chains import Backend, Sampler, Settings
from mortality_ppl.inference.sampling import Draws, Located, Sampled, sample_with_pymc
from mortality_ppl.model.design import POPULATION
from mortality_ppl.model.graph import build
from mortality_ppl.model.group import GroupDesign, member_trends
from mortality_ppl.model.presets.stochastic import StochasticTrend
from mortality_ppl.model.priors import Prior
from mortality_ppl.notes import Note, keeps_notes, note
from mortality_ppl.projection.populations import GroupFit


@dataclass(frozen=True, eq=False, repr=False)
class CoherentModel:
    """Countries, regions or groups that share a trend, good and bad years, and cohort effects.

    Each population's log rate is the group's plus a gap. One part of the gap lasts, one closes over about 60
    years and one over about 20. The data decide how large each part is. With several causes, the shares are
    built in the same way.

    Parameters
    ----------
    data
        Each population's deaths and exposure, by name. They need the same sexes, age groups and causes.
        Their years may differ: each is given the years of all, masked where it has none.
    trend
        The options of the shared trend.
    priors
        Replacements by parameter name. `parameter_priors` shows them all.

    Examples
    --------
    >>> options = {"years": (2000, 2011), "causes": []}
    >>> data = {name: mp.simulate_population(seed=seed, **options) for seed, name in enumerate("AB")}
    >>> old = {name: each.select(ages=(80, None), sexes="male") for name, each in data.items()}
    >>> fits = mp.CoherentModel(old).sample(seed=1, sampler="laplace")
    >>> (fits["A"].rates(2030) / fits["B"].rates(2030)).dims
    ('chain', 'draw', 'year', 'sex', 'age')
    """

    data: Mapping[str, MortalityData]
    _: KW_ONLY
    trend: StochasticTrend = field(default_factory=StochasticTrend)
    priors: Mapping[str, Prior] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "data", on_one_grid(self.data))
        if type(self.trend) is not StochasticTrend or self.trend.revision < 3:
            raise TypeError(f"trend must be today's StochasticTrend, not {self.trend!r}")
        if not isinstance(self.priors, Mapping | None):
            raise TypeError(f"priors must be a mapping from parameters to a Prior each, not {self.priors!r}")

    @cached_property
    def parameter_priors(self) -> dict[str, Prior]:
        """The prior of every free parameter, defaults included. The populations share them all."""
        return self._design().priors

    def build(self) -> pm.Model:
        """As `AdditiveModel.build`. The data, the rates and the gaps have a first dim "population"."""
        design = self._design()
        coordinates = estimation.search_coordinates(estimation.density_of(design), {"": design})
        return build(design, coordinates=coordinates)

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
        settings = Settings(draws, chains, sampler, tune, target_accept, thin, cores, progress, backend)
        seed = choose_seed(seed)
        design = self._design()
        settings.check_memory(design.size, design.size if backend == "pymc" else design.template.size)
        design.check()
        for text in design.warnings():
            note(text)
        with one_blas_thread():
            drawn = _draw(design, settings, np.random.default_rng(seed))
        attrs = {"method": sampler, "seed": seed, "fitted_jointly": ", ".join(self.data)}
        if backend == "pymc":
            attrs["backend"] = backend
        fits = {}
        for name, member in design.members.items():
            posterior = drawn.posterior.sel({POPULATION: name}, drop=True)
            tree = estimation.tree(member, {"posterior": posterior, **drawn.groups}, **attrs)
            fits[name] = Fit(member.spec, tree, drawn.convergence, notes=_carried_forward(member.data))
        result = GroupFit(judged_together(fits, drawn.convergence, same_variances=True), self)
        result.convergence.warn()
        return result

    def _design(self) -> GroupDesign:
        trends = member_trends(self.trend, self.data)
        models = {
            name: AdditiveModel(data, trend=trend, risk_factors=(), priors=self.priors)
            for (name, data), trend in zip(self.data.items(), trends, strict=True)
        }
        return GroupDesign(models)

    def __repr__(self) -> str:
        return f"CoherentModel of {', '.join(self.data)}, with {self.trend!r}"


def _draw(design: GroupDesign, settings: Settings, rng: np.random.Generator) -> Draws | Sampled:
    causes = estimation.hard_parameters(design.whole)
    if settings.backend == "compiled":
        estimation.note_general_route(design.template)
    located = Located.of(estimation.density_of(design), {"": design}, settings)
    if settings.backend == "compiled":
        return located.sample(settings, rng, causes)
    graph = build(design, coordinates=estimation.standard_coordinates(located, {"": design}))
    return sample_with_pymc(graph, settings, rng, causes)


def _carried_forward(data: MortalityData) -> tuple[str, ...]:
    years = data.deaths["year"].values
    last = years[data.observed.any(("sex", "age", "cause")).values][-1]
    if last == years[-1]:
        return ()
    text = f"Its data end in {last}. Its rates up to {years[-1]} come from the other populations' data."
    return (Note(text, caution=False),)
