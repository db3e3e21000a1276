"""What a folder of camera files holds: brackets, strays and other files. Reads headers only."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from math import log2
from pathlib import Path

from tilehdr.engine.observer import Observer
from tilehdr.errors import InputError
from tilehdr.formats import sources
from tilehdr.jobs.grouping import Moment, find_brackets
from tilehdr.readers import inputs
from tilehdr.readers.isolation import isolated
from tilehdr.readers.recognise import NotAFrame
from tilehdr.sensor.frame import Frame
from tilehdr.store.faults import patiently

RESULT_MARK = "_hdr"  # ends the name of each result, so that none is ever taken for a frame
_CAMERA_FOLDER = re.compile(r"(^|/)\d{3}[A-Z0-9_]{5}$")  # 100CANON, 101CANON: a bracket may run on into the next
_RAW_SUFFIX = re.compile(r"\.(dng|cr[23w]|nef|nrw|arw|raf|orf|rw2|pef|srw|3fr|iiq|raw|tiff?)$", re.IGNORECASE)
_RESULT = re.compile(rf"{RESULT_MARK}\.(dng|exr|tiff?|btf|jpe?g|png)$")
_OWN_FOLDER = re.compile(rf"({RESULT_MARK}(\.ome)?\.(zarr|dzi)|tilehdr-\w+\.work)/")


@dataclass(frozen=True)
class Shot:
    """One file. It has no frames if its header cannot be read, and then `fault` says why."""

    source: str
    name: str  # its path within the card, with forward slashes
    frames: tuple[Frame, ...] = ()  # without their tags
    fault: str | None = None

    @property
    def stem(self) -> str:
        return re.sub(r"(?i)\.([a-z]\w{0,4}|3fr)$", "", self.name)


@dataclass
class Card:
    brackets: dict[str, list[Shot]] = field(default_factory=dict)  # by the name of the result, without its suffix
    strays: list[Shot] = field(default_factory=list)
    others: list[str] = field(default_factory=list)  # JPEGs, sidecars, movies and second copies


def stated_exposure(frame: Frame) -> float | None:
    return frame.seconds and frame.seconds * (frame.iso or 100) / (frame.f_number or 1) ** 2


def read_card(folder: str, size: int | None, observer: Observer) -> Card:
    """`size` forces the number of frames in each bracket."""
    if not sources.exists(folder) or (not sources.is_url(folder) and not Path(folder).is_dir()):
        raise InputError(f"{folder}: no such folder. Give the folder that holds the RAW files.")
    card = Card()
    shots = _without_copies(_read_shots(folder, card, observer), card)
    if not shots:
        raise InputError(f"{folder}: holds no RAW files. Give the folder that does.")
    brackets = [[shot] for shot in shots if len(shot.frames) > 1]
    for sequence in _sequences([shot for shot in shots if len(shot.frames) <= 1], alike=size is None):
        found = find_brackets([_moment(shot) for shot in sequence], size)
        brackets += [[sequence[index] for index in indices] for indices in found]
    grouped = {shot.source for bracket in brackets for shot in bracket}
    card.strays = [shot for shot in shots if shot.source not in grouped]
    taken: Counter[str] = Counter()
    for bracket in sorted(brackets, key=lambda bracket: sources.natural_order(bracket[0].name)):
        name = bracket[0].stem + (f"-{sources.base_name(bracket[-1].stem)[-60:]}" if len(bracket) > 1 else "")
        taken[name.casefold()] += 1
        number = taken[name.casefold()]
        card.brackets[f"{name}{f'-{number}' if number > 1 else ''}{RESULT_MARK}"] = bracket
    return card


def _read_shots(folder: str, card: Card, observer: Observer) -> list[Shot]:
    names = [name for name in patiently(sources.names_below, folder) if not _OWN_FOLDER.search(name)]
    card.others += filter(_RESULT.search, names)
    names = [name for name in names if not _RESULT.search(name)]
    shots = []
    for number, name in enumerate(names):
        observer.progress("scan", number / len(names), None)
        source = sources.join(folder, name)
        try:
            frames = patiently(isolated, source, inputs.HEADER_SECONDS, _bare_frames, source)
            shots.append(Shot(source, name, frames))
        except InputError as error:
            if isinstance(error, NotAFrame) and not _RAW_SUFFIX.search(name):
                card.others.append(name)
            else:  # Named as a frame, it holds a frame's place in its bracket.
                shots.append(Shot(source, name, fault=str(error)))
    observer.progress("scan", 1, None)
    return shots


def _bare_frames(source: str) -> tuple[Frame, ...]:
    """Maker notes are large, and a card has thousands."""
    kept = ("BodySerialNumber", "CameraSerialNumber", "FocalLength")
    return tuple(
        replace(frame, camera=replace(frame.camera, tags={k: v for k, v in frame.camera.tags.items() if k in kept}))
        for frame in inputs.headers(source)
    )


def _without_copies(shots: list[Shot], card: Card) -> list[Shot]:
    """Of a RAW file and the DNG or TIFF that was made from it, keep the nearest to the sensor."""
    best: dict[object, Shot] = {}
    rank = {"LibRaw": 0, "DNG": 1}
    for shot in sorted(shots, key=lambda shot: rank.get(shot.frames[0].reader, 2) if shot.frames else 3):
        if best.setdefault(shot.stem, shot) is not shot:
            card.others.append(shot.name)
    return [shot for shot in shots if best[shot.stem] is shot]


def camera_of(frame: Frame) -> tuple[object, ...]:
    """Equal for frames straight from one camera. One of another size stays in its bracket, which then says so."""
    tags = frame.camera.tags
    serial = tags.get("BodySerialNumber") or tags.get("CameraSerialNumber")
    return frame.camera.make, frame.camera.model, serial, frame.dtype


def _sequences(shots: Sequence[Shot], alike: bool) -> list[list[Shot]]:
    """The shots of each folder and, if they are to be `alike`, of each camera. Unreadable ones join a neighbour."""
    sequences: dict[object, list[Shot]] = {}
    camera = next((camera_of(shot.frames[0]) for shot in shots if shot.frames), None)
    for shot in shots:
        camera = camera_of(shot.frames[0]) if shot.frames else camera
        folder = _CAMERA_FOLDER.sub("/DCF", shot.name.rpartition("/")[0])
        sequences.setdefault((folder, alike and camera), []).append(shot)
    return [_unwrapped(sequence) for sequence in sequences.values()]


def _unwrapped(shots: list[Shot]) -> list[Shot]:
    """After 9999 a camera counts from 0001 again, perhaps within one second, which its clock cannot resolve."""
    numbers = [int(found[0]) for shot in shots if (found := re.search(r"\d{4}$", shot.stem))]
    if len(numbers) < len(shots) or numbers[0] > 1 or numbers[-1] != 9999 or numbers != sorted(numbers):
        return shots
    first = max(range(1, len(shots)), key=lambda index: numbers[index] - numbers[index - 1])
    return shots[first:] + shots[:first]


def _moment(shot: Shot) -> Moment:
    if not shot.frames:
        return Moment(None, None, None)
    frame = shot.frames[0]
    exposure = stated_exposure(frame)
    return Moment(log2(exposure) if exposure else None, frame.seconds, frame.taken)
