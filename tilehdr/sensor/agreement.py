"""How two views of the same light relate: a line through pairs of cells, robust to motion and noise."""

from dataclasses import dataclass

import cv2
import numpy as np

from tilehdr.sensor.response import Response

MOST_CELLS = 12_000
REGIONS = 6  # along each side. Errors are judged between regions, since those of motion are not independent.
LEAST_CELLS = 24
MISMATCH = 0.005  # between two cells that agree, beyond their noise
SLIP = 0.05  # of a cell, the misalignment allowed for
OUTLIER = 4.0  # σ


@dataclass(frozen=True)
class Cells:
    """A frame in coarse cells, (plane, y, x), above black. NaN where any plane is clipped or missing."""

    signal: np.ndarray
    variance: np.ndarray


@dataclass(frozen=True)
class Line:
    """dim = slope · bright + offset, with standard errors. That of the slope is relative."""

    slope: float
    offset: float
    slope_error: float
    offset_error: float


def coarsening(overview: np.ndarray) -> int:
    """Overview cells along the side of a coarse cell."""
    height, width = overview.shape[2:]
    return min(max(int(np.ceil(np.sqrt(height * width / MOST_CELLS))), 2), height, width)


def average(plane: np.ndarray, side: int) -> np.ndarray:
    """The means of a float32 image's whole squares."""
    rows, columns = plane.shape[0] // side, plane.shape[1] // side
    return cv2.resize(plane[: rows * side, : columns * side], (columns, rows), interpolation=cv2.INTER_AREA)


def coarsen(overview: np.ndarray, response: Response, pixels: int) -> Cells:
    """Average an overview, whose cells hold `pixels` each, until noise and misalignment matter little."""
    side = coarsening(overview)
    black, clip, gain, read_variance = (
        np.array(values, np.float32)[:, None, None]
        for values in (response.black, response.clip, response.gain, response.read_variance)
    )
    # Sensors bend a little before they clip.
    usable = (overview[1] < black + 0.95 * (clip - black)).all(axis=0)
    signal = np.stack([average(plane, side) for plane in overview[0]]) - black
    signal[:, average(usable.astype(np.float32), side) < 1 - 0.5 / side**2] = np.nan
    variance = gain * np.maximum(signal, 0) + read_variance
    if response.floor is not None:
        signal[:, (signal + black - response.floor < 2.5 * np.sqrt(variance)).any(axis=0)] = np.nan
    return Cells(signal, variance * response.grain[1] / (pixels * side**2))


class Pairs:
    """The cells that two (y, x) views share, each with the variance that their difference should have."""

    def __init__(self, dim: Cells, bright: Cells) -> None:
        first, second = dim.signal.mean(axis=0), bright.signal.mean(axis=0)
        steps = [cv2.Sobel(second, -1, *order, ksize=1, borderType=cv2.BORDER_REPLICATE) for order in ((0, 1), (1, 0))]
        slope = np.hypot(*steps) / 2
        self.where = np.isfinite(first + slope + second)
        self.dim, self.bright = first[self.where].astype(float), second[self.where].astype(float)
        planes = len(dim.signal)
        self.dim_variance = dim.variance.mean(axis=0)[self.where] / planes
        self.bright_variance = bright.variance.mean(axis=0)[self.where] / planes
        self.doubt = (MISMATCH * self.bright) ** 2 + (SLIP * slope[self.where]) ** 2
        y, x = np.nonzero(self.where)
        self.region = y * REGIONS // first.shape[0] * REGIONS + x * REGIONS // first.shape[1]

    def fit(self, offset: bool) -> Line | None:
        """The line, with an offset or through zero; None where the cells cannot tell."""
        lit = self.bright > 5 * np.sqrt(self.bright_variance)
        if np.count_nonzero(lit) < LEAST_CELLS:
            return None
        line = self._first_guess(lit, offset)
        terms = 2 if offset else 1
        design = np.stack([self.bright, np.ones_like(self.bright)])[:terms]
        for _ in range(8):
            residual, weight = self.weigh(*line)
            # The sum of the two is independent of their difference, so that noise does not flatten the line.
            probe = np.stack([self.bright + self.dim, np.ones_like(self.bright)])[:terms] * weight
            moments = probe @ design.T
            if not abs(np.linalg.det(moments)) > 1e-9 * abs(np.prod(np.diag(moments))):
                return None
            line[:terms] += np.linalg.solve(moments, probe @ residual)
        if line[0] <= 0 or self.regions_used(weight) < 3:
            return None
        pulls = np.linalg.solve(moments, [np.bincount(self.region, row * residual) for row in probe])
        # Half as much again, for the cells whose weight depends on the line.
        errors = 1.5 * np.sqrt((pulls**2).sum(axis=1))
        return Line(float(line[0]), float(line[1]), float(errors[0] / line[0]), float(errors[-1]) if offset else 0.0)

    def weigh(self, slope: float, offset: float) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's distance from a line, and its weight: Tukey's biweight over its variance."""
        residual = self.dim - slope * self.bright - offset
        # The dim view's noise is taken from the line, or cells that happen to be dark would count for more.
        variance = np.median(self.dim_variance) + self.dim_variance + slope**2 * (self.bright_variance + self.doubt)
        scatter = max(1.0, float(np.quantile(residual**2 / variance, 0.3)) / 0.15)
        return residual, np.maximum(1 - residual**2 / (OUTLIER**2 * scatter * variance), 0) ** 2 / variance

    def regions_used(self, weight: np.ndarray) -> float:
        shares = np.bincount(self.region, weight > 0)
        return float(shares.sum() ** 2 / max((shares**2).sum(), 1))

    def _first_guess(self, lit: np.ndarray, offset: bool) -> np.ndarray:
        dim, bright = self.dim[lit], self.bright[lit]
        order = np.argsort(bright)
        lower, upper = order[: len(order) // 2], order[len(order) - len(order) // 2 :]
        rises = bright[upper] - bright[lower]
        if not offset or not rises.any():
            return np.array([np.median(dim[upper] / bright[upper]), 0.0])
        slope = np.median((dim[upper] - dim[lower])[rises > 0] / rises[rises > 0])
        return np.array([slope, np.median((dim - slope * bright)[lower])])
