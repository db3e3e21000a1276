"""Reconcile what the files state with what the user says, and the frames with each other."""

from collections import Counter
from dataclasses import replace

from tilehdr.errors import InputError
from tilehdr.formats import quantities
from tilehdr.formats.quantities import Values
from tilehdr.readers.frame_list import Entry
from tilehdr.sensor.frame import Frame, Warn
from tilehdr.sensor.layout import Layout


def stated_for_all(pattern: str | None, black: Values | None, white: Values | None) -> Entry:
    return Entry(
        "",
        pattern=None if pattern is None else quantities.parse_pattern(pattern),
        black=() if black is None else quantities.parse_levels(black, "black"),
        white=() if white is None else quantities.parse_levels(white, "white"),
    )


def with_exposures(entries: list[Entry], exposures: Values | None) -> list[Entry]:
    """Give the exposures to the entries, of which there is one for each frame."""
    if exposures is None:
        return entries
    parsed = quantities.parse_exposures(exposures)
    if len(parsed) != len(entries):
        raise InputError(
            f"--exposures lists {len(parsed)} for {len(entries)} frames. Give one for each frame, in the frames' "
            "order, with semicolons between them if they have decimal commas."
        )
    return [replace(entry, exposure=exposure) for entry, exposure in zip(entries, parsed, strict=True)]


def settle(frames: list[Frame], entries: list[Entry], warn: Warn) -> list[Frame]:
    """The frames of one bracket, each with its entry applied."""
    frames = [apply_entry(frame, entry) for frame, entry in zip(frames, entries, strict=True)]
    _check_alike(frames, warn)
    frames = _apply_stops(frames, entries)
    # A camera that points straight up or down cannot tell how it is held; the pixels do not turn.
    orientation = Counter(frame.camera.orientation for frame in frames).most_common(1)[0][0]
    return [replace(frame, camera=replace(frame.camera, orientation=orientation)) for frame in frames]


def apply_entry(frame: Frame, entry: Entry) -> Frame:
    """Put the user's word above the file's."""
    if entry.pattern and entry.pattern != frame.layout.colours:
        if frame.layout.planes != len(entry.pattern) or set(entry.pattern) != set(frame.layout.colours):
            raise InputError(
                f"{frame.source}: holds {_kind(frame.layout)}, not {_kind(Layout(entry.pattern))}. Leave --pattern out."
            )
        frame = replace(frame, layout=Layout(entry.pattern))
    frame = replace(
        frame,
        black=_for_planes(frame, entry.black, "black") or frame.black,
        white=_for_planes(frame, entry.white, "white") or frame.white,
        seconds=entry.exposure.value if entry.exposure and not entry.exposure.in_stops else frame.seconds,
        iso=entry.iso or frame.iso,
        f_number=entry.f_number or frame.f_number,
    )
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
    return (
        f"a mosaic of pattern {layout.colours}"
        if layout.is_mosaic
        else f"{'grey' if layout.planes == 1 else 'RGB'} pixels"
    )


def _check_alike(frames: list[Frame], warn: Warn) -> None:
    """Name the frame that differs from most."""
    usual = Counter((frame.shape, frame.layout) for frame in frames).most_common(1)[0][0]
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
    cameras = dict.fromkeys(frame.camera.model for frame in frames if frame.camera.model)
    if len(cameras) > 1:
        warn(f"The frames come from different cameras ({', '.join(cameras)}). Check that they belong together.")


def _apply_stops(frames: list[Frame], entries: list[Entry]) -> list[Frame]:
    """Turn exposures in stops into times. Stops count ISO and aperture in, so the times make up for those."""
    exposures = [entry.exposure for entry in entries]
    if not any(exposure and exposure.in_stops for exposure in exposures):
        return frames
    stops = []
    for frame, exposure in zip(frames, exposures, strict=True):
        if not exposure or not exposure.in_stops:
            raise InputError(f"{frame.source}: has no exposure in stops, as others have. Give all of them in one way.")
        stops.append(exposure.value)
    with_iso, with_aperture = all(frame.iso for frame in frames), all(frame.f_number for frame in frames)
    speeds = [
        (frame.iso if with_iso and frame.iso else 1) / (frame.f_number if with_aperture and frame.f_number else 1) ** 2
        for frame in frames
    ]
    anchor = min(range(len(frames)), key=lambda index: abs(stops[index]))
    level = (frames[anchor].seconds or 2 ** stops[anchor]) * speeds[anchor] / 2 ** stops[anchor]
    return [
        replace(frame, seconds=level * 2**stop / speed)
        for frame, stop, speed in zip(frames, stops, speeds, strict=True)
    ]
