"""Other programs open the pictures, and find the chart's colours through the files' own colour tags."""

import json
import re

import imagecodecs
import numpy as np
import pytest
import tifffile

from tests.support.browser import opened, screenshot
from tests.support.programs import run
from tests.support.results import CHART, chart_scene, displayed, patches, result_of, srgb_light
from tilehdr.develop.look import Look
from tilehdr.writers.outputs import write_output

TAGS = {"Artist": "Zoë <b>", "LensModel": "50 mm", "GPSLatitudeRef": "N", "GPSLatitude": [48, 30, 0]}
# Taken for sRGB, any of the wider spaces would be wrong by several times the tolerance.
PICTURES = {
    "srgb.png": {},
    "p3.jpg": {"colour_space": "p3", "quality": 100},
    "ultra.jpg": {"colour_space": "p3", "quality": 100, "ultra_hdr": True},
    "rec2020.png": {"colour_space": "rec2020", "depth": "16"},
    "rec2020.tif": {"colour_space": "rec2020"},
    "linear.tif": {"colour_space": "acescg", "depth": "float"},
    "pyramid.btf": {"colour_space": "p3"},
    "rec2020.exr": {"colour_space": "rec2020"},
    "aces.exr": {"colour_space": "aces2065", "depth": "float"},
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pictures")
    radiance = result_of(np.rot90(chart_scene()), orientation=6, tags=TAGS)
    for name, options in PICTURES.items():
        write_output(radiance, folder / name, Look(tone="gamma", **options))
    return folder


def assert_shows_the_chart(codes, name):
    np.testing.assert_allclose(patches(srgb_light(codes)), CHART, atol=0.012, err_msg=name)


def test_darktable(folder, tmp_path, program):
    names = [name for name in PICTURES if not name.endswith(".btf")]
    inputs = [word for name in names for word in ("--import", folder / name)]
    output = [tmp_path / "$(FILE_NAME)-$(FILE_EXTENSION)", "--out-ext", "png", "--icc-type", "SRGB"]
    core = ["--core", "--configdir", tmp_path, "--conf", "write_sidecar_files=never"]
    run(program("darktable-cli"), *inputs, *output, *core, home=tmp_path)
    for name in names:
        assert_shows_the_chart(imagecodecs.imread(tmp_path / f"{name.replace('.', '-')}.png"), name)


@pytest.mark.parametrize("name", ["p3.jpg", "rec2020.png", "rec2020.tif", "linear.tif"])
def test_rawtherapee(folder, tmp_path, program, name):
    output = ["-o", tmp_path / "a.tif", "-t", "-b16"]
    run(program("rawtherapee-cli"), "-q", "-a", *output, "-c", folder / name, home=tmp_path)
    assert_shows_the_chart(tifffile.imread(tmp_path / "a.tif"), name)


def test_chromium(folder, program):
    names = [name for name in PICTURES if name.endswith((".jpg", ".png"))]
    (folder / "all.html").write_text("".join(f'<img style="display: block" src="{name}">' for name in names))
    with opened(program("chromium"), folder / "all.html") as page:
        for name, image in zip(names, page.locator("img").all(), strict=True):
            assert_shows_the_chart(screenshot(image), name)


def test_the_openexr_tools(folder, tmp_path, program):
    header = run(program("exrheader"), folder / "aces.exr")
    for line in ("tile size 512 by 512", "32-bit floating-point", "red   (0.7347 0.2653)", "Zoë <b>", "1 is the white"):
        assert line in header
    run(program("exrmaketiled"), "-m", folder / "rec2020.exr", tmp_path / "mipmap.exr")  # reads every pixel


def test_exiftool_finds_the_tags_and_no_fault(folder, program):
    names = [name for name in PICTURES if not name.endswith(".exr")]
    wanted = ["-validate", "-warning", "-Artist", "-Model", "-LensModel", "-GPSLatitude#", "-Orientation#"]
    found = json.loads(run(program("exiftool"), "-j", *wanted, *(folder / name for name in names)))
    for name, tags in zip(names, found, strict=True):
        # exiftool 12 is older than ISO 21496-1, and in TIFF asks for a GPS tag that EXIF leaves optional.
        assert re.search("^$|Unknown APP2|GPSProcessingMethod", tags.get("Warning", "")), name
        assert tags["Validate"].startswith(("OK", "1 Warning")), name
        assert (tags["Artist"], tags["Model"], tags.get("Orientation", 1)) == ("Zoë <b>", "Snap 1", 1)
        if not name.endswith(".btf"):
            assert (tags["LensModel"], tags["GPSLatitude"]) == ("50 mm", 48.5)


@pytest.mark.parametrize("max_side", [None, 64])
def test_libultrahdr_restores_the_highlights(tmp_path, program, max_side):
    scene = np.tile(chart_scene(), (10, 1, 1))
    scene[-32:, :32] = 4
    look = Look(tone="gamma", ultra_hdr=True, max_side=max_side and 5 * max_side, quality=98)
    write_output(result_of(scene), tmp_path / "a.jpg", look)
    data = (tmp_path / "a.jpg").read_bytes()
    light = imagecodecs.ultrahdr_decode(data, dtype=np.float16).astype(np.float32)
    if max_side:
        light = light.repeat(2, axis=0).repeat(2, axis=1)
    np.testing.assert_allclose(patches(light[:64]), CHART, atol=0.015)
    np.testing.assert_allclose(light[-16, 16, :3], 4, rtol=0.03)

    listed = json.loads(run(program("exiftool"), "-j", "-MPImageStart", "-DirectoryItemLength", tmp_path / "a.jpg"))[0]
    assert data[listed["MPImageStart"] :].startswith(b"\xff\xd8")
    assert listed["MPImageStart"] + listed["DirectoryItemLength"] == len(data)


def test_ultra_hdr_is_the_ordinary_picture_on_ordinary_screens(tmp_path):
    radiance = result_of(chart_scene())
    write_output(radiance, tmp_path / "a.jpg", Look(ultra_hdr=True, quality=100))
    shown = srgb_light(imagecodecs.jpeg8_decode((tmp_path / "a.jpg").read_bytes()))
    np.testing.assert_allclose(patches(shown), patches(displayed(radiance)), atol=0.01)
