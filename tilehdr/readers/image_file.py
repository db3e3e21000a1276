"""A plain image as its file holds it, and the linear values of the frame that is made of it."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from tilehdr.box import Box
from tilehdr.formats.windows import Windows, shifted
from tilehdr.readers import layer_colour
from tilehdr.readers.frame_list import Entry
from tilehdr.sensor.frame import Frame

_PIXELS_AT_ONCE = 2**16  # so that the steps of converting stay in the cache
_LARGEST_HALF = 65504.0


@dataclass(frozen=True)
class ImageFile:
    """An image before anyone has said whether it is a mosaic or a developed layer."""

    frame: Frame  # with the stored size and type, and a layout of "Y" or "RGB" unless the file names a pattern
    pixels: Any  # slices as (y, x), or as (y, x, sample) with the colours first; valid while the file is open
    alpha: int | None = None  # which sample
    premultiplied: bool = False
    profile: bytes = b""  # ICC
    position: tuple[int, int] | None = None  # of the top left corner, on the panorama
    canvas: tuple[int, int] | None = None  # the panorama's height and width
    stated: Entry | None = None  # pattern, levels and exposure, from a zarr's attributes

    @property
    def is_float(self) -> bool:
        return np.dtype(self.frame.dtype).kind == "f"

    @property
    def full_scale(self) -> float:
        return 1.0 if self.is_float else float(np.iinfo(self.frame.dtype).max)


def linear_windows(frame: Frame, image: ImageFile) -> Windows:
    """The linear values of a frame, on the scale of the stored ones."""
    return Windows(frame.layout.image_shape(frame.shape), np.dtype(frame.dtype), partial(_read, frame, image))


def _read(frame: Frame, image: ImageFile, box: Box) -> np.ndarray:
    wanted = shifted(box, frame.origin)
    present = wanted.intersect(Box.of(image.frame.shape))
    shape = frame.layout.image_shape(box.shape)
    if present.empty:
        return np.full(shape, np.nan, np.float32)
    stored = image.pixels[present.slices]
    if stored.dtype.kind == "u" and (stored.shape, stored.dtype, frame.encoding) == (shape, frame.dtype, "linear"):
        return stored
    window = np.empty(shape, frame.dtype) if present == wanted else np.full(shape, np.nan, np.float32)
    target = window[present.relative_to(wanted).slices]
    step = max(1, _PIXELS_AT_ONCE // present.shape[1])
    for top in range(0, len(stored), step):
        target[top : top + step] = _linear(frame, image, stored[top : top + step])
    return window


def _linear(frame: Frame, image: ImageFile, stored: np.ndarray) -> np.ndarray:
    samples = stored.reshape(*stored.shape[:2], -1)
    values = samples[..., : 3 if frame.layout.planes == 3 else 1]
    full = image.full_scale
    if image.alpha is not None:
        opacity = samples[..., image.alpha, None] / np.float32(full)
        covered = opacity >= 0.5
        if image.premultiplied:
            values = values / np.where(covered, opacity, 1)
    if frame.encoding != "linear":
        values = _decoded(values, full, layer_colour.curve(frame.encoding, image.profile))
    if stored.dtype.kind == "f" and np.isinf(values).any():  # half floats overflow in the sun
        values = np.where(np.isinf(values), np.where(values > 0, _LARGEST_HALF, np.nan), values)
    if image.alpha is not None and not covered.all():
        values = np.where(covered, values, np.float32(np.nan))
    return values.reshape(frame.layout.image_shape(stored.shape))


def _decoded(values: np.ndarray, full: float, curve: np.ndarray) -> np.ndarray:
    if values.dtype in (np.uint8, np.uint16):
        return curve[:: (len(curve) - 1) // int(full)].take(values) * np.float32(full)
    return full * np.interp(values, np.linspace(0, full, len(curve)), curve)
