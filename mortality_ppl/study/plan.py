"""From a study's TOML file to the fits that it asks for. ``docs/reference/studies.md`` lists the keys."""

from __future__ import annotations

import difflib
import hashlib
import inspect
import json
import os
import tomllib
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from mortality_ppl.classic.age_period_cohort import AgePeriodCohort
from mortality_ppl.classic.lee_carter import LeeCarter
from mortality_ppl.classic.li_lee import LiLee
from mortality_ppl.classic.predictor import FORMS
from mortality_ppl.common.repeats import warn_once
from mortality_ppl.data.mortality import MortalityData
from mortality_ppl.data.readers.formats import read_data
from mortality_ppl.data.readers.populations import read_populations
from mortality_ppl.data.readers.tidy import read_comparability
from mortality_ppl.errors import ConvergenceWarning, DataError
from mortality_ppl.evaluation.backtest import GroupModel, Model
from mortality_ppl.evaluation.stacking import Stack
from mortality_ppl.fitting.additive import AdditiveModel
from mortality_ppl.fitting.coherent import CoherentModel
from mortality_ppl.model.presets.stochastic import StochasticTrend
from mortality_ppl.model.simulation import simulate_population
from mortality_ppl.model.trend import ArctanTrend, Trend
from mortality_ppl.notes import apart, joined, note
from mortality_ppl.projection.intervals import check_level
from mortality_ppl.projection.populations import GroupFit

# --------------------
# The models that a study file and the command line know by name.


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


# --------------------
# Several populations fitted each by itself, to be backtested beside a model of them all.


@dataclass(frozen=True, eq=False)
class Separately:
    """``model`` with each population's data in the place of its own."""

    data: Mapping[str, MortalityData]
    model: Model

    @property
    def trend(self) -> object:
        return getattr(self.model, "trend", None)

    def sample(
        self, *, seed: int | None, sampler: str = "nuts", progress: bool = False, backend: str = "compiled"
    ) -> GroupFit:
        taken = inspect.signature(self.model.sample).parameters
        given = {"sampler": sampler, "progress": progress, "backend": backend}
        options: dict[str, Any] = {name: value for name, value in given.items() if name in taken}
        rng = np.random.default_rng(seed)
        fits = {}
        warnings = {}
        for name, data in self.data.items():
            try:
                with apart() as said:
                    fits[name] = replace(self.model, data=data).sample(
                        seed=int(rng.integers(2**31)), **options
                    )
            except DataError as error:
                raise DataError(joined([f"{name}:", error.args[0]])) from error
            # The verdict has those of convergence.
            warnings[name] = {text: kind for text, kind in said.items() if kind is not ConvergenceWarning}
        warn_once(warnings)
        return GroupFit(fits, self)


# --------------------
# From a study's TOML file to the fits that it asks for. ``docs/reference/studies.md`` lists the keys.

_NUMBER = (int, float)
_STUDY = {"title": str, "seed": int, "level": _NUMBER, "interest": _NUMBER, "sampler": str}
_STUDY |= {"models": (list, dict), "populations": (list, dict)}
_READING = {
    "country": (str, int, list),
    "covid": bool,
    "where": dict,
    "total": (str, list),
    "columns": dict,
    "recode": dict,
    "decimal": str,
    "encoding": str,
    "sheet": str,
    "population_on": str,
    "age_reached": str,
    "units": dict,
}
_POPULATION = _READING | {"deaths": (str, list), "exposure": str, "comparability": str, "before": int}
_POPULATION |= {"simulate": int, "years": list, "ages": list, "sexes": list, "group_ages": (int, list)}
_POPULATION |= {"all_causes": bool, "origins": list, "horizon": int, "window": int}
_POPULATION |= {"first_horizon": int, "scored_years": list, "group": str, "by": str}
_PROTOCOL = {"horizon": 10, "window": 30, "first_horizon": 1, "scored_years": [0, 9999]}
_SCORING = {"seed": 1, "level": 0.9, "interest": 0.02, "sampler": "laplace"}


@dataclass(frozen=True, eq=False)
class Case:
    """One population's scores from one fit.

    ``key`` changes with anything that could change them. The cases of a joint fit have the same key.
    """

    population: str
    name: str
    origin: int
    model: Model | GroupModel
    settings: Mapping[str, Any]
    key: str

    @property
    def data(self) -> MortalityData:
        data = self.model.data
        return data[self.population] if isinstance(data, Mapping) else data


@dataclass(frozen=True, eq=False)
class _Population:
    name: str
    data: MortalityData
    origins: list[int]
    settings: Mapping[str, Any]
    group: str

    @cached_property
    def digest(self) -> str:
        deaths = self.data.deaths
        content = deaths.values.tobytes() + self.data.exposure.values.tobytes() + repr(deaths.coords).encode()
        return hashlib.sha256(content).hexdigest()


