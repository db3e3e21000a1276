"""Parts of the scene that move as one, apart from the rest: a vehicle, near branches, the stars over still land.

Flow follows only what it can see. A layer's motion also carries what it cannot: the inside of a subject that the
reference clips, and faint stars among bright ones.
"""

from dataclasses import dataclass

import cv2
import numpy as np

from tilehdr.align.flow import dense_flow, errors, tolerance_of
from tilehdr.align.homography import Edges, enlarge, positions_of, project, refine, stretch, translation
from tilehdr.align.matching import sample, to_bytes
from tilehdr.box import Box

_MOST = 3  # layers in a frame
_UNEXPLAINED, _EXPLAINED = 4, 2.5  # tolerances by which an edge differs
_FEWEST = 12  # edges that a layer must explain
_SHARE = 0.15  # and their share of all that were unexplained
_SHIFTS = 64  # that are tried for each layer
_STIFFNESS = 0.5  # of the fit, in pixels⁻²
_CLEARLY = 0.05  # the misfit by which a homography must beat a shift
_NEAREST = 0.75  # cells by which a layer must move apart. A block's own fit takes up less.
_FARTHEST = 256  # plane pixels that a layer may move: bounds the window that a block reads
# Sides of windows, and by how many σ² one motion must beat the other in them: about six times what noise gives.
_WINDOWS = ((5, 3.0), (15, 1.0))
_GAP = 9  # cells: highlights this close together are one, seen through twigs or bars
_OUTLINE = 0.6  # the share of a highlight's outline that must belong to a layer for its inside to follow


@dataclass(frozen=True)
class Layer:
    homography: tuple[tuple[float, ...], ...]  # from the reference's plane pixels to the frame's
    grid: tuple[int, int]  # the shape of the overview
    box: tuple[int, int, int, int]  # top, left, bottom and right, in its cells
    bits: np.ndarray  # which cells of the box belong to the layer, packed along the rows

    def mask_in(self, area: Box, plane_shape: tuple[int, int]) -> np.ndarray:
        """Which plane pixels of `area` belong to the layer: uint8 (y, x)."""
        box = Box(*self.box)
        to_cells = translation(-box.left, -box.top) @ stretch(plane_shape, self.grid) @ translation(area.left, area.top)
        cells = np.unpackbits(self.bits, axis=1, count=box.shape[1])
        return cv2.warpAffine(cells, to_cells[:2], area.shape[::-1], flags=cv2.INTER_NEAREST | cv2.WARP_INVERSE_MAP)


