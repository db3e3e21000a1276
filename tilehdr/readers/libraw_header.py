"""What LibRaw knows from a file's header alone.

rawpy decodes the whole image before it tells the pattern or the exposure, and never tells the camera's name, the
number of frames, or all of its colour. These come from the C interface of the LibRaw that rawpy has loaded. Where that
interface is hidden, or its structures may differ from those below, rawpy is asked instead, and the camera's name is
left to EXIF.
"""

import ctypes
import io
import mmap
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import rawpy

from tilehdr.formats.limits import MAX_FRAMES
from tilehdr.storage.sources import is_url, open_source

# The releases of LibRaw whose structures start as below. Compare libraw_types.h before adding one.
_KNOWN_RELEASES = ((0, 22),)
_PATTERN_RANGE = range(48)  # rows and columns; a multiple of the side of every pattern


class Header(NamedTuple):
    make: str
    model: str
    frames: int
    colours: str  # the letter of each colour index
    sites: np.ndarray | None  # colour indices from the visible area's corner; None without a mosaic
    seconds: float
    iso: float
    f_number: float
    timestamp: int


class Colour(NamedTuple):
    balanced: bool  # the camera has applied its white balance to the stored values
    to_srgb: np.ndarray  # (3, 4), from camera colours balanced for daylight; 0 or the identity when unknown


class RawFile(rawpy.RawPy):
    contents: bytes | None = None  # of a file that was read whole, so that it is fetched only once


class _Identity(ctypes.Structure):
    """The start of libraw_iparams_t."""

    _fields_ = (
        ("guard", ctypes.c_char * 4),
        *((name, ctypes.c_char * 64) for name in ("make", "model", "software", "plain_make", "plain_model")),
        *((name, ctypes.c_uint) for name in ("maker", "frames", "dng_version", "foveon", "colours", "filters")),
        ("xtrans", ctypes.c_char * 72),
        ("letters", ctypes.c_char * 5),
    )


class _Shot(ctypes.Structure):
    """The start of libraw_imgother_t, where time_t has 64 bits."""

    _fields_ = (
        *((name, ctypes.c_float) for name in ("iso", "seconds", "f_number", "focal_length")),
        ("timestamp", ctypes.c_int64),
    )


class _ColourEnd(ctypes.Structure):
    """The end of libraw_colordata_t, padded to 8 bytes. In libraw_data_t, libraw_imgother_t comes right after it."""

    _fields_ = (
        ("as_shot_wb_applied", ctypes.c_uint),
        ("phase_one_matrices", ctypes.c_float * 18),
        *((name, ctypes.c_uint) for name in ("bits", "colour_space", "padding")),
    )


@contextmanager
def open_raw(source: str, page: int = 0) -> Iterator[Any]:
    """rawpy's view of one frame of a file, not yet decoded."""
    raw = RawFile()
    with open_source(source) as file, raw:
        raw.set_unpack_params(shot_select=page)
        if is_url(source) or not source.isprintable():  # rawpy takes only names that are valid Unicode
            raw.contents = file.read()
            raw.open_buffer(io.BytesIO(raw.contents))
        else:
            raw.open_file(source)
        yield raw


def read_header(source: str, raw: Any) -> Header:
    """The header of a file that `open_raw` has opened as `raw`."""
    library = _library()
    return (library and _from_libraw(library, source, raw)) or _from_rawpy(source, raw)


def read_colour(source: str, raw: Any) -> Colour:
    """The same for its colour. Without the C interface this develops `raw`, which then no longer tells its pattern."""
    if library := _library():
        with _handle(library, source, raw) as handle:
            end = ctypes.addressof(library.libraw_get_imgother(handle).contents)
            flags = _ColourEnd.from_address(end - ctypes.sizeof(_ColourEnd)).as_shot_wb_applied
            matrix = [[library.libraw_get_rgb_cam(handle, row, column) for column in range(4)] for row in range(3)]
        return Colour(bool(flags & 1), np.array(matrix))
    raw.postprocess(half_size=True, use_camera_wb=True)
    stated, used = raw.camera_whitebalance[:3], raw.auto_whitebalance[:3]
    return Colour(min(stated) > 0 and np.ptp(stated) > 0 and np.ptp(used) == 0, raw.color_matrix)


