"""The design of several populations that share components. Their own variables get the dim "population"."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from functools import cached_property, singledispatch
from typing import Any

import numpy as np

from mortality_ppl.data.mortality import MortalityData
from mortality_ppl.data.populations import pooled
from mortality_ppl.data.withheld import cause_loadings, cause_volatilities, causes_in_use
from mortality_ppl.model.components.covariate import MemberCovariate
from mortality_ppl.model.design import CELL, POPULATION, Counts, Design
from mortality_ppl.model.presets.member import MemberTrend
from mortality_ppl.model.presets.ordered import OrderedTrend
from mortality_ppl.model.presets.stochastic import StochasticPreset, StochasticTrend
from mortality_ppl.model.specification import Specification
from mortality_ppl.model.terms import Latent
from mortality_ppl.model.trend import Trend
from mortality_ppl.notes import Note


class GroupDesign(Design):
    """``specs`` are the populations' own models, by name. Their data are on one grid."""

    cell = (POPULATION, *CELL)

    def __init__(self, specs: Mapping[str, Specification]) -> None:
        self._members = {name: Design(spec) for name, spec in specs.items()}
        super().__init__(next(iter(specs.values())))

    @property
    def members(self) -> dict[str, Design]:
        return self._members

    @property
    def alike(self) -> bool:
        by_population = any(isinstance(each, MemberCovariate) for each in self.spec.components)
        return not (by_population or isinstance(self.spec.trend, OrderedTrend))

    @cached_property
    def whole(self) -> Design:
        """One population that is all of them."""
        data = pooled([member.data for member in self._members.values()])
        trend = shared_trend(self.spec.trend)
        return Design(Specification(data, trend=trend, risk_factors=(), components=self.spec.components))

    @cached_property
    def own_variables(self) -> tuple[str, ...]:
        return tuple(
            name for component in self.trend.own_components() for name in component.latents(self.data)
        )

    @cached_property
    def latents(self) -> dict[str, Latent]:
        found = dict(super().latents)
        for name in self.own_variables:
            found[name] = replace(found[name], dims=(POPULATION, *found[name].dims))
        return found

    @cached_property
    def coords(self) -> dict[str, list[Any]]:
        return {**super().coords, POPULATION: list(self._members)}

    @cached_property
    def counts(self) -> Counts:
        return Counts(*map(np.stack, zip(*(member.counts for member in self._members.values()), strict=True)))

    @cached_property
    def cell_noise(self) -> np.ndarray:
        return np.stack([member.cell_noise for member in self._members.values()])

    @cached_property
    def factor_deaths(self) -> np.ndarray:
        return np.zeros((len(self.years), 0))

    def check(self) -> None:
        self.whole.check()
        self.whole.trend.check(self.priors)

    def warnings(self) -> list[str]:
        """Those of the whole group, and then whatever applies to single populations, each said once."""
        shares = self.whole.stochastic_shares
        found = list(shares.warnings()) if shares else []
        in_use = causes_in_use(self.whole.data)
        concerned: dict[str, list[str]] = {}
        for name, member in self._members.items():
            own = [*member.trend.warnings(), *member.warnings_in(self.years)]
            own_use = causes_in_use(member.data)
            lacking = (in_use & ~own_use & member.data.observed.any(("sex", "age")).values).any(axis=0)
            for cause in np.array(self.causes)[lacking & own_use.any(axis=0)]:
                own.append(
                    f"The cause {cause} has no deaths in years in which the other populations record it. "
                    "If it was coded otherwise then, merge it with another cause."
                )
            for text in own:
                concerned.setdefault(text, []).append(name)
        for text, names in concerned.items():
            found.append(text if len(names) == len(self._members) else Note(f"{', '.join(names)}:", text))
        return found


@singledispatch
def member_trends(trend: Trend, populations: Mapping[str, MortalityData]) -> Sequence[Trend]:
    """Each population's trend, for a family that a group can share."""
    raise NotImplementedError


def in_order(trends: Sequence[Trend]) -> list[OrderedTrend]:
    """The same members, with gaps that run smoothly over them."""
    return [OrderedTrend(**vars(trend)) for trend in trends]


def can_be_shared(trend: Trend) -> bool:
    """A subclass's own fields and methods would be lost on the members."""
    return type(trend) in member_trends.registry.keys() - {object}


@singledispatch
def shared_trend(trend: Any) -> StochasticTrend:
    """A member's trend as the user gave it."""
    return StochasticTrend(**_options(trend))


def outline(whole: MortalityData) -> dict[str, Any]:
    """What each member keeps of the whole group's deaths."""
    latest = np.nan_to_num(whole.deaths.sum("cause").values[-1])
    return {
        "in_use": causes_in_use(whole),
        "group_deaths": np.vectorize(lambda deaths: float(f"{deaths:.0e}"))(latest),
    }


@member_trends.register(StochasticTrend)
def _members(trend: StochasticTrend, populations: Mapping[str, MortalityData]) -> list[MemberTrend]:
    whole = pooled(list(populations.values()))
    of_the_group: dict[str, Any] = {
        **outline(whole),
        "group": tuple(populations),
        "loadings": cause_loadings(whole),
        "volatilities": cause_volatilities(whole),
        "unusual_years": sorted(
            {year for data in populations.values() for year in StochasticPreset(trend, data).unusual_years}
        ),
        "jumps": StochasticPreset(trend, whole).jumps,
    }
    return [MemberTrend(**_options(trend), **of_the_group, position=i) for i in range(len(populations))]


def _options(trend: StochasticTrend) -> dict[str, Any]:
    return {field.name: getattr(trend, field.name) for field in fields(StochasticTrend)}
