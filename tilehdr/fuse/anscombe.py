"""A generalised Anscombe transform of the collapsed image, which evens out its noise and keeps its mean."""

from typing import NamedTuple

import numpy as np

from tilehdr.jit import inlined, kernel
from tilehdr.sensor.bracket import Bracket
from tilehdr.sensor.stabiliser import VarianceStabiliser, knee_of


class CollapsedStabiliser(NamedTuple):
    """The variance stabiliser of the frames' mean, where `VarianceStabiliser` is that of one frame.

    Where all frames agree, scale · √(light + knee) has a variance of about 1.
    """

    knee: np.float32
    scale: np.float32

    @classmethod
    def of(cls, bracket: Bracket) -> "CollapsedStabiliser":
        curves = [VarianceStabiliser.of(model) for model in bracket.models]
        gain = 1 / sum(1 / float(curve.gain.mean()) for curve in curves)
        floor = 1 / sum(1 / float(curve.floor.mean()) for curve in curves)
        knee = knee_of(gain, floor, 1, margin=3)
        return cls(np.float32(knee), np.float32(2 / max(gain, floor / knee) ** 0.5))

    @property
    def black(self) -> float:
        """What no light becomes."""
        return float(self.scale * np.sqrt(self.knee))

    def stabilise(self, light: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The stabilised values and their variance, from float32 arrays of one shape.

        The expectation of a noisy sample's value is the value of its noise-free light, so `restore` needs no
        correction, however much of the noise is removed in between.
        """
        values, noise = np.empty((2, *light.shape), np.float32)
        _stabilise(light.ravel(), variance.ravel(), self.knee, self.scale, values.ravel(), noise.ravel())
        return values, noise

    def restore(self, values: np.ndarray) -> np.ndarray:
        """The light of noise-free stabilised values."""
        light = np.maximum(values, self.black)
        light += self.black
        light *= values - self.black
        light /= self.scale * self.scale
        return light

    def apply(self, light: np.ndarray) -> np.ndarray:
        """The stabilised values of noise-free light."""
        return self.stabilise(light, np.zeros_like(light))[0]


@inlined
def _root(light: np.float32, knee: np.float32) -> np.float32:
    """√(light + knee), which goes on straight below black."""
    zero = np.float32(0)
    return np.sqrt(max(light, zero) + knee) + min(light, zero) * (np.float32(0.5) / np.sqrt(knee))


@kernel
def _stabilise(
    light: np.ndarray, variance: np.ndarray, knee: np.float32, scale: np.float32, values: np.ndarray, noise: np.ndarray
) -> None:
    share = scale * scale / np.float32(4)
    for at in range(len(light)):
        # Noise lowers the mean of a concave curve. Add what as much noise again, ±σ, would take off.
        value, sigma = light[at], np.sqrt(variance[at])
        root, around = _root(value, knee), _root(value + sigma, knee) + _root(value - sigma, knee)
        values[at] = scale * (root + root - around / np.float32(2))
        noise[at] = share * variance[at] / (max(value, np.float32(0)) + knee)
