"""From a saved file back to a fit."""

from __future__ import annotations

import json
import os
import pkgutil
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr

from mortality_ppl import notes
from mortality_ppl.common.files import record_input
from mortality_ppl.common.verdict import COLUMNS, Convergence
from mortality_ppl.data.mortality import MortalityData
from mortality_ppl.data.tables.sources import check_size
from mortality_ppl.data.withheld import Withheld, has_counts
from mortality_ppl.errors import DataError
from mortality_ppl.model.presets.stochastic import StochasticTrend
from mortality_ppl.projection.base import Projection
from mortality_ppl.storage import netcdf
from mortality_ppl.storage.codec import decode
from mortality_ppl.storage.netcdf import FORMAT, SHARED_GROUPS
from mortality_ppl.storage.netcdf import FORMAT_VERSION as NEWEST

# --------------------
# The options of older formats, as today's options.


def migrated(options: dict[str, Any], version: int) -> dict[str, Any]:
    """Format 1's `StochasticTrend` had no excess and no reversion, and so no options for them."""
    if version == 1 and isinstance(options["trend"], StochasticTrend):
        return options | {"trend": replace(options["trend"], revision=1, excess_years=(), reversion=1.0)}
    return options


# --------------------
# From a saved file back to a fit.

_MAX_BYTES = 8_000_000_000
_OWN_GROUPS = ("data", "specification", "convergence", "notes", "reference")


class _Kind(NamedTuple):
    """The classes are named, not imported, since a fit imports this room in order to save."""

    model: str
    fit: str


_KINDS = {
    "AdditiveModel": _Kind("fitting.additive:AdditiveModel", "fitting.fit:Fit"),
    "LeeCarter": _Kind("classic.lee_carter:LeeCarter", "classic.lee_carter:LeeCarterFit"),
    "AgePeriodCohort": _Kind(
        "classic.age_period_cohort:AgePeriodCohort", "classic.age_period_cohort:AgePeriodCohortFit"
    ),
    "LiLeeMember": _Kind("classic.li_lee:LiLeeMember", "classic.li_lee:LiLeeFit"),
    "Stack": _Kind("evaluation.stacking:Stack", "evaluation.stacking:StackFit"),
}
_GROUP_MODELS = {
    "LiLee": "classic.li_lee:LiLee",
    "CoherentModel": "fitting.coherent:CoherentModel",
    "JointModel": "fitting.joint:JointModel",
}
_HDF5 = b"\x89HDF\r\n\x1a\n"


@notes.keeps_notes
def load(path: str | os.PathLike[str]) -> Any:
    """Read a fit of any model that its ``save`` wrote. One that has not converged warns here too.

    Examples
    --------
    >>> fit = mp.LeeCarter(mp.simulate_population(seed=1, causes=[])).sample(200, seed=1)
    >>> fit.save("fit.nc")
    >>> mp.load("fit.nc").rates(2030).equals(fit.rates(2030))
    True
    """
    record_input(path)
    stored, sealed = _read(Path(path))
    if stored.attrs.get("format") != FORMAT:
        raise DataError(f"{path}: a NetCDF file, but not a fit saved by mortality-ppl.")
    try:
        if (found := int(stored.attrs["format_version"])) > NEWEST:
            raise DataError(f"its format version is {found}, newer than {NEWEST}. Upgrade mortality-ppl")
        if found > 1 and not sealed and stored.attrs.get(netcdf.ATTRIBUTE) != netcdf.of_content(stored):
            raise DataError(
                "the saved fit is damaged or was changed: its content no longer matches its checksum"
            )
        fit = _populations(stored, found) if "populations" in stored.attrs else from_tree(stored, found)
    except DataError as error:
        raise DataError(f"{path}: {str(error).rstrip('.')}.") from error
    except (KeyError, TypeError, ValueError) as error:
        raise DataError(f"{path}: the saved fit is incomplete or damaged ({error}).") from error
    fit.convergence.warn()
    return fit