@cache
def _library() -> Any:
    """LibRaw's C interface, or None where it cannot be trusted or reached."""
    if rawpy.libraw_version[:2] not in _KNOWN_RELEASES or ctypes.sizeof(ctypes.c_void_p) != 8:
        return None
    # Windows finds a symbol only in the library named; elsewhere the libraries that it links are searched too.
    path = next(Path(rawpy.__file__).parent.glob("raw_r*.dll"), rawpy._rawpy.__file__)
    try:
        library = ctypes.CDLL(str(path))
        library.libraw_init.restype = ctypes.c_void_p
        library.libraw_get_iparams.restype = ctypes.POINTER(_Identity)
        library.libraw_get_rgb_cam.restype = ctypes.c_float
        library.libraw_get_imgother.restype = ctypes.POINTER(_Shot)
    except (OSError, AttributeError):
        return None
    return library


def _from_libraw(library: Any, source: str, raw: Any) -> Header | None:
    """None if what is read contradicts rawpy, as it would if the structures were laid out otherwise."""
    with _handle(library, source, raw) as handle:
        identity = library.libraw_get_iparams(handle).contents
        if (identity.colours, identity.letters) != (raw.num_colors, raw.color_desc):
            return None
        shot = library.libraw_get_imgother(handle).contents
        sites = [[library.libraw_COLOR(handle, y, x) for x in _PATTERN_RANGE] for y in _PATTERN_RANGE]
        return Header(
            identity.make.decode(errors="replace"),
            identity.model.decode(errors="replace"),
            identity.frames,
            _colours(raw),
            np.array(sites) if identity.filters else None,
            shot.seconds,
            shot.iso,
            shot.f_number,
            shot.timestamp,
        )


@contextmanager
def _handle(library: Any, source: str, raw: Any) -> Iterator[ctypes.c_void_p]:
    """A libraw_data_t for a file that LibRaw is known to open."""
    with nullcontext(raw.contents) if raw.contents else _mapped(source) as contents:
        address = ctypes.c_void_p(np.frombuffer(contents, np.uint8).ctypes.data)
        handle = ctypes.c_void_p(library.libraw_init(0))
        try:
            if code := library.libraw_open_buffer(handle, address, ctypes.c_size_t(len(contents))):
                raise ValueError(f"LibRaw's error {code}")
            yield handle
        finally:
            library.libraw_close(handle)


@contextmanager
def _mapped(source: str) -> Iterator[Any]:
    """A local file as a buffer, of which only what LibRaw looks at is read."""
    with open_source(source) as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY) as mapped:
        yield mapped


def _from_rawpy(source: str, raw: Any) -> Header:
    """The same by decoding the image."""
    sites, shot = None, raw.other
    if raw.raw_type == rawpy.RawType.Flat and raw.num_colors > 1:
        top, left = raw.sizes.top_margin, raw.sizes.left_margin
        sites = np.array([[raw.raw_color(top + y, left + x) for x in _PATTERN_RANGE] for y in _PATTERN_RANGE])
    frames = 1
    while frames <= MAX_FRAMES and _has_frame(source, frames):
        frames += 1
    taken = int(shot.timestamp.timestamp())
    return Header("", "", frames, _colours(raw), sites, shot.shutter_speed, shot.iso_speed, shot.aperture, taken)


def _has_frame(source: str, page: int) -> bool:
    try:
        with open_raw(source, page) as raw:
            raw.unpack()
    except (rawpy.LibRawRequestForNonexistentImageError, rawpy.LibRawFileUnsupportedError):
        return False
    return True


def _colours(raw: Any) -> str:
    return "Y" if raw.num_colors == 1 else raw.color_desc.decode().replace("E", "C")  # DNG calls emerald cyan
