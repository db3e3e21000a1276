"""Read DNG files by their tags, at full precision: mosaics, linear and monochrome images, and merged results."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np
import tifffile

from tilehdr.box import Box
from tilehdr.errors import InputError
from tilehdr.formats import dng_tags as dng
from tilehdr.formats import exif, limits, opcodes
from tilehdr.formats.ifd import Directory
from tilehdr.formats.sources import damaged, reading
from tilehdr.formats.windows import Windows, per_pixel, shifted
from tilehdr.readers.dng_levels import Levels
from tilehdr.readers.tiff_windows import access, check_page, full_images, open_tiff, page_windows
from tilehdr.sensor.frame import Frame
from tilehdr.sensor.layout import Layout
from tilehdr.sensor.radiance import Radiance


def is_dng(tiff: tifffile.TiffFile) -> bool:
    return dng.DNG_VERSION in tiff.pages.first.tags


def describe(source: str, tiff: tifffile.TiffFile) -> list[Frame]:
    """A frame for each raw image in the file."""
    pages = _raw_images(tiff)
    if not pages:
        raise damaged(source, "it is a DNG without a raw image")
    limits.check_frame_count(len(pages), source)
    main = Directory(tiff, tiff.pages.first.offset)
    return [_describe_page(source, page, index, main) for index, page in enumerate(pages)]


def _raw_images(tiff: tifffile.TiffFile) -> list[Any]:
    return [page for page in full_images(tiff) if page.photometric in (dng.CFA, dng.LINEAR_RAW)]


def _describe_page(source: str, page: Any, index: int, main: Directory) -> Frame:
    check_page(source, page)
    tags = Directory(page.parent, page.offset)
    active, crop = _areas(source, page, tags)
    layout, channels = _layout(source, page, tags, crop)
    levels = Levels(source, page, tags, layout, active, crop)
    camera = dng.read_camera(main, channels)
    for name, (code, _, _) in dng.OPCODE_TAGS.items():
        if kept := opcodes.carried(tags.data(code), active.shape, crop):
            camera.tags[name] = exif.as_text(kept)
    if len(scale := tags.numbers(dng.DEFAULT_SCALE)) == 2 and 0 < scale[0] / 4 < scale[1] < scale[0] * 4:
        camera = replace(camera, pixel_aspect=scale[0] / scale[1])
    windowed, banded = access(source, page, 2 * limits.WHOLE_BYTES) if _interleave(tags) == (1, 1) else (False, False)
    if not windowed:
        limits.check_size(source, (page.imagelength, page.imagewidth), limits.MAX_RAW_PIXELS)
    frame = Frame(
        source,
        crop.shape,
        layout,
        "DNG",
        windowed,
        page=index,
        black=levels.black,
        white=levels.white,
        noise_profile=_noise_profile(tags if dng.NOISE_PROFILE in tags else main, layout, channels),
        camera=camera,
        dtype=levels.dtype.name,
        banded=banded,
        origin=(active.top + crop.top, active.left + crop.left),
    )
    frame = exif.with_exif(frame, main)
    if page.offset != page.parent.pages.first.offset:  # each of several frames may have its own settings
        frame = exif.with_exif(frame, tags)
    return frame


def _areas(source: str, page: Any, tags: Directory) -> tuple[Box, Box]:
    """The sensor's active area in the stored image, and the picture within that area."""
    stored = Box(0, 0, page.imagelength, page.imagewidth)
    corners = tags.integers(dng.ACTIVE_AREA)
    active = Box(*corners).intersect(stored) if len(corners) == 4 else stored
    crop = Box.of(active.shape)
    origin, size = tags.integers(dng.CROP_ORIGIN) or [0, 0], tags.integers(dng.CROP_SIZE)
    if len(origin) == len(size) == 2 and min(size) > 0:
        crop = Box(origin[1], origin[0], origin[1] + size[1], origin[0] + size[0]).intersect(crop)
    if crop.empty:
        raise damaged(source, "its crop lies outside the image")
    return active, crop


