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
from tilehdr.formats.dng_tags import XYZ_TO_SRGB, with_matrices
from tilehdr.formats.ifd import Directory, Kind
from tilehdr.formats.windows import shifted
from tilehdr.readers.libraw_header import Colour, Header, open_raw, read_colour, read_header
from tilehdr.readers.tiff_windows import full_images, piece_start, undecodable
from tilehdr.sensor.frame import Camera, Frame
from tilehdr.sensor.layout import Layout
from tilehdr.storage.sources import damaged, open_source, reading, size_of

_ORIENTATION_OF_FLIP = (1, 2, 4, 3, 5, 8, 6, 7)
_EXIF_WITHIN = 2**19  # bytes from the start of a file that is not itself a TIFF
_ODD_TAGS = ValueError, struct.error, LookupError, TypeError  # what tifffile raises on them
_JPEG_XS = b"\xff\x10\xff\x50"  # how Nikon's High Efficiency data starts
_MOST_HEADERLESS = 2**27  # bytes; LibRaw's list of files without a header has none as large
_PIXELS_PER_BYTE = 64  # no camera's compression comes near this
_OVERHANG = 16  # pixels; a visible area that reaches further beyond the stored one has been turned by 45°


def describe(source: str) -> list[Frame]:
    """The frames of a file, without their levels; none if LibRaw does not know it."""
    with reading(source), ExitStack() as stack:
        if _is_high_efficiency(source):
            raise undecodable(source, "Nikon's High Efficiency compression")
        try:
            raw = stack.enter_context(open_raw(source))
        except rawpy.LibRawError:
            return []
        sizes = raw.sizes
        _check_size(source, sizes)
        header = read_header(source, raw)
        if not header.seconds and not header.timestamp and _is_guess(source, raw):
            return []
    limits.check_frame_count(header.frames, source)
    frame = _with_exif(_frame(source, sizes, header))
    if frame.taken:
        taken = f"{datetime.fromtimestamp(frame.taken, UTC):%Y:%m:%d %H:%M:%S}"
        frame.camera.tags.setdefault("DateTimeOriginal", taken)
    # The second image of Canon's Dual Pixel RAW is no other exposure: it is one half of each pixel of the first.
    dual_pixel = header.frames == 2 and frame.camera.make.startswith("Canon")
    return [replace(frame, page=page) for page in range(1 if dual_pixel else header.frames)]


def _is_high_efficiency(source: str) -> bool:
    """LibRaw knows Nikon's High Efficiency data only in some models, and in the others takes it for damage."""
    with open_source(source) as file, suppress(*_ODD_TAGS):
        if file.read(4) in (b"II*\0", b"MM\0*"):
            with tifffile.TiffFile(file, offset=0, name="frame") as tiff:
                if not Directory(tiff, tiff.pages.first.offset).text(exif.MAKE).startswith("NIKON"):
                    return False
                return any(piece_start(page, len(_JPEG_XS)) == _JPEG_XS for page in full_images(tiff))
    return False


def _is_guess(source: str, raw: Any) -> bool:
    """Whether LibRaw names a camera by nothing but the file's size, as it would for a file of zeros.

    Those of its list that have a matrix are compact cameras, whose sizes are too odd to be met by chance.
    """
    with open_source(source) as file:
        size = size_of(file)
    if size > _MOST_HEADERLESS:
        return False
    try:
        with rawpy.RawPy() as blank:
            blank.open_buffer(io.BytesIO(bytes(size)))
            if blank.sizes != raw.sizes:
                return False
    except rawpy.LibRawError:
        return False
    return _matrix(raw, read_colour(source, raw), raw.num_colors) is None


def _check_size(source: str, sizes: Any) -> None:
    limits.check_size(source, (sizes.raw_height, sizes.raw_width), limits.MAX_RAW_PIXELS)
    with open_source(source) as file:
        if sizes.raw_height * sizes.raw_width > _PIXELS_PER_BYTE * (size := size_of(file)):
            raise limits.too_short(source, (sizes.height, sizes.width), size)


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
    """A setting without the noise of float32."""
    return limits.plausible_setting(float(f"{value:.6g}"))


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
    with open_source(frame.source) as file, suppress(*_ODD_TAGS):
        start = file.read(_EXIF_WITHIN)
        if start[4:8] == b"ftyp":  # CR3 keeps each directory in a box of its own
            main, settings, gps = (_embedded(start, name) for name in (b"CMT1", b"CMT2", b"CMT4"))
            if note := _embedded(start, b"CMT3"):
                frame = _with_maker_note(frame, note, start)
            return exif.with_exif(frame, main, settings, gps) if main else frame
        if start.startswith(b"IIU\0") and (preview := _embedded(start, b"Exif\0\0")):
            # RW2 keeps its maker note and its lens in the EXIF of its preview.
            frame.camera.tags.update(exif.with_exif(frame, preview).camera.tags)
        if start[:2] in (b"II", b"MM"):
            with tifffile.TiffFile(file, offset=0, name="frame") as tiff:
                return exif.with_exif(frame, Directory(tiff, tiff.pages.first.offset))
        if main := _embedded(start, b"Exif\0\0") or _embedded(start, b"\0TTW", skip=4):  # RAF, MRW
            return exif.with_exif(frame, main)
    return frame


