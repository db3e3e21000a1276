"""Weighted PCA on groups of patches: one pass over a stabilised image of four channels."""

from typing import Any, NamedTuple

import cv2
import numpy as np

from tilehdr.box import Box
from tilehdr.fuse import search
from tilehdr.fuse.spectral import SIZE, invert_sum, multiply, sharpen
from tilehdr.jit import inlined, kernel
from tilehdr.simd import LANES, advance, aligned_zeros, fma, gather, load, pointer, scatter_add, splat, store, total

CHANNELS = 4
# A patch has all channels of eight pixels, 3×3 less a corner, so that it fills two vectors. It fades towards its rim.
TAPER = np.array([[1, 2, 1], [2, 4, 2], [1, 2, 0]], np.float32)
PATCH = len(TAPER)
LOCAL = 8  # a local group is all LOCAL × LOCAL patches around its reference patch
# Beyond this much variance over the noise's, float32 cannot tell noise components apart, and nobody could see them.
CLEAN = 3e5


class Lattice(NamedTuple):
    """Where groups have their reference patch. Staggered rows cover an image more evenly than a square grid does."""

    down: int
    across: int
    stagger: int  # how far each row is shifted from the one above


class Pass(NamedTuple):
    """A first pass takes local groups and nearly thresholds. A later one searches, and is Wiener's filter."""

    lattice: Lattice
    level: float  # θ, in units of the noise variance
    flat: float  # a group with less variance than this, over the noise's, becomes its barycentre
    negligible: float  # noise below this share of the light is left alone, and from twice as much fully filtered
    neighbours: int = 0  # K, a multiple of 4, to search for; 0 for local groups
    shifts: tuple[int, ...] = (0,)  # of a mosaic's cells, in samples down and right; several results are averaged
    correlation: float = 0.0  # of the noise of adjacent pixels; it falls exponentially with each step down or across

    @property
    def radius(self) -> int:
        """A group's patches lie from −radius to radius − 1 from its reference patch."""
        return search.RADIUS if self.neighbours else LOCAL // 2

    @property
    def reach(self) -> int:
        """How far a pixel depends on others: to the reference patches of its groups, and as far again."""
        return 2 * self.radius - 2 + (search.PATCH if self.neighbours else PATCH)


class NoisyImage(NamedTuple):
    """What all passes over one image share."""

    values: np.ndarray  # (y, x, CHANNELS); those that the image lacks are 0
    guide: np.ndarray  # (y, x): the sum of the channels, on which patches are matched
    noise: np.ndarray  # (y, x, CHANNELS): each channel's noise variance in the patch whose top left corner is there
    precision: np.ndarray  # (y, x): one over the mean of those
    visibility: np.ndarray  # (y, x): a pixel's noise over its light, in the channel that has most

    @classmethod
    def of(cls, planes: np.ndarray, variance: np.ndarray, black: float) -> "NoisyImage":
        """From up to four stabilised planes, float32 (plane, y, x), in which no light is `black`."""
        shape = planes.shape[1:]
        image = cls(*(np.empty((*shape, *depth), np.float32) for depth in ([CHANNELS], [], [CHANNELS], [], [])))
        _describe(planes, variance, np.float32(black), *image)
        return image


def filter_image(image: NoisyImage, pilot: np.ndarray, target: Box, origin: tuple[int, int], step: Pass) -> np.ndarray:
    """Filter an image by the principal components of groups of patches of `pilot`.

    This is the weighted covariance of the paper's section 3.3, with each patch's precision as its weight w_j, on all
    channels together.

    Parameters
    ----------
    pilot
        An estimate of `image.values`; for a local pass, that array itself.
    target
        Where the result is valid. It must lie `step.reach` inside the arrays.
    origin
        The arrays' top left corner in the image, which anchors the lattice.

    Returns
    -------
    Float32 (y, x, CHANNELS).
    """
    width = pilot.shape[1]
    rows, columns = np.nonzero(TAPER)
    patch = (rows * width + columns) * CHANNELS, np.repeat(TAPER[rows, columns], CHANNELS)
    around = np.arange(LOCAL) - LOCAL // 2
    local = (around[:, None] * width + around).ravel()
    local = local[np.argsort(local != 0, kind="stable")]  # a group's reference patch comes first
    count = step.neighbours or len(local)
    sums, weights = aligned_zeros(*pilot.shape), np.zeros(pilot.shape[:2], np.float32)
    scratch = aligned_zeros(8, max(count, SIZE) * SIZE)
    scratch[0, : SIZE**2] = np.eye(SIZE).ravel()
    apart = np.abs(rows[:, None] - rows) + np.abs(columns[:, None] - columns)
    scratch[7, : SIZE**2] = np.kron(step.correlation**apart, np.eye(CHANNELS)).ravel()
    corners, members = references(image.visibility, target, origin, step), np.empty(count, np.int64)
    settings = np.float32(step.level), np.float32(step.flat), step.neighbours > 0, step.correlation > 0
    _filter_groups(*image[:4], pilot, corners, settings, *patch, local, members, scratch, sums, weights)
    _normalise(sums, weights, TAPER, pilot, image.visibility, np.float32(step.negligible))
    return sums


