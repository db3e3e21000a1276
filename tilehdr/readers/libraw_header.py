"""What LibRaw knows from a file's header alone.

rawpy decodes the whole image before it tells the pattern or the exposure, and never tells the camera's name or the
number of frames. These come from the C interface of the LibRaw that rawpy has loaded. Where a build of
rawpy hides that interface, rawpy itself is asked, and the camera's name is left to EXIF.
"""

import ctypes
import mmap
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import rawpy

from tilehdr.formats.sources import is_url, open_source

_SURVEYED = 48  # a multiple of the side of every pattern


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
    """The start of libraw_imgother_t."""

    _fields_ = (
        *((name, ctypes.c_float) for name in ("iso", "seconds", "f_number", "focal_length")),
        ("timestamp", ctypes.c_int64),
    )


@cache
def _library() -> Any:
    # Windows finds a symbol only in the library named; elsewhere the libraries that it links are searched too.
    path = next(Path(rawpy.__file__).parent.glob("raw_r*.dll"), rawpy._rawpy.__file__)
    library = ctypes.CDLL(str(path))
    library.libraw_init.restype = ctypes.c_void_p
    library.libraw_get_iparams.restype = ctypes.POINTER(_Identity)
    library.libraw_get_imgother.restype = ctypes.POINTER(_Shot)
    return library


@contextmanager
def _contents(source: str) -> Iterator[Any]:
    """A file as a buffer. A local one is mapped, so that only what LibRaw looks at is read."""
    with open_source(source) as file:
        if is_url(source):
            yield bytearray(file.read())
        else:
            with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY) as mapped:
                yield mapped


def read_header(source: str) -> Header | None:
    """None if LibRaw does not know the file."""
    try:
        library = _library()
    except (OSError, AttributeError):
        return _from_rawpy(source)
    with _contents(source) as contents:
        address = ctypes.c_void_p(ctypes.addressof(ctypes.c_char.from_buffer(contents)))
        handle = ctypes.c_void_p(library.libraw_init(0))
        try:
            if library.libraw_open_buffer(handle, address, ctypes.c_size_t(len(contents))):
                return None
            identity, shot = library.libraw_get_iparams(handle).contents, library.libraw_get_imgother(handle).contents
            sites = None
            if identity.filters:
                span = range(_SURVEYED)
                sites = np.array([[library.libraw_COLOR(handle, y, x) for x in span] for y in span])
            return Header(
                identity.make.decode(errors="replace"),
                identity.model.decode(errors="replace"),
                identity.frames,
                _colours(identity.letters, identity.colours),
                sites,
                shot.seconds,
                shot.iso,
                shot.f_number,
                shot.timestamp,
            )
        finally:
            library.libraw_close(handle)


def _from_rawpy(source: str) -> Header | None:
    """The same by decoding the image. Only a file's first frame is found."""
    with open_source(source) as file, rawpy.RawPy() as raw:
        try:
            raw.open_buffer(file)
        except rawpy.LibRawError:
            return None
        sites, sizes, shot = None, raw.sizes, raw.other
        if raw.raw_type == rawpy.RawType.Flat and raw.num_colors > 1:
            span = range(_SURVEYED)
            sites = np.array([[raw.raw_color(sizes.top_margin + y, sizes.left_margin + x) for x in span] for y in span])
        taken = int(shot.timestamp.timestamp()) if shot.timestamp else 0
        colours = _colours(raw.color_desc, raw.num_colors)
        return Header("", "", 1, colours, sites, shot.shutter_speed, shot.iso_speed, shot.aperture, taken)


def _colours(letters: bytes, count: int) -> str:
    return "Y" if count == 1 else letters.decode().replace("E", "C")  # DNG calls emerald cyan
