"""Reconcile what the files state with what the user says, and the frames with each other."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from statistics import mode

from tilehdr.errors import InputError
from tilehdr.formats import quantities
from tilehdr.formats.quantities import Exposure, Values
from tilehdr.formatting import counted
from tilehdr.readers.frame_list import Entry
from tilehdr.sensor.frame import Frame, Warn, stated_exposures
from tilehdr.sensor.layout import UNKNOWN, Layout


def stated_for_all(pattern: str | None, black: Values | None, white: Values | None) -> Entry:
    return Entry(
        "",
        pattern=None if pattern is None else quantities.parse_pattern(pattern),
        black=() if black is None else quantities.parse_levels(black, "black"),
        white=() if white is None else quantities.parse_levels(white, "white"),
    )


def overruled(entry: Entry, stated: Entry) -> Entry:
    """Put the pattern and the levels that are `stated` above an entry's own."""
    return replace(
        entry,
        pattern=stated.pattern or entry.pattern,
        black=stated.black or entry.black,
        white=stated.white or entry.white,
    )


def with_exposures(entries: list[Entry], exposures: Values | None) -> list[Entry]:
    """Give the exposures to the entries, of which there is one for each frame."""
    if exposures is None:
        return entries
    parsed = quantities.parse_exposures(exposures)
    if len(parsed) != len(entries):
        raise InputError(
            f"--exposures lists {len(parsed)} for {counted(len(entries), 'frame')}. Give one for each frame, in the "
            "frames' order, with semicolons between them if they have decimal commas."
        )
    return [replace(entry, exposure=exposure) for entry, exposure in zip(entries, parsed, strict=True)]


def reconcile_frames(frames: list[Frame], entries: list[Entry], warn: Warn) -> list[Frame]:
    """The frames of one bracket, in which what the user states overrules the files."""
    check_origins(frames, warn)
    frames = [_with_levels(_with_pattern(frame, entry), entry) for frame, entry in zip(frames, entries, strict=True)]
    _check_alike(frames)
    frames = with_settings(frames, entries)
    # A camera that points straight up or down cannot tell how it is held; the pixels do not turn.
    orientation = mode(frame.camera.orientation for frame in frames)
    return [replace(frame, camera=replace(frame.camera, orientation=orientation)) for frame in frames]


def warn_of_duplicates(entries: Sequence[Entry], warn: Warn) -> None:
    for source, count in Counter(entry.source for entry in entries).items():
        if count > 1:
            warn(f"{source}: named {count} times. A copy adds no light and makes the noise look lower than it is.")


def check_origins(frames: Sequence[Frame], warn: Warn) -> None:
    """Refuse an earlier result, which a wildcard finds beside its frames, and warn of a mix of cameras."""
    results = [frame.source for frame in frames if frame.merged]
    if 0 < len(results) < len(frames):
        raise InputError(f"{results[0]}: is an earlier result of tilehdr, not a frame. Name only the frames.")
    cameras = dict.fromkeys(frame.camera.model for frame in frames if frame.camera.model)
    if len(cameras) > 1:
        warn(f"The frames come from different cameras ({', '.join(cameras)}). Check that they belong together.")


def _with_pattern(frame: Frame, entry: Entry) -> Frame:
    own, given = frame.layout, Layout(entry.pattern or frame.layout.colours)
    if UNKNOWN not in own.colours:
        if own.planes != given.planes or set(own.colours) != set(given.colours):
            raise InputError(f"{frame.source}: holds {_kind(own)}, not {_kind(given)}. Leave --pattern out.")
        return replace(frame, layout=given)
    if not given.is_mosaic or set(given.colours) != set(frame.camera.channels):
        raise InputError(
            f"{frame.source}: the colour filter pattern is missing or damaged. Give --pattern, such as RGGB, "
            f"with the camera's colours {frame.camera.channels}."
        )
    is_even = len(set(frame.black)) == 1  # Then the size of the file's cell does not matter.
    if own.planes != given.planes and not is_even:
        raise InputError(f"{frame.source}: its cell has {own.planes} sites. Give --pattern as many letters.")
    black = frame.black[:1] * given.planes if is_even else frame.black
    return replace(frame, layout=given, black=black, white=frame.white[:1] * given.planes)


