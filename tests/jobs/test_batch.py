import errno
import os
import re
from pathlib import Path

import distributed
import numpy as np
import OpenEXR
import pytest
import tifffile

from tests.support.cards import run, write_bracket
from tests.support.jobs import command
from tests.support.raw_files import write_camera_raw
from tilehdr.readers.dng import open_merged
from tilehdr.readers.isolation import stop_helpers
from tilehdr.simulate.shoot import Shoot

TIMES = (0.004, 0.001, 0.016)
NAMES = ["IMG_0001-IMG_0003_hdr", "IMG_0004-IMG_0006_hdr", "IMG_0007-IMG_0009_hdr"]


@pytest.fixture(scope="module")
def light():
    return Shoot((64, 96)).truth()


@pytest.fixture
def card(tmp_path, light):
    for index in range(3):
        write_bracket(tmp_path / "card", 3 * index + 1, light, TIMES, start=20 * index)
    return tmp_path / "card"


def statuses(summary):
    return [bracket["status"] for bracket in summary["brackets"]]


def numbers(summary):
    return [[int(Path(frame).stem[4:]) for frame in bracket["frames"]] for bracket in summary["brackets"]]


def test_a_card_as_cameras_and_computers_leave_it(tmp_path, light):
    first, second = tmp_path / "DCIM/100CANON", tmp_path / "DCIM/101CANON"
    write_bracket(first, 9994, light, TIMES)
    write_bracket(first, 9997, light, [0.008], start=60)
    write_bracket(first, 9998, light, TIMES[:2], start=120)
    write_bracket(second, 1, light, TIMES[2:], start=121)
    (first / "IMG_9994.JPG").write_bytes(b"\xff\xd8\xff\xe0")
    (first / "IMG_9994.dng.xmp").write_text("<?xpacket?>")
    (first / "IMG_9995.pp3").write_text("[Version]")
    (first / "notes.txt").touch()
    (first / "._IMG_9995.dng").write_bytes(b"\0\x05\x16\x07")
    tifffile.imwrite(first / "IMG_9996.tif", np.zeros((8, 8, 3), np.uint16))
    found = run("batch", tmp_path, "--dry-run")
    assert numbers(found) == [[9994, 9995, 9996], [9998, 9999, 1]]
    assert found["strays"] == [str(first / "IMG_9997.dng")]
    assert len(found["others"]) == 5
    assert numbers(run("batch", tmp_path, "--dry-run", "--size", 7)) == [[*range(9994, 10000), 1]]


def test_a_counter_that_wraps_within_a_second(tmp_path, light):
    write_bracket(tmp_path, 9995, light, TIMES)
    write_bracket(tmp_path, 9998, light, TIMES[:2], start=60, pause=0)
    write_bracket(tmp_path, 1, light, TIMES[2:], start=60)
    assert numbers(run("batch", tmp_path, "--dry-run")) == [[9995, 9996, 9997], [9998, 9999, 1]]


def test_linked_folders_are_entered_once(card, tmp_path):
    (tmp_path / "links").mkdir()
    for name, target in {"a": card, "again": card, "loop": tmp_path / "links"}.items():
        (tmp_path / "links" / name).symlink_to(target)
    assert numbers(run("batch", tmp_path / "links", "--dry-run")) == [[1, 2, 3], [4, 5, 6], [7, 8, 9]]


def test_a_folder_that_may_not_be_read_is_named(card, monkeypatch):
    def scandir(path, scandir=os.scandir):  # Permissions do not bind root, as whom CI runs.
        if Path(path).name in ("locked", "lost+found"):
            raise PermissionError(errno.EACCES, "Permission denied", path)
        return scandir(path)

    monkeypatch.setattr(os, "scandir", scandir)
    (card / "lost+found").mkdir()
    assert len(run("batch", card, "--dry-run")["brackets"]) == 3
    (card / "locked").mkdir()
    assert f"{card / 'locked'}: permission denied" in run("batch", card, "--dry-run", status=2)["error"]


def test_the_plan_states_what_the_brackets_need_and_not_the_limit(card):
    said = command("batch", card, "-o", card, "--plan-only", "--memory", "8GB").stderr
    assert re.search(r"about \d+ MB of memory", said)