def _with_maker_note(frame: Frame, note: Directory, start: bytes) -> Frame:
    """CR3's box holds the maker note after a TIFF header, from which the note's offsets count."""
    box, offset = start.index(b"CMT3") - 4, note.tiff.pages.first.offset
    size = min(int.from_bytes(start[box : box + 4], "big"), len(start) - box) - 8 - offset
    holder = Directory(note.tiff, None)
    holder.tags[exif.MAKER_NOTE] = Kind.UNDEFINED, offset, max(size, 0)
    return exif.with_exif(frame, holder, holder)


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
        _unpack(frame, raw)
        black = _black_levels(raw, frame)
        white = (float(raw.white_level),) * layout.planes
        if _is_phase_one(frame):
            stored, origin = _corrected(raw, frame)
            black, white = (0.0,) * layout.planes, tuple(np.subtract(white, black).tolist())
        else:
            stored, origin = raw.raw_image, frame.origin
        stored = np.atleast_3d(stored[shifted(Box.of(frame.shape), origin).slices])
        image = np.array(stored[..., :3] if layout.planes == 3 else stored[..., 0])  # a copy, which outlives `raw`
        if image.shape != layout.image_shape(frame.shape):
            raise damaged(frame.source, "its pixels do not have the size that its header states")
        camera = _with_colour(frame.camera, raw, read_colour(frame.source, raw))
        return image, replace(frame, black=frame.black or black, white=frame.white or white, camera=camera)


def _unpack(frame: Frame, raw: Any) -> None:
    try:
        raw.unpack()
    except (rawpy.LibRawFileUnsupportedError, rawpy.LibRawNotImplementedError):
        raise undecodable(frame.source, "a compression that LibRaw does not know") from None
    except rawpy.LibRawDataError:
        if not np.array_equal(read_colour(frame.source, raw).to_srgb, np.eye(3, 4)):
            raise
        raise InputError(
            f"{frame.source}: LibRaw does not know the {frame.camera.name}, and cannot decode this file. "
            "If it opens elsewhere, upgrade rawpy or convert it to DNG; if not, copy it again."
        ) from None


def _is_phase_one(frame: Frame) -> bool:
    """Phase One's format, which Leaf and Mamiya backs write too, has a mark of its own among the first bytes."""
    with open_source(frame.source) as file:
        start = file.read(32)
    return frame.layout.period <= 2 and (b"IIII" in start or b"MMMM" in start)


def _corrected(raw: Any, frame: Frame) -> tuple[np.ndarray, tuple[int, int]]:
    """The visible area less its black, with its flat field applied, and where the frame starts within it.

    LibRaw does that only on the way to a picture. One of half the size, in four colours, holds every site as it is.
    """
    top, left, is_mosaic = raw.sizes.top_margin, raw.sizes.left_margin, frame.layout.is_mosaic
    sites = [raw.raw_color(top + y, left + x) for y, x in np.ndindex(2, 2)] if is_mosaic else []
    as_stored = {"no_auto_scale": True, "no_auto_bright": True, "gamma": (1, 1), "output_bps": 16, "user_flip": 0}
    cells = raw.postprocess(half_size=is_mosaic, four_color_rgb=True, output_color=rawpy.ColorSpace.raw, **as_stored)
    image = np.empty((2 * cells.shape[0], 2 * cells.shape[1]), cells.dtype) if is_mosaic else cells
    for site, colour in enumerate(sites):  # one at a time, since these sensors are huge
        image[site // 2 :: 2, site % 2 :: 2] = cells[..., colour]
    return image, (frame.origin[0] - top, frame.origin[1] - left)


def _black_levels(raw: Any, frame: Frame) -> tuple[float, ...]:
    """For each plane. LibRaw lists them by colour index, not by site."""
    indices = list(range(frame.layout.planes))
    if frame.layout.is_mosaic:
        (top, left), cell = frame.origin, range(frame.layout.period)
        indices = [raw.raw_color(top + y, left + x) for y in cell for x in cell]
    return tuple(float(raw.black_level_per_channel[index]) for index in indices)


def _with_colour(camera: Camera, raw: Any, colour: Colour) -> Camera:
    """Add what rawpy tells only of a decoded file: the matrix, the white balance, and the lens."""
    count = len(camera.channels)
    matrix = _matrix(raw, colour, count)
    balances = raw.camera_whitebalance[:count], raw.daylight_whitebalance[:count]
    balance: list[float] = next((gains for gains in balances if min(gains) > 0), [])
    tags = {"FocalLength": _stated(raw.other.focal_length), "Artist": raw.other.artist, "LensModel": raw.lens.model}
    gains = np.ones(count)
    if colour.balanced and balance:  # To a converter, that is a camera whose channels have these gains built in.
        gains, balance = np.divide(balance, min(balance)), [1.0] * count
    camera = replace(
        camera,
        xyz_to_camera=None if matrix is None else tuple(map(tuple, (matrix * gains[:, None]).tolist())),
        neutral=tuple(min(balance) / gain for gain in balance) or None,
        tags={name: value for name, value in tags.items() if value} | camera.tags,
    )
    if "ColorMatrix1" in camera.tags:  # from the user's profile
        return with_matrices(camera, camera.tags | {"AnalogBalance": gains.tolist()}) or camera
    return camera


def _matrix(raw: Any, colour: Colour, count: int) -> np.ndarray | None:
    """XYZ to camera, from LibRaw's table of cameras or else from the matrix to sRGB that it renders with."""
    if np.linalg.matrix_rank(raw.rgb_xyz_matrix[:count]) == 3:
        return raw.rgb_xyz_matrix[:count]
    daylight = np.array(raw.daylight_whitebalance[:count])
    for to_srgb in (raw.color_matrix[:, :count], colour.to_srgb[:, :count]):
        if np.linalg.matrix_rank(to_srgb) == 3 and daylight.min() > 0 and not np.allclose(to_srgb, np.eye(3, count)):
            return np.linalg.pinv(to_srgb) @ XYZ_TO_SRGB / daylight[:, None]
    return None
