"""Frames that differ by more than motion: changing light, pulsing lamps, blur, and what the reference cannot see."""

import logging

import cv2
import numpy as np
import pytest

import tilehdr
from tests.support.sensor_models import frames_of, survey
from tests.support.stacks import bracket_of, fused, stack_of
from tilehdr.align.block import Alignment, align_block
from tilehdr.align.motion import Motion
from tilehdr.box import Box
from tilehdr.engine.calibrate import calibrate_bracket
from tilehdr.fuse.temporal import collapse
from tilehdr.sensor.bracket import Bracket
from tilehdr.sensor.stabiliser import Trust
from tilehdr.serialise import from_plain, to_plain
from tilehdr.settings import Settings
from tilehdr.simulate.camera import NEUTRAL, X_TRANS, Sensor
from tilehdr.simulate.score import psnr_mu
from tilehdr.simulate.shoot import Shoot

SHAPE = (300, 420)
GREY = np.tile(np.take(NEUTRAL, [[0, 1], [1, 2]]), (150, 210)).astype(np.float32)


def measured(shoot, raws=None, **settings):
    raws = raws or shoot.raws()
    return calibrate_bracket(frames_of(shoot), raws, survey(raws, shoot.sensor.layout)[1], Settings(**settings))


def aligned(shoot, raws=None, alignment=None, **settings):
    """The stack and its bracket, by way of a stored record."""
    raws = raws or shoot.raws()
    found = measured(shoot, raws, **settings)
    found = from_plain(type(found), to_plain(found))
    bracket = Bracket(shoot.sensor.layout, shoot.shape, found.calibration.models, found.reference)
    return align_block(raws, Box.of(bracket.plane_shape), bracket, found.motions, alignment or Alignment()), bracket


def merge(shoot, raws=None, **settings):
    return fused(*aligned(shoot, raws, **settings), preset="fast")


def expose(shoot, views):
    rng = np.random.default_rng(0)
    return [
        shoot.sensor.expose(np.float32(view * gain), rng) for view, gain in zip(views, shoot.exposures, strict=True)
    ]


def tint(result, truth):
    """How far the errors of a Bayer cell's colours lie apart."""
    planes = [np.stack([image[::2, ::2], image[::2, 1::2], image[1::2, 1::2]], 2) for image in (result, truth)]
    return np.ptp(np.log(np.divide(*(cv2.GaussianBlur(each.astype(np.float32), (0, 0), 1) for each in planes))), axis=2)


