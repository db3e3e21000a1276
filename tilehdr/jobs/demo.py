"""Photograph a painted scene with a simulated camera, merge the frames, and compare before and after."""

import logging
from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np

from tilehdr.engine.observer import Observer
from tilehdr.engine.output_manifest import exists_error
from tilehdr.jobs.merge import merge
from tilehdr.readers.dng import open_merged
from tilehdr.settings import Settings
from tilehdr.simulate.files import MODEL, write_dngs
from tilehdr.simulate.score import psnr_mu
from tilehdr.simulate.sheet import GAP, arrange, captioned, develop_alike, lone_frame, magnified, save_sheet
from tilehdr.simulate.shoot import Shoot
from tilehdr.storage.destination import check_destination

SHAPE = (1000, 1500)
# The top left corners of the details shown, as shares of the height and width.
DETAILS = {"shadows": (0.53, 0.26), "highlights": (0.31, 0.68), "moving subject": (0.3, 0.47)}


@dataclass(frozen=True)
class Demo:
    frames: list[str]
    outputs: list[str]
    comparison: str
    psnr_before: float  # of the middle frame against the scene, after the μ-law curve
    psnr_after: float


def demo(folder: Path, overwrite: bool, observer: Observer) -> Demo:
    """Fill `folder`. The files of an earlier demo are replaced; any others of these names only with `overwrite`."""
    outputs, comparison = [folder / "merged.dng", folder / "merged.jpg"], folder / "before-and-after.jpg"
    targets = [*outputs, comparison, *sorted(folder.glob("frame_*.dng"))]
    for target in targets:
        check_destination(str(target))
        if target.exists() and not overwrite and not _is_earlier_demo(folder):
            raise exists_error(str(target))

    logging.getLogger(__name__).info("Simulating three noisy, hand-held frames of a scene with a moving balloon.")
    shoot = Shoot(SHAPE, sensor="high", shake=SHAPE[1] / 150, roll=0.4, speed=SHAPE[1] / 75)
    frames = write_dngs(shoot, folder)
    merge(frames, list(map(str, outputs)), Settings(overwrite=True), observer)

    merged = open_merged(str(outputs[0]))
    single, truth = lone_frame(shoot, merged), shoot.truth()
    save_sheet(_compare(*develop_alike([single, merged], merged)), comparison)
    before, after = (psnr_mu(result.pixels[:, :], truth) for result in (single, merged))
    return Demo(list(map(str, frames)), list(map(str, outputs)), str(comparison), before, after)


def _is_earlier_demo(folder: Path) -> bool:
    first = folder / "frame_0000.dng"
    return first.is_file() and MODEL.encode() in first.read_bytes()


def _compare(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Each picture at half size, above its details at twice their size."""
    height, width = before.shape[:2]
    side = (width // 2 - 2 * GAP) // 6
    wholes, details = [], []
    for picture, title in ((before, "Before: the middle exposure"), (after, "After: three frames merged")):
        size = (6 * side + 2 * GAP, height // 2)
        wholes.append(captioned(cv2.resize(picture, size, interpolation=cv2.INTER_AREA), title))
        for name, (down, across) in DETAILS.items():
            detail = picture[int(down * height) :, int(across * width) :][:side, :side]
            details.append(captioned(magnified(detail, 2), name))
    return arrange([wholes, details])
