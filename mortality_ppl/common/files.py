"""Writing files so that a failure never leaves half of one."""

import contextlib
import errno
import os
import platform
import re
import secrets
import shutil
import signal
import threading
import time
import zlib
from collections.abc import Iterator
from pathlib import Path

import psutil

_MACHINE = f"{zlib.crc32(platform.node().encode()):08x}"
_TEMPORARY = re.compile(r"\..*\.partial-(?P<machine>[0-9a-f]{8})-(?P<process>\d{1,9})-[0-9a-f]{12}(\.[^.]*)?")
_ABANDONED_SECONDS = 24 * 3600


def check_writable(path: str | os.PathLike[str]) -> None:
    """Raise an `OSError` that says why, if `atomic_write` could not write ``path``. Leaves nothing behind."""
    _create_temporary(path).unlink()


@contextlib.contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path beside ``path``, with the same suffix, that replaces it if the block succeeds.

    On failure the temporary file is removed and an old file stays whole. A replaced file keeps its
    permissions, and a symbolic link is written through. What a killed process left in the folder is removed.
    """
    target = Path(os.path.realpath(path))
    _remove_abandoned(target.parent)
    with _undone_if_terminated():
        temporary = _create_temporary(path)
        try:
            # Before writing, so that the contents of a private file are never open to others.
            with contextlib.suppress(FileNotFoundError):
                shutil.copymode(target, temporary)
            yield temporary
            with temporary.open("rb+") as file:
                os.fsync(file.fileno())
            temporary.replace(target)
        except OSError as error:
            raise type(error)(f"Cannot write {path}: {error.strerror or error}.") from error
        finally:
            temporary.unlink(missing_ok=True)
    # Makes the rename durable; some systems cannot open or sync a folder.
    with contextlib.suppress(OSError):
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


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
    for path in folder.glob(".*.partial-*"):
        if not (writer := _TEMPORARY.fullmatch(path.name)):
            continue
        ended = writer["machine"] == _MACHINE and not psutil.pid_exists(int(writer["process"]))
        with contextlib.suppress(OSError):
            if ended or time.time() - path.stat().st_mtime > _ABANDONED_SECONDS:
                path.unlink()


def _create_temporary(path: str | os.PathLike[str]) -> Path:
    target = Path(os.path.realpath(path))
    if target.is_dir():
        raise IsADirectoryError(f"Cannot write {path}: it is a folder.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: there is no folder {target.parent}.")
    if target.exists() and not target.is_file():
        raise OSError(f"Cannot write {path}: it is not a regular file.")
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError(f"Cannot write {path}: {os.strerror(errno.EACCES)}.")
    mark = f"partial-{_MACHINE}-{os.getpid()}-{secrets.token_hex(6)}"
    temporary = target.with_name(f".{target.stem[:40]}.{mark}{target.suffix}")
    try:
        # Unlike tempfile's files, this one gets the permissions that the umask allows.
        temporary.touch(exist_ok=False)
    except OSError as error:
        raise type(error)(f"Cannot write {path}: {error.strerror}.") from error
    return temporary
