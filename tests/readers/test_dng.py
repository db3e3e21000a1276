import re
import struct

import imagecodecs
import numpy as np
import pytest
import rawpy

from tests.support.raw_files import BLACK, WHITE, frames_of, noise, opcode_list, patch, read, write_raw
from tilehdr.errors import InputError
from tilehdr.readers.inputs import decode, open_windows
from tilehdr.sensor.layout import BAYER_PATTERNS, Layout
from tilehdr.simulate.camera import CAMERA_FROM_XYZ, X_TRANS

SHAPE = (48, 60)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.dng"


@pytest.mark.parametrize(
    "storage",
    [
        {},
        {"byteorder": ">"},
        {"tile": (16, 32)},
        {"compression": "jpeg", "compressionargs": {"lossless": True, "bitspersample": 16}, "tile": (32, 32)},
    ],
    ids=str,
)
def test_pixels_and_settings(path, storage):
    stored = noise(SHAPE)
    tags = {"DateTimeOriginal": "2001:09:09 01:46:40", "SubsecTimeOriginal": "25", "NoiseProfile": (1, 2, 3, 4, 5, 6)}
    image, frame = read(write_raw(path, stored, 1 / 250, "GRBG", storage=storage, **tags))
    np.testing.assert_array_equal(image, stored, strict=True)
    assert (frame.layout.colours, frame.black, frame.white) == ("GRBG", (BLACK,) * 4, (WHITE,) * 4)
    assert (frame.seconds, frame.iso, frame.f_number, frame.taken) == (1 / 250, 100, 8, 1e9 + 0.25)
    assert frame.noise_profile == ((3, 4), (1, 2), (5, 6), (3, 4))
    assert frame.windowed == ("compression" not in storage)


