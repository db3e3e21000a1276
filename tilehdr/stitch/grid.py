"""Where pictures without features belong, from the pattern in which the others were shot."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product
from math import pi

import cv2
import numpy as np

from tilehdr.stitch.reduced import Reduced, sample, sample_mask, smoothed
from tilehdr.stitch.view import View, angle_between, angles_of, rotation_of, samples, wrapped

_UNEVEN = 0.15  # of the shorter side of a picture: how far positions may stray from a grid
_BLANK = 0.025  # how far the log of the light of a blank area usually strays from a slope
_POLES = (rotation_of(0, pi / 2, 0), rotation_of(0, -pi / 2, 0))
_DARKER = 3.0  # Two pictures of one sky do not differ by this in the log. One with the lens cap on does.


def place_from_grid(
    views: dict[int, View], groups: list[list[int]], loose: Sequence[View], thumbnails: Sequence[np.ndarray]
) -> dict[int, View]:
    """The `views`, which are level, with each of the `groups` that finds a free place where its picture fits.

    Indices count in the order of shooting. `loose` has each group's views against each other.
    """

    def put(placed: dict[int, View], members: list[int], turn: np.ndarray) -> bool:
        moved = {index: replace(loose[index], rotation=turn @ loose[index].rotation) for index in members}
        if fits := _fits(moved, placed, thumbnails):
            placed.update(moved)
        return fits

    best = views = dict(views)
    # A stranger takes no step of the grid. It is one of those that are not blank.
    strangers = {members[0] for members in groups if len(members) == 1 and _roughness(thumbnails[members[0]]) > _BLANK}
    blank = [members[0] for members in groups if len(members) == 1 and members[0] not in strangers]
    poles = [pole for pole in _POLES if _is_enclosed(pole, views)]
    for index in blank if len(blank) <= len(poles) else ():
        any(put(views, [index], pole @ loose[index].rotation.T) for pole in poles)
    everything = sorted({*views, *(index for members in groups for index in members)})
    for order in [everything, [index for index in everything if index not in strangers]][: 1 + bool(strangers)]:
        for expected in _grids(views, order):
            placed, count = dict(views), 0
            while count < len(placed):  # One may only touch another that is placed after it.
                count = len(placed)
                for members in groups:
                    if members[0] in expected and members[0] not in placed:
                        put(placed, members, _mean([expected[each] @ loose[each].rotation.T for each in members]))
            if len(best := max(best, placed, key=len)) == len(everything):
                return best
    for index in blank:
        if index not in best:
            poles = [pole for pole in _POLES if _is_enclosed(pole, best)]
            any(put(best, [index], place @ loose[index].rotation.T) for place in poles + _gaps(best, index))
    return best


def _grids(views: dict[int, View], order: list[int]) -> Iterator[dict[int, np.ndarray]]:
    """The rotations that each grid expects, for the few that fit best: by rows or columns, serpentine or not."""
    known = np.array([step for step, index in enumerate(order) if index in views])
    angles = np.array([angles_of(views[order[step]].rotation) for step in known])
    lens = next(iter(views.values())).lens
    side, roll = min(lens.shape) / lens.focal, _middle(angles[:, 2])
    found: list[tuple[int, int, np.ndarray, np.ndarray]] = []
    for length, serpentine in product(range(len(order), 1, -1), (False, True)):
        row, column = np.divmod(np.arange(len(order)), length)
        column = np.where(serpentine & (row % 2 == 1), length - 1 - column, column)
        cells = np.full((row[-1] + 1, length, 2), np.nan)
        cells[row[known], column[known]] = angles[:, :2]
        across, down = (_usual_step(np.diff(cells, axis=axis)) for axis in (1, 0))
        if across is None or (serpentine and down is None):
            continue
        if down is None:  # All other rows are blank, and so they are sky.
            down = np.array([0, -0.7 * side if known[0] else 0.7 * side])
        expected = np.outer(column, across) + np.outer(row, down)
        offsets = angles[:, :2] - expected[known]
        expected += [_middle(each) for each in offsets.T]
        strays = np.linalg.norm(wrapped(angles[:, :2] - expected[known]), axis=1)
        if (misfit := np.percentile(strays, 75) / side) < 2 * _UNEVEN and np.abs(expected[:, 1]).max() < pi / 2:
            found.append((round(misfit / _UNEVEN), len(found), expected, wrapped(angles[:, :2] - expected[known])))
    for _, _, expected, offsets in sorted(found, key=lambda each: each[:2])[:8]:
        # Steps made by hand add up, so each place follows the known ones that are near it.
        nearness = 1 / (np.linalg.norm(expected[:, None] - expected[known], axis=2) / side + 0.1) ** 4
        expected = expected + nearness @ offsets / nearness.sum(axis=1, keepdims=True)
        yield {
            index: rotation_of(place[0], place[1], roll)
            for index, place in zip(order, expected, strict=True)
            if index not in views
        }


def _usual_step(steps: np.ndarray) -> np.ndarray | None:
    steps = steps[np.isfinite(steps[..., 0])]
    return np.median(wrapped(steps), axis=0) if len(steps) else None


def _middle(angles: np.ndarray) -> float:
    mean = np.angle(np.exp(1j * angles).sum())
    return float(mean + np.median(wrapped(angles - mean)))


def _gaps(views: dict[int, View], index: int) -> list[np.ndarray]:
    """Free places, for a card that follows no one grid: a step from a view as other views lie from theirs.

    Only those that are covered on two sides at least; and first, those near the pictures shot before and after.
    """
    placed = list(views.values())
    angles, axes = np.array([angles_of(view.rotation) for view in placed]), np.array([view.axis for view in placed])
    lens = placed[0].lens
    steps = wrapped(angles[np.argsort(-axes @ axes.T)[:, 1:5], :2] - angles[:, None, :2]).reshape(-1, 2)
    _, first, counts = np.unique(np.rint(steps * 8 / lens.reach), axis=0, return_index=True, return_counts=True)
    usual = steps[first[np.argsort(-counts, kind="stable")[:8]]]
    places = [rotation_of(yaw + right, pitch + up, roll) for yaw, pitch, roll in angles for right, up in usual]
    rays, ranked = lens.rays(samples(lens, 9)), []
    in_order = np.array([views[other].axis for other in (index - 1, index + 1) if other in views]).reshape(-1, 3)
    for place in places:
        if angle_between(axes, place[:, 2]).min() * lens.focal > 0.4 * min(lens.shape):
            near = [placed[other] for other in np.argsort(-axes @ place[:, 2])[:12]]
            covered = np.any([view.depth(view.pixels(rays @ place.T)) > 0 for view in near], axis=0).mean()
            follows = (angle_between(in_order, place[:, 2]) < 1.5 * lens.reach).sum()
            ranked += [(covered + 0.1 * follows, place)] if covered > 0.45 else []
    return [place for _, place in sorted(ranked, key=lambda each: -each[0])]


def _is_enclosed(place: np.ndarray, views: dict[int, View]) -> bool:
    """Whether a picture there would fill a hole: the views show all round it, but not its middle."""
    lens = next(iter(views.values())).lens
    rays = lens.rays(np.vstack([lens.centre, lens.outline(5)])) @ place.T
    middle, *edge = np.any([view.depth(view.pixels(rays)) > 0 for view in views.values()], axis=0)
    return not middle and bool(np.mean(edge) > 0.75)


def _mean(rotations: Sequence[np.ndarray]) -> np.ndarray:
    left, _, right = np.linalg.svd(np.sum(rotations, axis=0))
    return left @ np.diag([1, 1, np.linalg.det(left @ right)]) @ right


def _fits(new: dict[int, View], placed: dict[int, View], thumbnails: Sequence[np.ndarray]) -> bool:
    """Whether the new views take no other's place, touch some, and agree with most that they touch."""
    agreements, others = [], np.array(list(placed))
    axes = np.array([view.axis for view in placed.values()])
    for index, view in new.items():
        apart = angle_between(view.axis, axes)
        if apart.min() * view.lens.focal < 2 * _UNEVEN * min(view.lens.shape):
            return False
        for other in others[apart < 2 * view.lens.reach]:
            agreements.append(_agreement(view, thumbnails[index], placed[other], thumbnails[other]))
    return sum(agreements) > 0


