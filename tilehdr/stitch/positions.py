"""Which files of a card were taken from one position, and which frame of each gives its geometry."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import pairwise
from math import ceil, log2, prod, sqrt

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
from tilehdr.stitch.reduced import smoothed
from tilehdr.storage.sources import natural_order

_THUMBNAIL = 30_000  # pixels, on which frames are compared
_SAME, _OTHER = 0.5, 0.25  # correlations above and below which two frames show one view, or two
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
    light, period = light_of(frame, settings).pixels, frame.layout.period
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
    if fault := next((shot.fault for shots in card.brackets.values() for shot in shots if shot.fault), None):
        raise InputError(fault)
    groups = [*card.brackets.values(), *([shot] for shot in card.strays if shot.frames)]
    if not groups:
        return []
    times = [shots[0].frames[0].taken for shots in groups]
    groups.sort(key=lambda shots: (all(times) and shots[0].frames[0].taken, natural_order(shots[0].name)))
    if forced:
        return groups
    patterns = Counter(map(_pattern, groups))
    usual, count = patterns.most_common(1)[0]
    recurs = len(set(usual)) > 1 and count > 1 and count * len(usual) >= 0.8 * sum(map(len, groups))
    doubtful = [shots for shots in groups if len(shots[0].frames) == 1 and not (recurs and _pattern(shots) == usual)]
    looked_at = [shot for shots in doubtful for shot in shots]
    small = for_each(lambda shot: grey_of(shot.frames[0], settings, _THUMBNAIL)[0], looked_at, workers)
    return _regrouped(groups, {shot.name: grey for shot, grey in zip(looked_at, small, strict=True)})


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
        if likeness is not None and not _OTHER < likeness < _SAME:
            return likeness >= _SAME
        # Two blank positions are exposed alike, and the frames of a blank bracket are not.
        is_new = abs(level(shot.name) - level(nearest.name)) > 0.5
        return is_new and (as_stated or not stated_exposure(shot.frames[0])) and len(earlier) < longest

    longest, positions = len(shots), []
    for _ in range(2):  # The second time, no doubtful position grows beyond the usual size.
        positions = [shots[:1]]
        for _, shot in pairwise(shots):
            if joins(shot, positions[-1]):
                positions[-1].append(shot)
            else:
                positions.append([shot])
        longest = int(np.median([len(each) for each in positions]))
    return positions


def _likeness(first: np.ndarray, second: np.ndarray) -> float | None:
    """The correlation of the detail that both expose well, allowing for shake. None if there is too little."""
    details, usable = [], np.ones(first.shape, bool)
    for grey in (first, second):
        stops = np.log(grey.clip(2e-3, 1))
        details.append((smoothed(stops, 1) - smoothed(stops, 4)).clip(-0.3, 0.3))
        usable &= (grey > 2e-3) & (grey < 0.9 * min(float(grey.max()) * 1.2, 1))
    usable = cv2.erode(usable.astype(np.uint8), np.ones((3, 3), np.uint8), borderValue=0) > 0
    one, other = (detail * usable for detail in details)
    margin = ceil(_SHAKE * max(first.shape))
    if usable.mean() < 0.03 or max(one[usable].std(), other[usable].std()) < 0.01 or min(first.shape) < 4 * margin:
        return None
    return float(cv2.matchTemplate(one, other[margin:-margin, margin:-margin], cv2.TM_CCORR_NORMED).max())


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
