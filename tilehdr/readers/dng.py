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
from tilehdr.formats import dng_tags, exif, limits
from tilehdr.formats.ifd import Directory
from tilehdr.formats.windows import Windows, per_pixel, shifted, tiled
from tilehdr.readers.dng_levels import RawLevels
from tilehdr.readers.tiff_windows import access, check_page, full_images, open_tiff, page_windows
from tilehdr.sensor.frame import Camera, Frame
from tilehdr.sensor.layout import UNKNOWN, Layout
from tilehdr.sensor.radiance import Radiance
from tilehdr.storage.sources import damaged, reading

_LETTERS = dict(enumerate(dng_tags.COLOUR_CODES))
_LONGEST_PERIOD = 8  # of a mosaic
_MOST_OBLONG = 4  # times as long as wide, that a pixel can be


def is_dng(tiff: tifffile.TiffFile) -> bool:
    return dng_tags.DNG_VERSION in tiff.pages.first.tags


def describe(source: str, tiff: tifffile.TiffFile) -> list[Frame]:
    """A frame for each raw image in the file."""
    pages = _raw_images(tiff)
    if not pages:
        raise damaged(source, "it is a DNG without a raw image")
    limits.check_frame_count(len(pages), source)
    main = Directory(tiff, tiff.pages.first.offset)
    return [_describe_page(source, page, index, main) for index, page in enumerate(pages)]


def _raw_images(tiff: tifffile.TiffFile) -> list[Any]:
    return [page for page in full_images(tiff) if page.photometric in (dng_tags.CFA, dng_tags.LINEAR_RAW)]


def _describe_page(source: str, page: Any, index: int, main: Directory) -> Frame:
    check_page(source, page)
    tags = Directory(page.parent, page.offset)
    active, crop = _areas(source, page, tags)
    layout, channels = _layout(source, page, tags, crop)
    levels = RawLevels(source, page, tags, layout, active, crop)
    windowed, banded = (False, False) if _is_interleaved(tags) else access(source, page, 2 * limits.WHOLE_BYTES)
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
        noise_profile=_noise_profile(tags if dng_tags.NOISE_PROFILE in tags else main, layout, channels),
        camera=_camera(main, tags, channels, active, crop),
        dtype=levels.dtype.name,
        banded=banded,
        origin=(active.top + crop.top, active.left + crop.left),
        merged="Version" in _own_xmp(main),
    )
    frame = exif.with_exif(frame, main)
    if page.offset != page.parent.pages.first.offset:  # each of several frames may have its own settings
        frame = exif.with_exif(frame, tags)
    return frame


def _camera(main: Directory, tags: Directory, channels: str, active: Box, crop: Box) -> Camera:
    """The camera's colour, with one raw image's corrections and the shape of its pixels."""
    camera = dng_tags.read_camera(main, channels)
    camera.tags.update(dng_tags.read_corrections(main, tags))
    camera = dng_tags.cropped_camera(camera, active.shape, crop)
    scale = tags.numbers(dng_tags.DEFAULT_SCALE)
    if len(scale) == 2 and min(scale) > 0 and max(scale) < _MOST_OBLONG * min(scale):
        return replace(camera, pixel_aspect=scale[0] / scale[1])
    return camera


def _own_xmp(main: Directory) -> dict[str, str]:
    """What a result of tilehdr says of itself, in attributes or, once another program has saved it, in elements."""
    number_or_word = r"\d\.\d{1,17}e[+-]\d\d|\w{1,9}"
    return dict(
        re.findall(rf"tilehdr:(\w+)(?:=[\"']|>)({number_or_word})", main.data(dng_tags.XMP).decode("ascii", "replace"))
    )


def _areas(source: str, page: Any, tags: Directory) -> tuple[Box, Box]:
    """The sensor's active area in the stored image, and the picture within that area."""
    stored = Box(0, 0, page.imagelength, page.imagewidth)
    corners = tags.integers(dng_tags.ACTIVE_AREA)
    active = Box(*corners).intersect(stored) if len(corners) == 4 else stored
    crop = Box.of(active.shape)
    origin, size = tags.integers(dng_tags.CROP_ORIGIN) or [0, 0], tags.integers(dng_tags.CROP_SIZE)
    if len(origin) == len(size) == 2 and min(size) > 0:
        crop = Box(origin[1], origin[0], origin[1] + size[1], origin[0] + size[0]).intersect(crop)
    if crop.empty:
        raise damaged(source, "its crop lies outside the image")
    return active, crop


