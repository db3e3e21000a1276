"""Headers of camera files. The containers of cameras that have no sample here are built to their layouts."""

import ctypes
import struct

import numpy as np
import pytest
import rawpy

from tests.support.raw_files import noise, write_camera_raw
from tilehdr.formats.ifd import Kind, pack_directory
from tilehdr.readers import libraw, libraw_header
from tilehdr.sensor.frame import Frame
from tilehdr.sensor.layout import Layout

MAIN = {271: (Kind.ASCII, "Acme"), 315: (Kind.ASCII, "Zoë")}
EXIF = {33434: (Kind.RATIONAL, 1 / 250), 42036: (Kind.ASCII, "50mm")}


def tiff(fields, start=b"II*\0"):
    return start + struct.pack("<I", 8) + pack_directory(fields, 8)


def nested(start=b"II*\0"):
    return tiff(MAIN | {34665: (Kind.LONG, 200)}, start).ljust(200, b"\0") + pack_directory(EXIF, 200)


def box(name, data):
    return struct.pack(">I", 8 + len(data)) + name + data


CONTAINERS = {
    "CR3": box(b"ftyp", b"crx ") + box(b"moov", box(b"CMT1", tiff(MAIN)) + box(b"CMT2", tiff(EXIF))),
    "RAF": b"FUJIFILMCCD-RAW ".ljust(148, b"\0") + b"\xff\xd8\xff\xe1\0\0Exif\0\0" + nested(),
    "MRW": b"\0MRM\0\0\1\0\0TTW\0\0\1\0" + nested(),
    "ORF": nested(b"IIRO"),
    "RW2": nested(b"IIU\0"),
}


@pytest.mark.parametrize("kind", CONTAINERS)
def test_exif_is_found(tmp_path, kind):
    path = tmp_path / "frame"
    bare = Frame(str(path), (8, 8), Layout("RGGB"), "LibRaw", windowed=False)
    path.write_bytes(CONTAINERS[kind])
    frame = libraw._with_exif(bare)
    assert (frame.seconds, frame.camera.make) == (1 / 250, "Acme")
    assert frame.camera.tags == {"Artist": "Zoë", "LensModel": "50mm"}
    for length in range(0, len(CONTAINERS[kind]), 7):  # what is cut off is merely missing
        path.write_bytes(CONTAINERS[kind][:length])
        assert libraw._with_exif(bare).camera.tags.items() <= frame.camera.tags.items()


def write_two_frames(path, **tags):
    for seed in (0, 1):
        write_camera_raw(path, noise((48, 64), seed), 1 / 8, "GRBG", storage={"append": True}, **tags)
    return str(path)


def test_a_file_gives_all_its_frames(tmp_path):
    frames = libraw.describe(write_two_frames(tmp_path / "a.nef"))
    np.testing.assert_array_equal([libraw.decode(frame)[0] for frame in frames], [noise((48, 64), n) for n in (0, 1)])


def test_dual_pixel_raw_is_one_frame(tmp_path):
    (frame,) = libraw.describe(write_two_frames(tmp_path / "a.cr2", Make="Canon", Model="Canon EOS 5D Mark IV"))
    assert frame.page == 0


class Shifted(ctypes.Structure):
    """How the fields would seem to lie if LibRaw had dropped one."""

    _fields_ = (("dropped", ctypes.c_uint), *libraw_header._Identity._fields_)


@pytest.fixture
def change(monkeypatch):
    """Set an attribute, and have LibRaw looked for again."""

    def change(*arguments):
        monkeypatch.setattr(*arguments)
        libraw_header._library.cache_clear()

    yield change
    libraw_header._library.cache_clear()


@pytest.mark.parametrize(
    "difference",
    [
        (rawpy, "libraw_version", (0, 99, 0)),
        (rawpy._rawpy, "__file__", "hidden"),
        (libraw_header, "_Identity", Shifted),
    ],
    ids=["a later release", "no C interface", "another layout"],
)
def test_rawpy_stands_in_for_a_libraw_that_cannot_be_trusted(tmp_path, change, difference):
    source = write_two_frames(tmp_path / "a.nef")
    usual = libraw.describe(source)
    change(*difference)
    assert header_of(source).make == ""
    assert libraw.describe(source) == usual


@pytest.mark.parametrize("name", ["rawtran_IMG_5952.CR2", "RAW_CANON_G1.CRW", "KodakDC120_P003908.KDC"])
def test_the_header_alone_says_what_rawpy_says_after_decoding(shared, change, name):
    source = str(shared / "data/raw" / name)
    direct = header_of(source)
    change(rawpy, "libraw_version", (0, 99, 0))
    np.testing.assert_equal(tuple(header_of(source)), tuple(direct._replace(make="", model="")))


def header_of(source):
    with libraw_header.open_raw(source) as raw:
        return libraw_header.read_header(source, raw)
