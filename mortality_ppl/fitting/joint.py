"""Several populations fitted together, through the factors that they share."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pymc as pm
import xarray as xr

from mortality_ppl.common.progress import shows_progress
from mortality_ppl.fitting.additive import AdditiveModel, posterior_of
from mortality_ppl.fitting.base import BayesianModel, arviz_tree, assign_factors
from mortality_ppl.fitting.experience_fit import fit_of
from mortality_ppl.fitting.plausibility import judged_together
from mortality_ppl.inference.chains import Draws, Settings
from mortality_ppl.inference.posterior import Posterior
from mortality_ppl.model.design import Design
from mortality_ppl.model.graph import SPREADS, calendars, pool_years
from mortality_ppl.model.likelihood import realised_factors
from mortality_ppl.model.presets.stochastic import StochasticTrend
from mortality_ppl.model.surface import expected_by_factor
from mortality_ppl.model.trend import PAPERS_TREND
from mortality_ppl.notes import Note
from mortality_ppl.projection.populations import GroupFit


@dataclass(frozen=True, eq=False)
class JointModel(BayesianModel[GroupFit]):
    """Populations with their own rates and weights, and the same factor Λₖ(t) in each year.

    It extends the paper's model, so give each one ``trend=mp.ArctanTrend()``. A `StochasticTrend` is refused,
    as the populations' futures would be independent: `CoherentModel` keeps them together.

    Parameters
    ----------
    models
        Each population's model, by name. They need the same factors, whose variances take the first model's
        prior; their years, sexes and ages may differ. No life may be counted in two of them: take an
        insurer's lives out of a population that holds them, unless they are few.

    Examples
    --------
    >>> data = mp.simulate_population(seed=1, causes=["mental"]).select(ages=(80, None))
    >>> paper = mp.ArctanTrend()
    >>> models = {sex: mp.AdditiveModel(data.select(sexes=sex), trend=paper) for sex in ("female", "male")}
    >>> list(mp.JointModel(models).models)
    ['female', 'male']
    """

    models: Mapping[str, AdditiveModel]

    def __post_init__(self) -> None:
        if not isinstance(self.models, Mapping) or len(self.models) < 2:
            raise ValueError("give at least two models by name, such as {'nation': a, 'insurer': b}")
        object.__setattr__(self, "models", dict(self.models))
        first = next(iter(self.models.values()))
        for name, model in self.models.items():
            if not (isinstance(name, str) and name.isidentifier()):
                raise ValueError(f"a population's name is made of letters, digits and _, unlike {name!r}")
            if not model.factors or model.factors != first.factors:
                raise ValueError(
                    f"the populations must share their factors, but {name} has {list(model.factors)} "
                    f"and the first has {list(first.factors)}"
                )
            if model.explicit_factors:
                raise ValueError(f"{name}: a joint model integrates the factors out; drop explicit_factors")

    @shows_progress("Building the graph")
    def build(self) -> pm.Model:
        """The model in PyMC, as from `AdditiveModel.build`.

        Returns
        -------
        pymc.Model
            Each population's names begin with its own, as in "nation.alpha".

        Examples
        --------
        >>> data = mp.simulate_population(seed=1, causes=["mental"]).select(ages=(80, None))
        >>> model = mp.AdditiveModel(data, trend=mp.ArctanTrend())
        >>> mp.JointModel({"a": model, "b": model}).build().free_RVs[:3]
        [sigma, a.alpha, a.beta]
        """
        self._check_trends()
        return Posterior({f"{name}.": Design(model) for name, model in self.models.items()}).build()

    def _posterior(self, settings: Settings, *, own_graph: bool) -> Posterior:
        self._check_trends()
        settings.check_memory(sum(Design(model).size for model in self.models.values()))
        designs = {
            f"{name}.": Design(model) if own_graph else posterior_of(model, settings).designs[""]
            for name, model in self.models.items()
        }
        return Posterior(designs, settings)

    def _result(
        self, posterior: Posterior, draws: Draws, rng: np.random.Generator, attrs: Mapping[str, object]
    ) -> GroupFit:
        designs = posterior.designs
        own = {prefix: _population(draws.posterior, prefix) for prefix in designs}
        deaths = pool_years(designs, [design.factor_deaths for design in designs.values()])
        expected = pool_years(designs, [expected_by_factor(designs[prefix], own[prefix]) for prefix in own])
        factors = realised_factors(rng, deaths, expected, draws.posterior["sigma"].values[:, :, None] ** 2)
        fits = {}
        for name, (prefix, design), calendar in zip(
            self.models, designs.items(), calendars(designs), strict=True
        ):
            groups = {"posterior": assign_factors(design, own[prefix], calendar.T @ factors), **draws.groups}
            tree = arviz_tree(design, groups, **attrs, fitted_jointly=", ".join(self.models))
            fits[name] = fit_of(design.spec, tree, draws.convergence)
        return GroupFit(judged_together(fits, draws.convergence, same_variances=False), self)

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


def _population(joint: xr.Dataset, prefix: str) -> xr.Dataset:
    """One population's variables and the shared ones, under the names that its own model uses."""
    own = joint[[key for key in map(str, joint) if key.startswith(prefix) or key in SPREADS]]
    names = [key for key in map(str, own.variables) if key.startswith(prefix)]
    return own.rename({key: key.removeprefix(prefix) for key in names})
