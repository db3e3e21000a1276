import itertools

import cv2
import numpy as np
import pytest

import tilehdr
from tests.support.clips import SHAPE, Clip, labelled, sliding_window_of, streamed, usual_clip
from tests.support.jobs import LEVELS
from tilehdr.simulate.camera import Sensor
from tilehdr.simulate.score import psnr_mu


def indices(sliding, number):
    return [member.decoded.index for member in sliding.window(number)]


def test_a_window_holds_whole_cycles_up_to_the_ends():
    sliding = sliding_window_of(usual_clip().raws)
    assert [indices(sliding, number) for number in (0, 5, 13)] == [[0, 1, 2, 3], [5, 6, 4, 7], [13, 12, 11, 10]]


def test_a_dropped_exposure_is_fetched_from_further_off():
    clip = Clip(12, (0, 2, 4))
    sliding = sliding_window_of(np.delete(clip.raws, 6, axis=0))
    for number in range(11):
        assert len({member.model.exposure for member in sliding.window(number)}) == 3


def test_every_frame_is_much_better_than_its_own_exposure():
    clip = usual_clip()
    for index, light in enumerate(clip.light):
        truth, alone = clip.shoot.truth(index), (clip.raws[index] - 512.0) / 15871 / clip.shoot.exposures[index]
        assert psnr_mu(light, truth) > psnr_mu(alone, truth) + 3


def test_a_subject_that_short_frames_cannot_see_moves_on_evenly():
    rng, sensor = np.random.default_rng(0), Sensor.of("mid")
    ground, subject = (cv2.GaussianBlur(rng.random(shape, np.float32), (0, 0), 3) for shape in ((192, 256), (96, 96)))
    lights = np.array([7e-5 * (ground / 0.5) ** 8] * 5)
    lights[:, :32] = 0.001 * (ground[:32] / 0.5) ** 8  # all that the short frames show
    for time, light in enumerate(lights):
        light[64:160, 40 + 8 * time : 136 + 8 * time] = 1e-4 * (subject / 0.5) ** 12
    raws = [sensor.expose(light * 512 ** (1 - time % 2), rng) for time, light in enumerate(lights)]
    merged = streamed(labelled(np.array(raws), [1, 1 / 512, 1, 1 / 512, 1]))
    long, short = (
        np.std((merged[time] - lights[time])[76:148, 52 + 8 * time : 124 + 8 * time]) / 1e-4 for time in (2, 3)
    )
    assert short < 2.5 * long  # without the long frames' flow it is 20 times


@pytest.mark.parametrize("stated", [True, False])
def test_nothing_crosses_a_cut(stated):
    first, second = (
        Clip(7),
        Clip(6, scene=np.float32(np.random.default_rng(1).random((16, 24, 3)) ** 4).repeat(4, 0).repeat(4, 1)),
    )
    raws, seconds = np.concatenate([first.raws, second.raws]), first.seconds + second.seconds
    sliding = sliding_window_of(labelled(raws, seconds) if stated else raws)
    assert [sorted(indices(sliding, number)) for number in (6, 7)] == [[3, 4, 5, 6], [7, 8, 9, 10]]
    assert [sliding.window(number)[0].model.exposure for number in (6, 7)] == [1, 1]


def test_step_merges_each_bracket_on_its_own():
    clip = Clip(12, (2, 0, 4))
    sliding = sliding_window_of(labelled(clip.raws, clip.seconds), step=True)
    assert sliding.count(12) == 4
    assert [indices(sliding, number) for number in (0, 3)] == [[0, 1, 2], [9, 10, 11]]
    lights = streamed(np.delete(clip.raws, 4, axis=0), step=True)
    assert len(lights) == 4
    for light, index in zip(lights[2:], (6, 9), strict=True):
        assert psnr_mu(light, clip.shoot.truth(index)) > 35


def test_one_exposure_is_plain_denoising():
    clip = Clip(5, (0,), speed=0)
    alone, together = (psnr_mu(streamed(clip.raws, window=size)[2], clip.shoot.truth(2)) for size in (1, None))
    assert together > alone + 1.5


def test_a_stream_has_a_fixed_delay_and_need_not_end():
    clip, taken, buffer = usual_clip(), [], np.empty(SHAPE, np.uint16)

    def camera():
        for raw in itertools.cycle(clip.raws):
            taken.append(None)
            buffer[:] = raw
            yield buffer

    delays = set()
    for number, frame in enumerate(itertools.islice(tilehdr.stream(camera(), exposures=[1, 8], **LEVELS), 9)):
        delays.add(len(taken) - 1 - number)
        np.testing.assert_allclose(frame, clip.light[number], atol=2e-5)
    assert delays == {5}
    assert frame.dims == ("y", "x")


@pytest.mark.parametrize("count", [0, 1, 2])
def test_the_shortest_streams(count):
    assert len(streamed(usual_clip().raws[:count])) == count
