"""Which frames of a card are one position, where the headers alone would mislead."""

from datetime import timedelta

import numpy as np
import pytest

from tests.support.panoramas import blank, write_jpegs
from tilehdr.batch.card import read_card
from tilehdr.engine.observer import Observer
from tilehdr.settings import Settings
from tilehdr.simulate.camera import X_TRANS, Sensor
from tilehdr.simulate.files import NOON, write_raw_dng
from tilehdr.simulate.panorama import PanoramaShoot, grid_poses
from tilehdr.stitch.positions import find_positions, grey_of, position_of

ROW = grid_poses(4, 1, 35, 0)


def positions_in(folder):
    return find_positions(read_card(str(folder), None, Observer()), Settings(), False, 1, pytest.fail)


@pytest.mark.parametrize("times", [(1, 2, 4), (2, 2, 2, 2), (1, 2, 4, 1, 2, 4, 3), (1, 2, 1, 2)])
def test_single_frames_in_quick_succession_are_no_bracket(tmp_path, times):
    shoot, sensor = PanoramaShoot(grid_poses(len(times), 1, 30, 0), (120, 160)), Sensor.of("low", "RGB")
    for index, time in enumerate(times):
        raw = sensor.expose(shoot.seen(index) * time * 3, np.random.default_rng(index))
        write_raw_dng(tmp_path / f"{index}.dng", raw, sensor, time / 1000, taken=NOON + timedelta(seconds=index))
    assert list(map(len, positions_in(tmp_path))) == [1] * len(times)


@pytest.mark.parametrize("retouch", [None, blank(-45, 10), blank(-90, 10)])
def test_brackets_without_exif_are_found_by_their_pictures(tmp_path, retouch):
    groups = positions_in(write_jpegs(PanoramaShoot(ROW, (120, 160), evs=(0, -2, 2), retouch=retouch), tmp_path))
    assert list(map(len, groups)) == [3] * 4
    assert position_of(groups[1], Settings()).frame.source == str(tmp_path / "IMG_0003.jpg")


def test_blank_single_frames_stay_apart(tmp_path):
    shoot = PanoramaShoot(ROW, (120, 160), evs=(0,), retouch=blank(-90, 10))
    assert list(map(len, positions_in(write_jpegs(shoot, tmp_path, [1, 2, 1, 1])))) == [1] * 4


def test_a_picture_among_raw_files_is_named_but_not_their_own_jpegs_or_a_zoom_page_s(tmp_path):
    shoot, warnings = PanoramaShoot(ROW[:2], (120, 160)), []
    shoot.write(tmp_path)
    (write_jpegs(shoot, tmp_path / "pano.dzi") / "IMG_0000.jpg").rename(tmp_path / "IMG_0000.jpg")
    (tmp_path / "pano.dzi/IMG_0001.jpg").rename(tmp_path / "cat.jpg")
    (tmp_path / "pano.dzi/IMG_0002.jpg").rename(tmp_path / "pano.dzi/0_0.jpg")
    groups = find_positions(read_card(str(tmp_path), None, Observer()), Settings(), False, 1, warnings.append)
    assert list(map(len, groups)) == [3, 3] and [text.split(": ")[1] for text in warnings] == ["cat.jpg."]


def test_an_x_trans_frame_is_reduced_without_its_pattern(tmp_path):
    sensor = Sensor(0, 0, X_TRANS)
    cell = np.array([{"R": 0.1, "G": 0.5, "B": 0.3}[colour] for colour in X_TRANS.colours], np.float32).reshape(6, 6)
    write_raw_dng(tmp_path / "a.dng", sensor.expose(np.tile(cell, (20, 30)), np.random.default_rng(0)), sensor, 0.01)
    grey, factor = grey_of(positions_in(tmp_path)[0][0].frames[0], Settings(), 10**6)
    assert (factor, grey.shape) == (3, (40, 60)) and np.ptp(grey) < 1e-3


def test_a_single_frame_among_brackets_is_a_position(tmp_path):
    files = PanoramaShoot(ROW, (120, 160)).write(tmp_path)
    for path in files[3][:2]:
        path.unlink()
    assert list(map(len, positions_in(tmp_path))) == [3, 3, 3, 1]
