"""A clip's outputs appear whole or not at all, and nothing that another job wrote is lost."""

import errno
from pathlib import Path

import fsspec
import numpy as np
import pytest
import zarr

import tilehdr
from tests.support.clips import count_frames, labelled, light_in, names, usual_clip
from tests.support.jobs import LEVELS, Stop, at, command, command_json, stop
from tilehdr.clip import segments
from tilehdr.storage.sources import remote


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return usual_clip().write(tmp_path_factory.mktemp("video") / "clip")


@pytest.fixture
def merges(monkeypatch):
    numbers, merge = [], segments.merge_frame
    monkeypatch.setattr(
        segments, "merge_frame", lambda sliding, number: numbers.append(number) or merge(sliding, number)
    )
    return numbers


def stopped(clip, output, **settings):
    """Run a job until its frames are done."""
    with pytest.raises(Stop):
        tilehdr.video(clip, output, progress=at("export", 0, stop), **settings)


@pytest.mark.parametrize("storage", ["disk", "bucket"])
def test_the_old_zarr_stays_until_the_new_one_is_whole(storage, folder, tmp_path, request, merges):
    place = str(tmp_path) if storage == "disk" else request.getfixturevalue("bucket").url
    output, settings = f"{place}/out/clip.zarr", {"work_dir": tmp_path / "work", "overwrite": True}
    tilehdr.video(folder, output, frames=":3", **settings)
    stopped(folder, output, frames="3:5", **settings)
    np.testing.assert_array_equal(light_in(output), usual_clip().light[:3])

    tilehdr.video(folder, output, frames="3:5", **settings)
    np.testing.assert_array_equal(light_in(output), usual_clip().light[3:5])
    assert sorted(merges) == [0, 1, 2, 3, 4]
    files, out = fsspec.url_to_fs(f"{place}/out", use_listings_cache=False)
    chunks = [name.removeprefix(out) for name in files.find(out) if "radiance/c" in name]
    assert chunks == ["/clip.zarr/radiance/c/0/0/0", "/clip.zarr/radiance/c/1/0/0"]


def test_a_copy_in_object_storage_that_is_cut_short_does_not_open_and_continues(folder, bucket, monkeypatch, merges):
    output, work = f"{bucket.url}/clip.zarr", f"{bucket.url}/work"
    command_json("video", folder, "-o", output, "--frames", ":2", "--work-dir", work, "--plan-only")
    command_json("part", work, "frames", 0)
    assert not bucket.files.exists(output)
    files, _ = remote(output)
    copy = files.cp_file
    with monkeypatch.context() as patch:
        patch.setattr(files, "cp_file", lambda source, target: stop() if "c/1" in source else copy(source, target))
        assert command("finish", work).exit_code == 1
    with pytest.raises(ValueError, match="Expecting value"):
        light_in(output)

    tilehdr.video(folder, output, frames=":2", work_dir=work)
    np.testing.assert_array_equal(light_in(output), usual_clip().light[:2])
    assert merges == [0, 1]
    assert all(name.startswith("clip.zarr/") for name in bucket.names())


def test_a_move_that_fails_keeps_the_old_zarr_and_the_new_frames(folder, tmp_path, monkeypatch, merges):
    output, rename = tmp_path / "clip.zarr", Path.rename
    tilehdr.video(folder, output, frames=":1")

    def refuse_the_new(path, target):
        if path.name == "new":
            raise PermissionError(errno.EACCES, "in use")
        return rename(path, target)

    with monkeypatch.context() as patch, pytest.raises(tilehdr.TilehdrError, match="in use"):
        patch.setattr(Path, "rename", refuse_the_new)
        patch.setattr("tilehdr.storage.faults.rename.retry.sleep", lambda seconds: None)
        tilehdr.video(folder, output, frames="1:2", overwrite=True)
    np.testing.assert_array_equal(light_in(output), usual_clip().light[:1])
    tilehdr.video(folder, output, frames="1:2", overwrite=True)
    np.testing.assert_array_equal(light_in(output), usual_clip().light[1:2])
    assert (merges, names(tmp_path)) == ([0, 1], ["clip.zarr"])


def test_a_chunk_whose_writing_was_cut_short_is_made_again(folder, tmp_path):
    stopped(folder, tmp_path / "clip.zarr", frames=":2")
    (chunk,) = tmp_path.glob("clip.zarr.*.partial/new/radiance/c/1/0/0")
    chunk.rename(chunk.with_name("0.abc.partial"))
    tilehdr.video(folder, tmp_path / "clip.zarr", frames=":2")
    np.testing.assert_array_equal(light_in(tmp_path / "clip.zarr"), usual_clip().light[:2])
    assert not list(tmp_path.rglob("*.partial"))


def test_two_jobs_for_one_zarr_keep_their_frames_apart(folder, tmp_path):
    output = tmp_path / "clip.zarr"
    stopped(folder, output, frames=":1")
    (draft,) = tmp_path.glob("*.partial")
    assert any(str(draft) in warning for warning in tilehdr.video(folder, output, frames="1:2"))
    with pytest.raises(tilehdr.InputError, match=r"clip\.zarr exists"):
        tilehdr.video(folder, output, frames=":1")
    tilehdr.video(folder, output, frames=":1", overwrite=True)
    np.testing.assert_array_equal(light_in(output), usual_clip().light[:1])


def test_a_failed_job_on_an_array_leaves_nothing(tmp_path):
    stopped(labelled(usual_clip().raws, usual_clip().seconds), tmp_path / "clip.zarr", frames=":1")
    assert names(tmp_path) == []


def test_a_stopped_job_does_not_replace_frames_that_came_since(folder, tmp_path):
    work, late = tmp_path / "work", tmp_path / "7.jpg"
    job = ("video", folder, "-o", tmp_path / "%d.jpg", "--work-dir", work)
    command_json(*job, "--plan-only")
    late.write_text("another job's")
    for words in (job, ("part", work, "frames", 1)):
        assert "7.jpg exists already" in command(*words).stderr
    assert (late.read_text(), names(tmp_path)) == ("another job's", ["7.jpg", "work"])


def test_a_finished_job_that_kept_its_work_does_not_replace_an_edited_movie(folder, tmp_path, merges):
    outputs, settings = [tmp_path / "clip.mp4", tmp_path / "clip.zarr"], {"frames": ":2", "keep_work": True}
    for _ in range(2):
        tilehdr.video(folder, outputs, **settings)
    outputs[0].write_text("edited")
    with pytest.raises(tilehdr.InputError, match=r"clip\.mp4 exists"):
        tilehdr.video(folder, outputs, **settings)
    tilehdr.video(folder, outputs, overwrite=True, **settings)
    assert (count_frames(outputs[0]), sorted(merges)) == (2, [0, 1])


def test_the_plan_states_the_scratch_that_a_movie_takes(folder, tmp_path):
    assert "roughly 43 kB of scratch" in command("video", folder, "-o", tmp_path / "a.mov", "--plan-only").stderr
    assert "scratch" not in command("video", folder, "-o", tmp_path / "a.zarr", "--plan-only").stderr


def test_work_is_never_kept_inside_the_input(tmp_path):
    zarr.create_array(tmp_path / "in.zarr", data=usual_clip().raws)
    with pytest.raises(tilehdr.InputError, match="the input"):
        tilehdr.video(tmp_path / "in.zarr", tmp_path / "out.zarr", work_dir=tmp_path / "in.zarr", **LEVELS)
