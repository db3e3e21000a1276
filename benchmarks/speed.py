"""Whole merges, from process start to finished DNG, against HDRMerge with no preview in the same run.

python benchmarks/speed.py [--real FOLDER] [--scene SCENE.exr] [--size 6000x4000] [--runs 5] [--only-peers]

Commands take turns, and medians are reported. Exits with 1 if a target is missed. Needs hdrmerge.
"""

import argparse
import sys
import tempfile
from collections.abc import Iterable
from pathlib import Path
from statistics import median

from processes import AVX2, TILEHDR, Run, run_program, verdict

from tilehdr.simulate.files import write_dngs
from tilehdr.simulate.scene import load_scene
from tilehdr.simulate.shoot import Shoot

STAGES = ("read", "calibrate", "align", "fuse", "export")
FIRST = ("real, balanced", "simulated, balanced", "AVX2")  # run once beforehand, to compile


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
    three = options.three or simulated(options, folder / "three", (-3, 0, 3))
    brackets = {"real": options.real, "simulated": three} if options.real else {"simulated": three}
    output = folder / "merged.dng"
    merge = [*TILEHDR, "merge", "-o", output, "--overwrite", "--json", "--workers", 2]
    plain = {"NUMBA_CACHE_DIR": str(folder / "cache"), "QT_QPA_PLATFORM": "offscreen"}
    commands = {}
    for name, bracket in brackets.items():
        frames = frames_in(bracket)
        commands[f"{name}, hdrmerge"] = ["hdrmerge", "--no-crop", "-p", "none", "-b", 32, "-o", output, *frames], plain
        for preset in ("balanced", "fast"):
            commands[f"{name}, {preset}"] = [*merge, *frames, "--preset", preset], plain
    headline = next(iter(brackets))
    if not options.only_peers:
        nine = options.nine or simulated(options, folder / "nine", range(-4, 5))
        burst = Shoot((1080, 1920), evs=[0], frames=60, shake=4, speed=2)
        commands |= {
            "AVX2": (commands[f"{headline}, balanced"][0], plain | AVX2),
            "best": ([*merge, *frames_in(three), "--preset", "best"], plain),
            "one worker": ([*merge, *frames_in(three), "--workers", 1], plain),
            "nine frames": (
                [*merge, *frames_in(nine)],
                plain,
            ),
            "burst": ([*merge, *write_dngs(burst, folder / "burst")], plain),
        }
    first = {name: run_program(words, **variables) for name, (words, variables) in commands.items() if name in FIRST}
    rounds = [
        {name: run_program(words, **variables) for name, (words, variables) in commands.items()}
        for _ in range(options.runs)
    ]
    table = {name: figures([each[name] for each in rounds], staged="hdrmerge" not in name) for name in commands}
    print(f"| command | {' | '.join(table['simulated, fast'])} |\n{'|---' * 9}|")
    for name, row in table.items():
        print(f"| {name} | {' | '.join(f'{figure:.2f}' for figure in row.values())} |")

    seconds = {name: row["seconds"] for name, row in table.items()}
    rows = [
        (f"{name}, {preset} ÷ hdrmerge", seconds[f"{name}, {preset}"] / seconds[f"{name}, hdrmerge"], "≤", target)
        for name in brackets
        for preset, target in (("balanced", 1.3), ("fast", 0.8))
    ]
    if not options.only_peers:
        usual, compiling = table["simulated, balanced"], first[f"{headline}, balanced"].seconds
        rows += [
            (f"{headline}, balanced, AVX2 ÷ hdrmerge", seconds["AVX2"] / seconds[f"{headline}, hdrmerge"], "≤", 1.3),
            ("best ÷ hdrmerge", seconds["best"] / seconds["simulated, hdrmerge"], "≤", 6),
            ("fusion, one worker ÷ two", table["one worker"]["fuse"] / usual["fuse"], "≥", 1.8),
            ("nine frames ÷ three", seconds["nine frames"] / usual["seconds"], "≤", 3),
            ("peak memory, GB", usual["peak GB"], "≤", 1.5),
            ("burst of 60: cores in use", table["burst"]["CPU seconds"] / seconds["burst"], "≥", 1.7),
            ("burst of 60: peak memory, GB", table["burst"]["peak GB"], "≤", 1),
            ("--help ÷ import click", start_up(), "≤", 3),
            ("seconds that compiling adds to the first run", compiling - seconds[f"{headline}, balanced"], "≤", 60),
        ]
    return verdict(rows)


def frames_in(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if path.suffix.lower() != ".npz")


def start_up() -> float:
    commands = [*TILEHDR, "--help"], [sys.executable, "-c", "import click"]
    rounds = [[run_program(words).seconds for words in commands] for _ in range(11)]
    helping, bare = map(median, zip(*rounds, strict=True))
    return helping / bare


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--real", type=Path, help="a folder that holds only the RAW files of one bracket")
    parser.add_argument("--only-peers", action="store_true", help="only the comparisons with hdrmerge")
    parser.add_argument("--scene", type=Path, help="an EXR scene, in place of the demo's")
    parser.add_argument("--size", default="6000x4000")
    parser.add_argument("--three", type=Path, help="a folder of three DNG frames, in place of simulated ones")
    parser.add_argument("--nine", type=Path, help="the same, of nine")
    parser.add_argument("--runs", type=int, default=5)
    with tempfile.TemporaryDirectory() as folder:
        return compare(parser.parse_args(), Path(folder))


if __name__ == "__main__":
    sys.exit(main())
