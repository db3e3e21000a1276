"""The stages of an export, in a store: any order, twice, interrupted, damaged, and over an old output."""

import shutil
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
import zarr

import tilehdr
from tests.support.jobs import STAGES, Bracket, Stop, at, command, command_json, light_in, stop, the_store
from tests.support.outputs import LARGE, assert_same_files, contents, to
from tests.support.results import result_of, rough_scene
from tilehdr.develop.look import Look
from tilehdr.engine.stage import run_part
from tilehdr.jobs.render import RenderJob, RenderPlan
from tilehdr.readers.zarr_result import open_result
from tilehdr.storage.work_folder import find_store
from tilehdr.writers.outputs import write_output, write_outputs

FOLDERS = ("a.zarr", "a.ome.zarr", "a.dzi")


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """A result of five regions."""
    path = tmp_path_factory.mktemp("source") / "hdr.zarr"
    write_output(result_of(np.tile(rough_scene(130, 525), (2, 8, 1)), neutral=None), path, Look())
    return path


@pytest.fixture(scope="module")
def expected(source, tmp_path_factory):
    """What one process writes by itself."""
    folder = tmp_path_factory.mktemp("expected")
    write_outputs(open_result(source), [str(folder / name) for name in LARGE], Look())
    return folder


def plan(source, folder, work, names, *flags):
    planned = command_json("render", source, *to(folder, names), "--work-dir", work, "--plan-only", *flags)
    return {stage["name"]: stage["parts"] for stage in planned["stages"]}


def run(work, *stages):
    for stage in stages:
        command_json("part", work, stage, 0, "--of", 1)


def missing(work):
    return {stage["name"]: stage["missing"] for stage in command_json("status", work)["stages"] if stage["missing"]}


def assert_as_expected(folder, expected, names):
    for name in names:
        assert_same_files(f"{folder}/{name}", expected / name)
    assert {key.split("/")[1] for key in contents(folder)} == set(names)


def test_parts_in_any_order_and_twice_at_once_give_the_same_files(source, expected, tmp_path):
    out, work = tmp_path / "out", tmp_path / "work"
    parts = plan(source, out, work, LARGE)
    assert parts == {"shrink": 5, "balance": 1, "survey": 5, "prepare": 1, "develop": 5, "pyramid1": 2, "export": 6}
    for stage in RenderJob.stages(find_store(str(work))):
        assert not any((out / name).exists() for name in LARGE)
        with ThreadPoolExecutor(2) as pool:
            twice = sorted([*range(stage.parts)] * 2, reverse=True)
            outcomes = pool.map(lambda part, run=stage.run: run_part(run, find_store(str(work)), part), twice)
            assert [outcome.damage for outcome in outcomes if outcome.damage] == []
    assert missing(work) == {}
    command_json("finish", work)
    assert sorted(each.name for each in out.iterdir()) == sorted(LARGE) and not list(work.iterdir())
    assert_as_expected(out, expected, LARGE)


def test_an_interrupted_export_goes_on_from_its_finished_parts(source, expected, tmp_path):
    out, work, names = tmp_path / "out", tmp_path / "work", ("a.dzi", "a.btf")
    run(work, *list(plan(source, out, work, names))[:4])
    command_json("part", work, "develop", 1, "--of", 2)
    tiles = {file.name: file.stat().st_mtime_ns for file in out.glob(".*/*/new/image_files/13/*")}
    for words in (("finish", work), ("part", work, "export", 0)):
        assert "develop 0,2,4\n  pyramid1 0-1" in command(*words).stderr
    command_json("render", source, *to(out, names), "--work-dir", work)
    assert (
        len(tiles) == 4
        and tiles.items() < {file.name: file.stat().st_mtime_ns for file in out.glob("a.dzi/*/13/*")}.items()
    )
    assert_as_expected(out, expected, names)


