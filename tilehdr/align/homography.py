"""Homographies between matching images: applying them, and fitting them to a fraction of a pixel."""

from typing import NamedTuple

import cv2
import numpy as np

from tilehdr.align.matching import sample
from tilehdr.jit import kernel

_POINTS = 6000  # about how many a fit rests on
_FEWEST = 16  # points that can carry a fit
_ITERATIONS = 8
_TONES = 16  # levels at which the images' tones are compared
_FORGIVEN = 0.15  # of the level: the largest difference in tone
_SETTLED = 0.004  # pixels: a step this small ends the fit
# χ² of the first step below which it is taken for noise. Eight parameters give about 8; neighbours share some noise.
_SIGNIFICANT = 35


def translation(x: float, y: float) -> np.ndarray:
    return np.array([[1, 0, x], [0, 1, y], [0, 0, 1]], float)


def enlargement(factor: float) -> np.ndarray:
    """From the cells of a reduced image to the pixels they are the mean of."""
    return translation((factor - 1) / 2, (factor - 1) / 2) @ np.diag([factor, factor, 1.0])


def stretch(shape: tuple[int, ...], other: tuple[int, ...]) -> np.ndarray:
    """From the pixels of one grid to those of another that covers the same area."""
    return translation(-0.5, -0.5) @ np.diag([other[1] / shape[1], other[0] / shape[0], 1]) @ translation(0.5, 0.5)


def enlarge(homography: np.ndarray, factor: float) -> np.ndarray:
    """The same motion in images `factor` times as large."""
    return enlargement(factor) @ homography @ enlargement(1 / factor)


