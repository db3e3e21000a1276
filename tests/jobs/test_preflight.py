"""Every kind of job passes the same checks."""

import os
import shutil
import subprocess

import numpy as np
import pytest

import tilehdr
from tests.support.cards import run, write_bracket
from tests.support.clips import Clip, names
from tests.support.cluster import Processes
from tests.support.jobs import LEVELS, command, light_in, stop
from tests.support.raw_files import write_raw
from tilehdr.simulate.shoot import Shoot

TIMES = (0.004, 0.001, 0.016)


@pytest.fixture
def card(tmp_path):
    write_bracket(tmp_path / "card", 1, Shoot((64, 96)).truth(), TIMES)
    return tmp_path / "card"


@pytest.fixture
def clip(tmp_path):
    return Clip(20).write(tmp_path / "clip")


@pytest.fixture(params=["merge", "batch", "video"])
def job(request, tmp_path):
    """The words of a job that writes DNG files into a folder, and one of its inputs."""
    folder = request.getfixturevalue("clip" if request.param == "video" else "card")
    files = sorted(folder.iterdir())
    inputs, name = {"merge": (files, "a.dng"), "batch": ([folder], ""), "video": ([folder], "%d.dng")}[request.param]
    return lambda out=tmp_path / "out": (request.param, *inputs, "-o", out / name), files[1]


def test_options_that_do_not_act_as_given_are_warned_of_once(job):
    words, _ = job
    warnings = run(*words(), "--crop", "1,1,40,30", "--ultra-hdr", "--max-side", 50, "--plan-only")["warnings"]
    assert [warning.split()[0] for warning in warnings] == ["--ultra-hdr", "--max-side", "The"]
    assert "The crop is 0,0,42,32" in warnings[2]


def test_a_movie_takes_max_side(clip, tmp_path):
    assert run("video", clip, "-o", tmp_path / "a.mp4", "--max-side", 50, "--plan-only")["warnings"] == []


def test_a_crop_outside_the_frames_is_refused(job):
    words, _ = job
    assert "outside the frames" in run(*words(), "--crop", "500,0,9,9", "--plan-only", status=2)["error"]


def test_a_batch_refuses_a_reference_that_no_bracket_has(card, tmp_path):
    words = "batch", card, "-o", tmp_path / "out", "--reference"
    assert "no reference frame 9" in run(*words, 9, "--plan-only", status=2)["error"]
    write_bracket(card, 11, Shoot((64, 96)).truth(), (0.001, 0.002, 0.004, 0.008, 0.016), start=60)
    assert [each["status"] for each in run(*words, 4, status=2)["brackets"]] == ["refused", "merged"]


def test_an_input_that_changed_after_planning_gives_no_output(job, tmp_path):
    words, changed = job
    planned = run(*words(), "--work-dir", tmp_path / "work", "--plan-only")
    os.utime(changed, (0, 0))
    said = "".join(command("part", planned["store"], stage["name"], 0).stderr for stage in planned["stages"])
    assert f"{changed} changed after the job was planned" in said
    assert not list(tmp_path.glob("out/*.dng"))


def test_a_disk_without_room_is_refused_before_any_work(job, tmp_path, monkeypatch):
    words, _ = job
    usage = shutil.disk_usage(tmp_path)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage._replace(free=3000))
    assert "3 kB is free" in run(*words(), status=1)["error"]
    assert not list(tmp_path.glob("out/*"))


def test_workers_are_asked_whether_they_see_the_output_folder(job, tmp_path, program):
    """The worker has a mount namespace of its own, in which an empty disk hides the folder."""
    words, _ = job
    (hidden := tmp_path / "hidden").mkdir()
    prefix = program("unshare"), "--mount", "sh", "-c", 'mount -t tmpfs none "$0" && exec "$@"', hidden
    if subprocess.run([*prefix, "true"], capture_output=True).returncode:
        pytest.skip("needs the right to make a mount namespace")
    with Processes(tmp_path) as processes:
        flags = "--scheduler", processes.scheduler(), "--work-dir", tmp_path / "work"
        processes.worker(prefix=prefix)
        assert f"cannot see {hidden / 'out'}" in run(*words(hidden / "out"), *flags, status=1)["error"]


@pytest.mark.parametrize("suffix", ["zarr", "dzi"])
def test_a_batch_goes_on_after_an_upload_that_was_cut_short(card, bucket, monkeypatch, suffix):
    words = "batch", card, "-o", f"{bucket.url}/out", "--format", suffix
    with monkeypatch.context() as patch:
        patch.setattr("tilehdr.storage.draft.UrlDraft.publish", lambda *_: stop())
        patch.setattr("tilehdr.storage.draft.UrlDraft.abandon", lambda *_: stop())
        run(*words, status=1)
    assert bucket.names()
    assert [run(*words)["brackets"][0]["status"] for _ in range(2)] == ["merged", "skipped"]
    assert len(bucket.names()) > 2


def test_a_clip_refuses_an_earlier_result_among_its_frames(clip, tmp_path):
    run("merge", clip / "frame0.dng", clip / "frame1.dng", "-o", clip / "frame20.dng")
    assert "frame20.dng: is an earlier result" in run("video", clip, "-o", tmp_path / "a.zarr", status=2)["error"]
    assert names(tmp_path) == ["clip"]
    with pytest.raises(tilehdr.InputError, match="is an earlier result"):
        list(tilehdr.stream([clip / f"frame{index}.dng" for index in (17, 18, 19, 20)]))


def test_a_clip_warns_of_duplicates_and_mixed_cameras(tmp_path):
    made = Clip(20)
    paths = [
        write_raw(tmp_path / f"{index}.dng", raw, seconds, Model="B" if index == 19 else "A")
        for index, (raw, seconds) in enumerate(zip(made.raws, made.seconds, strict=True))
    ]
    twice, mixed = run("video", *paths, paths[18], "-o", tmp_path / "a.zarr", "--plan-only")["warnings"]
    assert "18.dng: named 2 times" in twice and "different cameras (A, B)" in mixed


def test_a_clip_warns_of_a_late_frame_that_cannot_be_aligned(tmp_path):
    raws = Clip(20).raws
    raws[16] = Clip(
        1, scene=np.float32(np.random.default_rng(1).random((16, 24, 3)) ** 4).repeat(4, 0).repeat(4, 1)
    ).raws
    (warning,) = tilehdr.video(raws, tmp_path / "a.zarr", frames="15:18", exposures="1,8", **LEVELS)
    assert warning.startswith("array[16] cannot be aligned")


@pytest.mark.parametrize("flags", [(), ("--tile", 100, "--crop", "10,4,1050,50", "--wrap")], ids=str)
def test_a_batch_gives_the_pixels_of_a_merge_in_memory_or_on_disk(bracket, tmp_path, monkeypatch, flags):
    run("merge", *bracket.paths, "-o", tmp_path / "merged.zarr", *flags)
    for name in ("memory", "disk"):
        (done,) = run("batch", bracket.folder, "-o", tmp_path / name, "--format", "zarr", *flags)["brackets"]
        np.testing.assert_array_equal(light_in(done["outputs"][0]), light_in(tmp_path / "merged.zarr"))
        assert len(names(tmp_path / name)) == 1
        monkeypatch.setattr("tilehdr.engine.budget._MOST_IN_MEMORY", 0)


def test_verbose_shows_the_log(job):
    words, _ = job
    said = command(*words(), "--verbose").stderr
    assert "parts to do" in said and "times the shortest exposure" in said
    assert "parts to do" not in command(*words(), "--overwrite").stderr