def partly_clipped(truth, gain):
    cells = truth.reshape(len(truth) // 2, 2, -1, 2) * gain
    return (cells.max(axis=(1, 3)) >= 1) & (cells.min(axis=(1, 3)) < 1)


def glow():
    y, x = np.indices(SHAPE)
    return (0.004 + 0.7 * np.exp(-np.hypot(x - 210, y - 150) / 60)) * GREY


def texture(seed, size=3.0):
    noise = cv2.GaussianBlur(np.random.default_rng(seed).standard_normal(SHAPE).astype(np.float32), (0, 0), size)
    return noise / noise.std()


@pytest.mark.parametrize(("seed", "clouds"), [(0, 0.05), (1, 0.15), (2, 0.3)])
def test_passing_clouds_tint_no_highlight(seed, clouds):
    shoot = Shoot(SHAPE, evs=(-2, 0, 2), sensor="low", clouds=clouds, shake=3, seed=seed)
    truth = shoot.truth()
    assert np.percentile(tint(merge(shoot), truth)[partly_clipped(truth, 4)], 90) < 0.03


@pytest.mark.parametrize(
    ("pattern", "shape", "loss"),
    # X-Trans loses more wherever it is resampled, and needs more pixels for as many cells.
    [("GRBG", SHAPE, 0.6), ("RGB", SHAPE, 0.6), ("Y", SHAPE, 0.6), (X_TRANS.colours, (720, 1020), 1.5)],
)
def test_a_frame_in_other_light_still_lowers_the_noise(pattern, shape, loss):
    steady, changing = (
        Shoot(shape, evs=(-2, 0, 3), sensor=Sensor.of("mid", pattern), clouds=clouds) for clouds in (0, 0.15)
    )
    truth = steady.truth()
    before, after = (psnr_mu(fused(*aligned(own), strength=0), truth, truth < 0.02) for own in (steady, changing))
    assert after > before - loss


def test_the_variance_is_true_of_a_frame_that_saw_half_the_light():
    shoot = Shoot(SHAPE, evs=(0, 0))
    truth = 0.02 * np.exp(0.4 * texture(0)) * GREY
    shade = np.linspace(0.4, 1.4, SHAPE[1])
    stack, bracket = aligned(shoot, expose(shoot, [truth * shade, truth]), reference=1)
    light, variance = collapse(stack, bracket)
    scores = (light - bracket.layout.split(truth) / bracket.models[1].exposure) ** 2 / variance
    assert [scores[..., :50].mean(), scores[..., -50:].mean()] == pytest.approx([1, 1], abs=0.08)


def band_depth(result, truth):
    rows = np.median(np.where(truth < 0.5, result / truth, 1), axis=1)
    return np.ptp(np.convolve(rows, np.ones(6) / 6, "valid"))


@pytest.mark.parametrize("shake", [0, 4])
def test_bands_give_way_to_the_frame_that_has_none(shake):
    shoot = Shoot(SHAPE, evs=(0, 1.5, np.log2(10)), sensor="low", flicker=0.3, shake=shake, roll=shake / 10)
    truth = shoot.truth()
    assert band_depth((shoot.raw(1) - 512.0) / 15871 / shoot.exposures[1], truth * (truth < 0.3) + (truth >= 0.3)) > 0.4
    assert band_depth(merge(shoot), truth) < 0.05


def test_a_reference_of_whole_pulses_takes_no_bands_from_a_longer_frame():
    wall = np.dstack([0.02 * np.exp(0.03 * texture(0))] * 3)
    shoot = Shoot(scene=wall, evs=np.log2([1, 10, 25]), sensor="low", flicker=0.4)  # the last has bands of ±5 %
    assert band_depth(merge(shoot), shoot.truth()) < 0.02


def test_bands_average_out_in_a_burst():
    shoot = Shoot(SHAPE, evs=[0] * 8, flicker=0.3)
    truth, mean = shoot.truth(), (np.mean(shoot.raws(), axis=0) - 512) / 15871
    assert band_depth(merge(shoot), truth) < band_depth(mean, truth) + 0.02 < 0.4


@pytest.mark.parametrize("motion", [{}, {"shake": 6, "roll": 0.5, "speed": 14}, {"shake": 6, "sensor": "high"}])
def test_steady_light_and_sharp_frames_are_left_alone(motion):
    for own in measured(Shoot(SHAPE, seed=3, **motion)).motions:
        assert own.gain is None and not own.findings()


def test_stated_exposures_stand_under_clouds():
    models = measured(Shoot(SHAPE, evs=(-2, 0, 2), sensor="low", clouds=0.15, seed=1)).calibration.models
    assert [model.exposure for model in models] == [1, 4, 16]


def test_a_lamp_that_is_off_in_the_short_frame_stays_white():
    shoot = Shoot(SHAPE, evs=(0, 2, 4), sensor="low")
    dark, lamps = 0.01 * np.exp(0.4 * texture(0)) * GREY, np.zeros(SHAPE, np.float32)
    for place, power in enumerate((0.3, 0.45, 0.9)):
        cv2.circle(lamps, (80 + 130 * place, 150), 15 + 20 * place, power, -1)
    lit = dark + cv2.GaussianBlur(lamps, (0, 0), 1.2) * GREY
    raws = expose(shoot, [dark, lit, lit])
    bracket = Bracket(shoot.sensor.layout, SHAPE, bracket_of(shoot).models, 1, neutral=tuple(NEUTRAL[[0, 1, 1, 2]]))
    errors = tint(fused(stack_of(raws, bracket), bracket, preset="fast"), lit)
    inside = cv2.erode(lamps, np.ones((9, 9)))[::2, ::2]
    assert max(errors[inside == np.float32(power)].mean() for power in (0.3, 0.45, 0.9)) < 0.05


def test_a_short_frame_out_of_focus_tints_no_highlight():
    shoot = Shoot(SHAPE, evs=(0, 2, 4), sensor="low")
    light = 0.3 * np.exp(0.25 * texture(1, 2)).clip(0, 3)
    truth = light * GREY
    result = merge(shoot, expose(shoot, [cv2.GaussianBlur(light, (0, 0), 3) * GREY, truth, truth]))
    assert np.percentile(tint(result, truth)[partly_clipped(truth, 4)], 95) < 0.04


@pytest.mark.parametrize("shortfall", [0, 0.04, 0.1])
def test_a_sensor_that_bends_before_it_clips_draws_no_rings(shortfall):
    shoot, truth = Shoot(SHAPE, evs=(0, 2, 4), sensor="low"), glow()
    views = [truth - shortfall * ((truth * gain - 0.72).clip(0, 0.35) / 0.35) ** 2 / gain for gain in shoot.exposures]
    stack, bracket = aligned(shoot, expose(shoot, views))
    assert np.percentile(tint(fused(stack, bracket, preset="fast"), truth)[truth[::2, 1::2] > 0.03], 99) < 0.02
    assert (bracket.models[1].clip == bracket.models[0].clip) == (not shortfall)


def test_a_blurred_long_frame_lowers_the_noise_and_softens_nothing():
    shoot = Shoot(SHAPE, scene=np.dstack([0.003 * np.exp(0.3 * texture(0, 1.2))] * 3), blur=(0, 0, 8))
    truth, raws = shoot.truth(), shoot.raws()
    stack, bracket = aligned(shoot, raws)
    whole = aligned(shoot, raws, Alignment(published=True))[0]
    alone = stack.copy()
    alone[2] = 0
    restored, admitted, without = (fused(own, bracket, preset="fast") for own in (stack, whole, alone))

    def contrast(image):
        detail = [own[::2, 1::2] - cv2.blur(own[::2, 1::2], (3, 3)) for own in (image, truth)]
        return np.vdot(*detail) / np.vdot(detail[1], detail[1])

    assert psnr_mu(restored, truth) > max(psnr_mu(admitted, truth), psnr_mu(without, truth)) + 0.5
    assert contrast(restored) > contrast(without) - 0.03 > contrast(admitted)


@pytest.mark.parametrize(("blurred", "reference", "expected"), [(0, None, 2), (2, None, 1), (2, 2, 2)])
def test_the_default_reference_of_a_burst_is_sharp(blurred, reference, expected):
    shoot = Shoot(SHAPE, evs=[0] * 5, shake=5, blur=[8 * (index == blurred) for index in range(5)])
    assert measured(shoot, reference=reference).reference == expected


@pytest.mark.parametrize(("factor", "travel"), [(1, (12, 4)), (2, (-20, 6))])
def test_a_clipped_subject_takes_its_inside_along(factor, travel):
    shoot = Shoot(SHAPE, evs=(0, 3), sensor="low")
    body = cv2.GaussianBlur(
        cv2.ellipse(np.zeros(SHAPE, np.float32), (210, 150), (110, 80), 20, 0, 360, 1, -1), (0, 0), 1
    )
    ground, paint = 0.01 * np.exp(0.5 * texture(0)), 0.6 + 0.2 * np.tanh(3 * texture(1, 8))
    views = [
        (ground + np.roll(body, shift, (1, 0)) * (np.roll(paint, shift, (1, 0)) - ground)) * GREY
        for shift in (travel, (0, 0))
    ]
    bracket = bracket_of(shoot)
    result = fused(stack_of(expose(shoot, views), bracket, factor), bracket, preset="fast")
    assert psnr_mu(result, views[1], body > 0.5) > 46


def test_faint_stars_drift_with_the_bright_ones_and_the_land_stays():
    shoot, rng = Shoot(SHAPE, evs=[0] * 5, sensor="high"), np.random.default_rng(1)
    stars = np.zeros(SHAPE, np.float32)
    faint, bright = (tuple(rng.integers((20, 20), (180, 400), (count, 2)).T) for count in (300, 40))
    stars[faint], stars[bright] = 0.04, 0.6
    stars, land = cv2.GaussianBlur(stars, (0, 0), 1), np.arange(300)[:, None] > 220 + 15 * np.sin(np.arange(420) / 30)
    ground = 0.01 * np.exp(0.6 * texture(0))
    views = [np.where(land, ground, 0.012 + np.roll(stars, 4 * time, 1)) * GREY for time in range(-2, 3)]
    bracket = bracket_of(shoot)
    result = fused(stack_of(expose(shoot, views), bracket), bracket, strength=0)
    sky = 0.012 * GREY
    assert (result - sky)[faint].sum() / (views[2] - sky)[faint].sum() > 0.85
    assert np.polyfit(views[2][250:].ravel(), result[250:].ravel(), 1)[0] > 0.97


def test_a_motion_of_the_first_release_opens():
    motion = from_plain(Motion, {"homography": np.eye(3).tolist(), "found": True, "flow": None})
    assert motion == Motion() and not motion.findings()


def test_the_papers_method_gets_the_frames_unsharpened():
    shoot = Shoot(SHAPE, scene=np.dstack([0.003 * np.exp(0.3 * texture(0, 1.2))] * 3), blur=(0, 0, 8))
    published, own = (aligned(shoot, alignment=Alignment.of("fast", method=name))[0] for name in ("paper", "wpca"))
    assert published[:, -1].max() == Trust.EXACT < own[:, -1].max()


def test_what_was_found_is_logged_and_reported(tmp_path, caplog):
    shoot = Shoot(SHAPE, evs=(-2, 0, 2), sensor="low", clouds=0.1, flicker=0.3, blur=(0, 0, 9))
    levels = {"exposures": shoot.seconds, "pattern": "RGGB", "black": 512, "white": 16383}
    with caplog.at_level(logging.DEBUG, "tilehdr"):
        tilehdr.merge(np.stack(shoot.raws()), report=tmp_path / "report.html", workers=1, **levels)
    for text in caplog.text, (tmp_path / "report.html").read_text("utf-8"):
        assert (
            "light changed by up to" in text
            and "from pulsing lamps" in text
            and text.count(": blurred") + text.count("; blurred") == 1
        )
