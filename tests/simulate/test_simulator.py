import csv

import cv2
import numpy as np
import pytest
import rawpy
import tifffile

from tilehdr.box import Box
from tilehdr.errors import InputError
from tilehdr.simulate.camera import X_TRANS, Sensor
from tilehdr.simulate.files import write_dngs, write_tiffs
from tilehdr.simulate.landscape import landscape
from tilehdr.simulate.scene import load_scene
from tilehdr.simulate.score import match_scale, psnr_mu, shadow_bias
from tilehdr.simulate.shoot import Shoot


@pytest.mark.parametrize("quick", [False, True])
@pytest.mark.parametrize("level", [0, 40, 4000])
def test_noise_follows_the_curve(level, quick):
    raw = Sensor(4, 10).expose(np.full(100_000, level / 15871, np.float32), np.random.default_rng(0), quick)
    assert raw.mean() - 512 == pytest.approx(level, abs=raw.std() / 100)
    assert raw.var() == pytest.approx(4 * level + 100, rel=0.02)


def test_a_seed_gives_the_same_frames_and_another_does_not():
    first, again, other = (Shoot((32, 48), shake=2, speed=2, seed=seed).raws() for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


@pytest.mark.parametrize("pattern", ["GRBG", "RGB", "Y", X_TRANS.colours])
def test_a_window_is_that_part_of_the_whole(pattern):
    shoot = Shoot((151, 203), scene=landscape((48, 64)), sensor=Sensor.of("mid", pattern), shake=5, roll=2, speed=3)
    box = Box(36, 90, 151, 181)
    np.testing.assert_allclose(shoot.truth(0, box), shoot.truth(0)[box.slices], rtol=0.03)


def test_a_far_window_of_a_huge_image_needs_no_more_than_itself():
    scene = landscape((48, 64))
    far = Shoot((200_000, 200_000), scene=scene).truth(box=Box(96 * 2000, 128 * 1500, 96 * 2000 + 48, 128 * 1500 + 64))
    np.testing.assert_allclose(far, Shoot(scene=scene).truth(), rtol=1e-5)


def test_the_pose_takes_a_frame_onto_the_reference():
    shoot = Shoot((96, 128), sensor=Sensor.of("none", "Y"), shake=6, roll=2)
    back = cv2.warpPerspective(np.log(shoot.truth(0)), shoot.stage.pose(-1), (128, 96), flags=cv2.INTER_CUBIC)
    inner = np.s_[12:-12, 12:-12]
    assert psnr_mu(np.exp(back)[inner], shoot.truth()[inner]) > 38 > 25 > psnr_mu(shoot.truth(0), shoot.truth())


def test_frames_differ_only_where_the_subject_moves():
    shoot = Shoot((96, 128), speed=6)
    change = np.abs(shoot.truth(0) / shoot.truth(2) - 1)
    assert change[shoot.moving()].mean() > 0.2 > 0.02 > change[~shoot.moving()].max()


def test_a_clip_cycles_through_its_exposures():
    assert Shoot((16, 16), evs=(0, 3), frames=5).exposures == [1, 8, 1, 8, 1]


@pytest.mark.parametrize("pattern", ["GBRG", "RGB", "Y", X_TRANS.colours])
def test_libraw_reads_the_frames(tmp_path, pattern):
    shoot = Shoot((48, 66), sensor=Sensor.of("mid", pattern))
    with rawpy.imread(str(write_dngs(shoot, tmp_path)[1])) as file:
        np.testing.assert_array_equal(file.raw_image[..., :3] if pattern == "RGB" else file.raw_image, shoot.raw(1))
        assert (file.black_level_per_channel[0], file.white_level) == (512, 16383)


def test_streamed_frames_hold_the_scene(tmp_path):
    shoot = Shoot((501, 990), scene=landscape((48, 64)), sensor="none", evs=(0, 1), shake=3)
    with write_tiffs(shoot, tmp_path).open(newline="") as file:
        rows = list(csv.DictReader(file))
    assert [float(row["exposure"]) for row in rows] == shoot.seconds
    np.testing.assert_allclose(tifffile.imread(tmp_path / rows[0]["file"]), shoot.raw(0), rtol=0.02)


def test_a_scene_that_is_no_image_is_refused(tmp_path):
    (tmp_path / "scene.exr").write_text("no")
    with pytest.raises(InputError, match=r"scene\.exr"):
        load_scene(tmp_path / "scene.exr")


def test_the_scores():
    truth = np.geomspace(0.1, 0.5, 1000)
    assert psnr_mu(1.01 * truth, truth) == pytest.approx(20 * np.log10(np.log(5001) / np.log(1.01)), abs=0.02)
    assert shadow_bias(np.where(truth < 0.2, 1.1, 1) * truth, truth) == pytest.approx(0.1)
    np.testing.assert_allclose(match_scale(70 * truth, truth), truth)
