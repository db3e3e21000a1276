"""Make frames of plain images: place layers on their canvas, mark where they have no data, and undo their curve."""

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from tilehdr.box import Box
from tilehdr.errors import InputError
from tilehdr.formats import limits, quantities
from tilehdr.formats.windows import Windows, shifted
from tilehdr.readers import layer_colour
from tilehdr.readers import layer_evidence as evidence
from tilehdr.readers.frame_list import Entry
from tilehdr.readers.stored import Stored
from tilehdr.sensor.frame import Frame, Warn
from tilehdr.sensor.layout import Layout

_KEPT_TYPES = ("uint8", "uint16", "float32")
_PIXELS_AT_ONCE = 2**16  # so that the steps of converting stay in the cache
_MOST_SAMPLED = 7  # layers
_CLEARLY = 0.06  # how much better a curve must fit to replace the usual one
_BENT = 0.25  # the spread, as a fraction of the stops between two layers, that no linear pair shows


def describe(images: list[Stored], entries: list[Entry], gamma: str | float | None, warn: Warn) -> list[Frame]:
    """A frame for each image, with the entry's pattern. The files must still be open."""
    if not images:
        return []
    given = None if gamma is None else quantities.parse_gamma(gamma)
    canvas = _common_canvas(images)
    frames = [_placed(image, entry, canvas) for image, entry in zip(images, entries, strict=True)]
    if frames[0].layout.planes == 1 and not entries[0].pattern:
        _check_grey(frames, images)
    if frames[0].layout.is_mosaic and not entries[0].white:
        _check_depths(images)
    if frames[0].layout.is_mosaic and not entries[0].black:
        warn(f"{frames[0].source}: states no black level, so 0 is taken. Give --black if the sensor has another.")
    alike = len({(frame.shape, frame.layout) for frame in frames}) == 1  # if not, the caller says so
    if given or not alike or frames[0].layout.is_mosaic or (entries[0].pattern == "Y" and not images[0].profile):
        encodings = [given or "linear"] * len(frames)
    else:
        encodings = _find_encodings(frames, images, entries, warn)
    return [_encoded(*parts) for parts in zip(frames, images, encodings, strict=True)]


def _common_canvas(images: list[Stored]) -> tuple[int, int] | None:
    """For layers that have a place but do not say how large the panorama is: a size that holds them all."""
    if not any(image.position and any(image.position) for image in images):
        return None
    corners = [np.add(image.position or (0, 0), image.frame.shape) for image in images]
    height, width = np.max(corners, axis=0).tolist()
    return next((image.canvas for image in images if image.canvas), (height, width))


def _placed(image: Stored, entry: Entry, canvas: tuple[int, int] | None) -> Frame:
    """The frame that shows the stored values, as they are, on the whole canvas."""
    frame, layout = image.frame, image.frame.layout
    if entry.pattern and entry.pattern != "RGB" and layout.planes != 3:
        layout = Layout(entry.pattern)
    top, left = image.position or (0, 0)
    shape = image.canvas or canvas or frame.shape
    limits.check_size(frame.source, shape)
    if shifted(Box.of(frame.shape), (top, left)).intersect(Box.of(shape)).empty:
        raise InputError(f"{frame.source}: the layer lies outside its panorama. Export it again.")
    if top % layout.period or left % layout.period:
        raise InputError(f"{frame.source}: a mosaic cannot be offset by {left}, {top}. Save it without a position.")
    as_stored = image.alpha is None and (shape, top, left) == (frame.shape, 0, 0) and frame.dtype in _KEPT_TYPES
    channels = "RGB" if set(layout.colours) == set("RGB") else "".join(dict.fromkeys(layout.colours))
    grown = shape != frame.shape and 4 * math.prod(layout.image_shape(shape)) > limits.WHOLE_BYTES
    return replace(
        frame,
        shape=shape,
        layout=layout,
        windowed=frame.windowed or grown,
        banded=frame.banded or (grown and not frame.windowed),
        black=(0.0,) * layout.planes,
        camera=replace(frame.camera, channels=channels),
        dtype=frame.dtype if as_stored else "float32",
        origin=(-top, -left),
    )


