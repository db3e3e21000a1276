"""How the light changed between two aligned frames: a smooth gain, and the bands that pulsing lamps draw.

Gains are natural logarithms, on *strips*: cells of the overview that are one row high and several columns wide.
"""

from typing import NamedTuple

import cv2
import numpy as np

from tilehdr.align.bands import Bands, find_bands
from tilehdr.sensor.robust_fit import ABOVE_FLOOR, MISMATCH, SIGNIFICANT
from tilehdr.sensor.stabiliser import VarianceStabiliser

_OUTLYING = 4  # times the change that a fifth of the frame shows: the most that one window may add
# Ranges, in points, and nuggets that kriging chooses from. The last is for a gain that is noisy.
_VARIOGRAMS = ((1, 1e-4), (3, 1e-4), (4, 1.0))
_ROUGH = 0.5  # of their spread: the error with which points predict each other, from which they show no light
_KRIGED = 500  # about how many points carry a gain into the highlights
_CELLS = 6000  # about how many square cells a smooth gain has
_FINEST = 1.5  # the σ of the narrowest window, in those cells
_UNCLIPPED = 0.99  # of the clip level
_LIT = 3  # σ above black, from which a strip's logarithm is of use
_LARGEST = np.log(4)  # A strip that differs by more shows something else.
_POOLED = 5  # rows that make a strip's neighbourhood
_SLIP = 0.3  # of the contrast among those rows, which misalignment may add to a strip
_MISFIT = 0.15  # the relative difference in detail from which a strip has moved
_SCATTER = 0.3  # of the variance within a window, which its mean must exceed: a subject's edge is no change of light
_COVERED = 0.3  # the share of a window that must have data for its fit to count in full
LEAST_GAIN = 0.01  # A smaller change is left alone.
_LEAST_SHARE = 0.05  # of the strips, that a change must cover


class Colours(NamedTuple):
    """An overview as light, (colour, y, x), NaN where it is clipped; and the noise of one cell, (colour, 1, 1)."""

    light: np.ndarray
    gain: np.ndarray
    floor: np.ndarray
    darkest: float  # Below it the sensor cuts the noise off, and means are too high.

    @classmethod
    def of(
        cls,
        light: np.ndarray,
        peaks: np.ndarray,
        curve: VarianceStabiliser,
        colours: np.ndarray,
        pixels: float,
        cut: bool,
    ) -> "Colours":
        """From each plane's means and maxima over cells of so many `pixels`. `colours` gives each plane's colour."""
        planes = np.where(peaks < _UNCLIPPED * curve.clip[:, None, None], light, np.nan)
        groups = [np.flatnonzero(colours == colour) for colour in range(colours.max() + 1)]
        noise = np.array([[own[group].mean() / len(group) / pixels for group in groups] for own in curve[:2]])
        gain, floor = noise.astype(np.float32)[..., None, None]
        means = np.stack([planes[group].mean(axis=0) for group in groups])
        darkest = ABOVE_FLOOR * float(curve.floor.max()) ** 0.5 if cut else 0.0
        return cls(means, gain, floor, darkest)

    def variance(self, level: np.ndarray) -> np.ndarray:
        return self.gain * np.maximum(level, 0) + self.floor


class Change(NamedTuple):
    """The log of one frame's light over another's, (colour, y, x) on strips, as the sum of two parts."""

    smooth: np.ndarray
    bands: np.ndarray


def strip_width(shape: tuple[int, ...]) -> int:
    return max(4, round((shape[0] * shape[1] / _CELLS) ** 0.5))


def measure_change(first: Colours, second: Colours) -> Change | None:
    """Fit the log of `second` over `first`, which are aligned. None if noise and motion explain their difference.

    A wave along the rows is fitted first, and then windows from the widest to the narrowest add what stands out from
    the noise and from the scatter within them. So where one frame is clipped, the wider windows' gain holds.
    """
    side = strip_width(first.light.shape[1:])
    if min(first.light.shape[1:]) < 4 * side:
        return None
    ratios, weights = _log_ratios(first, second, side)
    weight = weights.sum(axis=0)
    ratio = (weights * ratios).sum(axis=0) / np.maximum(weight, 1e-9)
    # Light changes all colours nearly alike, and another object does not.
    tint = cv2.blur((weights * np.square(ratios - ratio)).sum(axis=0), (1, _POOLED)) / len(ratios)
    weights /= np.maximum(tint, 1)
    weight /= np.maximum(tint, 1)
    if not weight.any():
        return None
    smooth, bands = _fit_brightness(ratio, weight, side, find_bands(ratio, weight))

    def widespread(gain: np.ndarray) -> bool:
        return bool(np.mean(np.abs(gain[weight > 0]) > LEAST_GAIN) >= _LEAST_SHARE)

    if widespread(smooth):
        smooth = _extrapolated(smooth, ratio - smooth - bands, weight, side)
    if not widespread(smooth + bands):
        return None
    weights *= (weights > 0).all(axis=0)  # Some cameras shift the other colours of a pixel once one has clipped.
    parts = [
        _fit_colour(own - smooth - bands, each, side, smooth, bands) for own, each in zip(ratios, weights, strict=True)
    ]
    return Change(*np.stack(parts, axis=1))


