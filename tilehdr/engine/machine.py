"""What this machine has to spare, within the limits of a container or a batch job."""

import math
import os
from collections.abc import Iterator
from pathlib import Path

import psutil

from tilehdr.engine.executors import Capacity
from tilehdr.settings import Settings

# Of the free memory; the rest keeps the machine usable.
_DEFAULT_SHARE = 0.7


def local_capacity(settings: Settings) -> Capacity:
    in_use = psutil.Process().memory_info().rss
    memory = int(settings.memory or _DEFAULT_SHARE * (free_memory() + in_use))
    return Capacity(memory, settings.workers or cores())


def free_memory(root: Path = Path("/")) -> int:
    """What can be had without swapping: the least that the machine and each enclosing control group leave."""
    free = [psutil.virtual_memory().available]
    for folder in _control_groups(root, "memory"):
        limit = _numbers(folder / "memory.max") or _numbers(folder / "memory.limit_in_bytes")
        if limit:
            # Only anonymous memory counts as used, since the page cache gives way.
            lines = (line.split() for line in _text(folder / "memory.stat").splitlines())
            free.append(limit[0] - sum(int(count) for name, count in lines if name in ("anon", "total_rss")))
    return max(min(free), 0)


def cores(root: Path = Path("/")) -> int:
    counts = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    for folder in _control_groups(root, "cpu"):
        share = _numbers(folder / "cpu.max") or _numbers(folder / "cpu.cfs_quota_us", folder / "cpu.cfs_period_us")
        if share:
            counts.append(math.ceil(share[0] / share[1]))
    return min(counts)


def _control_groups(root: Path, controller: str) -> Iterator[Path]:
    """This process's Linux control group and those above it, in either version. Other systems have none."""
    for line in _text(root / "proc/self/cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            group = Path(path.lstrip("/"))
            yield from (root / "sys/fs/cgroup" / controllers / each for each in (group, *group.parents))


def _numbers(*files: Path) -> list[int]:
    """The numbers in some files, or none if one of them says that there is no limit."""
    words = " ".join(map(_text, files)).split()
    return [int(word) for word in words] if all(word.isdigit() for word in words) else []


def _text(file: Path) -> str:
    try:
        return file.read_text("utf-8", "surrogateescape")
    except OSError:
        return ""
