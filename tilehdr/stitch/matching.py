"""Features of reduced pictures, and the pairs of pictures that share them."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from tilehdr.stitch.reduced import smoothed
from tilehdr.stitch.view import rescaled

PIXELS = 800_000  # of the copy that features are found in
_FEATURES = 2000
_THUMBNAIL = 96  # pixels along the longer side
_RATIO = 0.8  # of the distances to the nearest descriptor and to the next (Lowe 2004)
_LIKE = 0.03  # one less the cosine, of two views of one thing. A match that is closer has no lead by that.
_FEWEST, _SURE = 6, 10  # matches that make a link, and that do so before the lens is known
TOLERANCE = 0.004  # of the diagonal: how far a match may miss
_STILL = 0.1  # of the shorter side. What moves less between two positions is dust, the tripod, or a pattern.
_VOTERS, _DIMENSIONS, _LIKELY = 600, 32, 6


@dataclass(frozen=True)
class Features:
    shape: tuple[int, int]  # of the picture
    factor: int  # its pixels to one of the copy's
    points: np.ndarray  # (feature, 2), in its pixels
    sizes: np.ndarray  # in the copy's
    descriptors: np.ndarray  # (feature, 128) of uint8
    thumbnail: np.ndarray  # the log of the light


@dataclass(frozen=True)
class Link:
    """Two pictures, and the features that look alike in them."""

    first: int
    second: int
    points: np.ndarray  # (match, picture, 2)
    spread: np.ndarray  # for each match, the pixels that it may be off, up to a common factor
    inliers: np.ndarray  # of bool

    @property
    def pair(self) -> tuple[int, int]:
        return self.first, self.second

    @property
    def is_sure(self) -> bool:
        return self.strength >= _SURE

    @property
    def strength(self) -> int:
        return int(self.inliers.sum())


def detect(grey: np.ndarray, factor: int, shape: tuple[int, int]) -> Features:
    """SIFT on local contrast, so that shadows and haze give features as the highlights do."""
    dark = grey <= np.percentile(grey[::4, ::4], 25)
    noise = float(np.median(np.abs(grey - cv2.blur(grey, (3, 3)))[dark]))
    stops = np.log(np.maximum(grey, 0) + max(3 * noise, 0.02 * float(np.median(grey[::4, ::4])), 1e-7))
    detail = stops - smoothed(stops, 12)
    contrast = detail / np.sqrt(np.maximum(smoothed(detail * detail, 12), 0) + 0.05**2)
    sift = cv2.SIFT.create(_FEATURES, contrastThreshold=0.03, enable_precise_upscale=True)
    found, descriptors = sift.detectAndCompute((128 + 42 * contrast).clip(0, 255).astype(np.uint8), None)
    points = np.array([each.pt for each in found]).reshape(-1, 2)
    sizes = np.array([each.size for each in found])
    descriptors = np.zeros((0, 128), np.uint8) if descriptors is None else descriptors.astype(np.uint8)
    size = [max(round(side * _THUMBNAIL / max(grey.shape)), 1) for side in grey.shape[::-1]]
    thumbnail = cv2.resize(stops, size, interpolation=cv2.INTER_AREA)
    return Features(shape, factor, rescaled(points, factor), sizes, descriptors, thumbnail)


def likely_pairs(features: Sequence[Features]) -> set[tuple[int, int]]:
    """For each picture, the next, and the few that hold the most of its features' nearest neighbours.

    One search among all descriptors finds those, so the work grows as the number of pictures (Brown and Lowe 2007).
    """
    count = len(features)
    pairs = {(index, index + 1) for index in range(count - 1)} | {(0, count - 1)}
    if count <= _LIKELY + 1:
        return {(first, second) for second in range(count) for first in range(second)}
    voters = [each.descriptors[np.argsort(-each.sizes, kind="stable")[:_VOTERS]] for each in features]
    owners = np.repeat(np.arange(count), [len(each) for each in voters])
    if len(owners) < _VOTERS:
        return pairs
    some = np.concatenate([each[:: max(len(owners) // 5000, 1)] for each in voters]).astype(np.float32)
    basis = cv2.PCACompute(some, np.empty(0), maxComponents=_DIMENSIONS)[1]
    vectors = np.concatenate([each.astype(np.float32) @ basis.T for each in voters])
    cv2.setRNGSeed(0)  # for the trees
    nearest, squares = cv2.flann.Index(vectors, {"algorithm": 1, "trees": 4}).knnSearch(
        vectors, 6, params={"checks": 32}
    )
    # A vote counts if it is clearly nearer than the last, which is a stranger's.
    voter, rank = np.nonzero(squares[:, :-1] < 0.5 * squares[:, -1:])
    votes: list[Counter[int]] = [Counter() for _ in features]
    for own, other in zip(owners[voter].tolist(), owners[nearest[voter, rank].astype(int)].tolist(), strict=True):
        votes[own][other] += own != other
    liked = ((own, other) for own, tally in enumerate(votes) for other, _ in (+tally).most_common(_LIKELY))
    return pairs | {(min(pair), max(pair)) for pair in liked}


def match(features: Sequence[Features], pair: tuple[int, int]) -> Link | None:
    """A link, if one homography explains so many of the matches in its overlap that chance cannot."""
    one, other = features[pair[0]], features[pair[1]]
    if min(len(one.points), len(other.points)) < _FEWEST:
        return None
    own, theirs = _mutual(one.descriptors, other.descriptors)
    # SIFT gives one place several times, with other directions.
    kept = np.unique(one.points[own].round(1), axis=0, return_index=True)[1]
    kept = kept[np.linalg.norm(one.points[own] - other.points[theirs], axis=1)[kept] > _STILL * min(one.shape)]
    own, theirs = own[kept], theirs[kept]
    points = np.stack([one.points[own], other.points[theirs]], axis=1)
    tolerance = TOLERANCE * float(np.hypot(*other.shape))
    homography, inliers = _consensus(points, tolerance)
    if homography is None:
        return None
    moved = cv2.perspectiveTransform(points[None, :, 0], homography)[0]
    in_overlap = ((moved > 0) & (moved < other.shape[::-1])).all(axis=1)
    if inliers.sum() < max(_FEWEST, 4 + 0.25 * in_overlap.sum()):
        return None
    # A pattern that repeats fits in several places, and says nothing.
    elsewhere = np.linalg.norm(moved - points[:, 1], axis=1) > 10 * tolerance
    if _consensus(points[elsewhere], tolerance)[1].sum() >= max(0.7 * inliers.sum(), _FEWEST):
        return None
    spread = np.hypot(one.factor * (2 + one.sizes[own]), other.factor * (2 + other.sizes[theirs])) / 8
    return Link(*pair, points, spread, inliers)


def _mutual(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The indices of descriptors that are each other's nearest, by a clear lead."""
    one, other = (
        each / np.linalg.norm(each, axis=1, keepdims=True).clip(1).astype(np.float32) for each in (first, second)
    )
    cosines, rows = one @ other.T, np.arange(len(one))
    nearest = cosines.argmax(axis=1)
    best, is_mutual = cosines[rows, nearest], cosines[rows, nearest] >= cosines.max(axis=0)[nearest]
    cosines[rows, nearest] = -1
    next_best = np.maximum(cosines.max(axis=1), cosines.max(axis=0)[nearest])
    chosen = is_mutual & (np.maximum(1 - best, _LIKE) < _RATIO**2 * (1 - next_best))
    return rows[chosen], nearest[chosen]


def _consensus(points: np.ndarray, tolerance: float) -> tuple[np.ndarray | None, np.ndarray]:
    if len(points) >= _FEWEST:
        homography, inliers = cv2.findHomography(points[:, 0], points[:, 1], cv2.RANSAC, tolerance, maxIters=500)
        if homography is not None:
            return homography, inliers.ravel() > 0
    return None, np.zeros(len(points), bool)
