"""OpenEXR layers, read by windows through OpenImageIO."""

import shutil
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import OpenImageIO

from tilehdr.box import Box
from tilehdr.errors import InputError
from tilehdr.formats import limits
from tilehdr.formats.windows import Windows
from tilehdr.readers.image_file import ImageFile
from tilehdr.readers.layer_colour import camera_of_chromaticities
from tilehdr.sensor.frame import Camera, Frame
from tilehdr.sensor.layout import Layout
from tilehdr.storage.sources import damaged, is_url, open_source, reading, size_of

_BAND_BYTES = 2**24  # of scan lines read at once
_PIXELS_PER_BYTE = 20_000  # beyond what any EXR compression reaches on an empty layer


@contextmanager
def open_image_files(source: str) -> Iterator[list[ImageFile]]:
    with ExitStack() as stack:
        path = Path(source)
        with open_source(source) as file, reading(source):
            size = size_of(file)
            if _needs_copy(source):
                path = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="tilehdr-")), "layer.exr")
                with path.open("wb") as copy:
                    shutil.copyfileobj(file, copy)
        OpenImageIO.attribute("limits:imagesize_MB", 0)  # its limit guards whole-image reads
        with reading(source):  # Its message may quote bytes that are no text.
            image = OpenImageIO.ImageInput.open(str(path))
            if image is None:
                raise damaged(source, OpenImageIO.geterror().strip()[-200:] or "its header cannot be read")
            stack.callback(image.close)
            stored = _stored(source, image, size)
        yield [stored]


def _needs_copy(source: str) -> bool:
    """OpenImageIO reads only local files, whose names are valid Unicode."""
    return is_url(source) or not source.isprintable()


def _stored(source: str, image: Any, size: int) -> ImageFile:
    spec = image.spec()
    shape, names = (spec.height, spec.width), list(spec.channelnames)
    limits.check_size(source, shape)
    if shape[0] * shape[1] > _PIXELS_PER_BYTE * size:
        raise limits.too_short(source, shape, size)
    colours = ["R", "G", "B"] if {"R", "G", "B"} <= set(names) else [name for name in names if name != "A"]
    if spec.deep or (len(colours) != 1 and colours != ["R", "G", "B"]):
        raise InputError(f"{source}: the channels {', '.join(names)[:80]} cannot be merged. Export RGB or grey layers.")
    channels = [names.index(name) for name in (*colours, "A") if name in names]
    windowed = 4 * len(channels) * shape[0] * shape[1] > limits.WHOLE_BYTES
    chromaticities = spec.getattribute("chromaticities")
    frame = Frame(
        source,
        shape,
        Layout("RGB" if len(colours) == 3 else "Y"),
        "EXR",
        windowed,
        seconds=limits.plausible_setting(spec.get_float_attribute("ExposureTime")),
        iso=limits.plausible_setting(spec.get_float_attribute("isoSpeed")),
        f_number=limits.plausible_setting(spec.get_float_attribute("FNumber")),
        camera=camera_of_chromaticities(chromaticities) if chromaticities else Camera(),
        dtype="float32",
        merged=spec.get_string_attribute("Software") == "tilehdr",
        banded=windowed and (not spec.tile_width or _needs_copy(source)),
    )
    lock = threading.Lock()

    def read(box: Box) -> np.ndarray:
        window = np.empty((*box.shape, len(channels)), np.float32)
        for piece in _pieces(spec, box):
            with lock, reading(source):
                values = _read_piece(source, image, piece)
            part = piece.intersect(box)
            window[part.relative_to(box).slices] = values[part.relative_to(piece).slices][..., channels]
        return window

    return ImageFile(
        frame,
        Windows((*shape, len(channels)), np.dtype(np.float32), read),
        alpha=len(colours) if "A" in names else None,
        premultiplied=True,
        position=(spec.y - spec.full_y, spec.x - spec.full_x),
        canvas=(spec.full_height, spec.full_width),
    )


def _pieces(spec: Any, box: Box) -> Iterator[Box]:
    """Runs of whole tiles, or bands of scan lines, that cover `box`."""
    rows, columns = spec.tile_height or max(1, _BAND_BYTES // spec.scanline_bytes()), spec.tile_width or spec.width
    first = box.top // rows * rows if spec.tile_height else box.top
    last = spec.height if spec.tile_height else box.bottom
    for top in range(first, box.bottom, rows):
        right = min(-(-box.right // columns) * columns, spec.width)
        yield Box(top, box.left // columns * columns, min(top + rows, last), right)


def _read_piece(source: str, image: Any, piece: Box) -> np.ndarray:
    spec = image.spec()
    rows = spec.y + piece.top, spec.y + piece.bottom
    if spec.tile_width:
        columns = spec.x + piece.left, spec.x + piece.right
        values = image.read_tiles(0, 0, *columns, *rows, 0, 1, 0, spec.nchannels, "float")
    else:
        values = image.read_scanlines(0, 0, *rows, 0, 0, spec.nchannels, "float")
    if values is None:
        raise damaged(source, image.geterror().strip()[-200:])
    return values.reshape(*piece.shape, -1)
