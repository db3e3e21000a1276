"""Pictures side by side, each with a caption."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np

from tilehdr.box import Box
from tilehdr.develop.colour import encode
from tilehdr.develop.look import Look
from tilehdr.develop.picture import DisplayPicture
from tilehdr.sensor.radiance import Radiance
from tilehdr.simulate.shoot import Shoot
from tilehdr.storage.destination import staged
from tilehdr.writers.jpeg import encode_jpeg

GAP = 6  # pixels between pictures


def lone_frame(shoot: Shoot, like: Radiance) -> Radiance:
    """The reference frame as it was shot, on the scale of a merged result."""
    sensor, exposure = shoot.sensor, shoot.exposures[shoot.reference]
    light = (shoot.raw(shoot.reference) - np.float32(sensor.black)) / ((sensor.white - sensor.black) * exposure)
    return replace(like, pixels=light, clip=(1 / exposure,) * sensor.layout.planes)


def develop_alike(results: Sequence[Radiance], model: Radiance) -> list[np.ndarray]:
    """8-bit pictures, all with the white balance and the tone curve that suit `model`."""
    first = DisplayPicture(model, Look())
    pictures = (DisplayPicture(result, Look(), neutral=first.neutral, tone=first.tone) for result in results)
    return [encode(picture.render(Box.of(picture.shape)), np.uint8) for picture in pictures]


def captioned(picture: np.ndarray, caption: str) -> np.ndarray:
    """An 8-bit RGB picture above a line of ASCII text."""
    strip = np.full((26, picture.shape[1], 3), 255, np.uint8)
    cv2.putText(strip, caption, (2, 18), cv2.FONT_HERSHEY_SIMPLEX, 0.5, (30, 30, 30), 1, cv2.LINE_AA)
    return np.vstack([picture, strip])


def magnified(picture: np.ndarray, factor: int) -> np.ndarray:
    return picture.repeat(factor, axis=0).repeat(factor, axis=1)


def arrange(rows: Sequence[Sequence[np.ndarray]]) -> np.ndarray:
    """Lay out rows of pictures on white, from the top left."""
    heights = [max(picture.shape[0] for picture in row) + GAP for row in rows]
    width = max(sum(picture.shape[1] + GAP for picture in row) for row in rows)
    sheet = np.full((sum(heights) + GAP, width + GAP, 3), 255, np.uint8)
    for row, top in zip(rows, np.cumsum([GAP, *heights[:-1]]), strict=True):
        left = GAP
        for picture in row:
            sheet[top : top + picture.shape[0], left : left + picture.shape[1]] = picture
            left += picture.shape[1] + GAP
    return sheet


def save_sheet(sheet: np.ndarray, path: Path) -> None:
    """Write a JPEG that keeps the colour of each pixel, so that colour noise shows as it is."""
    with staged(path) as draft:
        draft.write_bytes(encode_jpeg(sheet, quality=88))