def find_layers(
    first: np.ndarray, second: np.ndarray, homography: np.ndarray, clipped: np.ndarray, factor: int
) -> tuple[Layer, ...]:
    """Fit further motions, one after another by RANSAC on flow, to the edges that `homography` does not explain.

    Parameters
    ----------
    first, second : matching images of the reference's overview and the frame's.
    clipped : bool (y, x), where the reference is clipped in all colours.
    factor : plane pixels along the side of a cell.
    """
    edges = Edges.of(first)
    if edges.too_few or min(first.shape) < 32:
        return ()
    unexplained = np.abs(edges.errors(second, homography)) > _UNEXPLAINED
    least = max(_FEWEST, _SHARE * unexplained.sum())
    if unexplained.sum() < least:
        return ()
    warped = sample(second, positions_of(homography, first.shape))
    flow = dense_flow(*to_bytes(first, warped), finest=1)
    reached = edges.points + flow[edges.points[:, 1].astype(int), edges.points[:, 0].astype(int)]
    untried = unexplained & (np.abs(reached - edges.points).max(axis=1) > 0.3)
    tolerance = tolerance_of(first)
    best, layers = errors(first, warped, tolerance), []
    for _ in range(_MOST):
        if untried.sum() < least:
            break
        moved = edges.take(unexplained)
        guesses = [homography @ guess for guess in _guesses(moved, warped, edges.points[untried], reached[untried])]
        # An outline leaves much of a homography open, so a plain shift stands unless one is clearly better.
        shift = refine(moved, second, guesses[0], _STIFFNESS, rough=True, shift=True)
        fits = [refine(moved, second, guess, _STIFFNESS, rough=True) for guess in (shift, *guesses[1:])]
        fit = min(shift, *fits, key=lambda fit: moved.misfit(second, fit) + _CLEARLY * (fit is not shift))
        explained = unexplained & (np.abs(edges.errors(second, fit)) < _EXPLAINED)
        if explained.sum() < least:
            break
        unexplained &= ~explained
        untried &= ~explained
        apart = np.abs(project(fit, edges.points[explained]) - project(homography, edges.points[explained]))
        if np.median(apart.max(axis=1)) < _NEAREST:
            continue
        own = errors(first, sample(second, positions_of(fit, first.shape)), tolerance)
        mask = _extent(best, own, clipped, edges.points[explained])
        left, top, width, height = cv2.boundingRect(mask.view(np.uint8))
        ends = np.array([[left, top], [left + width, top], [left, top + height], [left + width, top + height]])
        if width and factor * np.abs(project(fit, ends) - project(homography, ends)).max() < _FARTHEST:
            np.copyto(best, own, where=mask)
            box = (top, left, top + height, left + width)
            matrix = tuple(map(tuple, enlarge(fit, factor).tolist()))
            layers.append(Layer(matrix, (first.shape[0], first.shape[1]), box, np.packbits(mask[Box(*box).slices], 1)))
    return tuple(layers)


def _guesses(edges: Edges, warped: np.ndarray, points: np.ndarray, reached: np.ndarray) -> list[np.ndarray]:
    """The shift, of those that flow gives for some `points`, that suits the edges best; and a similarity by RANSAC.

    Flow along a straight outline is wrong, and can mislead the similarity. A shift cannot follow a turn.
    """
    shifts = (reached - points)[:: -(-len(points) // _SHIFTS)]
    misfits = np.square((sample(warped, edges.points + shifts[:, None]) - edges.values) / (6 * edges.tolerance()))
    best = shifts[np.nan_to_num(misfits / (1 + misfits), nan=1).mean(axis=1).argmin()]
    similarity = cv2.estimateAffinePartial2D(points, reached, ransacReprojThreshold=1, maxIters=200)[0]
    return [translation(*best), *([] if similarity is None else [np.vstack([similarity, [0, 0, 1]])])]


def _extent(before: np.ndarray, after: np.ndarray, clipped: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The cells of a layer, from the squared errors without and with its motion, and the edges that it explains.

    Where neither is clearly smaller, the nearest place that tells decides. A highlight goes with its outline.
    """
    better, worse = np.zeros((2, *before.shape), bool)
    for side, margin in _WINDOWS:
        old, new = (cv2.blur(np.minimum(each, 25), (side, side)) for each in (before, after))
        undecided = ~(better | worse)
        better |= undecided & (old > 1.5 * new + margin)
        worse |= undecided & (new > 1.5 * old + margin)
    hull = np.zeros(before.shape, np.uint8)
    cv2.fillConvexPoly(hull, cv2.convexHull(points.astype(np.int32)), 1)
    to_better, to_worse = (cv2.distanceTransform((~each).view(np.uint8), cv2.DIST_L2, 3) for each in (better, worse))
    spacing = np.sqrt(hull.sum() / len(points))
    mask = (to_better < to_worse) & (cv2.distanceTransform(1 - hull, cv2.DIST_L2, 3) < _GAP + spacing)

    closed = cv2.morphologyEx(clipped.view(np.uint8), cv2.MORPH_CLOSE, np.ones((_GAP, _GAP), np.uint8))
    count, labels = cv2.connectedComponents(closed)
    outline = closed > cv2.erode(closed, np.ones((3, 3), np.uint8))
    votes, lengths = (np.bincount(labels[outline], each, count) for each in (mask[outline], None))
    return np.where(clipped, (votes > _OUTLINE * lengths)[labels.astype(int)], mask)
