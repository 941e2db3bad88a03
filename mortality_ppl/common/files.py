"""Files: their text, and the one way to write one, never half of it and never over an input."""

import contextlib
import errno
import os
import platform
import re
import signal
import threading
import time
import zlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path

from mortality_ppl.errors import DataError
from mortality_ppl.notes import Note, Option, state

_MACHINE = f"{zlib.crc32(platform.node().encode()):08x}"
_TEMPORARY = re.compile(r"\..*\.partial-(?P<machine>[0-9a-f]{8})-(?P<process>\d{1,9})-[0-9a-f]{12}(\.[^.]*)?")
_ABANDONED_SECONDS = 24 * 3600


@dataclass(frozen=True)
class Kind:
    """A kind of file that the package writes. It may replace a file that it ``recognises`` by its content."""

    name: str
    recognises: Callable[[Path], bool]


@dataclass(frozen=True)
class _Job:
    inputs: set[str]
    force: bool


_job: ContextVar[_Job | None] = ContextVar("job", default=None)
# Every file that this process has read, and its folders, as they were given.
_paths: set[str] = set()


@contextlib.contextmanager
def protecting_inputs(force: bool = False) -> Iterator[None]:
    """No file that is read in the block is replaced in it. With ``force`` any file may be replaced."""
    outer = _job.get() or _Job(set(), False)
    token = _job.set(_Job(outer.inputs, force or outer.force))
    try:
        yield
    finally:
        _job.reset(token)


def is_forced() -> bool:
    return (job := _job.get()) is not None and job.force


def record_input(path: str | os.PathLike[str]) -> None:
    """For `protecting_inputs` and `without_folders`."""
    given = Path(path)
    _paths.update(
        x for x in (os.fspath(path), str(given), *map(str, given.parents)) if len(Path(x).parts) > 1
    )
    if job := _job.get():
        job.inputs.add(os.path.abspath(os.path.expanduser(path)))


def without_folders(text: str) -> str:
    """A note as it is written to a file, with base names: a path can name a person or a client."""
    paths = sorted((path for path in tuple(_paths) if path in text), key=len, reverse=True)
    if paths and isinstance(text, Note):
        parts = (part if isinstance(part, Option) else without_folders(part) for part in text.parts)
        return Note(*parts, caution=text.caution)
    for path in paths:
        text = text.replace(path, Path(path).name)
    return text


def as_text(name: str, raw: bytes, encoding: str | None = None) -> str:
    """Unicode, or else Windows-1252, unless the user names the ``encoding``."""
    from bs4.dammit import UnicodeDammit

    if not raw:
        return ""
    found = UnicodeDammit(raw, [encoding] if encoding else [], user_encodings=["utf-8", "windows-1252"])
    text, used = found.unicode_markup or "", found.original_encoding or "utf-8"
    if encoding and used != found.find_codec(encoding):
        raise DataError(f"{name}: not valid {encoding} text.")
    if "\0" in text:
        problem = f"{name}: not a text file. If it is UTF-16 without a byte-order mark, pass"
        raise DataError(Note(problem, Option("encoding", "utf-16-le"), "."))
    if not encoding and not used.startswith("utf"):
        advice = f"{name}: read as {used}. If labels look wrong, name its code page, as in"
        state(advice, Option("encoding", "cp1250"), ".")
    return text.lstrip("\ufeff")


def first_bytes(path: Path, count: int = 65536) -> bytes:
    with path.open("rb") as file:
        return file.read(count)


def refuse_to_replace(path: str | os.PathLike[str], reason: str) -> None:
    """Unless forced."""
    if not is_forced():
        problem = f"Cannot write {path}: {reason}. Choose another name, or replace it with"
        raise FileExistsError(Note(problem, Option("force", True), "."))


def check_writable(path: str | os.PathLike[str], kind: Kind | None = None) -> None:
    """Raise an `OSError` that says why, if `atomic_write` would not write ``path``. Leaves nothing behind."""
    temporary = _temporary_for(path)
    with _naming(path):
        temporary.touch(exist_ok=False)
    temporary.unlink()
    _check_replaceable(Path(path), kind)


def _check_replaceable(path: Path, kind: Kind | None) -> None:
    if is_forced() or not path.is_file():
        return
    if (job := _job.get()) and any(os.path.exists(each) and path.samefile(each) for each in job.inputs):
        refuse_to_replace(path, "it is also an input")
    if kind is not None and path.stat().st_size and not kind.recognises(path):
        refuse_to_replace(path, f"it exists, and is not {kind.name}")


@contextlib.contextmanager
def atomic_write(path: str | os.PathLike[str], kind: Kind | None = None) -> Iterator[Path]:
    """Yield a temporary path beside ``path``, with the same suffix, that replaces it if the block succeeds.

    On failure the temporary file is removed and an old file stays whole. A replaced file keeps its
    permissions, and a symbolic link is written through. What a killed process left in the folder is removed.
    Unless forced, it replaces no input, and no file that is not of this ``kind``.
    """
    from boltons.fileutils import AtomicSaver  # here, like psutil, to keep the commands' help quick

    _check_replaceable(Path(path), kind)
    target, temporary = Path(os.path.realpath(path)), _temporary_for(path)
    _remove_abandoned(target.parent)
    with _undone_if_terminated(), _naming(path):
        try:
            with AtomicSaver(target, part_file=temporary.name):
                yield temporary
        finally:
            temporary.unlink(missing_ok=True)  # the library leaves it if syncing fails
    # Makes the rename durable; some systems cannot open or sync a folder.
    with contextlib.suppress(OSError):
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


@contextlib.contextmanager
def _naming(path: str | os.PathLike[str]) -> Iterator[None]:
    """An error names the file that was asked for, and not the temporary one."""
    try:
        yield
    except OSError as error:
        raise type(error)(f"Cannot write {path}: {error.strerror or error}.") from error


@contextlib.contextmanager
def _undone_if_terminated() -> Iterator[None]:
    """Let SIGTERM run the block's clean-up, and then end the process as it would have."""
    if (
        threading.current_thread() is not threading.main_thread()
        or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL
    ):
        yield
        return
    received = []

    def stop(*_: object) -> None:
        received.append(True)
        raise SystemExit

    signal.signal(signal.SIGTERM, stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        if received:
            signal.raise_signal(signal.SIGTERM)


def _remove_abandoned(folder: Path) -> None:
    """Temporary files whose process has ended. Of another machine's, only their age can tell that."""
    import psutil

    for path in folder.glob(".*.partial-*"):
        if not (writer := _TEMPORARY.fullmatch(path.name)):
            continue
        ended = writer["machine"] == _MACHINE and not psutil.pid_exists(int(writer["process"]))
        with contextlib.suppress(OSError):
            if ended or time.time() - path.stat().st_mtime > _ABANDONED_SECONDS:
                path.unlink()


def _temporary_for(path: str | os.PathLike[str]) -> Path:
    target = Path(os.path.realpath(path))
    if target.is_dir():
        raise IsADirectoryError(f"Cannot write {path}: it is a folder.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: there is no folder {target.parent}.")
    if target.exists() and not target.is_file():
        raise OSError(f"Cannot write {path}: it is not a regular file.")
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError(f"Cannot write {path}: {os.strerror(errno.EACCES)}.")
    mark = f"partial-{_MACHINE}-{os.getpid()}-{os.urandom(6).hex()}"
    return target.with_name(f".{target.stem[:40]}.{mark}{target.suffix}")
