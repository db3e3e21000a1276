"""Smaller versions of a result, and of a developed picture."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from tilehdr.box import Box, Grid
from tilehdr.develop.blocks import BLOCK, TILE, blocks, in_order
from tilehdr.develop.orientation import upright_shape
from tilehdr.develop.window import read_coverage, read_window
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


@dataclass(frozen=True)
class Shrinking:
    """Averaging each plane of a result down to at most `side` pixels. The layout stays: a mosaic stays a mosaic."""

    radiance: Radiance
    side: int

    @property
    def factor(self) -> int:
        return -(-max(self.radiance.shape) // self.side)

    @property
    def shape(self) -> tuple[int, ...]:
        """Of all the means, in whole cells of the pattern."""
        layout = self.radiance.layout
        return layout.image_shape(
            Box.of(self.radiance.shape).shrink(self.factor * layout.period).scale(layout.period).shape
        )

    def step(self, pixels: int) -> int:
        """The side of a box of means that takes about this many pixels a side, in whole cells of the pattern."""
        period = self.radiance.layout.period
        return max(1, pixels // (self.factor * period)) * period

    def means(self, box: Box) -> np.ndarray:
        """NaN where the result is not all covered."""
        radiance, factor, period = self.radiance, self.factor, self.radiance.layout.period
        means = np.empty(radiance.layout.image_shape(box.shape), np.float32)
        for part in box.tiles(self.step(2 * TILE)):
            (height, width), inner = part.shrink(period).shape, means[part.relative_to(box).slices]
            rows = read_window(radiance, part.scale(factor)).reshape(height, factor, -1).sum(axis=1)
            sums = np.einsum("ywfs->yws", rows.reshape(height * period, width, factor, -1))
            inner[...] = sums.reshape(inner.shape) / factor**2
            if (covered := read_coverage(radiance, part.scale(factor))) is not None:
                inner[~covered.reshape(part.shape[0], factor, -1, factor).all(axis=(1, 3))] = np.nan
        return means

    def result(self, means: np.ndarray) -> Radiance:
        radiance = self.radiance
        height, width = (max(radiance.layout.period, round(size / self.factor)) for size in radiance.shape)
        means = means[:height, :width]
        if radiance.coverage is None:
            return replace(radiance, pixels=means)
        covered = ~np.isnan(means).reshape(*means.shape[:2], -1).any(axis=2)
        return replace(radiance, pixels=np.nan_to_num(means), coverage=covered)


def shrink(radiance: Radiance, side: int, workers: int = 1) -> Radiance:
    """All of a `Shrinking` in one call, in memory."""
    shrinking = Shrinking(radiance, side)
    means, step = np.empty(shrinking.shape, np.float32), shrinking.step(2 * TILE)
    for part, values in in_order(shrinking.means, blocks(means.shape, (step, step)), workers):
        means[part.slices] = values
    return shrinking.result(means)


@dataclass(frozen=True)
class Resized:
    """A picture whose every pixel is the mean of the area that it covers in another, however large that is."""

    source: Picture
    shape: tuple[int, int]

    def render(self, box: Box) -> np.ndarray:
        # Where the borders of the wanted pixels lie in the source.
        rows = np.arange(box.top, box.bottom + 1) * self.source.shape[0] / self.shape[0]
        columns = np.arange(box.left, box.right + 1) * self.source.shape[1] / self.shape[1]
        covered = Box(int(rows[0]), int(columns[0]), int(np.ceil(rows[-1])), int(np.ceil(columns[-1])))
        total = None
        for part in Grid.over(covered, BLOCK[0] + 2, BLOCK[1] + 2):  # with the pixels that borders cut through
            reached, sums = area_sums(self.source.render(part), rows - part.top, columns - part.left)
            if total is None:
                total = np.zeros((*box.shape, sums.shape[2]), np.float32)
            total[reached.slices] += sums
        assert total is not None
        return total


def resized(picture: Picture, shape: tuple[int, int]) -> Picture:
    return picture if shape == picture.shape else Resized(picture, shape)


def area_sums(light: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> tuple[Box, np.ndarray]:
    """What a box of a picture adds to the means between these borders: the means that it reaches, and the additions."""
    top, light = _average_rows(light, rows)
    left, light = _average_rows(np.ascontiguousarray(light.swapaxes(0, 1)), columns)
    return Box(top, left, top + light.shape[1], left + light.shape[0]), light.swapaxes(0, 1)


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
