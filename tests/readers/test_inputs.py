import pickle
import shutil
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import dask.array as da
import fsspec
import numpy as np
import OpenEXR
import pytest
import tifffile
import xarray as xr
import zarr

from tests.support.raw_files import frames_of, noise, read, write_camera_raw, write_raw
from tilehdr.errors import InputError
from tilehdr.formats import limits
from tilehdr.readers import libraw_header, tiff_windows
from tilehdr.readers.arrays import array_windows, describe_array
from tilehdr.readers.inputs import decode

STACK = noise((3, 48, 64))


@pytest.fixture
def bracket(tmp_path):
    folder = tmp_path / "über 写真 [1]"
    folder.mkdir()
    return [write_raw(folder / f"f{number}.dng", STACK[index], 4**index) for index, number in enumerate((8, 9, 10))]


def test_wildcards_expand_in_natural_order_and_skip_resource_files(bracket):
    (bracket[0].parent / "._f8.dng").write_bytes(b"\0\x05\x16\x07")
    assert [Path(frame.source) for frame in frames_of(bracket[0].parent / "*.dng")] == bracket
    assert [frame.seconds for frame in frames_of(bracket[::-1])] == [16, 4, 1]
    with pytest.raises(InputError, match="none matches"):
        frames_of(bracket[0].parent / "*.nef")


def test_describing_camera_files_decodes_nothing(bracket, tmp_path, monkeypatch):
    class HeaderOnly(libraw_header.RawFile):
        def __getattribute__(self, name):
            assert name in ("set_unpack_params", "open_file", "sizes", "num_colors", "color_desc", "close", "contents")
            return super().__getattribute__(name)

    monkeypatch.setattr(libraw_header, "RawFile", HeaderOnly)
    monkeypatch.delattr(tiff_windows._Pieces, "read")
    assert len(frames_of(bracket)) == 3
    (frame,) = frames_of(write_camera_raw(tmp_path / "a.nef", STACK[0] // 4, 1 / 8, "GBRG"))
    assert (frame.reader, frame.layout.colours, frame.seconds) == ("LibRaw", "GBRG", 1 / 8)


def test_flags_go_before_the_list_and_the_list_before_tags(bracket):
    listing = bracket[0].parent / "frames.csv"
    listing.write_text("file,exposure,black,white\nf8.dng,1/8,1,900\nf9.dng,,2,\n")
    frames = frames_of(listing, black="5,6,7,8")
    assert [(frame.seconds, frame.white[0]) for frame in frames] == [(1 / 8, 900), (4, 16383)]
    assert frames[1].black == (5, 6, 7, 8)
    assert [frame.seconds for frame in frames_of(listing, exposures="2ms,8ms")] == [0.002, 0.008]


def test_stops_include_the_iso(tmp_path):
    paths = [write_raw(tmp_path / f"{iso}.dng", STACK[0], 0.5, ISOSpeedRatings=iso) for iso in (100, 400, 1600)]
    frames = frames_of(paths, exposures="-3EV,0,+2")
    assert [frame.seconds * frame.iso for frame in frames] == pytest.approx([25, 200, 800])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"exposures": "1,2"}, "lists 2 for 3 frames"),
        ({"black": "1,2"}, "2 black levels"),
        ({"white": 100}, "white level 100 is not above the black level 512"),
        ({"pattern": "mono"}, "holds a mosaic of pattern RGGB, not grey"),
    ],
)
def test_flags_that_do_not_fit(bracket, options, message):
    with pytest.raises(InputError, match=message):
        frames_of(bracket, **options)


def test_the_odd_frame_is_the_one_named(bracket):
    write_raw(bracket[0], STACK[0], pattern="BGGR")
    with pytest.raises(InputError, match=r"^\S.*f8.dng: holds a mosaic of pattern BGGR, but .*f9.dng .*RGGB"):
        frames_of(bracket)


def test_a_frame_named_twice_gets_a_warning(bracket):
    frames_of([*bracket, bracket[0]], warnings := [])
    assert "named 2 times" in warnings[0]


def test_gamma_is_checked_and_not_used_for_camera_files(bracket):
    assert frames_of(bracket, warnings := [], gamma=2.2)[0].encoding == "linear"
    assert "--gamma is not used" in warnings[0]
    with pytest.raises(InputError, match="is not a gamma"):
        frames_of(bracket, gamma="steep")


