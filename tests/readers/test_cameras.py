"""Kinds of camera file that need more than their stored numbers. Each is built to its maker's layout."""

import base64
import struct

import imagecodecs
import numpy as np
import pytest
import rawpy
import tifffile

from tests.support.raw_files import frames_of, noise, patch, read, write_camera_raw, write_raw
from tilehdr.develop.colour import camera_to_rgb
from tilehdr.errors import InputError
from tilehdr.formats import jpeg_xl
from tilehdr.formats.ifd import Kind, pack_directory
from tilehdr.readers import libraw, libraw_header
from tilehdr.sensor.frame import Frame
from tilehdr.sensor.layout import Layout

SHAPE = (48, 64)


def write_nef(path, data, model="D750", compression=1, note=None):
    """`note` holds the fields of the maker note."""
    maker_note = b"Nikon\0\2\x10\0\0II*\0\x08\0\0\0" + pack_directory(note or {1: (Kind.UNDEFINED, b"0210")}, 8)
    settings = {33434: (Kind.RATIONAL, 0.01), 37500: (Kind.UNDEFINED, maker_note)}
    numbers = {254: 0, 256: SHAPE[1], 257: SHAPE[0], 273: 2000, 278: SHAPE[0], 279: len(data), 34665: 1000}
    main = {code: (Kind.LONG, number) for code, number in numbers.items()}
    main |= {code: (Kind.SHORT, value) for code, value in {258: 16, 259: compression, 262: 32803, 277: 1}.items()}
    main |= {271: (Kind.ASCII, "NIKON CORPORATION"), 272: (Kind.ASCII, f"NIKON {model}")}
    main |= {33421: (Kind.SHORT, (2, 2)), 33422: (Kind.BYTE, (0, 1, 1, 2))}
    head = (b"II*\0\x08\0\0\0" + pack_directory(main, 8)).ljust(1000, b"\0") + pack_directory(settings, 1000)
    path.write_bytes(head.ljust(2000, b"\0") + data)
    return str(path)


@pytest.mark.parametrize("interface", ["C", "rawpy"])
def test_a_white_balance_that_the_camera_applied_is_not_applied_again(tmp_path, monkeypatch, interface):
    if interface == "rawpy":
        monkeypatch.setattr(libraw_header, "_library", lambda: None)
    balance = {0x0C: (Kind.RATIONAL, (2, 1.5, 1, 1))}
    multiple_exposure = {0xB0: (Kind.UNDEFINED, b"0100" + struct.pack("<3I", 1, 2, 0))}
    single, multiple = (
        libraw.decode(libraw.describe(write_nef(tmp_path / "a.nef", noise(SHAPE).tobytes(), note=note))[0])[1].camera
        for note in (balance, balance | multiple_exposure)
    )
    assert single.neutral == pytest.approx((1 / 2, 1, 1 / 1.5))
    assert multiple.neutral == (1, 1, 1)
    # Both state the same light, so a converter finds the same colour temperature.
    whites = [np.linalg.solve(camera.xyz_to_camera, camera.neutral) for camera in (single, multiple)]
    np.testing.assert_allclose(*whites, rtol=1e-5)


