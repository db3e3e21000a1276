from dataclasses import replace

import numpy as np
import pytest

from tests.support.pictures import CURVES, shoot_pictures
from tilehdr.sensor.calibration import Calibration
from tilehdr.sensor.developed import CodeError, measure_code_error, with_code_limits, with_code_noise
from tilehdr.sensor.frame import Response
from tilehdr.sensor.layout import Layout
from tilehdr.sensor.model import SensorModel

LIGHT = np.interp(np.linspace(0, 1, 256), CURVES["shoulder"](steps := np.linspace(0, 1, 9999)), steps)
RESPONSE = Response(tuple(LIGHT), "recovered")
MODELS = [SensorModel(exposure, 1.0, (0,) * 3, (1,) * 3, (0,) * 3, (0,) * 3) for exposure in (1, 4)]
CALIBRATION = Calibration(MODELS, [], Layout("RGB"), 1, 0)
SCENE = shoot_pictures((200, 300)).truth()


def measured(short, long, sigma=0.0):
    noise = np.random.default_rng(0).normal(0, sigma, (2, *SCENE.shape))
    codes = 255 * CURVES["shoulder"](np.clip([short, long], 0, 1)) + noise
    images = np.interp(codes, np.arange(256), LIGHT).astype(np.float32)
    return measure_code_error(CALIBRATION, RESPONSE, list(images), [np.eye(3)] * 2)


@pytest.mark.parametrize("sigma", [1, 2.5])
def test_the_error_of_the_codes_is_measured(sigma):
    assert measured(SCENE, 4 * np.roll(SCENE, 2, axis=1), sigma).codes == pytest.approx(sigma, rel=0.2)


def test_a_crushed_toe_is_measured_and_a_dark_subject_that_moves_is_not():
    moved = SCENE.copy()
    moved[:150, :150] = 0.002
    assert measured(SCENE - (0, 0.003, 0), 4 * SCENE).toe == pytest.approx(0.003, rel=0.2)
    assert measured(SCENE, 4 * moved).toe < 0.001


def test_only_frames_with_a_longer_one_carry_the_toe_and_only_those_with_a_shorter_one_lose_their_shoulder():
    short, long = with_code_noise(CALIBRATION, MODELS, RESPONSE, CodeError(1, 0.004)).models
    assert short.read_variance[0] > 0.004**2 > 10 * long.read_variance[0] and short.gain[0] > 0
    assert (short.toe_variance, long.toe_variance) == (pytest.approx(short.read_variance[0]), 0)
    short, long, lower = with_code_limits([*MODELS, replace(MODELS[0], clip=(0.5,) * 3)], [RESPONSE] * 3)
    assert LIGHT[251] < short.clip[0] < LIGHT[252] and LIGHT[227] < long.clip[0] < LIGHT[228] and lower.clip[0] == 0.5
