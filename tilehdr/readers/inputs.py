"""From what the user names to frames and their pixels."""

import os
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import replace
from math import prod
from os import PathLike
from typing import Any

import numpy as np

from tilehdr.errors import InputError
from tilehdr.formats import limits
from tilehdr.formats.quantities import Values, parse_gamma
from tilehdr.readers import layers, reconcile
from tilehdr.readers.frame_list import Entry, is_frame_list, read_frame_list
from tilehdr.readers.image_file import ImageFile, codes_of, linear_windows, values_of
from tilehdr.readers.isolation import isolated, stop_helpers_soon
from tilehdr.readers.recognise import Headerless, open_images
from tilehdr.readers.table import PICTURE, READERS
from tilehdr.sensor.frame import Frame, Response, Warn
from tilehdr.storage.sources import is_url, match_wildcards

Input = str | PathLike[str] | Entry

# A decoder that takes longer has hung. Both allow for a slow network.
HEADER_SECONDS = 120
_SECONDS_A_MEGAPIXEL = 5
_AHEAD_BYTES = 220 * 10**6  # the most that is decoded before a plan has counted the memory
_ahead: dict[tuple[str, int], Future[tuple[np.ndarray, Frame]]] = {}


def expand(inputs: Input | Iterable[Input], *, warn: Warn) -> list[Entry]:
    """The files meant by paths, URLs, wildcards and CSV lists, in order. Reads no pixels."""
    entries = []
    for item in [inputs] if isinstance(inputs, str | PathLike | Entry) else inputs:
        if isinstance(item, Entry):
            entries.append(item)
            continue
        for source in match_wildcards(os.path.expanduser(item)):  # noqa: PTH111 - Path would mangle a URL
            entries += read_frame_list(source, warn) if is_frame_list(source) else [Entry(source)]
    if not entries:
        raise InputError("No frames were given. Name at least one file.")
    return entries


def describe(
    inputs: Input | Iterable[Input],
    *,
    exposures: Values | None = None,
    pattern: str | None = None,
    black: Values | None = None,
    white: Values | None = None,
    gamma: str | float | None = None,
    raw_size: Values | None = None,
    packing: str | None = None,
    response: Response | None = None,
    isolate: bool = False,
    warn: Warn,
) -> list[Frame]:
    """The frames of one bracket, in the user's order, checked against each other.

    The arguments overrule a CSV's columns, and those the files' tags. Camera files are read only as far as
    their headers. Developed ones are also read in small, for their response, unless that of their series is given.
    With `isolate`, a decoder that crashes or hangs, now or in `decode`, gives an InputError.
    """
    stated = reconcile.stated_for_all(pattern, black, white)
    curve = None if gamma is None else parse_gamma(gamma)
    headerless = Headerless.parse(raw_size, packing)
    files = [reconcile.overruled(entry, stated) for entry in expand(inputs, warn=warn)]
    limits.check_frame_count(len(files), files[-1].source)
    reconcile.warn_of_duplicates(files, warn)
    if isolate:
        for entry in files:  # One by one first, so that a crash names its file.
            isolated(entry.source, HEADER_SECONDS, headers, entry.source, headerless)
        seconds = HEADER_SECONDS * len(files)
        frames, warnings = isolated(files[0].source, seconds, _describe, files, exposures, curve, headerless, response)
    else:
        frames, warnings = _describe(files, exposures, curve, headerless, response)
    for message in warnings:
        warn(message)
    return [replace(frame, isolated=isolate) for frame in frames]


def headers(source: str, headerless: Headerless | None = None) -> list[Frame]:
    """The frames of one file as it states them. Reads no pixels."""
    with open_images(source, headerless) as images:
        return [image.frame if isinstance(image, ImageFile) else image for image in images]


def _describe(
    files: list[Entry],
    exposures: Values | None,
    gamma: str | None,
    headerless: Headerless | None,
    response: Response | None,
) -> tuple[list[Frame], list[str]]:
    """The frames and the warnings. A helper process cannot call `warn`, so it returns them."""
    warnings: list[str] = []
    with ExitStack() as opened:
        found: list[Frame | ImageFile] = []
        entries: list[Entry] = []
        for entry in files:
            images = opened.enter_context(open_images(entry.source, headerless))
            if entry.exposure and len(images) > 1:
                raise InputError(f"{entry.source}: holds {len(images)} frames. Give their exposures with --exposures.")
            found += images
            entries += [_completed(entry, image) for image in images]
            limits.check_frame_count(len(found), entry.source)
        entries = reconcile.with_exposures(entries, exposures)
        frames = _as_frames(found, entries, gamma, response, warnings.append)
    return reconcile.reconcile_frames(frames, entries, warnings.append), warnings


