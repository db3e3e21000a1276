"""The survey of a whole result, for the coarse levels of the pyramid that tone mapping shares between tiles.

It is made of cells, (y, x, 3): brightness in stops, saturation, and the share that frames cover. The first two are
multiplied by the third, so that all three can be averaged.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import cv2
import numpy as np

from tilehdr.box import Box
from tilehdr.develop import laplacian
from tilehdr.develop.balance import Neutral, balance, channel_means
from tilehdr.develop.blocks import TILE, blocks, in_order
from tilehdr.develop.highlights import clip_levels
from tilehdr.develop.shading import Shading
from tilehdr.develop.window import read_cells, read_coverage, read_window
from tilehdr.sensor.radiance import Radiance

NO_LIGHT = -26.0  # stops; what black counts as
MAX_CELLS = 1_100_000
# Each level doubles the margin that every block develops, so further levels are filtered on the cells of this one.
MAX_FINE_LEVEL = 4
_ABOVE_NOISE = 8  # times the noise floor: the least light that may be shown as mid grey
_ENOUGH_COVERAGE = 1 / 8  # of a cell, for it to have a brightness of its own

# Filters that give every site of a mosaic the same mixture of colours, by the mosaic's period.
_MIX = {2: np.array([1, 2, 1], np.float32) / 4, 6: np.ones(3, np.float32) / 3}


@dataclass(frozen=True)
class BrightnessMap:
    """One level of the Gaussian pyramid of brightness, in stops. What is covered is carried on into what is not."""

    stops: np.ndarray
    saturation: np.ndarray  # of each cell, from 0 for grey to 1
    covered: np.ndarray
    ceiling: float  # light above this is clipped, and is left as bright as it is
    darkest: float  # stops; dimmer light is metered as this, so that noise is never lifted to mid grey
    level: int  # a cell is 2**level pixels a side
    turn: float | None  # the image's width in cells, if its ends meet
    fine: Any  # the cells of MAX_FINE_LEVEL, as anything that slices. Used only if `level` is above that

    @classmethod
    def of(cls, cells: np.ndarray, fine: Any, radiance: Radiance, neutral: Neutral) -> "BrightnessMap":
        level, (stops, saturation, share) = map_level(radiance.shape), cv2.split(cells)
        return cls(
            stops=_filled(stops, share),
            saturation=saturation / np.maximum(share, 1e-6),
            covered=share > 0.5,
            ceiling=float(clip_levels(radiance, neutral).min()),
            darkest=float(np.log2(max(_ABOVE_NOISE * radiance.noise_floor, 2**NO_LIGHT))),
            level=level,
            turn=_turn(radiance, level),
            fine=fine,
        )


def map_level(shape: tuple[int, ...]) -> int:
    level = 2
    while shape[0] * shape[1] / 4**level > MAX_CELLS:
        level += 1
    return level


def fine_level(shape: tuple[int, ...]) -> int:
    return min(map_level(shape), MAX_FINE_LEVEL)


def brightness(colours: np.ndarray) -> np.ndarray:
    """The mixture of balanced (channel, y, x) that steers tone mapping. Unlike luminance, no colour has it negative."""
    if len(colours) != 3:
        return colours.mean(axis=0)
    light = colours[0] + colours[1]
    light += colours[2]
    light += colours[1]
    return np.multiply(light, np.float32(1 / 4), out=light)


def to_stops(light: np.ndarray, floor: float, ceiling: float) -> np.ndarray:
    """log2 of the magnitude of light, so that noise around black counts as dim light and not as none."""
    stops = np.abs(light)
    np.minimum(stops, ceiling, out=stops)
    stops += np.float32(2**floor)
    return np.multiply(np.log(stops, out=stops), np.float32(1 / np.log(2)), out=stops)  # log2 has no code for AVX2


def map_brightness(radiance: Radiance, neutral: Neutral, workers: int = 1) -> BrightnessMap:
    """Survey a result in one call. Of a very large one, the fine cells are measured again when they are needed."""
    level, fine = map_level(radiance.shape), _FineCells(radiance, neutral)
    cells = np.empty((*Box.of(radiance.shape).shrink(1 << level).shape, 3), np.float32)
    step = max(2 * TILE >> level, 1) if level <= MAX_FINE_LEVEL else 2 * TILE >> MAX_FINE_LEVEL
    for part, measured in in_order(partial(reduce_cells, radiance, fine), blocks(cells.shape, (step, step)), workers):
        cells[part.slices] = measured
    return BrightnessMap.of(cells, fine, radiance, neutral)


@dataclass(frozen=True)
class _FineCells:
    radiance: Radiance
    neutral: Neutral

    @property
    def shape(self) -> tuple[int, ...]:
        return *Box.of(self.radiance.shape).shrink(1 << fine_level(self.radiance.shape)).shape, 3

    def __getitem__(self, key: tuple[slice, slice]) -> np.ndarray:
        return measure_cells(self.radiance, self.neutral, Box(key[0].start, key[1].start, key[0].stop, key[1].stop))


def measure_cells(radiance: Radiance, neutral: Neutral, box: Box) -> np.ndarray:
    """A box of the cells of `fine_level`."""
    level, shading = fine_level(radiance.shape), Shading.of(radiance)
    cells = np.empty((*box.shape, 3), np.float32)
    for part in box.tiles(max(2 * TILE >> level, 1)):
        cells[part.relative_to(box).slices] = _measure(radiance, neutral, shading, level, part)
    return cells


def _measure(radiance: Radiance, neutral: Neutral, shading: Shading | None, level: int, part: Box) -> np.ndarray:
    layout = radiance.layout
    wanted = part.grow(1).scale(1 << level)  # with what the pyramid's filters reach
    box = wanted.grow(1).shrink(layout.period).scale(layout.period)
    window = balance(read_window(radiance, box), radiance, neutral)
    if shading:
        window *= shading.gains(box)
    if layout.is_mosaic:
        mix = _MIX.get(layout.period, np.ones(layout.period, np.float32) / layout.period)
        light = cv2.sepFilter2D(window, -1, mix, mix)
    else:
        light = brightness(layout.split(window))
    stops = to_stops(light[wanted.relative_to(box).slices], NO_LIGHT, float(clip_levels(radiance, neutral).min()))
    share = np.ones(part.shape, np.float32)
    if (covered := read_coverage(radiance, wanted)) is not None:
        stops *= covered
        share = _halved(covered.astype(np.float32), level)
    inner = part.scale(1 << level).relative_to(box).shrink(layout.period).scale(layout.period)
    return cv2.merge([_halved(stops, level), share * _saturation(window[inner.slices], radiance, part.shape), share])


def reduce_cells(radiance: Radiance, fine: Any, box: Box) -> np.ndarray:
    """A box of the cells of `map_level`, from those of `fine_level`."""
    level = fine_level(radiance.shape)
    if not (levels := map_level(radiance.shape) - level):
        return fine[box.slices]
    cells = read_cells(fine, box.grow(1).scale(1 << levels), _turn(radiance, level))
    return cv2.merge([_halved(plane, levels) for plane in cv2.split(cells)])


def _halved(image: np.ndarray, levels: int) -> np.ndarray:
    """A level of the Gaussian pyramid, without its outermost cells."""
    for _ in range(levels):
        image = laplacian.halve(image)
    return image[1:-1, 1:-1]


def _turn(radiance: Radiance, level: int) -> float | None:
    return radiance.shape[1] / 2**level if radiance.wrap else None


def _filled(stops: np.ndarray, share: np.ndarray) -> np.ndarray:
    """Give each empty cell the brightness of the nearest covered one, as the filters do past the image's edges."""
    own, is_empty = stops / np.maximum(share, 1e-12), share < _ENOUGH_COVERAGE
    if is_empty.all() or not is_empty.any():
        return own
    # The labels count the covered cells from 1, row by row.
    labels = cv2.distanceTransformWithLabels(is_empty.astype(np.uint8), cv2.DIST_L2, 5, labelType=cv2.DIST_LABEL_PIXEL)[
        1
    ]
    return own[~is_empty][labels - 1]


def own_or(stops: np.ndarray, share: np.ndarray, around: np.ndarray) -> np.ndarray:
    """The brightness of cells where enough of them is covered, fading to `around` where nothing is."""
    return around + (stops - share * around) / np.maximum(share, np.float32(_ENOUGH_COVERAGE))


def _saturation(window: np.ndarray, radiance: Radiance, shape: tuple[int, int]) -> np.ndarray:
    planes = [cv2.resize(plane, shape[::-1], interpolation=cv2.INTER_AREA) for plane in radiance.layout.split(window)]
    colours = np.maximum(channel_means(np.array(planes), radiance), np.float32(2**NO_LIGHT))
    return 1 - colours.min(axis=0) / colours.max(axis=0)
