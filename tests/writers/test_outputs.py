import filecmp
import os
import subprocess
import sys
import tracemalloc
from dataclasses import replace
from pathlib import Path

import fsspec
import imagecodecs
import numpy as np
import pytest
import rawpy
import tifffile
import xarray
import zarr

from tests.support.outputs import read
from tests.support.results import X_TRANS, chart_scene, displayed, linear, result_of, rough_scene
from tilehdr import InputError, ResourceError
from tilehdr.develop.colour import encode
from tilehdr.develop.look import Look
from tilehdr.formats.windows import Windows
from tilehdr.readers.zarr_result import open_result
from tilehdr.sensor.layout import Layout
from tilehdr.writers.memory import output_memory
from tilehdr.writers.outputs import FORMATS, check_output, write_output
from tilehdr.writers.zarr_result import to_xarray

SUFFIXES = [form.suffixes[0] for form in FORMATS]
BAYER = Layout("RGGB")


@pytest.fixture(scope="module")
def portrait():
    """Upright, it is more than one block each way."""
    return result_of(rough_scene(1041, 531), orientation=6)


@pytest.fixture
def chart():
    return result_of(chart_scene())


def failing(radiance, error):
    def fail(_):
        raise error

    return replace(radiance, pixels=Windows(radiance.pixels.shape, np.dtype(np.float32), fail))


@pytest.mark.parametrize(
    ("name", "depth", "dtype"),
    [
        ("a.png", None, np.uint8),
        ("a.png", "16", np.uint16),
        ("a.tif", None, np.uint16),
        ("a.tif", "8", np.uint8),
        ("a.tif", "float", np.float32),
        ("a.btf", None, np.uint16),
        ("a.btf", "half", np.float16),
        ("a.exr", None, np.float16),
        ("a.exr", "float", np.float32),
        ("a.ome.zarr", None, np.uint16),
    ],
)
def test_lossless_formats_hold_the_upright_picture(tmp_path, portrait, name, depth, dtype):
    done = []
    write_output(portrait, tmp_path / "über 写真 [1]" / name, Look(depth=depth), workers=2, progress=done.append)
    stored = read(tmp_path / "über 写真 [1]" / name)
    assert (stored.shape, stored.dtype) == ((531, 1041, 3), dtype)
    if np.dtype(dtype).kind == "f":
        np.testing.assert_allclose(stored, linear(portrait), rtol=1e-3, atol=1e-4)
    else:
        np.testing.assert_allclose(stored, encode(displayed(portrait), dtype), atol=1 + np.iinfo(dtype).max / 5000)
    assert done == sorted(done) and done[-1] == pytest.approx(1)


def test_a_streamed_jpeg_decodes_as_a_whole_one_does(tmp_path, portrait):
    for name in ("a.jpg", "a.png"):
        write_output(portrait, tmp_path / name, Look(quality=80))
    whole = imagecodecs.jpeg8_encode(read(tmp_path / "a.png"), 80, subsampling="444")
    np.testing.assert_array_equal(read(tmp_path / "a.jpg"), imagecodecs.jpeg8_decode(whole))


@pytest.mark.parametrize("suffix", [".jpg", ".png", ".tif", ".btf", ".exr"])
def test_the_same_picture_gives_the_same_file_with_any_workers(tmp_path, portrait, suffix):
    lazy = replace(portrait, pixels=zarr.array(portrait.pixels, chunks=(300, 300)))
    write_output(portrait, tmp_path / f"a{suffix}", Look())
    write_output(lazy, tmp_path / f"b{suffix}", Look(), workers=3)
    assert filecmp.cmp(tmp_path / f"a{suffix}", tmp_path / f"b{suffix}", shallow=False)


@pytest.mark.skipif(sys.platform != "linux", reason="other systems take only names in Unicode")
def test_names_that_are_not_utf8(tmp_path, chart):
    name = os.fsdecode(b"caf\xe9")
    write_output(chart, tmp_path / name / f"{name}.exr", Look())
    assert read((tmp_path / name / f"{name}.exr").rename(tmp_path / "a.exr")).shape == (64, 128, 3)


