"""Which files of a card were taken from one position, and which frame of each gives its geometry."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from math import ceil, log2, prod, sqrt
from statistics import median_high

import cv2
import numpy as np

from tilehdr.batch.card import Card, Shot, name_of, stated_exposure
from tilehdr.batch.series import light_of
from tilehdr.box import Box, spans
from tilehdr.develop.orientation import turn_upright, upright_shape
from tilehdr.errors import InputError
from tilehdr.formats.quantities import parse_exposures
from tilehdr.parallel import for_each
from tilehdr.sensor.frame import Frame, Warn, stated_exposures
from tilehdr.settings import Settings
from tilehdr.storage.sources import base_name, natural_order

_THUMBNAIL = 30_000  # pixels, on which frames are compared
_SAME, _AS_STATED = 0.35, 0.25  # correlations above which two frames show one view; if their headers say so too
_DARK = 2e-3  # of white
_RECURRING = 6  # brackets alike, which are no chance
_SHAKE = 0.08  # of the longer side: how far the frames of one position may lie apart


@dataclass(frozen=True)
class Position:
    name: str
    sources: tuple[str, ...]
    reference: int  # among its frames
    frame: Frame  # the reference's header
    orientation: int = 1  # what is done to the stored pixels, as EXIF numbers it. Rotations can be left to the roll.

    @property
    def shape(self) -> tuple[int, int]:
        return upright_shape(self.frame.shape, self.orientation)


def grey_of(frame: Frame, settings: Settings, pixels: int, orientation: int = 1) -> tuple[np.ndarray, int]:
    """A frame's mean light over squares that leave about `pixels`, and their side. 1 is about white."""
    # Every 3 × 3 square of an X-Trans cell has the same colours.
    light, period = light_of(frame, settings).pixels, 3 if frame.layout.period == 6 else frame.layout.period
    factor = period * ceil(sqrt(prod(frame.shape) / pixels) / period)
    # Whole squares, counted from the corner that comes first once it is turned.
    height, width = (max(side // factor, 1) for side in frame.shape)
    corner = turn_upright(np.array([[0, 1], [2, 3]], np.uint8), orientation)[0, 0]
    top, left = (max(side % factor, 0) * int(last) for side, last in zip(frame.shape, divmod(corner, 2), strict=True))
    bands = []
    for start, stop in spans(0, height, max(256 // factor, 1)):
        box = Box(top + start * factor, left, top + stop * factor, left + width * factor)
        band = cv2.patchNaNs(np.ascontiguousarray(light[box.slices], np.float32), 0)
        band = cv2.resize(band, (width, stop - start), interpolation=cv2.INTER_AREA)
        bands.append(band if band.ndim == 2 else band.mean(axis=2))
    return turn_upright(np.concatenate(bands), orientation), factor


def find_positions(card: Card, settings: Settings, forced: bool, workers: int, warn: Warn) -> list[list[Shot]]:
    """The files of each position, in the order of shooting. `forced`: the user gave the brackets' size.

    Headers alone take single frames under automatic exposure for brackets, and miss brackets without EXIF. So unless
    a pattern of exposures recurs, the pictures decide.
    """
    for shot in card.strays:
        if shot.fault:
            warn(f"{shot.fault} It is left out.")
    stems = {base_name(shot.stem).casefold() for shots in (*card.brackets.values(), card.strays) for shot in shots}
    others = (Shot(name, name) for name in card.others)
    if alone := [shot.name for shot in others if shot.is_picture and base_name(shot.stem).casefold() not in stems]:
        names = ", ".join(alone[:5]) + ", …" * (len(alone) > 5)
        warn(f"Left out, as earlier results or as pictures among RAW files: {names}.")
    if fault := next((shot.fault for shots in card.brackets.values() for shot in shots if shot.fault), None):
        raise InputError(fault)
    groups = [*card.brackets.values(), *([shot] for shot in card.strays if shot.frames)]
    if not groups:
        return []
    times = [shots[0].frames[0].taken for shots in groups]
    groups.sort(key=lambda shots: (all(times) and shots[0].frames[0].taken, natural_order(shots[0].name)))
    if forced:
        return groups

    def regrouped(groups: list[list[Shot]], doubtful: Sequence[list[Shot]]) -> list[list[Shot]]:
        shots = [shot for each in doubtful for shot in each if len(shot.frames) == 1]
        small = for_each(lambda shot: grey_of(shot.frames[0], settings, _THUMBNAIL)[0], shots, workers)
        return _regrouped(groups, {shot.name: grey for shot, grey in zip(shots, small, strict=True)})

    usual, _ = Counter(map(_pattern, groups)).most_common(1)[0]
    regular = [shots for shots in groups if _pattern(shots) == usual]
    if len(set(usual)) > 1 and len(regular) > 1 and len(regular) * len(usual) >= 0.8 * sum(map(len, groups)):
        sample = [regular[len(regular) // 2]]
        if len(regular) >= _RECURRING or len(regrouped(sample, sample)) < len(usual):
            return regrouped(groups, [shots for shots in groups if _pattern(shots) != usual])
    return regrouped(groups, groups)


def _pattern(shots: Sequence[Shot]) -> tuple[int, ...]:
    """The exposures in stops from the first."""
    exposures = [stated_exposure(frame) or 1 for shot in shots for frame in shot.frames]
    return tuple(round(log2(exposure / exposures[0])) for exposure in exposures)


def _regrouped(groups: list[list[Shot]], greys: dict[str, np.ndarray]) -> list[list[Shot]]:
    """Join each shot to the position before it if it shows the same view."""
    header = {shot.name: number for number, shots in enumerate(groups) for shot in shots}
    shots = [shot for each in groups for shot in each]

    @cache
    def level(name: str) -> float:
        return float(np.log2(greys[name].clip(1e-5, 1)).mean())

    def joins(shot: Shot, earlier: list[Shot]) -> bool:
        as_stated = header[shot.name] == header[earlier[-1].name]
        if shot.name not in greys or earlier[-1].name not in greys:
            return as_stated
        if greys[shot.name].shape != greys[earlier[-1].name].shape:
            return False
        nearest = min(earlier, key=lambda other: abs(level(other.name) - level(shot.name)))
        likeness = _likeness(greys[shot.name], greys[nearest.name])
        if likeness is not None:
            return likeness > (_AS_STATED if as_stated else _SAME)
        # Two blank positions are exposed alike, and the frames of a blank bracket are not.
        is_new = abs(level(shot.name) - level(nearest.name)) > 0.5 or not log2(4 * _DARK) < level(shot.name) < -0.5
        return is_new and (as_stated if stated_exposure(shot.frames[0]) else len(earlier) < longest)

    def has_detail(shots: list[Shot]) -> bool:
        return any(shot.name not in greys or _likeness(greys[shot.name], greys[shot.name]) for shot in shots)

    longest, positions = len(shots), []
    for _ in range(2):  # The second time, no blank position grows beyond the usual size.
        positions = [shots[:1]]
        for shot in shots[1:]:
            if joins(shot, positions[-1]):
                positions[-1].append(shot)
            else:
                positions.append([shot])
        longest = median_high([len(each) for each in positions if has_detail(each)] or [longest])
    return positions


def _likeness(first: np.ndarray, second: np.ndarray) -> float | None:
    """The correlation of the detail that both expose well, allowing for shake. None if there is too little."""
    usable = (np.minimum(first, second) > _DARK) & (np.maximum(first, second) < 0.9)
    usable = cv2.erode(usable.astype(np.uint8), np.ones((3, 3), np.uint8), borderValue=0) > 0
    margin, details = ceil(_SHAKE * max(first.shape)), []
    for grey in (first, second):
        # Curvature along both axes at once, since a horizon looks the same from every position.
        detail = cv2.Sobel(cv2.GaussianBlur(np.log(grey.clip(_DARK, 1)), (0, 0), 1.2), -1, 1, 1)
        details.append(detail.clip(-0.1, 0.1) * usable)
    if usable.mean() < 0.03 or max(each[usable].std() for each in details) < 0.012 or min(first.shape) < 4 * margin:
        return None
    return float(cv2.matchTemplate(details[0], details[1][margin:-margin, margin:-margin], cv2.TM_CCORR_NORMED).max())


def position_of(shots: Sequence[Shot], settings: Settings, named: Sequence[Shot] = ()) -> Position:
    """Its reference is the middle exposure, among the `named` shots if there are any."""
    frames = [frame for shot in shots for frame in shot.frames]
    allowed = [not named or shot in named for shot in shots for _ in shot.frames]
    choices = [index for index in range(len(frames)) if allowed[index]]
    if settings.reference in choices:
        choices = [int(settings.reference)]
    elif isinstance(settings.reference, int) and settings.reference >= len(frames) > 1:
        raise InputError(f"{name_of(shots)} has no frame {settings.reference}. Give a reference below {len(frames)}.")
    if len(choices) > 1:
        given = [each.value for each in parse_exposures(settings.exposures)] if settings.exposures else []
        exposures = given if len(given) == len(frames) else stated_exposures(frames)
        exposures = exposures or [float(grey_of(frame, settings, _THUMBNAIL)[0].mean()) for frame in frames]
        choices.sort(key=exposures.__getitem__)
    frame = frames[reference := choices[len(choices) // 2]]
    position = Position(name_of(shots), tuple(shot.source for shot in shots), reference, frame)
    # Only a picture's size tells whether a project has it upright, and half a turn does not change that.
    turns = (2, 4, 5, 7) if shots[0].is_picture else (2, 3, 4, 5, 7)
    return replace(position, orientation=frame.camera.orientation) if frame.camera.orientation in turns else position
