"""Refusing a user's component or trend whose forecasts would differ from its fit."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np

from mortality_ppl.data import MortalityData
from mortality_ppl.model.components.base import Component
from mortality_ppl.model.evaluation import Evaluation
from mortality_ppl.model.grid import data_years
from mortality_ppl.model.noise import Noise
from mortality_ppl.model.terms import AnyTerm, Formula, Term

_LEADING = (2, 3)
_RULE = (
    "Work element by element, with operators and NumPy's ufuncs, and give a result that broadcasts to (year, "
    "sex, age). Do not sum, average or index along an axis: forecasts ask for any years, of many draws."
)


def check_component(component: Component, data: MortalityData, shapes: Mapping[str, tuple[int, ...]]) -> None:
    """``shapes`` are those of the model's variables."""
    name = type(component).__name__
    years = data_years(data)
    rng = np.random.default_rng(0)
    draws = {key: rng.uniform(0.01, 0.03, (*_LEADING, *shape)) for key, shape in shapes.items()}
    terms = [term for term in component.terms(data, years) if isinstance(term, Term)]
    for term in terms:
        _check_shapes(f"{name}.terms", term, len(years), data, shapes)
    last_alone = [term for term in component.terms(data, years[-1:]) if isinstance(term, Term)]
    if not np.allclose(_sum(terms, draws, years, data)[:, :, -1:], _sum(last_alone, draws, years[-1:], data)):
        raise ValueError(f"{name}.terms gives a year other values when it is asked for alone")
    flat = {key: value.reshape(-1, *value.shape[2:]) for key, value in draws.items()}
    futures = []
    for horizon in (3, 6):
        later = years[-1] + 1 + np.arange(horizon)
        noise = Noise(1.0 + np.arange(math.prod(_LEADING)), later, np.inf, 0)
        shocks = component.future(data, flat, noise)
        for term in shocks:
            _check_shapes(f"{name}.future", term, horizon, data, shapes)
        futures.append(_sum(shocks, draws, later, data)[:, :, :3])
    if not np.allclose(futures[0], futures[1]):
        raise ValueError(
            f"{name}.future gives a year other values in a longer forecast. Take every random number from "
            "noise.normals, and let no year rest on later ones."
        )


def check_formula(term: Formula, data: MortalityData) -> None:
    """The graph has one draw and all years; forecasts have many draws and any years. They must agree."""
    years = data_years(data)
    grid = data.exposure.shape
    draws = _trial_draws(term, data)

    def forecast(chosen: np.ndarray) -> np.ndarray:
        effect = Evaluation(draws, _LEADING, chosen, grid[1:]).formula(term)
        return np.broadcast_to(effect, (*_LEADING, len(chosen), *grid[1:]))

    try:
        one_draw = {name: value[1, 2, ...] for name, value in draws.items()}
        graph = Evaluation(one_draw, (), years, grid[1:]).formula(term).eval(mode="FAST_COMPILE")
        graph = np.broadcast_to(graph, grid)
        together = forecast(years)
        apart = np.concatenate([forecast(year) for year in years[:, None]], axis=2)
    except Exception as error:  # the user's code may raise anything
        raise ValueError(f"{term.owner}.effect fails ({type(error).__name__}: {error}). {_RULE}") from error
    for found in (together, apart):
        if not np.allclose(found[1, 2], graph, rtol=1e-6, atol=1e-9, equal_nan=True):
            raise ValueError(f"{term.owner}.effect gives other values in forecasts than in the fit. {_RULE}")


def _check_shapes(
    method: str, term: Term, years: int, data: MortalityData, shapes: Mapping[str, tuple[int, ...]]
) -> None:
    _, sexes, ages, causes = data.deaths.shape
    if term.by_cause and causes == 1:
        raise ValueError(f"{method} has a term by cause, but the data have one cause")
    if len(term.basis) != years:
        raise ValueError(f"{method} has a basis of {len(term.basis)} years, where {years} were asked for")
    for found in (term.basis.shape[1:3], term.patterns.shape[1:]):
        if found[0] not in (1, sexes) or found[1] not in (1, ages):
            raise ValueError(f"{method} has {found} sexes and ages, where the data have {(sexes, ages)}")
    if not (np.isfinite(term.basis).all() and np.isfinite(term.patterns).all()):
        raise ValueError(f"{method} has a basis or patterns that are not finite")
    if isinstance(term.coefficients, str) and term.coefficients not in shapes:
        raise ValueError(f"{method} names {term.coefficients!r}, which is no parameter or latent variable")
    given = shapes[term.coefficients] if isinstance(term.coefficients, str) else term.coefficients.shape[1:]
    needed = (*[causes] * term.by_cause, term.basis.shape[-1], len(term.patterns))
    # The same size in another order would be read wrongly without a word.
    in_order = [n for n in given if n > 1] == [n for n in needed if n > 1]
    one_axis = sum(n > 1 for n in needed) <= 1 and math.prod(given) == math.prod(needed)
    if not (in_order or one_axis):
        raise ValueError(f"{method} has coefficients of shape {given}; its basis and patterns need {needed}")


def _sum(
    terms: Sequence[AnyTerm], draws: Mapping[str, np.ndarray], years: np.ndarray, data: MortalityData
) -> np.ndarray:
    evaluation = Evaluation(draws, _LEADING, years, data.deaths.shape[1:])
    total = evaluation.rate(terms)[..., None] + evaluation.scores(terms)
    return np.broadcast_to(total, (*_LEADING, len(years), *data.deaths.shape[1:]))


def _trial_draws(term: Formula, data: MortalityData) -> dict[str, np.ndarray]:
    """Two chains of three draws, all different and near where the search would start."""
    rng = np.random.default_rng(0)
    draws = {}
    for name, parameter in term.parameters.items():
        if parameter.dims not in ((), ("sex",), ("age",), ("sex", "age")):
            raise ValueError(f"the dims of {name} must be among sex and age, in that order")
        centre = parameter.start
        if centre is None:
            centre = 0.0 if parameter.positive else float(np.mean(parameter.prior.arguments.get("mu", 0)))
        shape = [data.deaths.sizes[dim] for dim in parameter.dims]
        draws[name] = centre + rng.uniform(0.01, 0.03, (*_LEADING, *shape))
    return draws
