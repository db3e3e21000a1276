"""What is left in the shadows: no pattern, no blotches, and the right level."""

from dataclasses import replace

import cv2
import numpy as np
import pytest

import tilehdr
from tests.support.jobs import LEVELS
from tests.support.stacks import bracket_of
from tilehdr.box import Box
from tilehdr.fuse import spatial
from tilehdr.fuse.temporal import Collapsed
from tilehdr.sensor.layout import Layout
from tilehdr.simulate.camera import X_TRANS, Sensor
from tilehdr.simulate.shoot import Shoot

SIDE = 288


def blur(image, sigma):
    return cv2.GaussianBlur(image, (0, 0), sigma)


def denoised(truth, colours="RGGB", preset="balanced", noise=None, grain=(1.0, 1.0)):
    """The noisy and the denoised planes of one frame of high ISO, in units of its read noise, as `truth` is."""
    bracket = bracket_of(Shoot((12, 12), evs=(0,), sensor=Sensor.of("high", colours)))
    model = replace(bracket.models[0], grain=grain)
    sigma = model.read_variance[0] ** 0.5
    unit, gain = sigma / model.span, model.gain[0] / sigma
    truth = np.broadcast_to(truth, (len(colours), *truth.shape))
    noise = np.random.default_rng(0).standard_normal(truth.shape) if noise is None else noise
    noisy = truth + np.sqrt(gain * truth + 1) * noise
    collapsed = Collapsed(np.float32(noisy * unit), np.float32((gain * noisy.clip(0) + 1) * unit**2))
    whole = Box.of(truth.shape[1:])
    result = spatial.denoise(collapsed, whole, whole, replace(bracket, models=[model]), spatial.PRESETS[preset], 1)
    return noisy, result / unit


@pytest.mark.parametrize("developed", [False, True])
@pytest.mark.parametrize("angle", [0, 45, 90, 135])
def test_a_gradient_that_is_fainter_than_the_noise_gets_no_steps(angle, developed):
    bracket, whole = bracket_of(Shoot((12, 12), sensor=Sensor.of("high", "RGB"))), Box.of((120, 120))
    bracket = replace(bracket, models=[replace(model, developed=developed) for model in bracket.models])
    (y, x), slope = np.indices(whole.shape), 2e-5
    light = np.float32([0.01 + slope * (x * np.cos(np.radians(angle)) + y * np.sin(np.radians(angle)))] * 3)
    collapsed, scales = Collapsed(light, np.full_like(light, 1e-6)), spatial.scales_for("balanced", bracket)
    error = spatial.denoise(collapsed, whole, whole, bracket, scales, 1) - light
    assert error[:, 40:80, 40:80].std() < 0.4 * slope


def share_left(noisy, result, truth, sigma):
    before, after = (
        np.mean([blur(plane - truth, sigma)[16:-16, 16:-16].std() for plane in image]) for image in (noisy, result)
    )
    return after / before


