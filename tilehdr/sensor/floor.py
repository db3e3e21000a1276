"""Sensors that cut their values off at black, and so keep only the upper half of the noise in the shadows."""

from collections.abc import Sequence
from statistics import NormalDist

import cv2
import numpy as np

from tilehdr.sensor.response import Response

LEAST_PIXELS = 8
WINDOW = 5  # the side of the neighbourhood that tells how far below the floor a sample lay
SHADOWS, NEAR_BLACK = 1 / 64, 1 / 1024  # of the span: the values that are looked at, and where a floor may lie
PILED = 1.5  # times as many pixels lie on a floor as at the next value


def find_floor(windows: Sequence[np.ndarray], black: Sequence[float], span: float) -> float | None:
    """The value near black at which values pile up, if they do."""
    values = np.concatenate([window[:, ::2, ::2].ravel() for window in windows])
    values = values[values < min(black) + SHADOWS * span]
    if not len(values) or not abs(float(values.min()) - min(black)) <= NEAR_BLACK * span:
        return None
    _, counts = np.unique(values, return_counts=True)
    return float(values.min()) if len(counts) > 1 and counts[0] > max(LEAST_PIXELS, PILED * counts[1]) else None


def restore_floor(planes: np.ndarray, response: Response) -> None:
    """Lower each float32 sample that was cut off to what it is expected to have been, in place, so that means are true.

    The more of its neighbours were cut off too, the further below the floor it lay. Reads two plane pixels away.
    """
    if response.floor is None:
        return
    for plane, black, gain, variance in zip(planes, response.black, response.gain, response.read_variance, strict=True):
        cut = plane == response.floor
        counts = cv2.boxFilter(cut.view(np.uint8), -1, (WINDOW, WINDOW), normalize=False)[cut]
        sigma = np.sqrt(variance + gain * max(response.floor - black, 0))
        plane[cut] -= sigma * _DEPTHS[counts]


def _depth(share: float) -> float:
    """The mean of a unit Gaussian's lowest `share`, measured down from that part's upper end."""
    edge = NormalDist().inv_cdf(share)
    return NormalDist().pdf(edge) / share + edge


_DEPTHS = np.array([_depth(max(count - 0.5, 0.5) / WINDOW**2) for count in range(WINDOW**2 + 1)], np.float32)