def project(homography: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Move (n, 2) points, as x and y."""
    return cv2.perspectiveTransform(points[None].astype(float), homography)[0]


def corners(shape: tuple[int, ...]) -> np.ndarray:
    return np.array([[0, 0], [shape[1], 0], [0, shape[0]], [shape[1], shape[0]]], float)


def reach(homography: np.ndarray, shape: tuple[int, ...]) -> float:
    """How far it moves the corners of an image, at most."""
    return float(np.abs(project(homography, corners(shape)) - corners(shape)).max())


def positions_of(homography: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Where each pixel goes: (y, x, 2)."""
    positions = np.empty((shape[0], shape[1], 2), np.float32)
    _project_grid(homography.astype(np.float32), positions)
    return positions


@kernel
def _project_grid(matrix: np.ndarray, out: np.ndarray) -> None:
    a, b, c, d, e, f = matrix[0, 0], matrix[0, 1], matrix[0, 2], matrix[1, 0], matrix[1, 1], matrix[1, 2]
    g, h, i = matrix[2, 0], matrix[2, 1], matrix[2, 2]
    for row in range(out.shape[0]):
        y, line = np.float32(row), out[row].reshape(-1)
        for column in range(out.shape[1]):
            x = np.float32(column)
            depth = g * x + h * y + i
            line[2 * column] = (a * x + b * y + c) / depth
            line[2 * column + 1] = (d * x + e * y + f) / depth


class Edges(NamedTuple):
    """The steepest pixel in each cell of a grid: these carry nearly all that an image tells of its motion."""

    points: np.ndarray  # (n, 2)
    values: np.ndarray
    gradients: np.ndarray  # (n, 2)
    shape: tuple[int, ...]
    whole: bool = True  # False for the edges of one moving part, whose shift would pass for a difference in tone

    @classmethod
    def of(cls, image: np.ndarray) -> "Edges":
        side = max(2, round((image.size / _POINTS) ** 0.5))
        found = np.empty((image.size // side**2, 5), np.float32)
        found = found[: _steepest(image, side, found)]
        return cls(found[:, :2], found[:, 2], found[:, 3:], image.shape)

    def take(self, chosen: np.ndarray, whole: bool = False) -> "Edges":
        return Edges(self.points[chosen], self.values[chosen], self.gradients[chosen], self.shape, whole)

    @property
    def too_few(self) -> bool:
        return len(self.points) < _FEWEST

    def errors(self, other: np.ndarray, homography: np.ndarray) -> np.ndarray:
        """How far `other` is from each point's value, in tolerances; NaN where it has no data.

        A modest difference in tone is forgiven: on a gradient, an error in the exposure would pass for a shift.
        """
        theirs = sample(other, project(homography, self.points)[None].astype(np.float32))[0]
        change, level = theirs - self.values, (theirs + self.values) / 2
        if self.whole and (each := int(np.isfinite(level).sum()) // _TONES):
            order = np.argsort(level)
            level, changes = level[order], change[order]
            medians = np.sort(changes[: each * _TONES].reshape(_TONES, each))[:, [(each - 1) // 2, each // 2]].mean(
                axis=1
            )
            tone = np.interp(level, level[each // 2 :: each][:_TONES], medians)
            change[order] = changes - np.minimum(np.maximum(tone, -_FORGIVEN * level), _FORGIVEN * level)
        return change / self.tolerance()

    def tolerance(self) -> np.ndarray:
        """The difference to expect of a match: noise, and a tenth of a pixel."""
        return np.sqrt(1 + 0.01 * (np.square(self.gradients[:, 0]) + np.square(self.gradients[:, 1])))

    def misfit(self, other: np.ndarray, homography: np.ndarray) -> float:
        """From 0 for a match to 1 where no point is explained."""
        error = np.square(self.errors(other, homography) / 3)
        return float(np.nan_to_num(error / (1 + error), nan=0.6).mean()) if len(error) else 0.0


@kernel
def _steepest(image: np.ndarray, side: int, out: np.ndarray) -> int:
    count = 0
    for top in range(1, image.shape[0] - side, side):
        for left in range(1, image.shape[1] - side, side):
            best, row, column = np.float32(0), 0, 0
            for y in range(top, top + side, 2):
                for x in range(left, left + side, 2):
                    along, down = image[y, x + 1] - image[y, x - 1], image[y + 1, x] - image[y - 1, x]
                    if along * along + down * down > best:
                        best, row, column = along * along + down * down, y, x
            if best > 0:
                out[count, 0], out[count, 1], out[count, 2] = column, row, image[row, column]
                out[count, 3] = (image[row, column + 1] - image[row, column - 1]) / 2
                out[count, 4] = (image[row + 1, column] - image[row - 1, column]) / 2
                count += 1
    return count


def refine(
    edges: Edges,
    other: np.ndarray,
    homography: np.ndarray,
    stiffness: float = 4.0,
    rough: bool = False,
    shift: bool = False,
) -> np.ndarray:
    """Polish a homography by robust, inverse compositional Lucas-Kanade steps; keep it if they only fit noise.

    `stiffness`, in pixels⁻², holds back what the image does not determine. A `rough` guess is never kept.
    With `shift`, only the translation is fitted.
    """
    if edges.too_few:
        return homography
    half = max(edges.shape) / 2
    to_unit = np.diag([1 / half, 1 / half, 1]) @ translation(-edges.shape[1] / 2, -edges.shape[0] / 2)
    x, y = project(to_unit, edges.points).T
    along, down = edges.gradients.T
    radial = -(x * along + y * down)
    jacobian = np.array([along * x, along * y, along, down * x, down * y, down, radial * x, radial * y])
    jacobian /= edges.tolerance()
    if shift:
        jacobian[[0, 1, 3, 4, 6, 7]] = 0
    refined, moved = homography, np.zeros(8)
    for _ in range(_ITERATIONS):
        error = edges.errors(other, refined)
        seen = np.isfinite(error)
        if seen.sum() < _FEWEST:
            return homography
        error[~seen] = 0
        spread = max(1.0, 1.5 * float(np.median(np.abs(error[seen][::4]))))
        weighted = jacobian * (seen / np.square(1 + np.square(error / (4 * spread))) / spread**2)
        normal = weighted @ jacobian.T
        step = np.linalg.solve(normal + stiffness * np.eye(8), weighted @ error - stiffness * moved)
        if not rough and refined is homography and step @ normal @ step < _SIGNIFICANT:
            return homography
        moved += step
        change = np.eye(3) + np.append(step, 0).reshape(3, 3) / half
        refined = refined @ np.linalg.inv(np.linalg.inv(to_unit) @ change @ to_unit)
        if np.abs(step).max() < _SETTLED:
            break
    return refined / refined[2, 2]
