"""What a folder of camera files holds: brackets, strays and other files. Reads headers only."""

import os
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import log2
from pathlib import Path

from tilehdr.batch.grouping import ShotSettings, find_brackets
from tilehdr.engine.observer import Observer
from tilehdr.errors import InputError
from tilehdr.readers import inputs
from tilehdr.readers.isolation import isolated
from tilehdr.readers.recognise import Headerless, NotAFrame
from tilehdr.readers.table import PICTURE, READERS
from tilehdr.sensor.frame import Frame
from tilehdr.storage import sources
from tilehdr.storage.faults import retry

RESULT_MARK = "_hdr"  # ends the name of each result, so that none is ever taken for a frame
_CAMERA_FOLDER = re.compile(r"(^|/)\d{3}[A-Z0-9_]{5}$")  # 100CANON, 101CANON: a bracket may run on into the next
_RAW_SUFFIX = re.compile(r"\.(dng|cr[23w]|nef|nrw|arw|raf|orf|rw2|pef|srw|3fr|iiq|raw|tiff?)$", re.IGNORECASE)
_PICTURE_SUFFIX = re.compile(r"\.(jpe?g|png|bmp|hei[cf]|hif|avif)$", re.IGNORECASE)
_RESULT = re.compile(rf"{RESULT_MARK}\.(dng|exr|tiff?|btf|jpe?g|png)$")
_OWN_FOLDER = re.compile(rf"({RESULT_MARK}(\.ome)?\.zarr|\.dzi|tilehdr-\w+\.work)/")
_KEPT_TAGS = ("BodySerialNumber", "CameraSerialNumber", "FocalLength")
_LONGEST_ENDING = 60  # characters of the last frame's name that go into a result's


@dataclass(frozen=True)
class Shot:
    """One file. It has no frames if its header cannot be read, and then `fault` says why."""

    source: str
    name: str  # its path within the card, with forward slashes
    frames: tuple[Frame, ...] = ()  # with only a few of their tags
    fault: str | None = None

    @property
    def stem(self) -> str:
        return re.sub(r"(?i)\.([a-z]\w{0,4}|3fr)$", "", self.name)

    @property
    def rank(self) -> int:
        """That of its reader. An unreadable file comes after every other."""
        return READERS[self.frames[0].reader].rank if self.frames else PICTURE + 1

    @property
    def is_picture(self) -> bool:
        return self.rank == PICTURE if self.frames else _PICTURE_SUFFIX.search(self.name) is not None


@dataclass(frozen=True)
class Card:
    brackets: dict[str, list[Shot]]  # by the name of the result, without its suffix
    strays: list[Shot]
    others: list[str]  # JPEGs beside RAW files, sidecars, movies, second copies and earlier results


def stated_exposure(frame: Frame) -> float | None:
    """Time · ISO / f², on a scale that holds from one bracket to the next."""
    return frame.seconds and frame.seconds * (frame.iso or 100) / (frame.f_number or 1) ** 2


def read_card(folder: str, size: int | None, observer: Observer, headerless: Headerless | None = None) -> Card:
    """`size` forces the number of frames in each bracket."""
    if not sources.exists(folder) or (not sources.is_url(folder) and not Path(folder).is_dir()):
        raise InputError(f"{folder}: no such folder. Give the folder that holds the frames.")
    names = [name for name in retry(sources.names_below, folder) if not _OWN_FOLDER.search(name)]
    return _card_of(folder, names, size, observer, headerless)


def read_selection(files: Sequence[str], observer: Observer) -> Card:
    """The card of just these local files. Its folder is the deepest that holds them all."""
    try:
        folder = os.path.commonpath([Path(file).parent for file in files])
    except ValueError as error:
        raise InputError(f"{files[0]}: other frames are on another drive. Take one drive's at a time.") from error
    names = sorted((Path(file).relative_to(folder).as_posix() for file in files), key=sources.natural_order)
    return _card_of(folder, names, None, observer, None)


def _card_of(
    folder: str, names: list[str], size: int | None, observer: Observer, headerless: Headerless | None
) -> Card:
    found = _read_shots(folder, names, observer, headerless)
    shots = _without_copies([shot for shot in found if not shot.is_picture])
    pictures = _without_copies(_unpaired([shot for shot in found if shot.is_picture], shots))
    brackets = _grouped(shots, size)
    if not brackets or size is None:  # Where other files fill brackets of a forced size, pictures are not forced too.
        brackets += _grouped(pictures, size)
    in_brackets = {shot.name for bracket in brackets for shot in bracket}
    shots += [shot for shot in pictures if shot.name in in_brackets] if shots else pictures
    if not shots:
        raise InputError(f"{folder}: holds no RAW files or pictures. Give the folder that does.")
    shot_names = {shot.name for shot in shots}
    return Card(
        _named(brackets),
        strays=[shot for shot in shots if shot.name not in in_brackets],
        others=[name for name in names if name not in shot_names],
    )


def _read_shots(folder: str, names: list[str], observer: Observer, headerless: Headerless | None) -> list[Shot]:
    shots = []
    for number, name in enumerate(names):
        observer.progress("scan", number / len(names), None)
        if shot := _read_shot(sources.join(folder, name), name, headerless):
            shots.append(shot)
    observer.progress("scan", 1, None)
    return shots


