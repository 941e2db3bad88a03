"""Runs a study's fits, and keeps each one's scores as soon as it has them.

Kept scores have a checksum and name the code that made them, so that a resumed study can trust them.
"""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor, Future, as_completed
from contextlib import contextmanager
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path
from typing import Any

import loky
import pandas as pd

from mortality_ppl.common.files import (
    Kind,
    atomic_write,
    check_writable,
    first_bytes,
    protecting_inputs,
    without_folders,
)
from mortality_ppl.common.machine import one_blas_thread
from mortality_ppl.common.progress import shows_progress, task
from mortality_ppl.data.mortality import ALL_CAUSES
from mortality_ppl.errors import ConvergenceWarning, ForecastWarning
from mortality_ppl.evaluation.backtest import backtest, is_simulated, sample_model, start_age
from mortality_ppl.notes import apart, collecting, note, state
from mortality_ppl.report.document import REPORT
from mortality_ppl.report.results import write_csv
from mortality_ppl.study.plan import Case, read_plan
from mortality_ppl.study.result import CASE, Study, write_page

type _Record = dict[str, Any]

_LIBRARIES = ("numba", "numpy", "pymc", "pytensor", "scipy")


_TABLE = Kind("a study's table", lambda path: first_bytes(path).startswith(b"population,model,origin,"))
_FILES = {"scores.csv": _TABLE, "fits.csv": _TABLE, "study.html": REPORT}


@shows_progress("Study")
def run_study(
    path: str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool = True,
    force: bool = False,
) -> Study:
    """Backtest every model of a TOML file on every population and origin.

    A model of several populations is fitted once at each origin, and scored for each of them.

    The folder ``out`` gets scores.csv, fits.csv and study.html. Each finished fit's scores are kept there,
    so the same call resumes an interrupted study, or adds what a changed file asks for. A fit that fails is
    reported, and tried again next time.

    Parameters
    ----------
    path
        The study's TOML file. The manual's reference lists its keys.
    out
        The folder for the results; made if absent.
    workers
        The number of processes; by default one for each core.
    executor
        To use in their place, such as Dask's ``client.get_executor()``. The results are the same.
    progress
        Show a bar on standard error.
    force
        Replace those three files even if they are inputs, or no study's.

    Returns
    -------
    Study
        The scores of every cell, and the verdict on every fit.

    Examples
    --------
    >>> from pathlib import Path
    >>> text = 'models = ["lee-carter", "cbd"]\\nall_causes = true\\n[populations.A]\\nsimulate = 1'
    >>> _ = Path("study.toml").write_text(text)
    >>> len(mp.run_study("study.toml", "study", workers=1, progress=False).summary())
    2
    """
    if workers is not None and (executor is not None or workers < 1):
        raise ValueError("give workers, at least 1, or an executor, not both")
    with collecting() as notes:
        with protecting_inputs(force):
            plan, kept = read_plan(Path(path)), Path(out) / "kept"
            Path(out).mkdir(parents=True, exist_ok=True)
            for name, kind in _FILES.items():
                check_writable(Path(out) / name, kind)
        kept.mkdir(exist_ok=True)
        distinct = {case.key: case for case in plan.cases}
        records = _kept_records(kept, distinct)
        waiting = [case for key, case in distinct.items() if key not in records]
        with task("Study", len(waiting)) as advance:
            for case, record in _finished(waiting, workers, executor):
                record |= {name: without_folders(record[name]) for name in ("error", "notes")}
                records[case.key] = record
                if not record["error"]:
                    _keep_record(kept, case.key, record)
                advance()
        scores, fits = _tables(plan.cases, records)
        _warn(fits)
    study = Study(plan.title, scores, fits, plan.baselines, dict(plan.settings), tuple(notes))
    with protecting_inputs(force):
        write_csv(scores, Path(out) / "scores.csv", _TABLE)
        write_csv(fits, Path(out) / "fits.csv", _TABLE)
        write_page(study, Path(out) / "study.html")
    return study


@contextmanager
def _pool(workers: int, executor: Executor | None) -> Iterator[Executor]:
    """loky's processes need no guard in the caller's script, on any system."""
    pool = executor or loky.ProcessPoolExecutor(workers, timeout=60)
    try:
        yield pool
    finally:
        if executor is None:
            pool.shutdown(kill_workers=True)  # type: ignore[call-arg]


def _finished(
    cases: list[Case], workers: int | None, executor: Executor | None
) -> Iterator[tuple[Case, _Record]]:
    workers = min(workers or loky.cpu_count(), len(cases))
    if executor is None and workers <= 1:
        yield from ((case, _score(case)) for case in cases)
        return
    with _pool(workers, executor) as pool:
        futures: dict[Future, Case] = {pool.submit(_score, case): case for case in cases}
        for future in as_completed(futures):
            error = future.exception()  # as when a worker runs out of memory
            yield futures[future], _failure(error) if error else future.result()


