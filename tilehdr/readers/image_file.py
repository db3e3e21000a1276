"""A plain image as its file holds it, and the linear values of the frame that is made of it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any

import numpy as np

from tilehdr.box import Box, Grid
from tilehdr.formats.windows import Windows, shifted
from tilehdr.readers import layer_colour
from tilehdr.readers.frame_list import Entry
from tilehdr.sensor.frame import Frame, Response

_PIXELS_AT_ONCE = 2**16  # so that the steps of converting stay in the cache
_LARGEST_HALF = 65504.0
# Compression scatters the codes at the rim of a clipped area. Within two pixels of the top codes, a sample is taken to
# be clipped too if it lies this many codes below the top: the first number beside one such, the second amid them.
_FRINGE, _TOP_CODES, _FRINGE_CODES = 2, 3, (12, 52)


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
    encoding: str = ""  # the transfer curve, where the file or its format states one without a profile
    lossy: bool = False  # compressed, so that even deep samples are as coarse as those of 8 bits
    bias: float | None = None  # the camera's exposure compensation, in stops
    preview: Callable[[int], np.ndarray] | None = None  # a quick copy, reduced by at most 2, 4 or 8

    def loaded(self) -> "ImageFile":
        """With its pixels in memory, if each read would decode them all."""
        return self if self.frame.windowed else replace(self, pixels=self.pixels[...])

    @property
    def is_float(self) -> bool:
        return np.dtype(self.frame.dtype).kind == "f"

    @property
    def full_scale(self) -> float:
        return 1.0 if self.is_float else float(np.iinfo(self.frame.dtype).max)


def linear_windows(frame: Frame, image: ImageFile) -> Windows:
    """The linear values of a frame, on the scale of the stored ones."""
    return Windows(frame.layout.image_shape(frame.shape), np.dtype(frame.dtype), partial(_read, frame, image))


def codes_of(frame: Frame, image: ImageFile) -> np.ndarray:
    """The stored values of a `coded` frame."""
    return _with_clipped_fringe(frame, image, Box.of(frame.shape))


def values_of(frame: Frame, copy: Any) -> Any:
    """The linear values in a copy of a frame, which slices like an array."""
    if not (frame.coded and frame.response):
        return copy
    curve = _response_curve(frame.response)
    return Windows(copy.shape, np.dtype(frame.dtype), lambda box: _decoded(copy[box.slices], 255, curve))


def _read(frame: Frame, image: ImageFile, box: Box) -> np.ndarray:
    wanted = shifted(box, frame.origin)
    present = wanted.intersect(Box.of(image.frame.shape))
    shape = frame.layout.image_shape(box.shape)
    if present.empty:
        return np.full(shape, np.nan, np.float32)
    stored = _with_clipped_fringe(frame, image, present)
    if stored.dtype.kind == "u" and (stored.shape, stored.dtype, frame.encoding) == (shape, frame.dtype, "linear"):
        return stored
    window = np.empty(shape, frame.dtype) if present == wanted else np.full(shape, np.nan, np.float32)
    target = window[present.relative_to(wanted).slices]
    step = max(1, _PIXELS_AT_ONCE // present.shape[1])
    for top in range(0, len(stored), step):
        target[top : top + step] = _linear(frame, image, stored[top : top + step])
    return window


def _with_clipped_fringe(frame: Frame, image: ImageFile, box: Box) -> np.ndarray:
    """Stored values in which the ringing beside clipped samples is clipped too."""
    may_ring = frame.response and (image.lossy or frame.response.source != "stated")  # or is a copy of a JPEG
    if not frame.response or not may_ring or image.is_float or frame.banded:  # Bands must not overlap.
        return image.pixels[box.slices]
    around = box.grow(_FRINGE).intersect(Box.of(image.frame.shape))
    stored, code = np.asarray(image.pixels[around.slices]), image.full_scale / 255
    top, planes = np.argmax(frame.response.light), frame.layout.planes
    lowest = code * (top - np.interp(np.arange(256), (1, (2 * _FRINGE + 1) ** 2), _FRINGE_CODES))
    lowest[0] = image.full_scale
    clipped, whole = stored.copy(), Box.of(stored.shape)
    for band in Grid.over(whole, max(32, _PIXELS_AT_ONCE // whole.right), whole.right):
        wider = band.grow(_FRINGE).intersect(whole)
        colours = np.atleast_3d(stored)[wider.slices][..., :planes]
        fringe = _fringe(colours, int(code * (top - _TOP_CODES)), lowest.astype(stored.dtype))
        target = np.atleast_3d(clipped)[band.slices][..., :planes]
        np.maximum(target, fringe[band.relative_to(wider).slices] * stored.dtype.type(image.full_scale), out=target)
    return clipped[box.relative_to(around).slices]


def _fringe(colours: np.ndarray, top: int, lowest: np.ndarray) -> np.ndarray:
    """Which samples count as clipped. `lowest` has the level for each count of neighbours at or above `top`."""
    import cv2  # Helpers that decode RAW files do without it.

    if not (at_top := colours >= top).any():
        return at_top
    window = (2 * _FRINGE + 1,) * 2
    counts = cv2.boxFilter(at_top.view(np.uint8), -1, window, normalize=False, borderType=cv2.BORDER_CONSTANT)
    return colours >= np.atleast_3d(cv2.LUT(counts, lowest))


def _linear(frame: Frame, image: ImageFile, stored: np.ndarray) -> np.ndarray:
    samples = stored.reshape(*stored.shape[:2], -1)
    values = samples[..., : 3 if frame.layout.planes == 3 else 1]
    full = image.full_scale
    if image.alpha is not None:
        opacity = samples[..., image.alpha, None] / np.float32(full)
        covered = opacity >= 0.5
        if image.premultiplied:
            values = values / np.where(covered, opacity, 1)
    if frame.response:
        values = _decoded(values, full, _response_curve(frame.response))
    elif frame.encoding != "linear" and frame.layout.is_mosaic and frame.white:  # whose samples seldom fill their type
        black, white = min(frame.black), max(frame.white)
        curve = layer_colour.curve(frame.encoding)
        values = black + (white - black) * np.interp(values, np.linspace(black, white, len(curve)), curve)
    elif frame.encoding != "linear":
        values = _decoded(values, full, layer_colour.curve(frame.encoding, image.profile))
    if stored.dtype.kind == "f" and np.isinf(values).any():  # half floats overflow in the sun
        values = np.where(np.isinf(values), np.where(values > 0, _LARGEST_HALF, np.nan), values)
    if image.alpha is not None and not covered.all():
        values = np.where(covered, values, np.float32(np.nan))
    return values.reshape(frame.layout.image_shape(stored.shape))


@lru_cache(4)
def _response_curve(response: Response) -> np.ndarray:
    """A table as from `layer_colour.curve`."""
    values = layer_colour.curve("linear")
    codes = layer_colour.to_srgb(values) if response.of_linear else values
    return np.interp(codes, np.linspace(0, 1, len(response.light)), response.light).astype(np.float32)


def _decoded(values: np.ndarray, full: float, curve: np.ndarray) -> np.ndarray:
    if values.dtype == np.uint8:
        import cv2  # Its look-up is several times as fast as NumPy's.

        return cv2.LUT(values, curve[:: (len(curve) - 1) // 255] * np.float32(full)).reshape(values.shape)
    if values.dtype == np.uint16:
        return curve.take(values) * np.float32(full)
    return full * np.interp(values, np.linspace(0, full, len(curve)), curve)
