"""Stitch simulated cards with tilehdr and with Hugin's tools: time, memory, the error of the placing, and quality.

python benchmarks/panorama.py [--megapixels 10 130] [--hugin-up-to 10] [--frames 3] [--memory 2GB] [--folder FOLDER]

A card has 6 × 3 positions that overlap by 30 %, or more positions of 12 megapixels. A gigapixel needs about 45 GB of
disk, and `--frames 1` makes it quicker: only the merging depends on that. Exits with 1 if a target is missed.
"""

import argparse
import shutil
import sys
import tempfile
from dataclasses import dataclass, replace
from math import prod, sqrt
from pathlib import Path

import cv2
import numpy as np
import OpenEXR
from processes import Run, run, run_program, verdict

from tilehdr.formats.pto import line, read_project
from tilehdr.formats.quantities import parse_size
from tilehdr.simulate.panorama import PanoramaShoot, grid_poses
from tilehdr.simulate.score import match_scale, psnr_mu
from tilehdr.stitch.canvas import canvas_for
from tilehdr.stitch.plan import PanoramaPlan
from tilehdr.stitch.view import angle_between, angles_of, overlapping, rotation_of
from tilehdr.storage.work_folder import find_store

STEP = 0.7  # of a picture, from one position to the next
LARGEST_FRAME = 12e6
LARGEST_SCORED = 30  # megapixels


@dataclass(frozen=True)
class Row:
    tool: str
    megapixels: float
    merging: float  # seconds
    the_rest: float
    cpu_seconds: float
    peak: int
    angle_error: float  # pixels, the worst between neighbours
    stages: str


