import json
import os
import shutil
import signal
import subprocess
import sys
from contextlib import suppress

import numpy as np
import pytest
import tifffile

import tilehdr
from tests.support.jobs import (
    LEVELS,
    Bracket,
    Stop,
    at,
    chunk_times,
    light_in,
    start_killed_merge,
    stop,
    the_store,
)
from tilehdr.jobs.lifecycle import status
from tilehdr.storage.work_folder import find_store

posix = pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals")


def stopped(bracket, folder, stage, fraction=0.0, **settings):
    """The work store of a run that ended early."""
    with pytest.raises(Stop):
        tilehdr.merge(
            bracket.paths, folder / "out.zarr", work_dir=folder, progress=at(stage, fraction, stop), **settings
        )
    return the_store(folder)


def missing(folder):
    return {stage.name: stage.missing for stage in status(find_store(str(folder)))}


def names(folder):
    return sorted(entry.name for entry in folder.iterdir())


@posix
def test_a_job_killed_again_and_again_in_every_stage_ends_as_an_unbroken_one(strip, tmp_path):
    points = [("read", 0, 0.01), ("read", 0.3, 0), ("calibrate", 0, 0.01), ("calibrate", 1, 0), ("align", 0.2, 0)]
    points += [("align", 0.6, 0.003), ("fuse", 0.2, 0), ("fuse", 0.6, 0.003), ("export", 0, 0.003), ("export", 0.3, 0)]
    output, finished = tmp_path / "out.zarr", {}
    for stage, fraction, delay in points:
        run = start_killed_merge(strip.paths, output, stage, fraction, delay, work_dir=str(tmp_path), workers=2)
        errors = run.communicate()[1]
        assert run.returncode == -signal.SIGKILL, errors
        assert not output.exists()
        store = the_store(tmp_path)
        assert finished.items() <= chunk_times(store).items(), "finished work was redone"
        left = missing(tmp_path)
        for name, array in (("read", "overviews"), ("align", "stack"), ("fuse", "hdr")):
            finished |= {} if left[name] else chunk_times(store, array)
    assert left == {"read": [], "calibrate": [], "align": [], "fuse": [], "export": [0]}
    tilehdr.merge(strip.paths, output, work_dir=tmp_path)
    np.testing.assert_array_equal(light_in(output), strip.light)
    assert [
        file for file in tmp_path.rglob("*") if file.is_file() and file.stat().st_size and output not in file.parents
    ] == []


@posix
def test_after_ctrl_c_only_the_missing_parts_run_even_with_other_tiles(strip, tmp_path):
    run = start_killed_merge(strip.paths, tmp_path / "out.zarr", "fuse", 0.2, 0, "SIGINT", work_dir=str(tmp_path))
    assert b"KeyboardInterrupt" in run.communicate()[1]
    before = chunk_times(the_store(tmp_path))
    assert 0 < len(missing(tmp_path)["fuse"]) < 7
    tilehdr.merge(strip.paths, tmp_path / "out.zarr", work_dir=tmp_path, keep_work=True, tile=512)
    assert before.items() < chunk_times(the_store(tmp_path)).items()
    np.testing.assert_allclose(light_in(tmp_path / "out.zarr"), strip.light, rtol=1e-4, atol=1e-7)


