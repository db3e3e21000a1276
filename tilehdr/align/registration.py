"""The homography between two matching images, with no first guess."""

import cv2
import numpy as np

from tilehdr.align.flow import dense_flow
from tilehdr.align.homography import Edges, enlarge, positions_of, project, reach, refine, translation
from tilehdr.align.matching import halve, sample, to_bytes

_NOISE = 0.11  # the misfit that unit noise gives
_CLEARLY = 0.005  # the misfit by which a motion must beat none
_MATCH = 0.4  # the misfit below which relit images show the same scene
_RELIT = 0.6  # of the difference between the images: the most that a change of light may leave
_LARGEST = 1.2  # the log of the ratio of matching images, beyond which they show different things
_SEARCH_PIXELS = 60_000  # the first guess is made on an image of at most this size


def global_motion(first: np.ndarray, second: np.ndarray) -> np.ndarray | None:
    """The homography from one matching image to another, or None if they show different things."""
    if min(first.shape) < 16:
        return np.eye(3)
    levels = [(first, second)]
    while levels[-1][0].size > _SEARCH_PIXELS and min(levels[-1][0].shape) >= 64:
        levels.append((halve(levels[-1][0]), halve(levels[-1][1])))
    small, other = levels.pop()
    if Edges.of(small).too_few:
        return np.eye(3)
    homography = _search(small, other)
    # A change of light passes for motion, or for another scene. Where dividing it out explains more, search again.
    starts = [np.eye(3)] if (homography == np.eye(3)).all() else [np.eye(3), homography]
    fits = [_search(relit, other) for start in starts if (relit := relight_roughly(small, other, start)) is not small]
    if fits:
        views = [(fit, relight_roughly(small, other, fit)) for fit in (*fits, homography)]
        misfits = [Edges.of(relit).misfit(other, fit) for fit, relit in views]
        best = next(place for place, own in enumerate(misfits) if own < min(misfits) + _CLEARLY)
        # Gains can liken any two pictures broadly, so they count only if the edges then match.
        if misfits[best] < _MATCH:
            homography, small = views[best]
    if not _related(small, sample(other, positions_of(homography, small.shape))):
        return None
    for image, other in reversed(levels):
        homography = enlarge(homography, 2)
        edges = Edges.of(relight_roughly(image, other, homography) if fits else image)
        homography = min(homography, refine(edges, other, homography), key=lambda fit: edges.misfit(other, fit))
    return homography


def _search(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The best of several guesses, if it is clearly better than no motion."""
    edges, none = Edges.of(first), np.eye(3)
    # Any motion is interpolated, which smooths the noise. To be fair, no motion is given that chance too.
    unmoved = min(edges.misfit(image, none) for image in (second, cv2.GaussianBlur(second, (3, 3), 0.6)))
    guesses = [none, *(_guesses(first, second, edges) if unmoved > _NOISE else [])]
    best = min((refine(edges, second, guess) for guess in guesses), key=lambda fit: edges.misfit(second, fit))
    return best if edges.misfit(second, best) < unmoved - _CLEARLY else none


def relight_roughly(first: np.ndarray, second: np.ndarray, homography: np.ndarray) -> np.ndarray:
    """`first` in the light of `second`, by a gain for each row and a smooth one; itself, if that explains little."""
    warped = sample(second, positions_of(homography, first.shape))
    ratio = np.log((warped[:, ::4] + 1) / (first[:, ::4] + 1))
    known = np.isfinite(ratio) & (np.abs(ratio) < _LARGEST) & (ratio != 0)  # Where both are clipped, they are equal.
    ordered = np.sort(np.where(known, ratio, np.inf), axis=1)
    rows = np.nan_to_num(np.take_along_axis(ordered, known.sum(axis=1, keepdims=True) // 2, 1), posinf=0)
    rows = cv2.GaussianBlur(rows, (1, 5), 0)
    side = max(max(first.shape) // 20, 12)
    size = max(first.shape[1] // side, 1), max(first.shape[0] // side, 1)
    sums, counts = (
        cv2.GaussianBlur(cv2.resize(image.astype(np.float32), size, interpolation=cv2.INTER_AREA), (3, 3), 0.6)
        for image in (np.where(known, ratio - rows, 0), known)
    )
    relit = first * np.exp(rows + cv2.resize(sums / (counts + 0.01), first.shape[::-1]))
    np.copyto(relit, first, where=warped == first)
    return relit if _median_difference(relit, warped) < _RELIT * _median_difference(first, warped) else first


def _median_difference(first: np.ndarray, warped: np.ndarray) -> float:
    """Over the pixels that both have and do not both clip; at least that of unit noise."""
    difference = np.abs(first - warped)[::2, ::2]
    difference = difference[difference > 0]
    return max(float(np.median(difference)), 0.67) if len(difference) else np.inf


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
    # Compressed beyond 8 σ, so that a few highlights do not decide.
    detail = [np.tanh((image[seen] - blurred) / 8) * 8 for image, blurred in zip((first, warped), broad, strict=True)]
    difference, energy = _contrast(*detail)
    if difference < 0.7 * energy:
        return True
    mostly_noise = difference < 3 + 0.85 * energy
    difference, energy = _contrast(*(image - image.mean() for image in broad))
    return mostly_noise and difference < 1 + 0.2 * energy


def _contrast(one: np.ndarray, other: np.ndarray) -> tuple[float, float]:
    """The mean squared difference, and what it would be if the two were unrelated."""
    return float(np.mean((one - other) ** 2)), float(np.mean(one**2 + other**2))
