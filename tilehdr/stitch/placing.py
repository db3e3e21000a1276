"""Place a card's positions on the sphere, from one reduced frame of each."""

from collections.abc import Sequence
from dataclasses import replace
from math import hypot, pi

import numpy as np

from tilehdr.develop.blocks import Progress, in_order
from tilehdr.errors import InputError
from tilehdr.formatting import counted
from tilehdr.stitch.adjustment import LensPrior, levelling
from tilehdr.stitch.canvas import canvas_for, longitudes
from tilehdr.stitch.grid import place_from_grid
from tilehdr.stitch.linking import Fit, link_up
from tilehdr.stitch.matching import PIXELS, Features, detect
from tilehdr.stitch.plan import Overlap, Placement
from tilehdr.stitch.positions import Position, grey_of
from tilehdr.stitch.settings import PanoramaSettings
from tilehdr.stitch.view import View, bearings, rotation_of

_FULL_FRAME = hypot(36, 24)  # millimetres
_CONTROL_POINTS = 12  # of each link, for a saved project
# The roll of a camera whose picture has this EXIF orientation.
_HELD = {3: pi, 6: pi / 2, 8: -pi / 2}


def place(positions: Sequence[Position], settings: PanoramaSettings, workers: int, progress: Progress) -> Placement:
    def features_of(position: Position) -> Features:
        return detect(*grey_of(position.frame, settings, PIXELS, position.orientation), position.shape)

    features = [found for _, found in in_order(features_of, list(positions), workers, progress)]
    return place_features(positions, features, settings.projection, workers)


def place_features(
    positions: Sequence[Position], features: Sequence[Features], projection: str | None, workers: int = 1
) -> Placement:
    priors, kinds = _lens_priors(positions)
    fit = link_up(features, priors, kinds, workers)
    linked, *others = fit.groups
    if len(linked) == 1:
        raise InputError(_unconnected(positions, fit.groups))
    views = _levelled({index: fit.views[index] for index in linked}, positions, features)
    used = {kinds[index] for index in linked}
    alike = [members for members in others if all(kinds[index] in used for index in members)]
    if alike:
        views = place_from_grid(views, alike, fit.views, [each.thumbnail for each in features])
    apart = [members for members in others if members[0] not in views]
    # Another camera's pictures are strangers, however many. This one's are rather a part of the panorama.
    lost = [len(members) for members in apart if members in alike]
    if 2 * sum(lost) > len(views) or 3 * sum(size for size in lost if size > 1) > len(views):
        raise InputError(_unconnected(positions, [sorted(views), *apart]))

    kept = sorted(views)
    middle, span = longitudes([views[index] for index in kept])
    # A full circle starts and ends where the shooting did.
    ends = float(bearings(views[kept[0]].axis + views[kept[-1]].axis)[0])
    turn = rotation_of(-middle if span < 2 * pi else pi - ends, 0, 0)
    final = [View(number, views[index].lens, turn @ views[index].rotation) for number, index in enumerate(kept)]
    return Placement(
        positions=tuple(positions[index] for index in kept),
        views=tuple(final),
        canvas=canvas_for(final, projection),
        overlaps=_overlaps(fit, {index: number for number, index in enumerate(kept)}),
        from_grid=tuple(positions[index].name for index in kept if index not in linked),
        left_out=tuple(positions[index].name for members in apart for index in members),
    )


def _lens_priors(positions: Sequence[Position]) -> tuple[list[LensPrior], list[int]]:
    """One for each size and stated focal length, and which is each position's. EXIF is only a hint."""
    priors = []
    for position in positions:
        tags, diagonal = position.frame.camera.tags, hypot(*position.shape)
        equivalent, true = (tags.get(name) for name in ("FocalLengthIn35mmFilm", "FocalLength"))
        if isinstance(equivalent, int | float) and 4 < equivalent < 5000:
            focal, doubt = equivalent / _FULL_FRAME, 0.1
        elif isinstance(true, int | float) and 1 < true < 5000:
            focal, doubt = 1.3 * true / _FULL_FRAME, 0.7  # on a sensor of unknown size
        else:
            focal, doubt = 1.0, 1.5
        priors.append(LensPrior(position.shape, focal * diagonal, doubt))
    distinct = list(dict.fromkeys(priors))
    return distinct, [distinct.index(prior) for prior in priors]


def _levelled(views: dict[int, View], positions: Sequence[Position], features: Sequence[Features]) -> dict[int, View]:
    def upright(view: View) -> np.ndarray:
        position = positions[view.position]
        roll = _HELD.get(position.frame.camera.orientation, 0) if position.orientation == 1 else 0
        return view.rotation @ rotation_of(0, 0, -roll)

    held = np.array(list(map(upright, views.values())))
    turn = levelling(held)
    if np.mean((turn @ held)[:, 1, 1] < -0.5) > 0.15:
        # Nobody shoots over the zenith and on, upside down. The camera lay on its side, and the bright side is up.
        halves = [np.array_split(features[index].thumbnail, 2, axis=1) for index in views]
        is_left_up = sum(left.mean() - right.mean() for left, right in halves) > 0
        turn = levelling(held @ rotation_of(0, 0, -pi / 2 if is_left_up else pi / 2))
    return {index: replace(view, rotation=turn @ view.rotation) for index, view in views.items()}


def _overlaps(fit: Fit, numbers: dict[int, int]) -> tuple[Overlap, ...]:
    overlaps = []
    for link in fit.links:
        if link.first in numbers:
            points = link.points[link.inliers][:: -(-link.strength // _CONTROL_POINTS)].astype(np.float32)
            overlaps.append(Overlap(numbers[link.first], numbers[link.second], link.strength, fit.error(link), points))
    return tuple(sorted(overlaps, key=lambda each: (each.first, each.second)))


def _unconnected(positions: Sequence[Position], groups: Sequence[Sequence[int]]) -> str:
    def named(members: Sequence[int]) -> str:
        names = [positions[index].name for index in members]
        return ", ".join(names) if len(names) < 5 else f"{names[0]}, {names[1]} … {names[-1]} ({len(names)} positions)"

    lines = [f"  {named(members)}" for members in groups[:8]] + ["  …"] * (len(groups) > 8)
    return "\n".join(
        [
            f"The {len(positions)} positions do not connect. They fall into {counted(len(groups), 'group')}:",
            *lines,
            "Neighbours have to share detail that does not repeat. Give each panorama a folder of its own, "
            "or place the positions in Hugin and give --project.",
        ]
    )
