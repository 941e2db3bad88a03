"""A fit of any kind as a tree, and back. ``docs/reference/saved-format.md`` describes the layout."""

from __future__ import annotations

import dataclasses
import json
import os
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from mortality_ppl import notes
from mortality_ppl.classic.age_period_cohort import AgePeriodCohort, AgePeriodCohortFit
from mortality_ppl.classic.base import ClassicFit
from mortality_ppl.classic.lee_carter import LeeCarter, LeeCarterFit
from mortality_ppl.classic.li_lee import LiLee, LiLeeFit, LiLeeMember
from mortality_ppl.common.files import record_input, without_folders
from mortality_ppl.common.progress import shows_progress
from mortality_ppl.common.verdict import COLUMNS, Convergence
from mortality_ppl.data.mortality import MortalityData
from mortality_ppl.data.withheld import Withheld, has_counts, labels_of, rough_exposure
from mortality_ppl.errors import DataError
from mortality_ppl.evaluation.stacking import Stack, StackFit
from mortality_ppl.fitting.additive import AdditiveModel
from mortality_ppl.fitting.coherent import CoherentModel
from mortality_ppl.fitting.experience_fit import fit_of
from mortality_ppl.fitting.fit import Fit
from mortality_ppl.fitting.joint import JointModel
from mortality_ppl.model.presets.reference import ReferenceTrend
from mortality_ppl.projection.base import Projection
from mortality_ppl.projection.cut import Change, Cut, taken_apart, with_changes
from mortality_ppl.projection.populations import GroupFit
from mortality_ppl.storage import netcdf
from mortality_ppl.storage.codec import decode, encode
from mortality_ppl.storage.released import migrations

# A file names its model's class, so these names are part of the format.
_CLASSIC: dict[type, type[ClassicFit]] = {
    LeeCarter: LeeCarterFit,
    AgePeriodCohort: AgePeriodCohortFit,
    LiLeeMember: LiLeeFit,
}
_MODELS: dict[str, type] = {kind.__name__: kind for kind in (AdditiveModel, *_CLASSIC, Stack)}
_GROUP_MODELS: dict[str, type] = {kind.__name__: kind for kind in (CoherentModel, JointModel, LiLee)}

_WITHOUT_DATA = ("posterior", "sample_stats", "standard_errors", "estimates", "expected_trend", "pairs")
_SHARED_BY_POPULATIONS = ("posterior", "sample_stats", "convergence")
_BESIDE_THE_DRAWS = ("data", "specification", "convergence", "notes", "reference", "scenario")


@shows_progress("Saving")
def save(fit: Projection, path: str | os.PathLike[str], data: bool | None, force: bool) -> None:
    """`Fit.save`, for any kind of fit."""
    netcdf.write(_any_as_tree(fit, data), path, fit.convergence.converged, force)


@shows_progress("Loading")
@notes.keeps_notes
def load(path: str | os.PathLike[str]) -> Fit | ClassicFit | StackFit | GroupFit | Cut:
    """Read a fit that ``save`` wrote, in this release or an earlier one. If it has not converged it warns.

    Parameters
    ----------
    path
        The NetCDF file. Define or import any trend or component of your own first.

    Returns
    -------
    Fit, or the fit of a classic model, a stack, several populations or a scenario
        Of the kind that was saved, with the same rates and futures.

    Examples
    --------
    >>> fit = mp.LeeCarter(mp.simulate_population(seed=1, causes=[])).sample(200, seed=1)
    >>> fit.save("fit.nc")
    >>> mp.load("fit.nc").rates(2030).equals(fit.rates(2030))
    True
    """
    record_input(path)
    stored = netcdf.read(Path(path))
    version = int(stored.attrs["format_version"])
    try:
        fit = _any_from_tree(stored, version)
    except DataError as error:
        raise DataError(f"{path}: {str(error).rstrip('.')}.") from error
    except (KeyError, TypeError, ValueError) as error:
        raise DataError(f"{path}: the saved fit is incomplete or damaged ({error}).") from error
    fit.convergence.warn()
    return fit


def _any_as_tree(fit: Projection, data: bool | None) -> xr.DataTree:
    """A scenario is its baseline and its changes."""
    fit, changes = taken_apart(fit)
    tree = _populations_as_tree(fit, data) if isinstance(fit, GroupFit) else as_tree(fit, data)
    if changes:
        tree["scenario"] = _json_group([dataclasses.asdict(change) for change in changes])
    return tree


