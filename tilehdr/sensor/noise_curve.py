"""A straight line through measured variances, unmoved by the texture that inflates some of them."""

from dataclasses import dataclass

import numpy as np

# Shapes to try, in units of the span: where shot noise overtakes read noise, and where texture overtakes shot noise.
KNEES = 2.0 ** np.arange(-18, 8, 0.25)
TEXTURES = np.append(2.0 ** np.arange(-17, 4, 1.5), np.inf)
USUAL_ELECTRONS = 3.0  # of read noise
MOST_ELECTRONS = 150_000  # that a camera's pixel holds
MODEL_ERROR = 0.03  # of a variance, however many blocks it comes from


@dataclass(frozen=True)
class NoisePoint:
    """The variance of the flattest blocks at one level above black, and its relative standard error."""

    level: float
    variance: float
    error: float


@dataclass(frozen=True)
class NoiseCurve:
    """variance = gain · level + read_variance, in sensor values above black."""

    gain: float
    read_variance: float

    def variance(self, level: np.ndarray | float) -> np.ndarray:
        return self.gain * np.maximum(level, 0) + self.read_variance


def fit_curve(points: list[NoisePoint], span: float, least_variance: float) -> NoiseCurve:
    """Fit read noise, shot noise and a term in level² for texture, and return the first two.

    Texture only ever adds, so a point far above the curve costs little and a point below it much.

    Parameters
    ----------
    points
        Measured variances, by level above black.
    span
        White minus black, in sensor values.
    least_variance
        That of rounding, below which the read variance cannot lie.

    Returns
    -------
    NoiseCurve
        The linear σ²(x) that the paper's equation 3 scales to each exposure.
    """
    if not points:
        return NoiseCurve(0.0, least_variance)
    level, variance, error = _columns(points)
    # Try every shape, as (knee, texture, point), and fit only its scale, in the logarithm.
    level, measured = level / span, np.log(np.maximum(variance, least_variance))
    shapes = KNEES[:, None, None] + level + level**2 / TEXTURES[:, None]
    excess = (measured - np.log(shapes)).astype(np.float32)
    scale, cost = _robust_mean(excess, error)
    # Where the points cannot tell, prefer an ordinary sensor and no texture.
    electrons = span * np.sqrt(KNEES[:, None] / np.exp(scale.astype(float)))
    cost += 3 * np.log1p(np.log2(electrons / USUAL_ELECTRONS) ** 2) + np.isfinite(TEXTURES)
    knee, texture = np.unravel_index(np.argmin(cost), cost.shape)
    slope = float(np.exp(scale[knee, texture]))
    read_variance = max(slope * float(KNEES[knee]), least_variance)
    # Rounding and texture alone can pass for a little shot noise: too little for a sensor, or to show at any level.
    faint = span**2 > MOST_ELECTRONS * slope or np.max(level / shapes[knee, texture]) < 0.6
    if read_variance < 2 * least_variance and faint:
        return NoiseCurve(0.0, read_variance)
    return NoiseCurve(slope / span, read_variance)


def misfit(curve: NoiseCurve, points: list[NoisePoint]) -> float:
    """By what factor the points' variance exceeds the curve's. The lower points count, as free of texture."""
    level, variance, _ = _columns(points)
    return float(np.quantile(variance / curve.variance(level), 0.25))


def _columns(points: list[NoisePoint]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    level, variance, error = np.array([(point.level, point.variance, point.error) for point in points], np.float32).T
    return np.maximum(level, 0), variance, np.hypot(error, MODEL_ERROR)


def _robust_mean(values: np.ndarray, error: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean along the last axis under a Cauchy loss, found from the lower quartile, and that loss."""
    mean = np.sort(values)[..., values.shape[-1] // 4, None]
    for _ in range(5):
        weights = 1 / (error**2 + (values - mean) ** 2 / _tolerance(values - mean))
        mean = (weights * values).sum(axis=-1, keepdims=True) / weights.sum(axis=-1, keepdims=True)
    tolerance = _tolerance(values - mean)
    return mean[..., 0], (tolerance * np.log1p(((values - mean) / error) ** 2 / tolerance)).sum(axis=-1)


def _tolerance(residual: np.ndarray) -> np.ndarray:
    """The squared deviation, in standard errors, from which a Cauchy loss levels off."""
    return np.where(residual > 0, np.float32(2), np.float32(8))
