"""A result that frames cover only in part, and that has a place on the sphere."""

import json
from dataclasses import replace

import cv2
import imagecodecs
import numpy as np
import pytest
import tifffile
import xarray

from tests.support.jobs import command
from tests.support.outputs import assert_same_files, read
from tests.support.programs import run
from tests.support.results import displayed, grey_scene, result_of, rough_scene
from tilehdr.develop import brightness
from tilehdr.develop.balance import choose_neutral
from tilehdr.develop.look import Look
from tilehdr.readers.dng import open_merged
from tilehdr.readers.zarr_result import open_result
from tilehdr.sensor.radiance import Sphere
from tilehdr.writers.outputs import FORMATS, write_output, write_outputs

SHAPE = 300, 600
ROWS, COLUMNS = np.indices(SHAPE)
OVAL = np.hypot((ROWS - 150) / 120, (COLUMNS - 280) / 250) < 1


def partly(radiance, covered=OVAL, elsewhere=0.0, **more):
    pixels = np.where(covered[..., None], radiance.pixels, np.float32(elsewhere))
    return replace(radiance, pixels=pixels, coverage=covered, **more)


@pytest.fixture(scope="module")
def whole():
    return result_of(rough_scene(*SHAPE).clip(0, 8), "RGB")


@pytest.mark.parametrize("name", ["a.png", "a.tif", "a.btf", "a.exr", "a.ome.zarr"])
def test_what_is_empty_is_transparent_and_the_rest_is_as_without_it(tmp_path, whole, name):
    write_output(partly(whole, elsewhere=0.5), tmp_path / name, Look(tone="gamma"))
    write_output(whole, tmp_path / "whole" / name, Look(tone="gamma"))
    picture, expected = read(tmp_path / name), read(tmp_path / "whole" / name)
    assert expected.shape[2] == 3 and not picture[~OVAL].any()
    np.testing.assert_array_equal(picture[OVAL][:, :3], expected[OVAL])
    assert (picture[OVAL][:, 3] == (1 if name == "a.exr" else np.iinfo(picture.dtype).max)).all()


def test_what_is_empty_is_black_in_other_formats(tmp_path, whole):
    paths = [str(tmp_path / name) for name in ("a.jpg", "a.dzi", "a.dng")]
    write_outputs(partly(whole, elsewhere=0.5), paths, Look(ultra_hdr=True))
    for picture in map(imagecodecs.imread, (paths[0], f"{paths[1]}/image_files/10/0_0.jpg")):
        assert not picture[:16, :64].any() and picture[100:200, 200:400].mean() > 50
    assert not open_merged(paths[2]).pixels[...][~OVAL].any()


@pytest.mark.parametrize(("name", "depth", "kind"), [("a.btf", "16", 2), ("a.btf", "float", 1), ("a.tif", "16", 2)])
def test_a_tiff_says_whether_its_colours_are_multiplied_by_alpha(tmp_path, name, depth, kind):
    write_output(
        partly(result_of(grey_scene(np.full(SHAPE, 0.2)), "RGB")), tmp_path / name, Look(tone="gamma", depth=depth)
    )
    with tifffile.TiffFile(tmp_path / name) as tiff:
        assert {page.extrasamples for page in tiff.pages} == {(kind,)}
        smallest = tiff.pages[-1].asarray().astype(float)
    green, alpha = (smallest[smallest[..., 3] > 0][:, channel] for channel in (1, 3))
    assert (alpha < alpha.max()).any() == (name == "a.btf")
    colour = green / alpha if kind == 1 else green
    np.testing.assert_allclose(colour, colour.max(), rtol=1e-3)


def test_nothing_depends_on_what_lies_where_it_is_empty(tmp_path, whole):
    for folder, elsewhere in (("dark", 0), ("bright", 0.9)):
        paths = [str(tmp_path / folder / f"a{form.suffixes[0]}") for form in FORMATS]
        write_outputs(partly(whole, elsewhere=elsewhere), paths, Look(white_balance="auto"))
    assert_same_files(tmp_path / "dark", tmp_path / "bright")