def _completed(entry: Entry, image: Frame | ImageFile) -> Entry:
    """The user's entry for an image, with its gaps filled from the attributes of a zarr."""
    if not isinstance(image, ImageFile) or image.stated is None:
        return entry
    own = replace(entry, pattern=image.stated.pattern, black=image.stated.black, white=image.stated.white)
    return replace(reconcile.overruled(own, entry), exposure=entry.exposure or image.stated.exposure)


def _as_frames(
    found: list[Frame | ImageFile], entries: list[Entry], gamma: str | None, response: Response | None, warn: Warn
) -> list[Frame]:
    """Make frames of the plain images. That takes all of them together, and leaves a camera's frames as they are."""
    plain = [image for image in found if isinstance(image, ImageFile)]
    their_entries = [entry for image, entry in zip(found, entries, strict=True) if isinstance(image, ImageFile)]
    pictures = [image.frame.source for image in plain if READERS[image.frame.reader].rank == PICTURE]
    if pictures and len(plain) < len(found):
        raise InputError(f"{pictures[0]}: is a developed picture, and other frames are RAW files. Name only those.")
    if gamma and not plain:
        warn("--gamma is not used, since camera files are linear.")
    made = iter(layers.describe(plain, their_entries, gamma, warn, response))
    return [next(made) if isinstance(image, ImageFile) else image for image in found]


@contextmanager
def open_windows(frame: Frame) -> Iterator[Any]:
    """A frame that slices like an array, from any thread. Memory is bounded if the frame is `windowed`."""
    reader = READERS[frame.reader]
    if reader.plain:
        with reader.load().open_image_files(frame.source) as images:
            yield linear_windows(frame, images[frame.page])
    else:
        with nullcontext(decode(frame)[0]) if reader.native else reader.load().open_image(frame) as image:
            yield image


@contextmanager
def decoding_ahead(frames: Sequence[Frame]) -> Iterator[None]:
    """Decode the first frames in a thread, so that `decode` finds them ready. Only for a process with one job."""
    pool, room = ThreadPoolExecutor(1, "decode"), _AHEAD_BYTES
    try:
        for frame in frames:
            room -= prod(frame.layout.image_shape(frame.shape)) * frame.sample_bytes
            if room >= 0 and not frame.windowed and (frame.source, frame.page) not in _ahead:
                _ahead[frame.source, frame.page] = pool.submit(_decode_safely, frame)
        yield
    finally:
        _ahead.clear()
        pool.shutdown(cancel_futures=True)


def decode(frame: Frame) -> tuple[np.ndarray, Frame]:
    """A whole frame, and its description with the levels and the camera's colour filled in."""
    copy, frame = copy_of(frame)
    return np.asarray(values_of(frame, copy)), frame


def copy_of(frame: Frame) -> tuple[np.ndarray, Frame]:
    """As `decode`, but in the smallest form, which `values_of` reads."""
    begun = _ahead.pop((frame.source, frame.page), None)
    return begun.result() if begun and not begun.cancel() else _decode_safely(frame)


def _decode_safely(frame: Frame) -> tuple[np.ndarray, Frame]:
    # A damaged file can crash LibRaw, or make it print. A URL may mean something only to this process.
    native = READERS[frame.reader].native and not is_url(frame.source)
    if frame.windowed or not (frame.isolated or native):
        return _decode(frame)
    seconds = HEADER_SECONDS + _SECONDS_A_MEGAPIXEL * frame.shape[0] * frame.shape[1] / 1e6
    try:
        return isolated(frame.source, seconds, _decode, replace(frame, isolated=False))
    finally:
        if not frame.isolated:  # Whoever asks for isolation stops the helpers when the job ends.
            stop_helpers_soon()


def _decode(frame: Frame) -> tuple[np.ndarray, Frame]:
    if READERS[frame.reader].native:
        image, frame = READERS[frame.reader].load().decode(frame)
        reconcile.check_levels(frame)
        return image, frame
    if frame.coded:
        with READERS[frame.reader].load().open_image_files(frame.source) as images:
            return codes_of(frame, images[frame.page]), frame
    with open_windows(frame) as windows:
        return windows[...], frame