def _read(path: Path) -> tuple[xr.DataTree, bool]:
    """The file's content, and whether its bytes have been checked."""
    try:
        with path.open("rb") as file:
            signature = file.read(len(_HDF5))
    except OSError as error:
        raise DataError(f"{path}: cannot be read: {error.strerror}.") from error
    if signature != _HDF5:
        raise DataError(
            f"{path}: {'not a saved fit, which is a NetCDF-4 file' if signature else 'the file is empty'}."
        )
    try:
        sealed = netcdf.is_sealed(path)
        with xr.open_datatree(path, engine="h5netcdf", phony_dims="access") as opened:
            check_size(str(path), opened.nbytes, _MAX_BYTES, "bytes unpacked")
            return opened.load(), sealed
    except DataError:
        raise
    except (OSError, KeyError, RuntimeError, TypeError, ValueError) as error:
        raise DataError(f"{path}: the file is cut short or damaged ({error}).") from error


def _populations(stored: xr.DataTree, version: int) -> Any:
    """The fits of several populations."""
    fits = {}
    for i, name in enumerate(json.loads(stored.attrs["populations"])):
        member = stored.children[f"member_{i}"].copy()
        for group in [group for group in SHARED_GROUPS if group in stored]:
            own = member[group].to_dataset()
            member[group] = stored[group].to_dataset().merge(own, compat="override").assign_attrs(own.attrs)
        fits[name] = from_tree(member, version)
    kind = stored.attrs["format_kind"]
    given = {name: fit.model if kind == "JointModel" else fit.data for name, fit in fits.items()}
    model = pkgutil.resolve_name(f"mortality_ppl.{_GROUP_MODELS[kind]}")(given, **_options(stored))
    return pkgutil.resolve_name("mortality_ppl.projection.populations:GroupFit")(fits, model)


def _options(stored: xr.DataTree) -> dict[str, Any]:
    return {name: decode(x) for name, x in json.loads(stored["specification"]["json"].item()).items()}


def from_tree(stored: xr.DataTree, version: int) -> Projection:
    """The fit that a file of this format version holds."""
    options = _options(stored)
    kind = stored.attrs.get("format_kind", "AdditiveModel")
    held = stored["data"].to_dataset()
    model_class = pkgutil.resolve_name(f"mortality_ppl.{_KINDS[kind].model}")
    fit_class = pkgutil.resolve_name(f"mortality_ppl.{_KINDS[kind].fit}")
    nested = [name for name in stored.children if name.startswith("member_")]
    idata = stored.copy().drop_nodes([*_OWN_GROUPS, *nested], errors="ignore")
    idata.attrs = {name: value for name, value in stored.attrs.items() if not str(name).startswith("format")}
    verdict = _verdict(stored["convergence"].to_dataset())
    with notes.apart():  # they were given when the model was made
        data = Withheld(held) if held.attrs.get("withheld") else MortalityData.from_dataset(held)
        kept = notes.from_json(stored["notes"]["json"].item()) if "notes" in stored else data.notes
        if has_counts(data):  # the same texts, with their wording for the command line
            worded = {str(text): text for text in kept}
            object.__setattr__(data, "notes", tuple(worded.get(text, text) for text in data.notes))
        if kind == "Stack":
            names = stored["estimates"].coords["model"].values.tolist()
            members = {names[int(n.split("_")[1])]: from_tree(stored.children[n], version) for n in nested}
            stack = model_class(data, models={name: member.model for name, member in members.items()})
            return fit_class(stack, idata, verdict, notes=kept, members=members)
        if "reference" in stored.children:
            population = pkgutil.resolve_name("mortality_ppl.fitting.experience:Population")
            reference = from_tree(stored.children["reference"], version)
            options["trend"] = replace(options["trend"], population=population(reference))
        model = model_class(data, **migrated(options, version))
    parameters = getattr(model, "parameter_priors", ())
    if missing := [name for name in parameters if name not in stored["posterior"]]:
        raise KeyError(f"no draws of {', '.join(missing)}")
    make = getattr(fit_class, "checked", fit_class)  # an earlier release may have passed absurd rates
    return make(model, idata, verdict, notes=kept)


def _verdict(group: xr.Dataset) -> Convergence:
    facts = json.loads(group.attrs["json"])
    wordings = zip(facts["advice"], facts.get("advice_in_flags", facts["advice"]), strict=True)
    return Convergence(
        table=group.to_dataframe()[list(COLUMNS)].rename_axis(None),
        divergences=facts["divergences"],
        problems=tuple(facts["problems"]),
        advice=tuple(notes.restored(text, parts) for text, parts in wordings),
        approximation=tuple(facts.get("approximation") or ()) or None,
        statement=facts.get("statement", ""),
        bfmi=facts.get("bfmi"),
        cut_short=facts.get("cut_short"),
    )
