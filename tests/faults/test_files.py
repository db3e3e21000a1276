"""Files differ from the usual, or are not what they seem."""

import imagecodecs
import numpy as np
import pytest
import rawpy
import tifffile

from tests.support.cards import run
from tests.support.faults import GAINS, bias_by_level, expose, grey, ramp, scene
from tests.support.raw_files import extratags, write_camera_raw, write_raw
from tilehdr.sensor.layout import BAYER_PATTERNS, Layout
from tilehdr.simulate.camera import CAMERA_FROM_XYZ
from tilehdr.simulate.score import psnr_mu


@pytest.mark.parametrize("pattern", BAYER_PATTERNS)
def test_pattern_after_an_odd_crop(bench, pattern):
    light = grey(ramp(0.01, 0.2), pattern)[:101, :151]
    raws = [np.pad(raw, ((3, 2), (5, 4))) for raw in expose(light)]
    tags = {"ActiveArea": (3, 5, 104, 156), "DefaultCropOrigin": (1, 0), "DefaultCropSize": (149, 101)}
    merged = bench.merge(bench.write(raws, pattern=pattern, **tags), "-o", bench.folder / "out.png")
    np.testing.assert_allclose(merged, light[:, 1:150], rtol=0.06)
    colours = imagecodecs.imread(bench.folder / "out.png").mean(axis=(0, 1))
    assert np.ptp(colours) < 1


def test_margins_are_left_out_and_their_tags_too(bench):
    raws = [np.hstack([raw, raw[:, -1:].repeat(16, 1), np.zeros((256, 16), raw.dtype)]) for raw in expose(scene())]
    tags = {"ActiveArea": (0, 0, 256, 288), "DefaultCropOrigin": (0, 0), "DefaultCropSize": (256, 256)}
    assert psnr_mu(bench.merge(bench.write(raws, **tags)), scene()) > 50
    with rawpy.imread(str(bench.output)) as raw:
        assert raw.postprocess().shape == (256, 256, 3)


@pytest.mark.parametrize("pattern", ["RGB", "Y", "GMYC", "RRGGRRGGGGBBGGBB"])
def test_other_sensors(bench, pattern):
    tags = {}
    if pattern == "GMYC":
        mix = np.array([(0, 1, 0), (0.5, 0, 0.5), (0.5, 0.5, 0), (0, 0.5, 0.5)])
        light = Layout(pattern).join(np.moveaxis(scene("RGB")[::2, ::2] @ mix.T, 2, 0))
        tags = {
            "CFAPlaneColor": (1, 4, 5, 3),
            "ColorMatrix1": mix @ CAMERA_FROM_XYZ,
            "AsShotNeutral": mix @ (0.5, 1, 0.7),
        }
    else:
        light = scene(pattern)
    raws = expose(light, noise="mid")
    merged = bench.merge(bench.write(raws, pattern=pattern, **tags), "-o", bench.folder / "out.jpg")
    assert bias_by_level(merged, light, Layout(pattern)) < 0.02
    assert psnr_mu(merged, light) > psnr_mu(bench.merge(bench.folder.glob("frame*"), "--strength", 0), light)


def test_float_frames_keep_their_shadows(bench):
    light = grey(ramp(2**-20, 0.9))
    raws = [np.minimum(light * gain, 1) for gain in GAINS]
    storage = {"compression": "zlib", "predictor": 3, "tile": (128, 128)}
    merged = bench.merge(bench.write(raws, storage=storage, BlackLevel=0, WhiteLevel=1))
    np.testing.assert_allclose(merged, light, rtol=0.01, atol=2**-22)  # as 16-bit integers, 2**-17


@pytest.mark.parametrize("suffix", [".CR3", "", ".jpg"])
@pytest.mark.parametrize("write", [write_raw, write_camera_raw])
def test_files_are_known_by_content(bench, suffix, write):
    light = scene()[:64, :96]
    raws = [np.uint16(np.minimum(light * gain, 1) * 16383) for gain in GAINS]
    paths = [write(bench.folder / f"{gain}{suffix}", raw, gain / 1000) for gain, raw in zip(GAINS, raws, strict=True)]
    assert bench.merge(paths, "--black", 0, "--white", 16383).mean() == pytest.approx(light.mean(), rel=0.01)


@pytest.mark.parametrize("nested", [False, True])
@pytest.mark.parametrize("timed", [False, True])
def test_several_frames_in_one_file(bench, nested, timed):
    path = bench.folder / "three.dng"
    main = {"DNGVersion": (1, 4, 0, 0), "ColorMatrix1": CAMERA_FROM_XYZ, "ExposureTime": 0.001}
    with tifffile.TiffWriter(path) as tiff:
        if nested:
            tiff.write(
                np.zeros((8, 8, 3), np.uint8), subfiletype=1, subifds=3, extratags=extratags(main), metadata=None
            )
        for gain, raw in zip(GAINS, expose(scene()), strict=True):
            tags = {"CFARepeatPatternDim": (2, 2), "CFAPattern": (0, 1, 1, 2), "BlackLevel": 512, "WhiteLevel": 16383}
            tags |= (main if gain == 1 and not nested else {}) | ({"ExposureTime": gain / 1000} if timed else {})
            tiff.write(raw, photometric="cfa", extratags=extratags(tags), metadata=None)
    assert psnr_mu(bench.merge([path]), scene()) > 50
    assert bench.summary["exposures"] == pytest.approx(GAINS, rel=0.01)


def test_not_a_raw_at_all(bench):
    paths = bench.write(expose(scene()))
    paths[1].write_bytes(paths[1].read_bytes()[:70_000])
    assert f"{paths[1]}: the file is damaged or incomplete (it is truncated" in bench.refusal(paths)
    paths[1].write_bytes(imagecodecs.jpeg8_encode(np.zeros((8, 8), np.uint8)))
    assert f"{paths[1]}: is a developed picture, and other frames are RAW files" in bench.refusal(paths)


def test_an_earlier_result_is_not_taken_for_a_frame(bench):
    bench.merge(bench.write(expose(scene()[:64, :64])))
    earlier = bench.output.rename(bench.folder / "earlier.dng")
    assert bench.refusal([bench.folder / "*.dng"]).startswith(f"{earlier}: is an earlier result")
    assert run("batch", bench.folder, "--dry-run")["others"] == ["earlier.dng"]


def test_mixed_sizes(bench):
    raws = expose(scene())
    paths = bench.write([np.pad(raws[0], ((0, 0), (0, 2))), *raws[1:]])
    assert bench.refusal(paths).startswith(f"{paths[0]}: its size is 258×256, but that of {paths[1]} is 256×256")


def test_paths_in_any_script_with_brackets(bench):
    bench.folder /= "über 写真 [1]"
    bench.folder.mkdir()
    bench.write(expose(scene()))
    others = [flag for suffix in ("exr", "tif", "jpg", "zarr") for flag in ("-o", bench.folder / f"ü [2].{suffix}")]
    merged = bench.merge([bench.folder / "frame?.dng"], "--work-dir", bench.folder / "写真 [3]", *others)
    assert psnr_mu(merged, scene()) > 50
    assert len(list(bench.folder.glob("ü*"))) == 4
