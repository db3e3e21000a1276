"""Camera RAW files other than DNG, decoded by LibRaw."""

import io
import struct
from contextlib import ExitStack, suppress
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
from tilehdr.formats.windows import shifted
from tilehdr.readers.libraw_header import Header, open_raw, read_header
from tilehdr.sensor.frame import Camera, Frame
from tilehdr.sensor.layout import Layout
from tilehdr.storage.sources import damaged, open_source, reading, size_of

_ORIENTATION_OF_FLIP = (1, 2, 4, 3, 5, 8, 6, 7)
_EXIF_WITHIN = 2**19  # bytes from the start of a file that is not itself a TIFF
_PIXELS_PER_BYTE = 64  # no camera's compression comes near this
_OVERHANG = 16  # pixels; a visible area that reaches further beyond the stored one has been turned by 45°


def describe(source: str) -> list[Frame]:
    """The frames of a file, without their levels; none if LibRaw does not know it."""
    with reading(source), ExitStack() as stack:
        try:
            raw = stack.enter_context(open_raw(source))
        except rawpy.LibRawError:
            return []
        sizes = raw.sizes
        _check_size(source, sizes)
        header = read_header(source, raw)
    limits.check_frame_count(header.frames, source)
    frame = _with_exif(_frame(source, sizes, header))
    if frame.taken:
        taken = f"{datetime.fromtimestamp(frame.taken, UTC):%Y:%m:%d %H:%M:%S}"
        frame.camera.tags.setdefault("DateTimeOriginal", taken)
    # The second image of Canon's Dual Pixel RAW is no other exposure: it is one half of each pixel of the first.
    dual_pixel = header.frames == 2 and frame.camera.make.startswith("Canon")
    return [replace(frame, page=page) for page in range(1 if dual_pixel else header.frames)]


def _check_size(source: str, sizes: Any) -> None:
    limits.check_size(source, (sizes.raw_height, sizes.raw_width), limits.MAX_RAW_PIXELS)
    with open_source(source) as file:
        if sizes.raw_height * sizes.raw_width > _PIXELS_PER_BYTE * size_of(file):
            raise damaged(source, f"it is too short for {sizes.width}×{sizes.height} pixels")


def _frame(source: str, sizes: Any, header: Header) -> Frame:
    picture = _picture(source, sizes)
    layout = _layout(source, header, picture.top - sizes.top_margin, picture.left - sizes.left_margin)
    camera = Camera(
        header.make,
        header.model,
        channels="".join(dict.fromkeys(header.colours)),
        orientation=_ORIENTATION_OF_FLIP[sizes.flip % 8],
        pixel_aspect=sizes.pixel_aspect,
    )
    return Frame(
        source,
        picture.shape,
        layout,
        "LibRaw",
        windowed=False,
        seconds=_stated(header.seconds),
        iso=_stated(header.iso),
        f_number=_stated(header.f_number),
        taken=_on_camera_clock(header.timestamp),
        camera=camera,
        origin=(picture.top, picture.left),
    )


def _on_camera_clock(timestamp: int) -> float | None:
    """LibRaw takes the camera's clock for this machine's local time, and frames take it for UTC."""
    return datetime.fromtimestamp(timestamp).replace(tzinfo=UTC).timestamp() if 0 < timestamp < 2**33 else None


def _stated(value: float) -> float | None:
    """A setting without the noise of float32. LibRaw gives 0 for one that it does not know."""
    return float(f"{value:.6g}") if 1e-9 <= value <= 1e9 else None


def _picture(source: str, sizes: Any) -> Box:
    """LibRaw's visible area; or, where it knows of no margins, what the camera calls the picture."""
    visible = Box(sizes.top_margin, sizes.left_margin, sizes.top_margin + sizes.height, sizes.left_margin + sizes.width)
    if visible.bottom > sizes.raw_height + _OVERHANG or visible.right > sizes.raw_width + _OVERHANG:
        raise InputError(
            f"{source}: this sensor's pixels lie on a diagonal grid, which is not supported. "
            "Convert the file to a linear (demosaiced) DNG."
        )
    visible = visible.intersect(Box(0, 0, sizes.raw_height, sizes.raw_width))
    if visible.top or visible.left:
        return visible
    top, left = sizes.crop_top_margin, sizes.crop_left_margin
    crop = Box(top, left, top + sizes.crop_height, left + sizes.crop_width).intersect(visible)
    is_most = all(2 * part > whole for part, whole in zip(crop.shape, visible.shape, strict=True))
    return crop if is_most else visible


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
    layout = frame.layout
    with reading(frame.source), open_raw(frame.source, frame.page) as raw:
        stored = np.atleast_3d(raw.raw_image[shifted(Box.of(frame.shape), frame.origin).slices])
        image = np.array(stored[..., :3] if layout.planes == 3 else stored[..., 0])  # a copy, which outlives `raw`
        if image.shape != layout.image_shape(frame.shape):
            raise damaged(frame.source, "its pixels do not have the size that its header states")
        black = frame.black or _black_levels(raw, frame)
        white = frame.white or (float(raw.white_level),) * layout.planes
        return image, replace(frame, black=black, white=white, camera=_with_colour(frame.camera, raw))


def _black_levels(raw: Any, frame: Frame) -> tuple[float, ...]:
    """For each plane. LibRaw lists them by colour index, not by site."""
    indices = list(range(frame.layout.planes))
    if frame.layout.is_mosaic:
        (top, left), cell = frame.origin, range(frame.layout.period)
        indices = [raw.raw_color(top + y, left + x) for y in cell for x in cell]
    return tuple(float(raw.black_level_per_channel[index]) for index in indices)


def _with_colour(camera: Camera, raw: Any) -> Camera:
    """Add what rawpy tells only of a decoded file: the matrix, the white balance, and the lens."""
    count = len(camera.channels)
    matrix = _matrix(raw, count)
    balances = raw.camera_whitebalance[:count], raw.daylight_whitebalance[:count]
    balance: list[float] = next((gains for gains in balances if min(gains) > 0), [])
    tags = {"FocalLength": _stated(raw.other.focal_length), "Artist": raw.other.artist, "LensModel": raw.lens.model}
    return replace(
        camera,
        xyz_to_camera=None if matrix is None else tuple(map(tuple, matrix.tolist())),
        neutral=tuple(min(balance) / gain for gain in balance) or None,
        tags={name: value for name, value in tags.items() if value} | camera.tags,
    )


def _matrix(raw: Any, count: int) -> np.ndarray | None:
    """XYZ to camera, from LibRaw's table of cameras or else from the file's own matrix to sRGB."""
    if np.linalg.matrix_rank(raw.rgb_xyz_matrix[:count]) == 3:
        return raw.rgb_xyz_matrix[:count]
    daylight = np.array(raw.daylight_whitebalance[:count])
    if np.linalg.matrix_rank(raw.color_matrix[:, :count]) == 3 and daylight.min() > 0:
        return np.linalg.pinv(raw.color_matrix[:, :count]) @ XYZ_TO_SRGB / daylight[:, None]
    return None
