"""Camera RAW files other than DNG, decoded by LibRaw."""

import io
import struct
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any

import numpy as np
import rawpy
import tifffile

from tilehdr.box import Box
from tilehdr.errors import InputError
from tilehdr.formats import exif, limits
from tilehdr.formats.dng_tags import XYZ_TO_SRGB
from tilehdr.formats.ifd import Directory
from tilehdr.formats.sources import damaged, is_url, open_source, reading, size_of
from tilehdr.readers.libraw_header import Header, read_header
from tilehdr.sensor.frame import Camera, Frame
from tilehdr.sensor.layout import Layout

_ORIENTATION_OF_FLIP = (1, 2, 4, 3, 5, 8, 6, 7)
_EXIF_WITHIN = 2**19  # bytes from the start of a file that is not itself a TIFF
_PIXELS_PER_BYTE = 64  # no camera's compression comes near this


@contextmanager
def _opened(source: str, page: int = 0) -> Iterator[Any]:
    with open_source(source) as file, reading(source), rawpy.RawPy() as raw:
        raw.set_unpack_params(shot_select=page)
        if is_url(source) or not source.isprintable():  # rawpy takes only names that are valid Unicode
            raw.open_buffer(file)
        else:
            raw.open_file(source)
        yield raw


def describe(source: str) -> list[Frame]:
    """The frames of a file, without their levels; none if LibRaw does not know it."""
    with reading(source):
        header = read_header(source)
    if header is None:
        return []
    with _opened(source) as raw:
        sizes = raw.sizes
    limits.check_size(source, (sizes.raw_height, sizes.raw_width), limits.MAX_RAW_PIXELS)
    limits.check_frame_count(header.frames, source)
    with open_source(source) as file:
        if sizes.raw_height * sizes.raw_width > _PIXELS_PER_BYTE * size_of(file):
            raise damaged(source, f"it is too short for {sizes.width}×{sizes.height} pixels")
    picture = _picture(source, sizes)
    layout = _layout(source, header, picture.top - sizes.top_margin, picture.left - sizes.left_margin)
    camera = Camera(
        header.make,
        header.model,
        channels="".join(dict.fromkeys(header.colours)),
        orientation=_ORIENTATION_OF_FLIP[sizes.flip % 8],
        pixel_aspect=sizes.pixel_aspect,
    )
    frame = Frame(
        source,
        picture.shape,
        layout,
        "LibRaw",
        windowed=False,
        seconds=_stated(header.seconds),
        iso=_stated(header.iso),
        f_number=_stated(header.f_number),
        camera=camera,
        origin=(picture.top, picture.left),
    )
    if 0 < header.timestamp < 2**33:  # LibRaw read the camera's clock as local time
        frame = replace(frame, taken=datetime.fromtimestamp(header.timestamp).replace(tzinfo=UTC).timestamp())
    frame = _with_exif(frame)
    if frame.taken:
        frame.camera.tags.setdefault(
            "DateTimeOriginal", f"{datetime.fromtimestamp(frame.taken, UTC):%Y:%m:%d %H:%M:%S}"
        )
    return [replace(frame, page=page) for page in range(header.frames)]


def _stated(value: float) -> float | None:
    return float(f"{value:.6g}") if 1e-9 <= value <= 1e9 else None


def _picture(source: str, sizes: Any) -> Box:
    """LibRaw's visible area; or, where it knows of no margins, what the camera calls the picture."""
    visible = Box(sizes.top_margin, sizes.left_margin, sizes.top_margin + sizes.height, sizes.left_margin + sizes.width)
    if visible.bottom > sizes.raw_height + 16 or visible.right > sizes.raw_width + 16:
        raise InputError(
            f"{source}: this sensor's pixels lie on a diagonal grid, which is not supported. "
            "Convert the file to a linear (demosaiced) DNG."
        )
    visible = visible.intersect(Box(0, 0, sizes.raw_height, sizes.raw_width))
    if visible.top or visible.left:
        return visible
    top, left = sizes.crop_top_margin, sizes.crop_left_margin
    crop = Box(top, left, top + sizes.crop_height, left + sizes.crop_width).intersect(visible)
    return crop if all(2 * part > whole for part, whole in zip(crop.shape, visible.shape, strict=True)) else visible