def test_a_file_is_no_place_for_results(card):
    assert "not a folder" in run("batch", card, "-o", card / "IMG_0001.dng", status=2)["error"]


def test_a_second_run_does_only_what_is_missing(card, light):
    assert statuses(run("batch", card, "-o", card)) == ["merged"] * 3  # results among the frames
    results = [card / f"{name}.dng" for name in NAMES]
    np.testing.assert_allclose(open_merged(results[0]).pixels[:, :].mean(), light.mean(), rtol=0.01)
    results[1].unlink()
    written = results[0].stat().st_mtime_ns
    again = run("batch", card, "-o", card)
    assert (statuses(again), again["strays"]) == (["skipped", "merged", "skipped"], [])
    assert statuses(run("batch", card, "-o", card, "--format", "dng,.JPG")) == ["merged"] * 3
    assert results[0].stat().st_mtime_ns == written
    assert statuses(run("batch", card, "-o", card, "--overwrite")) == ["merged"] * 3
    assert len(list(card.iterdir())) == 9 + 6


@pytest.mark.parametrize("keep", [0, 5000])
def test_one_bad_bracket_does_not_stop_the_others(card, tmp_path, keep):
    bad = card / "IMG_0005.dng"
    bad.write_bytes(bad.read_bytes()[:keep])
    summary = run("batch", card, "-o", tmp_path / "out", status=2)
    assert statuses(summary) == ["merged", "refused", "merged"]
    assert str(bad) in summary["brackets"][1]["error"]
    assert sorted(path.stem for path in (tmp_path / "out").iterdir()) == NAMES[::2]


def test_a_decoder_that_crashes_takes_only_its_bracket(tmp_path, light, monkeypatch):
    for number in range(9):
        raw = np.uint16(np.minimum(light * TIMES[number % 3] * 1000, 1) * 16383)
        write_camera_raw(tmp_path / f"IMG_{number + 1:04}.nef", raw, TIMES[number % 3])
    # No file is known to crash this LibRaw, so one is made to, in the helper processes.
    (tmp_path / ".site").mkdir()
    (tmp_path / ".site/sitecustomize.py").write_text(
        "import ctypes\n"
        "from tilehdr.readers import libraw\n"
        "decode = libraw.decode\n"
        "libraw.decode = lambda frame: ctypes.string_at(0) if 'IMG_0005' in frame.source else decode(frame)\n"
    )
    stop_helpers()
    monkeypatch.syspath_prepend(tmp_path / ".site")
    summary = run("batch", tmp_path, "-o", tmp_path / "out", status=2)
    assert statuses(summary) == ["merged", "refused", "merged"]
    assert "IMG_0005.nef: the decoder crashed" in summary["brackets"][1]["error"]


def test_a_frame_of_another_size_fails_its_bracket(card, light):
    write_bracket(card, 5, light[:, :-2], TIMES[1:2], start=20)
    summary = run("batch", card, "-o", card, status=2)
    assert statuses(summary) == ["merged", "refused", "merged"]
    assert "IMG_0005.dng: its size is 94×64" in summary["brackets"][1]["error"]


def test_brackets_whose_times_are_all_stated_alike(tmp_path, light):
    for index in range(2):
        write_bracket(tmp_path, 3 * index, light, TIMES, start=30 * index, ExposureTime=0.01)
    results = [open_merged(bracket["outputs"][0]) for bracket in run("batch", tmp_path, "-o", tmp_path)["brackets"]]
    assert [result.brightness for result in results] == pytest.approx([4, 4], rel=0.02)


def test_folders_without_brackets(tmp_path, light):
    assert "no such folder" in run("batch", tmp_path / "none", "-o", tmp_path, status=2)["error"]
    assert "no RAW files" in run("batch", tmp_path, "-o", tmp_path, status=2)["error"]
    write_bracket(tmp_path, 1, light, [0.01])
    assert "--size" in run("batch", tmp_path, "-o", tmp_path, status=2)["error"]
    assert "no format" in run("batch", tmp_path, "-o", tmp_path, "--format", "gif", status=2)["error"]


