"""Sensors that cut their values off at black, and so keep only the upper half of the noise in the shadows."""

from collections.abc import Sequence
from statistics import NormalDist

import cv2
import numpy as np

from tilehdr.sensor.model import LEAST_WHOLE_SPAN, SensorModel

LEAST_PIXELS = 8
WINDOW = 5  # the side of the neighbourhood that tells how far below the floor a sample lay
SHADOWS, NEAR_BLACK = 1 / 64, 1 / 1024  # of the span: the values that are looked at, and where a floor may lie
PILED = 1.5  # times as many pixels lie on a floor as at the next value
BELOW_BLACK = 0.4  # σ, by which chance can put a neighbourhood's mean below black

# For each count of samples that were cut off in a neighbourhood: their share, how many σ the floor then lies above
# the mean, and how many σ the samples that stand out above the floor add to the mean.
_SHARES = np.maximum(np.arange(WINDOW**2 + 1) - 0.5, 0.5) / WINDOW**2
_EDGES = np.array([NormalDist().inv_cdf(share) for share in _SHARES])
_TAILS = np.array([NormalDist().pdf(edge) for edge in _EDGES]) - _EDGES * (1 - _SHARES)


def find_floor(windows: Sequence[np.ndarray], black: Sequence[float], span: float) -> float | None:
    """The value near black at which values pile up, if they do."""
    values = np.concatenate([window[:, ::2, ::2].ravel() for window in windows])
    values = values[values < min(black) + SHADOWS * span]
    if not len(values) or not abs(float(values.min()) - min(black)) <= NEAR_BLACK * span:
        return None
    _, counts = np.unique(values, return_counts=True)
    return float(values.min()) if len(counts) > 1 and counts[0] > max(LEAST_PIXELS, PILED * counts[1]) else None


def restore_floor(planes: np.ndarray, model: SensorModel) -> None:
    """Lower each float32 sample that was cut off to what it is expected to have been, in place, so that means are true.

    The more of its neighbours were cut off too, the further below the floor it lay. Reads two plane pixels away.

    Parameters
    ----------
    planes
        (plane, y, x) in sensor values.
    model
        With the floor and the noise curves.
    """
    if model.floor is None or model.developed:
        return
    # Whole numbers were rounded, so all that lay up to half a step above the floor is on it too.
    rounding = 0.5 if model.span >= LEAST_WHOLE_SPAN else 0.0
    for plane, black, gain, variance in zip(planes, model.black, model.gain, model.read_variance, strict=True):
        cut = plane == model.floor
        counts = cv2.boxFilter(cut.view(np.uint8), -1, (WINDOW, WINDOW), normalize=False)[cut]
        sigma = np.sqrt(variance + gain * max(model.floor - black, 0))
        # Light is never negative. More is cut off than that allows where a camera has taken too much for black.
        lowest = model.floor + rounding - black + BELOW_BLACK * sigma
        mean_depths = np.minimum(sigma * _EDGES, lowest)
        depths = np.maximum((sigma * _TAILS + mean_depths) / _SHARES - rounding, 0)
        plane[cut] -= depths.astype(np.float32)[counts]
