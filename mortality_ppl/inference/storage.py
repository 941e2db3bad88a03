"""A fit as one NetCDF file. ``docs/saved-format.md`` describes the layout."""

from __future__ import annotations

import dataclasses
import json
import os
import warnings
from pathlib import Path

import numpy as np
import xarray as xr

from mortality_ppl.data import MortalityData
from mortality_ppl.data.containers import check_size
from mortality_ppl.data.withheld import Withheld
from mortality_ppl.errors import DataError
from mortality_ppl.files import atomic_write
from mortality_ppl.inference.additive import AdditiveModel
from mortality_ppl.inference.codec import decode, encode
from mortality_ppl.inference.convergence import COLUMNS, Convergence
from mortality_ppl.inference.fit import Fit

FORMAT = "mortality-ppl fit"
FORMAT_VERSION = 1
_MAX_BYTES = 8_000_000_000
_OWN_GROUPS = ("data", "specification", "convergence")
_SHAREABLE = ("posterior", "sample_stats", "standard_errors")
_HDF5 = b"\x89HDF\r\n\x1a\n"


def save(fit: Fit, path: str | os.PathLike[str], with_data: bool) -> None:
    fields = [field.name for field in dataclasses.fields(fit.model) if field.name != "data"]
    options = json.dumps({name: encode(getattr(fit.model, name)) for name in fields})
    verdict = fit.convergence
    advice = verdict.advice if with_data else verdict.advice[:1]  # the rest can name sparse cells
    notes: dict[str, object] = {
        "divergences": verdict.divergences,
        "problems": verdict.problems,
        "advice": advice,
    }
    notes["approximation"] = verdict.approximation
    table = {column: ("parameter", verdict.table[column].to_numpy(float)) for column in COLUMNS}
    stored = fit.idata.drop_nodes(
        [name for name in fit.idata.children if not (with_data or name in _SHAREABLE)]
    ).copy()
    stored.attrs = {**stored.attrs, "format": FORMAT, "format_version": FORMAT_VERSION}
    stored["data"] = fit.data.to_dataset() if with_data else Withheld.labels_of(fit.data)
    stored["specification"] = xr.Dataset({"json": np.array(options, dtype=object)})
    names = np.array(verdict.table.index, dtype=str)
    stored["convergence"] = xr.Dataset(table, {"parameter": names}, {"json": json.dumps(notes)})
    # HDF5 does not survive a failed write to disk, so the file is put together in memory.
    content = stored.to_netcdf(engine="h5netcdf")
    with atomic_write(path) as temporary:
        temporary.write_bytes(content)


def load(path: str | os.PathLike[str]) -> Fit:
    """Read a fit that `Fit.save` wrote. One that has not converged warns here too."""
    stored = _read(Path(path))
    if stored.attrs.get("format") != FORMAT:
        raise DataError(f"{path}: a NetCDF file, but not a fit saved by mortality-ppl.")
    try:
        if (found := int(stored.attrs["format_version"])) > FORMAT_VERSION:
            raise DataError(
                f"its format version is {found}, newer than {FORMAT_VERSION}. Upgrade mortality-ppl"
            )
        fit = _restore(stored)
    except DataError as error:
        raise DataError(f"{path}: {str(error).rstrip('.')}.") from error
    except (KeyError, TypeError, ValueError) as error:
        raise DataError(f"{path}: the saved fit is incomplete or damaged ({error}).") from error
    fit.convergence.warn()
    return fit


def _read(path: Path) -> xr.DataTree:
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
        with xr.open_datatree(path, engine="h5netcdf", phony_dims="access") as opened:
            check_size(str(path), opened.nbytes, _MAX_BYTES, "bytes unpacked")
            return opened.load()
    except DataError:
        raise
    except (OSError, KeyError, RuntimeError, TypeError, ValueError) as error:
        raise DataError(f"{path}: the file is cut short or damaged ({error}).") from error


def _restore(stored: xr.DataTree) -> Fit:
    options = json.loads(stored["specification"]["json"].item())
    with warnings.catch_warnings(action="ignore"):  # they were given when the model was made
        held = stored["data"].to_dataset()
        data = Withheld(held) if held.attrs.get("withheld") else MortalityData.from_dataset(held)
        model = AdditiveModel(data, **{name: decode(value) for name, value in options.items()})
    group = stored["convergence"].to_dataset()
    notes = json.loads(group.attrs["json"])
    table = group.to_dataframe()[list(COLUMNS)].rename_axis(None)
    problems, advice, errors = (
        tuple(notes.get(name) or ()) for name in ("problems", "advice", "approximation")
    )
    convergence = Convergence(table, notes["divergences"], problems, advice, errors or None)
    if missing := [name for name in model.parameter_priors if name not in stored["posterior"]]:
        raise KeyError(f"no draws of {', '.join(missing)}")
    idata = stored.drop_nodes(_OWN_GROUPS)
    idata.attrs = {name: value for name, value in stored.attrs.items() if not str(name).startswith("format")}
    return Fit(model, idata, convergence)
