"""Bands: a rolling shutter exposes each row at its own time, so a pulsing lamp draws a wave down the frame."""

from collections.abc import Sequence
from typing import NamedTuple

import cv2
import numpy as np

from tilehdr.sensor.robust_fit import SIGNIFICANT

_SHORTEST = 16  # rows of the overview in a period. Finer waves are more often blur or misalignment of a pattern.
_FEWEST = 0.75  # periods in the frame's height
_PERIODIC = 2.5  # periods, from which repetition alone tells bands from the shadow of a cloud
_HARMONICS = 5
_PEAK = 25  # times the power of the frequencies around it, which a wave must have
_MISSING = 0.4  # the share of its implied bands that a reference must clearly lack, to be believed
_IMPURE = 0.2  # of the wave's power: the most that may be left beside it, if few periods are seen
_FAINTEST = 0.004  # amplitude


class Bands(NamedTuple):
    period: float  # in rows
    wave: np.ndarray  # the log gain of each row
    quadrature: np.ndarray  # its fundamental, a quarter of a period later


def find_bands(ratio: np.ndarray, weight: np.ndarray) -> Bands | None:
    """Find a periodic wave along the rows of log ratios (y, x), whose precisions are `weight`.

    Being periodic, it also holds for the rows that one frame clips from side to side.
    """
    height = len(ratio)
    cycles = np.arange(_FEWEST, height / _SHORTEST, 0.125)
    if len(cycles) < 8:
        return None
    profile, precision = _row_means(ratio, weight)
    rows = np.arange(height) / height
    coarse = cycles[np.argmax(_powers(profile, precision, cycles, rows) * np.minimum(cycles, 4))]
    near = coarse + np.linspace(-0.25, 0.25, 41)
    best = float(near[np.argmax(_powers(profile, precision, near, rows))])
    count = int(np.clip(2 * height / _SHORTEST / best, 1, _HARMONICS)) if best > _PERIODIC else 1
    phases = 2 * np.pi * best * np.arange(1, count + 1)[:, None] * rows
    design = np.vstack([np.cos(phases), np.sin(phases), np.ones(height)])
    # The ridge keeps harmonics small where the rows with data are too few to tell them apart.
    ridge = np.diag([*np.tile(np.arange(count) ** 2, 2), 0]) * precision.sum() / 2000 + 1e-6 * np.eye(len(design))
    terms = np.linalg.solve(design * precision @ design.T + ridge, design @ (precision * profile))
    residual = profile - terms @ design

    others = best + np.array([-5, -4, -3, -2, 2, 3, 4, 5]) * 0.93
    background = max(float(np.median(_powers(residual, precision, others[others > best / 2], rows))), 2.0)
    if best < _PERIODIC:
        across = np.exp(2j * np.pi * np.array([-1, -0.5, 0.5, 1])[:, None] * np.linspace(0, 1, ratio.shape[1]))
        left = (ratio - (terms @ design)[:, None]) * weight * (precision / (weight.sum(axis=1) + 1e-9))[:, None]
        oblique = np.abs(across @ (np.exp(1j * phases[0]) @ left)) ** 2
        background = max(background, 4 * float(oblique.max()) / precision.sum())
    power = _powers(profile, precision, np.array([best]), rows)[0]
    # The rows that could show the wave must hold several periods of it, or one and little else.
    amplitude = np.hypot(terms[0], terms[count])
    telling = rows[precision * amplitude**2 > 4]
    periods = best * np.ptp(telling) if len(telling) else 0.0
    rest = precision @ residual**2 / (power + 1e-9)
    repeats = periods > 0.9 * _PERIODIC and (rest < 1 or power > 8 * _PEAK * background)
    seen = repeats or (periods > min(0.9 * best, 1.2) and rest < _IMPURE)
    if not seen or power < _PEAK * background or amplitude < _FAINTEST:
        return None
    quadrature = terms[0] * design[count] - terms[count] * design[0]
    return Bands(height / best, (terms[:-1] @ design[:-1]).astype(np.float32), quadrature.astype(np.float32))


