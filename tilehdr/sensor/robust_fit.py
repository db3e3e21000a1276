"""How two views of the same light relate: a line through pairs of cells, robust to motion and noise."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import cv2
import numpy as np

from tilehdr.sensor.model import SensorModel
from tilehdr.sensor.noise_curve import NoiseCurve

MOST_CELLS = 8000
LEAST_CELLS = 24
REGIONS = 6  # along each side. Errors are judged between regions, since those of motion are not independent.
SIGNIFICANT = 3.5  # standard errors
USELESS = 0.03  # the relative standard error of a slope from which the cells cannot tell
MISMATCH = 0.005  # between two cells that agree, beyond their noise
SLIP = 0.1  # the share of the contrast around a cell that misalignment may add to it
OUTLIER, CLUSTER = 5.0, 4.0  # σ at which a cell, and a neighbourhood, lose all weight
LINEAR = 0.95  # of the clip level; above it, sensors bend a little
ABOVE_FLOOR = 2.5  # σ, from which a floor no longer lifts a mean
LIT = 5  # σ above black, from which a cell counts for the first guess
MOST_STEPS = 10
LEAST_REGIONS = 3  # that must share the weight
ERROR_MARGIN = 1.5  # on the scatter between regions, since the weights depend on the line


class View(NamedTuple):
    signal: np.ndarray  # (y, x), above black
    noise: NoiseCurve  # of one cell


@dataclass(frozen=True)
class Cells:
    """A frame in coarse cells."""

    signal: np.ndarray  # (plane, y, x), above black. NaN where it is cut off or missing.
    model: SensorModel
    pixels: int  # in a cell

    def view(self, planes: Sequence[int] | None = None) -> View:
        """The mean of some planes, or of all."""
        chosen = list(planes or range(len(self.signal)))
        share = self.model.grain[1] / (self.pixels * len(chosen))
        gain, read_variance = np.array([self.model.gain, self.model.read_variance])[:, chosen].mean(axis=1)
        return View(self.signal[chosen].mean(axis=0), NoiseCurve(share * gain, share * read_variance))


class Estimate(NamedTuple):
    value: float
    error: float  # standard

    def differs(self, value: float, errors: float, least: float = 0.0) -> bool:
        """Whether `value` lies more than so many standard errors away, and more than `least`."""
        return abs(self.value - value) > max(errors * self.error, least)


class Line(NamedTuple):
    """dim = slope · bright + offset"""

    slope: Estimate
    offset: Estimate


def pool(estimates: Sequence[Estimate]) -> Estimate:
    """The mean by inverse variance. Its error grows where the estimates contradict each other."""
    values, errors = np.array(estimates).T
    weights = 1 / np.maximum(errors, 1e-9) ** 2
    mean = float(np.average(values, weights=weights))
    scatter = weights @ (values - mean) ** 2 / max(len(values) - 1, 1)
    return Estimate(mean, float(np.sqrt(max(scatter, 1) / weights.sum())))


def coarsening(overview: np.ndarray) -> int:
    """Overview cells along the side of a coarse cell."""
    height, width = overview.shape[2:]
    return min(max(int(np.ceil(np.sqrt(height * width / MOST_CELLS))), 2), height, width)


def average(plane: np.ndarray, side: int) -> np.ndarray:
    """The means of a float32 image's whole squares."""
    rows, columns = plane.shape[0] // side, plane.shape[1] // side
    return cv2.resize(plane[: rows * side, : columns * side], (columns, rows), interpolation=cv2.INTER_AREA)


def coarsen(overview: np.ndarray, model: SensorModel, pixels: int, homography: np.ndarray | None) -> Cells:
    """Align an overview, whose cells hold `pixels` each, and average it until noise and misalignment matter little."""
    side = coarsening(overview)
    levels = model.black, model.clip, model.gain, model.read_variance
    black, clip, gain, read_variance = np.array(levels, np.float32)[..., None, None]
    moved = homography is not None and not np.allclose(homography, np.eye(3))
    planes = []
    for means, maxima, limit in zip(*overview, black + LINEAR * (clip - black), strict=True):
        plane = np.where(maxima < limit, means, np.nan)
        if moved:
            # Bilinear interpolation would blur one frame and not the other, which tilts the line between them.
            flags = cv2.INTER_CUBIC | cv2.WARP_INVERSE_MAP
            plane = cv2.warpPerspective(
                plane, np.asarray(homography), plane.shape[::-1], flags=flags, borderValue=np.nan
            )
        planes.append(average(plane, side))
    signal = np.stack(planes) - black
    if model.floor is not None:
        sigma = np.sqrt(gain * np.maximum(signal, 0) + read_variance)
        signal[signal + black - model.floor < ABOVE_FLOOR * sigma] = np.nan
    return Cells(signal, model, pixels * side**2)


def smoothed(dim: View, bright: View, side: int) -> tuple[View, View]:
    """Both views with each cell replaced by the mean of the square around it, over the cells that they share."""
    shared = np.isfinite(dim.signal + bright.signal)
    coverage = np.where(shared, cv2.blur(shared.astype(np.float32), (side, side)), np.nan)

    def smooth(view: View) -> View:
        signal = cv2.blur(np.where(shared, view.signal, 0), (side, side)) / coverage
        return View(signal, NoiseCurve(view.noise.gain / side**2, view.noise.read_variance / side**2))

    return smooth(dim), smooth(bright)