def _any_from_tree(stored: xr.DataTree, version: int) -> Any:
    fit = _populations(stored, version) if "populations" in stored.attrs else from_tree(stored, version)
    changes = json.loads(stored["scenario"]["json"].item()) if "scenario" in stored.children else []
    return with_changes(fit, [Change(**change) for change in changes])


def as_tree(fit: Projection, data: bool | None) -> xr.DataTree:
    """What the file holds, but for its checksums. With ``data=None`` only a portfolio's data are left out."""
    trend = getattr(fit.model, "trend", None)
    with_data = not (isinstance(trend, ReferenceTrend) or fit.data.personal) if data is None else data
    kind = next((name for name, model in _MODELS.items() if isinstance(fit.model, model)), None)
    if kind is None:
        raise TypeError(f"cannot save a {type(fit.model).__name__}: a saved fit holds one of {(*_MODELS,)}")
    stored = fit.idata.drop_nodes(
        [name for name in fit.idata.children if not (with_data or name in _WITHOUT_DATA)]
    ).copy()
    stored.attrs = stored.attrs | _header(kind)
    held = fit.data.to_dataset() if with_data else labels_of(fit.data)
    if data is None and not with_data:
        held = held.assign(rough_exposure(fit.data))
    if "notes" in held.attrs:
        held.attrs["notes"] = json.dumps(list(map(without_folders, fit.data.notes)))
    stored["data"] = held
    stored["specification"] = _specification(fit.model)
    stored["convergence"] = _verdict_as_group(fit.convergence, with_data)
    stored["notes"] = _notes_as_group(fit, data is None or data)
    if isinstance(trend, ReferenceTrend) and trend.population is not None:
        stored["reference"] = _any_as_tree(trend.population, data)
    if isinstance(fit, StackFit):
        for i, name in enumerate(fit.idata["estimates"].coords["model"].values):
            if member := fit.members.get(name):
                stored[f"member_{i}"] = as_tree(member, data)
    return stored


def from_tree(stored: xr.DataTree, version: int) -> Fit | ClassicFit | StackFit:
    """The fit that a file of this format version holds."""
    options = _options(stored, version)
    kind = _MODELS[stored.attrs.get("format_kind", "AdditiveModel")]
    held = stored["data"].to_dataset()
    nested = [name for name in stored.children if name.startswith("member_")]
    idata = stored.copy().drop_nodes([*_BESIDE_THE_DRAWS, *nested], errors="ignore")
    idata.attrs = {name: value for name, value in stored.attrs.items() if not str(name).startswith("format")}
    verdict = _verdict(stored["convergence"].to_dataset())
    with notes.apart():  # they were given when the model was made
        data = Withheld(held) if held.attrs.get("withheld") else MortalityData.from_dataset(held)
        kept = _notes(stored) if "notes" in stored else data.notes
        if has_counts(data):  # the same texts, with their wording for the command line
            worded = {str(text): text for text in kept}
            object.__setattr__(data, "notes", tuple(worded.get(text, text) for text in data.notes))
        if kind is Stack:
            names = stored["estimates"].coords["model"].values.tolist()
            members = {names[int(n.split("_")[1])]: from_tree(stored.children[n], version) for n in nested}
            models: dict[str, Any] = {name: member.model for name, member in members.items()}
            return StackFit(Stack(data, models=models), idata, verdict, notes=kept, members=members)
        if "reference" in stored.children:
            reference = _any_from_tree(stored.children["reference"], version)
            options["trend"] = dataclasses.replace(options["trend"], population=reference)
        model = kind(data, **options)
    if kind in _CLASSIC:
        return _CLASSIC[kind].checked(model, idata, verdict, notes=kept)
    if missing := [name for name in model.parameter_priors if name not in stored["posterior"]]:
        raise KeyError(f"no draws of {', '.join(missing)}")
    return fit_of(model, idata, verdict, notes=kept)


