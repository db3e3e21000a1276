"""Tell what a file is from its content, and open it with its reader."""

import re
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext

from tilehdr.errors import InputError
from tilehdr.readers import dng, tiff
from tilehdr.readers.image_file import ImageFile
from tilehdr.readers.table import READERS
from tilehdr.readers.tiff_windows import open_tiff
from tilehdr.sensor.frame import Frame
from tilehdr.storage.sources import is_zarr, open_source, reading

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


def open_images(source: str) -> AbstractContextManager[Sequence[Frame | ImageFile]]:
    """What a file holds: a camera's frames, or plain images that `layers.describe` has yet to make frames of."""
    if is_zarr(source):
        return READERS["zarr"].load().open_image_files(source)
    start = _first_bytes(source)
    if start.startswith(_EXR):
        return READERS["EXR"].load().open_image_files(source)
    readable_as_tiff = False
    if start.startswith(_TIFF) and start[8:10] != b"CR":  # Canon's mark
        with open_tiff(source) as file, reading(source):
            if dng.is_dng(file):
                return nullcontext(dng.describe(source, file))
            if not tiff.may_be_raw(file):
                return tiff.open_image_files(source)
            readable_as_tiff = not tiff.holds_only_preview(file)
    if frames := READERS["LibRaw"].load().describe(source):
        return nullcontext(frames)
    if readable_as_tiff:
        return tiff.open_image_files(source)
    if re.match(_RAW_MARKS, start, re.DOTALL):
        raise InputError(
            f"{source}: a RAW file that is incomplete, or from a camera that LibRaw does not know. "
            "Copy it again; if it is intact, upgrade rawpy or convert it to DNG."
        )
    raise NotAFrame(f"{source}: not a RAW file, nor a TIFF or EXR. Give the camera's RAW files.")


def _first_bytes(source: str) -> bytes:
    """The start of a file, unless it shows that the file holds no frame."""
    with open_source(source) as file, reading(source):
        start = file.read(64)
    if not start:
        raise NotAFrame(f"{source}: the file is empty. Copy it again.")
    for mark, kind in _OTHER_FORMATS.items():
        if re.match(mark, start, re.DOTALL):
            raise NotAFrame(f"{source}: {kind}, not a RAW file. Give the camera's RAW files, or TIFF or EXR layers.")
    return start