def fit_line(dim: View, bright: View, *, slope: float | None = None, offset: float | None = None) -> Line | None:
    """Fit dim = slope · bright + offset by iteratively reweighted least squares, with Tukey's biweight.

    Parameters
    ----------
    dim, bright : aligned cells (y, x) of the shorter and the longer exposure, in sensor values above black.
    slope, offset : a term that is given is held fixed.

    Returns
    -------
    Both terms with their standard errors, or None if the cells do not determine them.
    """
    pairs, free = _Pairs(dim, bright), np.array([slope is None, offset is None])
    line = pairs.first_guess(slope, offset)
    if line is None:
        return None
    for _ in range(MOST_STEPS):
        residual, level, weight = pairs.weigh(*line)
        ones = np.ones_like(level)
        # Against the level and not the bright view itself, whose noise would flatten the line.
        probes = np.stack([level, ones])[free] * weight
        moments = probes @ np.stack([pairs.bright, ones])[free].T
        if not np.linalg.det(moments) > 1e-9 * abs(np.prod(np.diag(moments))):  # singular, or NaN
            return None
        step = np.linalg.solve(moments, probes @ residual)
        line[free] += step
        if (step**2 * np.diag(moments) < 0.01).all():  # under a tenth of a standard error
            break
    counts = np.bincount(pairs.region, weight > 0)
    if line[0] <= 0 or counts.sum() ** 2 < LEAST_REGIONS * (counts**2).sum():
        return None
    pulls = np.linalg.solve(moments, [np.bincount(pairs.region, probe * residual) for probe in probes])
    between_regions = ERROR_MARGIN**2 * (pulls**2).sum(axis=1)
    from_noise = np.abs(np.diag(np.linalg.inv(moments)))
    errors = np.zeros(2)
    errors[free] = np.sqrt(np.maximum(between_regions, from_noise))
    return Line(*map(Estimate, line.tolist(), errors.tolist())) if errors[0] < USELESS * line[0] else None


class _Pairs:
    """The cells that two views share."""

    def __init__(self, dim: View, bright: View) -> None:
        # Cells that are the very same in both are padding or an overlay, not light.
        shared = self.shared = np.isfinite(dim.signal + bright.signal) & (dim.signal != bright.signal)
        self.dim, self.bright = dim.signal[shared].astype(float), bright.signal[shared].astype(float)
        self.dim_noise, self.bright_noise = dim.noise, bright.noise
        self.neighbours = {side: self._sums(np.ones_like(self.dim), side) for side in (3, 7)}
        mean, square = (self._sums(values, 3) / self.neighbours[3] for values in (self.bright, self.bright**2))
        self.slip = SLIP**2 * np.maximum(square - mean**2, 0)
        y, x = np.nonzero(shared)
        self.region = y * REGIONS // shared.shape[0] * REGIONS + x * REGIONS // shared.shape[1]

    def first_guess(self, slope: float | None, offset: float | None) -> np.ndarray | None:
        lit = np.flatnonzero(self.bright > LIT * np.sqrt(self.bright_noise.variance(self.bright)))
        if len(lit) < LEAST_CELLS:
            return None
        order = lit[np.argsort(self.bright[lit])]
        lower, upper = order[: len(order) // 2], order[len(order) - len(order) // 2 :]
        if slope is None and offset is not None:
            slope = np.median((self.dim[upper] - offset) / self.bright[upper])
        elif slope is None:
            rise, run = self.dim[upper] - self.dim[lower], self.bright[upper] - self.bright[lower]
            if not run.all():
                return None
            slope = np.median(rise / run)
        return np.array([slope, np.median((self.dim - slope * self.bright)[lower]) if offset is None else offset])

    def weigh(self, slope: float, offset: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each cell's distance from a line, its likeliest level in the bright view, and its weight.

        That level is independent of the distance. Weights taken from either view would favour its dark errors.
        """
        residual, level = self.dim - slope * self.bright - offset, self.bright
        own = self.bright_noise.variance(level)
        level = level + residual * slope * own / (self.dim_noise.variance(slope * level) + slope**2 * own)
        bright_variance = self.bright_noise.variance(level) + self.slip + (MISMATCH * level) ** 2
        variance = self.dim_noise.variance(slope * level) + slope**2 * bright_variance
        scores = residual / np.sqrt(variance)
        weight = _biweight(scores**2, OUTLIER) / variance
        # A moving subject can hide in the noise of each cell, but not in that of its neighbourhood.
        for side, counts in self.neighbours.items():
            weight *= _biweight(self._sums(scores, side) ** 2 / counts, CLUSTER)
        return residual, level, weight

    def _sums(self, values: np.ndarray, side: int) -> np.ndarray:
        image = np.zeros(self.shared.shape)
        image[self.shared] = values
        return cv2.boxFilter(image, -1, (side, side), normalize=False, borderType=cv2.BORDER_CONSTANT)[self.shared]


def _biweight(squares: np.ndarray, limit: float) -> np.ndarray:
    """Tukey's weights, on a scale widened to what the best cells show, since most of them may have moved."""
    rank = int(0.3 * len(squares))
    scale = max(1.0, float(np.partition(squares, rank)[rank]) / 0.15)  # Three in ten Gaussian squares are below 0.15.
    return np.maximum(1 - squares / (limit**2 * scale), 0) ** 2
