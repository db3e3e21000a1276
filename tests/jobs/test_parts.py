import json

import numpy as np
import pytest

from tests.support.jobs import STAGES, Bracket, command, command_json, light_in, the_store
from tilehdr.engine.stage import run_part
from tilehdr.jobs.merge import MergeJob
from tilehdr.storage.work_store import JobInfo, WorkStore


@pytest.fixture(scope="module")
def bracket(tmp_path_factory):
    return Bracket(tmp_path_factory.mktemp("frames"), (66, 2200))


@pytest.fixture
def work(bracket, tmp_path):
    places = "-o", tmp_path / "out.zarr", "--work-dir", tmp_path / "work"
    command_json("merge", *bracket.paths, *places, "--plan-only", "--workers", 2)
    return tmp_path / "work"


def run_stage(work, stage):
    assert command("part", work, stage, 0, "--of", 1).exit_code == 0


def test_parts_in_any_order_give_the_local_runs_pixels(bracket, work):
    planned = command_json("status", work)["stages"]
    assert [stage["name"] for stage in planned] == list(STAGES)
    for stage in planned[:-1]:
        for part in reversed(range(stage["parts"])):
            assert command_json("part", work, stage["name"], part)["ran"] == [part]
        assert command_json("part", work, stage["name"], 0)["ran"] == []
    assert command_json("finish", work)["outputs"] == [str(work.parent / "out.zarr")]
    np.testing.assert_array_equal(light_in(work.parent / "out.zarr"), bracket.light)
    assert list(work.iterdir()) == []
    assert "it has finished" in command("part", work, "fuse", 0).stderr


def test_a_part_that_runs_twice_writes_the_same_bytes(work):
    for stage in MergeJob.stages(store := WorkStore(str(the_store(work))))[:-1]:
        run_stage(work, stage.name)
        files = [file for file in the_store(work).rglob("*") if file.is_file()]
        before = [file.read_bytes() for file in files]
        run_part(stage.run, store, 0)
        assert [file.read_bytes() for file in files] == before


def test_tasks_share_the_parts_out(work):
    assert [command_json("part", work, "read", task, "--of", 2)["ran"] for task in (1, 0)] == [[1], [0, 2]]


def test_finish_lists_every_missing_part(work):
    run_stage(work, "read")
    run_stage(work, "calibrate")
    command("part", work, "align", 1)
    result = command("finish", work)
    assert result.exit_code == 1 and "align 0,2\n  fuse 0-2" in result.stderr
    assert "align            3       1  0,2" in command("status", work).stdout


def test_a_part_that_comes_too_early_says_what_has_to_run_first(work):
    result = command("part", work, "fuse", 0)
    assert result.exit_code == 1 and "read 0-2\n  calibrate 0\n  align 0-2" in result.stderr


def test_an_output_that_appeared_since_the_plan_is_kept(work):
    for stage in STAGES[:-1]:
        run_stage(work, stage)
    (work.parent / "out.zarr").write_text("mine")
    assert command("finish", work).exit_code == 2
    assert (work.parent / "out.zarr").read_text() == "mine"


@pytest.mark.parametrize(("arguments", "message"), [(("fuse", 3), "from 0 to 2"), (("warp", 0), "read, calibrate")])
def test_a_part_that_does_not_exist_is_bad_input(work, arguments, message):
    result = command("part", work, *arguments)
    assert result.exit_code == 2 and message in result.stderr


def test_a_store_of_an_unknown_kind_is_not_run(work):
    WorkStore(str(the_store(work))).save("label", JobInfo("os", "0.0.1", (), False))
    result = command("part", work, "read", 0)
    assert result.exit_code == 2 and "unknown kind" in result.stderr


def test_a_job_that_an_earlier_release_planned_is_finished_with_a_warning(bracket, work):
    WorkStore(str(the_store(work))).save("label", JobInfo("bracket", "0.0.1", (), False))
    for stage in STAGES[:-1]:
        run_stage(work, stage)
    assert "begun by tilehdr 0.0.1" in command_json("finish", work)["warnings"][0]
    np.testing.assert_array_equal(light_in(work.parent / "out.zarr"), bracket.light)


def test_a_folder_with_two_jobs_asks_which(bracket, work):
    planned = command_json("merge", *bracket.paths, "-o", work / "b.jpg", "--plan-only", "--strength", 0)
    assert "the work of 2 jobs" in command("status", work).stderr
    assert command_json("status", planned["store"])["stages"] == planned["stages"]


def test_the_plan_is_plain_json_and_reads_no_pixels(work):
    plan = json.loads((the_store(work) / "records/plan.json").read_text())
    assert plan["version"] == 1 and plan["value"]["schedule"]["memory"] > 0
    assert not (the_store(work) / "arrays").exists()
