"""The models that a study file and the command line know by name."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import fields
from functools import partial
from typing import Any

from mortality_ppl.classic.age_period_cohort import AgePeriodCohort
from mortality_ppl.classic.lee_carter import LeeCarter
from mortality_ppl.classic.predictor import FORMS
from mortality_ppl.data import MortalityData
from mortality_ppl.fitting.additive import AdditiveModel
from mortality_ppl.forecast.backtesting import Model
from mortality_ppl.model.presets.stochastic import StochasticTrend
from mortality_ppl.model.trend import ArctanTrend, Trend


def _additive(family: type[Trend], data: MortalityData, **options: Any) -> AdditiveModel:
    """The options that are fields of the trend go to it, and the rest to the model."""
    of_trend = {field.name: options.pop(field.name) for field in fields(family) if field.name in options}
    return AdditiveModel(data, trend=family(**of_trend), **options)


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