def _populations_as_tree(fits: GroupFit, data: bool | None) -> xr.DataTree:
    """Each population is laid out like a whole file, less what all have in common, which is saved once."""
    members = [as_tree(fit, data) for fit in fits.values()]
    attrs = _header(type(fits.model).__name__) | {"populations": json.dumps(list(fits))}
    stored = xr.DataTree(xr.Dataset(attrs=attrs))
    stored["specification"] = _specification(fits.model)
    for group in [name for name in _SHARED_BY_POPULATIONS if name in members[0]]:
        own = [member[group].to_dataset() for member in members]
        same = [
            name for name in own[0] if all(name in each and each[name].equals(own[0][name]) for each in own)
        ]
        stored[group] = own[0][same]
        for member, each in zip(members, own, strict=True):
            rest = [name for name in each if name not in same]
            member[group] = each[rest].assign_attrs(each.attrs)
    for i, member in enumerate(members):
        stored[f"member_{i}"] = member
    return stored


def _populations(stored: xr.DataTree, version: int) -> GroupFit:
    fits = {}
    for i, name in enumerate(json.loads(stored.attrs["populations"])):
        member = stored.children[f"member_{i}"].copy()
        for group in [group for group in _SHARED_BY_POPULATIONS if group in stored]:
            own = member[group].to_dataset()
            member[group] = stored[group].to_dataset().merge(own, compat="override").assign_attrs(own.attrs)
        fits[name] = from_tree(member, version)
    kind = _GROUP_MODELS[stored.attrs["format_kind"]]
    given = {name: fit.model if kind is JointModel else fit.data for name, fit in fits.items()}
    return GroupFit(fits, kind(given, **_options(stored, version)))


def _header(kind: str) -> dict[Any, object]:
    return {"format": netcdf.FORMAT, "format_version": netcdf.FORMAT_VERSION, "format_kind": kind}


def _json_group(value: object) -> xr.Dataset:
    return xr.Dataset({"json": np.array(json.dumps(value), dtype=object)})


def _specification(model: Any) -> xr.Dataset:
    fields = [field.name for field in dataclasses.fields(model) if field.name not in ("data", "models")]
    return _json_group({name: encode(getattr(model, name)) for name in fields})


def _options(stored: xr.DataTree, version: int) -> dict[str, Any]:
    saved = json.loads(stored["specification"]["json"].item())
    return {name: decode(x) for name, x in migrations.options(saved, version, "reference" in stored).items()}


def _verdict_as_group(verdict: Convergence, with_data: bool) -> xr.Dataset:
    advice = verdict.advice if with_data else verdict.advice[:1]  # the rest can name sparse cells
    facts = {
        "divergences": verdict.divergences,
        "problems": verdict.problems,
        "advice": advice,
        "advice_in_flags": [notes.saved_parts(text) for text in advice],
        "approximation": verdict.approximation,
        "statement": verdict.statement,
        "bfmi": verdict.bfmi,
        "cut_short": verdict.cut_short,
    }
    table = {column: ("parameter", verdict.table[column].to_numpy(float)) for column in COLUMNS}
    return xr.Dataset(
        table, {"parameter": np.array(verdict.table.index, dtype=str)}, {"json": json.dumps(facts)}
    )


def _verdict(group: xr.Dataset) -> Convergence:
    facts = json.loads(group.attrs["json"])
    wordings = zip(facts["advice"], facts.get("advice_in_flags", facts["advice"]), strict=True)
    return Convergence(
        table=group.to_dataframe()[list(COLUMNS)].rename_axis(None),
        divergences=facts["divergences"],
        problems=tuple(facts["problems"]),
        advice=tuple(notes.restored(text, migrations.note_parts(parts)) for text, parts in wordings),
        approximation=tuple(facts.get("approximation") or ()) or None,
        statement=facts.get("statement", ""),
        bfmi=facts.get("bfmi"),
        cut_short=facts.get("cut_short"),
    )


def _notes_as_group(fit: Projection, with_data: bool) -> xr.Dataset:
    """The verdict is saved apart. Notes on the data can give counts away, so they go with the data."""
    kept = [text for text in notes.notes_of(fit) if text != fit.convergence.note]
    if not with_data and (count := len(fit.data.notes)):
        gone = f"The data had {count} note(s), which were left out with them when the fit was saved."
        kept = [gone, *(text for text in kept if text not in fit.data.notes)]
    return _json_group([[x, notes.saved_parts(x), notes.is_caution(x)] for x in map(without_folders, kept)])


def _notes(stored: xr.DataTree) -> tuple[str, ...]:
    saved = json.loads(stored["notes"]["json"].item())
    return tuple(notes.restored(text, migrations.note_parts(x), caution) for text, x, caution in saved)