def _layout(source: str, page: Any, tags: Directory, crop: Box) -> tuple[Layout, str]:
    """The layout at the crop's corner, and the colours in the order of the file's matrices."""
    samples, is_linear = page.samplesperpixel, page.photometric == dng_tags.LINEAR_RAW
    if is_linear and samples in (1, 3):
        colours = "RGB" if samples == 3 else "Y"
        return Layout(colours), colours
    if samples != 1:
        raise InputError(
            f"{source}: a DNG with {samples} samples for each pixel is not supported. Give the camera's own file."
        )
    repeat = tags.integers(dng_tags.CFA_REPEAT) or [2, 2]
    codes = tags.integers(dng_tags.CFA_COLOURS) or [0, 1, 2]
    is_rectangular = tags.number(dng_tags.CFA_LAYOUT, 1) == 1 and len(repeat) == 2 and min(repeat) > 0
    if not is_rectangular or math.lcm(*repeat) > _LONGEST_PERIOD or not set(codes) <= _LETTERS.keys():
        raise InputError(
            f"{source}: the colour filter pattern is staggered or of a kind that is not supported. "
            "Convert the file to a linear (demosaiced) DNG."
        )
    channels, side = "".join(_LETTERS[code] for code in codes), math.lcm(*repeat)
    pattern = _pattern(tags, codes)
    if len(pattern) != math.prod(repeat):
        return Layout(UNKNOWN * max(side, 2) ** 2), channels
    if len(set(pattern)) == 1:
        return Layout("Y"), "Y"
    sites = tiled(np.reshape(pattern, repeat), shifted(Box(0, 0, side, side), (crop.top, crop.left)))
    return Layout("".join(_LETTERS[code] for code in sites.flat)), channels


def _pattern(tags: Directory, codes: list[int]) -> list[int]:
    """The colour code of each site, or none if the tag makes no sense. `codes` are those of the file's planes."""
    pattern = tags.integers(dng_tags.CFA_PATTERN)
    if set(pattern) <= set(codes):
        return pattern
    if set(pattern) <= set(range(len(codes))):  # some writers number the planes, not the colours
        return [codes[plane] for plane in pattern]
    return []


def _noise_profile(tags: Directory, layout: Layout, channels: str) -> tuple[tuple[float, float], ...] | None:
    numbers = tags.numbers(dng_tags.NOISE_PROFILE)
    if len(numbers) not in (2, 2 * len(channels)) or min(numbers[::2]) <= 0 or UNKNOWN in layout.colours:
        return None
    places = [2 * channels.index(colour) % len(numbers) for colour in layout.colours]
    return tuple((numbers[place], numbers[place + 1]) for place in places)


def _interleave(tags: Directory) -> tuple[int, int]:
    return max(1, int(tags.number(dng_tags.ROW_INTERLEAVE))), max(1, int(tags.number(dng_tags.COLUMN_INTERLEAVE)))


def _is_interleaved(tags: Directory) -> bool:
    return _interleave(tags) != (1, 1)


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
            levels = RawLevels(frame.source, page, tags, frame.layout, *_areas(frame.source, page, tags))
            stored: Any = page_windows(frame.source, page)
            if _is_interleaved(tags):
                stored = _deinterleaved(stored[...], _interleave(tags))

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
        by_windows = frame.windowed or (page.is_tiled and not _is_interleaved(Directory(tiff, page.offset)))
        own = _own_xmp(Directory(tiff, tiff.pages.first.offset))
    if UNKNOWN in frame.layout.colours:
        raise InputError(f"{source}: states no colour filter pattern. Use `tilehdr merge` with --pattern.")
    if own.get("Version", "").isdigit() and int(own["Version"]) > dng_tags.RESULT_VERSION:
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
        wrap=own.get("Wrap") == "True",
        noise_floor=min(float(floor), 1) if "." in (floor := own.get("NoiseFloor", "")) else 0.0,
    )


def _read_light(frame: Frame, box: Box) -> np.ndarray:
    with open_image(frame) as image:
        values = image[box.slices]
    black, white = (per_pixel(levels, frame.layout, box) for levels in (frame.black, frame.white))
    return np.nan_to_num((values - black) / (white - black), copy=False)