def _layout(source: str, page: Any, tags: Directory, crop: Box) -> tuple[Layout, str]:
    """The layout at the crop's corner, and the colours in the order of the file's matrices."""
    if page.photometric == dng.LINEAR_RAW and page.samplesperpixel in (1, 3):
        colours = "RGB" if page.samplesperpixel == 3 else "Y"
        return Layout(colours), colours
    repeat, pattern = tags.integers(dng.CFA_REPEAT) or [2, 2], tags.integers(dng.CFA_PATTERN)
    codes = tags.integers(dng.CFA_COLOURS) or [0, 1, 2]
    if not set(pattern) <= set(codes) and set(pattern) <= set(range(len(codes))):
        pattern = [codes[plane] for plane in pattern]  # some writers number the planes, not the colours
    if (
        page.samplesperpixel != 1
        or tags.number(dng.CFA_LAYOUT, 1) != 1
        or len(repeat) != 2
        or not 0 < math.lcm(*repeat) <= 8
        or len(pattern) != math.prod(repeat)
        or not set(pattern) <= set(codes) <= set(range(len(dng.COLOUR_CODES)))
    ):
        raise InputError(
            f"{source}: the colour filter pattern is missing, staggered or of a kind that is not supported. "
            "Convert the file to a linear (demosaiced) DNG."
        )
    if len(set(pattern)) == 1:
        return Layout("Y"), "Y"
    cell, side = np.reshape(pattern, repeat), np.arange(math.lcm(*repeat))
    sites = cell[np.ix_((side + crop.top) % repeat[0], (side + crop.left) % repeat[1])]
    return Layout("".join(dng.COLOUR_CODES[code] for code in sites.flat)), "".join(dng.COLOUR_CODES[c] for c in codes)


def _noise_profile(tags: Directory, layout: Layout, channels: str) -> tuple[tuple[float, float], ...] | None:
    numbers = tags.numbers(dng.NOISE_PROFILE)
    if len(numbers) not in (2, 2 * len(channels)) or min(numbers[::2]) <= 0:
        return None
    places = [2 * channels.index(colour) % len(numbers) for colour in layout.colours]
    return tuple((numbers[place], numbers[place + 1]) for place in places)


def _interleave(tags: Directory) -> tuple[int, int]:
    return max(1, int(tags.number(dng.ROW_INTERLEAVE))), max(1, int(tags.number(dng.COLUMN_INTERLEAVE)))


def _deinterleaved(stored: np.ndarray, factors: tuple[int, int]) -> np.ndarray:
    """Put back in order the rows and columns that were stored field by field."""
    for axis, factor in enumerate(factors):
        if factor > 1:
            natural = np.argsort(np.arange(stored.shape[axis]) % factor, kind="stable")
            stored = stored.take(np.argsort(natural), axis)
    return stored


@contextmanager
def open_image(frame: Frame) -> Iterator[Windows]:
    with open_tiff(frame.source) as tiff:
        with reading(frame.source):
            page = _raw_images(tiff)[frame.page]
            tags = Directory(tiff, page.offset)
            levels = Levels(frame.source, page, tags, frame.layout, *_areas(frame.source, page, tags))
            stored: Any = page_windows(frame.source, page)
            if (factors := _interleave(tags)) != (1, 1):
                stored = _deinterleaved(stored[...], factors)

        def read(box: Box) -> np.ndarray:
            with reading(frame.source):
                return levels.linear(stored[shifted(box, frame.origin).slices], box)

        yield Windows(frame.layout.image_shape(frame.shape), levels.dtype, read)


def open_merged(path: str | PathLike[str]) -> Radiance:
    """A merged DNG, from tilehdr or another program, whose pixels are read when they are sliced."""
    source = str(path)
    with open_tiff(source) as tiff, reading(source):
        if not is_dng(tiff):
            raise InputError(f"{source}: not a DNG. Give a .dng or .zarr result of `tilehdr merge`.")
        frame = describe(source, tiff)[0]
        page = _raw_images(tiff)[0]
        by_windows = frame.windowed or (page.is_tiled and _interleave(Directory(tiff, page.offset)) == (1, 1))
        xmp = Directory(tiff, tiff.pages.first.offset).data(dng.XMP)
    own = dict(re.findall(rb"tilehdr:(\w+)(?:=[\"']|>)(\w{1,9})", xmp))
    if own.get(b"Version", b"").isdigit() and int(own[b"Version"]) > dng.RESULT_VERSION:
        raise InputError(f"{source}: written by a newer tilehdr. Upgrade to read it.")
    shape = frame.layout.image_shape(frame.shape)
    pixels = Windows(shape, np.dtype(np.float32), lambda box: _read_light(frame, box))
    return Radiance(
        pixels if by_windows else pixels[...],
        frame.layout,
        replace(frame.camera, baseline_exposure=0.0),
        clip=(1.0,) * frame.layout.planes,
        brightness=2**frame.camera.baseline_exposure,
        seconds=frame.seconds,
        iso=frame.iso,
        f_number=frame.f_number,
        wrap=own.get(b"Wrap") == b"True",
    )


def _read_light(frame: Frame, box: Box) -> np.ndarray:
    with open_image(frame) as image:
        values = image[box.slices]
    black, white = (per_pixel(levels, frame.layout, box) for levels in (frame.black, frame.white))
    return np.nan_to_num((values - black) / (white - black), copy=False)
