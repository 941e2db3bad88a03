"""The models that a study file and the command line know by name."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import fields
from functools import partial
from typing import Any

from mortality_ppl.classic.age_period_cohort import AgePeriodCohort
from mortality_ppl.classic.lee_carter import LeeCarter
from mortality_ppl.classic.li_lee import LiLee
from mortality_ppl.classic.predictor import FORMS
from mortality_ppl.data import MortalityData
from mortality_ppl.fitting.additive import AdditiveModel
from mortality_ppl.fitting.coherent import CoherentModel
from mortality_ppl.forecast.backtesting import GroupModel, Model
from mortality_ppl.model.presets.stochastic import StochasticTrend
from mortality_ppl.model.trend import ArctanTrend, Trend


def _additive(family: type[Trend], data: MortalityData, **options: Any) -> AdditiveModel:
    return AdditiveModel(data, **_with_trend(family, options))


def _coherent(data: Mapping[str, MortalityData], **options: Any) -> CoherentModel:
    return CoherentModel(data, **_with_trend(StochasticTrend, options))


def _with_trend(family: type[Trend], options: dict[str, Any]) -> dict[str, Any]:
    """The options that are fields of the trend go to it, and the rest to the model."""
    of_trend = {field.name: options.pop(field.name) for field in fields(family) if field.name in options}
    return dict(trend=family(**of_trend), **options)


BASELINES: dict[str, Callable[..., Model]] = {
    "lee-carter": LeeCarter,
    "lee-carter-poisson": partial(LeeCarter, method="poisson"),
    "lee-carter-observed": partial(LeeCarter, jump_off="observed"),
    "lee-carter-poisson-observed": partial(LeeCarter, method="poisson", jump_off="observed"),
    **{form: partial(AgePeriodCohort, form=form) for form in FORMS},  # type: ignore[arg-type]
    **{
        f"{form}-observed": partial(AgePeriodCohort, form=form, jump_off="observed")  # type: ignore[arg-type]
        for form in FORMS
    },
}
KINDS: dict[str, Callable[..., Model]] = {
    "stochastic": partial(_additive, StochasticTrend),
    "arctan": partial(_additive, ArctanTrend),
    **BASELINES,
}
GROUP_BASELINES: dict[str, Callable[..., GroupModel]] = {
    "li-lee": LiLee,
    "li-lee-observed": partial(LiLee, jump_off="observed"),
}
GROUP_KINDS: dict[str, Callable[..., GroupModel]] = {"coherent": _coherent, **GROUP_BASELINES}
