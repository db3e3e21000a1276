"""Run whole commands and watch what they take, and print a table of targets."""

import json
import os
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

from tilehdr.simulate.files import write_tiffs
from tilehdr.simulate.shoot import Shoot

TILEHDR = (sys.executable, "-m", "tilehdr")
LEVELS = ("--pattern", "RGGB", "--black", "512", "--white", "16383")
AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma,+bmi,+bmi2,+popcnt,+sse4.2"}
GENERIC = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
_WATCH_EVERY = 0.25  # seconds; looking more often would take a core's time from the command
# With this variable, every start would compile Python's sources again.
_ENVIRONMENT = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}


@dataclass(frozen=True)
class Run:
    seconds: float
    cpu_seconds: float
    peak: int  # bytes resident in the whole process tree
    output: bytes

    @property
    def summary(self) -> dict[str, Any]:
        """What a tilehdr command said under --json."""
        return json.loads(self.output)


def run(*arguments: object, each_second: Callable[[], None] = lambda: None, **variables: str) -> Run:
    """Run a tilehdr command."""
    return run_program([*TILEHDR, *arguments, "--json", "--quiet"], each_second, **variables)


def run_program(command: Sequence[object], each_second: Callable[[], None] = lambda: None, **variables: str) -> Run:
    """Run any program from process start to exit, with these environment variables."""
    peaks, ended = [0], threading.Event()

    def watch(process: psutil.Process) -> None:
        while not ended.wait(_WATCH_EVERY):
            peaks.append(peak_memory(process))
            if len(peaks) % round(1 / _WATCH_EVERY) == 0:
                each_second()

    started, before = time.perf_counter(), os.times()
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    process = psutil.Popen(list(map(str, command)), env=_ENVIRONMENT | variables, **pipes)
    with ThreadPoolExecutor(1) as pool:
        watching = pool.submit(watch, process)
        try:
            output, errors = process.communicate()
            seconds, after = time.perf_counter() - started, os.times()
        finally:
            ended.set()
    watching.result()
    if process.returncode:
        raise SystemExit(f"{' '.join(process.args)} failed:\n{errors.decode(errors='replace')}")
    cpu_seconds = after.children_user + after.children_system - before.children_user - before.children_system
    return Run(seconds, cpu_seconds, max(peaks), output)


def peak_memory(process: psutil.Process) -> int:
    """Of a process and its descendants so far. Linux remembers each one's peak; elsewhere this is a sample."""
    total = 0
    with suppress(psutil.Error, OSError):
        for member in (process, *process.children(recursive=True)):
            status = Path(f"/proc/{member.pid}/status")
            lines = status.read_text().splitlines() if status.exists() else []
            marks = [1024 * int(line.split()[1]) for line in lines if line.startswith("VmHWM")]
            total += max([*marks, member.memory_info().rss])
    return total


def panorama(megapixels: float, folder: Path) -> tuple[Shoot, Path]:
    """Three hand-held exposures with moving subjects all over, as BigTIFF. They are kept for the next run."""
    height = 2 * round((megapixels * 1e6 / 2) ** 0.5 / 2)
    shoot = Shoot((height, 2 * height), shake=8, roll=min(0.3, 1000 / height), speed=15)
    listing = folder / f"frames-{megapixels:g}" / "frames.csv"
    return shoot, listing if listing.exists() else write_tiffs(shoot, listing.parent)


def verdict(rows: Sequence[tuple[str, float, str, float]]) -> int:
    """Print (measure, figure, "≤" or "≥", target) rows, and return 1 if a target is missed."""
    met = [figure <= target if sense == "≤" else figure >= target for _, figure, sense, target in rows]
    print("\n| measure | figure | target | |\n|---|---|---|---|")
    for (measure, figure, sense, target), good in zip(rows, met, strict=True):
        print(f"| {measure} | {figure:.4g} | {sense} {target:g} | {'met' if good else 'MISSED'} |")
    return 0 if all(met) else 1
