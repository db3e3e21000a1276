"""Make frames of plain images: place layers on their canvas, and settle their pattern, curve and colours."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from tilehdr.box import Box
from tilehdr.errors import InputError
from tilehdr.formats import limits
from tilehdr.formats.windows import shifted
from tilehdr.readers import layer_colour, layer_evidence, reconcile
from tilehdr.readers.frame_list import Entry
from tilehdr.readers.image_file import ImageFile, linear_windows
from tilehdr.sensor.frame import Frame, Warn
from tilehdr.sensor.layout import Layout

_KEPT_TYPES = ("uint8", "uint16", "float32")


def describe(images: list[ImageFile], entries: list[Entry], gamma: str | None, warn: Warn) -> list[Frame]:
    """A frame for each image, with the entry's pattern. `gamma` is a parsed one. The files must still be open."""
    if not images:
        return []
    canvas = _common_canvas(images)
    frames = [_placed(image, entry, canvas) for image, entry in zip(images, entries, strict=True)]
    layout, stated = frames[0].layout, entries[0]
    if layout.planes == 1 and not stated.pattern:
        _check_grey(frames, images)
    if layout.is_mosaic and not stated.white:
        _check_depths(images)
    if layout.is_mosaic and not stated.black:
        warn(f"{frames[0].source}: states no black level, so 0 is taken. Give --black if the sensor has another.")
    from_sensor = layout.is_mosaic or (stated.pattern == "Y" and not images[0].profile)
    alike = len({(frame.shape, frame.layout) for frame in frames}) == 1  # if not, the caller says so
    if gamma or from_sensor or not alike:
        encodings = [gamma or "linear"] * len(frames)
    else:
        exposed = reconcile.with_settings(frames, entries)
        encodings = layer_evidence.find_encodings(exposed, images, bool(stated.black), warn)
    return list(map(_encoded, frames, images, encodings))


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
        if frame.layout.planes == 1 and layer_evidence.looks_like_mosaic(linear_windows(frame, images[index])):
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
