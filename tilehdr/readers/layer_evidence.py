"""What the pixels of plain images say where their files are silent: whether they are mosaics, and their curve."""

from itertools import count, pairwise
from typing import Any, NamedTuple

import numpy as np

from tilehdr.readers import layer_colour
from tilehdr.readers.image_file import ImageFile, linear_windows
from tilehdr.sensor.frame import Frame, Warn

_BANDS, _BAND_ROWS, _BAND_WIDTH, _CELL = 8, 32, 2048, 4
_RANKS = np.linspace(0.01, 0.99, 99)
_DARKEST, _BRIGHTEST = 0.02, 0.9  # of full scale: noise lies below, clipping above
_LEAST_CELLS, _LEAST_RANKS = 200, 10  # that two layers must share to be compared
_MOST_SAMPLED = 7  # layers
_CLEARLY = 0.06  # how much better a curve must fit to replace the usual one


class _Misfit(NamedTuple):
    """In linear layers, shadows and highlights differ by the same number of stops, which is the stated one."""

    spread: float  # of that number, as a fraction of it
    distance: float  # from the stated one, as the logarithm of their ratio


def sample_bands(image: Any) -> np.ndarray:
    """A few runs of rows, from top to bottom and spread across the width. Every kind of file gives those cheaply."""
    height, width = image.shape[:2]
    step = max(_BAND_ROWS, height // _BANDS // 8 * 8)
    # Rows and columns start on multiples of 8, so that the runs join into one mosaic.
    tops = range((step - _BAND_ROWS) // 16 * 8, height, step)
    lefts = (max(0, width - _BAND_WIDTH) * (3 * band % _BANDS) // (_BANDS - 1) // 8 * 8 for band in count())
    bands = [image[top : top + _BAND_ROWS, left : left + _BAND_WIDTH] for top, left in zip(tops, lefts, strict=False)]
    return np.concatenate(bands).astype(np.float32)


def looks_like_mosaic(image: Any) -> bool:
    """Whether, both down and across, a pixel is more like the next but one than like its neighbour."""
    grey = sample_bands(image)
    if min(grey.shape) < 16 or np.isnan(grey).all():
        return False
    return all(
        np.nanmean(np.abs(lines[1:] - lines[:-1])) > 1.1 * np.nanmean(np.abs(lines[2:] - lines[:-2]))
        for lines in (grey, grey.T)
    )


def find_encodings(
    frames: list[Frame], images: list[ImageFile], exposures: list[float] | None, has_black: bool, warn: Warn
) -> list[str]:
    """The curve that each image states or, for the others, the common one that makes the layers proportional.

    Layers for which the user gives a black level are taken to be a sensor's values.
    """
    stated = [
        layer_colour.encoding_of_profile(image.frame.source, image.profile) if image.profile else image.encoding
        for image in images
    ]
    first = images[0]
    if stated[0]:  # Its curve is its own, and says nothing of a layer that has none.
        untagged = "linear" if first.is_float else "srgb"
    elif first.is_float or has_black:
        untagged = "linear"
    else:
        untagged = _likeliest_encoding(frames, images, exposures, warn)
    return [encoding or untagged for encoding in stated]


def _likeliest_encoding(frames: list[Frame], images: list[ImageFile], exposures: list[float] | None, warn: Warn) -> str:
    first = images[0].frame
    candidates = _usual_encodings(first, timed=bool(exposures))
    sampled = zip(frames[:_MOST_SAMPLED], images, strict=False)
    samples = [sample_bands(linear_windows(frame, image.loaded())) / image.full_scale for frame, image in sampled]
    fits = {name: _misfit(samples, exposures, layer_colour.curve(name)) for name in candidates}
    usual = candidates[0]
    costs = {name: sum(fit) + (0 if name == usual else _CLEARLY) for name, fit in fits.items() if fit}
    best = min(costs, key=costs.__getitem__, default=usual)
    if (best, usual) != ("linear", "linear"):
        basis = "as its pixels suggest" if costs else "as is usual"
        name = {"srgb": "sRGB", "linear": "linear"}.get(best, f"gamma {best}")
        warn(f"{first.source}: has no colour profile; read as {name}, {basis}. Give --gamma to say otherwise.")
    return best


def _usual_encodings(frame: Frame, timed: bool) -> list[str]:
    """The likeliest first. A pure power keeps layers proportional, so only stated times tell it from linear."""
    colour = frame.layout.planes == 3
    if timed:
        return ["srgb", "linear", "2.2"] if colour else ["linear", "srgb", "2.2"]
    if colour:
        return ["srgb", "2.2" if frame.dtype == "uint8" else "linear"]  # 8 bits are too few for linear colour
    return ["linear", "srgb"]


def _misfit(samples: list[np.ndarray], exposures: list[float] | None, curve: np.ndarray) -> _Misfit | None:
    """How far from linear `curve` leaves layers whose values run from 0 to 1; None if they cannot tell.

    Values are paired by rank, so that the layers need not be aligned.
    """
    cells = [_cell_means(values) for values in samples]
    order = sorted(range(len(cells)), key=lambda index: np.nansum(cells[index]) / (np.isfinite(cells[index]).sum() + 1))
    misfits = []
    for dark, bright in pairwise(order):
        shared = np.isfinite(cells[dark] + cells[bright])
        if shared.sum() < _LEAST_CELLS:
            continue
        low, high = (np.quantile(cells[index][shared], _RANKS) for index in (dark, bright))
        usable = (low > _DARKEST) & (high < _BRIGHTEST) & (high > 1.1 * low)
        if usable.sum() < _LEAST_RANKS:
            continue
        low, high = (np.interp(values[usable], np.linspace(0, 1, len(curve)), curve) for values in (low, high))
        if low.min() <= 0:
            continue
        least, middle, most = np.quantile(np.log2(high / low), (0.05, 0.5, 0.95))
        stated = abs(np.log2(exposures[bright] / exposures[dark])) if exposures else 0
        if middle > 0:
            misfits.append(((most - least) / middle, abs(np.log2(middle / stated)) if stated > 0.3 else 0))
    return _Misfit(*np.median(misfits, axis=0)) if misfits else None


def _cell_means(values: np.ndarray) -> np.ndarray:
    green = values[..., 1] if values.ndim == 3 else values
    height, width = (side // _CELL for side in green.shape)
    return green[: height * _CELL, : width * _CELL].reshape(height, _CELL, width, _CELL).mean(axis=(1, 3))
