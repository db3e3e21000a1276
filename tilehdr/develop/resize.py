"""Smaller versions of a result, and of a developed picture."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from tilehdr.box import Box, Grid
from tilehdr.develop.blocks import BLOCK, TILE, blocks, in_order
from tilehdr.develop.orientation import upright_shape
from tilehdr.develop.window import read_window
from tilehdr.sensor.frame import Camera
from tilehdr.sensor.radiance import Radiance


class Picture(Protocol):
    """An upright RGB image, developed on demand. Pixels do not depend on the box that they are asked for in."""

    @property
    def shape(self) -> tuple[int, int]: ...

    def render(self, box: Box) -> np.ndarray:
        """Return (y, x, channel) of linear float32 light."""


def fit(shape: tuple[int, int], max_side: int | None) -> tuple[int, int]:
    """The shape reduced, if need be, so that neither side is above `max_side`."""
    scale = min(1, (max_side or max(shape)) / max(shape))
    return max(1, round(shape[0] * scale)), max(1, round(shape[1] * scale))


def square_shape(shape: tuple[int, int], camera: Camera) -> tuple[int, int]:
    """An upright shape, stretched so that its pixels are square."""
    height, width = upright_shape(shape, camera.orientation)
    aspect = camera.pixel_aspect if abs(camera.pixel_aspect - 1) > 0.01 else 1
    return upright_shape((round(height / min(aspect, 1)), round(width * max(aspect, 1))), camera.orientation)


def shrink(radiance: Radiance, side: int, workers: int = 1) -> Radiance:
    """Average each plane down to at most `side` pixels, in memory. The layout stays, so a mosaic stays a mosaic."""
    layout = radiance.layout
    factor = -(-max(radiance.shape) // side)
    cell = factor * layout.period
    cells = Box.of(radiance.shape).shrink(cell)
    step = max(1, 2 * TILE // cell)

    def average(part: Box) -> np.ndarray:
        height, width = part.shape
        window = read_window(radiance, part.scale(cell))
        rows = window.reshape(height, factor, -1).sum(axis=1)
        means = np.einsum("ywfs->yws", rows.reshape(height * layout.period, width, factor, -1)) / factor**2
        return means.reshape(layout.image_shape(part.scale(layout.period).shape))

    pixels = np.empty(layout.image_shape(cells.scale(layout.period).shape), np.float32)
    for part, means in in_order(average, blocks(cells.shape, (step, step)), workers):
        pixels[part.scale(layout.period).slices] = means
    height, width = (max(layout.period, round(size / factor)) for size in radiance.shape)
    return replace(radiance, pixels=pixels[:height, :width])


@dataclass(frozen=True)
class Resized:
    """A picture whose every pixel is the mean of the area that it covers in another, however large that is."""

    source: Picture
    shape: tuple[int, int]

    @property
    def block(self) -> tuple[int, int]:
        """A block that takes about as long as one of the source's. Its height is a multiple of 64."""
        scale = min(max(self.shape) / max(self.source.shape), 1)
        return 64 * max(int(BLOCK[0] * scale / 64), 1), max(int(BLOCK[1] * scale), 1)

    def render(self, box: Box) -> np.ndarray:
        # Where the borders of the wanted pixels lie in the source.
        rows = np.arange(box.top, box.bottom + 1) * self.source.shape[0] / self.shape[0]
        columns = np.arange(box.left, box.right + 1) * self.source.shape[1] / self.shape[1]
        covered = Box(int(rows[0]), int(columns[0]), int(np.ceil(rows[-1])), int(np.ceil(columns[-1])))
        total = None
        for part in Grid.over(covered, BLOCK[0] + 2, BLOCK[1] + 2):  # with the pixels that borders cut through
            top, light = _average_rows(self.source.render(part), rows - part.top)
            left, light = _average_rows(light.swapaxes(0, 1), columns - part.left)
            if total is None:
                total = np.zeros((*box.shape, light.shape[2]), np.float32)
            total[top : top + light.shape[1], left : left + light.shape[0]] += light.swapaxes(0, 1)
        assert total is not None
        return total


def resized(picture: Picture, shape: tuple[int, int]) -> Picture:
    return picture if shape == picture.shape else Resized(picture, shape)


def _average_rows(light: np.ndarray, borders: np.ndarray) -> tuple[int, np.ndarray]:
    """What these rows add to the means between `borders`: the first mean that they reach, and the additions."""
    first = max(int(np.searchsorted(borders, 0, "right")) - 1, 0)
    last = min(int(np.searchsorted(borders, len(light))), len(borders) - 1)
    means = np.empty((last - first, *light.shape[1:]), np.float32)
    for index in range(first, last):
        start, stop = max(borders[index], 0), min(borders[index + 1], len(light))
        touched = np.arange(int(start), int(np.ceil(stop)))
        shares = (np.minimum(touched + 1, stop) - np.maximum(touched, start)) / (borders[index + 1] - borders[index])
        means[index - first] = np.einsum("r,r...->...", shares.astype(np.float32), light[touched[0] : touched[-1] + 1])
    return first, means