@pytest.mark.parametrize("pattern", [*BAYER_PATTERNS, X_TRANS.colours, "RRGGRRGGGGBBGGBB"])
@pytest.mark.parametrize("origin", [(0, 0), (1, 2), (3, 5)])
def test_colours_and_black_levels_follow_odd_margins_and_crops(path, pattern, origin):
    # Each pixel holds its own black level, and its colour in the thousands.
    side = int(len(pattern) ** 0.5)
    cell = np.reshape([1000 * "RGB".index(colour) + site for site, colour in enumerate(pattern)], (side, side))
    stored = np.full((60, 70), 9999, np.uint16)
    stored[3:51, 5:65] = np.tile(cell, (48 // side, 60 // side))
    tags = {"ActiveArea": (3, 5, 51, 65), "DefaultCropOrigin": origin, "DefaultCropSize": (41, 33)}
    image, frame = read(write_raw(path, stored, 1, pattern, BlackLevelRepeatDim=cell.shape, BlackLevel=cell, **tags))
    assert image.shape == frame.shape == (33, 41)
    for plane, colour, black in zip(frame.layout.split(image), frame.layout.colours, frame.black, strict=True):
        assert (plane == black).all()
        assert "RGB"[int(black) // 1000] == colour


def test_a_pattern_that_is_not_square(path):
    tags = {"CFARepeatPatternDim": (4, 2), "CFAPattern": (1, 4, 3, 5, 4, 1, 3, 5), "CFAPlaneColor": (1, 4, 3, 5)}
    frame = read(write_raw(path, noise(SHAPE), **tags))[1]
    assert (frame.layout.colours, frame.camera.channels) == ("GMGMCYCYMGMGCYCY", "GMCY")


@pytest.mark.parametrize(("pattern", "black"), [("GRBG", (1, 2, 3, 4)), (X_TRANS.colours, (7,))])
def test_the_user_may_give_a_pattern_that_the_file_lacks(path, pattern, black):
    tags = {"CFAPattern": None, "CFARepeatPatternDim": None, "NoiseProfile": (1, 2)}
    image, frame = read(write_raw(path, noise(SHAPE), BlackLevel=black, **tags), pattern=pattern)
    np.testing.assert_array_equal(image, noise(SHAPE), strict=True)
    assert (frame.layout.colours, frame.white) == (pattern, (WHITE,) * len(pattern))
    assert frame.black == black * (len(pattern) // len(black))
    with pytest.raises(InputError, match="with the camera's colours RGB"):
        frames_of(path, pattern="GMCY")


def test_black_that_changes_by_row_and_column_is_levelled(path):
    rows, columns = np.arange(48) % 5, np.arange(60) % 7
    stored = (BLACK + 100 + rows[:, None] + columns).astype(np.uint16)
    frame = read(write_raw(path, stored, BlackLevelDeltaV=rows, BlackLevelDeltaH=columns))[1]
    with open_windows(frame) as windows:
        np.testing.assert_allclose(windows[7:30, 11:50] - frame.black[0], 100, atol=1e-3)


def test_linearisation_table(path):
    stored = (noise(SHAPE) % 256).astype(np.uint8)
    image, frame = read(write_raw(path, stored, LinearizationTable=np.arange(200) ** 2, WhiteLevel=None))
    np.testing.assert_array_equal(image, np.minimum(stored, 199).astype(int) ** 2)
    assert frame.white[0] == 65535


def test_the_curves_of_a_lossy_file_are_undone(path):
    stored = (noise((*SHAPE, 3)) % 256).astype(np.uint8)
    square = 8, struct.pack(">9I3d", 0, 0, *SHAPE, 0, 2, 1, 1, 2, 0, 0, 1)
    halve = 7, struct.pack(">9I", 0, 0, *SHAPE, 2, 1, 1, 1, 65536) + (np.arange(65536) // 2).astype(">u2").tobytes()
    image, frame = read(
        write_raw(path, stored, 1, "RGB", BlackLevel=0, WhiteLevel=255, OpcodeList2=opcode_list(square, halve))
    )
    expected = np.dstack([(stored[..., :2] / 255) ** 2, stored[..., 2] / 510])
    np.testing.assert_allclose(image / frame.white[0], expected, atol=2e-5)
    assert "OpcodeList2" not in frame.camera.tags


@pytest.mark.parametrize("dtype", ["float32", "float16"])
def test_floats_keep_twenty_stops(path, dtype):
    ramp = np.geomspace(2**-20, 1, 48 * 60).reshape(SHAPE).astype(dtype)
    storage = {"compression": "zlib", "predictor": 3, "tile": (16, 16)}
    image, frame = read(write_raw(path, ramp, storage=storage, BlackLevel=0, WhiteLevel=None))
    np.testing.assert_array_equal(image, ramp.astype(np.float32), strict=True)
    assert frame.white == (1, 1, 1, 1)


def test_interleaved_rows(path):
    image = noise((47, 60))
    write_raw(path, np.vstack([image[::2], image[1::2]]), RowInterleaveFactor=2)
    np.testing.assert_array_equal(read(path)[0], image)


def test_colour_comes_from_the_daylight_matrix_with_its_calibration(path):
    tags = {"ColorMatrix1": np.eye(3), "CalibrationIlluminant1": 17, "ColorMatrix2": CAMERA_FROM_XYZ}
    tags |= {"CalibrationIlluminant2": 21, "AnalogBalance": (2, 1, 1), "AsShotNeutral": None}
    camera = read(write_raw(path, noise(SHAPE), AsShotWhiteXY=(0.3127, 0.329), **tags))[1].camera
    np.testing.assert_allclose(camera.xyz_to_camera, CAMERA_FROM_XYZ * [[2], [1], [1]], atol=1e-5)
    np.testing.assert_allclose(camera.neutral, (1, 1, 0.7), atol=1e-3)


@pytest.mark.parametrize(("signature", "red"), [("lab", 2), ("another", 1)])
def test_a_calibration_counts_only_beside_its_own_profile(path, signature, red):
    tags = {"CameraCalibrationSignature": "lab", "ProfileCalibrationSignature": signature}
    camera = read(write_raw(path, noise(SHAPE), CameraCalibration1=np.diag([2, 1, 1]), **tags))[1].camera
    np.testing.assert_allclose(camera.xyz_to_camera, CAMERA_FROM_XYZ * [[red], [1], [1]], atol=1e-5)


@pytest.mark.parametrize(
    ("tags", "message"),
    [
        ({"CFAPattern": None}, "pattern is missing or damaged. Give --pattern"),
        ({"CFAPattern": (0, 1, 9, 2)}, "pattern is missing or damaged"),
        ({"CFALayout": 2}, "staggered"),
        ({"WhiteLevel": 100}, "white level is not above"),
        ({"DefaultCropOrigin": (99, 99), "DefaultCropSize": (8, 8)}, "crop lies outside"),
    ],
)
def test_tags_that_make_no_sense(path, tags, message):
    with pytest.raises(InputError, match=f"a.dng: .*{message}"):
        frames_of(write_raw(path, noise(SHAPE), **tags))


@pytest.mark.parametrize("name", ["tinydng_colorchart.dng", "twelvemonkeys_test.dng", "canon_eos_6d.dng"])
def test_real_files_decode_as_in_libraw(shared, name):
    image, frame = decode(frames_of(shared / "data/raw" / name)[0])
    with rawpy.imread(frame.source) as raw:
        expected = raw.raw_image[frame.origin[0] :, frame.origin[1] :][tuple(map(slice, image.shape))]
        np.testing.assert_allclose(image, expected, atol=1.01 if image.dtype == np.float32 else 0)


@pytest.mark.parametrize(
    ("pattern", "coded"), [("RGGB", (48, 32, 2)), ("RGGB", (24, 128)), ("RGGB", (48, 16, 4)), ("RGB", (48, 64, 3))]
)
@pytest.mark.parametrize("tiled", [False, True])
def test_lossless_jpeg_in_the_shapes_that_converters_and_phones_use(path, pattern, coded, tiled):
    image = noise(Layout(pattern).image_shape((48, 64)))
    plain = {"colorspace": "RGB", "outcolorspace": "RGB"} if pattern == "RGB" else {}
    data = imagecodecs.jpeg8_encode(image.reshape(coded), lossless=True, bitspersample=16, **plain)
    data = re.sub(rb"\xff\xee\0\x0eAdobe.{7}", b"", data, flags=re.DOTALL)  # cameras do not say what the components are
    storage = {"shape": image.shape, "dtype": "u2", "compression": "zlib", **({"tile": (48, 64)} if tiled else {})}
    patch(write_raw(path, iter([data]), 1, pattern, storage=storage), Compression=7)
    np.testing.assert_array_equal(read(path)[0], image)


def test_a_tile_that_claims_gigabytes_is_not_decoded(path):
    storage = {"compression": "jpeg", "compressionargs": {"lossless": True, "bitspersample": 14}}
    data = bytearray(write_raw(path, noise((16, 16)), storage=storage).read_bytes())
    data[(size := data.index(b"\xff\xc3") + 5) : size + 4] = b"\xff\x00\xff\x00"
    path.write_bytes(data)
    with pytest.raises(InputError, match="claims 65280×65280 pixels"):
        read(path)