def _with_levels(frame: Frame, entry: Entry) -> Frame:
    black = _for_planes(frame, entry.black, "black") or frame.black
    white = _for_planes(frame, entry.white, "white") or frame.white
    frame = replace(frame, black=black, white=white)
    check_levels(frame)
    return frame


def check_levels(frame: Frame) -> None:
    for black, white in zip(frame.black, frame.white, strict=False):
        if white <= black:
            raise InputError(
                f"{frame.source}: the white level {white:g} is not above the black level {black:g}. "
                "Give --black and --white in the file's own values."
            )


def _for_planes(frame: Frame, levels: tuple[float, ...], name: str) -> tuple[float, ...]:
    planes = frame.layout.planes
    if len(levels) not in (0, 1, planes):
        raise InputError(
            f"{frame.source}: {len(levels)} {name} levels were given for {_kind(frame.layout)}. "
            f"Give one{f', or {planes} in the order {frame.layout.colours}' if planes > 1 else ''}."
        )
    return levels * planes if len(levels) == 1 else levels


def _kind(layout: Layout) -> str:
    if layout.is_mosaic:
        return f"a mosaic of pattern {layout.colours}"
    return "grey pixels" if layout.planes == 1 else "RGB pixels"


def _check_alike(frames: list[Frame]) -> None:
    """Name the frame that differs from most."""
    usual = mode((frame.shape, frame.layout) for frame in frames)
    model = next(frame for frame in frames if (frame.shape, frame.layout) == usual)
    for frame in frames:
        if frame.shape != model.shape:
            raise InputError(
                f"{frame.source}: its size is {frame.shape[1]}×{frame.shape[0]}, but that of {model.source} is "
                f"{model.shape[1]}×{model.shape[0]}. Merge only frames of one size, from one bracket."
            )
        if frame.layout != model.layout:
            raise InputError(
                f"{frame.source}: holds {_kind(frame.layout)}, but {model.source} holds {_kind(model.layout)}. "
                "Merge only frames from one camera, converted in one way."
            )


def with_settings(frames: list[Frame], entries: list[Entry]) -> list[Frame]:
    """The frames with the time, ISO and aperture that their entries give."""
    frames = [
        replace(frame, iso=entry.iso or frame.iso, f_number=entry.f_number or frame.f_number)
        for frame, entry in zip(frames, entries, strict=True)
    ]
    exposures = [entry.exposure for entry in entries]
    if any(exposure and exposure.in_stops for exposure in exposures):
        return _with_stops(frames, exposures)
    return [
        replace(frame, seconds=exposure.value) if exposure else frame
        for frame, exposure in zip(frames, exposures, strict=True)
    ]


def _with_stops(frames: list[Frame], exposures: list[Exposure | None]) -> list[Frame]:
    """Turn exposures in stops into times. Stops count ISO and aperture in, so the times make up for those."""
    stops = []
    for frame, exposure in zip(frames, exposures, strict=True):
        if not exposure or not exposure.in_stops:
            raise InputError(f"{frame.source}: has no exposure in stops, as others have. Give all of them in one way.")
        stops.append(exposure.value)
    speeds = stated_exposures([replace(frame, seconds=None) for frame in frames]) or [1.0] * len(frames)
    times = [2**stop / speed for stop, speed in zip(stops, speeds, strict=True)]
    anchor = min(range(len(frames)), key=lambda index: abs(stops[index]))  # keeps its own time, if it has one
    scale = (frames[anchor].seconds or 2 ** stops[anchor]) / times[anchor]
    return [replace(frame, seconds=scale * time) for frame, time in zip(frames, times, strict=True)]
