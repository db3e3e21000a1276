"""The result opens as it should, and keeps what the frames said."""

import json
import subprocess

import imagecodecs
import numpy as np
import OpenEXR
import pytest
import rawpy
import tifffile

from tests.support.faults import expose, grey, scene
from tests.support.raw_files import gain_map, opcode_list, warp
from tilehdr.formats.dng_tags import XYZ_TO_SRGB
from tilehdr.readers.zarr_result import open_result
from tilehdr.simulate.score import psnr_mu


def exr(path):
    return OpenEXR.File(str(path)).channels()["RGB"].pixels.astype(np.float32)


def test_a_lamp_does_not_change_the_scale(bench):
    patches = []
    for lamp in (0.01, 50):
        light = scene() * 0.2
        light[100:156, 100:156], light[20:50, 20:50] = grey(0.01)[:56, :56], lamp
        raws = [np.minimum(raw, 15000) for raw in expose(light)]  # only the lamp shows where the sensor clips
        merged = bench.merge(bench.write(raws), "-o", bench.folder / "out.exr")
        patch = np.s_[110:146, 110:146]
        patches.append((merged[patch].mean(), bench.result.brightness, exr(bench.folder / "out.exr")[patch].mean()))
    assert patches[0] == pytest.approx(patches[1], rel=0.005)


def test_a_grey_card_opens_grey_on_the_stated_scale(bench):
    gains = (1, 16, 256)
    paths = bench.write(expose(grey(0.18 / 16), gains), {"seconds": [gain / 4000 for gain in gains]})
    merged = bench.merge(paths, "-o", bench.folder / "out.exr", "-o", bench.folder / "out.jpg")
    assert merged[0::2, 1::2].mean() * bench.result.brightness == pytest.approx(0.18, rel=0.01)
    assert (bench.result.brightness, bench.result.seconds) == pytest.approx((16, 1 / 4000), rel=0.01)
    assert exr(bench.folder / "out.exr").mean(axis=(0, 1)) == pytest.approx([0.18] * 3, rel=0.01)
    assert imagecodecs.imread(bench.folder / "out.jpg").mean() == pytest.approx(118, abs=12)


def test_orientation_that_flips_within_a_set(bench):
    merged = bench.merge(bench.write(expose(scene()), {"Orientation": (1, 6, 1)}))
    assert psnr_mu(merged, scene()) > 50
    assert bench.result.camera.orientation == 1


@pytest.mark.parametrize(("orientation", "corner"), [(6, np.s_[:20, -20:]), (8, np.s_[-20:, :20])], ids=["6", "8"])
def test_portrait_in_every_format(bench, orientation, corner):
    light = grey(0.005)[:96, :160]
    light[:24, :24] *= 20  # the sensor's top left
    paths = {suffix: bench.folder / f"out.{suffix}" for suffix in ("jpg", "png", "tif", "btf", "exr", "zarr")}
    bench.merge(bench.write(expose(light), Orientation=orientation), *(f"-o{path}" for path in paths.values()))
    with rawpy.imread(str(bench.output)) as raw:
        pictures = [raw.postprocess(no_auto_bright=True), exr(paths["exr"])]
    pictures += [imagecodecs.imread(paths[suffix]) for suffix in ("jpg", "png")]
    pictures += [tifffile.imread(paths[suffix]) for suffix in ("tif", "btf")]
    for picture in pictures:
        assert picture.shape[:2] == (160, 96)
        assert picture[corner].mean() > 1.3 * np.median(picture)
    assert open_result(paths["zarr"]).camera.orientation == orientation


def test_lens_author_and_corrections_are_kept(bench, program):
    shading = opcode_list(*(gain_map(y, x, (256, 256), [[2, 1], [1, 2]]) for y, x in np.ndindex(2, 2)))
    lens = opcode_list(warp((1, 0.05, 0, 0, 0, 0)))
    paths = bench.write(expose(scene()), OpcodeList2=shading, OpcodeList3=lens)
    stated = {"LensModel": "24mm f/2.8", "Artist": "写真", "Copyright": "CC0", "GPSLongitude": 2.5}
    flags = [f"-EXIF:{name}={value}" for name, value in stated.items()]
    subprocess.run([program("exiftool"), "-q", "-overwrite_original", *flags, *paths], check=True)
    bench.merge(paths, "-o", bench.folder / "out.jpg")
    listed = subprocess.check_output([program("exiftool"), "-j", "-n", bench.output, bench.folder / "out.jpg"])
    assert [{name: found.get(name) for name in stated} for found in json.loads(listed)] == [stated] * 2
    with tifffile.TiffFile(bench.output) as tiff:
        tags = tiff.pages.first.pages[0].tags
        assert (tags["OpcodeList2"].value, tags["OpcodeList3"].value) == (shading, lens)


def test_a_lens_of_unknown_aperture_stays_unknown(bench):
    bench.merge(bench.write(expose(scene()[:64, :64]), LensInfo=(24, 70, 0, 0)))
    with tifffile.TiffFile(bench.output) as tiff:
        assert tiff.pages.first.tags["LensInfo"].value == (24, 1, 70, 1, 0, 0, 0, 0)


@pytest.mark.parametrize("depth", ["float", "half", "16"])
def test_an_unknown_camera_keeps_its_colours_at_every_depth(bench, depth):
    colour, neutral = np.array([0.08, 0.03, 0.01]), np.array([0.8, 1, 0.35])
    camera_from_srgb = neutral[:, None] * np.array([[0.5, 0.4, 0.1], [0.2, 0.5, 0.3], [0.1, 0.1, 0.8]])
    light = np.tile((camera_from_srgb @ colour)[[[0, 1], [1, 2]]], (32, 48))
    paths = bench.write(expose(light), ColorMatrix1=camera_from_srgb @ XYZ_TO_SRGB, AsShotNeutral=neutral)
    bench.merge(paths, "--depth", depth)
    with rawpy.imread(str(bench.output)) as raw:
        picture = raw.postprocess(gamma=(1, 1), no_auto_bright=True, use_camera_wb=True, output_bps=16)
    assert picture[8:-8, 8:-8].mean(axis=(0, 1)) / 65535 == pytest.approx(colour, rel=0.02)
