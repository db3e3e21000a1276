"""The published filter: for each patch, K neighbours in N frames, their weights, and a weighted PCA of the K·N rows."""

from typing import Any, NamedTuple

import numpy as np

from tilehdr.fuse.paper_pca import add_scaled, clear, project
from tilehdr.jit import inlined, kernel
from tilehdr.simd import LANES, advance, fma, load, pointer, splat, store, total

NEGLIGIBLE = 1e-12  # Rows of less weight are left out. A patch that has no others stays as it is.


class Filter(NamedTuple):
    """Noise has σ = 1 in the reference."""

    patch: int  # k
    neighbours: int  # K
    radius: int  # of the search
    stride: int  # between the patches that are filtered
    sharpness: float  # 1 / (hσ)², or 0 for no similarity weight
    threshold: float  # (τσ)²
    components: int  # the most that are kept


def filter_patches(
    frames: np.ndarray, weights: np.ndarray, reference: int, phase: tuple[int, int], settings: Filter
) -> np.ndarray:
    """Filter float32 (frame, channel, y, x), and return (channel, y, x) without a margin of radius + patch − 1.

    `weights` is (frame, y, x), for the patch whose top left corner is there. The first patch filtered lies `phase`
    inside the search radius.
    """
    count, channels, height, width = frames.shape
    length = -(-(settings.patch**2) // LANES) * LANES
    group = settings.neighbours * count
    # Whole vectors are loaded and stored past the ends of rows, so those have room to spare.
    padded = np.pad(frames, ((0, 0), (0, 0), (0, 0), (0, LANES)))
    sums = np.zeros((channels + 1, height, width), np.float32)
    scratch = _Scratch(
        places=np.zeros(settings.neighbours, np.int64),
        distances=np.zeros(settings.neighbours + LANES, np.float32),
        rows=np.zeros((channels, group, length + LANES), np.float32),
        weights=np.zeros(group, np.float32),
        own=np.zeros((channels, length + LANES), np.float32),
        centre=np.zeros(length, np.float32),
        basis=np.zeros((length + 1, length), np.float32),
        work=np.zeros((length + 2, length)),
    )
    _filter(padded, np.ascontiguousarray(weights), reference, *phase, settings, scratch, sums)
    margin = settings.radius + settings.patch - 1
    inner = sums[:, margin : height - margin, margin : width - margin]
    return inner[:-1] / inner[-1]


class _Scratch(NamedTuple):
    places: np.ndarray
    distances: np.ndarray
    rows: np.ndarray
    weights: np.ndarray
    own: np.ndarray
    centre: np.ndarray
    basis: np.ndarray
    work: np.ndarray


@kernel
def _filter(
    frames: np.ndarray,
    weights: np.ndarray,
    reference: int,
    top: int,
    left: int,
    settings: Filter,
    scratch: _Scratch,
    sums: np.ndarray,
) -> None:
    patch, radius, channels = settings.patch, settings.radius, frames.shape[1]
    for y in range(radius + top, sums.shape[1] - radius - patch + 1, settings.stride):
        for x in range(radius + left, sums.shape[2] - radius - patch + 1, settings.stride):
            _search(frames, y, x, settings, scratch.places, scratch.distances)
            count = _gather(frames, weights, reference, settings, scratch)
            _rebuild(count, settings, scratch)
            for dy in range(patch):
                for dx in range(patch):
                    sums[channels, y + dy, x + dx] += 1
                    for channel in range(channels):
                        sums[channel, y + dy, x + dx] += scratch.own[channel, dy * patch + dx]


@inlined
def _search(frames: np.ndarray, y: int, x: int, settings: Filter, places: np.ndarray, distances: np.ndarray) -> None:
    """Find the offsets of the K nearest patches on the first channel, through all frames. The patch itself leads."""
    count, channels, height, pitch = frames.shape
    radius, last, here = settings.radius, settings.neighbours - 1, y * pitch + x
    for rank in range(last + 1):
        places[rank], distances[rank] = here, np.inf if rank else -1
    for row in range(y - radius, y + radius + 1 if last else 0):
        for column in range(x - radius, x + radius + 1, LANES):
            there, lanes = row * pitch + column, splat(np.float32(0))
            for frame in range(count):
                for dy in range(settings.patch):
                    line = advance(pointer(frames), (frame * channels * height + dy) * pitch)
                    for dx in range(settings.patch):
                        difference = load(line, there + dx) - splat(line[here + dx])
                        lanes = fma(difference, difference, lanes)
            store(pointer(distances), last + 1, lanes)
            for lane in range(min(LANES, x + radius + 1 - column)):
                distance, rank = distances[last + 1 + lane], last
                if distance < distances[last] and there + lane != here:
                    while distance < distances[rank - 1]:
                        places[rank], distances[rank] = places[rank - 1], distances[rank - 1]
                        rank -= 1
                    places[rank], distances[rank] = there + lane, distance


@inlined
def _gather(frames: np.ndarray, weights: np.ndarray, reference: int, settings: Filter, scratch: _Scratch) -> int:
    """Copy the reference's patch and the rows that have any weight, and return how many those are."""
    channels, pitch, length = frames.shape[1], frames.shape[3], len(scratch.centre)
    area, rows, own = frames.shape[2] * pitch, scratch.rows, pointer(scratch.own)
    for channel in range(channels):
        source = advance(pointer(frames), (reference * channels + channel) * area + scratch.places[0])
        _flatten(advance(own, channel * rows.shape[2]), source, settings.patch, pitch)
    count = 0
    for place in scratch.places:
        for frame in range(len(frames)):
            weight, lanes = weights[frame, place // pitch, place % pitch], splat(np.float32(0))
            for channel in range(channels if weight > 0 else 0):
                row = advance(pointer(rows), (channel * rows.shape[1] + count) * rows.shape[2])
                _flatten(
                    row, advance(pointer(frames), (frame * channels + channel) * area + place), settings.patch, pitch
                )
                for start in range(0, length, LANES):
                    difference = load(row, start) - load(own, channel * rows.shape[2] + start)
                    lanes = fma(difference, difference, lanes)
            distance = total(lanes) / (channels * settings.patch**2)
            scratch.weights[count] = weight * np.exp(-distance * settings.sharpness)
            count += scratch.weights[count] > NEGLIGIBLE
    return count


@inlined
def _flatten(row: Any, source: Any, patch: int, pitch: int) -> None:
    for dy in range(patch):
        store(row, dy * patch, load(source, dy * pitch))
    store(row, patch * patch, splat(np.float32(0)))


@inlined
def _rebuild(count: int, settings: Filter, scratch: _Scratch) -> None:
    """Replace the reference's patch by the barycentre and its share of the components kept."""
    weights, centre, length = scratch.weights[:count], pointer(scratch.centre), len(scratch.centre)
    first, second = 0.0, 0.0  # the paper's V₁ and V₂
    for weight in weights:
        first, second = first + weight, second + np.float64(weight) ** 2
    for channel in range(len(scratch.own) if count else 0):
        rows, own = scratch.rows[channel], scratch.own[channel]
        clear(centre, length)
        for index in range(count):
            add_scaled(centre, advance(pointer(rows), index * rows.shape[1]), weights[index] / first, length)
        # A lone row has no covariance, and is its own barycentre.
        if settings.components and first - second / first > 1e-6 * first:
            for index in range(count):
                add_scaled(advance(pointer(rows), index * rows.shape[1]), centre, -1.0, length)
            add_scaled(pointer(own), centre, -1.0, length)
            threshold = settings.threshold * (first - second / first)
            project(rows, weights, own[:length], threshold, settings.components, scratch.basis, scratch.work)
        else:
            clear(pointer(own), length)
        add_scaled(pointer(own), centre, 1.0, length)