@pytest.mark.parametrize(
    "lost", ["draft", "shrink/2/512-2", "balance/0/white", "survey/1/cells-1", "develop/3/1-0-0-3072"]
)
def test_what_is_lost_or_damaged_is_made_again(source, expected, tmp_path, lost):
    out, work, names = tmp_path / "out", tmp_path / "work", ("a.ome.zarr", "a.btf")
    stages = list(plan(source, out, work, names))
    run(work, *stages[: stages.index("develop" if lost == "draft" else lost.split("/")[0]) + 1])
    if lost == "draft":
        shutil.rmtree(out)
    else:
        (piece,) = the_store(work).glob(f"arrays/export/*/{lost}")
        piece.write_bytes(b"\1" + piece.read_bytes())
    warnings = command_json("render", source, *to(out, names), "--work-dir", work)["warnings"]
    assert len(warnings) == (lost != "draft")
    assert_as_expected(out, expected, names)


def test_kept_work_writes_again_an_output_that_was_deleted_and_keeps_no_tiles(source, expected, tmp_path):
    out, names = tmp_path / "out", ("a.zarr", "a.exr")
    for deleted in (None, "a.zarr"):
        if deleted:
            shutil.rmtree(out / deleted)
        command_json("render", source, *to(out, names), "--work-dir", tmp_path, "--keep-work")
        assert_as_expected(out, expected, names)
    assert not list(the_store(tmp_path).glob("*/export"))


def test_a_result_of_another_size_than_was_planned_is_written_whole(source, expected, tmp_path):
    plan(source, tmp_path / "out", tmp_path / "work", LARGE)
    store = find_store(str(tmp_path / "work"))
    planned = store.load("plan", RenderPlan)
    store.save("plan", replace(planned, shape=(600, 2000), states_balance=True))
    assert missing(tmp_path / "work")["develop"] == [0, 1]
    command_json("finish", tmp_path / "work")
    assert_as_expected(tmp_path / "out", expected, LARGE)


@pytest.fixture(scope="module")
def frames(tmp_path_factory):
    return Bracket(tmp_path_factory.mktemp("frames"), (520, 2060))


@pytest.fixture(scope="module")
def fused(frames, tmp_path_factory):
    """A planned merge whose fusing is done."""
    work = tmp_path_factory.mktemp("fused")
    command_json("merge", *frames.paths, "-o", work / "a.zarr", "--preset", "fast", "--plan-only")
    run(work, *STAGES[:-1])
    return work


def plan_merge(frames, fused, folder, names):
    shutil.copytree(fused, folder / "work")
    flags = "--work-dir", folder / "work", "--preset", "fast", "--plan-only"
    return command_json("merge", *frames.paths, *to(folder / "out", names), *flags)["stages"]


def test_scripts_that_know_only_the_first_releases_stages_give_the_same_files(frames, fused, tmp_path):
    names = "a.dzi", "a.dng"
    for script in ("today", "export", "finish"):
        work = tmp_path / script / "work"
        stages = [stage["name"] for stage in plan_merge(frames, fused, tmp_path / script, names)]
        assert stages == [*STAGES[:-1], "shrink", "survey", "prepare", "develop", "export"]
        run(work, *{"today": stages, "export": ["export"], "finish": []}[script])
        assert bool(missing(work)) == (script == "finish")
        command_json("finish", work)
        assert_same_files(tmp_path / script / "out", tmp_path / "today/out")


def test_a_merge_of_arrays_that_fails_leaves_no_draft(frames, tmp_path):
    stated = {"exposures": [1], "pattern": "RGGB", "black": 512, "white": 16383, "strength": 0}
    with pytest.raises(Stop):
        tilehdr.merge(
            [frames.shoot.raw(0)], tmp_path / "a.zarr", work_dir=tmp_path, progress=at("develop", 0.3, stop), **stated
        )
    assert not list(tmp_path.iterdir())


