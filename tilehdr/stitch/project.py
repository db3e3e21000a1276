"""A placement from a Hugin project."""

from collections.abc import Sequence
from dataclasses import replace
from math import pi, radians, tan
from pathlib import PurePosixPath

import numpy as np

from tilehdr.batch.card import RESULT_MARK, Shot, name_of
from tilehdr.box import Box
from tilehdr.formats.limits import MAX_SIDE
from tilehdr.formats.pto import Line, Project
from tilehdr.settings import Settings
from tilehdr.stitch.canvas import Canvas
from tilehdr.stitch.plan import Placement
from tilehdr.stitch.positions import Position, position_of
from tilehdr.stitch.settings import PROJECTIONS
from tilehdr.stitch.view import Lens, View, angle_between, rescaled, rotation_of
from tilehdr.storage.sources import base_name

_LENSES = {0: "rectilinear", 2: "circular fisheye", 3: "full-frame fisheye"}
_OTHER_LENSES = {1: "panoramic", 4: "equirectangular", 8: "orthographic", 10: "stereographic", 21: "equisolid"}
_OTHER_CANVASES = {3: "fisheye", 4: "stereographic", 5: "Mercator", 6: "transverse Mercator", 19: "Panini"}
_UNSUPPORTED = dict.fromkeys(("TrX", "TrY", "TrZ"), "translation") | dict.fromkeys(("g", "t"), "shear")
_GEOMETRY = "w h f v y p r a b c d e S n j Tpy Tpp"
# Light is measured, and not taken from these.
_LIGHT = "Eev Er Eb Ra Rb Rc Rd Re Rt Va Vb Vc Vd Vx Vy Vm Vf"
_OF_CANVAS = "w h f v S P n E R T k u"
_TRIMMED = 0.02  # RAW converters differ by this share of a side in the margins that they cut off

_Mask = tuple[int, int, np.ndarray]  # its image, its type and its corners


def placement_of(project: Project, groups: Sequence[Sequence[Shot]], settings: Settings) -> Placement:
    """`groups` has the files of each position on the card."""
    canvas, masks = canvas_of(project.canvas), [_mask(line, len(project.images)) for line in project.masks]
    active = [number for number in range(len(project.images)) if number not in project.disabled]
    if not active:
        raise project.canvas.error("all the images are switched off. Switch some on in Hugin's preview.")
    named = _named_shots([project.images[number] for number in active], groups)
    lines: dict[int, list[tuple[int, Shot | None]]] = {}
    for number, (group, shot) in zip(active, named, strict=True):
        lines.setdefault(group, []).append((number, shot))
    positions: list[Position] = []
    views: list[View] = []
    for group, own in sorted(lines.items()):
        for shots, members in _stacks(project, groups[group], own):
            position = position_of(shots, settings, [shot for _, shot in members if shot])
            # The other frames of a bracket are aligned with this one, and need no lines.
            chosen = [number for number, shot in members if not shot or shot.source == position.frame.source]
            position = _as_stated(position, project.images[chosen[0]])
            for number in chosen:
                stack = [number, *(other for other, _ in members if other not in chosen)]
                views.append(_view(project, masks, stack, len(positions), position.shape))
            positions.append(position)
    unused = tuple(name_of(shots) for group, shots in enumerate(groups) if group not in lines)
    return Placement(tuple(positions), tuple(views), canvas, left_out=unused)


def canvas_of(line: Line) -> Canvas:
    _refuse_unknown(line, _OF_CANVAS)
    if (kind := line.number("f")) not in (0, 1, 2):
        name = _OTHER_CANVASES.get(int(kind), "this")
        raise line.error(f"{name} projection, f{kind:g}, is not supported. Choose one of: {', '.join(PROJECTIONS)}.")
    whole, span = _shape(line), line.number("v")
    if not (1e-3 < span < 180 if kind == 0 else 1e-3 < span <= 360):
        raise line.error(f"a {PROJECTIONS[int(kind)]} canvas cannot span v{span:g} degrees. Set its field of view.")
    crop = Box.of(whole)
    if "S" in line.fields:
        left, right, top, bottom = map(round, _crop(line))
        if (crop := crop.intersect(Box(top, left, bottom, right))).empty:
            raise line.error("the crop S lies outside the canvas. Set it again in Hugin.")
    return Canvas(PROJECTIONS[int(kind)], whole, span, crop)


