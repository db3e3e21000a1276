"""Headers of camera files. The containers of cameras that have no sample here are built to their layouts."""

import struct

import pytest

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


def test_a_build_of_rawpy_that_hides_libraw(tmp_path, monkeypatch):
    source = str(write_camera_raw(tmp_path / "a.nef", noise((48, 64)), pattern="GRBG"))
    (tmp_path / "b.nef").write_bytes(b"no camera wrote this")
    (usual,) = libraw.describe(source)
    monkeypatch.setattr(libraw_header, "_library", lambda: libraw_header.ctypes.CDLL("no such library"))
    (frame,) = libraw.describe(source)
    assert (frame.shape, frame.layout, frame.seconds) == (usual.shape, usual.layout, usual.seconds)
    assert libraw.describe(str(tmp_path / "b.nef")) == []
