"""Developing and writing: time against darktable, memory against size, and the demosaic against AHD and Menon's.

python benchmarks/render.py speed [--megapixels 24]
python benchmarks/render.py memory [--megapixels 100 1000] [--suffixes .btf .exr .ome.zarr .dzi .jpg]
python benchmarks/render.py demosaic SCENE.exr...

Each prints a table, and exits with 1 if a target is missed.
"""

import argparse
import multiprocessing
import subprocess
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor, wait
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import psutil
import rawpy

from tilehdr.develop.balance import balance
from tilehdr.develop.demosaic import KNEE, demosaic, site_masks
from tilehdr.develop.look import Look
from tilehdr.engine.process import one_thread
from tilehdr.formats.windows import Windows, tiled
from tilehdr.sensor.frame import Camera
from tilehdr.sensor.layout import Layout
from tilehdr.sensor.radiance import Radiance
from tilehdr.simulate.camera import CAMERA_FROM_SRGB, CAMERA_FROM_XYZ, NEUTRAL
from tilehdr.simulate.landscape import landscape
from tilehdr.simulate.scene import load_scene
from tilehdr.simulate.score import psnr_mu
from tilehdr.writers.dng import write_dng
from tilehdr.writers.memory import output_memory
from tilehdr.writers.outputs import write_output

BAYER = Layout("RGGB")
CAMERA = Camera("tilehdr", "Simulator", tuple(map(tuple, CAMERA_FROM_XYZ.tolist())), tuple(NEUTRAL.tolist()))
WORKERS = 2
INNER = np.s_[12:-12, 12:-12]  # each method treats the edges in its own way


def photographed(scene: np.ndarray) -> Radiance:
    colours = np.moveaxis(np.minimum(scene @ CAMERA_FROM_SRGB.T, 1), 2, 0)
    mosaic = (colours * site_masks(BAYER, "RGB", scene.shape)).sum(axis=0, dtype=np.float32)
    return Radiance(mosaic, BAYER, CAMERA, (1.0,) * 4, brightness=8)


