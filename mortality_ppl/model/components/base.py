"""What a part of a model states, and the checks that a user's own part forecasts as it was fitted."""

from __future__ import annotations

import math
from abc import ABC
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mortality_ppl.data.mortality import MortalityData
from mortality_ppl.model.formulas import Array
from mortality_ppl.model.grid import data_years
from mortality_ppl.model.noise import Noise
from mortality_ppl.model.priors import Parameter
from mortality_ppl.model.terms import AnyTerm, Evaluation, Formula, Latent, Term

type Draws = Mapping[str, np.ndarray]
"""By name, a variable's draws on its first axis."""
type Coords = Mapping[str, Sequence[Any] | np.ndarray]

_LEADING = (2, 3)
_RULE = (
    "Work element by element, with operators and NumPy's ufuncs, and give a result that broadcasts to (year, "
    "sex, age). Do not sum, average or index along an axis: forecasts ask for any years, of many draws."
)


@dataclass(frozen=True, eq=False)
class Component(ABC):  # noqa: B024  (every method is optional)
    """A part of the log death rate, or of the causes' shares. A model is the sum of its components.

    Write one as a frozen dataclass, and define only the methods that it needs. Its fields are saved with a
    fit, which loads wherever the class has been defined or imported. Use only the labels of ``data``: a fit
    may be saved without its counts.

    Examples
    --------
    >>> from dataclasses import dataclass
    >>> @dataclass(frozen=True)
    ... class Before2005(mp.Component):
    ...     def parameters(self, data):
    ...         return {"step": mp.Parameter(mp.Prior("Normal", mu=0, sigma=0.1), dims=())}
    ...
    ...     def terms(self, data, years):
    ...         return [mp.Term("step", years < 2005)]
    >>> data = mp.simulate_population(seed=1, years=(2000, 2011), causes=[])
    >>> "step" in mp.AdditiveModel(data, components=[Before2005()]).parameter_priors
    True
    """

    def parameters(self, data: MortalityData) -> Mapping[str, Parameter]:
        """The variables that take a prior, by name, for the labels of ``data``. By default none."""
        return {}

    def latents(self, data: MortalityData) -> Mapping[str, Latent]:
        """The normal variables that the parameters govern, by name, for the labels of ``data``."""
        return {}

    def coords(self, data: MortalityData) -> Coords:
        """The labels of any dims of its own, by dim, for the labels of ``data``."""
        return {}

    def terms(self, data: MortalityData, years: np.ndarray) -> Sequence[AnyTerm]:
        """What its variables add to the log death rate, or to the log shares.

        Parameters
        ----------
        data
            The model's data.
        years
            Calendar years, which may lie after the data.

        Returns
        -------
        list of Term
            Each basis has a row for each of ``years``.
        """
        if type(self).effect is Component.effect:
            return []

        def effect(values: Mapping[str, Array], year: np.ndarray) -> Array:
            return self.effect(values, year, data)

        return [Formula(type(self).__name__, effect, self.parameters(data))]

    def effect(self, values: Mapping[str, Array], year: np.ndarray, data: MortalityData) -> Array:
        """In place of `terms`, for a component that is not linear. See `Trend.effect` for the rules."""
        raise NotImplementedError

    def future(self, data: MortalityData, draws: Draws, noise: Noise) -> Sequence[Term]:
        """What new shocks add after the data. A year's value may rest on earlier years, never on later.

        Parameters
        ----------
        data
            The model's data.
        draws
            Each variable by name, with the draw as its first axis.
        noise
            ``noise.years`` are the years after the data, and ``noise.normals(width)`` gives standard normals
            as (draw, year, width).

        Returns
        -------
        list of Term
            With draws as their coefficients, and a row of the basis for each of ``noise.years``.
        """
        return []

    def warnings(self, data: MortalityData, years: np.ndarray) -> Sequence[str]:
        """Sentences on what a user must know of its values in these calendar ``years``."""
        return []

    def describe(self) -> str:
        """The component in words, for printouts and the report."""
        return repr(self)


def has_future(component: Component) -> bool:
    return type(component).future is not Component.future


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
