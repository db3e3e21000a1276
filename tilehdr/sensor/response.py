"""How one frame's values follow from the light: what calibration measures."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Response:
    """light = (value − black) / (span · exposure), so 1 is the stated white of the shortest exposure.

    Tuples hold one number for each plane. Levels and noise are in sensor values.
    """

    exposure: float  # relative to the shortest
    span: float
    black: tuple[float, ...]
    clip: tuple[float, ...]  # values from here up are saturated
    # The noise curve: variance = gain · (value − black) + read_variance.
    gain: tuple[float, ...]
    read_variance: tuple[float, ...]
    # The sensor cuts values off at black, so that dark means are too high.
    floored: bool = False
    # Variance of 2×2 and of 4×4 means, over what white noise would give. Above 1 in developed images.
    grain: tuple[float, float] = (1.0, 1.0)