def result_of(megapixels: float) -> Radiance:
    """The demo's landscape with a little grain, repeated to any size as it is read."""
    small = photographed(landscape((800, 1200)))
    grainy = small.pixels * np.random.default_rng(0).normal(1, 0.01, small.shape).astype(np.float32)
    height = round((megapixels * 1e6 / 1.5) ** 0.5)
    return replace(small, pixels=Windows((height, height * 3 // 2), grainy.dtype, lambda box: tiled(grainy, box)))


def speed(options: argparse.Namespace, folder: Path) -> bool:
    write_output(result_of(options.megapixels), folder / "merged.dng", Look(), workers=WORKERS)
    commands = {
        "tilehdr": [sys.executable, "-m", "tilehdr", "render", "merged.dng", "-o", "out.jpg"],
        "darktable": ["darktable-cli", "merged.dng", "out.jpg", "--core", "--configdir", ".", "--cachedir", "."],
    }
    seconds: dict[str, list[float]] = {name: [] for name in commands}
    for _ in range(options.runs):
        for name, command in commands.items():
            started = time.perf_counter()
            subprocess.run(command, cwd=folder, check=True, capture_output=True)
            seconds[name].append(time.perf_counter() - started)
            (folder / "out.jpg").unlink()
    ours, theirs = (min(each) for each in seconds.values())
    print(f"{options.megapixels:g} MP from DNG to JPEG, best of {options.runs}:", end=" ")
    print(f"tilehdr {ours:.2f} s, darktable-cli {theirs:.2f} s, ratio {ours / theirs:.2f} (target: at most 1)")
    return ours <= theirs


def _get_ready() -> int:
    """Load the kernels, and return the process's id."""
    with tempfile.TemporaryDirectory() as folder:
        write_output(result_of(0.01), Path(folder, "small.jpg"), Look())
    return psutil.Process().pid


def _write(megapixels: float, path: Path) -> None:
    with one_thread():
        write_output(result_of(megapixels), path, Look(max_side=4000), workers=WORKERS)


def memory(options: argparse.Namespace, folder: Path) -> bool:
    print("| Format | MP | Seconds | Peak MB | Added MB | Stated MB |\n|---|---|---|---|---|---|")
    met = True
    for suffix in options.suffixes:
        peaks = []
        for megapixels in options.megapixels:
            with (
                tempfile.TemporaryDirectory(dir=folder) as place,
                ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
            ):
                process = psutil.Process(pool.submit(_get_ready).result())
                idle = peak = process.memory_info().rss
                started, job = time.perf_counter(), pool.submit(_write, megapixels, Path(place, f"out{suffix}"))
                while not wait([job], 0.01).done:
                    peak = max(peak, process.memory_info().rss)
                job.result()
                seconds = time.perf_counter() - started
            stated = output_memory(f"out{suffix}", result_of(megapixels).shape, BAYER, WORKERS)
            sizes = " | ".join(f"{size / 1e6:.0f}" for size in (peak, peak - idle, stated))
            print(f"| {suffix} | {megapixels:g} | {seconds:.1f} | {sizes} |", flush=True)
            peaks.append(peak)
            met &= peak - idle <= stated
        met &= max(peaks) <= 1.15 * peaks[0]
    return met


def _ours(radiance: Radiance, folder: Path) -> np.ndarray:
    return np.moveaxis(demosaic(_balanced(radiance), BAYER, "RGB", KNEE), 0, 2)


def _ahd(radiance: Radiance, folder: Path) -> np.ndarray:
    write_dng(radiance, folder / "mosaic.dng", dtype="uint16")
    with rawpy.imread(str(folder / "mosaic.dng")) as raw:
        codes = raw.postprocess(
            demosaic_algorithm=rawpy.DemosaicAlgorithm.AHD,
            output_color=rawpy.ColorSpace.raw,
            use_camera_wb=True,
            gamma=(1, 1),
            no_auto_bright=True,
            adjust_maximum_thr=0,
            output_bps=16,
        )
    return codes / 65535


def _menon(gamma: float, radiance: Radiance, folder: Path) -> np.ndarray:
    with warnings.catch_warnings(action="ignore"):
        from colour_demosaicing import demosaicing_CFA_Bayer_Menon2007

    return demosaicing_CFA_Bayer_Menon2007(_balanced(radiance) ** (1 / gamma), BAYER.colours).clip(0) ** gamma


def _balanced(radiance: Radiance) -> np.ndarray:
    return balance(radiance.pixels.copy(), radiance, CAMERA.neutral)


def demosaics(options: argparse.Namespace, folder: Path) -> bool:
    methods = {"tilehdr": _ours, "AHD": _ahd}
    if find_spec("colour_demosaicing"):
        # Menon's method was made for gamma-encoded pictures, and does far better on them.
        methods |= {"Menon": partial(_menon, 1), "Menon, gamma 2.2": partial(_menon, 2.2)}
    else:
        print("Menon is left out, as colour-demosaicing is not installed.", file=sys.stderr)
    print(f"| PSNR-μ / PSNR | {' | '.join(methods)} |\n|---{'|---' * len(methods)}|")
    met = True
    for path in options.scenes:
        scene = np.minimum(load_scene(path), 1)
        radiance, truth = photographed(scene), (scene @ CAMERA_FROM_SRGB.T / NEUTRAL)[INNER].clip(0, 1)
        pictures = (method(radiance, folder)[INNER].clip(0, 1) for method in methods.values())
        scores = np.array([(psnr_mu(each, truth), -10 * np.log10(np.square(each - truth).mean())) for each in pictures])
        print(f"| {path.stem} | {' | '.join(f'{mu:.1f} / {plain:.1f}' for mu, plain in scores)} |", flush=True)
        met &= bool((scores[0] >= scores).all())
    return met


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    commands = parser.add_subparsers(dest="command", required=True)
    command = commands.add_parser("speed")
    command.add_argument("--megapixels", type=float, default=24)
    command.add_argument("--runs", type=int, default=3)
    command = commands.add_parser("memory")
    command.add_argument("--megapixels", type=float, nargs="+", default=[100, 1000])
    command.add_argument("--suffixes", nargs="+", default=[".btf", ".exr", ".ome.zarr", ".dzi", ".jpg"])
    commands.add_parser("demosaic").add_argument("scenes", type=Path, nargs="+")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        met = {"speed": speed, "memory": memory, "demosaic": demosaics}[options.command](options, Path(folder))
    sys.exit(0 if met else 1)


if __name__ == "__main__":
    main()