class EnlargedShoot(PanoramaShoot):
    """Quick to make: the scene is painted at a third of the size. Noise is still drawn for each pixel."""

    def seen(self, position: int) -> np.ndarray:
        small = PanoramaShoot(self.poses, (self.shape[0] // 3, self.shape[1] // 3), self.fov)
        return cv2.resize(small.seen(position), self.shape[::-1])


def card(megapixels: float, frames: int, folder: Path) -> tuple[PanoramaShoot, Path]:
    """It is kept for the next run."""
    rows = max(round((sqrt(megapixels * 1e6 / LARGEST_FRAME / 2) - 1) / STEP + 1), 3)
    pixels = megapixels * 1e6 / prod(1 + STEP * (count - 1) for count in (rows, 2 * rows))
    height, fov = 12 * round(sqrt(pixels / 1.5) / 12), 90 / rows
    poses = grid_poses(2 * rows, rows, STEP * fov, STEP * fov / 1.5)
    shoot = (EnlargedShoot if rows > 3 else PanoramaShoot)(
        poses, (height, height * 3 // 2), fov, evs=np.linspace(-3, 3, frames) if frames > 1 else [0]
    )
    place = folder / f"card-{megapixels:g}-{frames}"
    if not place.exists():
        shoot.write(draft := place.with_suffix(".partial"), workers=2)
        draft.rename(place)
    return shoot, place


def angle_error(shoot: PanoramaShoot, axes: list[np.ndarray]) -> float:
    own, true = np.array(axes), np.array([view.axis for view in shoot.views])
    first, second = np.transpose(list(overlapping(shoot.views)))
    apart = angle_between(own[first], own[second]) - angle_between(true[first], true[second])
    return float(np.abs(apart).max() * shoot.lens.focal) if len(own) == len(true) else np.inf


def with_tilehdr(shoot: PanoramaShoot, frames: Path, work: Path, options: list[str]) -> Row:
    done = run("panorama", frames, "-o", work / "pano.btf", "-o", work / "pano.dzi", "--keep-work", *options)
    seconds, views = done.summary["seconds"], PanoramaPlan.of(find_store(str(work))).placement.views
    stages = ", ".join(f"{name} {time:.1f}" for name, time in seconds.items() if name != "total")
    size, error = (
        done.summary["width"] * done.summary["height"] / 1e6,
        angle_error(shoot, [each.axis for each in views]),
    )
    return Row(
        "tilehdr", size, seconds["merge"], done.seconds - seconds["merge"], done.cpu_seconds, done.peak, error, stages
    )


def with_hugin(shoot: PanoramaShoot, frames: Path, work: Path) -> Row:
    """`tilehdr batch` merges the positions. Hugin is told the field of view, which EXR files do not state."""
    merging = run("batch", frames, "-o", work, "--format", "exr", "--match", "all", "--size", len(shoot.evs))
    project = work / "pano.pto"
    in_place = ("-o", project, project)
    steps = [
        ("pto_gen", "--projection=0", f"--fov={shoot.fov}", "-o", project, *sorted(work.glob("*_hdr.exr"))),
        ("cpfind", "--multirow", *in_place),
        ("pto_var", "--set=Eev=0,Er=1,Eb=1", "--opt=y,p,r,v,b,!y0,!p0,!r0", *in_place),
        ("autooptimiser", "-p", *in_place),
        ("autooptimiser", "-n", *in_place),
        ("pano_modify", "--projection=2", "--straighten", "--center", "--fov=AUTO", "--canvas=AUTO", *in_place),
        ("pano_modify", "--output-exposure=0", *in_place),
    ]
    runs = [(step[0], run_program(step)) for step in steps] + rendered(project, work / "hugin.exr")
    found = read_project(str(project))
    axes = [rotation_of(*np.radians([image.number(name) for name in "ypr"]))[:, 2] for image in found.images]
    return Row(
        "Hugin",
        found.canvas.number("w") * found.canvas.number("h") / 1e6,
        merging.seconds,
        sum(each.seconds for _, each in runs),
        merging.cpu_seconds + sum(each.cpu_seconds for _, each in runs),
        max(each.peak for _, each in runs),
        angle_error(shoot, axes),
        ", ".join(f"{name} {each.seconds:.1f}" for name, each in runs if each.seconds > 0.5),
    )


def rendered(project: Path, output: Path) -> list[tuple[str, Run]]:
    nona = run_program(["nona", "-r", "hdr", "-m", "EXR_m", "-o", output.with_suffix(""), project])
    layers = sorted(output.parent.glob(f"{output.stem}????.exr"))
    return [("nona", nona), ("enblend", run_program(["enblend", "-o", output, *layers]))]


def qualities(shoot: PanoramaShoot, frames: Path, work: Path) -> tuple[float, float]:
    """PSNR-μ of tilehdr and of Hugin, which both get the true geometry. Only Hugin gets the true vignetting."""
    canvas = canvas_for(shoot.views, "equirectangular")
    shape = (2 * (canvas.shape[0] // 2), 2 * (canvas.shape[1] // 2))
    canvas = replace(canvas, whole=shape, span=360 * shape[1] / canvas.whole[1], crop=canvas.crop.of(shape))
    lens = {"w": shoot.shape[1], "h": shoot.shape[0], "f": 0, "v": shoot.fov, "b": shoot.barrel}
    light = {"Eev": 0, "Rt": 1, "Vm": 5, "Va": 1, "Vb": -shoot.vignetting}
    lines = [line("p", f=2, w=shape[1], h=shape[0], v=canvas.span, E=0, R=1, n='"TIFF_m"'), "m i0"]
    for view, path in zip(shoot.views, sorted(work.glob("*_hdr.exr")), strict=True):
        angles = dict(zip("ypr", np.degrees(angles_of(view.rotation)), strict=True))
        lines.append(line("i", **lens, **light, **angles, n=f'"{path.name}"'))
    (project := work / "truth.pto").write_text("\n".join([*lines, ""]), "utf-8")
    run("panorama", frames, "--project", project, "-o", work / "ours.exr")
    rendered(project, work / "theirs.exr")
    rays = canvas.rays(np.dstack(np.meshgrid(*map(np.arange, shape[::-1]))))
    truth, seen = shoot.truth(rays), np.any([view.depth(view.pixels(rays)) > 8 for view in shoot.views], axis=0)
    pictures = (on_canvas(work / name, shape) for name in ("ours.exr", "theirs.exr"))
    ours, theirs = (psnr_mu(match_scale(picture[seen], truth[seen]), truth[seen]) for picture in pictures)
    return ours, theirs


def on_canvas(path: Path, shape: tuple[int, int]) -> np.ndarray:
    canvas = np.zeros((*shape, 3), np.float32)
    with OpenEXR.File(str(path)) as exr:
        (channel,), (left, top) = exr.channels().values(), exr.header()["dataWindow"][0]
        canvas[top : top + len(channel.pixels), left : left + channel.pixels.shape[1]] = channel.pixels[..., :3]
    return np.nan_to_num(canvas)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--megapixels", nargs="+", type=float, default=(10, 130), help="of each canvas, rising")
    parser.add_argument("--hugin-up-to", type=float, default=10, help="the most megapixels that Hugin's tools get")
    parser.add_argument("--frames", type=int, default=3, help="of each position")
    parser.add_argument("--memory", default="2GB")
    parser.add_argument("--folder", type=Path, help="keep the simulated cards here, for the next run")
    options = parser.parse_args()
    ours, rows, targets = [], [], []
    with tempfile.TemporaryDirectory() as temporary:
        folder, work = options.folder or Path(temporary), Path(temporary, "work")
        # So that no size pays for compiling.
        run("panorama", card(1, options.frames, folder)[1], "-o", work / "a.btf", "-o", work / "a.dzi")
        for megapixels in options.megapixels:
            shutil.rmtree(work)
            shoot, frames = card(megapixels, options.frames, folder)
            ours.append(with_tilehdr(shoot, frames, work, ["--memory", options.memory]))
            rows.append(ours[-1])
            if megapixels <= options.hugin_up_to:
                rows.append(with_hugin(shoot, frames, work))
                ratio = ours[-1].the_rest / rows[-1].the_rest
                targets.append((f"{megapixels:g} MP: time besides merging ÷ Hugin's", ratio, "≤", 1))
            if megapixels <= min(options.hugin_up_to, LARGEST_SCORED):
                own, theirs = qualities(shoot, frames, work)
                targets.append((f"{megapixels:g} MP: PSNR-μ, against Hugin's", own, "≥", round(theirs, 2)))

    print("| tool | megapixels | merging, s | the rest, s | by stage | CPU s | peak MB | angle error, px |")
    print("|---" * 8 + "|")
    for row in rows:
        times = f"{row.merging:.1f} | {row.the_rest:.1f} | {row.stages} | {row.cpu_seconds:.0f}"
        print(f"| {row.tool} | {row.megapixels:.0f} | {times} | {row.peak / 1e6:.0f} | {row.angle_error:.2f} |")
    targets.append(("peak memory ÷ --memory", max(row.peak for row in ours) / parse_size(options.memory), "≤", 1))
    large = [row for row in ours if row.megapixels > 100]
    if large and options.frames > 1:
        targets.append(("placing, blending and writing ÷ merging", large[0].the_rest / large[0].merging, "≤", 1))
    if len(large) > 1:
        first, last = ((row.merging + row.the_rest) / row.megapixels for row in (large[0], large[-1]))
        targets.append(("time a megapixel ÷ that of the smaller", last / first, "≤", 1.25))
    return verdict(targets)


if __name__ == "__main__":
    sys.exit(main())
