"""The spectrum of noise that demosaicing and stitching have spread over neighbouring pixels."""

from collections.abc import Iterable

import numpy as np

from tilehdr.sensor.blocks import BASIS, ORDER, SIDE, Blocks
from tilehdr.sensor.noise_curve import NoiseCurve

_ROW, _COLUMN = np.divmod(np.arange(SIDE * SIDE), SIDE)
OBLIQUE = (_ROW > 0) & (_COLUMN > 0)  # Gradients and level edges leave these frequencies alone.
FLATTEST = 0.08  # the share of the blocks that is measured
LEAST_BLOCKS = 16
WHITE = 1.5  # Noise counts as white unless its low frequencies exceed its high ones by this factor.


def noise_spectrum(frames: Iterable[Blocks], plane: int, curve: NoiseCurve) -> np.ndarray:
    """The power at each DCT frequency, with a mean of 1. `curve` need only be in proportion to the true one.

    Each half of the frequencies is measured on the blocks that the other half finds flattest.
    """
    powers = []
    for blocks in frames:
        level, whole = blocks.level[plane], np.isfinite(blocks.level[plane])
        powers.append(np.square(blocks.spectrum[plane][whole]) / curve.variance(level[whole])[:, None])
    power = np.concatenate(powers)
    power = power[power[:, 1:].any(axis=1)]
    spectrum = np.ones(SIDE * SIDE)
    if len(power) < 4 * LEAST_BLOCKS:
        return spectrum
    for half in (ORDER % 2 == 0, ORDER % 2 == 1):
        roughness = power @ (~half & (ORDER > 0)).astype(power.dtype)
        flat = power[np.argsort(roughness)[: max(int(FLATTEST * len(power)), LEAST_BLOCKS)]][:, half]
        energy = flat[:, OBLIQUE[half]].sum(axis=1)
        spectrum[half] = flat[energy <= 3 * np.median(energy)].mean(axis=0)
    if not spectrum[OBLIQUE & (ORDER <= 6)].mean() > WHITE * spectrum[OBLIQUE & (ORDER >= 9)].mean():
        return np.ones(SIDE * SIDE)
    # Along the axes, continue the spectrum as a Gaussian, which falls a third as far from 0 to 1 as from 1 to 2.
    grid = spectrum.reshape(SIDE, SIDE)
    for lines in (grid[:, 1:], grid.T):
        lines[0] = lines[1] * np.cbrt(np.clip(lines[1].sum() / lines[2].sum(), 1, 3))
    return spectrum / spectrum.mean()


def grain_of(spectrum: np.ndarray) -> tuple[float, float]:
    """The variance of 2×2 and of 4×4 means, over that of white noise."""

    def gain(side: int) -> float:
        sums = BASIS.reshape(-1, SIDE // side, side, SIDE // side, side).sum(axis=(2, 4))
        return round(float(spectrum @ np.square(sums).mean(axis=(1, 2))) / side**2, 4)

    return gain(2), gain(4)
