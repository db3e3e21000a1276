"""Whole merges, from process start to finished DNG, against HDRMerge in the same run.

python benchmarks/speed.py [--scene SCENE.exr] [--size 6000x4000] [--runs 3]

Commands take turns, and medians are reported. Exits with 1 if a target is missed. Needs hdrmerge, and a Unix.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from statistics import median
from typing import NamedTuple

TILEHDR = str(Path(sys.executable).with_name("tilehdr"))
STAGES = ("read", "calibrate", "align", "fuse", "export")
# With this variable, every start would compile Python's sources again.
ENVIRONMENT = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
ENVIRONMENT["QT_QPA_PLATFORM"] = "offscreen"


class Run(NamedTuple):
    seconds: float
    cpu: float
    gigabytes: float
    stages: dict[str, float]


def measure(command: list[str], **environment: str) -> Run:
    started = time.perf_counter()
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, env=ENVIRONMENT | environment
    ) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    seconds = time.perf_counter() - started
    if status:
        raise SystemExit(f"failed: {' '.join(command)}")
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    stages = json.loads(output)["seconds"] if "--json" in command else {}
    return Run(seconds, usage.ru_utime + usage.ru_stime, peak, stages)


def simulate(options: argparse.Namespace, folder: Path, evs: list[int]) -> None:
    from tilehdr.simulate.files import write_dngs
    from tilehdr.simulate.shoot import Shoot
    from tilehdr.simulate.stage import load_scene

    width, height = map(int, options.size.split("x"))
    scene = load_scene(options.scene) if options.scene else None
    write_dngs(Shoot((height, width), scene=scene, evs=evs, shake=8, roll=0.05, speed=22), folder)


def frames_of(options: argparse.Namespace, given: Path | None, folder: Path, evs: list[int]) -> list[str]:
    if not given:
        # In a process of its own: a child's peak memory starts from its parent's.
        with ProcessPoolExecutor(1) as pool:
            pool.submit(simulate, options, folder, evs).result()
    return sorted(map(str, (given or folder).glob("*.dng")))


def compare(options: argparse.Namespace, folder: Path) -> bool:
    three = frames_of(options, options.three, folder / "three", [-3, 0, 3])
    nine = frames_of(options, options.nine, folder / "nine", list(range(-4, 5)))
    output = str(folder / "merged.dng")
    merge = [TILEHDR, "merge", "-o", output, "--overwrite", "--json", "--workers", "2"]
    commands = {
        "hdrmerge": ["hdrmerge", "--no-crop", "-b", "32", "-o", output, *three],
        "balanced": [*merge, *three],
        "fast": [*merge, *three, "--preset", "fast"],
        "best": [*merge, *three, "--preset", "best"],
        "one worker": [*merge, *three, "--workers", "1"],
        "nine frames": [*merge, *nine],
    }
    cache = {"NUMBA_CACHE_DIR": str(folder / "cache")}
    first = measure(commands["balanced"], **cache)
    rounds = [{name: measure(command, **cache) for name, command in commands.items()} for _ in range(options.runs)]
    starts = [(measure([TILEHDR, "--help"]), measure([sys.executable, "-c", "import click"])) for _ in range(11)]

    def typical(name: str, figure: str = "seconds") -> float:
        runs = [each[name] for each in rounds]
        return median(run.stages.get(figure, 0) if figure in STAGES else getattr(run, figure) for run in runs)

    print(f"| Command | Seconds | CPU seconds | Peak GB | {' | '.join(STAGES)} |\n{'|---' * 9}|")
    for name in commands:
        figures = (f"{typical(name, figure):.2f}" for figure in ("seconds", "cpu", "gigabytes", *STAGES))
        print(f"| {name} | {' | '.join(figures)} |")

    helping, bare = (median(run.seconds for run in runs) for runs in zip(*starts, strict=True))
    at_most = {
        "`balanced` ÷ `hdrmerge`": (typical("balanced") / typical("hdrmerge"), 1.5),
        "`fast` ÷ `hdrmerge`": (typical("fast") / typical("hdrmerge"), 1),
        "`best` ÷ `hdrmerge`": (typical("best") / typical("hdrmerge"), 6),
        "nine frames ÷ three": (typical("nine frames") / typical("balanced"), 3),
        "peak memory, GB": (typical("balanced", "gigabytes"), 1.5),
        "`--help` ÷ `import click`": (helping / bare, 3),
        "first run's compiling, seconds": (first.seconds - typical("balanced"), 60),
    }
    scaling = typical("one worker", "fuse") / typical("balanced", "fuse")
    print("\n| Measure | Figure | Target |\n|---|---|---|")
    for name, (figure, target) in at_most.items():
        print(f"| {name} | {figure:.2f} | at most {target} |")
    print(f"| fusion, one worker ÷ two | {scaling:.2f} | at least 1.8 |")
    return scaling >= 1.8 and all(figure <= target for figure, target in at_most.values())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--scene", type=Path, help="an EXR scene, in place of the demo's")
    parser.add_argument("--size", default="6000x4000")
    parser.add_argument("--three", type=Path, help="a folder of three DNG frames, in place of simulated ones")
    parser.add_argument("--nine", type=Path, help="the same, of nine")
    parser.add_argument("--runs", type=int, default=3)
    with tempfile.TemporaryDirectory() as folder:
        sys.exit(0 if compare(parser.parse_args(), Path(folder)) else 1)


if __name__ == "__main__":
    main()
