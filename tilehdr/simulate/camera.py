"""A sensor with a colour filter, shot noise, read noise and a limited range."""

from dataclasses import dataclass

import numpy as np

from tilehdr.formats.dng_tags import XYZ_TO_SRGB
from tilehdr.sensor.layout import Layout

# Filters overlap, and pass more green than red or blue.
NEUTRAL = np.array([0.5, 1.0, 0.7])
CAMERA_FROM_SRGB = NEUTRAL[:, None] * np.array([[0.66, 0.29, 0.05], [0.12, 0.72, 0.16], [0.03, 0.29, 0.68]])
CAMERA_FROM_XYZ = CAMERA_FROM_SRGB @ XYZ_TO_SRGB

# Sensor values for an electron, and the read noise's σ: about ISO 100, 1600 and 12800 on a full-frame camera.
NOISE = {"none": (0.0, 0.0), "low": (0.4, 2.0), "mid": (4.0, 10.0), "high": (25.0, 45.0)}
X_TRANS = Layout("GGRGGBGGBGGRBRGRBGGGBGGRGGRGGBRBGBRG")


@dataclass(frozen=True)
class Sensor:
    """Variance is gain · (value − black) + read_noise², and a twelfth for rounding."""

    gain: float
    read_noise: float
    layout: Layout = Layout("RGGB")  # noqa: RUF009  (frozen)
    black: int = 512
    white: int = 16383

    @classmethod
    def of(cls, noise: str, pattern: str = "RGGB") -> "Sensor":
        """One of the levels of `NOISE`, behind any pattern of R, G and B, or "RGB", or "Y" for grey."""
        return cls(*NOISE[noise], Layout(pattern))

    def expose(self, light: np.ndarray, rng: np.random.Generator, quick: bool = False) -> np.ndarray:
        """Record light, of which 1 reaches white. `quick` draws shot noise as Gaussian instead of Poisson."""
        signal = light * np.float32(self.white - self.black)
        if self.gain and quick:
            signal += np.sqrt(self.gain * signal + self.read_noise**2) * rng.standard_normal(signal.shape, np.float32)
        else:
            if self.gain:
                signal = (self.gain * rng.poisson(signal / self.gain)).astype(np.float32)
            signal += self.read_noise * rng.standard_normal(signal.shape, np.float32)
        signal += self.black + 0.5
        return np.clip(signal, 0, self.white, out=signal).astype(np.uint16)
