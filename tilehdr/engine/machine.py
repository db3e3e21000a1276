"""What this machine has to spare, within the limits of a container or a batch job."""

from collections.abc import Iterator
from pathlib import Path

import psutil
from dask.system import cpu_count

from tilehdr.engine.stage import Capacity
from tilehdr.settings import Settings

# Of the free memory; the rest keeps the machine usable.
_DEFAULT_SHARE = 0.7


def local_capacity(settings: Settings) -> Capacity:
    in_use = psutil.Process().memory_info().rss
    memory = int(settings.memory or _DEFAULT_SHARE * (free_memory() + in_use))
    return Capacity(memory, settings.workers or cpu_count())


def free_memory(root: Path = Path("/")) -> int:
    """What can be had without swapping: the least that the machine and each enclosing control group leave."""
    free = [psutil.virtual_memory().available]
    for folder in _control_groups(root):
        limit = (_text(folder / "memory.max") or _text(folder / "memory.limit_in_bytes")).strip()
        if limit.isdigit():
            # Only anonymous memory counts as used, since the page cache gives way.
            lines = (line.split() for line in _text(folder / "memory.stat").splitlines())
            free.append(int(limit) - sum(int(count) for name, count in lines if name in ("anon", "total_rss")))
    return max(min(free), 0)


def _control_groups(root: Path) -> Iterator[Path]:
    """This process's Linux control group for memory and those above it, in either version. Other systems have none."""
    for line in _text(root / "proc/self/cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            group = Path(path.lstrip("/"))
            yield from (root / "sys/fs/cgroup" / controllers / each for each in (group, *group.parents))


def _text(file: Path) -> str:
    try:
        return file.read_text("utf-8", "surrogateescape")
    except OSError:
        return ""
