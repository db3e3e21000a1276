"""Merge a small and a huge bracket, from BigTIFF to tone-mapped BigTIFF: memory, time, scratch disk and quality.

python benchmarks/gigapixel.py [--megapixels 100 1000] [--memory 2GB] [--folder FOLDER]

A gigapixel needs about 28 GB of disk. Exits with 1 if a target is missed.
"""

import argparse
import shutil
import sys
import tempfile
import time
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean

from processes import LEVELS, Run, panorama, run, verdict

import tilehdr
from tilehdr.box import Box
from tilehdr.engine.fuse import HDR
from tilehdr.engine.plan import Plan
from tilehdr.formats.quantities import parse_size
from tilehdr.readers import inputs
from tilehdr.simulate.score import psnr_mu
from tilehdr.simulate.shoot import Shoot
from tilehdr.storage.work_folder import find_store

WINDOW, CONTEXT = 256, 384  # half the side of a scored window, and what the small image has around it
SENSOR = {"pattern": "RGGB", "black": 512, "white": 16383}


@dataclass(frozen=True)
class Measured:
    megapixels: float
    run: Run
    seconds: float
    planned_memory: int
    scratch: int
    scores: list[tuple[float, float]]  # of each window: in the large image, and in a small one


def measure(megapixels: float, memory: str, folder: Path) -> Measured:
    shoot, frames = panorama(megapixels, folder)
    work = Path(tempfile.mkdtemp(dir=folder))
    scratch = [0]
    arguments = ("merge", frames, *LEVELS, "-o", work / "out.btf", "--memory", memory)
    # The store is kept for scoring, and deleting it is timed afterwards.
    merge = run(*arguments, "--work-dir", work, "--keep-work", each_second=lambda: scratch.append(scratch_in(work)))
    scratch.append(scratch_in(work))
    store = find_store(str(work))
    plan = Plan.of(store)
    scores = [score(shoot, plan, store.array(HDR)[box.slices], box) for box in windows(plan)]
    started = time.perf_counter()
    shutil.rmtree(str(store.location))
    seconds = merge.seconds + time.perf_counter() - started
    shutil.rmtree(work)
    return Measured(shoot.shape[0] * shoot.shape[1] / 1e6, merge, seconds, plan.schedule.memory, max(scratch), scores)


def scratch_in(folder: Path) -> int:
    """Every file but the output and its draft, so the writer's own scratch counts too."""
    total = 0
    with suppress(FileNotFoundError):
        for file in folder.rglob("*"):
            with suppress(FileNotFoundError):
                total += file.stat().st_size if file.suffix != ".btf" else 0
    return total


def windows(plan: Plan) -> list[Box]:
    """Across the image: its corners, and at nine places a corner of regions, a corner of tiles and a tile's middle."""
    height, width = plan.shape
    tile, region = 2 * plan.schedule.tile, 2 * plan.schedule.region
    centres = {(y, x) for y in (WINDOW, height - WINDOW) for x in (WINDOW, width - WINDOW)}
    for down in (0.2, 0.5, 0.8):
        for across in (0.2, 0.5, 0.8):
            y, x = (max(int(place // region), 1) * region for place in (down * height, across * width))
            centres |= {(y - back, x - back) for back in (0, tile, tile // 2)}
    boxes = (Box(y, x, y, x).grow(WINDOW) for y, x in sorted(centres))
    return [box for box in boxes if box.intersect(Box.of(plan.shape)) == box]


def score(shoot: Shoot, plan: Plan, light: object, box: Box) -> tuple[float, float]:
    """A window's PSNR-μ, and that of the same window when only its surroundings are merged, as a small image."""
    around = box.grow(CONTEXT).intersect(Box.of(shoot.shape))
    with ExitStack() as files:
        small = [files.enter_context(inputs.open_windows(frame))[around.slices] for frame in plan.frames]
    alone = tilehdr.merge(small, exposures=shoot.seconds, **SENSOR).to_xarray().values[box.relative_to(around).slices]
    truth = shoot.truth(box=box)
    return psnr_mu(light, truth), psnr_mu(alone, truth)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--megapixels", nargs=2, type=float, default=(100, 1000))
    parser.add_argument("--memory", default="2GB")
    parser.add_argument("--folder", type=Path, help="keep the simulated frames here, for the next run")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        folder = options.folder or Path(temporary)
        # So that neither size pays for compiling.
        run("merge", panorama(0.3, folder)[1], *LEVELS, "-o", Path(temporary, "first.btf"))
        # A machine's speed drifts, so the small image runs on both sides of the large one.
        few, many = options.megapixels
        before, large, after = (measure(size, options.memory, folder) for size in (few, many, few))

    print("| megapixels | seconds | by stage | peak MB | planned MB | scratch MB | windows | dB | dB as small images |")
    print("|---" * 9 + "|")
    for each in (before, large, after):
        stages = ", ".join(
            f"{name} {time:.1f}" for name, time in each.run.summary["seconds"].items() if name != "total"
        )
        sizes = " | ".join(f"{size / 1e6:.0f}" for size in (each.run.peak, each.planned_memory, each.scratch))
        means = " | ".join(f"{fmean(column):.2f}" for column in zip(*each.scores, strict=True))
        print(f"| {each.megapixels:.0f} | {each.seconds:.1f} | {stages} | {sizes} | {len(each.scores)} | {means} |")
    losses = [alone - within for within, alone in large.scores]
    pace = (large.seconds / large.megapixels) / (fmean([before.seconds, after.seconds]) / before.megapixels)
    return verdict(
        [
            ("peak memory ÷ --memory", large.run.peak / parse_size(options.memory), "≤", 1),
            ("peak memory ÷ the small runs' lower", large.run.peak / min(before.run.peak, after.run.peak), "≤", 1.15),
            ("time a megapixel ÷ the small runs' mean", pace, "≤", 1.1),
            ("scratch ÷ uncompressed input", large.scratch / (3 * 2e6 * large.megapixels), "≤", 2.5),
            ("dB lost against small images, mean of the windows", fmean(losses), "≤", 0.1),
            ("dB lost against small images, worst window", max(losses), "≤", 0.5),
        ]
    )


if __name__ == "__main__":
    sys.exit(main())
