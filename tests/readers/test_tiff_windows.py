import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import tifffile

from tests.support.raw_files import frames_of, noise, patch, read
from tilehdr.errors import InputError
from tilehdr.formats import limits
from tilehdr.readers import tiff_strips, tiff_windows
from tilehdr.readers.inputs import open_windows

ONE_STRIP = {"rowsperstrip": 10**6}
STORAGES = [
    {},
    {"byteorder": ">", "rowsperstrip": 7},
    {"tile": (32, 48), "bigtiff": True},
    {"tile": (16, 16), "compression": "zstd", "predictor": True},
    {"rowsperstrip": 9, "compression": "zlib"},
    {**ONE_STRIP, "compression": "zlib", "predictor": True, "byteorder": ">"},
    {**ONE_STRIP, "compression": "lzw", "predictor": True},
    {**ONE_STRIP, "compression": "packbits"},
    {**ONE_STRIP, "compression": "lzma"},
]


@pytest.fixture
def everything_is_large(monkeypatch):
    monkeypatch.setattr(tiff_windows, "_LARGE_STRIP", 10_000)
    monkeypatch.setattr(limits, "WHOLE_BYTES", 10_000)
    monkeypatch.setattr(tiff_strips, "_STEP", 2**14)


@pytest.mark.usefixtures("everything_is_large")
@pytest.mark.parametrize("storage", STORAGES, ids=str)
@pytest.mark.parametrize("kind", ["mosaic", "float", "planar"])
def test_any_window_from_any_thread(tmp_path, storage, kind):
    image = noise((101, 135) if kind == "mosaic" else (101, 135, 3), dtype="f4" if kind == "float" else "u2")
    image[40:60] = 700  # runs, for the compressors that look for them
    if kind == "planar":
        tifffile.imwrite(tmp_path / "a.tif", np.moveaxis(image, 2, 0), photometric="rgb", planarconfig=2, **storage)
    else:
        tifffile.imwrite(tmp_path / "a.tif", image, photometric="rgb" if kind == "float" else None, **storage)
    (frame,) = frames_of(tmp_path / "a.tif", pattern="RGGB" if kind == "mosaic" else None, gamma="linear")
    assert frame.windowed
    assert frame.banded == ("compression" in storage and "tile" not in storage)
    keys = [np.s_[:, :], np.s_[90:, 130:], np.s_[3:50, 17:99], np.s_[50:51], np.s_[5:5, 2:9], np.s_[1::2, 4:999:3]]
    with open_windows(frame) as windows, ThreadPoolExecutor(3) as pool:
        for key, window in zip(keys, pool.map(windows.__getitem__, keys), strict=True):
            np.testing.assert_array_equal(window, image[key], strict=True)


@pytest.mark.usefixtures("everything_is_large")
@pytest.mark.parametrize("compression", [None, "zlib", "lzw", "packbits"])
def test_one_giant_strip_is_never_held_whole(tmp_path, compression):
    image = noise((2000, 1000)) // 64
    tifffile.imwrite(tmp_path / "a.tif", image, compression=compression, **ONE_STRIP)
    (frame,) = frames_of(tmp_path / "a.tif", pattern="RGGB")
    tracemalloc.start()
    with open_windows(frame) as windows:
        assert all(np.array_equal(windows[top : top + 50], image[top : top + 50]) for top in range(0, 2000, 50))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < image.nbytes / 4


@pytest.mark.usefixtures("everything_is_large")
def test_packed_samples(tmp_path):
    image = noise((100, 134)) // 4
    pairs = image.reshape(-1, 2).astype(np.uint32)
    packed = (pairs[:, 0] << 12 | pairs[:, 1]).astype(">u4").view(np.uint8).reshape(-1, 4)[:, 1:]
    tifffile.imwrite(tmp_path / "a.tif", packed.reshape(100, -1), metadata=None)
    patch(tmp_path / "a.tif", ImageWidth=134, BitsPerSample=12)
    np.testing.assert_array_equal(read(tmp_path / "a.tif", pattern="RGGB")[0], image)


def test_windows_past_65535_pixels_a_side_and_2_to_the_31_in_all(tmp_path):
    side, corner = 70_000, noise((64, 64))
    mapped = tifffile.memmap(tmp_path / "a.tif", shape=(side // 2, side), dtype="u2", bigtiff=True)  # a sparse file
    mapped[-64:, -64:] = corner
    mapped.flush()
    del mapped
    (frame,) = frames_of(tmp_path / "a.tif", pattern="RGGB")
    with open_windows(frame) as windows:
        np.testing.assert_array_equal(windows[-64:, -64:], corner)
    (tmp_path / "a.tif").unlink()


@pytest.mark.parametrize(
    ("storage", "tags", "message"),
    [
        ({}, {"ImageWidth": 60_000}, "more than .* bytes can hold"),
        ({**ONE_STRIP, "compression": "zlib"}, {"ImageWidth": 3_000_000}, "more than .* bytes can hold"),
        ({"tile": (16, 16)}, {"ImageLength": 60_000}, "lists data for fewer"),
        ({}, {"ImageWidth": 2**31}, "the limit"),
        ({"tile": (64, 64), "compression": "zstd"}, {"TileWidth": 2**20, "TileLength": 2**20}, "too large"),
        ({"tile": (64, 64), "compression": "zlib"}, {"TileWidth": 2**22}, "more than .* bytes can hold"),
        ({}, {"Compression": 9999}, "compression 9999"),
    ],
)
def test_a_header_that_claims_too_much_is_refused_before_decoding(tmp_path, storage, tags, message):
    tifffile.imwrite(tmp_path / "a.tif", noise((64, 64)), metadata=None, **storage)
    patch(tmp_path / "a.tif", **tags)
    with pytest.raises(InputError, match=f"a.tif: .*{message}"):
        frames_of(tmp_path / "a.tif", pattern="RGGB")
