"""How much more memory this process may use."""

import contextlib
import math
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

# For each version of control groups: where they are, the file of the limit, and the entry of
# `memory.stat` for what is in use and cannot be given back.
_UNIFIED = ("sys/fs/cgroup", "memory.max", "anon")
_LEGACY = ("sys/fs/cgroup/memory", "memory.limit_in_bytes", "total_rss")


def _entry(file: Path, name: str) -> int | None:
    """The number after `name` in one of the kernel's tables, in bytes."""
    with contextlib.suppress(OSError):
        if found := re.search(rf"^{name}:?\s+(\d+)( kB)?", file.read_text(), re.M):
            return int(found[1]) * (1024 if found[2] else 1)
    return None


def _of_the_machine(root: Path) -> Iterator[int]:
    with contextlib.suppress(AttributeError, ValueError, OSError):
        yield os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    if (available := _entry(root / "proc/meminfo", "MemAvailable")) is not None:
        yield available


def _of_control_groups(root: Path) -> Iterator[int]:
    """A container's limit is on the top group, and a batch job's on one above the process's own."""
    groups = {_UNIFIED: "/", _LEGACY: "/"}
    with contextlib.suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                groups[_LEGACY if controllers else _UNIFIED] = path
    for (mount, limit, used), path in groups.items():
        own = PurePosixPath(path.lstrip("/"))
        for folder in (root / mount / group for group in (own, *own.parents)):
            with contextlib.suppress(OSError, ValueError):
                yield int((folder / limit).read_text()) - (
                    _entry(folder / "memory.stat", used) or 0
                )


def _of_the_process(root: Path) -> Iterator[int]:
    """`ulimit`, as Grid Engine and PBS set it, and a SLURM allocation that is only polled."""
    status = root / "proc/self/status"
    if sys.platform != "win32":
        import resource

        for kind, used in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield limit - (_entry(status, used) or 0)
    with contextlib.suppress(ValueError):
        node, each, cpus = (
            int(os.environ.get(f"SLURM_{name}", 0))
            for name in ("MEM_PER_NODE", "MEM_PER_CPU", "CPUS_ON_NODE")
        )
        if megabytes := node or each * cpus:
            yield megabytes * 2**20 - (_entry(status, "VmRSS") or 0)


def free_memory(root: Path = Path("/")) -> float:
    """Bytes, under the tightest limit; infinite if the system, mounted at `root`, does not say."""
    limits = [*_of_the_machine(root), *_of_control_groups(root), *_of_the_process(root)]
    return max(0, min(limits, default=math.inf))