@pytest.mark.parametrize("max_side", [1, 2, 6])
def test_a_gain_map_of_a_few_pixels(tmp_path, chart, max_side):
    write_output(chart, tmp_path / "a.jpg", Look(ultra_hdr=True, max_side=max_side))
    data = (tmp_path / "a.jpg").read_bytes()
    assert imagecodecs.jpeg8_decode(data[data.rindex(b"\xff\xd8") :]).shape == (max(max_side // 2, 1), max_side)


def test_max_side_reduces_only_jpeg_and_png(tmp_path, chart):
    for name, shape in {"a.jpg": (25, 50), "a.png": (25, 50), "a.tif": (64, 128)}.items():
        write_output(chart, tmp_path / name, Look(max_side=50))
        assert read(tmp_path / name).shape[:2] == shape


def test_oblong_pixels_become_square(tmp_path):
    write_output(result_of(chart_scene(), pixel_aspect=1.5, orientation=8), tmp_path / "a.png", Look())
    assert read(tmp_path / "a.png").shape == (192, 64, 3)


def test_a_depth_that_a_format_lacks_is_pointed_out(tmp_path, chart):
    warnings = []
    for name in ("a.png", "a.jpg", "a.exr"):
        write_output(chart, tmp_path / name, Look(depth="float"), warn=warnings.append)
    assert warnings == [f"{tmp_path / 'a.png'}: PNG has no depth float, so it is written as 8."]


def test_a_dng_gets_an_unturned_preview_and_a_balance(tmp_path):
    write_output(result_of(chart_scene(), orientation=6, neutral=None), tmp_path / "a.dng", Look())
    with rawpy.imread(str(tmp_path / "a.dng")) as raw:
        preview = tifffile.imread(tmp_path / "a.dng", key=0)
        np.testing.assert_allclose(raw.camera_whitebalance[:3], (2, 1, 1.408), rtol=0.02)
    assert preview.shape == (64, 128, 3)
    assert preview[16, 16].argmax() == 0 and preview[16, 80].argmax() == 2


@pytest.mark.parametrize("colours", ["GRBG", "RGB"])
@pytest.mark.filterwarnings("error")
def test_a_zarr_result_keeps_everything_and_xarray_opens_it(tmp_path, colours):
    radiance = result_of(chart_scene(), colours, wrap=True, orientation=3, tags={"GPSLatitude": [1.0, 2.0, 3.0]})
    write_output(radiance, tmp_path / "a.zarr", Look())
    again = open_result(tmp_path / "a.zarr")
    assert replace(again, pixels=None) == replace(radiance, pixels=None)
    opened = xarray.open_zarr(tmp_path / "a.zarr")["radiance"]
    assert opened.dims[:2] == ("y", "x") and opened.attrs["pattern"] == colours
    xarray.testing.assert_identical(opened, to_xarray(radiance))
    xarray.testing.assert_identical(opened, to_xarray(again))


def test_a_newer_result_or_another_zarr_is_refused(tmp_path, chart, monkeypatch):
    write_output(chart, tmp_path / "a.ome.zarr", Look())
    with pytest.raises(InputError, match="not a merged result"):
        open_result(tmp_path / "a.ome.zarr")
    write_output(chart, tmp_path / "a.zarr", Look())
    monkeypatch.setattr("tilehdr.readers.zarr_result.FORMAT_VERSION", 0)
    with pytest.raises(InputError, match="Upgrade tilehdr"):
        open_result(tmp_path / "a.zarr")


@pytest.mark.parametrize(
    ("name", "shape", "message"),
    [
        ("a.webp", (100, 100), r"names no format.*\.dng \.jpg"),
        ("a.jpg", (100, 65_501), r"JPEG holds 1 to 65,500 .* one of \.png \.exr \.tif .*--max-side"),
        ("a.DNG", (30_000, 30_000), r"500 million samples.* one of \.jpg"),
        ("a.dng", (20, 100), "DNG holds 22 to 64,000"),
    ],
)
def test_what_a_format_cannot_hold_is_refused(tmp_path, name, shape, message):
    with pytest.raises(InputError, match=message):
        check_output(tmp_path / name, shape, BAYER, Look())


def test_what_tilehdr_did_not_write_is_never_replaced(tmp_path, chart):
    for name in ("a.jpg", "a.zarr", "a.dzi"):
        (tmp_path / name).mkdir()
        (tmp_path / name / "notes.txt").write_text("mine")
        with pytest.raises(InputError, match="another name"):
            write_output(chart, tmp_path / name, Look())
        assert (tmp_path / name / "notes.txt").read_text() == "mine"
    with pytest.raises(InputError, match="not a folder that you may write in"):
        check_output(tmp_path / "a.jpg" / "notes.txt" / "b.jpg", (9, 9), BAYER, Look())


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_an_output_is_replaced_whole_or_not_at_all(tmp_path, chart, suffix):
    def contents():
        return {file: file.is_file() and file.read_bytes() for file in tmp_path.rglob("*")}

    path = tmp_path / f"a{suffix}"
    write_output(chart, path, Look())
    before = contents()
    with pytest.raises(KeyboardInterrupt):
        write_output(failing(chart, KeyboardInterrupt), path, Look(tone="gamma"))
    assert contents() == before
    write_output(replace(chart, brightness=2), path, Look(tone="gamma"))
    assert contents() != before and contents().keys() == before.keys()


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_full_disk_is_named_and_leaves_nothing(tmp_path, portrait, suffix):
    resource = pytest.importorskip("resource")
    write_output(result_of(chart_scene()), tmp_path / f"warm{suffix}", Look())  # so that kernels are compiled
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, limits[1]))
    try:
        with pytest.raises(ResourceError, match="the disk is full"):
            write_output(portrait, tmp_path / "full" / f"a{suffix}", Look(tone="gamma"))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not list((tmp_path / "full").iterdir())


