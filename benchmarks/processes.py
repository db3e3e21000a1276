"""Run whole commands and watch what they take, and print a table of targets."""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

from tilehdr.simulate.files import write_tiffs
from tilehdr.simulate.shoot import Shoot

TILEHDR = (sys.executable, "-m", "tilehdr")
LEVELS = ("--pattern", "RGGB", "--black", "512", "--white", "16383")


@dataclass(frozen=True)
class Run:
    seconds: float
    peak: int  # bytes resident in the whole process tree
    summary: dict[str, Any]


def run(*arguments: object, each_second: Callable[[], None] = lambda: None) -> Run:
    """Run a tilehdr command from process start to exit."""
    with tempfile.TemporaryFile() as output:
        started = watched = time.perf_counter()
        process = psutil.Popen([*TILEHDR, *map(str, arguments), "--json", "--quiet"], stdout=output)
        peak = 0
        while process.poll() is None:
            peak = max(peak, peak_memory(process))
            if time.perf_counter() - watched > 1:
                each_second()
                watched = time.perf_counter()
            time.sleep(0.05)
        seconds = time.perf_counter() - started
        if process.returncode:
            raise subprocess.CalledProcessError(process.returncode, process.args)
        output.seek(0)
        return Run(seconds, peak, json.load(output))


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