def test_too_many_frames(bracket):
    with pytest.raises(InputError, match="more than 1000 frames"):
        frames_of([bracket[0]] * (limits.MAX_FRAMES + 1))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "no such file"),
        (b"", "is empty"),
        (b"\x89PNG\r\n", "damaged"),
        (b"GIF89a\1\0", "a GIF picture"),
        (b"II*\0\x08\0\0\0", "damaged"),
        (b"II*\0\0\0\1\0" + bytes(99), "it ends before its list of tags"),
        (b'<?xpacket?><x:xmpmeta photoshop:ICCProfile="sRGB">', "an XML sidecar"),
        (bytes(range(256)) * 40, "not a RAW file"),
        (b"v/1\x01" + bytes(99), "damaged"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_no_frame(tmp_path, content, message, capfd):
    if content is not None:
        (tmp_path / "a.CR2").write_bytes(content)
    with pytest.raises(InputError, match=f"a.CR2: .*{message}"):
        frames_of(tmp_path / "a.CR2")
    assert capfd.readouterr() == ("", "")


def test_a_folder_points_to_batch(tmp_path):
    with pytest.raises(InputError, match="tilehdr batch"):
        frames_of(tmp_path)


def test_every_format_reads_from_a_url(tmp_path):
    image = STACK[0] // 4
    write_raw(tmp_path / "a.dng", image)
    write_camera_raw(tmp_path / "a.nef", image)
    tifffile.imwrite(tmp_path / "a.tif", image, tile=(16, 16), compression="zlib")
    OpenEXR.File({}, {"Y": image.astype(np.float32)}).write(str(tmp_path / "a.exr"))
    zarr.create_array(tmp_path / "a.zarr", data=image, chunks=(20, 20))
    (tmp_path / "frames.csv").write_text("file\na.dng\na.nef\na.tif\na.exr\na.zarr\n")
    memory, root = fsspec.filesystem("memory"), f"memory://{tmp_path.name}"
    memory.put(str(tmp_path), root, recursive=True)
    frames = frames_of([f"{root}/frames.csv", f"{root}/*.dng"], pattern="RGGB")
    assert [frame.reader for frame in frames] == ["DNG", "LibRaw", "TIFF", "EXR", "zarr", "DNG"]
    for frame in frames:
        np.testing.assert_array_equal(decode(frame)[0], image)
    with pytest.raises(InputError, match="no such file"):
        frames_of(f"{root}/b.dng")
    with pytest.raises(InputError, match=r"^nosuchscheme://a\.dng: cannot be reached"):
        frames_of("nosuchscheme://a.dng")
    memory.rm(root, recursive=True)


def test_a_web_address_with_a_query(tmp_path):
    write_raw(tmp_path / "a.dng", STACK[0])
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path)) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        try:
            (frame,) = frames_of(f"http://127.0.0.1:{server.server_port}/a.dng?download=1")
        finally:
            server.shutdown()
    assert frame.shape == STACK[0].shape


@pytest.mark.parametrize("kind", ["tif", "zarr", "xarray"])
def test_a_stack_in_one_file(tmp_path, kind):
    path = tmp_path / "stack"
    if kind == "tif":
        tifffile.imwrite(path, STACK, photometric="minisblack")
    elif kind == "zarr":
        zarr.create_array(path, data=STACK, chunks=(1, 16, 16), zarr_format=2)
    else:
        xr.Dataset({"raw": (("y", "x", "shot"), np.moveaxis(STACK, 0, 2))}).to_zarr(path, consolidated=False)
    frames = frames_of(path, pattern="rggb", exposures="1,2,4")
    assert [frame.seconds for frame in frames] == [1, 2, 4]
    np.testing.assert_array_equal([decode(frame)[0] for frame in frames], STACK)


@pytest.mark.parametrize(
    "array",
    [
        STACK,
        list(STACK.astype(np.int64)),
        da.from_array(STACK, (1, 20, 20)),
        xr.DataArray(da.from_array(STACK.T), dims=("x", "y", "frame")),
        xr.DataArray(STACK, dims=("frame", "y", "x")),
    ],
    ids=type,
)
def test_arrays(array):
    frames = describe_array(array, pattern="GRBG", black=512, warn=pytest.fail)
    windows = pickle.loads(pickle.dumps(array_windows(array, frames)))
    assert [(frame.shape, frame.layout.colours) for frame in frames] == [((48, 64), "GRBG")] * 3
    np.testing.assert_array_equal(windows[2][5:30, 7:], STACK[2, 5:30, 7:])


def test_a_lazy_xarray_describes_itself_without_being_computed():
    lazy = da.zeros((2, 3, 50_000, 70_000), dtype="u2", chunks=10_000).map_blocks(pytest.fail, meta=STACK[None, :0])
    array = xr.DataArray(lazy, {"exposure": [0.5, 2]}, ("exposure", "channel", "y", "x"), attrs={"white": 4095})
    frames = describe_array(array, warn=pytest.fail)
    assert [(frame.seconds, frame.layout.colours, frame.white[0]) for frame in frames] == [
        (0.5, "RGB", 4095),
        (2, "RGB", 4095),
    ]


@pytest.mark.parametrize("array", [np.zeros(5), np.zeros((2, 9, 9, 5)), np.zeros((0, 9, 9)), STACK > 0, [], [None]])
def test_arrays_that_hold_no_frames(array):
    with pytest.raises(InputError):
        describe_array(array, warn=pytest.fail)


def test_a_real_raw_by_its_content(shared, tmp_path):
    shutil.copy(shared / "data/raw/rawtran_IMG_5952.CR2", tmp_path / "写真")
    image, frame = read(tmp_path / "写真")
    assert (image.shape, frame.layout.colours, frame.black) == ((2348, 3522), "RGGB", (128, 128, 127, 128))
    assert (frame.camera.model, frame.seconds, frame.iso, frame.f_number) == ("Canon EOS 30D", 1 / 400, 640, 22)
    assert frame.camera.neutral == pytest.approx((1024 / 2226, 1, 1024 / 1485))


@pytest.mark.parametrize("name", ["rawtran_IMG_5952.CR2", "PowerShotS40_CRW_0101.CRW", "KodakDC120_P003908.KDC"])
def test_a_truncated_raw(shared, tmp_path, name):
    data = (shared / "data/raw" / name).read_bytes()
    (tmp_path / name).write_bytes(data[: len(data) * 2 // 3])
    with pytest.raises(InputError, match=f"{name}: .*(truncated|incomplete)"):
        read(tmp_path / name)


def test_a_url_without_its_package_says_what_the_manual_says(monkeypatch):
    def lacking(*_, **__):
        raise ImportError("Install s3fs to access S3")

    monkeypatch.setattr("fsspec.url_to_fs", lacking)
    with pytest.raises(InputError, match=r'this kind of URL needs a package.*pip install "\.\[s3\]"'):
        frames_of("s3://bucket/a.dng")