def _check_depths(images: list[Stored]) -> None:
    """One white level is guessed for all mosaics, and an 8-bit one among deeper ones would never seem to clip."""
    shallow = [image.frame.source for image in images if image.frame.dtype == "uint8"]
    if 0 < len(shallow) < len(images):
        raise InputError(
            f"{shallow[0]}: has 8 bits, and other frames have more. Export all in one way, "
            "or give each its black and white level in a CSV."
        )


def _check_grey(frames: list[Frame], images: list[Stored]) -> None:
    """Refuse a mosaic whose pattern was forgotten, which would give a grey picture full of squares."""
    for index in sorted({0, len(frames) // 2, len(frames) - 1}):
        frame = frames[index]
        if frame.layout.planes == 1 and evidence.looks_like_mosaic(evidence.sample(windows(frame, images[index]))):
            raise InputError(
                f"{frame.source}: looks like a colour mosaic, but does not name its pattern. "
                "Give --pattern RGGB (or BGGR, GRBG, GBRG), or --pattern mono if it is grey."
            )


def _find_encodings(frames: list[Frame], images: list[Stored], entries: list[Entry], warn: Warn) -> list[str]:
    """Each layer's profile or, without one, the common curve that makes the layers proportional."""
    samples = [
        evidence.sample(windows(frame, image)) / _full_scale(image.frame.dtype)
        for frame, image in zip(frames[:_MOST_SAMPLED], images, strict=False)
    ]
    exposures = _stated_exposures(frames, entries)
    first, whole_numbers = images[0], not images[0].frame.dtype.startswith("float")
    candidates = ["linear"]
    if first.profile:
        candidates = [layer_colour.encoding_of_profile(first.frame.source, first.profile)]
    elif whole_numbers and not entries[0].black:
        candidates = _usual_encodings(first.frame, timed=bool(exposures))
    fits = {name: evidence.misfit(samples, exposures, layer_colour.curve(name, first.profile)) for name in candidates}
    costs = {name: sum(fit) + _CLEARLY * (name != candidates[0]) for name, fit in fits.items() if fit}
    best = min(costs, key=costs.__getitem__, default=candidates[0])
    if len(candidates) > 1 and not best == candidates[0] == "linear":
        basis = "as its pixels suggest" if costs else "as is usual"
        name = {"srgb": "sRGB", "linear": "linear"}.get(best, f"gamma {best}")
        warn(f"{first.frame.source}: has no colour profile; read as {name}, {basis}. Give --gamma to say otherwise.")
    if (fit := fits[best]) and fit[0] > _BENT and not entries[0].black:
        warn(
            f"{first.frame.source}: these layers cannot be made linear: shadows and highlights differ between them by "
            "unequal amounts, as after a contrast curve, so tones will be uneven. Export them with a linear curve, "
            "and without exposure correction."
        )
    plain = "linear" if first.profile and not whole_numbers else "srgb" if first.profile else best
    return [
        layer_colour.encoding_of_profile(image.frame.source, image.profile) if image.profile else plain
        for image in images
    ]


def _usual_encodings(frame: Frame, timed: bool) -> list[str]:
    """The likeliest first. A pure power keeps layers proportional, so only stated times tell it from linear."""
    colour = frame.layout.planes == 3
    if timed:
        return ["srgb", "linear", "2.2"] if colour else ["linear", "srgb", "2.2"]
    if colour:
        return ["srgb", "2.2" if frame.dtype == "uint8" else "linear"]  # 8 bits are too few for linear colour
    return ["linear", "srgb"]


def _stated_exposures(frames: list[Frame], entries: list[Entry]) -> list[float] | None:
    exposures = []
    for frame, entry in zip(frames, entries, strict=True):
        if entry.exposure and entry.exposure.in_stops:
            exposures.append(2**entry.exposure.value)
        elif seconds := entry.exposure.value if entry.exposure else frame.seconds:
            exposures.append(seconds * (frame.iso or 1) / (frame.f_number or 1) ** 2)
    return exposures if len(exposures) == len(frames) and len(set(exposures)) > 1 else None


def _encoded(frame: Frame, image: Stored, encoding: str) -> Frame:
    """Add the curve, the colours and, for a developed image, the white level."""
    camera, planes = frame.camera, frame.layout.planes
    if planes == 3 and camera.xyz_to_camera is None:
        colour = layer_colour.SRGB_CAMERA
        if image.profile:
            with suppress(InputError):  # --gamma has stood in for a profile that cannot be used
                colour = layer_colour.camera_of_profile(frame.source, image.profile)
        camera = replace(camera, xyz_to_camera=colour.xyz_to_camera, neutral=colour.neutral)
    developed = encoding != "linear" or image.alpha is not None or planes == 3
    return replace(
        frame,
        white=(_full_scale(image.frame.dtype),) * planes
        if developed and image.frame.dtype in ("uint8", "uint16")
        else (),
        camera=camera,
        dtype=frame.dtype if encoding == "linear" else "float32",
        encoding=encoding,
    )


def _full_scale(dtype: str | np.dtype) -> float:
    return 1.0 if np.dtype(dtype).kind == "f" else float(np.iinfo(dtype).max)


def windows(frame: Frame, image: Stored) -> Windows:
    """The linear values of a frame, on the scale of the stored ones."""
    return Windows(frame.layout.image_shape(frame.shape), np.dtype(frame.dtype), partial(_read, frame, image))


def _read(frame: Frame, image: Stored, box: Box) -> np.ndarray:
    wanted = shifted(box, frame.origin)
    present = wanted.intersect(Box.of(image.frame.shape))
    shape = frame.layout.image_shape(box.shape)
    if present.empty:
        return np.full(shape, np.nan, np.float32)
    stored = image.pixels[present.slices]
    if (stored.shape, stored.dtype, frame.encoding) == (shape, frame.dtype, "linear") and stored.dtype.kind == "u":
        return stored
    window = np.empty(shape, frame.dtype) if present == wanted else np.full(shape, np.nan, np.float32)
    target = window[present.relative_to(wanted).slices]
    step = max(1, _PIXELS_AT_ONCE // present.shape[1])
    for top in range(0, len(stored), step):
        target[top : top + step] = _linear(frame, image, stored[top : top + step])
    return window


def _linear(frame: Frame, image: Stored, stored: np.ndarray) -> np.ndarray:
    samples = stored.reshape(*stored.shape[:2], -1)
    values = samples[..., : 3 if frame.layout.planes == 3 else 1]
    full = _full_scale(stored.dtype)
    if image.alpha is not None:
        opacity = samples[..., image.alpha, None] / np.float32(full)
        covered = opacity >= 0.5
        if image.premultiplied:
            values = values / np.where(covered, opacity, 1)
    if frame.encoding != "linear":
        values = _decoded(values, full, layer_colour.curve(frame.encoding, image.profile))
    if stored.dtype.kind == "f" and np.isinf(values).any():  # half floats overflow in the sun
        largest = min(float(np.finfo(stored.dtype).max), 65504.0)
        values = np.where(np.isinf(values), np.where(values > 0, largest, np.nan), values)
    if image.alpha is not None and not covered.all():
        values = np.where(covered, values, np.float32(np.nan))
    return values.reshape(frame.layout.image_shape(stored.shape))


def _decoded(values: np.ndarray, full: float, curve: np.ndarray) -> np.ndarray:
    if values.dtype in (np.uint8, np.uint16):
        return curve[:: (len(curve) - 1) // int(full)].take(values) * np.float32(full)
    return full * np.interp(values, np.linspace(0, full, len(curve)), curve)