def _log_ratios(first: Colours, second: Colours, side: int) -> tuple[np.ndarray, np.ndarray]:
    """Each strip's log ratio and its precision, (colour, y, x). The precision is 0 where a strip tells nothing."""
    count, height, width = first.light.shape

    def strips(image: np.ndarray) -> np.ndarray:
        rows = image.reshape(-1, width)
        return cv2.resize(rows, (width // side, len(rows)), interpolation=cv2.INTER_AREA).reshape(count, height, -1)

    def pooled(image: np.ndarray) -> np.ndarray:
        return np.stack([cv2.blur(plane, (1, _POOLED)) for plane in np.nan_to_num(image)])

    one, other = strips(first.light), strips(second.light)
    seen = np.isfinite(one + other)
    coverage = np.maximum(pooled(seen.astype(np.float32)), 0.1)

    def nearby(image: np.ndarray) -> np.ndarray:
        return pooled(image * seen) / coverage

    low, high = nearby(one), nearby(other)
    with np.errstate(all="ignore"):
        # Noise is judged at the pair's weighted mean, which does not correlate with their difference.
        own, theirs = first.variance(low), second.variance(high)
        level = (low * theirs + high * own) / (own + theirs)
        own, theirs = first.variance(level) / level**2, second.variance(level) / level**2
        noise = own + theirs
        # Linear about the neighbourhood's levels: the log of a noisy strip would be too low.
        ratio = np.log(high / low) + other / high - one / low + (theirs - own) / (2 * side * _POOLED)
        # A gain keeps the detail within a strip, and motion does not.
        detail = nearby(strips(first.light**2)) / low**2 + nearby(strips(second.light**2)) / high**2
        detail -= 2 * nearby(strips(first.light * second.light)) / (low * high)
        contrast = nearby((one + other) ** 2) / (low + high) ** 2 - 1
        misfit = np.maximum(detail - 2 * noise, 0) + _SLIP**2 * np.maximum(contrast - noise / side, 0)
        usable = (level > first.darkest) & (level > second.darkest) & (noise < side / _LIT**2)
        moved = usable & ~((np.abs(ratio) < _LARGEST) & (misfit < _MISFIT**2))
        usable &= ~moved
        # What lies among strips that moved has moved too, and what lies alone in a highlight is an object before it.
        alike, unlike = (
            np.stack([cv2.blur(own.astype(np.float32), (5, 4 * side + 1)) for own in mask]) for mask in (usable, moved)
        )
        usable &= (alike > 0.3) & (unlike < alike)
        weight = 1 / (noise / side + misfit + (2 * MISMATCH) ** 2)
    return np.where(usable, ratio, np.float32(0)), np.where(usable, weight, np.float32(0))


def _fit_brightness(
    ratio: np.ndarray, weight: np.ndarray, side: int, found: Bands | None
) -> tuple[np.ndarray, np.ndarray]:
    smooth, bands = np.zeros_like(ratio), np.zeros_like(ratio)
    if found:
        bands += found.wave[:, None]
    for sigma in _windows(ratio.shape, side):
        smooth += _local_fit(ratio - smooth - bands, weight, np.float32(1), side, sigma)
        # The lamps light some parts more than others, and a roll of the camera tilts their bands.
        for wave in (found.wave, found.quadrature) if found and 3 * sigma * side > found.period else ():
            bands += _local_fit(ratio - smooth - bands, weight, wave[:, None], side, sigma)
    return smooth, bands


def _extrapolated(gain: np.ndarray, residual: np.ndarray, weight: np.ndarray, side: int) -> np.ndarray:
    """Carry a gain and its slope on into the areas without data, by kriging with the range that predicts it best.

    If none predicts it, what varies is motion or noise, and only the gain's median is kept.
    """
    height, width = gain.shape
    step = max(np.sqrt(gain.size / side / _KRIGED), 1)
    size = max(round(width / step), 2), max(round(height / side / step), 2)
    seen = (weight > 0).astype(np.float32)
    weight = weight / (1 + residual**2 * weight / 9)
    sums, precisions, covered = (
        cv2.resize(image, size, interpolation=cv2.INTER_AREA).ravel()
        for image in (weight * (gain + residual), weight, seen)
    )
    values, known = sums / (precisions + 1e-9), covered > 0.5
    if known.sum() < 16 or not values[known].std():
        return gain
    y, x = np.indices(size[::-1]).reshape(2, -1)
    distances, mean = np.hypot(y[:, None] - y[known], x[:, None] - x[known]), values[known].mean()
    fits = []
    for length, nugget in _VARIOGRAMS:
        covariance = (1 + distances / length + (distances / length) ** 2 / 3) * np.exp(-distances / length)  # Matérn
        inverse = np.linalg.inv(covariance[known] + np.diag(nugget + 0.01 * (1 - covered[known]) ** 2))
        terms = inverse @ (values[known] - mean)
        fits.append((np.abs(terms / np.diag(inverse)).mean(), mean + covariance @ terms))  # leaving one out
    error, kriged = min(fits, key=lambda fit: fit[0])
    if error > _ROUGH * values[known].std():
        return np.full_like(gain, np.median(gain[weight > 0]))
    kriged = kriged.clip(values[known].min(), values[known].max())
    kriged = cv2.resize(kriged.astype(np.float32).reshape(size[::-1]), (width, height), interpolation=cv2.INTER_CUBIC)
    own = np.minimum(cv2.GaussianBlur(seen, (0, 0), _FINEST, sigmaY=_FINEST * side) / 0.8, 1)
    return kriged + own * (gain - kriged)


def _fit_colour(
    residual: np.ndarray, weight: np.ndarray, side: int, smooth: np.ndarray, bands: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """One colour's parts. Light that comes and goes has a colour of its own, so they are mostly multiples of grey's."""
    parts = []
    for part in smooth, bands:
        energy = float((weight * part**2).sum())
        share = float((weight * part * residual).sum()) / (energy + SIGNIFICANT**2) if energy else 0.0
        residual = residual - share * part
        parts.append(part + share * part)
    tint = np.zeros_like(residual)
    for sigma in _windows(residual.shape, side)[:-2]:
        tint += _local_fit(residual - tint, weight, np.float32(1), side, sigma)
    return parts[0] + tint, parts[1]


def _windows(shape: tuple[int, ...], side: int) -> list[float]:
    """Each window's σ in cells. The narrowest comes twice, since one pass only halves an error of its size."""
    count = max(int(np.log2(max(shape[0] / side, shape[1]) / _FINEST)), 1)
    return [*(_FINEST * 2.0 ** np.arange(count)[::-1]).tolist(), _FINEST]


def _local_fit(
    residual: np.ndarray, weight: np.ndarray, basis: np.ndarray | np.float32, side: int, sigma: float
) -> np.ndarray:
    """The multiple of `basis` that fits `residual` in a Gaussian window around each place, if it is significant."""
    height, width = residual.shape
    step = max(int(sigma / _FINEST / 2), 1)  # Wide windows work on larger cells.
    size = max(width // step, 1), max(height // (side * step), 1)
    strips = 4 * np.pi * sigma**2 * side  # in a window

    def mean(image: np.ndarray) -> np.ndarray:
        cells = cv2.resize(image, size, interpolation=cv2.INTER_AREA)
        return cv2.GaussianBlur(cells, (0, 0), sigma / step, borderType=cv2.BORDER_REFLECT)

    def enlarged(cells: np.ndarray) -> np.ndarray:
        return cv2.resize(cells, (width, height), interpolation=cv2.INTER_LINEAR)

    # Cauchy's weights, on the scale of the residuals nearby.
    spread = enlarged(mean(weight * np.abs(residual)) / (mean(weight) + 1e-9))
    weight = weight / (1 + residual**2 * weight / (4 + 4 * spread**2 * weight))
    precision = mean(weight * basis**2) + 1e-9
    value = mean(weight * basis * residual) / precision
    coverage = mean((weight > 0).astype(np.float32))
    scatter = np.maximum((mean(weight * residual**2) - coverage) / precision - value**2, 0)
    doubt = SIGNIFICANT**2 / (strips * precision) + _SCATTER * scatter
    share = np.maximum(1 - doubt / (value**2 + 1e-12), 0) * np.minimum(coverage / _COVERED, 1)
    # Light changes over wide areas, so a few places that differ far more than the rest are more likely motion.
    limit = _OUTLYING * np.quantile(np.abs(value[coverage >= min(_COVERED, coverage.max())]), 0.8)
    return enlarged(value.clip(-limit, limit) * share) * basis