@dataclass(frozen=True, eq=False)
class Plan:
    title: str
    cases: list[Case]
    baselines: tuple[str, ...]
    settings: Mapping[str, Any]


def read_plan(path: Path) -> Plan:
    """Every file is read and every model made, so that a mistake shows before the first fit."""
    try:
        given = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise DataError(f"{path}: not a TOML file: {error}.") from error
    except OSError as error:
        raise DataError(f"{path}: cannot be read: {error.strerror}.") from error
    _check(given, _STUDY | _POPULATION, str(path))
    scoring = {key: given.get(key, default) for key, default in _SCORING.items()}
    check_level(scoring["level"])
    if scoring["sampler"] not in ("laplace", "nuts", "metropolis"):
        raise DataError(f"{path}: sampler is laplace, nuts or metropolis, not {scoring['sampler']!r}.")
    named = _tables({"models": ["stochastic"]} | given, "models", path)
    models = {name: {"kind": name} | table for name, table in named.items()}
    shared = {key: value for key, value in given.items() if key in _POPULATION}
    groups: dict[str, list[_Population]] = {}
    cases: list[Case] = []
    said: dict[str, dict[str, type[Warning]]] = defaultdict(dict)
    for name, own in _tables(given, "populations", path).items():
        _check(own, _POPULATION, place := f"{path}, population {name}")
        options = _PROTOCOL | shared | own
        with _placed(place, said[name]):
            found = _read(name, options, path.parent)
        for label, data in found.items():
            if any(label == other.name for members in groups.values() for other in members):
                raise DataError(f"{place}: another population is called {label} too.")
            with _placed(place if label == name else f"{place}, {label}", said[label]):
                selected = _selected(label, data, options, path.parent)
                population = _population(label, selected, options, scoring)
                cases += _single_cases(population, models)
            groups.setdefault(population.group, []).append(population)
    for name, members in groups.items():
        with _placed(f"{path}, group {name}" if name else str(path), said[name]):
            cases += _joint_cases(members, models)
    warn_once(said)
    if not cases:
        raise DataError(f"{path}: no origin lies inside the years of any population.")
    classic = (*BASELINES, *GROUP_BASELINES)
    baselines = tuple(name for name, table in models.items() if table["kind"] in classic)
    return Plan(given.get("title", path.stem), cases, baselines, scoring)


@contextmanager
def _placed(place: str, warnings: dict[str, type[Warning]]) -> Iterator[None]:
    """Errors get their ``place`` in the file, and the ``warnings`` are gathered."""
    try:
        with apart() as said:
            yield
    except (TypeError, ValueError) as error:
        raise DataError(joined([f"{place}:", error.args[0]])) from error
    warnings |= said


def _check(table: Mapping[str, Any], types: Mapping[str, Any], place: str) -> None:
    for key, value in table.items():
        if key not in types:
            raise DataError(f"{place}: {_unknown('key', key, types)}")
        if not isinstance(value, types[key]):
            kinds = types[key] if isinstance(types[key], tuple) else [types[key]]
            raise DataError(
                f"{place}: {key} must be {' or '.join(k.__name__ for k in kinds)}, not {value!r}."
            )


def _unknown(what: str, name: str, known: Iterable[str]) -> str:
    close = difflib.get_close_matches(str(name), list(known), 1)
    return f"unknown {what} {name!r}. " + (f"Is it {close[0]}?" if close else f"Use {', '.join(known)}.")


def _tables(given: Mapping[str, Any], key: str, path: Path) -> dict[str, dict[str, Any]]:
    """A list of names stands for as many empty tables."""
    found = given.get(key, {})
    found = {str(name): {} for name in found} if isinstance(found, list) else found
    if not found or not all(isinstance(table, dict) for table in found.values()):
        raise DataError(f"{path}: give {key} as a list of names, or as tables such as [{key}.NAME].")
    return found


def _population(
    name: str, data: MortalityData, options: dict[str, Any], scoring: dict[str, Any]
) -> _Population:
    settings = scoring | {key: options[key] for key in _PROTOCOL}
    first, last = data.deaths["year"].values[[0, -1]].tolist()
    if len(span := settings["scored_years"]) != 2 or not all(isinstance(year, int) for year in span):
        raise ValueError(f"scored_years is [first, last], not {span}.")
    if not 1 <= settings["first_horizon"] <= settings["horizon"] or settings["window"] < 2:
        raise ValueError("first_horizon must lie from 1 to horizon, and window be 2 or more.")
    origins = []
    for origin in dict.fromkeys(options.get("origins", [last - settings["horizon"]])):
        if not isinstance(origin, int):
            raise ValueError(f"origins are calendar years, not {origin!r}.")
        if not first < origin <= last - settings["first_horizon"]:
            note(f"The origin {origin} is left out, as the data run from {first} to {last}.")
            continue
        origins.append(origin)
    return _Population(name, data, origins, settings, options.get("group", ""))


