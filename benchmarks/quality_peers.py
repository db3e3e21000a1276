"""Other mergers, for quality.py. Each returns one or more mosaics, on any scale, of which the best is scored."""

import os
import shutil
import subprocess
import warnings
from contextlib import redirect_stderr
from importlib.util import find_spec
from io import StringIO
from pathlib import Path

import cv2
import numpy as np

import tilehdr
from tilehdr.fuse.channels import YUVW
from tilehdr.readers.dng import open_merged
from tilehdr.simulate.shoot import Shoot


def hdrmerge(shoot: Shoot, frames: list[Path]) -> list[np.ndarray]:
    """Debian's HDRMerge, with and without its alignment."""
    output, mosaics = frames[0].with_name("hdrmerge.dng"), []
    for options in ([], ["--no-align"]):
        command = ["hdrmerge", "--no-crop", "-b", "32", "-p", "none", *options, "-o", output, *frames]
        subprocess.run(command, check=True, capture_output=True, env=os.environ | {"QT_QPA_PLATFORM": "offscreen"})
        mosaics.append(open_merged(output).pixels[:, :])
    return mosaics


def hdrutils(shoot: Shoot, frames: list[Path]) -> list[np.ndarray]:
    """HDRutils' merge before demosaicing, not aligned: in version 1.2, `do_align` fails on RAW files."""
    with warnings.catch_warnings(action="ignore"), redirect_stderr(StringIO()):
        import HDRutils

        rgb, _ = HDRutils.merge(list(map(str, frames)), demosaic_first=False, color_space="raw", exp=shoot.seconds)
    # Bilinear demosaicing leaves each site's own sample as it is.
    planes = [shoot.sensor.layout.split(rgb[..., colour])[site] for site, colour in enumerate((0, 1, 1, 2))]
    return [shoot.sensor.layout.join(np.stack(planes))]


def align_mtb(shoot: Shoot, frames: list[Path]) -> list[np.ndarray]:
    """OpenCV's median threshold bitmaps, then the mean of the unclipped values by exposure; and that mean unaligned."""
    sensor = shoot.sensor
    stack = [
        (sensor.layout.split(raw) - np.float32(sensor.black)) / (sensor.white - sensor.black) for raw in shoot.raws()
    ]
    greys = [(255 * planes.mean(axis=0).clip(0, 1) ** (1 / 2.2)).astype(np.uint8) for planes in stack]
    aligner, mosaics = cv2.createAlignMTB(max_bits=4), []
    for shifts in ([aligner.calculateShift(greys[shoot.reference], grey) for grey in greys], [(0, 0)] * len(stack)):
        sums, weights = np.zeros((2, *stack[0].shape))
        for planes, exposure, shift in zip(stack, shoot.exposures, shifts, strict=True):
            usable = (planes < 0.98) | (exposure == 1)
            sums += [aligner.shiftMat(plane, shift) for plane in planes * usable]
            weights += [aligner.shiftMat(plane, shift) for plane in np.float32(exposure) * usable]
        unseen = stack[shoot.reference] / shoot.exposures[shoot.reference]
        mosaics.append(sensor.layout.join(np.where(weights > 0, sums / np.maximum(weights, 1), unseen)))
    return mosaics


def merge_then_bm3d(shoot: Shoot, frames: list[Path]) -> list[np.ndarray]:
    """tilehdr's aligned merge without denoising, then BM3D on stabilised YUVW. It is told the true noise."""
    import bm3d

    layout = shoot.sensor.layout
    merged = layout.split(tilehdr.merge(frames, strength=0).to_xarray().values)
    light, stable = _stabiliser(shoot)
    planes = np.interp(merged, light, stable)
    sigma = 1.48 * np.median(np.abs(planes - np.interp(layout.split(shoot.truth()), light, stable)))
    rotated = np.einsum("ij,jyx->yxi", YUVW, planes)
    scale = np.ptp(rotated)  # Its thresholds assume values of about 0 to 1.
    denoised = bm3d.bm3d(rotated / scale, sigma / scale) * scale
    return [layout.join(np.interp(np.einsum("ij,yxi->jyx", YUVW, denoised), stable, light))]


def _stabiliser(shoot: Shoot) -> tuple[np.ndarray, np.ndarray]:
    """Light, and ∫ dt / σ(t) for the best mean of the frames that do not clip there."""
    sensor, exposures = shoot.sensor, np.array(shoot.exposures)[:, None]
    light = np.sinh(np.linspace(-7, 11, 20_000)) * 4e-5
    units = (sensor.white - sensor.black) * exposures
    precision = units**2 / (sensor.gain * units * light.clip(0) + sensor.read_noise**2 + 1 / 12)
    precision = (precision * ((light * exposures < 1) | (exposures == 1))).sum(axis=0)
    return light, np.cumsum(np.sqrt(precision) * np.gradient(light))


# Each with whether it is installed.
PEERS = {
    "--strength 0, then BM3D": (merge_then_bm3d, bool(find_spec("bm3d"))),
    "HDRMerge": (hdrmerge, bool(shutil.which("hdrmerge"))),
    "HDRutils, not aligned": (hdrutils, bool(find_spec("HDRutils"))),
    "Our weighted mean after AlignMTB": (align_mtb, True),
}