@pytest.mark.parametrize("finest", [4, 2], ids=["cells", "cells of cells"])
@pytest.mark.parametrize("wrap", [False, True])
def test_the_border_has_no_halo(monkeypatch, finest, wrap):
    for module in ("brightness", "tone"):
        monkeypatch.setattr(f"tilehdr.develop.{module}.MAX_FINE_LEVEL", finest)
    monkeypatch.setattr(brightness, "MAX_CELLS", 1000)
    # Sky over ground, six stops apart. Away from the horizon each must stay even, right up to the border.
    radiance = result_of(grey_scene(np.where(ROWS < 150, 2.0, 2.0**-5)), "RGB", wrap=wrap)
    covered = np.roll(OVAL, 250 * wrap, axis=1)
    cut, expected = (
        np.log2(displayed(each, compression=0.6)[..., 1] + 1e-9) for each in (partly(radiance, covered), radiance)
    )
    assert np.abs(cut - expected)[covered & (np.abs(ROWS - 150) > 30)].max() < 0.1


def test_metering_and_white_balance_go_by_what_is_covered(whole):
    covered = (ROWS < 160) & (COLUMNS < 256)
    cut, alone = partly(whole, covered), replace(whole, pixels=whole.pixels[:160, :256])
    np.testing.assert_allclose(choose_neutral(cut, "auto"), choose_neutral(alone, "auto"), rtol=0.1)
    ratios = displayed(cut)[:160, :256, 1] / displayed(alone)[..., 1]
    assert abs(np.log2(np.median(ratios))) < 0.05


def test_a_zarr_keeps_coverage_and_sphere_for_rendering(tmp_path, whole):
    radiance = partly(whole, sphere=Sphere(1000, 500, 200, 100))
    write_outputs(radiance, [str(tmp_path / name) for name in ("a.zarr", "a.png")], Look())
    assert open_result(tmp_path / "a.zarr").sphere == radiance.sphere
    np.testing.assert_array_equal(xarray.open_zarr(tmp_path / "a.zarr")["coverage"], OVAL)
    assert command("render", tmp_path / "a.zarr", "-o", tmp_path / "b.png").exit_code == 0
    assert_same_files(tmp_path / "b.png", tmp_path / "a.png")
    (tmp_path / "a.zarr/coverage/c/0/1").unlink()
    assert "the file is damaged" in command("render", tmp_path / "a.zarr", "-o", tmp_path / "c.png").stderr


def test_exiftool_finds_the_place_on_the_sphere_in_every_format_with_xmp(tmp_path, whole, program):
    radiance = partly(whole, sphere=Sphere(1000, 500, 200, 100))
    halved = {"a.jpg": {}, "ultra.jpg": {"ultra_hdr": True}, "a.png": {}}
    for name in (names := [*halved, "a.tif", "a.btf", "a.dng"]):
        write_output(radiance, tmp_path / name, Look(max_side=300, **halved.get(name, {})))
    found = json.loads(
        run(program("exiftool"), "-json", "-XMP-GPano:all", "-Warning", *(tmp_path / name for name in names))
    )
    for name, tags in zip(names, found, strict=True):
        sizes = {"FullPanoWidth": 1000, "FullPanoHeight": 500, "CroppedAreaLeft": 200, "CroppedAreaTop": 100}
        sizes |= {"CroppedAreaImageWidth": 600, "CroppedAreaImageHeight": 300}
        expected = {f"{tag}Pixels": size // (2 if name in halved else 1) for tag, size in sizes.items()}
        expected |= {"SourceFile": str(tmp_path / name), "UsePanoramaViewer": True, "ProjectionType": "equirectangular"}
        assert tags == expected
    write_output(radiance, tmp_path / "a.exr", Look())
    assert 'GPano:CroppedAreaLeftPixels="200"' in run(program("exrheader"), tmp_path / "a.exr")
    assert cv2.imread(str(tmp_path / "a.png"), cv2.IMREAD_UNCHANGED).shape == (150, 300, 4)
