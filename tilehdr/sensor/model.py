"""How one frame's values follow from the light: what calibration measures."""

from dataclasses import dataclass

import numpy as np

LEAST_WHOLE_SPAN = 32  # Values with a smaller span than this are fractions, not a sensor's counts.


@dataclass(frozen=True)
class SensorModel:
    """light = (value − black) / units, so 1 is the stated white of the shortest exposure.

    Tuples hold one number for each plane. Levels and noise are in sensor values.
    """

    exposure: float  # relative to the shortest
    span: float
    black: tuple[float, ...]
    clip: tuple[float, ...]  # values from here up are saturated
    # The noise curve: variance = gain · (value − black) + read_variance.
    gain: tuple[float, ...]
    read_variance: tuple[float, ...]
    # The value at which the sensor cuts off the noise of its shadows, so that dark means are too high; else None.
    floor: float | None = None
    # Variance of 2×2 and of 4×4 means, over what white noise would give. Above 1 in developed images.
    grain: tuple[float, float] = (1.0, 1.0)
    # Each plane's sensitivity relative to its colour's, where the two greens differ. Empty where all are 1.
    sensitivity: tuple[float, ...] = ()
    developed: bool = False  # The values come from a response, which has settled black.
    toe_variance: float = 0.0  # the part of a developed frame's read variance that is bias

    @property
    def units(self) -> np.ndarray:
        """Sensor values for a light of 1, for each plane."""
        return self.span * self.exposure * np.array(self.sensitivity or [1.0] * len(self.black))
