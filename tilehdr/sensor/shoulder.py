"""Sensors that fall short of linear before they clip. One colour gets there first, which would tint the highlights."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from tilehdr.sensor.layout import Layout
from tilehdr.sensor.robust_fit import LEAST_CELLS, LINEAR, SIGNIFICANT, Cells

STRAIGHT = 0.7  # of the clip level: up to here every sensor is taken to be linear
TOLERATED = 0.008  # the relative shortfall from which a sample counts as clipped
SHORTER = 1.4  # the least ratio of exposures at which the shorter frame is linear wherever the longer is unclipped


def linear_share(frames: Sequence[Cells], layout: Layout) -> float:
    """The share of its range over which the sensor is linear, from aligned frames in rising order of exposure.

    A colour near its clip level is compared with the other colours of its cell, so a change of light does not count.
    The shortfall is fitted as a parabola that starts at `STRAIGHT`.
    """
    others = np.array([[own != other for other in layout.colours] for own in layout.colours], np.float32)
    levels, shortfalls = [np.empty(0)], [np.empty(0)]
    for dim, bright in pairwise(frames):
        if bright.model.exposure < SHORTER * dim.model.exposure:
            continue
        level = bright.signal / np.subtract(bright.model.clip, bright.model.black)[:, None, None]
        with np.errstate(all="ignore"):
            ratio = np.log(dim.signal / bright.signal)
            straight = np.isfinite(ratio) & (level > STRAIGHT / 5) & (level < STRAIGHT)
            shortfall = ratio - np.tensordot(others, np.where(straight, ratio, 0), 1) / np.tensordot(
                others, straight, 1
            )
        for own, each in zip(level, shortfall, strict=True):
            # Less what the colour shows lower down: the light's colour may have changed.
            below, above = (
                np.isfinite(each) & (own > low) & (own < high) for low, high in ((0.45, STRAIGHT), (0.8, 1))
            )
            if below.sum() >= LEAST_CELLS:
                levels.append(own[above])
                shortfalls.append(each[above] - np.median(each[below]))
    curvatures = np.concatenate(shortfalls) / (np.concatenate(levels) - STRAIGHT) ** 2
    if len(curvatures) < LEAST_CELLS:
        return 1.0
    low, curvature, high = np.percentile(curvatures, [25, 50, 75])
    if curvature <= SIGNIFICANT * (high - low) / np.sqrt(len(curvatures)):
        return 1.0
    share = STRAIGHT + float(np.sqrt(TOLERATED / curvature))
    return share if share < LINEAR else 1.0