def _view(
    project: Project, all_masks: Sequence[_Mask], stack: Sequence[int], position: int, shape: tuple[int, int]
) -> View:
    """The first of these images, with the masks of them all, in a picture of this shape."""
    line = project.images[stack[0]]
    _refuse_unknown(line, f"{_GEOMETRY} {_LIGHT} {' '.join(_UNSUPPORTED)}")
    for name, meaning in _UNSUPPORTED.items():
        if line.number(name, 0):
            raise line.error(f"{meaning}, {name}, is not supported. Reset it to 0 in Hugin, and optimise again.")
    if (kind := line.number("f")) not in _LENSES:
        name = _OTHER_LENSES.get(int(kind), "this kind of")
        raise line.error(f"{name} lens, f{kind:g}, is not supported. Use one of: {', '.join(_LENSES.values())}.")
    stated, span = _shape(line), radians(line.number("v"))
    if not 1e-5 < span < (pi if kind == 0 else 2 * pi):
        raise line.error(f"a {_LENSES[int(kind)]} lens cannot span v{line.number('v'):g} degrees. Optimise again.")
    a, b, c, d, e = (line.number(name, 0) for name in "abcde")
    if max(abs(a), abs(b), abs(c)) > 2 or a + b + c > 0.9 or max(abs(d), abs(e)) > max(stated):
        raise line.error("no lens has such a distortion or centre, a to e. Reset them in Hugin, and optimise again.")
    focal = stated[1] / 2 / (span / 2 if kind else tan(span / 2))
    scale = max(shape) / max(stated)
    scale = 1 if abs(scale - 1) < _TRIMMED else scale
    lens = Lens(stated, focal, (a, b, c), (d, e), bool(kind)).resized(shape, scale)

    def placed(corners: np.ndarray) -> np.ndarray:
        """From coordinates in which the stated picture starts at 0."""
        return rescaled(corners - 0.5, scale) + (np.array(shape) - np.multiply(stated, scale))[::-1] / 2

    masks: dict[bool, list[np.ndarray]] = {False: [], True: []}
    for image, purpose, corners in all_masks:
        of_lens = purpose == 4 and project.lenses[image] == project.lenses[stack[0]]
        of_stack = purpose in (2, 3) and project.images[image].fields.get("j", "") == line.fields.get("j")
        if image in stack or of_lens or of_stack:
            masks[purpose in (1, 3)].append(placed(corners))
    crop = placed(_outline(_crop(line), kind == 2)) if "S" in line.fields else None
    rotation = rotation_of(*(radians(line.number(name, 0)) for name in "ypr"))
    return View(position, lens, rotation, tuple(masks[False]), tuple(masks[True]), crop)


def _named_shots(lines: Sequence[Line], groups: Sequence[Sequence[Shot]]) -> list[tuple[int, Shot | None]]:
    """For each line, the group and its shot of that stem. None for the whole, under the name that `batch` gives it."""
    by_stem: dict[str, list[tuple[int, Shot | None]]] = {}
    for group, shots in enumerate(groups):
        by_stem.setdefault(base_name(name_of(shots) + RESULT_MARK).casefold(), []).append((group, None))
        for shot in shots:
            by_stem.setdefault(base_name(shot.stem).casefold(), []).append((group, shot))
    found = []
    for line in lines:
        path = _path(line)
        if not (choices := by_stem.get(path.stem.casefold(), [])):
            raise line.error(
                f"the card has no frame named {path.stem[:80]!r}. Give the folder that holds the project's."
            )
        if len(choices) > 1:
            folders = [PurePosixPath(groups[group][0].name).parent.name for group, _ in choices]
            choices = [choice for choice, folder in zip(choices, folders, strict=True) if folder == path.parent.name]
        if len(choices) != 1:
            raise line.error(f"the card has several frames named {path.stem!r}. Name its folder too, or rename them.")
        found += choices
    return found