@pytest.mark.parametrize("preset", spatial.PRESETS)
@pytest.mark.parametrize("colours", ["RGGB", "RGB", "Y", X_TRANS.colours], ids=lambda colours: colours[:6])
def test_an_even_area_keeps_no_pattern_and_no_blotches(colours, preset):
    truth = np.full((SIDE // 3,) * 2 if len(colours) > 4 else (SIDE, SIDE), 3.0)
    noisy, result = denoised(truth, colours, preset)
    assert share_left(noisy, result, truth, 0.01) < (0.11 if preset == "fast" else 0.07)
    assert share_left(noisy, result, truth, 4) < 0.4


@pytest.mark.parametrize("preset", ["fast", "balanced"])
@pytest.mark.parametrize("level", [0, 0.3, 1, 3, 10])
def test_an_even_shadow_keeps_its_level(level, preset):
    noisy, result = denoised(np.full((SIDE, SIDE), float(level)), preset=preset)
    assert abs(result.mean() - noisy.mean()) < 0.004 * max(level, 1)


@pytest.mark.parametrize("level", [1, 3, 10])
def test_a_textured_shadow_loses_at_most_a_tenth_of_its_noise_in_level(level):
    texture = blur(np.random.default_rng(1).standard_normal((SIDE, SIDE)), 3)
    truth = level * np.exp(0.4 * texture / texture.std())
    noisy, result = denoised(truth)
    assert -0.1 < (result.mean() - noisy.mean()) / (noisy - truth).std() < 0.01


@pytest.mark.parametrize("colours", ["RGBCMYWGR", "RRGGRRGGGGBBGGBB"])
def test_cells_of_any_size_and_colours_keep_their_colour(colours):
    bracket = replace(bracket_of(Shoot((12, 12), evs=(0,))), layout=Layout(colours))
    truth = np.float32([0.01 * (1 + "RGBCMYW".index(colour)) for colour in colours])[:, None, None]
    noisy = truth + 1e-3 * np.random.default_rng(0).standard_normal((len(colours), 31, 33), np.float32)
    collapsed, whole = Collapsed(noisy, np.full_like(noisy, 1e-6)), Box(0, 0, 31, 33)
    result = spatial.denoise(collapsed, whole, whole, bracket, spatial.PRESETS["balanced"], 1)
    np.testing.assert_allclose(result.mean(axis=(1, 2)), truth.ravel(), rtol=0.01)
    assert (result - truth).std() < 7e-4


def test_a_lone_light_has_no_dark_rim():
    truth = np.full((SIDE, SIDE), 1.0)
    truth[18::48, 18::48] = 300
    distance = cv2.distanceTransform(np.uint8(truth == 1), cv2.DIST_L2, 3)
    noisy, result = denoised(blur(truth, 0.7))
    rim = (distance > 3) & (distance < 12)
    assert abs(result[:, rim].mean() - noisy[:, rim].mean()) < 0.02


def test_each_scale_takes_its_noise_from_the_grain():
    noise = np.array([blur(plane, 0.8) for plane in np.random.default_rng(0).standard_normal((3, SIDE, SIDE))])
    noise /= noise.std()
    measured = {
        side: noise.reshape(3, SIDE // side, side, -1, side).mean(axis=(2, 4)).var() * side**2 for side in (2, 4, 12)
    }
    grain, truth = (measured[2], measured[4]), np.full((SIDE, SIDE), 3.0)
    assert spatial.grain_at(12, grain) == pytest.approx(measured[12], rel=0.15)
    white, stated = (denoised(truth, "RGB", noise=noise, grain=own) for own in ((1.0, 1.0), grain))
    for sigma, most in ((0.01, 0.2), (4, 0.45)):
        assert share_left(*stated, truth, sigma) < most < share_left(*white, truth, sigma)


def test_negligible_noise_is_left_alone_and_filtering_fades_in():
    truth = np.tile(np.geomspace(1e6, 1e3, SIDE), (SIDE, 1))
    noisy, result = denoised(truth)
    changed = (result - noisy).std(axis=(0, 1)) / (noisy - truth).std(axis=(0, 1))
    assert changed[:100].max() < 0.05
    assert changed[-20:].min() > 0.7
    assert np.abs(np.diff(changed)).max() < 0.15


def test_a_developed_frame_keeps_texture_that_is_fainter_than_its_stated_noise():
    bracket = bracket_of(Shoot((12, 12), evs=(0,), sensor=Sensor.of("high", "RGB")))
    bracket = replace(bracket, models=[replace(bracket.models[0], grain=(2.0, 4.0), developed=True)])
    stripes = np.broadcast_to(1e-3 * np.sin(np.arange(96, dtype=np.float32) * 1.5), (3, 96, 96))
    collapsed, whole = Collapsed(0.01 + stripes, np.full_like(stripes, 1e-6)), Box(0, 0, 96, 96)
    result = spatial.denoise(collapsed, whole, whole, bracket, spatial.PRESETS["balanced"], 1)
    assert result.std() > 0.4 * stripes.std()


@pytest.mark.parametrize("preset", spatial.PRESETS)
def test_a_sun_leaves_the_sky_beside_it_even(preset):
    y, x = np.mgrid[:192, :192]
    distance, rng = np.hypot(y - 95, x - 97), np.random.default_rng(0)
    truth = np.float32(2**-15 + 0.8 / (1 + np.exp(np.minimum(2 * (distance - 5), 50))))
    raws = [Sensor.of("mid").expose(truth * exposure, rng) for exposure in (1, 32, 1024)]
    light = tilehdr.merge(raws, exposures=[1, 32, 1024], preset=preset, **LEVELS).to_xarray().values
    assert np.abs(light / truth - 1)[(distance > 12) & (distance < 30)].max() < 0.25