def _failure(error: BaseException) -> _Record:
    return {"error": f"{type(error).__name__}: {error}", "converged": False, "verdict": "", "notes": ""}


def _score(case: Case) -> _Record:
    """On one thread, so that the digits are the same wherever it runs."""
    settings = case.settings
    try:
        with one_blas_thread(), apart():
            result = backtest(
                case.model,
                case.origin,
                fitter=lambda model, seed: sample_model(model, seed, settings["sampler"], 1),
                **{key: settings[key] for key in ("horizon", "window", "level", "interest", "seed")},
            )
    except Exception as error:  # a study goes on past any one fit
        return _failure(error)
    rates = result.scores.to_dataframe().reset_index().assign(target="rate")
    others = result.values.to_dataframe().reset_index().assign(age=start_age(case.data), cause=ALL_CAUSES)
    table = pd.concat([rates, others]).dropna(subset="crps").assign(year=lambda t: t["origin"] + t["horizon"])
    table = table[
        (table["horizon"] >= settings["first_horizon"]) & table["year"].between(*settings["scored_years"])
    ]
    labels = ["horizon", "year", "target", "sex", "age", "cause"]
    if "population" in table:
        labels.append("population")
    verdict = result.fits.iloc[0]
    return {
        "code": _CODE,
        "error": "",
        "converged": bool(verdict["converged"]),
        "verdict": verdict["verdict"],
        "notes": " ".join(text for text in result.notes if "NOT converged" not in text),
        "scores": table[[*labels, *result.scores]].to_dict("list"),
    }


def _tables(cases: list[Case], records: dict[str, _Record]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """In the file's order, whichever fit finished first."""
    scores, fits = [], []
    for case in cases:
        record = {name: value for name, value in records[case.key].items() if name != "code"}
        labels = {"population": case.population, "model": case.name, "origin": case.origin}
        cells = pd.DataFrame(record.pop("scores", None))
        if "population" in cells:  # a joint fit's
            cells = cells[cells.pop("population") == case.population]
        simulated = is_simulated(case.model.data)
        fits.append(labels | record | {"simulated": simulated})
        if not cells.empty:
            columns = (
                labels | dict(cells.items()) | {"converged": record["converged"], "simulated": simulated}
            )
            scores.append(pd.DataFrame(columns))
    if not scores:
        reason = next((fit["error"] for fit in fits if fit["error"]), "No year lies in scored_years.")
        raise ValueError(f"No fit could be scored. {reason}")
    return pd.concat(scores, ignore_index=True), pd.DataFrame(fits)


def _warn(fits: pd.DataFrame) -> None:
    failed = fits["error"] != ""
    for (model, error), alike in fits[failed].groupby(["model", "error"], sort=False):
        cases = ", ".join(f"{population} at {origin}" for population, origin in alike[CASE].to_numpy())
        note(f"{model} failed on {cases}. {error}", ForecastWarning)
    for model, count in fits[~failed & ~fits["converged"]].groupby("model", sort=False).size().items():
        note(f"{count} fit(s) of {model} have NOT converged, and are scored as they are.", ConvergenceWarning)


def _code_digest(packages: Iterable[Path]) -> str:
    """Of the packages' source, and of the versions of the libraries that compute."""
    digest = hashlib.sha256(" ".join(map(version, _LIBRARIES)).encode())
    for package in packages:
        for name in sorted(path.relative_to(package).as_posix() for path in package.rglob("[!.]*.py")):
            digest.update(name.encode())
            digest.update((package / name).read_text(encoding="utf-8").encode())
    return digest.hexdigest()


# On import, since the files may change under a process that is running.
_CODE = _code_digest(Path(str(files(name))) for name in ("mortality_ppl", "ecrp"))


def _keep_record(folder: Path, key: str, record: _Record) -> None:
    with atomic_write(folder / f"{key}.json") as temporary:
        temporary.write_text(json.dumps(record | {"checksum": _checksum(key, record)}), encoding="utf-8")


def _kept_records(folder: Path, keys: Iterable[str]) -> dict[str, _Record]:
    """Those that are whole, and that this code made. A note counts the others."""
    found = {key: _read(path, key) for key in keys if (path := folder / f"{key}.json").exists()}
    whole = {key: record for key, record in found.items() if record is not None}
    current = {key: record for key, record in whole.items() if record["code"] == _CODE}
    if damaged := len(found) - len(whole):
        state(f"The kept scores of {damaged:,} fit(s) have no valid checksum, and are made again.")
    if outdated := len(whole) - len(current):
        text = f"The kept scores of {outdated:,} fit(s) came from other code, and are made again."
        state(text)
    return current


def _read(path: Path, key: str) -> _Record | None:
    try:
        record = json.loads(path.read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return None
    if not isinstance(record, dict):
        return None
    stated = record.pop("checksum", None)
    return record if stated == _checksum(key, record) else None


def _checksum(key: str, record: _Record) -> str:
    return hashlib.sha256(json.dumps([key, record]).encode()).hexdigest()
