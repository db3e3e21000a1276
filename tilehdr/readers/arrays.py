"""Frames that are NumPy, Dask, xarray or zarr arrays. Lazy ones stay lazy."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from tilehdr.box import Box
from tilehdr.errors import InputError
from tilehdr.formats import limits
from tilehdr.formats.quantities import Values, parse_gamma
from tilehdr.formats.windows import Windows
from tilehdr.readers import layers, reconcile
from tilehdr.readers.image_file import ImageFile, linear_windows
from tilehdr.sensor.frame import Frame, Response, Warn
from tilehdr.sensor.layout import Layout
from tilehdr.storage.sources import reading

_COLOUR_AXES = ("c", "channel", "channels", "band", "colour", "color", "rgb")
_SAMPLES = (1, 3, 4)  # grey, RGB and RGBA


class _Axes(NamedTuple):
    """Which axis of an array counts each of these."""

    frame: int | None
    y: int
    x: int
    colour: int | None


def describe_array(
    array: Any,
    *,
    exposures: Values | None = None,
    pattern: str | None = None,
    black: Values | None = None,
    white: Values | None = None,
    gamma: str | float | None = None,
    raw_size: Values | None = None,
    packing: str | None = None,
    response: Response | None = None,
    warn: Warn,
) -> list[Frame]:
    """The frames of a (frame, y, x) or (frame, y, x, 3) array, or of a list of images.

    An xarray's coordinate `exposure` and its attributes `pattern`, `black` and `white` stand in for the arguments.
    """
    if raw_size or packing:
        warn("raw_size and packing are not used, since arrays have their own shape and type.")
    attributes = getattr(array, "attrs", {})
    if exposures is None and "exposure" in getattr(array, "coords", ()):
        exposures = np.atleast_1d(array.coords["exposure"].values).tolist()
    stated = reconcile.stated_for_all(
        attributes.get("pattern") if pattern is None else pattern,
        attributes.get("black") if black is None else black,
        attributes.get("white") if white is None else white,
    )
    images = _split(array)
    entries = reconcile.with_exposures([stated] * len(images), exposures)
    frames = layers.describe(images, entries, "linear" if gamma is None else parse_gamma(gamma), warn, response)
    return reconcile.reconcile_frames(frames, entries, warn)


def array_windows(array: Any, frames: Sequence[Frame]) -> list[Windows]:
    """For each frame of `describe_array`, a view that slices to NumPy and can be pickled."""
    return [linear_windows(frame, image) for frame, image in zip(frames, _split(array), strict=True)]


def _split(array: Any) -> list[ImageFile]:
    if not isinstance(array, list | tuple):
        return array_files(array, "array", getattr(array, "dims", None))
    if not array:
        raise InputError("The list of frames is empty. Give at least one.")
    named = [array_files(item, f"array {index}", getattr(item, "dims", None)) for index, item in enumerate(array)]
    return [image for images in named for image in images]


def array_files(array: Any, source: str, names: Sequence[Any] | None) -> list[ImageFile]:
    """The images in one array. `names` are those of its dimensions, where it has any."""
    if hasattr(array, "dims") and hasattr(array, "data"):
        array = array.data if array.chunks else array.variable
    if not hasattr(array, "dtype") or np.dtype(array.dtype).kind not in "uif":
        kind = f"an array of {array.dtype}" if hasattr(array, "dtype") else f"of type {type(array).__name__}"
        raise InputError(f"{source}: is {kind}. Give only paths, or only NumPy, Dask or xarray arrays of numbers.")
    axes = _find_axes(source, array.shape, names)
    shape = array.shape[axes.y], array.shape[axes.x]
    samples = () if axes.colour is None else (array.shape[axes.colour],)
    count = 1 if axes.frame is None else array.shape[axes.frame]
    limits.check_size(source, shape)
    limits.check_frame_count(count, source)
    if not count:
        raise InputError(f"{source}: holds no frames. Give at least one.")
    layout = Layout("RGB" if samples in ((3,), (4,)) else "Y")
    dtype = np.dtype(array.dtype)
    return [
        ImageFile(
            Frame(source, shape, layout, "array", windowed=True, page=page, dtype=dtype.name),
            Windows(shape + samples, dtype, partial(_read, source, array, axes, page)),
            alpha=3 if samples == (4,) else None,
        )
        for page in range(count)
    ]


def _find_axes(source: str, shape: tuple[int, ...], names: Sequence[Any] | None) -> _Axes:
    labels = [str(name).lower() for name in names or ()]
    colour = next((axis for axis, label in enumerate(labels) if label in _COLOUR_AXES), None)
    is_one_image = len(shape) == 3 and shape[2] in _SAMPLES and "x" not in labels
    if colour is None and (len(shape) == 4 or is_one_image):
        colour = len(shape) - 1
    others = [axis for axis in range(len(shape)) if axis != colour]
    if len(others) not in (2, 3) or (colour is not None and shape[colour] not in _SAMPLES):
        raise InputError(f"{source}: the shape {shape} is not that of frames. Give (frame, y, x) or (frame, y, x, 3).")
    y, x = (labels.index("y"), labels.index("x")) if {"y", "x"} <= set(labels) else others[-2:]
    frame = next((axis for axis in others if axis not in (y, x)), None)
    return _Axes(frame, y, x, colour)


def _read(source: str, array: Any, axes: _Axes, page: int, box: Box) -> np.ndarray:
    rows, columns = box.slices
    index = {axes.frame: page, axes.y: rows, axes.x: columns, axes.colour: slice(None)}
    with reading(source):
        window = array[tuple(index[axis] for axis in range(array.ndim))]
    if hasattr(window, "dask"):
        window = window.compute(scheduler="synchronous")  # the caller is already one task among many
    kept = [axis for axis in (axes.y, axes.x, axes.colour) if axis is not None]
    return np.asarray(window).transpose([sorted(kept).index(axis) for axis in kept])
