"""Tell what a file is from its content."""

import re

from tilehdr.errors import InputError
from tilehdr.formats.sources import is_zarr, open_source, reading
from tilehdr.readers import dng as dng_reader
from tilehdr.readers import tiff as tiff_reader
from tilehdr.readers.tiff_windows import open_tiff
from tilehdr.sensor.frame import Frame

_TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_EXR = b"v/1\x01"
_RAW_MARKS = rb"II[*+U\x1a]\0|IIR[OS]|IIII|MM\0[*+]|MMOR|FUJIFILM|\0MRM|FOVb|....ftypcrx"
_OTHER_FORMATS = {
    rb"\xff\xd8\xff": "a JPEG picture",
    rb"\x89PNG": "a PNG picture",
    rb"RIFF....WEBP": "a WebP picture",
    rb"....ftyp(hei|hev|mif1|avif)": "a HEIF picture",
    rb"....ftyp(?!crx)": "a movie",
    rb"8BPS": "a Photoshop document",
    rb"PK\x03\x04": "a zip archive or a spreadsheet",
    rb"\0\x05\x16\x07": "a macOS resource file",
    rb"version https://git-lfs": "a Git LFS pointer",
    rb"(\xef\xbb\xbf)?\s*<[?!a-z]": "an XML sidecar or a web page",
}


class NotAFrame(InputError):
    """The file is of a kind that holds no frame, rather than damaged."""


def recognise(source: str) -> list[Frame] | str:
    """The frames of a camera's file, or the reader of a plain image: "TIFF", "EXR" or "zarr"."""
    if is_zarr(source):
        return "zarr"
    with open_source(source) as file, reading(source):
        start = file.read(64)
    if not start:
        raise NotAFrame(f"{source}: the file is empty. Copy it again.")
    if start.startswith(_EXR):
        return "EXR"
    for mark, kind in _OTHER_FORMATS.items():
        if re.match(mark, start, re.DOTALL):
            raise NotAFrame(f"{source}: {kind}, not a RAW file. Give the camera's RAW files, or TIFF or EXR layers.")
    plain = False
    if start.startswith(_TIFF) and start[8:10] != b"CR":
        with open_tiff(source) as tiff, reading(source):
            if dng_reader.is_dng(tiff):
                return dng_reader.describe(source, tiff)
            if not tiff_reader.may_be_raw(tiff):
                return "TIFF"
            plain = not tiff_reader.holds_only_preview(tiff)
    from tilehdr.readers import libraw

    if frames := libraw.describe(source):
        return frames
    if plain:
        return "TIFF"
    if re.match(_RAW_MARKS, start, re.DOTALL):
        raise InputError(
            f"{source}: a RAW file that is incomplete, or from a camera that LibRaw does not know. "
            "Copy it again; if it is intact, upgrade rawpy or convert it to DNG."
        )
    raise NotAFrame(f"{source}: not a RAW file, nor a TIFF or EXR. Give the camera's RAW files.")