def _single_cases(population: _Population, models: Mapping[str, dict[str, Any]]) -> Iterator[Case]:
    settings = population.settings
    for origin in population.origins:
        for name, table in models.items():
            if table["kind"] not in GROUP_KINDS:
                members = [models.get(member) for member in table.get("members", ())]
                key = _key(population.name, population.digest, origin, settings, name, table, members)
                yield Case(
                    population.name, name, origin, _model(name, models, population.data), settings, key
                )


def _joint_cases(group: list[_Population], models: Mapping[str, dict[str, Any]]) -> Iterator[Case]:
    """The whole group is fitted at every origin of any of its populations. Each is scored at its own."""
    settings = group[0].settings
    digests = [(each.name, each.digest) for each in group]
    for name, table in models.items():
        if table["kind"] not in GROUP_KINDS:
            continue
        if differing := [key for key in _PROTOCOL for each in group if each.settings[key] != settings[key]]:
            raise ValueError(f"the populations that {name} fits together need the same {differing[0]}.")
        model = _group_model(name, table, {each.name: each.data for each in group})
        for each in group:
            for origin in each.origins:
                yield Case(
                    each.name, name, origin, model, settings, _key(digests, origin, settings, name, table)
                )


def _key(*facts: object) -> str:
    text = json.dumps([version("mortality-ppl"), *facts], sort_keys=True, default=str)
    return hashlib.sha256(text.encode()).hexdigest()[:24]


def _read(name: str, options: Mapping[str, Any], folder: Path) -> dict[str, MortalityData]:
    """A table's one population under its own name, or with ``by`` several under their labels."""
    if "simulate" in options:
        if "by" in options:
            raise ValueError("by needs a file of deaths, not simulate.")
        years = _span(options, "years") or (1975, 2019)
        return {name: simulate_population(seed=options["simulate"], years=years)}
    if "deaths" not in options:
        raise ValueError("give the file of deaths.")
    files = [_found(options.get(key), name, folder) for key in ("deaths", "exposure")]
    reading = {key: options[key] for key in _READING if key in options}
    if "by" in options:
        return read_populations(*files, by=options["by"], **reading)
    if isinstance(options.get("country"), list):
        raise ValueError('several countries need by = "country".')
    return {name: read_data(*files, **reading)}


def _found(text: Any, population: str, folder: Path) -> Any:
    if isinstance(text, list):
        return [_found(each, population, folder) for each in text]
    return text and folder / os.path.expandvars(text.replace("{population}", population))


def _span(options: Mapping[str, Any], key: str) -> Any:
    return options.get(key) and (*options[key], None)[: max(len(options[key]), 2)]


def _selected(name: str, data: MortalityData, options: Mapping[str, Any], folder: Path) -> MortalityData:
    data = data.select(years=_span(options, "years"), ages=_span(options, "ages"), sexes=options.get("sexes"))
    if ("comparability" in options) != ("before" in options):
        raise ValueError("comparability and before go together.")
    if "comparability" in options:
        factors = read_comparability(_found(options["comparability"], name, folder))
        data = data.rescale(factors, before=options["before"])
    data = data.merge_causes() if options.get("all_causes") else data
    return data.group_ages(options["group_ages"]) if "group_ages" in options else data


def _group_model(name: str, table: Mapping[str, Any], data: Mapping[str, MortalityData]) -> GroupModel:
    options = dict(table)
    if options.pop("all_causes", False):
        data = {population: each.merge_causes() for population, each in data.items()}
    if len(data) < 2:
        raise ValueError(f"the model {name} needs two populations or more, and {next(iter(data))} is alone.")
    try:
        return GROUP_KINDS[options.pop("kind")](data, **options)
    except (TypeError, ValueError) as error:
        raise ValueError(f"the model {name}: {error}") from error


def _model(name: str, models: Mapping[str, dict[str, Any]], data: MortalityData) -> Model:
    options = dict(models.get(name, {"kind": name}))
    kind, data = options.pop("kind"), data.merge_causes() if options.pop("all_causes", False) else data
    if kind in GROUP_KINDS:
        raise ValueError(f"a stack mixes models of one population, and {name} is not one.")
    if kind not in (*KINDS, "stack"):
        raise ValueError(_unknown("kind of model", kind, (*KINDS, *GROUP_KINDS, "stack")))
    try:
        if kind != "stack":
            return KINDS[kind](data, **options)
        single = {other: table for other, table in models.items() if table["kind"] != "stack"}
        every = [other for other, table in single.items() if table["kind"] not in GROUP_KINDS]
        members = {other: _model(other, single, data) for other in options.pop("members", every)}
        return Stack(data, models=members, **options)
    except (TypeError, ValueError) as error:
        raise ValueError(f"the model {name}: {error}") from error
