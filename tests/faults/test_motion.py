"""Things move, and frames repeat."""

import numpy as np
import pytest

from tests.support.faults import EVS, GAINS, SHAPE, expose, grey, ramp, scene
from tests.support.raw_files import opcode_list
from tilehdr.simulate.camera import X_TRANS, Sensor
from tilehdr.simulate.score import psnr_mu
from tilehdr.simulate.shoot import Shoot


def alone(raw, gain=4):
    return (raw - 512.0) / (16383 - 512) / gain


def test_no_ghosts_of_a_square_and_of_ripples(bench):
    rng, views = np.random.default_rng(0), []
    for time in range(3):
        view = scene() * 0.3
        view[:60, 100:200] = grey(0.6)[:60, 100:200]  # clipped in the reference, and crossed by the square
        square = np.s_[40:80, 60 + 44 * time : 100 + 44 * time]
        view[square] = grey(0.03)[square]
        view[200:] *= np.kron(rng.uniform(0.4, 1.6, (14, 32)), np.ones((4, 8)))
        views.append(view)
    raws = [expose(view, [gain], seed=gain)[0] for view, gain in zip(views, GAINS, strict=True)]
    merged, truth = bench.merge(bench.write(raws)), views[1]
    for part in np.s_[62:82, 50:200], np.s_[200:], np.s_[42:58, 106:142]:
        assert psnr_mu(merged[part], truth[part]) > psnr_mu(alone(raws[1])[part], truth[part]) - 1
    assert merged[42:58, 150:196].mean() == pytest.approx(truth[42:58, 150:196].mean(), rel=0.02)
    assert merged[:38, 102:198].mean() == pytest.approx(truth[:38, 102:198].mean(), rel=0.01)


@pytest.mark.parametrize(("strength", "gain"), [(0, 1.6), (1, 1.25)])
def test_repeated_exposures_lower_the_noise(bench, strength, gain):
    light = np.minimum(scene(), 0.9)
    gains = GAINS * 3
    paths = bench.write(expose(light, gains, "mid"), {"seconds": [gain / 1000 for gain in gains]})
    three, nine = (psnr_mu(bench.merge(frames, "--strength", strength), light) for frames in (paths[:3], paths))
    assert 10 ** ((nine - three) / 20) > gain  # √3 for plain averaging


@pytest.mark.parametrize(("pattern", "shake", "roll"), [("RGGB", 3, 0.5), (X_TRANS.colours, 1, 0), ("Y", 3, 0.5)])
def test_hand_held_frames_beat_the_reference_alone(bench, pattern, shake, roll):
    shoot = Shoot(SHAPE, evs=EVS, sensor=Sensor.of("mid", pattern), shake=shake, roll=roll)
    raws, truth = shoot.raws(), shoot.truth()
    merged = bench.merge(bench.write(raws, pattern=pattern))
    unclipped = truth < 0.2
    assert psnr_mu(merged, truth, unclipped) > psnr_mu(alone(raws[1]), truth, unclipped) + 2
    assert psnr_mu(merged, truth, ~unclipped) > 35
    assert bench.result.layout.colours == pattern


def test_x_trans_has_no_colour_blotches_after_a_shift_of_one_pixel(bench):
    rgb = scene("RGB") * 0.9
    sites = np.tile(np.reshape(["RGB".index(colour) for colour in X_TRANS.colours], (6, 6)), (43, 43))[:256, :256, None]
    views = [np.take_along_axis(np.roll(rgb, shift, (0, 1)), sites, 2)[..., 0] for shift in (-1, 0, 1)]
    raws = [expose(view, [gain], seed=gain)[0] for view, gain in zip(views, GAINS, strict=True)]
    merged = bench.merge(bench.write(raws, pattern=X_TRANS.colours))

    def colours(mosaic):
        planes = [np.where(sites[..., 0] == colour, mosaic, 0)[8:248, 8:248] for colour in range(3)]
        return np.reshape(planes, (3, 20, 12, 20, 12)).sum(axis=(2, 4))

    errors = colours(merged) / colours(views[1]) - 1
    assert errors.std() < 0.01
    assert np.abs(errors).max() < 0.06  # a colour taken from the wrong site would be off by tens of percent


def test_bad_pixels_go_and_stars_stay(bench):
    rng = np.random.default_rng(0)
    y, x = np.ogrid[:256, :256]
    stars = [(31 + 24 * n, 40 + 21 * n) for n in range(8)]
    sky = 0.002 + 0.003 * scene("Y") ** 0.3 + sum(0.04 * np.exp(-((y - v) ** 2 + (x - u) ** 2) / 1.6) for v, u in stars)
    bad = tuple(rng.integers(10, 246, (2, 24)))
    raws = [
        expose(grey(np.roll(sky, shift, 1)), [gain], seed=gain)[0]
        for shift, gain in zip((-4, 0, 3), GAINS, strict=True)
    ]
    for raw in raws:
        raw[bad] = np.resize([9000, 0, 16383], 24)
    merged = bench.merge(bench.write(raws, OpcodeList1=opcode_list((4, bytes(8)))))
    truth = grey(sky)
    assert np.abs(merged - truth)[sky < 0.008].max() < 0.0015
    assert [merged[star] for star in stars] == pytest.approx([truth[star] for star in stars], rel=0.1)
    assert not any(name.startswith("Opcode") for name in bench.result.camera.tags)


def test_no_blocks_around_a_mover_on_a_tile_edge(bench):
    views = [grey(ramp(0.01, 0.03)) for _ in GAINS]
    for time, view in enumerate(views):
        view[108:148, 78 + 30 * time : 118 + 30 * time] *= 0.2
    paths = bench.write([expose(view, [gain], seed=gain)[0] for view, gain in zip(views, GAINS, strict=True)])
    small, large = (bench.merge(paths, "--tile", tile) for tile in (128, 1024))
    np.testing.assert_allclose(small, large, rtol=1e-5)
    blocks = (small / views[1]).reshape(32, 8, 32, 8).mean(axis=(1, 3))
    assert np.abs(blocks - 1).max() < 0.03
