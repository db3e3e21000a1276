import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.clips import Clip, labelled, sliding_window_of
from tilehdr.clip.cycle import Step, find_cycle, find_phase
from tilehdr.errors import InputError

CYCLES = [(0, 3), (2, 0), (0, 2, 4), (2, 0, 4), (0, 4, 0, 2), (0, 1, 2, 3, 4), (0, 1, 2, 3, 4, 5)]


def steps_of(stops, seed=0):
    wobble = np.random.default_rng(seed).normal(0, 0.04, len(stops))
    return [Step(change, 1.0) for change in np.diff(stops + wobble)]


@given(st.sampled_from(CYCLES), st.integers(7, 30), st.integers(0, 99))
def test_every_frame_is_placed_though_one_is_dropped(cycle, dropped, seed):
    phases = np.delete(np.arange(32) % len(cycle), dropped)
    steps = steps_of(np.take(cycle, phases), seed)
    found = find_cycle(steps[:12])
    np.testing.assert_allclose(np.subtract(found, found[0]), np.subtract(cycle, cycle[0]), atol=0.3)
    near = len(cycle)
    placed = [find_phase(found, steps[:at][-near:], steps[at:][:near], at) for at in range(len(phases))]
    assert np.take(cycle, placed).tolist() == np.take(cycle, phases).tolist()


@pytest.mark.parametrize(
    "stops",
    [np.zeros(13), np.arange(13) * 0.5, np.repeat([0, 3], [6, 7]), np.arange(13) % 2 * 0.2, np.eye(13)[5] * 3],
    ids=["steady", "fade", "cut", "lamp", "flash"],
)
def test_changes_of_light_are_no_cycle(stops):
    assert len(find_cycle(steps_of(stops))) == 1


def test_a_clip_of_one_cycle():
    np.testing.assert_allclose(np.diff(find_cycle(steps_of(np.array([0, 2, 4])))), 2, atol=0.2)


def exposures_in(sliding, count):
    return [sliding.window(number)[0].model.exposure for number in range(count)]


@pytest.mark.parametrize("evs", [(0, 3), (2, 0, 4), (0, 1, 2, 3, 4, 5), (0,)], ids=str)
@pytest.mark.parametrize("told", ["nothing", "the cycle"])
def test_exposures_come_from_the_pixels(evs, told):
    clip = Clip(20, evs)
    raws, truth = np.delete(clip.raws, 15, axis=0), np.delete(clip.shoot.exposures, 15)
    sliding = sliding_window_of(raws, exposures=[f"{ev}EV" for ev in evs] if told == "the cycle" else None)
    np.testing.assert_allclose(exposures_in(sliding, 19), truth, rtol=0.04)


def test_metadata_that_wrongly_says_constant_is_overruled_with_a_warning():
    clip, warnings = Clip(8), []
    sliding = sliding_window_of(labelled(clip.raws, [0.01] * 8), warnings.append)
    np.testing.assert_allclose(exposures_in(sliding, 8), clip.shoot.exposures, rtol=0.02)
    assert any("cycles through 2" in message for message in warnings)


def test_alternating_gain_gets_a_noise_curve_for_each_gain():
    raws = Clip(8, (0,), (128, 192), shake=0, speed=0).raws.astype(float)
    raws[1::2] = ((raws[1::2] - 512) * 8 + 512).clip(0, 16383)
    low, high = sliding_window_of(raws.astype(np.uint16)).measured.calibration.models
    assert high.exposure == pytest.approx(8, rel=0.01)
    assert np.mean(high.read_variance) + 800 * np.mean(high.gain) == pytest.approx(
        64 * (np.mean(low.read_variance) + 100 * np.mean(low.gain)), rel=0.35
    )


def test_stated_exposures_may_ramp():
    clip = Clip(16, [ev - 0.125 * step for step in range(8) for ev in (0, 3)])
    found = np.array(exposures_in(sliding_window_of(labelled(clip.raws, clip.seconds)), 16))
    np.testing.assert_allclose(found / found[0], np.divide(clip.seconds, clip.seconds[0]), rtol=0.01)


def test_a_cycle_that_starts_too_late_to_be_found_is_pointed_out():
    clip, warnings = Clip(24, [0] * 14 + [0, 3] * 5), []
    exposures_in(sliding_window_of(clip.raws, warnings.append), 24)
    assert any("give --exposures" in message for message in warnings)


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"exposures": range(1, 8)}, "one for each of the 8 frames"), ({"window": 1}, "--window 2 or more")],
)
def test_settings_that_do_not_fit_the_clip(settings, message):
    with pytest.raises(InputError, match=message):
        sliding_window_of(Clip(8).raws, **settings)
