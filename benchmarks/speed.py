"""Whole merges, from process start to finished DNG, against HDRMerge in the same run.

python benchmarks/speed.py [--scene SCENE.exr] [--size 6000x4000] [--runs 5]

Commands take turns, and medians are reported. Exits with 1 if a target is missed. Needs hdrmerge.
"""

import argparse
import sys
import tempfile
from collections.abc import Iterable
from pathlib import Path
from statistics import median

from processes import TILEHDR, Run, run_program, verdict

from tilehdr.simulate.files import write_dngs
from tilehdr.simulate.scene import load_scene
from tilehdr.simulate.shoot import Shoot

STAGES = ("read", "calibrate", "align", "fuse", "export")


def simulated(options: argparse.Namespace, folder: Path, evs: Iterable[int]) -> Path:
    width, height = map(int, options.size.split("x"))
    scene = load_scene(options.scene) if options.scene else None
    write_dngs(Shoot((height, width), scene=scene, evs=list(evs), shake=8, roll=0.05, speed=22), folder)
    return folder


def figures(runs: list[Run], staged: bool) -> dict[str, float]:
    """The medians of a command's runs."""
    return {
        "seconds": median(run.seconds for run in runs),
        "CPU seconds": median(run.cpu_seconds for run in runs),
        "peak GB": median(run.peak for run in runs) / 1e9,
        **{stage: median(run.summary["seconds"][stage] for run in runs) for stage in STAGES if staged},
    }


def compare(options: argparse.Namespace, folder: Path) -> int:
    three = sorted((options.three or simulated(options, folder / "three", (-3, 0, 3))).glob("*.dng"))
    nine = sorted((options.nine or simulated(options, folder / "nine", range(-4, 5))).glob("*.dng"))
    output = folder / "merged.dng"
    merge = [*TILEHDR, "merge", "-o", output, "--overwrite", "--json", "--workers", 2]
    commands = {
        "hdrmerge": ["hdrmerge", "--no-crop", "-b", 32, "-o", output, *three],
        "balanced": [*merge, *three],
        "fast": [*merge, *three, "--preset", "fast"],
        "best": [*merge, *three, "--preset", "best"],
        "one worker": [*merge, *three, "--workers", 1],
        "nine frames": [*merge, *nine],
    }
    variables = {"NUMBA_CACHE_DIR": str(folder / "cache"), "QT_QPA_PLATFORM": "offscreen"}
    first = run_program(commands["balanced"], **variables)
    rounds = [{name: run_program(words, **variables) for name, words in commands.items()} for _ in range(options.runs)]
    table = {name: figures([each[name] for each in rounds], staged=name != "hdrmerge") for name in commands}
    starts = [
        (run_program([*TILEHDR, "--help"]), run_program([sys.executable, "-c", "import click"])) for _ in range(11)
    ]
    helping, bare = (median(run.seconds for run in runs) for runs in zip(*starts, strict=True))

    print(f"| command | {' | '.join(table['balanced'])} |\n{'|---' * 9}|")
    for name, row in table.items():
        print(f"| {name} | {' | '.join(f'{figure:.2f}' for figure in row.values())} |")
    seconds = {name: row["seconds"] for name, row in table.items()}
    return verdict(
        [
            ("balanced ÷ hdrmerge", seconds["balanced"] / seconds["hdrmerge"], "≤", 1.5),
            ("fast ÷ hdrmerge", seconds["fast"] / seconds["hdrmerge"], "≤", 1),
            ("best ÷ hdrmerge", seconds["best"] / seconds["hdrmerge"], "≤", 6),
            ("fusion, one worker ÷ two", table["one worker"]["fuse"] / table["balanced"]["fuse"], "≥", 1.8),
            ("nine frames ÷ three", seconds["nine frames"] / seconds["balanced"], "≤", 3),
            ("peak memory, GB", table["balanced"]["peak GB"], "≤", 1.5),
            ("--help ÷ import click", helping / bare, "≤", 3),
            ("seconds that compiling adds to the first run", first.seconds - seconds["balanced"], "≤", 60),
        ]
    )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--scene", type=Path, help="an EXR scene, in place of the demo's")
    parser.add_argument("--size", default="6000x4000")
    parser.add_argument("--three", type=Path, help="a folder of three DNG frames, in place of simulated ones")
    parser.add_argument("--nine", type=Path, help="the same, of nine")
    parser.add_argument("--runs", type=int, default=5)
    with tempfile.TemporaryDirectory() as folder:
        return compare(parser.parse_args(), Path(folder))


if __name__ == "__main__":
    sys.exit(main())