def _layout(source: str, header: Header, top: int, left: int) -> Layout:
    """The smallest square cell that repeats, starting at this place in the visible area."""
    if header.sites is None or header.colours == "Y":
        return Layout(header.colours[:3])
    letters = np.roll(np.array(list(header.colours))[header.sites], (-top, -left), (0, 1))
    for period in (2, 4, 6, 8):
        cell = letters[:period, :period]
        if np.array_equal(letters, np.tile(cell, [len(letters) // period] * 2)):
            return Layout("".join(cell.flat))
    raise InputError(f"{source}: the colour filter pattern is not supported. Convert the file to a linear DNG.")


def _with_exif(frame: Frame) -> Frame:
    """Add the tags of the EXIF data, wherever this kind of file keeps it. A file may have none."""
    with open_source(frame.source) as file, suppress(ValueError, struct.error, IndexError, TypeError):
        start = file.read(_EXIF_WITHIN)
        if start[4:8] == b"ftyp":  # CR3 keeps each directory in a box of its own
            main, settings, gps = (_embedded(start, name) for name in (b"CMT1", b"CMT2", b"CMT4"))
            return exif.with_exif(frame, main, settings, gps) if main else frame
        if start[:2] in (b"II", b"MM"):
            with tifffile.TiffFile(file, offset=0, name="frame") as tiff:
                return exif.with_exif(frame, Directory(tiff, tiff.pages.first.offset))
        if main := _embedded(start, b"Exif\0\0") or _embedded(start, b"\0TTW", skip=4):  # RAF, MRW
            return exif.with_exif(frame, main)
    return frame


def _embedded(data: bytes, mark: bytes, skip: int = 0) -> Directory | None:
    """The first directory of the TIFF structure that follows `mark`."""
    if mark not in data:
        return None
    tiff = tifffile.TiffFile(io.BytesIO(data[data.index(mark) + len(mark) + skip :]))
    return Directory(tiff, tiff.pages.first.offset)


def decode(frame: Frame) -> tuple[np.ndarray, Frame]:
    """The sensor values, and the frame with its levels and colour."""
    layout, camera = frame.layout, frame.camera
    (top, left), (height, width) = frame.origin, frame.shape
    with _opened(frame.source, frame.page) as raw:
        stored = raw.raw_image[top : top + height, left : left + width]
        image = np.array(stored[..., :3] if layout.planes == 3 else stored.reshape(*stored.shape[:2], -1)[..., 0])
        if image.shape != layout.image_shape(frame.shape):
            raise damaged(frame.source, "its pixels do not have the size that its header states")
        indices = list(range(layout.planes))
        if layout.is_mosaic:
            cell = range(layout.period)
            indices = [raw.raw_color(top + y, left + x) for y in cell for x in cell]
        count = len(camera.channels)
        matrix = _matrix(raw, count)
        balances = raw.camera_whitebalance[:count], raw.daylight_whitebalance[:count]
        balance: list[float] = next((gains for gains in balances if min(gains) > 0), [])
        tags = {"FocalLength": _stated(raw.other.focal_length), "Artist": raw.other.artist, "LensModel": raw.lens.model}
        camera = replace(
            camera,
            xyz_to_camera=None if matrix is None else tuple(map(tuple, matrix.tolist())),
            neutral=tuple(min(balance) / gain for gain in balance) or None,
            tags={name: value for name, value in tags.items() if value} | camera.tags,
        )
        black = frame.black or tuple(float(raw.black_level_per_channel[index]) for index in indices)
        white = frame.white or (float(raw.white_level),) * layout.planes
    return image, replace(frame, black=black, white=white, camera=camera)


def _matrix(raw: Any, count: int) -> np.ndarray | None:
    """XYZ to camera, from LibRaw's table of cameras or else from the file's own matrix to sRGB."""
    if np.linalg.matrix_rank(raw.rgb_xyz_matrix[:count]) == 3:
        return raw.rgb_xyz_matrix[:count]
    daylight = np.array(raw.daylight_whitebalance[:count])
    if np.linalg.matrix_rank(raw.color_matrix[:, :count]) == 3 and daylight.min() > 0:
        return np.linalg.pinv(raw.color_matrix[:, :count]) @ XYZ_TO_SRGB / daylight[:, None]
    return None
