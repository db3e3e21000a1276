import cv2
import numpy as np
import pytest
import tifffile

import tilehdr
from tests.support.clips import Clip, labelled, sliding_window_of, streamed
from tests.support.jobs import LEVELS
from tilehdr.clip import frame_pairs
from tilehdr.clip.tone_smoother import FAST, ToneSmoother
from tilehdr.sensor.layout import Layout
from tilehdr.simulate.camera import NEUTRAL, Sensor
from tilehdr.simulate.shoot import Shoot

PATCH = np.s_[70:90, 14:44]
BAYER = Layout("RGGB")


def expose(lights, noise="mid"):
    rng = np.random.default_rng(0)
    return np.array([Sensor.of(noise).expose(np.float32(light * 8 ** (n % 2)), rng) for n, light in enumerate(lights)])


def scene():
    return Shoot((96, 144)).truth()


def fine(light):
    green = np.sqrt(BAYER.split(light)[1].clip(0)).astype(np.float32)
    return (green - cv2.blur(green, (3, 3)))[4:-4, 4:-4]


def test_short_and_long_references_look_alike():
    truth = scene() / 4
    lights = streamed(expose([truth] * 8), exposures=[1, 8])
    dark = truth < np.percentile(truth, 30)
    brightness = np.array([[light.mean(), light[dark].mean()] for light in lights])
    sharpness = np.array([np.vdot(fine(light), fine(truth)) for light in lights])
    grain = np.array([(fine(light) - fine(truth)).std() for light in lights])
    for measure, tolerance in ((brightness, 0.003), (sharpness, 0.005), (grain, 0.03)):
        np.testing.assert_allclose(measure[2:6:2].mean(axis=0), measure[3:6:2].mean(axis=0), rtol=tolerance)


def test_a_long_frame_blurred_by_motion_is_as_sharp_as_the_others():
    texture = cv2.GaussianBlur(np.random.default_rng(0).random((96, 144), np.float32), (0, 0), 1.2)
    sharp = 0.04 * (texture / texture.mean()) ** 4
    blurred = cv2.blur(sharp, (7, 1))
    lights = streamed(expose([sharp, blurred] * 3, "low"), exposures=[1, 8])
    short, long = (fine(light).std() for light in lights[2:4])
    assert fine(blurred).std() < 0.75 * short
    assert long == pytest.approx(short, rel=0.08)


