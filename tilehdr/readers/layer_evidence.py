"""What the pixels of plain images say where their files are silent: whether they are mosaics, and their curve."""

from itertools import count, pairwise
from typing import Any

import numpy as np

_BANDS, _BAND_ROWS, _BAND_WIDTH, _CELL = 8, 32, 2048, 4
_RANKS = np.linspace(0.01, 0.99, 99)
_DARKEST, _BRIGHTEST = 0.02, 0.9  # of full scale: noise lies below, clipping above


def sample(image: Any) -> np.ndarray:
    """A few runs of rows, from top to bottom and spread across the width. Every kind of file gives those cheaply."""
    height, width = image.shape[:2]
    step = max(_BAND_ROWS, height // _BANDS // 8 * 8)
    tops = range((step - _BAND_ROWS) // 16 * 8, height, step)
    lefts = (max(0, width - _BAND_WIDTH) * (3 * band % _BANDS) // (_BANDS - 1) // 8 * 8 for band in count())
    bands = [image[top : top + _BAND_ROWS, left : left + _BAND_WIDTH] for top, left in zip(tops, lefts, strict=False)]
    return np.concatenate(bands).astype(np.float32)


def looks_like_mosaic(grey: np.ndarray) -> bool:
    """Whether, both down and across, a pixel is more like the next but one than like its neighbour."""
    if min(grey.shape) < 16 or np.isnan(grey).all():
        return False
    return all(
        np.nanmean(np.abs(lines[1:] - lines[:-1])) > 1.1 * np.nanmean(np.abs(lines[2:] - lines[:-2]))
        for lines in (grey, grey.T)
    )


def misfit(samples: list[np.ndarray], exposures: list[float] | None, curve: np.ndarray) -> tuple[float, float] | None:
    """How far from linear `curve` leaves layers whose values run from 0 to 1; None if they cannot tell.

    In linear layers, shadows and highlights differ by the same number of stops, which is the stated one. Returns the
    spread of that number and its distance from the stated one, each as a fraction. Values are paired by rank, so that
    the layers need not be aligned.
    """
    cells = [_cell_means(values) for values in samples]
    order = sorted(range(len(cells)), key=lambda index: np.nansum(cells[index]) / (np.isfinite(cells[index]).sum() + 1))
    misfits = []
    for dark, bright in pairwise(order):
        shared = np.isfinite(cells[dark] + cells[bright])
        if shared.sum() < 200:
            continue
        low, high = (np.quantile(cells[index][shared], _RANKS) for index in (dark, bright))
        usable = (low > _DARKEST) & (high < _BRIGHTEST) & (high > 1.1 * low)
        if usable.sum() < 10:
            continue
        low, high = (np.interp(values[usable], np.linspace(0, 1, len(curve)), curve) for values in (low, high))
        if low.min() <= 0:
            continue
        least, middle, most = np.quantile(np.log2(high / low), (0.05, 0.5, 0.95))
        stated = abs(np.log2(exposures[bright] / exposures[dark])) if exposures else 0
        if middle > 0:
            misfits.append(((most - least) / middle, abs(np.log2(middle / stated)) if stated > 0.3 else 0))
    if not misfits:
        return None
    spread, distance = np.median(misfits, axis=0)
    return spread, distance


def _cell_means(values: np.ndarray) -> np.ndarray:
    green = values[..., 1] if values.ndim == 3 else values
    height, width = (side // _CELL for side in green.shape)
    return green[: height * _CELL, : width * _CELL].reshape(height, _CELL, width, _CELL).mean(axis=(1, 3))