def test_bare_mosaics_take_their_size_from_the_exposures(tmp_path, light):
    for number in range(4):
        tifffile.imwrite(tmp_path / f"IMG_{number}.tif", np.uint16(np.minimum(light * 4 ** (number % 2), 1) * 4095))
    flags = "--exposures", "1,4", "--pattern", "rggb", "--black", 0, "--white", 4095
    summary = run("batch", tmp_path, "-o", tmp_path / "out", *flags)
    assert numbers(summary) == [[0, 1], [2, 3]]
    one, other = (open_merged(bracket["outputs"][0]) for bracket in summary["brackets"])
    assert one.camera.neutral == other.camera.neutral
    assert one.pixels[:, :].mean() == pytest.approx(light.mean(), rel=0.01)


@pytest.mark.parametrize("white_balance", ["camera", "auto"])
def test_the_positions_of_a_panorama_share_scale_and_white_balance(tmp_path, light, white_balance):
    """Each was metered and balanced by the camera. An hour later, another scene is left as it is."""
    for index, (start, times) in enumerate([(0, 1), (30, 4), (60, 0.5), (3600, 2)]):
        view = np.roll(light, 20 * index, axis=1) * (0.3 + 0.2 * index)
        view[16:48, 32:64] = 0.01
        neutral = (0.5 + 0.04 * index, 1, 0.7 - 0.03 * index)
        write_bracket(tmp_path, 3 * index + 1, view, np.multiply(TIMES, times), start, AsShotNeutral=neutral)
    summary = run("batch", tmp_path, "-o", tmp_path, "--format", "dng,exr", "--white-balance", white_balance)
    stored, developed = [], []
    for dng, exr in (bracket["outputs"] for bracket in summary["brackets"]):
        result = open_merged(dng)
        stored.append([result.pixels[24:40, 40:56].mean(), result.brightness, result.seconds, *result.camera.neutral])
        developed.append(OpenEXR.File(exr).channels()["RGB"].pixels[24:40, 40:56].mean(axis=(0, 1), dtype=float))
    np.testing.assert_allclose(stored[:3], [stored[0]] * 3, rtol=0.01)
    np.testing.assert_allclose(developed[:3], [developed[0]] * 3, rtol=0.01)
    assert stored[0][:3] == pytest.approx([0.005, 8, 0.0005], rel=0.01)
    assert stored[3] == pytest.approx([0.02, 4, 0.002, 0.62, 1, 0.61], rel=0.01)


def test_brackets_spread_over_dask_workers(card, tmp_path):
    (card / "IMG_0009.dng").write_bytes(b"")
    loopback = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=2, memory_limit="2GB", **loopback) as cluster:
        summary = run("batch", card, "-o", tmp_path / "out", "--scheduler", cluster.scheduler_address, status=2)
    assert statuses(summary) == ["merged", "merged", "refused"]
    assert sorted(path.stem for path in (tmp_path / "out").iterdir()) == NAMES[:2]
    run("batch", card, "-o", tmp_path / "here", status=2)
    assert (tmp_path / f"here/{NAMES[0]}.dng").read_bytes() == (tmp_path / f"out/{NAMES[0]}.dng").read_bytes()


def test_a_job_array(card, tmp_path):
    (card / "IMG_0009.dng").write_bytes(b"")
    work = run("batch", card, "-o", tmp_path / "out", "--plan-only")["store"]
    for part in (2, 0, 1):
        run("part", work, "merge", part)
    assert "IMG_0009.dng: the file is empty" in run("finish", work, status=1)["error"]
    assert sorted(path.stem for path in (tmp_path / "out").glob("*.dng")) == NAMES[:2]


def test_planning_again_retries_a_bracket_that_failed(card, tmp_path):
    arguments = "batch", card, "-o", tmp_path / "out/results", "--work-dir", tmp_path, "--size", 9, "--plan-only"
    work = run(*arguments)["store"]
    (tmp_path / "out").write_text("in the way")
    run("part", work, "merge", 0)
    assert "--plan-only once more" in run("finish", work, status=1)["error"]
    (tmp_path / "out").unlink()
    assert run(*arguments)["store"] == work
    run("part", work, "merge", 0)
    run("finish", work)
    assert (tmp_path / "out/results/IMG_0001-IMG_0009_hdr.dng").exists()
