"""Light that changes from frame to frame: the shadows of passing clouds, and lamps that pulse with the mains."""

import numpy as np

from tilehdr.box import Box

MAINS = 100  # pulses a second
READOUT = 1 / 25  # seconds from the first row's exposure to the last's
_WAVES = 8


def cloud_shadows(shape: tuple[int, int], box: Box, depth: float, seed: tuple[int, ...]) -> np.ndarray:
    """A smooth gain (y, x) in a window of a frame, whose log has the standard deviation `depth`."""
    rng = np.random.default_rng(seed)
    y, x = (2 * np.pi * axis / max(shape) for axis in np.ogrid[box.slices])
    waves = zip(*rng.normal(0, 1.3, (2, _WAVES)), rng.uniform(0, 2 * np.pi, _WAVES), strict=True)
    field = sum(np.cos(down * y + along * x + phase) for down, along, phase in waves)
    return np.exp(depth * np.sqrt(2 / _WAVES) * field).astype(np.float32)


def mains_bands(height: int, box: Box, depth: float, seconds: float, seed: tuple[int, ...]) -> np.ndarray:
    """What each row of a window, (y, 1), collects under a rolling shutter of a lamp that pulses by `depth`."""
    times = READOUT * np.arange(box.top, box.bottom)[:, None] / height
    phase = np.random.default_rng(seed).uniform(0, 2 * np.pi)
    return (1 + depth * np.sinc(MAINS * seconds) * np.cos(2 * np.pi * MAINS * times + phase)).astype(np.float32)
