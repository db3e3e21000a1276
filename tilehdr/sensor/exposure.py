"""Exposures before alignment: from the files, and from histograms where the files are silent or wrong."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from tilehdr.sensor.agreement import average, coarsening
from tilehdr.sensor.frame import Frame
from tilehdr.sensor.response import Response

ALIKE = 1.15  # Histograms of frames with one exposure differ by less than this ratio.


def stated_exposures(frames: Sequence[Frame]) -> list[float] | None:
    """Time · ISO / f², relative to the least. A setting that any frame lacks is taken to be the same in all."""
    exposures, stated = np.ones(len(frames)), False
    for name, power in (("seconds", 1), ("iso", 1), ("f_number", -2)):
        values = np.array([getattr(frame, name) or 0 for frame in frames], float)
        if (np.isfinite(values) & (values > 0)).all():
            exposures *= (values / values.min()) ** power
            stated |= name == "seconds" or values.min() < values.max()
    return (exposures / exposures.min()).tolist() if stated else None


def first_exposures(
    stated: Sequence[float] | None, overviews: Sequence[np.ndarray], responses: Sequence[Response]
) -> list[float]:
    """Exposures good enough to align with: as stated, unless frames stated to be alike are clearly not."""
    exposures = np.array(stated or [1.0] * len(responses))
    if len(set(exposures)) == len(exposures):
        return exposures.tolist()
    greys = [_grey(*frame) for frame in zip(overviews, responses, strict=True)]
    ratios = {
        (first, second): _histogram_ratio(greys[first], greys[second])
        for first, second in pairwise(_by_brightness(greys))
    }
    if all(ratio < ALIKE for pair, ratio in ratios.items() if exposures[pair[0]] == exposures[pair[1]]):
        return exposures.tolist()
    for (first, second), ratio in ratios.items():
        exposures[second] = exposures[first] * ratio
    return (exposures / exposures.min()).tolist()


def _grey(overview: np.ndarray, response: Response) -> np.ndarray:
    """(mean of the planes, whether any is near its clip level) in coarse cells."""
    black, clip = np.array([response.black, response.clip], np.float32)[..., None, None]
    signal = np.stack([average(plane, coarsening(overview)) for plane in overview[0]]) - black
    return np.stack([signal.mean(axis=0), (signal > 0.8 * (clip - black)).any(axis=0)])


def _by_brightness(greys: Sequence[np.ndarray]) -> list[int]:
    """The frames from dark to bright, judged where all have data."""
    signals = np.stack([grey[0] for grey in greys])
    return np.argsort(signals[:, np.isfinite(signals).all(axis=0)].sum(axis=1), kind="stable").tolist()


def _histogram_ratio(dim: np.ndarray, bright: np.ndarray) -> float:
    """Compare the levels at equal quantiles, which motion hardly changes: the upper half of those not clipped."""
    shared = np.isfinite(dim[0] + bright[0])
    unclipped = np.count_nonzero(bright[1][shared] == 0)
    if not unclipped:
        return max(float(bright[0][shared].sum() / dim[0][shared].sum()), 1.0) if dim[0][shared].sum() > 0 else 1.0
    low, high = (np.sort(grey[0][shared])[unclipped // 2 : unclipped] for grey in (dim, bright))
    lit = low > 0
    return max(float(np.median(high[lit] / low[lit])), 1.0) if lit.any() else 1.0
