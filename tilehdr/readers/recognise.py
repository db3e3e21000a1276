"""Tell what a file is from its content, and open it with its reader."""

import re
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

from tilehdr.errors import InputError
from tilehdr.formats.quantities import Values, parse_packing, parse_shape
from tilehdr.readers import dng, tiff
from tilehdr.readers.containers import WAV, container_of
from tilehdr.readers.image_file import ImageFile
from tilehdr.readers.table import READERS
from tilehdr.readers.tiff_windows import open_tiff
from tilehdr.sensor.frame import Frame, ReaderName
from tilehdr.storage.sources import is_zarr, open_source, reading

_TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_RAW_MARKS = rb"II[*+U\x1a]\0|IIR[OS]|IIII|MM\0[*+]|MMOR|FUJIFILM|\0MRM|FOVb|....ftypcrx"
_MARKS: dict[bytes, ReaderName] = {
    rb"v/1\x01": "EXR",
    rb"\xff\xd8\xff": "JPEG",
    rb"\x89PNG": "PNG",
    rb"BM.{12}[\x0c(48@l|]\0\0\0": "BMP",
    rb"....ftyp(hei|hev|mif|avi[fs])": "HEIF",
}
_IF_HEADERLESS = "If it is a bare mosaic, give --raw-size, --packing and --pattern."
_OTHER_FORMATS = {
    rb"GIF8[79]a": "a GIF picture",
    rb"\xff\x0a|\0\0\0\x0cJXL ": "a JPEG XL picture",
    rb"RIFF....WEBP": "a WebP picture",
    rb"8BPS": "a Photoshop document",
    rb"PK\x03\x04": "a zip archive or a spreadsheet",
    rb"\0\x05\x16\x07": "a macOS resource file",
    rb"version https://git-lfs": "a Git LFS pointer",
    rb"(\xef\xbb\xbf)?\s*<[?!a-z]": "an XML sidecar or a web page",
}


class NotAFrame(InputError):
    """The file is of a kind that holds no frame, rather than damaged."""


class Headerless(NamedTuple):
    """What the user says of files that are nothing but samples."""

    shape: tuple[int, int]
    packing: str | None

    @classmethod
    def parse(cls, size: Values | None, packing: str | int | None) -> "Headerless | None":
        if size is None and packing is not None:
            raise InputError("--packing is for files without a header, which need --raw-size too, as in 1920x1080.")
        return None if size is None else cls(parse_shape(size), None if packing is None else parse_packing(packing))


def open_images(
    source: str, headerless: Headerless | None = None
) -> AbstractContextManager[Sequence[Frame | ImageFile]]:
    """What a file holds: a camera's frames, or plain images that `layers.describe` has yet to make frames of."""
    if is_zarr(source):
        return READERS["zarr"].load().open_image_files(source)
    if headerless:
        return READERS["headerless"].load().open_image_files(source, *headerless)
    start = _first_bytes(source)
    for mark, name in _MARKS.items():
        if re.match(mark, start, re.DOTALL):
            return READERS[name].load().open_image_files(source)
    if container_of(source) not in (None, WAV):
        raise NotAFrame(f"{source}: a movie, not a frame. Give it to `tilehdr video`, on its own.")
    for mark, kind in _OTHER_FORMATS.items():
        if re.match(mark, start, re.DOTALL):
            raise NotAFrame(
                f"{source}: {kind}, not a frame. Give the camera's RAW files or pictures, or TIFF or EXR layers."
            )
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
    raise NotAFrame(f"{source}: not a RAW file, nor a picture that tilehdr reads. {_IF_HEADERLESS}")


def _first_bytes(source: str) -> bytes:
    with open_source(source) as file, reading(source):
        if start := file.read(64):
            return start
    raise NotAFrame(f"{source}: the file is empty. Copy it again.")
