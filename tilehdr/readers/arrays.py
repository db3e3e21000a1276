"""Frames that are NumPy, Dask, xarray or zarr arrays. Lazy ones stay lazy."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from tilehdr.box import Box
from tilehdr.errors import InputError
from tilehdr.formats import limits
from tilehdr.formats.quantities import Values
from tilehdr.formats.sources import reading
from tilehdr.formats.windows import Windows
from tilehdr.readers import layers, reconcile
from tilehdr.readers.stored import Stored
from tilehdr.sensor.frame import Frame, Warn
from tilehdr.sensor.layout import Layout

_COLOUR_AXES = ("c", "channel", "channels", "band", "colour", "color", "rgb")


def describe_array(
    array: Any,
    *,
    exposures: Values | None = None,
    pattern: str | None = None,
    black: Values | None = None,
    white: Values | None = None,
    gamma: str | float | None = None,
    warn: Warn,
) -> list[Frame]:
    """The frames of a (frame, y, x) or (frame, y, x, 3) array, or of a list of images.

    An xarray's coordinate `exposure` and its attributes `pattern`, `black` and `white` stand in for the arguments.
    """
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
    frames = layers.describe(images, entries, "linear" if gamma is None else gamma, warn)
    return reconcile.settle(frames, entries, warn)


def array_windows(array: Any, frames: Sequence[Frame]) -> list[Windows]:
    """For each frame of `describe_array`, a view that slices to NumPy and can be pickled."""
    return [layers.windows(frame, image) for frame, image in zip(frames, _split(array), strict=True)]


def _split(array: Any) -> list[Stored]:
    if not isinstance(array, list | tuple):
        return stored_frames(array, "array", getattr(array, "dims", None))
    if not array:
        raise InputError("The list of frames is empty. Give at least one.")
    named = [stored_frames(item, f"array {index}", getattr(item, "dims", None)) for index, item in enumerate(array)]
    return [image for images in named for image in images]


def stored_frames(array: Any, source: str, axes: Sequence[Any] | None) -> list[Stored]:
    """The images in one array. `axes` are the names of its dimensions, where it has any."""
    if hasattr(array, "dims") and hasattr(array, "data"):
        array = array.data if array.chunks else array.variable
    if not hasattr(array, "dtype") or np.dtype(array.dtype).kind not in "uif":
        raise InputError(f"{source}: not an array of numbers. Give paths, or NumPy, Dask or xarray arrays.")
    stack, y, x, colour = _find_axes(source, array.shape, axes)
    shape = array.shape[y], array.shape[x]
    samples = () if colour is None else (array.shape[colour],)
    count = 1 if stack is None else array.shape[stack]
    limits.check_size(source, shape)
    limits.check_frame_count(count, source)
    if not count:
        raise InputError(f"{source}: holds no frames. Give at least one.")
    layout, dtype = Layout("RGB" if samples >= (3,) else "Y"), np.dtype(array.dtype)
    return [
        Stored(
            Frame(source, shape, layout, "array", windowed=True, page=page, dtype=dtype.name),
            Windows(shape + samples, dtype, partial(_read, source, array, (stack, y, x, colour), page)),
            alpha=3 if samples == (4,) else None,
        )
        for page in range(count)
    ]


def _find_axes(
    source: str, shape: tuple[int, ...], names: Sequence[Any] | None
) -> tuple[int | None, int, int, int | None]:
    """Which axes count frames, rows, columns and colours."""
    labels, axes = [str(name).lower() for name in names or ()], list(range(len(shape)))
    colour = next((axis for axis, label in enumerate(labels) if label in _COLOUR_AXES), None)
    if colour is None and (len(shape) == 4 or (len(shape) == 3 and shape[2] in (1, 3, 4) and "x" not in labels)):
        colour = axes[-1]
    others = [axis for axis in axes if axis != colour]
    if len(others) not in (2, 3) or (colour is not None and shape[colour] not in (1, 3, 4)):
        raise InputError(f"{source}: the shape {shape} is not that of frames. Give (frame, y, x) or (frame, y, x, 3).")
    y, x = (labels.index("y"), labels.index("x")) if {"y", "x"} <= set(labels) else others[-2:]
    return next((axis for axis in others if axis not in (y, x)), None), y, x, colour


def _read(source: str, array: Any, axes: tuple[int | None, int, int, int | None], page: int, box: Box) -> np.ndarray:
    stack, y, x, colour = axes
    index = {stack: page, y: box.slices[0], x: box.slices[1], colour: slice(None)}
    key = tuple(index[axis] for axis in range(array.ndim))
    with reading(source):
        window = array[key]
    if hasattr(window, "dask"):
        window = window.compute(scheduler="synchronous")  # the caller is already one task among many
    kept = [axis for axis in (y, x, colour) if axis is not None]
    return np.asarray(window).transpose([sorted(kept).index(axis) for axis in kept])
