import struct
from fractions import Fraction

import av
import imagecodecs
import numpy as np
import pytest

from tests.support.recordings import MATRIX, block, exposure, mlv_header, raw_info, video_frame
from tilehdr.clip.listing import list_clip
from tilehdr.errors import InputError
from tilehdr.readers.mlv import Mlv

SHAPE = (16, 32)
START = mlv_header() + raw_info(SHAPE)


def frames(*numbers):
    return b"".join(video_frame(number, np.full(SHAPE, 600 + number, np.uint16)) for number in numbers)


def opened(folder, data):
    (folder / "a.MLV").write_bytes(data)
    return Mlv(str(folder / "a.MLV"))


def numbers_in(mlv):
    return [int(mlv.read(index)[0][0, 0]) - 600 for index in range(len(mlv))]


def ramp(bits):
    return np.linspace(0, 2**bits - 1, np.prod(SHAPE)).astype(np.uint16).reshape(SHAPE)


@pytest.mark.parametrize("bits", [10, 12, 14])
def test_packed_samples_are_exact_and_what_ffmpeg_reads(bits, tmp_path):
    mlv = opened(tmp_path, mlv_header(1) + raw_info(SHAPE, bits, 64, 1000) + video_frame(0, ramp(bits), bits))
    image, frame = mlv.read(0)
    np.testing.assert_array_equal(image, ramp(bits))
    assert (frame.black, frame.white, frame.layout.colours) == ((64,) * 4, (1000,) * 4, "RGGB")
    np.testing.assert_allclose(np.ravel(frame.camera.xyz_to_camera), np.divide(MATRIX, 10_000))
    with av.open(mlv.source) as movie:
        plane = next(movie.decode(video=0)).planes[0]
        theirs = np.frombuffer(plane, "<u2").reshape(SHAPE[0], -1)[:, : SHAPE[1]]
    np.testing.assert_array_equal(image, theirs >> (16 - bits))


def test_lossless_samples_are_exact_and_keep_their_black(tmp_path):
    pairs = imagecodecs.jpeg8_encode(ramp(14).reshape(SHAPE[0], -1, 2), lossless=True, bitspersample=14)
    data = video_frame(0, ramp(14), lossless=True) + block(b"VIDF", 9000, struct.pack("<I12x", 1) + pairs)
    mlv = opened(tmp_path, mlv_header(video_class=0x21) + raw_info(SHAPE, 14, 2047, 2900) + data)
    for image, frame in map(mlv.read, (0, 1)):
        np.testing.assert_array_equal(image, ramp(14))
        assert frame.black == (2047,) * 4


def test_a_spanned_clip_has_all_its_frames_and_a_missing_part_is_named(tmp_path):
    (tmp_path / "a.m00").write_bytes(mlv_header(part=1) + frames(2, 3))
    (tmp_path / "a.M01").write_bytes(mlv_header(part=2))
    mlv = opened(tmp_path, START + frames(0, 1))
    assert (numbers_in(mlv), mlv.warnings) == ([0, 1, 2, 3], [])
    for name in (tmp_path, tmp_path / "a.*", tmp_path / "a.m00"):
        assert [entry.source for entry in list_clip(name, print)] == [mlv.source]
    (tmp_path / "a.m00").unlink()
    (tmp_path / "a.M02").write_bytes(mlv_header(part=3, guid=8) + frames(9))
    mlv = Mlv(mlv.source)
    assert numbers_in(mlv) == [0, 1]
    assert "a.M00 is missing" in mlv.warnings[0]
    assert "a.M02 is left out" in mlv.warnings[1]


def test_frames_come_in_order_of_time_with_their_exposures_after_a_gap(tmp_path):
    stored = (0, 2, 1, 3, 5, 6, 7)
    data = b"".join(exposure(900 + 40_000 * each, (1000, 8000)[each % 2]) + frames(each) for each in stored)
    mlv = opened(tmp_path, START + data)
    assert numbers_in(mlv) == sorted(stored)
    assert [mlv.read(index)[1].seconds for index in range(7)] == [(0.001, 0.008)[each % 2] for each in sorted(stored)]
    np.testing.assert_allclose(mlv.timing.times, np.sort(stored) / 25)


