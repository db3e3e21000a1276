"""What users and files state wrongly, beyond the small errors that calibration mends quietly."""

from dataclasses import replace

import numpy as np
import pytest
import tifffile

from tests.support.cards import run
from tests.support.sensor_models import calibrated, frames_of, survey, true_response
from tilehdr.sensor.calibrate import calibrate
from tilehdr.sensor.layout import Layout
from tilehdr.sensor.noise_curve import NoisePoint, fit_curve
from tilehdr.sensor.reference import choose_reference
from tilehdr.simulate.shoot import Shoot


@pytest.fixture(scope="module")
def shoot():
    return Shoot((192, 288), evs=(-2, 0, 2))


@pytest.mark.parametrize("seconds", [(4, 1, 16), (16, 4, 1), (1, 2, 4)])
def test_exposures_that_are_far_off_are_found_before_alignment(shoot, seconds):
    frames = frames_of(shoot, seconds=seconds)
    first = calibrate(frames, *survey(shoot.raws(), shoot.sensor.layout), pytest.fail)
    assert [model.exposure for model in first.models] == pytest.approx([1, 4, 16], rel=0.1)
    (warning,) = calibrated(shoot.raws(), frames)[1]
    assert "as stated, so measured exposures are used" in warning


@pytest.mark.parametrize("gains", [(2, 8, 32), (8, 8, 8)])
def test_noise_tells_an_iso_bracket_without_tags(shoot, gains):
    rng = np.random.default_rng(0)
    sensors = [replace(shoot.sensor, gain=gain, read_noise=3 * gain) for gain in gains]
    images = [sensor.expose(shoot.truth() * own, rng) for sensor, own in zip(sensors, shoot.exposures, strict=True)]
    models = calibrated(images, frames_of(shoot, seconds=[None] * 3))[0].models
    assert [model.gain[1] for model in models] == pytest.approx(gains, rel=0.2)
    assert len({model.gain for model in models}) == len(set(gains))


def test_grain_too_faint_for_a_sensor_is_not_noise():
    points = [NoisePoint(level, 0.05 * level, 0.1) for level in np.geomspace(500, 8000, 9)]
    assert fit_curve(points, 16000, 1 / 12).gain == 0


def test_a_white_level_of_too_few_bits(shoot):
    warnings = calibrated(shoot.raws(), frames_of(shoot, white=[(4095,) * 4] * 3))[1]
    assert "but all above the white level 4095" in warnings[0]


def test_a_pattern_that_is_off_by_a_pixel(shoot):
    frames = [replace(frame, layout=Layout("GRBG")) for frame in frames_of(shoot)]
    assert "Try --pattern RGGB or BGGR" in calibrated(shoot.raws(), frames)[1][0]


def test_a_blank_frame_is_not_the_reference(shoot):
    short, middle, long = shoot.raws()
    samples, overviews = survey([short, np.full_like(middle, shoot.sensor.white), long], shoot.sensor.layout)
    models = [true_response(shoot.sensor, exposure) for exposure in shoot.exposures]
    assert choose_reference(models, overviews, samples, None) == 0


def test_an_8_bit_mosaic_among_deeper_ones(shoot, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", shoot.raw(0))
    tifffile.imwrite(tmp_path / "b.tif", np.uint8(shoot.raw(1) >> 6))
    assert "b.tif: has 8 bits" in run("info", tmp_path / "*.tif", "--pattern", "RGGB", status=2)["error"]