def test_a_large_store_is_cleared_in_parts_once_the_outputs_are_written(frames, tmp_path, monkeypatch):
    monkeypatch.setattr("tilehdr.engine.clear._BYTES_A_PART", 2 * 10**6)
    work = tmp_path / "work"
    words = "merge", frames.paths[0], "-o", tmp_path / "a.exr", "--work-dir", work, "--strength", 0
    *stages, clear = command_json(*words, "--plan-only")["stages"]
    assert clear["name"] == "clear" and clear["parts"] > 1
    run(work, *[stage["name"] for stage in stages[:-1]])
    assert "still needed. Run these parts first:\n  export 0" in command("part", work, "clear", 0).stderr
    run(work, "export", "clear", "fuse")
    left = [key.split("/arrays/")[1] for key in contents(work) if "/arrays/" in key and not key.endswith(".json")]
    assert missing(work) == {} and sorted(left) == ["hdr/c/0/0", "stack/c/0/0/0/0"]
    command_json("finish", work)
    assert not list(work.iterdir())
    command_json(*words, "--overwrite")
    assert not list(work.iterdir())


def opens(url):
    """Whether any reader could take the folder, or an array in it, for finished."""
    found = contents(url)
    return any(
        key.endswith((".json", ".dzi", ".html")) and not data.startswith(b"tilehdr has not")
        for key, data in found.items()
    )


def test_folders_go_straight_to_object_storage_and_open_only_when_whole(source, expected, bucket, tmp_path):
    out, puts = f"{bucket.url}/out", []
    bucket.refuse = lambda request: puts.append(request.path) if request.method == "PUT" else None
    run(tmp_path, *list(plan(source, out, tmp_path, FOLDERS))[:-1])
    assert "out/a.ome.zarr/2/c/0/0/2" in bucket.names() and not opens(out)
    command_json("finish", tmp_path)
    assert_as_expected(out, expected, FOLDERS)
    tiles = [path for path in puts if path.endswith(".jpg") or "/c/" in path]
    assert len(tiles) == len(set(tiles)) and not any(".drafts" in path for path in tiles)


@pytest.mark.parametrize("remote", [False, True], ids=["disk", "s3"])
def test_the_old_output_stays_whole_until_the_new_one_is(source, expected, tmp_path, request, remote):
    out, work = f"{request.getfixturevalue('bucket').url if remote else tmp_path}/out", tmp_path / "work"
    old = result_of(np.tile(rough_scene(65, 65), (9, 1, 1)))  # with a row of chunks that the new one lacks
    write_output(old, f"{out}/a.zarr", Look())
    stages = list(plan(source, out, work, ["a.zarr"], "--overwrite"))
    assert stages == ["prepare", "develop", *["withdraw", "copy"] * remote, "export"]
    run(work, "prepare", "develop")
    np.testing.assert_array_equal(light_in(f"{out}/a.zarr"), old.pixels)
    if remote:
        assert "not withdrawn" in command("part", work, "copy", 0).stderr
        run(work, "withdraw")
        command_json("part", work, "copy", 1)
        assert not opens(f"{out}/a.zarr")
        with pytest.raises(ValueError):
            zarr.open_group(f"{out}/a.zarr", mode="r")
    command_json("finish", work)
    assert_as_expected(out, expected, ["a.zarr"])


def test_an_unfinished_output_that_is_deleted_from_object_storage_is_begun_again(source, expected, bucket, tmp_path):
    out = f"{bucket.url}/out"
    run(tmp_path, *list(plan(source, out, tmp_path, ["a.zarr"]))[:-1])
    bucket.files.rm(f"{out}/a.zarr", recursive=True)
    assert list(missing(tmp_path)) == ["prepare", "develop", "export"]
    command_json("render", source, "-o", f"{out}/a.zarr", "--work-dir", tmp_path)
    assert_as_expected(out, expected, ["a.zarr"])


def test_a_result_that_changes_after_the_plan_is_refused(source, tmp_path):
    copy = shutil.copytree(source, tmp_path / "hdr.zarr")
    plan(copy, tmp_path / "out", tmp_path / "work", ["a.exr"])
    write_output(result_of(rough_scene(32, 32)), copy, Look())
    assert "changed after the job was planned" in command("finish", tmp_path / "work").stderr
