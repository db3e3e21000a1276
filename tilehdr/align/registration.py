"""The homography between two matching images, with no first guess."""

import cv2
import numpy as np

from tilehdr.align.flow import dense_flow
from tilehdr.align.homography import Edges, enlarge, positions_of, project, reach, refine, translation
from tilehdr.align.matching import halve, sample, to_bytes

_NOISE = 0.11  # the misfit that unit noise gives
_SEARCH_PIXELS = 60_000  # the first guess is made on an image of at most this size


def global_motion(first: np.ndarray, second: np.ndarray) -> np.ndarray | None:
    """The homography from one matching image to another, or None if they show different things."""
    if min(first.shape) < 16:
        return np.eye(3)
    levels = [(first, second)]
    while levels[-1][0].size > _SEARCH_PIXELS and min(levels[-1][0].shape) >= 64:
        levels.append((halve(levels[-1][0]), halve(levels[-1][1])))
    small, other = levels.pop()
    edges = Edges.of(small)
    if len(edges.points) < 16:
        return np.eye(3)
    # Any motion is interpolated, which smooths the noise. To be fair, no motion is given that chance too.
    homography = np.eye(3)
    unmoved = min(edges.misfit(image, homography) for image in (other, cv2.GaussianBlur(other, (3, 3), 0.6)))
    guesses = [homography, *(_guesses(small, other, edges) if unmoved > _NOISE else [])]
    best = min((refine(edges, other, guess) for guess in guesses), key=lambda fit: edges.misfit(other, fit))
    if edges.misfit(other, best) < unmoved - 0.005:
        homography = best
    if not _related(small, sample(other, positions_of(homography, small.shape))):
        return None
    for image, other in reversed(levels):
        edges, homography = Edges.of(image), enlarge(homography, 2)
        homography = min(homography, refine(edges, other, homography), key=lambda fit: edges.misfit(other, fit))
    return homography


def _guesses(first: np.ndarray, second: np.ndarray, edges: Edges) -> list[np.ndarray]:
    """Homographies fitted to dense flow, started from no motion and from the peak of the phase correlation."""
    pair = [image.astype(np.float32) for image in to_bytes(first, second)]
    window = cv2.createHanningWindow(first.shape[::-1], cv2.CV_32F)
    shift = cv2.phaseCorrelate(pair[0] - pair[0].mean(), pair[1] - pair[1].mean(), window)[0]
    starts = [np.eye(3), translation(*shift)] if 4 < np.linalg.norm(shift) < max(first.shape) / 2 else [np.eye(3)]
    steepness = np.square(edges.gradients).sum(axis=1)
    points = edges.points[steepness >= np.median(steepness)][::3]
    columns, rows = points.T.astype(int)
    guesses = []
    for start in starts if len(points) >= 8 else []:
        flow = dense_flow(*to_bytes(first, sample(second, positions_of(start, first.shape))), finest=1)
        fit = cv2.findHomography(points, project(start, points + flow[rows, columns]), cv2.RANSAC, 0.7, maxIters=300)[0]
        if fit is not None and reach(fit, first.shape) < max(first.shape) / 2:
            guesses.append(fit)
    return guesses


def _related(first: np.ndarray, warped: np.ndarray) -> bool:
    """Whether the images' detail correlates; or, where there is too little of it to tell, their broad shapes."""
    seen = cv2.erode(np.isfinite(first + warped).astype(np.uint8), np.ones((9, 9), np.uint8)) > 0
    if not seen.any():
        return True  # layers that do not overlap
    broad = [cv2.blur(np.nan_to_num(image), (9, 9))[seen] for image in (first, warped)]
    one, other = (
        np.tanh((image[seen] - blurred) / 8) * 8 for image, blurred in zip((first, warped), broad, strict=True)
    )
    difference, energy = np.mean((one - other) ** 2), np.mean(one**2 + other**2)
    if difference < 0.7 * energy:
        return True
    one, other = (image - image.mean() for image in broad)
    return bool(difference < 3 + 0.85 * energy and np.mean((one - other) ** 2) < 1 + 0.2 * np.mean(one**2 + other**2))