def test_phase_ones_black_is_taken_from_each_half(tmp_path):
    light = noise(SHAPE) // 4
    offsets = np.tile(np.array([-20, 28], "<i2"), (SHAPE[0], 1))  # of each row's two halves
    stored = (light + 1024 - offsets.repeat(SHAPE[1] // 2, axis=1)).astype("<u2")
    body = bytes(52) + offsets.tobytes().ljust(960, b"\0") + stored.tobytes()
    fields = {0x108: 64, 0x109: 48, 0x10A: 4, 0x10B: 2, 0x10C: 60, 0x10D: 46, 0x10E: 0, 0x10F: 1024}
    fields |= {0x21D: 1024, 0x222: 32, 0x223: 64}
    entries = b"".join(struct.pack("<4I", code, 4, 4, value) for code, value in fields.items())
    path = tmp_path / "a.iiq"
    path.write_bytes(
        b"IIII\0waR" + struct.pack("<I", 12 + len(body)) + body + struct.pack("<2I", len(fields), 0) + entries
    )
    image, frame = read(path)
    np.testing.assert_array_equal(image, light[2:, 4:])
    assert frame.black == (0, 0, 0, 0)


def test_a_matrix_that_libraw_keeps_outside_its_table_is_found(tmp_path):
    names = {"Make": "Eastman Kodak Company", "Model": "Kodak DC25"}
    path = write_camera_raw(tmp_path / "a.kdc", np.full((976, 848), 99, np.uint8), **names)
    assert camera_to_rgb(read(path)[1].camera, "srgb")[0] == pytest.approx((2.25, 0.75, -1.75, -0.25), abs=0.01)


@pytest.mark.parametrize("model", ["Z 9", "Z50_2"])
def test_high_efficiency_data_is_not_called_damaged(tmp_path, model):
    path = write_nef(tmp_path / "a.nef", b"\xff\x10\xff\x50" + noise(SHAPE).tobytes(), model, compression=34713)
    with pytest.raises(InputError, match=r"a\.nef: uses Nikon's High Efficiency .* Convert it to DNG"):
        frames_of(path)


def test_what_libraw_cannot_decode_of_a_camera_it_does_not_know_may_be_sound(tmp_path):
    with pytest.raises(InputError, match=r"does not know the NIKON Z99.* convert it to DNG"):
        read(
            write_nef(tmp_path / "a.nef", b"\xff\x11" * 2000, "Z99", 34713, {0x96: (Kind.UNDEFINED, b"F0" + bytes(20))})
        )


def test_a_gopro_file_is_not_called_damaged(tmp_path):
    patch(path := write_raw(tmp_path / "a.gpr", noise(SHAPE)), Compression=9)
    with pytest.raises(InputError, match=r"a\.gpr: uses GoPro's .* Convert it to DNG"):
        frames_of(path)


@pytest.mark.parametrize("size", [1024 * 768, 1600 * 1200, 640 * 480])
def test_no_camera_is_guessed_from_a_common_file_size(tmp_path, size):
    (path := tmp_path / "a.raw").write_bytes(noise(size // 2).tobytes())
    with rawpy.RawPy() as raw:
        raw.open_file(str(path))  # LibRaw itself takes it
    assert libraw.describe(str(path)) == []


def test_a_compact_cameras_dump_is_still_known_by_its_size(tmp_path):
    (path := tmp_path / "a.crw").write_bytes(noise(6573120 // 2).tobytes())
    assert libraw.describe(str(path))[0].camera.model == "PowerShot S2 IS"


@pytest.mark.parametrize("container", [False, True])
@pytest.mark.parametrize("shape", [(64, 64, 3), (30, 500), (300, 400, 3)])
def test_the_depth_of_jpeg_xl_is_read_from_its_header(shape, container):
    def depth(dtype, **options):
        data = imagecodecs.jpegxl_encode(np.zeros(shape, dtype), effort=1, usecontainer=container, **options)
        return jpeg_xl.integer_depth(bytes(data))

    assert [depth("u2", bitspersample=bits) for bits in (10, 11, 12, 14, 16)] == [10, 11, 12, 14, 16]
    assert (depth("u1"), depth("f4"), jpeg_xl.integer_depth(b"something else")) == (8, None, None)


@pytest.mark.parametrize("bits", [10, 12, 14, 16])
@pytest.mark.parametrize("scaled", [True, False])
def test_jpeg_xl_reaches_white_at_any_depth(tmp_path, bits, scaled):
    ramp = np.broadcast_to(np.rint(np.linspace(0, 2**bits - 1, 64)).astype(np.uint16)[:, None], (64, 64, 3))
    tile = imagecodecs.jpegxl_encode(np.ascontiguousarray(ramp), lossless=True, bitspersample=bits, effort=1)
    storage = {"compression": tifffile.COMPRESSION.JPEGXL_DNG, "tile": (64, 64), "shape": ramp.shape, "dtype": "u2"}
    levels = {"BlackLevel": 0, "WhiteLevel": 65535 if scaled else 2**bits - 1}
    image, frame = read(write_raw(tmp_path / "a.dng", iter([bytes(tile)]), pattern="RGB", storage=storage, **levels))
    np.testing.assert_allclose(image / frame.white, ramp / (2**bits - 1), atol=1e-5)


def maker_note_of(path, data):
    path.write_bytes(data)
    camera = libraw._with_exif(Frame(str(path), (8, 8), Layout("RGGB"), "LibRaw", windowed=False)).camera
    wrapped = base64.b64decode(camera.tags["DNGPrivateData"])
    size, order, offset = struct.unpack_from(">I2sI", wrapped, 10)
    return order, offset, wrapped[20 : 14 + size]


def test_maker_notes_of_cr3_and_rw2_are_found(tmp_path):
    start, note = b"II*\0\x08\0\0\0", pack_directory({6: (Kind.ASCII, "Canon EOS R5")}, 8)
    main = pack_directory({271: (Kind.ASCII, "Acme"), 34665: (Kind.LONG, 100)}, 8)
    boxes = {b"ftyp": b"crx ", b"CMT1": start + main, b"CMT3": start + note, b"mdat": bytes(99)}
    cr3 = b"".join(struct.pack(">I", 8 + len(data)) + name + data for name, data in boxes.items())
    assert maker_note_of(tmp_path / "a.cr3", cr3) == (b"II", 8, note)

    preview = (start + main).ljust(100, b"\0") + pack_directory({37500: (Kind.UNDEFINED, b"Panasonic\0")}, 100)
    rw2 = (
        b"IIU\0\x08\0\0\0" + pack_directory({271: (Kind.ASCII, "Acme")}, 8) + b"\xff\xd8\xff\xe1\0\0Exif\0\0" + preview
    )
    assert maker_note_of(tmp_path / "a.rw2", rw2) == (b"II", 118, b"Panasonic\0")


@pytest.mark.parametrize("name", ["made/sony_small_raw.arw", "made/phase_one.iiq", "raw/KodakDC50.KDC"])
def test_real_files_have_the_colour_that_libraw_renders(shared, name):
    image, frame = read(shared / "data" / name)
    planes = frame.layout.split(image).mean(axis=(1, 2)) - frame.black
    balanced = [planes[frame.layout.planes_of(colour)].mean() for colour in "RGB"] / np.array(frame.camera.neutral)
    with rawpy.imread(frame.source) as raw:
        expected = raw.postprocess(use_camera_wb=True, no_auto_bright=True, gamma=(1, 1), output_bps=16).mean((0, 1))
    ours = camera_to_rgb(frame.camera, "srgb") @ balanced
    np.testing.assert_allclose(ours / ours.sum(), expected / expected.sum(), atol=0.01)