def references(visibility: np.ndarray, target: Box, origin: tuple[int, int], step: Pass) -> np.ndarray:
    """The flat indices of the reference patches whose groups can reach `target`, and have noise that would show."""
    down, across, stagger = step.lattice
    top, left, bottom, right = target.grow(step.radius)
    top, left = top + 2 - PATCH, left + 2 - PATCH
    y = np.arange(top + -(top + origin[0]) % down, bottom, down)[:, None]
    x = left + ((y + origin[0]) // down * stagger - origin[1] - left) % across + np.arange(0, right - left, across)
    corners = (y * visibility.shape[1] + x)[x < right]
    shows = cv2.dilate((visibility > np.float32(step.negligible)).view(np.uint8), np.ones((LOCAL + 1,) * 2, np.uint8))
    return corners[shows.ravel()[corners] > 0]


@kernel
def _describe(
    planes: np.ndarray,
    variance: np.ndarray,
    black: np.float32,
    values: np.ndarray,
    guide: np.ndarray,
    noise: np.ndarray,
    precision: np.ndarray,
    visibility: np.ndarray,
) -> None:
    """Fill the arrays of a `NoisyImage`. Patch means are not running sums, whose rounding would depend on the tile."""
    count, height, width = planes.shape
    zero, tiny = np.float32(0), np.float32(1e-12)
    lines, means = np.zeros((CHANNELS, width), np.float32), np.empty((CHANNELS, width), np.float32)
    columns = np.ones(width + PATCH - 1, np.float32)
    for y in range(height):
        brightness, mean, shown = guide[y], precision[y], visibility[y]
        for x in range(width):
            brightness[x] = mean[x] = shown[x] = 0
        for plane in range(count):
            line, own = planes[plane, y], variance[plane, y]
            second, third = variance[plane, min(y + 1, height - 1)], variance[plane, min(y + 2, height - 1)]
            for x in range(width):
                lines[plane, x], columns[x] = line[x], own[x] + second[x] + third[x]
                brightness[x] += line[x]
            for x in range(width):
                # Light is in proportion to value² − black².
                light = max(line[x] - black, zero) * (line[x] + black)
                shown[x] = max(shown[x], np.sqrt(own[x]) * np.float32(2) * max(line[x], black) / (light + tiny))
            for x in range(width):
                means[plane, x] = (columns[x] + columns[x + 1] + columns[x + 2]) / np.float32(PATCH**2)
                mean[x] += means[plane, x] / np.float32(count)
        for plane in range(count, CHANNELS):
            for x in range(width):
                means[plane, x] = mean[x]
        for x in range(width):
            mean[x] = np.float32(1) / mean[x]
        for source, out in ((lines, values[y].reshape(-1)), (means, noise[y].reshape(-1))):
            a, b, c, d = source[0], source[1], source[2], source[3]
            for x in range(width):
                out[4 * x], out[4 * x + 1], out[4 * x + 2], out[4 * x + 3] = a[x], b[x], c[x], d[x]


@kernel
def _filter_groups(
    values: np.ndarray,
    guide: np.ndarray,
    noise: np.ndarray,
    precision: np.ndarray,
    pilot: np.ndarray,
    corners: np.ndarray,
    settings: tuple[np.float32, np.float32, bool, bool],
    runs: np.ndarray,
    window: np.ndarray,
    local: np.ndarray,
    listed: np.ndarray,
    scratch: np.ndarray,
    sums: np.ndarray,
    weights: np.ndarray,
) -> None:
    level, flat, searched, correlated = settings
    count, width = len(listed), guide.shape[1]
    members, identity, shares = pointer(listed), pointer(scratch[0]), pointer(scratch[1])
    matrix, rows, weighted = pointer(scratch[2]), pointer(scratch[3]), pointer(scratch[4])
    removed, spare, centre = pointer(scratch[5]), pointer(scratch[6]), advance(shares, 4 * count)
    correlations = pointer(scratch[7])
    for corner in corners:
        if searched:
            search.measure(pointer(guide), corner, width, spare)
            search.choose(spare, count, corner, width, members)
        else:
            for member in range(count):
                members[member] = corner + local[member]
        group = members, shares, count
        scales = _weigh(pointer(noise), pointer(precision), group, level)
        energy = level * _centre_rows(pointer(pilot), group, pointer(runs), scales, rows, weighted, centre)
        if energy < flat * SIZE:
            _add_rows(pointer(sums), group, pointer(runs), pointer(window), centre, rows, rows)
        else:
            if energy > CLEAN:
                for at in range(0, SIZE * SIZE, LANES):
                    store(matrix, at, splat(0))
            else:
                multiply(weighted, (1, SIZE), rows, SIZE, count, matrix)
                invert_sum(matrix, correlations, identity, spare)
                if correlated:  # R = (C + θΣ)⁻¹ θΣ, for the noise's covariance Σ
                    multiply(matrix, (SIZE, 1), correlations, SIZE, SIZE, spare)
                    for at in range(0, SIZE * SIZE, LANES):
                        store(matrix, at, load(spare, at))
                if not searched:
                    sharpen(matrix, identity, weighted, removed, spare)
            if searched:
                # About the pilot's barycentre: that of the noisy patches has the accidents that they were chosen for.
                _subtract_rows(pointer(values), group, pointer(runs), centre, rows)
            multiply(rows, (SIZE, 1), matrix, count, SIZE, removed)
            _add_rows(pointer(sums), group, pointer(runs), pointer(window), centre, rows, removed)
        counted = pointer(weights)
        for member in range(count):
            counted[members[member]] += shares[count + member]


@inlined
def _weigh(noise: Any, precision: Any, group: Any, level: np.float32) -> Any:
    """Give each patch its share of the group's precision, and return 1 / (θ · noise variance) for each lane.

    That noise is the weighted covariance's, or the reference patch's if it has more. After the shares come the weights
    of the patches' results, which are small for a patch that is noisier still.
    """
    members, shares, count = group
    whole, variances = np.float32(0), splat(0)
    for member in range(count):
        shares[member] = precision[members[member]]
        whole += shares[member]
        variances = fma(gather(noise, members[member] * CHANNELS, (0, 0, 0, 0)), splat(shares[member]), variances)
    assumed = min(whole / np.float32(count), shares[0])
    for member in range(count):
        cleaned = min(shares[member] / assumed, np.float32(1))
        shares[member], shares[count + member] = shares[member] / whole, assumed * cleaned * cleaned
    return splat(np.float32(count) * assumed / level) / variances


@inlined
def _starts(runs: Any, column: int) -> tuple[int, int, int, int]:
    first = column // CHANNELS
    return runs[first], runs[first + 1], runs[first + 2], runs[first + 3]


@inlined
def _centre_rows(image: Any, group: Any, runs: Any, scales: Any, rows: Any, weighted: Any, centre: Any) -> np.float32:
    """Gather the patches less their barycentre, plain and times their shares and `scales`. Return the trace."""
    members, shares, count = group
    trace = splat(0)
    for column in range(0, SIZE, LANES):
        starts = _starts(runs, column)
        # Relative to the first patch, so that a bright, clean group loses no precision in the sum.
        first, mean = gather(image, members[0] * CHANNELS, starts), splat(0)
        for member in range(count):
            row = gather(image, members[member] * CHANNELS, starts) - first
            store(rows, member * SIZE + column, row)
            mean = fma(row, splat(shares[member]), mean)
        for member in range(count):
            row = load(rows, member * SIZE + column) - mean
            scaled = row * scales * splat(shares[member])
            store(rows, member * SIZE + column, row)
            store(weighted, member * SIZE + column, scaled)
            trace = fma(row, scaled, trace)
        store(centre, column, first + mean)
    return total(trace)


@inlined
def _subtract_rows(image: Any, group: Any, runs: Any, centre: Any, rows: Any) -> None:
    """Gather the patches less a given centre."""
    members, _, count = group
    for column in range(0, SIZE, LANES):
        starts, barycentre = _starts(runs, column), load(centre, column)
        for member in range(count):
            store(rows, member * SIZE + column, gather(image, members[member] * CHANNELS, starts) - barycentre)


@inlined
def _add_rows(sums: Any, group: Any, runs: Any, window: Any, centre: Any, rows: Any, removed: Any) -> None:
    """Add the filtered patches to the sums."""
    members, shares, count = group
    for column in range(0, SIZE, LANES):
        starts, barycentre, taper = _starts(runs, column), load(centre, column), load(window, column)
        for member in range(count):
            at = member * SIZE + column
            filtered = load(rows, at) - load(removed, at) + barycentre
            scatter_add(sums, members[member] * CHANNELS, starts, filtered * (taper * splat(shares[count + member])))


@kernel
def _normalise(
    sums: np.ndarray,
    weights: np.ndarray,
    taper: np.ndarray,
    pilot: np.ndarray,
    visibility: np.ndarray,
    negligible: np.float32,
) -> None:
    """Divide by the weights, which were counted at each patch's corner, and fade to the pilot with the noise."""
    height, width = weights.shape
    zero, one = np.float32(0), np.float32(1)
    spread, kept = np.empty(width, np.float32), np.empty(width, np.float32)
    for y in range(height):
        for x in range(width):
            spread[x] = 0
        for row in range(min(PATCH, y + 1)):
            for column in range(PATCH):
                share, counted, reached = taper[row, column], weights[y - row], spread[column:]
                for x in range(width - column):
                    reached[x] += share * counted[x]
        for x in range(width):
            amount = min(max(visibility[y, x] / negligible - one, zero), one)
            kept[x] = one - amount if spread[x] > 0 else one
            spread[x] = amount / spread[x] if spread[x] > 0 else zero
        line, before = sums[y].reshape(-1), pilot[y].reshape(-1)
        for x in range(width):
            for channel in range(CHANNELS):
                at = CHANNELS * x + channel
                line[at] = line[at] * spread[x] + before[at] * kept[x]
