"""Several populations that share a trend, and stay together."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property

import numpy as np
import pymc as pm

from mortality_ppl.common.progress import shows_progress
from mortality_ppl.data.mortality import MortalityData
from mortality_ppl.data.populations import check_order, on_one_grid
from mortality_ppl.fitting.additive import AdditiveModel
from mortality_ppl.fitting.base import BayesianModel, arviz_tree
from mortality_ppl.fitting.fit import Fit
from mortality_ppl.fitting.plausibility import judged_together
from mortality_ppl.inference.chains import Draws, Settings
from mortality_ppl.inference.posterior import Posterior, note_general_route
from mortality_ppl.model.components.base import Component
from mortality_ppl.model.components.covariate import Covariate
from mortality_ppl.model.design import POPULATION
from mortality_ppl.model.group import GroupDesign, can_be_shared, in_order, member_trends
from mortality_ppl.model.presets.stochastic import StochasticTrend
from mortality_ppl.model.priors import Prior
from mortality_ppl.model.specification import checked_components
from mortality_ppl.notes import Note, note
from mortality_ppl.projection.populations import GroupFit


@dataclass(frozen=True, eq=False, repr=False)
class CoherentModel(BayesianModel[GroupFit]):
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
    ordered
        The populations lie on a scale in the order given, as deciles of deprivation do. Their gaps then run
        smoothly over that order, in the past and the future. Rates may rise or fall along it.
    components
        Further parts of the log death rate or of the shares, whose variables the populations share. A
        `Covariate` may have other values in each population.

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
    ordered: bool = False
    components: Sequence[Component] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "data", on_one_grid(self.data))
        if not can_be_shared(self.trend):
            raise TypeError(f"trend must be a StochasticTrend, not {self.trend!r}")
        if not isinstance(self.priors, Mapping | None):
            raise TypeError(f"priors must be a mapping from parameters to a Prior each, not {self.priors!r}")
        if not isinstance(self.ordered, bool | np.bool_):
            raise TypeError(f"ordered is True or False, not {self.ordered!r}: the order is that of the data")
        if self.ordered:
            if type(self.trend) is not StochasticTrend:
                raise TypeError(f"ordered populations need today's StochasticTrend, not {self.trend!r}")
            check_order(list(self.data))
        object.__setattr__(self, "components", checked_components(self.components))
        self._components_of_each()  # refuses a covariate that lacks a population

    @cached_property
    def parameter_priors(self) -> dict[str, Prior]:
        """The prior of every free parameter, defaults included. The populations share them all."""
        return self._design().priors

    @shows_progress("Building the graph")
    def build(self) -> pm.Model:
        """The model in PyMC, as from `AdditiveModel.build`.

        Returns
        -------
        pymc.Model
            The data, the rates and the gaps have a first dim "population".

        Examples
        --------
        >>> data = mp.simulate_population(seed=1, years=(2004, 2011), causes=[]).select(ages=(80, None))
        >>> mp.CoherentModel({"A": data, "B": data}).build().named_vars_to_dims["rate"]
        ('population', 'year', 'sex', 'age')
        """
        return Posterior({"": self._design()}).build()

    def _posterior(self, settings: Settings, *, own_graph: bool) -> Posterior:
        design = self._design()
        settings.check_memory(
            design.size, design.size if settings.backend == "pymc" else design.template.size
        )
        design.check()
        for text in design.warnings():
            note(text)
        if settings.backend == "compiled" and not own_graph:
            note_general_route(design.template)
        return Posterior({"": design}, settings)

    def _result(
        self, posterior: Posterior, draws: Draws, rng: np.random.Generator, attrs: Mapping[str, object]
    ) -> GroupFit:
        fits = {}
        for name, member in posterior.designs[""].members.items():
            groups = {"posterior": draws.posterior.sel({POPULATION: name}, drop=True), **draws.groups}
            tree = arviz_tree(member, groups, **attrs, fitted_jointly=", ".join(self.data))
            fits[name] = Fit(member.spec, tree, draws.convergence, notes=_carried_forward(member.data))
        return GroupFit(judged_together(fits, draws.convergence, same_variances=True), self)

    def _design(self) -> GroupDesign:
        trends = member_trends(self.trend, self.data)
        trends = in_order(trends) if self.ordered else trends
        parts = self._components_of_each()
        models = {
            name: AdditiveModel(
                data, trend=trend, risk_factors=(), priors=self.priors, components=parts[name]
            )
            for (name, data), trend in zip(self.data.items(), trends, strict=True)
        }
        return GroupDesign(models)

    def _components_of_each(self) -> dict[str, list[Component]]:
        found: dict[str, list[Component]] = {name: [] for name in self.data}
        for component in self.components:
            own = component.of_each(self.data) if isinstance(component, Covariate) else {}
            for name, parts in found.items():
                parts.append(own.get(name, component))
        return found

    def __repr__(self) -> str:
        parts = " and ".join([repr(self.trend), *(each.describe() for each in self.components)])
        return f"CoherentModel of {', '.join(self.data)}{', in that order' * self.ordered}, with {parts}"


def _carried_forward(data: MortalityData) -> tuple[str, ...]:
    years = data.deaths["year"].values
    last = years[data.observed.any(("sex", "age", "cause")).values][-1]
    if last == years[-1]:
        return ()
    text = f"Its data end in {last}. Its rates up to {years[-1]} come from the other populations' data."
    return (Note(text, caution=False),)
