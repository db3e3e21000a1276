import cv2
import numpy as np
import pytest

from tests.support.sensor_models import calibrated, frames_of, true_homographies
from tilehdr.simulate.camera import X_TRANS, Sensor
from tilehdr.simulate.shoot import Shoot

SHAPE = (256, 384)
RAMP = np.broadcast_to(np.geomspace(0.001, 0.9, 256)[:, None, None], (256, 256, 3))


def hand_held(**options):
    return Shoot(SHAPE, **{"shake": 6, "roll": 0.5, "speed": 9} | options)


def measure(shoot, images=None, **stated):
    calibration, warnings = calibrated(images or shoot.raws(), frames_of(shoot, **stated), true_homographies(shoot))
    return [model.exposure for model in calibration.models], calibration, warnings


@pytest.mark.parametrize("noise", ["none", "low", "high"])
@pytest.mark.parametrize("pattern", ["RGGB", "GBRG", "RGB", "Y", X_TRANS.colours])
def test_what_is_stated_rightly_stays_exactly(noise, pattern):
    shoot = hand_held(sensor=Sensor.of(noise, pattern), evs=(0, -2, 2))
    exposures, calibration, warnings = measure(shoot)
    assert exposures == [4, 1, 16]
    assert {(own.span, *set(own.black), *own.sensitivity) for own in calibration.models} == {(15871, 512)}
    assert not warnings


@pytest.mark.parametrize("scene", [None, RAMP], ids=["landscape", "ramp"])
@pytest.mark.parametrize("noise", ["none", "mid", "high"])
@pytest.mark.parametrize("ratio", [3.6, 4.1])
def test_an_inexact_shutter_is_measured_to_a_hundredth(scene, noise, ratio):
    shoot = hand_held(scene=scene, sensor=noise, evs=np.log2([1, ratio, 16]))
    exposures, calibration, warnings = measure(shoot, seconds=[1, 4, 16])
    np.testing.assert_allclose(exposures, shoot.exposures, rtol=0.01)
    assert calibration.evidence[1].stated_exposure == 4
    assert calibration.evidence[1].exposure_source == "measured"
    assert not warnings


@pytest.mark.parametrize("seconds", [None, 0.01])
@pytest.mark.parametrize("evs", [(0, 3, -3), (0, 0, 2, 2), (0, 0.15, 0.3), (4, 0)])
def test_exposures_are_found_without_usable_metadata(seconds, evs):
    shoot = hand_held(evs=evs)
    exposures, _, _ = measure(shoot, seconds=[seconds] * len(evs))
    np.testing.assert_allclose(exposures, shoot.exposures, rtol=0.01)


def test_a_burst_without_metadata_stays_a_burst():
    assert measure(hand_held(evs=(0, 0, 0)), seconds=[None] * 3)[0] == [1, 1, 1]


@pytest.mark.parametrize("seconds", [(1, 2, 16), (16, 4, 1), (1, 1, 1)])
def test_the_user_is_told_of_exposures_that_are_far_off(seconds):
    exposures, _, warnings = measure(hand_held(evs=(0, 2, 4)), seconds=seconds)
    np.testing.assert_allclose(exposures, [1, 4, 16], rtol=0.01)
    assert "measured" in warnings[0]


def test_apertures_count_and_a_missing_one_does_not():
    shoot = Shoot((64, 64), evs=(0, 2, 4))
    assert measure(shoot, seconds=[1, 1, 4], f_number=[8, 4, 4])[0] == [1, 4, 16]
    assert measure(shoot, f_number=[8, None, 0], iso=[None, 100, 100])[0] == [1, 4, 16]


@pytest.mark.parametrize("light", [0, 2])
def test_the_stated_stay_where_all_is_black_or_clipped(light):
    shoot = Shoot((96, 96), scene=np.full((8, 8, 3), light))
    assert measure(shoot, seconds=[1, 7, 50])[0] == [1, 7, 50]


def test_the_stated_stay_for_frames_of_different_scenes():
    shoot = Shoot(SHAPE)
    images = [shoot.raw(0)[::-1], shoot.raw(1), shoot.raw(2)[::-1, ::-1]]
    exposures, calibration, _ = measure(shoot, images)
    assert exposures == [1, 8, 64]
    assert calibration.models[0].black == (512,) * 4


@pytest.mark.parametrize("stated", [(0,) * 4, (480,) * 4, (500, 512, 512, 530)])
def test_a_wrong_black_level_is_measured(stated):
    exposures, calibration, warnings = measure(hand_held(sensor="low"), black=[stated] * 3)
    for model in calibration.models:
        np.testing.assert_allclose(model.black, 512, atol=1.5)
        np.testing.assert_allclose(model.gain, 0.4, rtol=0.2)
    np.testing.assert_allclose(exposures, [1, 8, 64], rtol=0.01)
    assert bool(warnings) == (max(stated) < 490)


@pytest.mark.parametrize("blur", [(3, 1), (5, 5), (11, 1)])
@pytest.mark.parametrize(("shape", "grain"), [((96, 144), 1.2), ((96, 144), 4), (SHAPE, 4)])
def test_blur_on_an_even_texture_is_not_taken_for_a_wrong_black_level(shape, grain, blur):
    shoot, rng = Shoot(shape, evs=(0, 3), sensor="low"), np.random.default_rng(0)
    layout, texture = shoot.sensor.layout, cv2.GaussianBlur(rng.standard_normal(shape, np.float32), (0, 0), grain)
    sharp = 0.04 * np.exp(0.3 * texture / texture.std())
    blurred = layout.join(np.array([cv2.blur(plane, blur) for plane in layout.split(sharp)]))
    images = [shoot.sensor.expose(light, rng) for light in (sharp, 8 * blurred)]
    exposures, calibration, warnings = measure(shoot, images)
    assert {own.black for own in calibration.models} == {(512,) * 4}
    assert exposures == pytest.approx([1, 8], rel=0.02)
    assert not warnings


@pytest.mark.parametrize("stated", [(512, 600, 470), (512, 512, 512)])
def test_black_may_differ_by_frame(stated):
    shoot, shifts = hand_held(sensor="low"), (0, 88, 0) if stated[1] == 512 else (0, 88, -42)
    images = [np.where(raw < 16383, raw + float(shift), raw) for raw, shift in zip(shoot.raws(), shifts, strict=True)]
    exposures, calibration, _ = measure(shoot, images, black=[(black,) * 4 for black in stated])
    np.testing.assert_allclose(exposures, [1, 8, 64], rtol=0.003)
    assert len({model.span for model in calibration.models}) == 1
    np.testing.assert_allclose([own.black[0] for own in calibration.models][:2], [512, 600], atol=15)


@pytest.mark.parametrize("pattern", ["RGGB", "GRBG"])
@pytest.mark.parametrize(("factor", "offset"), [(1.01, 0), (1, 1), (0.99, -2)])
def test_unequal_greens_are_evened(pattern, factor, offset):
    shoot = hand_held(sensor=Sensor.of("low", pattern), evs=(-2, 0, 2))
    layout, second = shoot.sensor.layout, pattern.rindex("G")
    frames = [layout.split(raw).astype(np.float32) for raw in shoot.raws()]
    for planes in frames:
        planes[second] = np.where(planes[second] < 16383, (planes[second] - 512) * factor + 512 + offset, 16383)
    model = measure(shoot, [layout.join(planes) for planes in frames])[1].models[1]
    assert model.units[second] / model.units[pattern.index("G")] == pytest.approx(factor, abs=0.002)
    assert model.black[second] - model.black[pattern.index("G")] == pytest.approx(offset, abs=0.4)
