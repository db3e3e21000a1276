"""From what the user names to the files of a clip, in order. Reads no pixels."""

import os
import re
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import Any

from tilehdr.errors import InputError
from tilehdr.readers import inputs, reconcile
from tilehdr.readers.frame_list import Entry
from tilehdr.readers.isolation import isolated
from tilehdr.readers.mlv_blocks import first_part
from tilehdr.readers.recognise import Headerless
from tilehdr.readers.table import PICTURE, READERS
from tilehdr.sensor.frame import Frame, Warn
from tilehdr.storage.paths import absolute, children
from tilehdr.storage.sources import base_name, is_url, is_web, is_zarr, join, natural_order, open_source, reading

_RECORDING = re.compile(r"\.(mlv|m\d\d|mov|mp4|m4v|mkv|mts|m2ts|mxf|avi)$", re.IGNORECASE)
_TRIED = 3  # files of each suffix, in case the first is damaged


def list_clip(source: Any, warn: Warn, headerless: Headerless | None = None) -> list[Entry]:
    """The files of folders, lists and wildcards. A folder that holds a CSV list of frames stands for that list."""
    names = source if isinstance(source, list | tuple) else [source]
    if not all(isinstance(name, str | os.PathLike) for name in names):
        raise InputError(
            "A clip is a path, a list of paths in order, or one (time, y, x) array. "
            "For frames that come one by one, use stream."
        )
    entries = []
    for name in map(os.fspath, names):
        is_folder = _is_folder(name) and not is_zarr(name)
        entries += _in_folder(name, headerless, warn) if is_folder else inputs.expand(name, warn=warn)
    if not entries:
        raise InputError("No clip was given. Name a movie, a folder of frames, a CSV list or a zarr array.")
    recordings = {first_part(entry.source) for entry in entries if _RECORDING.search(entry.source)}
    if len(recordings) > 1:
        raise InputError(f"{' and '.join(sorted(recordings)[:2])} are clips of their own. Give one at a time.")
    if recordings and all(_RECORDING.search(entry.source) for entry in entries):  # An MLV brings its parts.
        entries = [replace(entries[0], source=recordings.pop())]
    return [replace(entry, source=absolute(entry.source)) for entry in entries]


def check_headers(entries: Sequence[Entry], isolate: bool, warn: Warn) -> None:
    """Check a clip's files against each other, as a bracket's are. An unreadable one is reported on decoding."""
    reconcile.warn_of_duplicates(entries, warn)
    read = (lambda file: isolated(file, inputs.HEADER_SECONDS, inputs.headers, file)) if isolate else inputs.headers
    kinds: dict[object, Frame] = {}  # one frame of each, since a clip may have very many
    for source in (entry.source for entry in entries if len(entries) > 1):
        with suppress(InputError):
            frame, *_ = read(source)
            kinds.setdefault((frame.merged, frame.camera.model), frame)
    reconcile.check_origins(list(kinds.values()), warn)


def _is_folder(name: str) -> bool:
    if not is_url(name):
        return Path(name).is_dir()
    # Object stores list a file as its own only child. A web server's files are named in a CSV.
    return not is_web(name) and children(name) not in ([], [base_name(name)])


def _in_folder(folder: str, headerless: Headerless | None, warn: Warn) -> list[Entry]:
    """The most numerous kind of frame, passing over sidecars, earlier results and the JPEGs beside RAW files."""
    by_suffix = defaultdict(list)
    for name in sorted(children(folder), key=natural_order):
        if not name.startswith(".") and (is_url(folder) or not Path(folder, name).is_dir()):
            by_suffix[PurePosixPath(name).suffix.lower()].append(join(folder, name))
    lists = [source for source in by_suffix.pop(".csv", []) if _names_frames(source, by_suffix)]
    if len(lists) > 1:
        raise InputError(f"{folder} holds several lists of frames: {', '.join(map(base_name, lists))}. Name one.")
    if lists:
        return inputs.expand(lists, warn=warn)
    found = [(frame, files) for files in by_suffix.values() if (frame := _first_frame(files, headerless))]
    found = [(frame, files) for frame, files in found if not frame.merged] or found
    undeveloped = [files for frame, files in found if READERS[frame.reader].rank < PICTURE]
    kinds = undeveloped if any(len(files) > 1 for files in undeveloped) else [files for _, files in found]
    kinds.sort(key=len, reverse=True)
    recordings = [file for suffix, files in by_suffix.items() if _RECORDING.match(suffix) for file in files]
    if recordings and not kinds:
        return [Entry(source) for source in recordings]
    if not kinds:
        raise InputError(f"{folder} holds no RAW files, pictures or layers. Name the folder that they are directly in.")
    for files in kinds[1:]:
        warn(f"{files[0]} and the other files of its kind are left out, since the clip starts with {kinds[0][0]}.")
    return [Entry(source) for source in kinds[0]]


def _names_frames(source: str, by_suffix: dict[str, list[str]]) -> bool:
    """Whether a CSV file is about the files beside it, and not a log of something else."""
    with open_source(source) as file, reading(source):
        start = file.read(2**16).replace(b"\0", b"")  # the zeros of UTF-16
    return any(base_name(name).encode() in start for files in by_suffix.values() for name in files[:_TRIED])


def _first_frame(files: list[str], headerless: Headerless | None) -> Frame | None:
    for source in files[:_TRIED]:
        try:
            return inputs.headers(source, headerless)[0]
        except InputError:
            continue
    return None