def test_exposures_that_are_noted_only_now_and_then_are_not_believed(tmp_path):
    mlv = opened(tmp_path, START + exposure(0, 1000) + frames(0, 1, 2) + exposure(100_000, 8000) + frames(3, 4))
    assert {mlv.read(index)[1].seconds for index in range(5)} == {None}


def test_a_frame_beyond_four_gibibytes_is_read(tmp_path):
    with (tmp_path / "a.MLV").open("wb") as file:
        file.write(START + frames(0))
        for _ in range(2):
            file.write(struct.pack("<4sIQ", b"NULL", 2**31 + 16, 0))
            file.seek(2**31, 1)
        file.write(frames(1))
    assert numbers_in(Mlv(str(tmp_path / "a.MLV"))) == [0, 1]


def test_a_cut_off_or_damaged_recording_gives_its_whole_frames(tmp_path):
    mlv = opened(tmp_path, (START + frames(0, 1, 2))[:-400])
    assert numbers_in(mlv) == [0, 1]
    assert mlv.warnings == [f"{mlv.source} is cut off. Its 2 whole frames are used."]
    mlv = opened(tmp_path, START + frames(0) + bytes(20) + frames(1)[20:] + frames(2))
    assert numbers_in(mlv) == [0, 2]
    assert "damaged after its first 1" in mlv.warnings[0]


def test_the_camera_and_its_clock_are_read(tmp_path):
    about = block(b"IDNT", 0, b"Canon EOS M".ljust(68, b"\0")) + block(b"RTCI", 0, struct.pack("<3H", 3, 2, 1))
    about += block(b"WBAL", 0, struct.pack("<7I", 6, 0, 512, 1024, 640, 0, 0))
    about += block(b"RAWC", 0, bytes([0] * 8 + [3, 0, 1, 4] + [0] * 4)) + block(b"DISO", 0, bytes(8))
    mlv = opened(tmp_path, mlv_header(rate=(23_976, 1000)) + raw_info(SHAPE) + about + frames(0))
    camera = mlv.read(0)[1].camera
    assert (camera.name, camera.neutral, camera.pixel_aspect) == ("Canon EOS M", (0.5, 1, 0.625), 0.6)
    assert (Fraction(mlv.timing.rate), mlv.timing.timecode) == (Fraction(24000, 1001), "01:02:03:00")


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (START + block(b"DISO", 0, struct.pack("<2I", 1, 1600)) + frames(0), "dual ISO"),
        (mlv_header(video_class=0x81) + raw_info(SHAPE) + frames(0), "neither packed nor lossless"),
        (START, "no whole frame"),
        (START[:30], "header is cut off"),
        (mlv_header() + frames(0), "does not describe"),
        (mlv_header() + raw_info(SHAPE, bits=0) + frames(0), "make no sense"),
        (mlv_header(video_class=0x21) + raw_info(SHAPE) + frames(0), r"a.MLV\[0\]: the file is damaged"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_used_is_refused_by_name(data, message, tmp_path):
    with pytest.raises(InputError, match=message):
        opened(tmp_path, data).read(0)


def test_a_damaged_timestamp_does_not_stretch_the_clip(tmp_path):
    last = video_frame(3, ramp(14), time=2**60)
    assert opened(tmp_path, START + frames(0, 1, 2) + last).timing.times == ()


def test_a_lossless_frame_that_claims_gigabytes_is_not_decoded(tmp_path):
    frame = bytearray(video_frame(0, ramp(14), lossless=True))
    frame[(size := frame.index(b"\xff\xc3") + 5) : size + 4] = b"\xff\x00\xff\x00"
    with pytest.raises(InputError, match="claims 65280×65280 pixels"):
        opened(tmp_path, mlv_header(video_class=0x21) + raw_info(SHAPE) + frame).read(0)