def test_what_a_killed_writer_left_goes_with_the_next_write_but_not_before(tmp_path, chart):
    script = (
        "import sys; from tilehdr.storage.destination import staged\n"
        "with staged(sys.argv[1]) as draft: draft.write_text('half'); print(draft, flush=True); input()"
    )
    command = [sys.executable, "-c", script, tmp_path / "a.jpg"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as writer:
        draft = Path(writer.stdout.readline().strip())
        write_output(chart, tmp_path / "a.jpg", Look())
        assert draft.read_text() == "half"
        writer.kill()
    write_output(chart, tmp_path / "a.jpg", Look())
    assert [each.name for each in tmp_path.iterdir()] == ["a.jpg"]


def test_outputs_go_to_a_url(tmp_path, chart, portrait):
    folder = f"memory://{tmp_path.name}"
    write_output(chart, f"{folder}/a.png", Look())
    for radiance in (portrait, chart):
        write_output(radiance, f"{folder}/a.zarr", Look())
    files, root = fsspec.url_to_fs(folder)
    assert imagecodecs.png_decode(files.cat_file(f"{root}/a.png")).shape == (64, 128, 3)
    assert len(files.find(f"{root}/a.zarr/radiance/c")) == 1
    np.testing.assert_array_equal(open_result(f"{folder}/a.zarr").pixels[...], chart.pixels)


@pytest.mark.parametrize(("orientation", "name"), [(1, "a.tif"), (6, "a.exr")])
def test_sides_past_65535_pixels(tmp_path, orientation, name):
    ramp = np.linspace(0.1, 0.9, 66_001)
    radiance = result_of(np.broadcast_to(ramp[None, :, None], (4, len(ramp), 3)), orientation=orientation)
    look = Look(depth="half", max_side=1000)
    write_output(radiance, tmp_path / name, look, workers=2)
    np.testing.assert_allclose(read(tmp_path / name).mean(axis=(int(orientation == 6), 2)), ramp, rtol=2e-3)
    write_output(radiance, tmp_path / "a.jpg", look, workers=2)
    preview = read(tmp_path / "a.jpg").reshape(1000, 3)
    assert preview[-1, 1] > preview[500, 1] > preview[0, 1]


@pytest.mark.parametrize(
    ("name", "colours"), [("a.btf", "RGGB"), ("a.jpg", X_TRANS), ("a.png", "RGB"), ("a.dng", "RGGB"), ("a.zarr", "RGB")]
)
def test_memory_is_within_the_stated_figure(tmp_path, name, colours):
    small = result_of(rough_scene(96, 96), colours)
    write_output(small, tmp_path / name, Look())
    radiance = replace(small, pixels=zarr.array(np.tile(small.pixels, (7, 22, 1)[: small.pixels.ndim])))
    tracemalloc.start()
    try:
        write_output(radiance, tmp_path / name, Look(ultra_hdr=True), workers=2)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < output_memory(name, radiance.shape, radiance.layout, 2) < 10 * peak + 100e6
