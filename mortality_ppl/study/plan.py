"""From a study's TOML file to the fits that it asks for. ``docs/reference/studies.md`` lists the keys."""

from __future__ import annotations

import hashlib
import json
import os
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, fields, replace
from functools import cached_property
from importlib.metadata import version
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field

from mortality_ppl.common.repeats import warn_once
from mortality_ppl.common.toml import read_toml, unknown, validated
from mortality_ppl.data.mortality import MortalityData, check_for_model
from mortality_ppl.errors import DataError
from mortality_ppl.evaluation.backtest import GroupModel, Model
from mortality_ppl.notes import Note, apart, note
from mortality_ppl.projection.intervals import check_level
from mortality_ppl.study.data import DataSpec
from mortality_ppl.study.models import KINDS, STACK, ModelSpec

type _Tables = list[str] | list[int] | dict[str, dict[str, Any]]

_PROTOCOL = ("horizon", "window", "first_horizon", "scored_years")
_SCORING = ("seed", "level", "interest", "sampler")


@dataclass(frozen=True, kw_only=True)
class _PopulationTable(DataSpec):
    """The keys that may stand under one population, or at the top of the file for all."""

    origins: list[int] | None = None
    horizon: int = 10
    window: Annotated[int, Field(ge=2)] = 30
    first_horizon: Annotated[int, Field(ge=1)] = 1
    scored_years: Annotated[tuple[int, ...], Field(min_length=2, max_length=2)] = (0, 9999)
    group: str = ""


@dataclass(frozen=True, kw_only=True)
class _StudyFile(_PopulationTable):
    title: str | None = None
    seed: int = 1
    level: float = 0.9
    interest: float = 0.02
    sampler: Literal["laplace", "nuts", "metropolis"] = "laplace"
    models: _Tables = field(default_factory=lambda: ["stochastic"])
    populations: _Tables = field(default_factory=list)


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

    @cached_property
    def digest(self) -> str:
        deaths = self.data.deaths
        content = deaths.values.tobytes() + self.data.exposure.values.tobytes() + repr(deaths.coords).encode()
        return hashlib.sha256(content).hexdigest()


@dataclass(frozen=True, eq=False)
class Plan:
    """All of a study's cases, in the file's order. ``baselines`` names its classic models."""

    title: str
    cases: list[Case]
    baselines: tuple[str, ...]
    settings: Mapping[str, Any]


def read_plan(path: Path) -> Plan:
    """Every file is read and every model made, so that a mistake shows before the first fit."""
    given = read_toml(path)
    study = validated(_StudyFile, given, path)
    check_level(study.level)
    scoring = {key: getattr(study, key) for key in _SCORING}
    tables = {name: {"kind": name} | table for name, table in _named(study, "models", path).items()}
    with _placed(str(path), {}):
        models = {name: _model_spec(name, tables) for name in tables}
    shared = {each.name: given[each.name] for each in fields(_PopulationTable) if each.name in given}
    groups: dict[str, list[_Population]] = {}
    cases: list[Case] = []
    said: dict[str, dict[str, type[Warning]]] = defaultdict(dict)
    for name, own in _named(study, "populations", path).items():
        place = f"{path}, population {name}"
        table = _with_paths(validated(_PopulationTable, shared | own, place), name, path.parent)
        with _placed(place, said[name]):
            found = table.read_populations() if table.several else {name: table.read()}
        for label, data in found.items():
            if any(label == other.name for members in groups.values() for other in members):
                raise DataError(f"{place}: another population is called {label} too.")
            with _placed(place if label == name else f"{place}, {label}", said[label]):
                check_for_model(data)
                settings = scoring | {key: getattr(table, key) for key in _PROTOCOL}
                population = _Population(label, data, _origins(table, data), settings)
                cases += _single_cases(population, models)
            groups.setdefault(table.group, []).append(population)
    for name, members in groups.items():
        with _placed(f"{path}, group {name}" if name else str(path), said[name]):
            cases += _joint_cases(members, models)
    warn_once(said)
    if not cases:
        raise DataError(f"{path}: no origin lies inside the years of any population.")
    baselines = tuple(name for name, spec in models.items() if spec.is_classic)
    return Plan(path.stem if study.title is None else study.title, cases, baselines, scoring)


