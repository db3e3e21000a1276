import cv2
import numpy as np
import pytest

from tests.support.sensor_models import true_homographies
from tests.support.stacks import bracket_of, fused, motions_of, stack_of
from tilehdr.align.homography import corners, project
from tilehdr.align.motion import Motion
from tilehdr.sensor.stabiliser import Trust, decode
from tilehdr.simulate.score import psnr_mu
from tilehdr.simulate.shoot import Shoot


@pytest.mark.parametrize("seed", range(4))
def test_shake_of_a_twentieth_and_three_degrees_is_followed(seed):
    shoot = Shoot((300, 440), shake=22, roll=3, seed=seed)
    bracket = bracket_of(shoot)
    inner = corners(bracket.plane_shape) / 2 + np.array(bracket.plane_shape[::-1]) / 4
    for motion, truth in zip(motions_of(shoot.raws(), bracket), true_homographies(shoot), strict=True):
        assert motion.found
        assert np.abs(project(np.array(motion.homography), inner) - project(truth, inner)).max() < 0.25


@pytest.mark.parametrize("sensor", ["low", "high"])
def test_tripod_frames_are_not_resampled(sensor):
    shoot = Shoot((200, 300), sensor=sensor)
    assert (stack_of(shoot.raws(), bracket_of(shoot))[:, -1] == Trust.EXACT).all()


def test_frames_of_another_scene_are_left_out():
    shoot = Shoot((200, 300))
    raws, bracket = shoot.raws(), bracket_of(shoot)
    raws[0], raws[2] = (np.roll(raw[::-1, ::-1], (1, 1), (0, 1)).copy() for raw in raws[::2])
    assert [motion.found for motion in motions_of(raws, bracket)] == [False, True, False]
    assert (stack_of(raws, bracket)[::2, -1] == Trust.NONE).all()


def test_a_featureless_scene_counts_as_aligned():
    shoot = Shoot(scene=np.full((120, 160, 3), 0.004, np.float32))
    assert motions_of(shoot.raws(), bracket_of(shoot)) == [Motion()] * 3


def textured(shape, seed):
    noise = cv2.GaussianBlur(np.random.default_rng(seed).standard_normal(shape).astype(np.float32), (0, 0), 4)
    return 0.01 * np.exp(0.5 * noise / noise.std())


@pytest.mark.parametrize(("travel", "factor"), [(10, 1), (50, 2)])
def test_a_subject_is_followed_and_what_it_hides_is_marked(travel, factor):
    shoot = Shoot((640, 1200), evs=(0, 0))
    truths = [textured(shoot.shape, 0) for _ in range(2)]
    for truth, left in zip(truths, (800 + travel, 800), strict=True):
        truth[200:440, left : left + 240] = textured((240, 240), 1)
    rng, bracket = np.random.default_rng(0), bracket_of(shoot)
    stack = stack_of([shoot.sensor.expose(truth, rng, False) for truth in truths], bracket, factor)
    warped = bracket.layout.join(decode(stack, bracket)[0])
    subject = np.s_[230:410, 830:1010]
    assert np.median(np.abs(warped[subject] / truths[1][subject] - 1)) < 0.16
    assert np.median(np.abs(truths[0][subject] / truths[1][subject] - 1)) > 0.3
    hidden = stack[0, -1, 110:210, 520 : 520 + travel // 2]
    assert (hidden == Trust.DOUBTFUL).mean() > 1 / 3  # 0.4 to 0.8 on other textures
    assert (stack[0, -1, 110:210, 300:380] == Trust.DOUBTFUL).mean() < 0.05


def test_a_highlight_hidden_in_the_short_frame_is_no_hole_and_keeps_its_colour():
    shoot = Shoot((240, 320), evs=(0, 3), sensor="low")
    bracket, rng = bracket_of(shoot), np.random.default_rng(0)
    # Green clips in the reference; red and blue do not.
    sky = bracket.layout.join(np.array([0.1, 0.3, 0.3, 0.12], np.float32)[:, None, None] * np.ones((120, 160)))
    truths = [sky.astype(np.float32) for _ in range(2)]
    for truth, left in zip(truths, (120, 100), strict=True):
        truth[:60] = textured((60, 320), 0)
        truth[100:180, left : left + 80] = textured((80, 80), 1)
    raws = [shoot.sensor.expose(truth * gain, rng, False) for truth, gain in zip(truths, shoot.exposures, strict=True)]
    result = fused(stack_of(raws, bracket), bracket)
    hidden = np.s_[100:180, 180:200]
    assert np.percentile(np.abs(result[hidden] / sky[hidden] - 1), 95) < 0.1
    assert psnr_mu(result, truths[1]) > 45
