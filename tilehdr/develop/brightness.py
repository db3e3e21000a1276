"""One pass over a whole result, for the coarse levels of the pyramid that tone mapping shares between tiles."""

from dataclasses import dataclass

import cv2
import numpy as np

from tilehdr.box import Box
from tilehdr.develop import laplacian
from tilehdr.develop.balance import Neutral, balance, channel_means
from tilehdr.develop.blocks import TILE, Progress, blocks, ignore, in_order
from tilehdr.develop.highlights import clip_levels
from tilehdr.develop.shading import Shading
from tilehdr.develop.window import read_window
from tilehdr.sensor.radiance import Radiance

NO_LIGHT = -26.0  # stops; what black, or no data, counts as
MAX_CELLS = 1_100_000  # up to _LAST_CHEAP_LEVEL, and twice as many at each level after it
_LAST_CHEAP_LEVEL = 4
_ABOVE_NOISE = 8  # times the noise floor: the least light that may be shown as mid grey

# Filters that give every site of a mosaic the same mixture of colours, by the mosaic's period.
_MIX = {2: np.array([1, 2, 1], np.float32) / 4, 6: np.ones(3, np.float32) / 3}


@dataclass(frozen=True)
class BrightnessMap:
    """One level of the Gaussian pyramid of brightness, in stops."""

    stops: np.ndarray
    saturation: np.ndarray  # of each cell, from 0 for grey to 1
    ceiling: float  # light above this is clipped, and is left as bright as it is
    darkest: float  # stops; dimmer light is metered as this, so that noise is never lifted to mid grey
    level: int  # a cell is 2**level pixels a side
    turn: float | None  # the image's width in cells, if its ends meet


def map_level(shape: tuple[int, ...]) -> int:
    """Each level doubles the margin that every block develops. So a huge image has more cells, as well as larger."""
    level = 2
    while shape[0] * shape[1] / 4**level > MAX_CELLS * 2 ** max(level - _LAST_CHEAP_LEVEL, 0):
        level += 1
    return level


def brightness(colours: np.ndarray) -> np.ndarray:
    """The mixture of balanced (channel, y, x) that steers tone mapping. Unlike luminance, no colour has it negative."""
    return (colours.sum(axis=0) + colours[1]) / 4 if len(colours) == 3 else colours.mean(axis=0)


def to_stops(light: np.ndarray, floor: float, ceiling: float) -> np.ndarray:
    """log2 of the magnitude of light, so that noise around black counts as dim light and not as none."""
    return np.log2(np.minimum(np.abs(light), ceiling) + np.float32(2**floor))


def map_brightness(
    radiance: Radiance, neutral: Neutral, workers: int = 1, progress: Progress = ignore
) -> BrightnessMap:
    layout, level = radiance.layout, map_level(radiance.shape)
    side = 1 << level
    cells = Box.of(radiance.shape).shrink(side)
    ceiling = float(clip_levels(radiance, neutral).min())
    shading = Shading.of(radiance)
    margin = 1  # cells; what the pyramid's filters reach

    def measure(part: Box) -> tuple[np.ndarray, np.ndarray]:
        wanted = part.grow(margin).scale(side)
        box = wanted.grow(1).shrink(layout.period).scale(layout.period)
        window = balance(read_window(radiance, box), radiance, neutral)
        if shading:
            window *= shading.gains(box)
        if layout.is_mosaic:
            mix = _MIX.get(layout.period, np.ones(layout.period, np.float32) / layout.period)
            light = cv2.sepFilter2D(window, -1, mix, mix)
        else:
            light = brightness(layout.split(window))
        stops = to_stops(light[wanted.relative_to(box).slices], NO_LIGHT, ceiling)
        for _ in range(level):
            stops = laplacian.halve(stops)
        inner = part.scale(side).relative_to(box).shrink(layout.period).scale(layout.period)
        return stops[margin:-margin, margin:-margin], _saturation(window[inner.slices], radiance, part.shape)

    stops, saturation = np.empty((2, *cells.shape), np.float32)
    step = max(1, 2 * TILE // side)
    for part, measured in in_order(measure, blocks(cells.shape, (step, step)), workers, progress):
        stops[part.slices], saturation[part.slices] = measured
    darkest = float(np.log2(max(_ABOVE_NOISE * radiance.noise_floor, 2**NO_LIGHT)))
    return BrightnessMap(
        stops, saturation, ceiling, darkest, level, radiance.shape[1] / side if radiance.wrap else None
    )


def _saturation(window: np.ndarray, radiance: Radiance, shape: tuple[int, int]) -> np.ndarray:
    planes = [cv2.resize(plane, shape[::-1], interpolation=cv2.INTER_AREA) for plane in radiance.layout.split(window)]
    colours = np.maximum(channel_means(np.array(planes), radiance), np.float32(2**NO_LIGHT))
    return 1 - colours.min(axis=0) / colours.max(axis=0)
