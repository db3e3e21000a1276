import imagecodecs
import numpy as np
import pytest

from tests.support.jobs import command, command_json
from tests.support.results import CHART, chart_scene, patches, result_of, srgb_light
from tilehdr.develop.look import Look
from tilehdr.writers.outputs import write_output


@pytest.fixture
def merged(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("hdr.dng", "hdr.zarr", "hdr.jpg"):
        write_output(result_of(np.rot90(chart_scene()), orientation=6), name, Look())
    return tmp_path


@pytest.mark.parametrize("source", ["hdr.dng", "hdr.zarr"])
def test_rendering_gives_what_the_merge_gave_and_takes_options(merged, source):
    written = command_json("render", source, "-o", "a.jpg", "-o", "b/a.exr")["outputs"]
    assert written == [str(merged / "a.jpg"), str(merged / "b" / "a.exr")]
    np.testing.assert_allclose(patches(imagecodecs.imread("a.jpg")), patches(imagecodecs.imread("hdr.jpg")), atol=1)
    assert command("render", source, "-o", "a.png", "--tone", "gamma", "--ev", "-1", "--depth", "16").exit_code == 0
    np.testing.assert_allclose(patches(srgb_light(imagecodecs.imread("a.png"))), CHART / 2, atol=2e-3)


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        ("gone.dng -o a.jpg", 2, "no such file"),
        ("hdr.jpg -o a.jpg", 2, "hdr.jpg: not a merged result"),
        ("hdr.dng -o a.jpg -o hdr.jpg", 2, "--overwrite"),
        ("hdr.dng -o hdr.dng --overwrite", 2, "would replace the input"),
        ("hdr.zarr -o hdr.zarr/a.jpg", 2, "would replace the input"),
        ("hdr.dng -o a.jpg -o a.gif", 2, "names no format"),
        ("hdr.dng -o a.jpg --white-balance warm", 2, "1700K to 25000K"),
        ("hdr.dng -o a.jpg --ultra-hdr --colour-space acescg", 2, "Use srgb, p3 or rec2020"),
        ("hdr.dng -o a.jpg --memory 100MB", 1, "may use 100 MB"),
    ],
)
def test_a_refusal_comes_before_anything_is_written(merged, arguments, status, message):
    result = command("render", *arguments.split())
    assert result.exit_code == status
    assert message in result.stderr
    assert sorted(each.name for each in merged.iterdir()) == ["hdr.dng", "hdr.jpg", "hdr.zarr"]


def test_a_folder_that_is_no_result_is_refused(merged):
    (merged / "frames").mkdir()
    assert "frames: not a merged result" in command("render", "frames", "-o", "a.jpg").stderr


@pytest.mark.parametrize("harm", ["lost", "cut short", "altered"])
def test_a_damaged_zarr_result_is_named_and_gives_no_picture(merged, harm):
    chunk = merged / "hdr.zarr/radiance/c/0/0"
    data = chunk.read_bytes()
    chunk.unlink()
    if harm != "lost":
        chunk.write_bytes(data[:50] if harm == "cut short" else data[:-10] + bytes([data[-10] ^ 1]) + data[-9:])
    result = command("render", "hdr.zarr", "-o", "a.jpg")
    assert (result.exit_code, (merged / "a.jpg").exists()) == (2, False)
    assert "hdr.zarr: the file is damaged" in result.stderr


def test_an_option_that_no_output_takes_is_pointed_out(merged):
    options = "--ultra-hdr", "--max-side", "64"
    assert not command_json("render", "hdr.dng", "-o", "a.jpg", "-o", "a.tif", *options)["warnings"]
    warnings = command_json("render", "hdr.dng", "-o", "b.tif", *options)["warnings"]
    assert [warning.split()[0] for warning in warnings] == ["--ultra-hdr", "--max-side"]


def test_overwrite(merged):
    assert command("render", "hdr.zarr", "-o", "hdr.jpg", "--overwrite", "--max-side", "64").exit_code == 0
    assert imagecodecs.imread("hdr.jpg").shape == (32, 64, 3)
