"""From a study's TOML file to the fits that it asks for. ``docs/studies.md`` lists the keys."""

from __future__ import annotations

import difflib
import hashlib
import json
import os
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

from mortality_ppl.data import MortalityData, read_comparability, read_data
from mortality_ppl.errors import DataError
from mortality_ppl.forecast.backtesting import Model
from mortality_ppl.forecast.intervals import check_level
from mortality_ppl.model.simulation import simulate_population
from mortality_ppl.notes import apart, joined, note
from mortality_ppl.study.models import BASELINES, KINDS
from mortality_ppl.study.stacking import Stack

_NUMBER = (int, float)
_STUDY = {"title": str, "seed": int, "level": _NUMBER, "interest": _NUMBER, "sampler": str}
_STUDY |= {"models": (list, dict), "populations": (list, dict)}
_READING = {
    "country": (str, int),
    "columns": dict,
    "recode": dict,
    "decimal": str,
    "encoding": str,
    "sheet": str,
}
_POPULATION = _READING | {"deaths": (str, list), "exposure": str, "comparability": str, "before": int}
_POPULATION |= {"simulate": int, "years": list, "ages": list, "sexes": list, "group_ages": (int, list)}
_POPULATION |= {"all_causes": bool, "origins": list, "horizon": int, "window": int}
_POPULATION |= {"first_horizon": int, "scored_years": list}
_PROTOCOL = {"horizon": 10, "window": 30, "first_horizon": 1, "scored_years": [0, 9999]}
_SCORING = {"seed": 1, "level": 0.9, "interest": 0.02, "sampler": "laplace"}


@dataclass(frozen=True, eq=False)
class Case:
    """One fit. ``key`` changes with anything that could change its scores."""

    population: str
    name: str
    origin: int
    model: Model
    settings: Mapping[str, Any]
    key: str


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
    models = {name: {"kind": name} | table for name, table in _tables(given, "models", path).items()}
    shared, cases = {key: value for key, value in given.items() if key in _POPULATION}, []
    for population, own in _tables(given, "populations", path).items():
        _check(own, _POPULATION, place := f"{path}, population {population}")
        try:
            with apart() as said:
                cases += list(_cases(population, _PROTOCOL | shared | own, scoring, models, path.parent))
        except (TypeError, ValueError) as error:
            raise DataError(joined([f"{place}:", error.args[0]])) from error
        for text, category in said.items():
            note(joined([f"{population}:", text]), category)
    if not cases:
        raise DataError(f"{path}: no origin lies inside the years of any population.")
    baselines = tuple(name for name, table in models.items() if table["kind"] in BASELINES)
    return Plan(given.get("title", path.stem), cases, baselines, scoring)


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


def _cases(
    population: str,
    options: dict[str, Any],
    scoring: dict[str, Any],
    models: Mapping[str, dict[str, Any]],
    folder: Path,
) -> Iterator[Case]:
    data, settings = _data(population, options, folder), scoring | {key: options[key] for key in _PROTOCOL}
    first, last = data.deaths["year"].values[[0, -1]].tolist()
    if len(span := settings["scored_years"]) != 2 or not all(isinstance(year, int) for year in span):
        raise ValueError(f"scored_years is [first, last], not {span}.")
    if not 1 <= settings["first_horizon"] <= settings["horizon"] or settings["window"] < 2:
        raise ValueError("first_horizon must lie from 1 to horizon, and window be 2 or more.")
    content = (
        data.deaths.values.tobytes() + data.exposure.values.tobytes() + repr(data.deaths.coords).encode()
    )
    digest = hashlib.sha256(content).hexdigest()
    for origin in dict.fromkeys(options.get("origins", [last - settings["horizon"]])):
        if not isinstance(origin, int):
            raise ValueError(f"origins are calendar years, not {origin!r}.")
        if not first < origin <= last - settings["first_horizon"]:
            note(f"The origin {origin} is left out, as the data run from {first} to {last}.")
            continue
        for name, table in models.items():
            members = [models.get(member) for member in table.get("members", ())]
            facts = [version("mortality-ppl"), population, digest, origin, settings, name, table, members]
            key = hashlib.sha256(json.dumps(facts, sort_keys=True, default=str).encode()).hexdigest()[:24]
            yield Case(population, name, origin, _model(name, models, data), settings, key)


def _data(population: str, options: Mapping[str, Any], folder: Path) -> MortalityData:
    def found(text: Any) -> Any:
        if isinstance(text, list):
            return list(map(found, text))
        return text and folder / os.path.expandvars(text.replace("{population}", population))

    def span(key: str) -> Any:
        return options.get(key) and (*options[key], None)[: max(len(options[key]), 2)]

    if "simulate" in options:
        data = simulate_population(seed=options["simulate"], years=span("years") or (1975, 2019))
    elif "deaths" in options:
        reading = {key: options[key] for key in _READING if key in options}
        data = read_data(found(options["deaths"]), found(options.get("exposure")), **reading)
    else:
        raise ValueError("give the file of deaths.")
    data = data.select(years=span("years"), ages=span("ages"), sexes=options.get("sexes"))
    if ("comparability" in options) != ("before" in options):
        raise ValueError("comparability and before go together.")
    if "comparability" in options:
        data = data.rescale(read_comparability(found(options["comparability"])), before=options["before"])
    data = data.merge_causes() if options.get("all_causes") else data
    return data.group_ages(options["group_ages"]) if "group_ages" in options else data


def _model(name: str, models: Mapping[str, dict[str, Any]], data: MortalityData) -> Model:
    options = dict(models.get(name, {"kind": name}))
    kind, data = options.pop("kind"), data.merge_causes() if options.pop("all_causes", False) else data
    if kind not in (*KINDS, "stack"):
        raise ValueError(_unknown("kind of model", kind, (*KINDS, "stack")))
    try:
        if kind != "stack":
            return KINDS[kind](data, **options)
        single = {other: table for other, table in models.items() if table["kind"] != "stack"}
        members = {other: _model(other, single, data) for other in options.pop("members", single)}
        return Stack(data, models=members, **options)
    except (TypeError, ValueError) as error:
        raise ValueError(f"the model {name}: {error}") from error