def _agreement(view: View, thumbnail: np.ndarray, other: View, theirs: np.ndarray) -> float:
    """The share of a picture that overlaps another; negative if they show different things there."""
    one, two = (
        Reduced(own, np.divide(image.shape, own.lens.shape)[::-1], image)
        for own, image in ((view, thumbnail), (other, theirs))
    )
    places = one.locate(two)
    common = sample_mask(np.ones(theirs.shape), places)
    if common.mean() < 0.02:
        return 0.0
    # Blurred within the overlap, by as much as the grid may be off.
    inside = common.astype(np.float32)
    first, second = (
        smoothed(each * inside, 2) / smoothed(inside, 2).clip(1e-6) for each in (thumbnail, sample(theirs, places))
    )
    y, x = np.nonzero(common)
    plane = np.column_stack([np.ones(len(x)), x, y])
    own, their, apart = (_spread(plane, each[common]) for each in (first, second, first - second))
    differs = apart > max(_BLANK, 0.4 * np.hypot(own, their)) or abs(np.median((first - second)[common])) > _DARKER
    return float(-common.mean() if differs else common.mean())


def _spread(plane: np.ndarray, values: np.ndarray) -> float:
    """How far most values lie from the plane that suits them. A misplaced edge of an overlap is not most."""
    missed = np.abs(values - np.median(values))
    for _ in range(3):
        most = missed <= np.percentile(missed, 70)
        missed = np.abs(values - plane @ np.linalg.lstsq(plane[most], values[most])[0])
    return float(np.median(missed))


def _roughness(thumbnail: np.ndarray) -> float:
    return float(np.median(np.abs(thumbnail - cv2.GaussianBlur(thumbnail, (0, 0), 4))))