@contextmanager
def _placed(place: str, warnings: dict[str, type[Warning]]) -> Iterator[None]:
    """Errors get their ``place`` in the file, and the ``warnings`` are gathered."""
    try:
        with apart() as said:
            yield
    except (TypeError, ValueError) as error:
        raise DataError(Note(f"{place}:", error.args[0])) from error
    warnings |= said


def _named(study: _StudyFile, key: str, path: Path) -> dict[str, dict[str, Any]]:
    """A list of names stands for as many empty tables."""
    if not (found := getattr(study, key)):
        raise DataError(f"{path}: give {key} as a list of names, or as tables such as [{key}.NAME].")
    return {str(name): {} for name in found} if isinstance(found, list) else found


def _with_paths(table: _PopulationTable, population: str, folder: Path) -> _PopulationTable:
    """Its files from the study's ``folder``, with the population and environment variables filled in."""

    def found(path: Any) -> Any:
        if isinstance(path, list):
            return list(map(found, path))
        return path and folder / os.path.expandvars(str(path).replace("{population}", population))

    return replace(
        table, **{key: found(getattr(table, key)) for key in ("deaths", "exposure", "comparability")}
    )


def _model_spec(name: str, tables: Mapping[str, dict[str, Any]]) -> ModelSpec:
    """A stack's member needs no table of its own. By default its members are all that can be."""
    options = dict(tables.get(name, {"kind": name}))
    kind = options.pop("kind")
    if kind in KINDS:
        return ModelSpec(kind, options)
    if kind != STACK:
        raise ValueError(unknown("kind of model", str(kind), (*KINDS, STACK)))
    others = {other: table for other, table in tables.items() if table["kind"] != STACK}
    single = [other for other in others if not _model_spec(other, others).is_joint]
    members = {other: _model_spec(other, others) for other in options.pop("members", single)}
    if joint := [other for other, spec in members.items() if spec.is_joint]:
        raise ValueError(f"a stack mixes models of one population, and {joint[0]} is not one.")
    return ModelSpec(kind, options, members)


def _origins(table: _PopulationTable, data: MortalityData) -> list[int]:
    if table.first_horizon > table.horizon:
        raise ValueError("first_horizon must lie from 1 to horizon.")
    first, last = data.deaths["year"].values[[0, -1]].tolist()
    origins = []
    for origin in dict.fromkeys([last - table.horizon] if table.origins is None else table.origins):
        if first < origin <= last - table.first_horizon:
            origins.append(origin)
        else:
            note(f"The origin {origin} is left out, as the data run from {first} to {last}.")
    return origins


def _single_cases(population: _Population, models: Mapping[str, ModelSpec]) -> Iterator[Case]:
    settings = population.settings
    for origin in population.origins:
        for name, spec in models.items():
            if not spec.is_joint:
                key = _key(population.name, population.digest, origin, settings, name, asdict(spec))
                yield Case(population.name, name, origin, _model(name, spec, population.data), settings, key)


def _joint_cases(group: list[_Population], models: Mapping[str, ModelSpec]) -> Iterator[Case]:
    """The whole group is fitted at every origin of any of its populations. Each is scored at its own."""
    settings = group[0].settings
    digests = [(each.name, each.digest) for each in group]
    for name, spec in models.items():
        if not spec.is_joint:
            continue
        if differing := [key for key in _PROTOCOL for each in group if each.settings[key] != settings[key]]:
            raise ValueError(f"the populations that {name} fits together need the same {differing[0]}.")
        if len(group) < 2:
            raise ValueError(f"the model {name} needs two populations or more, and {group[0].name} is alone.")
        model = _model(name, spec, {each.name: each.data for each in group})
        for each in group:
            for origin in each.origins:
                key = _key(digests, origin, settings, name, asdict(spec))
                yield Case(each.name, name, origin, model, settings, key)


def _model(
    name: str, spec: ModelSpec, data: MortalityData | Mapping[str, MortalityData]
) -> Model | GroupModel:
    try:
        return spec.model_of(data)
    except (TypeError, ValueError) as error:
        raise ValueError(f"the model {name}: {error}") from error


def _key(*facts: object) -> str:
    text = json.dumps([version("mortality-ppl"), *facts], sort_keys=True, default=str)
    return hashlib.sha256(text.encode()).hexdigest()[:24]
