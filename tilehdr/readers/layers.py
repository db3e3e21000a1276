"""Make frames of plain images: place layers on their canvas, and settle their pattern, curve and colours."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from tilehdr.box import Box
from tilehdr.errors import InputError
from tilehdr.formats import limits
from tilehdr.formats.quantities import Exposure
from tilehdr.formats.windows import shifted
from tilehdr.readers import layer_colour, layer_evidence, layer_response, reconcile
from tilehdr.readers.frame_list import Entry
from tilehdr.readers.image_file import ImageFile, linear_windows
from tilehdr.sensor.frame import Frame, Response, Warn, stated_exposures
from tilehdr.sensor.layout import Layout

_KEPT_TYPES = ("uint8", "uint16", "float32")


def describe(
    images: list[ImageFile], entries: list[Entry], gamma: str | None, warn: Warn, response: Response | None = None
) -> list[Frame]:
    """A frame for each image, with the entry's pattern. The files must still be open.

    `gamma` is a parsed one. `response` stands in for that of these images, so that a series shares one.
    """
    if not images:
        return []
    canvas = _common_canvas(images)
    frames = [_placed(image, entry, canvas) for image, entry in zip(images, entries, strict=True)]
    layout, stated = frames[0].layout, entries[0]
    if layout.planes == 1 and not stated.pattern and frames[0].reader not in ("JPEG", "HEIF"):
        _check_grey(frames, images)
    if layout.is_mosaic and not stated.white:
        _check_depths(images)
    if layout.is_mosaic and not stated.black:
        warn(f"{frames[0].source}: states no black level, so 0 is taken. Give --black if the sensor has another.")
    frames = _with_biases(frames, images, entries)
    is_developed = images[0].profile or frames[0].reader in ("JPEG", "HEIF")
    from_sensor = layout.is_mosaic or (stated.pattern == "Y" and not is_developed)
    alike = len({(frame.shape, frame.layout) for frame in frames}) == 1  # if not, the caller says so
    if from_sensor or not alike:
        white = _deepest_white(frames, images, warn) if gamma not in (None, "linear") and not stated.white else ()
        frames = [_encoded(frame, image, gamma or "linear") for frame, image in zip(frames, images, strict=True)]
        return [replace(frame, white=white or frame.white) for frame in frames]

    exposures = stated_exposures(reconcile.with_settings(frames, entries))
    exposures = exposures if exposures and len(set(exposures)) > 1 else None
    notes: list[str] = []
    found = gamma or layer_evidence.find_encodings(frames, images, exposures, bool(stated.black), notes.append)
    frames = list(map(_encoded, frames, images, [gamma] * len(frames) if gamma else found))
    _check_colours(frames, warn)
    if gamma or stated.black:
        response = None
    elif not response:
        response = layer_response.find_response(frames, images, exposures)
    layer_response.warn_of_assumptions(frames, response, bool(exposures), warn)
    if not response or response.source == "stated":  # Otherwise the curve that was guessed is not the one used.
        for note in notes:
            warn(note)
    return [
        layer_response.with_response(frame, image, response or layer_response.stated_response(frame, image))
        for frame, image in zip(frames, images, strict=True)
    ]


def _check_colours(frames: list[Frame], warn: Warn) -> None:
    first = frames[0]
    for frame in frames if first.camera.xyz_to_camera else ():
        if not np.allclose(frame.camera.xyz_to_camera or 0, first.camera.xyz_to_camera or 0, atol=0.02):
            warn(f"{frame.source}: is in another colour space than {first.source}. Save all frames in one.")
            return


def _with_biases(frames: list[Frame], images: list[ImageFile], entries: list[Entry]) -> list[Frame]:
    """Take the exposures from the compensation, where nothing else states them."""
    biases = [image.bias for image in images if image.bias is not None]
    is_stated = any(frame.seconds or entry.exposure for frame, entry in zip(frames, entries, strict=True))
    if is_stated or len(biases) < len(frames) or len(set(biases)) == 1:
        return frames
    return reconcile.with_settings(frames, [Entry("", Exposure(bias, in_stops=True)) for bias in biases])


def _deepest_white(frames: list[Frame], images: list[ImageFile], warn: Warn) -> tuple[float, ...]:
    """Where the curve of 16-bit mosaics ends: at the top of the fewest bits, in twos, that hold their values."""
    if not frames[0].layout.is_mosaic or images[0].frame.dtype != "uint16":
        return ()
    sampled = (linear_windows(frame, image.loaded()) for frame, image in zip(frames, images, strict=True))
    peak = max(np.nanmax(layer_evidence.sample_bands(windows), initial=0) for windows in sampled)
    white = next(4.0**pairs - 1 for pairs in range(4, 9) if peak < 4**pairs)
    warn(f"No white level is stated, so the curve is taken to end at {white:.0f}. If that is wrong, give --white.")
    return (white,) * frames[0].layout.planes


def _common_canvas(images: list[ImageFile]) -> tuple[int, int] | None:
    """For layers that have a place but do not say how large the panorama is: a size that holds them all."""
    if not any(image.position and any(image.position) for image in images):
        return None
    corners = [np.add(image.position or (0, 0), image.frame.shape) for image in images]
    height, width = np.max(corners, axis=0).tolist()
    return next((image.canvas for image in images if image.canvas), (height, width))


def _placed(image: ImageFile, entry: Entry, canvas: tuple[int, int] | None) -> Frame:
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
    channels = "RGB" if set(layout.colours) == set("RGB") else layout.distinct_colours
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


def _check_depths(images: list[ImageFile]) -> None:
    """One white level is guessed for all mosaics, and an 8-bit one among deeper ones would never seem to clip."""
    shallow = [image.frame.source for image in images if image.frame.dtype == "uint8"]
    if 0 < len(shallow) < len(images):
        raise InputError(
            f"{shallow[0]}: has 8 bits, and other frames have more. Export all in one way, "
            "or give each its black and white level in a CSV."
        )


def _check_grey(frames: list[Frame], images: list[ImageFile]) -> None:
    """Refuse a mosaic whose pattern was forgotten, which would give a grey picture full of squares."""
    for index in sorted({0, len(frames) // 2, len(frames) - 1}):
        frame = frames[index]
        if frame.layout.planes == 1 and layer_evidence.looks_like_mosaic(linear_windows(frame, images[index].loaded())):
            raise InputError(
                f"{frame.source}: looks like a colour mosaic, but does not name its pattern. "
                "Give --pattern RGGB (or BGGR, GRBG, GBRG), or --pattern mono if it is grey."
            )


def _encoded(frame: Frame, image: ImageFile, encoding: str) -> Frame:
    """Add the curve, the colours and, for a developed image, the white level."""
    camera, planes = frame.camera, frame.layout.planes
    if planes == 3 and camera.xyz_to_camera is None:
        colour = layer_colour.SRGB_CAMERA
        if image.profile:
            with suppress(InputError):  # --gamma has stood in for a profile that cannot be used
                colour = layer_colour.camera_of_profile(frame.source, image.profile)
        camera = replace(camera, xyz_to_camera=colour.xyz_to_camera, neutral=colour.neutral)
    developed = encoding != "linear" or image.alpha is not None or planes == 3
    white = (image.full_scale,) * planes if developed and image.frame.dtype in ("uint8", "uint16") else ()
    dtype = frame.dtype if encoding == "linear" else "float32"
    return replace(frame, white=white, camera=camera, dtype=dtype, encoding=encoding)
