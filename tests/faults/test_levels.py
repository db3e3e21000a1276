"""Black, white and exposure are not quite what the files say."""

import cv2
import imagecodecs
import numpy as np
import pytest
import rawpy

from tests.support.faults import GAINS, bias_by_level, disc, expose, grey, ramp, scene
from tilehdr.simulate.camera import Sensor
from tilehdr.simulate.score import psnr_mu


def test_white_level_too_high(bench):
    light = scene()
    merged = bench.merge(bench.write([np.minimum(raw, 14300) for raw in expose(light)], WhiteLevel=15490))
    assert bias_by_level(merged * (15490 - 512) / (16383 - 512), np.minimum(light, 0.86)) < 0.015


@pytest.mark.parametrize("clips", [(15778, 15778, 15778), (16383, 15000, 13000)], ids=["by channel", "by ISO"])
def test_clip_level_differs(bench, clips):
    light = grey(ramp(0.002, 0.9))
    raws = expose(light)
    for raw, clip in zip(raws, clips, strict=True):
        for green in raw[0::2, 1::2], raw[1::2, 0::2]:
            np.minimum(green, clip, out=green)
    merged = bench.merge(bench.write(raws))
    assert np.abs(merged[1::2, 0::2].mean(axis=0) / light[1, 0::2] - 1).max() < 0.015


@pytest.mark.parametrize("clip", [16383, 14300])
def test_no_pink_where_every_frame_clips(bench, clip):
    raws = [np.minimum(raw, clip) for raw in expose(grey(np.where(disc(40), 100, 0.02)))]
    bench.merge(bench.write(raws), "-o", bench.folder / "out.png")
    with rawpy.imread(str(bench.output)) as raw:
        converted = raw.postprocess(use_camera_wb=True, no_auto_bright=True)
    for picture in imagecodecs.imread(bench.folder / "out.png"), converted:
        assert picture[disc(34)].min() > 235
        assert np.ptp(picture[disc(34)], axis=1).max() <= 2


def test_no_black_patches_or_white_dots(bench):
    light = scene() * 0.3
    light[60:180, 40:200] = 30
    merged = bench.merge(bench.write(expose(light), {"seconds": (2, 8, 32)}))
    assert merged[60:180, 40:200].min() == 1
    merged[56:184, 36:204] = light[56:184, 36:204] = 0
    assert np.abs(merged - light).max() < 0.02


@pytest.mark.parametrize("blacks", [[(2047, 2047, 2048, 2047), (2050, 2046, 2048, 2049), (2040,) * 4], [(0,) * 4] * 3])
def test_black_level_by_channel_and_frame(bench, blacks):
    light, span = scene() / 4, 16383 - blacks[0][0]
    raws = [
        np.uint16(np.clip(raw - 512.0 + np.tile(np.reshape(black, (2, 2)), (128, 128)), 0, 16383))
        for raw, black in zip(expose(light), blacks, strict=True)
    ]
    merged = bench.merge(bench.write(raws, {"BlackLevel": blacks}, BlackLevelRepeatDim=(2, 2)))
    assert bias_by_level(merged * span / (16383 - 512), light) < 0.01


@pytest.mark.parametrize(("gain", "offset"), [(1.01, 0), (1, 1)], ids=["1 %", "1 DN"])
def test_no_maze_from_unequal_greens(bench, gain, offset):
    light = grey(ramp(0.0005, 0.05))
    light[1::2, 0::2] *= gain
    raws = expose(light)
    for raw in raws:
        raw[1::2, 0::2] += offset
    merged = bench.merge(bench.write(raws))
    ratio = merged[1::2, 0:-2:2].mean(axis=0)[1:] / np.sqrt(
        merged[0::2, 1:-4:2].mean(axis=0) * merged[0::2, 3:-2:2].mean(axis=0)
    )
    assert abs(ratio[:40].mean() - 1) < 0.003
    assert abs(ratio[-40:].mean() - 1) < 0.003


def test_no_banding_in_half_floats(bench):
    light = grey(ramp(2**-18, 0.99))
    gains = (1, 2**5, 2**10, 2**15)
    paths = bench.write(expose(light, gains, "none"), {"seconds": [gain / 8000 for gain in gains]})
    merged = bench.merge(paths, "--depth", "half")
    green = merged[101, 0::2]
    assert (np.diff(green) > 0).all()
    np.testing.assert_allclose(green, light[101, 0::2], rtol=0.01)


def test_noise_free_frames_give_the_scene_within_quantisation(bench):
    light = np.minimum(scene(), 0.95)
    error = (bench.merge(bench.write(expose(light, noise="none"))) - light) * (16383 - 512)
    assert np.abs(error).max() < 2
    assert error.std() < 0.3


@pytest.mark.parametrize(
    ("tags", "flags"),
    [
        ({"FNumber": (0, 0, 0)}, ()),
        ({"FNumber": (None, 8, None), "ISOSpeedRatings": (0, 0, 0)}, ()),
        ({"seconds": (0.01,) * 3}, ()),
        ({"seconds": (0.01,) * 3}, ("--exposures=-2EV,0EV,+2EV",)),
        ({"seconds": (None,) * 3, "FNumber": (None,) * 3, "ISOSpeedRatings": (None,) * 3}, ()),
    ],
    ids=str,
)
def test_exif_missing_or_useless(bench, tags, flags):
    merged = bench.merge(bench.write(expose(scene()), tags), *flags)
    assert bench.summary["exposures"] == pytest.approx(GAINS, rel=0.01)
    assert bias_by_level(merged, scene()) < 0.01


def test_inexact_shutter_times_leave_no_seam(bench):
    light = grey(ramp(0.002, 0.9))
    merged = bench.merge(bench.write(expose(light, (1, 3.6, 3.6**2))))
    assert bench.summary["exposures"] == pytest.approx((1, 3.6, 3.6**2), rel=0.01)
    assert np.abs(merged[1::2, 0::2].mean(axis=0) / light[1, 0::2] - 1).max() < 0.01


def test_iso_bracket(bench):
    light = scene()
    raws = [expose(light, [gain], Sensor(0.4 * gain, 2 + 0.5 * gain), seed=gain)[0] for gain in GAINS]
    merged = bench.merge(bench.write(raws, {"seconds": (0.01,) * 3, "ISOSpeedRatings": (100, 400, 1600)}))
    assert bench.summary["exposures"] == pytest.approx(GAINS, rel=0.01)
    assert bias_by_level(merged, light) < 0.01
    assert psnr_mu(merged, light) > psnr_mu((raws[0] - 512.0) / (16383 - 512), light) + 1


def test_aperture_bracket_with_a_change_of_blur(bench):
    light = scene()
    soft = light.copy()
    for y, x in np.ndindex(2, 2):
        soft[y::2, x::2] = cv2.GaussianBlur(light[y::2, x::2].copy(), (0, 0), 0.8)
    raws = [*expose(light, [1]), *expose(soft, [4], seed=1)]
    merged = bench.merge(bench.write(raws, {"seconds": (0.01, 0.01), "FNumber": (8, 4)}), "--reference", 0)
    assert bench.summary["exposures"] == pytest.approx((1, 4), rel=0.01)
    assert psnr_mu(merged, light) > psnr_mu(soft, light) + 10  # as sharp as the reference