def _read_shot(source: str, name: str, headerless: Headerless | None) -> Shot | None:
    """None for a file that is no frame, or is an earlier result."""
    if _RESULT.search(name):
        return None
    try:
        frames = retry(isolated, source, inputs.HEADER_SECONDS, _bare_frames, source, headerless)
    except InputError as error:
        if isinstance(error, NotAFrame) and not (_RAW_SUFFIX.search(name) or _PICTURE_SUFFIX.search(name)):
            return None
        return Shot(source, name, fault=str(error))  # It holds a frame's place in its bracket.
    return None if frames[0].merged else Shot(source, name, frames)


def _grouped(shots: list[Shot], size: int | None) -> list[list[Shot]]:
    """The brackets. A file that holds several frames is one by itself."""
    brackets = [[shot] for shot in shots if len(shot.frames) > 1]
    for sequence in _sequences([shot for shot in shots if len(shot.frames) <= 1], alike=size is None):
        found = find_brackets([_settings_of(shot) for shot in sequence], size)
        brackets += [[sequence[index] for index in indices] for indices in found]
    return brackets


def name_of(shots: Sequence[Shot]) -> str:
    """After the first and the last."""
    ending = f"-{sources.base_name(shots[-1].stem)[-_LONGEST_ENDING:]}" if len(shots) > 1 else ""
    return shots[0].stem + ending


def _named(brackets: list[list[Shot]]) -> dict[str, list[Shot]]:
    """Name each in a way that differs even on a disk that ignores case."""
    named = {}
    uses: Counter[str] = Counter()
    for bracket in sorted(brackets, key=lambda bracket: sources.natural_order(bracket[0].name)):
        name = name_of(bracket)
        uses[name.casefold()] += 1
        if (number := uses[name.casefold()]) > 1:
            name += f"-{number}"
        named[name + RESULT_MARK] = bracket
    return named


def _bare_frames(source: str, headerless: Headerless | None) -> tuple[Frame, ...]:
    """Maker notes are large, and a card has thousands."""
    frames = []
    for frame in inputs.headers(source, headerless):
        tags = {name: value for name, value in frame.camera.tags.items() if name in _KEPT_TAGS}
        frames.append(replace(frame, camera=replace(frame.camera, tags=tags)))
    return tuple(frames)


def _without_copies(shots: list[Shot]) -> list[Shot]:
    """Of a RAW file and the DNG or TIFF that was made from it, keep the nearest to the sensor."""
    best: dict[str, Shot] = {}
    for shot in sorted(shots, key=lambda shot: shot.rank):
        best.setdefault(shot.stem, shot)
    return [shot for shot in shots if best[shot.stem] is shot]


def _unpaired(pictures: list[Shot], others: list[Shot]) -> list[Shot]:
    """The pictures whose shot no other file holds. A camera may keep its JPEGs in a folder of their own."""

    def moment(shot: Shot) -> object:
        taken = shot.frames[0].taken if shot.frames else None
        return int(taken) if taken else sources.base_name(shot.stem).casefold()

    paired = {shot.stem.casefold() for shot in others} | set(map(moment, others))
    return [shot for shot in pictures if shot.stem.casefold() not in paired and moment(shot) not in paired]


def camera_of(frame: Frame) -> tuple[object, ...]:
    """Equal for frames straight from one camera. Size is left out, so that an odd frame makes its bracket fail."""
    tags = frame.camera.tags
    serial = tags.get("BodySerialNumber") or tags.get("CameraSerialNumber")
    return frame.camera.make, frame.camera.model, serial, frame.dtype


def _sequences(shots: Sequence[Shot], alike: bool) -> list[list[Shot]]:
    """The shots of each folder and, if they are to be `alike`, of each camera. Unreadable ones join a neighbour."""
    sequences: dict[object, list[Shot]] = {}
    camera = next((camera_of(shot.frames[0]) for shot in shots if shot.frames), None)
    for shot in shots:
        camera = camera_of(shot.frames[0]) if shot.frames else camera
        folder = _CAMERA_FOLDER.sub("/*", shot.name.rpartition("/")[0])
        sequences.setdefault((folder, alike and camera), []).append(shot)
    return [_unwrapped(sequence) for sequence in sequences.values()]


def _unwrapped(shots: list[Shot]) -> list[Shot]:
    """After 9999 a camera counts from 0001 again, perhaps within one second, which its clock cannot resolve."""
    numbers = [int(found[0]) for shot in shots if (found := re.search(r"\d{4}$", shot.stem))]
    if len(numbers) < len(shots) or numbers[0] > 1 or numbers[-1] != 9999 or numbers != sorted(numbers):
        return shots
    first = max(range(1, len(shots)), key=lambda index: numbers[index] - numbers[index - 1])
    return shots[first:] + shots[:first]


def _settings_of(shot: Shot) -> ShotSettings:
    if not shot.frames:
        return ShotSettings(None, None, None)
    frame = shot.frames[0]
    exposure = stated_exposure(frame)
    return ShotSettings(log2(exposure) if exposure else None, frame.seconds, frame.taken)
