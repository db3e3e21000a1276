"""Make frames of plain images: place layers on their canvas, mark where they have no data, and undo their curve."""

from dataclasses import replace
from functools import partial

import numpy as np

from tilehdr.box import Box
from tilehdr.errors import InputError
from tilehdr.formats import layer_colour, limits, quantities
from tilehdr.formats.frame_list import Entry
from tilehdr.formats.stored import Stored
from tilehdr.formats.windows import Windows, shifted
from tilehdr.sensor.frame import Frame, Warn
from tilehdr.sensor.layout import Layout

_KEPT_TYPES = ("uint8", "uint16", "float32")


def describe(images: list[Stored], entries: list[Entry], gamma: str | float | None, warn: Warn) -> list[Frame]:
    """A frame for each image. The files must still be open."""
    encoding = None if gamma is None else quantities.parse_gamma(gamma)
    canvas = _common_canvas(images)
    frames = [_frame(image, entry, canvas, encoding) for image, entry in zip(images, entries, strict=True)]
    if bare := [
        frame for frame, entry in zip(frames, entries, strict=True) if frame.layout.is_mosaic and not entry.black
    ]:
        warn(f"{bare[0].source}: states no black level, so 0 is taken. Give --black if the sensor has another.")
    return frames


def _common_canvas(images: list[Stored]) -> tuple[int, int] | None:
    """For layers that have a place but do not say how large the panorama is: a size that holds them all."""
    if not any(image.position and any(image.position) for image in images):
        return None
    corners = [np.add(image.position or (0, 0), image.frame.shape) for image in images]
    height, width = np.max(corners, axis=0).tolist()
    return next((image.canvas for image in images if image.canvas), (height, width))


def _frame(image: Stored, entry: Entry, canvas: tuple[int, int] | None, encoding: str | None) -> Frame:
    frame = image.frame
    layout = (
        Layout(entry.pattern) if entry.pattern and entry.pattern != "RGB" and frame.layout.planes != 3 else frame.layout
    )
    top, left = image.position or (0, 0)
    shape = image.canvas or canvas or frame.shape
    limits.check_size(frame.source, shape)
    if shifted(Box.of(frame.shape), (top, left)).intersect(Box.of(shape)).empty:
        raise InputError(f"{frame.source}: the layer lies outside its panorama. Export it again.")
    if layout.is_mosaic and (top % layout.period or left % layout.period):
        raise InputError(f"{frame.source}: a mosaic cannot be offset by {left}, {top}. Save it without a position.")

    colour = frame.camera
    if layout.is_mosaic:
        encoding = encoding or "linear"
    elif encoding is None and image.profile:
        colour = layer_colour.camera_of_profile(frame.source, image.profile)
        straight = np.allclose(layer_colour.curve("profile", image.profile), layer_colour.curve("linear"), atol=1e-3)
        encoding = "linear" if straight else "profile"
    elif encoding is None:
        encoding = "srgb" if layout.planes == 3 and frame.dtype.startswith("uint") else "linear"
    if layout.planes == 3 and colour.xyz_to_camera is None:
        colour = layer_colour.SRGB_CAMERA
    channels = "RGB" if set(layout.colours) == set("RGB") else "".join(dict.fromkeys(layout.colours))
    camera = replace(frame.camera, channels=channels)
    if layout.planes == 3:
        camera = replace(camera, xyz_to_camera=colour.xyz_to_camera, neutral=colour.neutral)

    as_stored = image.alpha is None and encoding == "linear" and (shape, top, left) == (frame.shape, 0, 0)
    developed = encoding != "linear" or image.alpha is not None or layout.planes == 3
    return replace(
        frame,
        shape=shape,
        layout=layout,
        windowed=frame.windowed or 4 * np.prod(layout.image_shape(shape)).item() > 4 * limits.WHOLE_BYTES,
        black=(0.0,) * layout.planes,
        white=(_full_scale(frame.dtype),) * layout.planes if developed and frame.dtype in ("uint8", "uint16") else (),
        camera=camera,
        dtype=frame.dtype if as_stored and frame.dtype in _KEPT_TYPES else "float32",
        origin=(-top, -left),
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
    if present == wanted:
        return _linear(frame, image, image.pixels[present.slices])
    window = np.full(frame.layout.image_shape(box.shape), np.nan, np.float32)
    if not present.empty:
        window[present.relative_to(wanted).slices] = _linear(frame, image, image.pixels[present.slices])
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
    if image.alpha is not None:
        values = np.where(covered, values, np.float32(np.nan))
    return np.ascontiguousarray(values, frame.dtype).reshape(frame.layout.image_shape(stored.shape))


def _decoded(values: np.ndarray, full: float, curve: np.ndarray) -> np.ndarray:
    if values.dtype == np.uint16:
        return (curve * np.float32(full))[values]
    return full * np.interp(values, np.linspace(0, full, len(curve)), curve)