def test_a_pan_that_blurs_the_long_frames_keeps_its_sharpness():
    wide = Shoot((256, 640)).truth() / 16
    lengths = [2, 4, 14] * 3
    views = [BAYER.split(wide)[:, :, 7 * time : 7 * time + 224] for time in range(len(lengths))]
    rng, sensor = np.random.default_rng(0), Sensor.of("low")
    raws = [
        sensor.expose(
            BAYER.join(np.array([cv2.blur(plane, (length // 2, 1)) for plane in view])) * 4 ** (time % 3), rng
        )
        for time, (view, length) in enumerate(zip(views, lengths, strict=True))
    ]
    lights = streamed(labelled(np.array(raws), [1, 4, 16] * 3))
    detail = [
        np.diff(np.log(BAYER.split(lights[time])[1, :, 60 - 7 * time : 200 - 7 * time] + 1e-4)).std()
        for time in (3, 4, 5)
    ]
    assert min(detail) > 0.93 * max(detail)


def test_a_sharp_reference_is_left_alone(monkeypatch):
    raws = Clip(4, shape=(128, 192), speed=9).raws
    lights = streamed(raws, exposures=[1, 8])
    monkeypatch.setattr("tilehdr.clip.blur.sharpness", lambda models, samples: np.zeros(len(models)))
    np.testing.assert_array_equal(streamed(raws, exposures=[1, 8]), lights)


def levels_of(gains, **settings):
    """Each result's level, where the frames saw the scene in so much light."""
    truth = Shoot((128, 192)).truth() / 4
    raws = expose([truth * gain for gain in gains], "low")
    lights, where = streamed(labelled(raws, [1, 8] * (len(gains) // 2)), **settings), truth < 0.05
    return lights[:, where].mean(axis=1) / truth[where].mean()


@pytest.mark.parametrize("step", [False, True])
def test_a_frame_that_missed_its_exposure_does_not_show(step):
    np.testing.assert_allclose(levels_of([1, 1, 1, 1, 1, 0.5, 1, 1, 1, 1], step=step), 1, atol=0.02)


def test_lamps_that_pulse_in_the_short_frames_do_not_show():
    levels = levels_of([1.25, 1, 0.8, 1, 0.85, 1, 1.2, 1])
    assert np.ptp(levels) < 0.02 * levels.mean()


@pytest.mark.parametrize("first", [4, 5])
def test_a_lamp_that_is_switched_on_shows_at_once(first):
    gains = [1] * first + [1.6] * (10 - first)
    np.testing.assert_allclose(levels_of(gains), gains, rtol=0.02)


def test_each_pair_is_followed_once(monkeypatch):
    calls, follow = [], frame_pairs.both_ways
    monkeypatch.setattr(frame_pairs, "both_ways", lambda *arguments: calls.append(None) or follow(*arguments))
    streamed(Clip(10).raws, exposures=[1, 8])
    assert 9 <= len(calls) <= 11  # the last windows reach further back


def test_a_camera_whose_blue_rises_once_green_clips_does_not_pulse():
    """A colour matrix inside the camera does that. A subject that moves far away must not spread the fault to green."""
    rng, shape = np.random.default_rng(0), (96, 288)
    texture = cv2.GaussianBlur(rng.random(shape, np.float32), (0, 0), 2)
    tint = np.tile([[0.6, 1], [1, 0.2]], (48, 144))
    lights = np.repeat([0.1 * (texture / texture.mean()) ** 3 * tint], 4, axis=0)
    subject = 0.1 * rng.random((10, 8)).repeat(4, 0).repeat(4, 1)
    for index, light in enumerate(lights):
        light[28:68, 8 + 6 * index : 40 + 6 * index] = subject
    raws = expose(lights, "low")
    blue, clipped = raws[:, 1::2, 1::2], raws[:, 1::2, ::2] == LEVELS["white"]
    blue[clipped] += (blue[clipped] - LEVELS["black"]) // 7
    short, long = streamed(raws, exposures=[1, 8])[:2, ::2, 161::2].mean(axis=(1, 2))
    assert long == pytest.approx(short, rel=0.002)


def test_a_grey_patch_holds_still_while_a_bright_object_enters(tmp_path):
    lights = np.repeat(scene()[None] / 4, 14, axis=0)
    tint = np.tile(np.take(NEUTRAL, [[0, 1], [1, 2]]), (48, 72))
    lights[:, 64:, 8:50] = 0.02 * tint[64:, 8:50]
    for index, light in enumerate(lights[4:], 1):
        light[6:50, -6 * index :] = 0.9 * tint[6:50, -6 * index :]
    tilehdr.video(expose(lights, "low"), tmp_path / "%d.tif", workers=1, **LEVELS)
    patch = np.array([tifffile.imread(tmp_path / f"{index}.tif")[PATCH].mean() for index in range(14)])
    assert np.ptp(patch) < 0.005 * patch.mean()


def brightness_of(lights):
    """For each frame, the stops at which its tone shows the first scene's median."""
    smoother = ToneSmoother(sliding_window_of(labelled(expose(lights), [1, 8] * (len(lights) // 2))), NEUTRAL)
    tones = map(smoother.tone, range(len(lights)))
    return np.array([tone.gain + (1 - tone.compression) * np.log2(np.median(lights[0])) for tone in tones])


def test_tone_follows_a_large_change_of_light_smoothly():
    stops = brightness_of([scene() / 16 * 2 ** np.clip((index - 6) / 2, 0, 4) for index in range(16 + FAST)])
    assert stops[-1] < stops[0] - 1
    assert np.diff(stops).min() > -4.05 / FAST  # the four stops are spread evenly, with no compression to help
    assert np.diff(stops).max() < 0.005


def test_tone_changes_at_once_at_a_cut():
    stops = brightness_of([scene() / 32] * 8 + [np.roll(scene()[::-1], 1, axis=0)] * 6)
    assert stops[8] < stops[7] - 1
    assert np.abs(np.delete(np.diff(stops), 7)).max() < 0.01


def test_tone_is_the_same_wherever_a_run_starts():
    clip = Clip(2, shake=0, speed=0)
    seconds = [time * 2 ** (index / 40) for index in range(55) for time in clip.seconds]
    frames = labelled(np.tile(clip.raws, (55, 1, 1)), seconds)
    whole, part = ToneSmoother(sliding_window_of(frames), NEUTRAL), ToneSmoother(sliding_window_of(frames), NEUTRAL)
    for number in range(101):
        tone = whole.tone(number)
        whole.forget_before(number)
    part.catch_up(100)
    assert part.tone(100) == tone != part.tone(0)