def reference_bands(bands: Sequence[np.ndarray], exposures: Sequence[float]) -> np.ndarray:
    """The reference's own bands, given each frame's less the reference's.

    The result is to have the weighted mean of all frames' bands. A longer exposure spans more pulses, so its bands
    fall as 1 / exposure, and equal exposures count alike. Two different exposures agree only if neither has bands.
    """
    samples = np.array([own[:, :, ::4].mean(axis=0).ravel() for own in bands])
    squares = np.square(samples).mean(axis=1)
    distances = squares[:, None] + squares - 2 * samples @ samples.T / samples.shape[1]
    times = np.array(exposures)
    different = np.abs(np.log2(times[:, None] / times)) > 0.5
    weights = times**2 / (np.where(different, distances, distances.max()).min(axis=1) + (_FAINTEST / 2) ** 2)
    return -np.tensordot((weights / weights.sum()).astype(np.float32), np.array(bands), 1)


def share_shown(bands: np.ndarray, image: np.ndarray) -> float:
    """How much of the bands (y, x) that the other frames imply the reference's own light (y, x) bears out, 0 to 1.

    An exposure of a whole number of pulses has no bands, though a longer one may. A plain wall tells that; in a
    textured scene, where bands also show less, the answer is 1.
    """
    with np.errstate(all="ignore"):
        steps = np.log(image[2:] / image[:-2])
    known = np.isfinite(steps)
    rows = known.sum(axis=1) > 0.2 * image.shape[1]
    expected = (bands[2:] - bands[:-2]).mean(axis=1)[rows]
    if rows.sum() < _SHORTEST or not expected.any():
        return 1.0
    # Each row's slope is that of its plainest parts.
    steps = np.where(known, steps, 0)
    halfway = steps - (bands[2:] - bands[:-2]).mean(axis=1, keepdims=True) / 2
    weights = known / np.square(cv2.blur(np.square(halfway), (9, 9)) + 1e-5)
    seen = (weights * steps).sum(axis=1)[rows] / weights.sum(axis=1)[rows]
    residual = seen - np.median(seen) - expected
    spread = 1.5 * np.median(np.abs(residual)) + 1e-5
    residual = residual.clip(-3 * spread, 3 * spread)
    excess = residual @ expected / (expected @ expected)
    # The scene's own slopes run on over several rows, so they count for more than independent noise.
    variance = 4 * np.var(residual - excess * expected) / (expected @ expected)
    return float(max(1 + excess, 0)) if excess + SIGNIFICANT * np.sqrt(variance) < -_MISSING else 1.0


def _row_means(ratio: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's robust mean, and its precision."""
    robust = weight
    for _ in range(3):
        total = robust.sum(axis=1, keepdims=True) + 1e-9
        mean = (robust * ratio).sum(axis=1, keepdims=True) / total
        spread = (robust * np.abs(ratio - mean)).sum(axis=1, keepdims=True) / total
        robust = weight / (1 + np.square(ratio - mean) * weight / (4 + 4 * spread**2 * weight))
    # No row is known to better than the faintest bands, or a few bright rows would decide.
    return mean[:, 0].astype(float), 1 / (1 / total[:, 0].astype(float) + _FAINTEST**2)


def _powers(profile: np.ndarray, precision: np.ndarray, cycles: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The χ² that a sinusoid of each frequency explains: the Lomb-Scargle periodogram, with a floating mean."""
    shares = precision / precision.sum()
    phases = (2 * np.pi * cycles[:, None] * rows).astype(np.float32)
    cosine, sine = (wave - (wave @ shares)[:, None] for wave in (np.cos(phases), np.sin(phases)))
    cc, ss, cs = (product @ shares for product in (cosine**2, sine**2, cosine * sine))
    yc, ys = cosine @ (shares * profile), sine @ (shares * profile)
    return precision.sum() * (ss * yc**2 + cc * ys**2 - 2 * cs * yc * ys) / (cc * ss - cs**2 + 1e-6)