def flip(file):
    data = bytearray(file.read_bytes())
    data[len(data) // 2] ^= 1
    file.write_bytes(data)


DAMAGE = {"flipped": flip, "emptied": lambda file: file.write_bytes(b""), "deleted": lambda file: file.unlink()}


@pytest.mark.parametrize(
    ("stage", "file", "damage"),
    [
        ("calibrate", "arrays/overviews/1/c/0/0/0/0", "flipped"),
        ("align", "records/survey.json", "flipped"),
        ("align", "records/plan.json", "emptied"),
        ("fuse", "arrays/stack/c/0/0/0/1", "flipped"),
        ("fuse", "arrays/stack/c/0/0/0/2", "emptied"),
        ("fuse", "arrays/stack/zarr.json", "emptied"),
        ("export", "arrays/hdr/c/0/1", "flipped"),
        ("export", "arrays/hdr/c/0/0", "deleted"),
    ],
)
def test_damaged_work_is_found_and_redone(bracket, tmp_path, stage, file, damage):
    DAMAGE[damage](stopped(bracket, tmp_path, stage) / file)
    tilehdr.merge(bracket.paths, tmp_path / "out.zarr", work_dir=tmp_path)
    np.testing.assert_array_equal(light_in(tmp_path / "out.zarr"), bracket.light)


def test_a_chunk_that_vanishes_during_the_run_is_not_read_as_zeros(bracket, tmp_path):
    lose = at("fuse", 0, lambda: (the_store(tmp_path) / "arrays/stack/c/0/0/0/1").unlink())
    result = tilehdr.merge(bracket.paths, work_dir=tmp_path, progress=lose)
    np.testing.assert_array_equal(result.to_xarray().values, bracket.light)
    assert "damaged or missing" in result.warnings[0]


def test_a_disk_that_keeps_damaging_a_chunk_is_reported(bracket, tmp_path):
    def spoil(stage, fraction):
        if (stage, fraction) == ("align", 1):
            flip(the_store(tmp_path) / "arrays/stack/c/0/0/0/1")

    with pytest.raises(tilehdr.TilehdrError, match=r"stack/c/0/0/0/1 is .* Check the disk"):
        tilehdr.merge(bracket.paths, work_dir=tmp_path, progress=spoil, workers=1)


def test_other_settings_never_use_the_old_work(bracket, tmp_path):
    old = stopped(bracket, tmp_path, "export", strength=0)
    result = tilehdr.merge(bracket.paths, tmp_path / "out.zarr", work_dir=tmp_path)
    np.testing.assert_array_equal(light_in(tmp_path / "out.zarr"), bracket.light)
    assert old.exists() and str(old) in result.warnings[0]


def test_the_same_command_continues_after_an_upgrade(bracket, tmp_path, monkeypatch):
    before = chunk_times(stopped(bracket, tmp_path, "fuse"))
    for module in ("storage.work_store", "jobs.preflight"):
        monkeypatch.setattr(f"tilehdr.{module}.release", lambda: "99.0")
    result = tilehdr.merge(bracket.paths, tmp_path / "out.zarr", work_dir=tmp_path, keep_work=True)
    assert before.items() < chunk_times(the_store(tmp_path)).items()
    assert "and this is 99.0" in result.warnings[0]


def test_a_changed_input_never_uses_the_old_work(tmp_path):
    first, second = (Bracket(tmp_path / name, seed=seed) for seed, name in enumerate("ab"))
    stopped(first, tmp_path, "export")
    for source, target in zip(second.paths, first.paths, strict=True):
        shutil.copyfile(source, target)
    tilehdr.merge(first.paths, tmp_path / "out.zarr", work_dir=tmp_path)
    np.testing.assert_array_equal(light_in(tmp_path / "out.zarr"), second.light)


def test_an_input_that_changes_during_the_run_gives_no_output(tmp_path):
    bracket = Bracket(tmp_path)
    touch = at("fuse", 0, lambda: os.utime(bracket.paths[0], (0, 0)))
    with pytest.raises(tilehdr.InputError, match=r"frame_0000\.dng changed"):
        tilehdr.merge(bracket.paths, tmp_path / "out.jpg", progress=touch)
    assert not (tmp_path / "out.jpg").exists()


def test_an_output_of_the_stopped_run_needs_no_overwrite_but_a_strangers_does(bracket, tmp_path):
    outputs = [tmp_path / "a.jpg", tmp_path / "b.zarr"]
    with pytest.raises(Stop):
        tilehdr.merge(bracket.paths, outputs, work_dir=tmp_path, progress=at("export", 0.51, stop))
    written = outputs[0].stat().st_mtime_ns
    tilehdr.merge(bracket.paths, outputs, work_dir=tmp_path, keep_work=True)
    assert outputs[0].stat().st_mtime_ns == written
    outputs[0].write_text("retouched")
    with pytest.raises(tilehdr.InputError, match=r"a\.jpg exists"):
        tilehdr.merge(bracket.paths, outputs, work_dir=tmp_path)


def test_two_runs_on_one_work_folder_leave_each_other_alone(bracket, tmp_path):
    def others():
        with pytest.raises(tilehdr.TilehdrError, match="Another run is doing this same job"):
            tilehdr.merge(bracket.paths, work_dir=tmp_path)
        tilehdr.merge(bracket.paths, work_dir=tmp_path, strength=0)

    result = tilehdr.merge(bracket.paths, work_dir=tmp_path, progress=at("fuse", 0, others))
    np.testing.assert_array_equal(result.to_xarray().values, bracket.light)
    assert result.warnings == () and names(tmp_path) == []


def test_nothing_but_scratch_is_deleted(bracket, tmp_path):
    store = stopped(bracket, tmp_path, "fuse")
    for folder in (tmp_path, store):
        (folder / "notes.txt").write_text("mine")
    tilehdr.merge(bracket.paths, tmp_path / "out.zarr", work_dir=tmp_path)
    assert names(tmp_path) == ["notes.txt", "out.zarr", store.name] and names(store) == ["notes.txt"]


def test_work_on_arrays_cannot_be_continued_and_is_not_left_behind(bracket, tmp_path):
    with pytest.raises(Stop):
        tilehdr.merge(
            bracket.shoot.raws(), exposures=[1, 8, 64], **LEVELS, work_dir=tmp_path, progress=at("fuse", 0, stop)
        )
    assert names(tmp_path) == []


def test_a_frame_that_turns_out_damaged_leaves_no_store(bracket, tmp_path):
    tifffile.imwrite(frame := tmp_path / "frame.tif", bracket.shoot.raw(0), compression="zlib")
    flip(frame)
    with pytest.raises(tilehdr.InputError, match=r"frame\.tif: the file is damaged"):
        tilehdr.merge(frame, work_dir=tmp_path / "work", **LEVELS)
    assert names(tmp_path / "work") == []


def test_a_store_of_a_later_format_is_refused_and_kept(bracket, tmp_path):
    label = stopped(bracket, tmp_path, "read") / "records/label.json"
    label.write_text(json.dumps(json.loads(label.read_text()) | {"version": 2}))
    with pytest.raises(tilehdr.InputError, match="format version 2"):
        tilehdr.merge(bracket.paths, work_dir=tmp_path)
    assert label.exists()


@pytest.fixture
def small_disk(tmp_path):
    folder = tmp_path / "disk"
    folder.mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", "size=6m", "tmpfs", folder]
    if not shutil.which("mount") or subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("needs the right to mount a tmpfs")
    yield folder
    subprocess.run(["umount", "--lazy", folder], check=True)


@pytest.mark.parametrize("stage", ["read", "calibrate", "align", "fuse", "export"])
def test_a_disk_that_fills_is_named_and_the_job_goes_on_once_there_is_room(bracket, small_disk, stage):
    def fill():
        with suppress(OSError):
            (small_disk / "ballast").write_bytes(bytes(6 * 2**20))

    with pytest.raises(tilehdr.ResourceError, match="is full"):
        tilehdr.merge(bracket.paths, small_disk / "out.zarr", work_dir=small_disk, progress=at(stage, 0, fill))
    assert not (small_disk / "out.zarr").exists()
    (small_disk / "ballast").unlink()
    tilehdr.merge(bracket.paths, small_disk / "out.zarr", work_dir=small_disk)
    np.testing.assert_array_equal(light_in(small_disk / "out.zarr"), bracket.light)
    assert names(small_disk) == ["out.zarr"]


def test_too_little_scratch_is_refused_at_once_with_both_numbers(strip, small_disk):
    with pytest.raises(tilehdr.ResourceError, match=r"needs \d+ MB of scratch disk .* and 6 MB is free"):
        tilehdr.merge(strip.paths, work_dir=small_disk)
    assert names(small_disk) == []
