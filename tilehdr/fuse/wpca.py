"""Weighted PCA on groups of similar patches: one pass over a stabilised image."""

from typing import Any, NamedTuple

import numpy as np

from tilehdr.box import Box
from tilehdr.fuse.search import CANDIDATES, PATCH, RADIUS, choose, measure
from tilehdr.fuse.spectral import LARGEST, multiply, resolvent, sharpen
from tilehdr.jit import inlined, kernel
from tilehdr.simd import LANES, advance, aligned_zeros, fma, gather, load, pointer, scatter_add, splat, store, total

# A pixel's patches join groups whose reference patch is a search radius away, and whose search goes as far again.
REACH = 2 * RADIUS + PATCH - 2
# Beyond this much variance over the noise's, float32 cannot tell noise components apart, and nobody could see them.
CLEAN = 3e5
# Patches fade towards their rims. A plain patch is 4×4 pixels of one channel. A joint one has all four channels of
# eight pixels, 3×3 less a corner, so that it fills two vectors.
PLAIN_TAPER = np.outer([1, 2, 2, 1], [1, 2, 2, 1]).astype(np.float32)
JOINT_TAPER = np.array([[1, 2, 1], [2, 4, 2], [1, 2, 0]], np.float32)


class Pass(NamedTuple):
    stride: int  # between the patches that lead a group
    neighbours: int  # K, a multiple of 8
    level: float  # θ, in units of the noise variance
    sharpenings: int  # 0 gives Wiener's filter, 2 nearly a threshold at θ
    flat: float  # a group with less variance than this, over the noise's, becomes its barycentre


def filter_image(
    noisy: np.ndarray,
    pilot: np.ndarray,
    guide: np.ndarray,
    noise: np.ndarray,
    target: Box,
    origin: tuple[int, int],
    step: Pass,
) -> np.ndarray:
    """Filter `noisy` by the principal components of `pilot`, which may be the same array.

    This is the weighted covariance of the paper's section 3.3, with each patch's precision as its weight w_j.

    Parameters
    ----------
    noisy, pilot
        Stabilised float32 (channel, y, x, 1), to filter each channel alone, or (1, y, x, 4), to filter four together.
    guide
        (y, x), on which patches are matched.
    noise
        (y, x): the noise variance of the patch whose top left corner is there.
    target
        Where the result is valid. It must lie REACH inside the arrays.
    origin
        The arrays' top left corner in the image, which anchors the grid of groups.
    """
    channels, height, width, depth = noisy.shape
    taper = PLAIN_TAPER if depth == 1 else JOINT_TAPER
    rows, columns = np.nonzero(taper)
    runs = (rows * width + columns).reshape(-1, 4)[:, 0] if depth == 1 else (rows * width + columns) * depth
    first = [start - RADIUS - PATCH + 2 for start in (target.top, target.left)]
    first = [start + -(start + offset) % step.stride for start, offset in zip(first, origin, strict=True)]
    leaders = (first[0], first[1], target.bottom + RADIUS, target.right + RADIUS)
    sums, weights = aligned_zeros(*noisy.shape), np.zeros((channels, height, width), np.float32)
    scratch = aligned_zeros(7, max(step.neighbours, LARGEST) * LARGEST)
    scratch[0, : LARGEST**2] = np.eye(LARGEST).ravel()
    members = np.empty(step.neighbours, np.int64)
    window = np.repeat(taper[rows, columns], depth)
    _filter_groups(
        noisy, pilot, guide, noise, leaders, step, np.ascontiguousarray(runs), window, scratch, members, sums, weights
    )
    _normalise(sums, weights, taper, pilot)
    return sums


@kernel
def _filter_groups(
    noisy: np.ndarray,
    pilot: np.ndarray,
    guide: np.ndarray,
    noise: np.ndarray,
    leaders: tuple[int, int, int, int],
    step: Pass,
    runs: np.ndarray,
    window: np.ndarray,
    scratch: np.ndarray,
    listed: np.ndarray,
    sums: np.ndarray,
    weights: np.ndarray,
) -> None:
    channels, height, width, depth = noisy.shape
    count, area, length = step.neighbours, height * width, scratch.shape[1]
    members, distances, shares = pointer(listed), pointer(scratch[1]), pointer(scratch[6])
    guided = noisy.ctypes.data != pilot.ctypes.data
    for y in range(leaders[0], leaders[2], step.stride):
        for x in range(leaders[1], leaders[3], step.stride):
            measure(pointer(guide), y * width + x, width, distances)
            choose(distances, count, y * width + x, width, members)
            variance = _weigh(pointer(noise), members, count, shares)
            for channel in range(channels):
                at = channel * area * depth
                images = advance(pointer(noisy), at), advance(pointer(pilot), at), advance(pointer(sums), at)
                group = members, shares, count, variance, guided
                patch = pointer(runs), pointer(window), depth
                # The size is spelt out so that the compiler unrolls the loops over it.
                if depth == 1:
                    weight = _filter_group(images, group, patch, LANES, step, pointer(scratch), length)
                else:
                    weight = _filter_group(images, group, patch, LARGEST, step, pointer(scratch), length)
                counted = advance(pointer(weights), channel * area)
                for member in range(count):
                    counted[members[member]] += weight * shares[count + member]


