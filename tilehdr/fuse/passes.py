"""The passes of one scale, on any layout: each is brought to the four channels that the kernel filters together."""

from math import ceil

import numpy as np

from tilehdr.box import Box
from tilehdr.fuse.pyramid import expand
from tilehdr.fuse.wpca import CHANNELS, NoisyImage, Pass, filter_image
from tilehdr.sensor.layout import UNKNOWN, Layout

Passes = tuple[Pass, ...]
_QUADS = Layout(UNKNOWN * CHANNELS)  # a grey image, taken as 2×2 cells


def reach(passes: Passes, layout: Layout) -> int:
    """How many plane pixels around it a pixel of `filter_layout` depends on."""
    own = _own_reach(passes, layout.planes != 3)
    if layout.planes > CHANNELS:
        return passes[0].reach + 1 + ceil((2 * own + 1) / layout.period)
    return 2 * own + 1 if layout.planes == 1 else own


def filter_layout(
    planes: np.ndarray, variance: np.ndarray, area: Box, target: Box, passes: Passes, black: float, layout: Layout
) -> np.ndarray:
    """Return `target`, filtered, of stabilised (plane, y, x) arrays that lie at `area`.

    `area` has even corners, and holds `reach` around `target`.
    """
    if layout.planes > CHANNELS:
        return _filter_large_cells(planes, variance, area, target, passes, black, layout)
    if layout.planes == 1:
        return _filter_grey(planes[0], variance[0], area, target, passes, black)[None]
    return filter_planes(planes, variance, area, target, passes, black, layout.is_mosaic)


def filter_planes(
    planes: np.ndarray,
    variance: np.ndarray,
    area: Box,
    target: Box,
    passes: Passes,
    black: float,
    interleaved: bool = False,
) -> np.ndarray:
    """The same for up to four planes. Each pass is the pilot of the next.

    If the planes are the `interleaved` sites of 2×2 cells, a pass may take the cells that straddle those. Its patches
    then share fewer of their pilot's errors.
    """
    inside, result = target.relative_to(area), planes
    for index, step in enumerate(passes):
        needed = inside.grow(_own_reach(passes[index + 1 :], interleaved))
        step = step._replace(flat=step.flat * len(planes) / CHANNELS)
        results = []
        for shift in step.shifts if interleaved else (0,):
            image = NoisyImage.of(_regroup(planes, shift), _regroup(variance, shift), black)
            pilot = np.moveaxis(_regroup(result, shift), 0, 2) if index else image.values
            filtered = filter_image(image, pilot, needed.grow(shift), area[:2], step)
            del image, pilot  # so that what follows reuses their memory: fresh pages are slow to fault in
            results.append(_regroup(np.moveaxis(filtered, 2, 0), -shift))
        result = results[0] if len(results) == 1 else sum(results[1:], results[0]) / np.float32(len(results))
    return np.ascontiguousarray(result[: len(planes), *inside.slices])


def _own_reach(passes: Passes, interleaved: bool) -> int:
    return sum(step.reach + interleaved * max(step.shifts) for step in passes)


def _regroup(planes: np.ndarray, shift: int) -> np.ndarray:
    """The planes of the 2×2 cells that start a sample further down and right, or with a `shift` of −1, back again."""
    if not shift:
        return planes
    moved, (height, width) = planes.copy(order="K"), planes.shape[1:]
    for site, (down, right) in enumerate([(1, 1), (1, 0), (0, 1)]):
        near, far = (site, slice(height - down), slice(width - right)), (site, slice(down, None), slice(right, None))
        to, source = (near, far) if shift > 0 else (far, near)
        moved[to] = planes[source]
    return moved


def colour_means(planes: np.ndarray, layout: Layout, power: int = 1) -> np.ndarray:
    """The mean of each colour's planes in a large cell; with a `power` of 2, its variance from theirs."""
    if layout.planes <= CHANNELS:
        return planes
    channels = _channels(layout)
    groups = [np.flatnonzero(channels == channel) for channel in range(channels.max() + 1)]
    return np.stack([sum(planes[site] for site in sites) / np.float32(len(sites) ** power) for sites in groups])


def to_planes(colours: np.ndarray, cells: Box, factor: int, area: Box, layout: Layout) -> np.ndarray:
    """Interpolate reduced `colour_means` at the planes' pixels in `area`."""
    if layout.planes <= CHANNELS:
        return expand(colours, cells, factor, area)
    period = layout.period
    images = expand(colours, cells, factor * period, area.scale(period))
    sites = zip(_channels(layout), np.ndindex(period, period), strict=True)
    return np.stack([images[channel, y::period, x::period] for channel, (y, x) in sites])


def _channels(layout: Layout) -> np.ndarray:
    """The number of each site's colour. DNG allows more colours than there are channels, and those share the last."""
    return np.minimum([layout.distinct_colours.index(colour) for colour in layout.colours], CHANNELS - 1)


def _filter_grey(
    image: np.ndarray, variance: np.ndarray, area: Box, target: Box, passes: Passes, black: float
) -> np.ndarray:
    cells = target.shrink(2)
    quads = filter_planes(_QUADS.split(image), _QUADS.split(variance), area.shrink(2), cells, passes, black, True)
    return _QUADS.join(quads)[target.relative_to(cells.scale(2)).slices]


def _filter_large_cells(
    planes: np.ndarray, variance: np.ndarray, area: Box, target: Box, passes: Passes, black: float, layout: Layout
) -> np.ndarray:
    """X-Trans planes are too coarse to filter. Less its smooth colour, the mosaic is a grey image of full size."""
    period, cells = layout.period, target.grow(reach(passes, layout) - passes[0].reach)
    means = colour_means(planes, layout), colour_means(variance, layout, 2)
    colours = filter_planes(*means, area, cells, passes[:1], black)
    inner = cells.grow(-1)
    tints = to_planes(colours - sum(colours) / np.float32(len(colours)), cells, 1, inner, layout)
    part = (slice(None), *inner.relative_to(area).slices)
    mosaics, pixels = (layout.join(planes[part] - tints), layout.join(variance[part])), inner.scale(period)
    even = pixels.shrink(2).scale(2)
    mosaic, noise = (np.pad(image, pixels.padding_to(even), "edge") for image in mosaics)
    grey = _filter_grey(mosaic, noise, even, target.scale(period), passes, black)
    return layout.split(grey) + tints[:, *target.relative_to(inner).slices]