def _path(line: Line) -> PurePosixPath:
    if not line.fields.get("n"):
        raise line.error("the image has no file name, n. Save the project again in Hugin.")
    return PurePosixPath(line.fields["n"].replace("\\", "/"))


def _stacks(
    project: Project, shots: Sequence[Shot], members: list[tuple[int, Shot | None]]
) -> list[tuple[Sequence[Shot], list[tuple[int, Shot | None]]]]:
    """The shots with their lines; but each alone, if the project has them point apart. They were no bracket then."""
    images = [project.images[number] for number, _ in members]
    axes = np.array([rotation_of(*(radians(line.number(name, 0)) for name in "ypr"))[:, 2] for line in images])
    named = {shot.name: shot for _, shot in members if shot}
    if len(named) < 2 or angle_between(axes, axes[0]).max() < 0.2 * radians(images[0].number("v")):
        return [(shots, members)]
    return [([shot], [member for member in members if member[1] is shot]) for shot in named.values()]


def _as_stated(position: Position, line: Line) -> Position:
    """Hugin takes a file's pixels as they are stored. A copy of it may have been turned upright."""
    stated, frame = _shape(line), position.frame
    is_copy = _path(line).name.casefold() != base_name(frame.source).casefold()
    for orientation in [frame.camera.orientation, 1][:: 1 if is_copy else -1]:
        turned = replace(position, orientation=orientation)
        if abs(turned.shape[0] / turned.shape[1] * stated[1] - stated[0]) < 1 + _TRIMMED * stated[0]:
            return turned
    raise line.error(
        f"the image is {stated[1]} × {stated[0]}, and {frame.source} is {frame.shape[1]} × {frame.shape[0]}, which is "
        "another shape. Make the project from pictures that are not cropped or turned."
    )


def _refuse_unknown(line: Line, known: str) -> None:
    if name := next((name for name in line.fields if name not in known.split()), None):
        raise line.error(f"the field {name[:20]} is not supported. Remove it, or save the project again in Hugin.")


def _shape(line: Line) -> tuple[int, int]:
    height, width = line.number("h"), line.number("w")
    if not all(1 <= side <= MAX_SIDE and side == int(side) for side in (height, width)):
        raise line.error(f"w{width:g} h{height:g} is no size. Give whole numbers from 1 to {MAX_SIDE:,}.")
    return int(height), int(width)


def _crop(line: Line) -> list[float]:
    sides = line.numbers("S")
    if len(sides) != 4 or sides[0] >= sides[1] or sides[2] >= sides[3] or max(map(abs, sides)) > MAX_SIDE:
        raise line.error("the crop S is not left,right,top,bottom. Set it again in Hugin.")
    return sides


def _outline(sides: Sequence[float], is_round: bool) -> np.ndarray:
    """Through the middles of the outermost pixels that are kept."""
    left, right, top, bottom = np.add(sides, [0.5, -0.5, 0.5, -0.5])
    if not is_round:
        return np.array([(left, top), (right, top), (right, bottom), (left, bottom)])
    circle = (left + right + 1j * (top + bottom)) / 2 + min(right - left, bottom - top) / 2 * 1j ** (
        np.arange(256) / 64
    )
    return np.column_stack([circle.real, circle.imag])


def _mask(line: Line, images: int) -> _Mask:
    _refuse_unknown(line, "i t p")
    image, meaning = line.number("i"), line.number("t")
    corners = line.numbers("p", None) if "p" in line.fields else []
    if meaning not in range(5):
        raise line.error(f"a mask of type t{meaning:g} is not supported. Use one of Hugin's five.")
    if image not in range(images) or len(corners) < 6 or len(corners) % 2 or max(map(abs, corners)) > MAX_SIDE:
        raise line.error("the mask needs an image, i, and at least three corners, p. Draw it again in Hugin.")
    return int(image), int(meaning), np.reshape(corners, (-1, 2))