@inlined
def _weigh(noise: Any, members: Any, count: int, shares: Any) -> np.float32:
    """Weigh each patch by its precision, and return the noise variance that the group is to be rid of.

    That is the weighted covariance's, or the leader's if it has more. After the shares comes how far each patch's
    result is to be believed: little, if it is noisier still.
    """
    precision = np.float32(0)
    for member in range(count):
        shares[member] = np.float32(1) / noise[members[member]]
        precision += shares[member]
    variance = max(np.float32(count) / precision, noise[members[0]])
    for member in range(count):
        cleaned = min(variance * shares[member], np.float32(1))
        shares[member], shares[count + member] = shares[member] / precision, cleaned * cleaned
    return variance


@inlined
def _filter_group(images: Any, group: Any, patch: Any, size: int, step: Pass, scratch: Any, length: int) -> float:
    """Filter one group, add its patches to the sums, and return the weight that they were added with."""
    noisy, pilot, sums = images
    members, shares, count, variance, guided = group
    runs, window, depth = patch
    identity, centre, matrix = scratch, advance(scratch, length + CANDIDATES), advance(scratch, 2 * length)
    rows, weighted, removed = advance(scratch, 3 * length), advance(scratch, 4 * length), advance(scratch, 5 * length)

    _centre_rows(pilot, group, patch, size, rows, centre)
    spread = splat(0)
    for member in range(count):
        for at in range(member * size, (member + 1) * size, LANES):
            store(weighted, at, load(rows, at) * splat(shares[member]))
            spread = fma(load(rows, at), load(weighted, at), spread)
    energy = total(spread) / variance
    flat, clean = energy < step.flat * size, energy > CLEAN

    kept = np.float32(size if clean else 0)
    if not (flat or clean):
        multiply(weighted, (1, size), rows, size, count, size, matrix)
        resolvent(matrix, size, np.float32(variance * step.level), identity, removed)
        for _ in range(step.sharpenings):
            sharpen(matrix, size, identity, weighted, removed)
        for index in range(size):
            kept += np.float32(1) - matrix[index * (size + 1)]
    if guided:
        _centre_rows(noisy, group, patch, size, rows, centre)
    if flat:
        removed = rows
    elif clean:
        for at in range(0, count * size, LANES):
            store(removed, at, splat(0))
    else:
        multiply(rows, (size, 1), matrix, count, size, size, removed)

    # The fewer components are kept, the less noise is.
    weight = np.float32(1) / (variance * (max(kept, np.float32(0)) + np.float32(1)))
    for column in range(0, size, LANES):
        starts = _starts(runs, column)
        barycentre, taper = load(centre, column), load(window, column) * splat(weight)
        for member in range(count):
            at = member * size + column
            filtered = load(rows, at) - load(removed, at) + barycentre
            scatter_add(sums, members[member] * depth, starts, filtered * (taper * splat(shares[count + member])))
    return weight


@inlined
def _starts(runs: Any, column: int) -> tuple[int, int, int, int]:
    first = column // 4
    return runs[first], runs[first + 1], runs[first + 2], runs[first + 3]


@inlined
def _centre_rows(image: Any, group: Any, patch: Any, size: int, rows: Any, centre: Any) -> None:
    """Gather the patches, less their weighted barycentre."""
    members, shares, count, _, _ = group
    runs, _, depth = patch
    for column in range(0, size, LANES):
        starts = _starts(runs, column)
        # Relative to the first patch, so that a bright, clean group loses no precision in the sum.
        first, mean = gather(image, members[0] * depth, starts), splat(0)
        for member in range(count):
            row = gather(image, members[member] * depth, starts) - first
            store(rows, member * size + column, row)
            mean = fma(row, splat(shares[member]), mean)
        for member in range(count):
            store(rows, member * size + column, load(rows, member * size + column) - mean)
        store(centre, column, first + mean)


@kernel
def _normalise(sums: np.ndarray, weights: np.ndarray, taper: np.ndarray, pilot: np.ndarray) -> None:
    """Divide by the weights, which were counted at each patch's corner. Where no patch fell, keep the pilot."""
    channels, height, width, depth = sums.shape
    spread = np.empty(width, np.float32)
    for channel in range(channels):
        for y in range(height):
            for x in range(width):
                spread[x] = 0
            for row in range(min(len(taper), y + 1)):
                for column in range(len(taper)):
                    share, counted, reached = taper[row, column], weights[channel, y - row], spread[column:]
                    for x in range(width - column):
                        reached[x] += share * counted[x]
            line, fallback = sums[channel, y].reshape(-1), pilot[channel, y].reshape(-1)
            if depth == 1:
                for x in range(width):
                    line[x] = line[x] / spread[x] if spread[x] > 0 else fallback[x]
            else:
                for at in range(4 * width):
                    line[at] = line[at] / spread[at >> 2] if spread[at >> 2] > 0 else fallback[at]
