"""How much memory this process may take."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil


def memory_limit(system: Path = Path("/")) -> int:
    """In bytes: the least of the machine's, a container's or a job's, and what is left under a ``ulimit``."""
    limits = [psutil.virtual_memory().total, *_of_control_groups(system), *_left_under_ulimit()]
    return max(min(limits), 0)


def _of_control_groups(system: Path) -> Iterator[int]:
    """A limit may be set on the process's own group or on any above it."""
    groups = {Path("/")}
    with suppress(OSError):
        for line in (system / "proc/self/cgroup").read_text().splitlines():
            own = Path(line.split(":", 2)[-1])
            groups |= {own, *own.parents}
    mount = system / "sys/fs/cgroup"
    for group in groups:
        inside = str(group).lstrip("/")
        for file in (mount / inside / "memory.max", mount / "memory" / inside / "memory.limit_in_bytes"):
            with suppress(OSError, ValueError):
                yield int(file.read_text())


def _left_under_ulimit() -> Iterator[int]:
    process = psutil.Process()
    if not hasattr(process, "rlimit"):  # only Linux and FreeBSD enforce it
        return
    used = process.memory_info()
    for kind, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
        limit, _ = process.rlimit(kind)
        if limit != psutil.RLIM_INFINITY:
            yield limit - taken
