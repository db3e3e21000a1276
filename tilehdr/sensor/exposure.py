"""Exposures before alignment: from histograms, where the files are silent or wrong."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from tilehdr.sensor.model import SensorModel
from tilehdr.sensor.robust_fit import average, coarsening

ALIKE = 1.15  # Histograms of frames with one exposure differ by less than this ratio.
FAR_OFF = 1.5  # Alignment copes with a ratio that is wrong by less than this factor.
LEAST_CELLS = 100
NEARLY_CLIPPED = 0.8  # of the clip level


def first_exposures(
    stated: Sequence[float] | None, overviews: Sequence[np.ndarray], models: Sequence[SensorModel]
) -> list[float]:
    """Exposures good enough to align with: as stated, unless the histograms clearly contradict that."""
    exposures = np.array(stated or [1.0] * len(models))
    greys = [_grey(*frame) for frame in zip(overviews, models, strict=True)]
    pairs = list(pairwise(_by_brightness(greys)))
    if not any(_contradicts(greys[dim], greys[bright], exposures[bright] / exposures[dim]) for dim, bright in pairs):
        return exposures.tolist()
    for dim, bright in pairs:
        exposures[bright] = exposures[dim] * _histogram_ratio(greys[dim], greys[bright])
    return (exposures / exposures.min()).tolist()


def _contradicts(dim: np.ndarray, bright: np.ndarray, stated: float) -> bool:
    """Whether a stated ratio is too far off to align with, as when exposures are given in the wrong order."""
    ratio = _histogram_ratio(dim, bright)
    if stated == 1:
        return ratio >= ALIKE
    low, high = _quantiles(dim, bright)
    if 1 / FAR_OFF < ratio / stated < FAR_OFF or len(low) < LEAST_CELLS:
        return False
    # A wrong black level, noise or another scene changes histograms too, but does not scale all of their levels alike.
    marks = np.linspace(0, 0.9 * len(low), 3).astype(int)
    steps, roughness = np.diff(low[marks]), np.abs(np.diff(dim[0]))
    if steps.sum() <= 3 * np.median(roughness[np.isfinite(roughness)]):
        return False
    return bool(np.allclose(np.diff(high[marks]), ratio * steps, rtol=ALIKE - 1, atol=0))


def _grey(overview: np.ndarray, model: SensorModel) -> np.ndarray:
    """(mean of the planes, whether any is near its clip level) in coarse cells."""
    black, clip = np.array([model.black, model.clip], np.float32)[..., None, None]
    signal = np.stack([average(plane, coarsening(overview)) for plane in overview[0]]) - black
    return np.stack([signal.mean(axis=0), (signal > NEARLY_CLIPPED * (clip - black)).any(axis=0)])


def _by_brightness(greys: Sequence[np.ndarray]) -> list[int]:
    """The frames from dark to bright, judged where all have data."""
    signals = np.stack([grey[0] for grey in greys])
    return np.argsort(signals[:, np.isfinite(signals).all(axis=0)].sum(axis=1), kind="stable").tolist()


def _quantiles(dim: np.ndarray, bright: np.ndarray) -> list[np.ndarray]:
    """Both frames' levels at equal quantiles, which motion hardly changes: the upper half of those not clipped."""
    shared = np.isfinite(dim[0] + bright[0])
    unclipped = np.count_nonzero(bright[1][shared] == 0)
    return [np.sort(grey[0][shared])[unclipped // 2 : unclipped] for grey in (dim, bright)]


def _histogram_ratio(dim: np.ndarray, bright: np.ndarray) -> float:
    low, high = _quantiles(dim, bright)
    if not len(low):
        shared = np.isfinite(dim[0] + bright[0])
        return max(float(bright[0][shared].sum() / dim[0][shared].sum()), 1.0) if dim[0][shared].sum() > 0 else 1.0
    lit = low > 0
    return max(float(np.median(high[lit] / low[lit])), 1.0) if lit.any() else 1.0
