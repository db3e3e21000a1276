"""A work store, two results and a job file of format version 1, which every later tilehdr must still open.

They were made from three simulated frames by `tilehdr run job.toml`. Never make them again: add a version 2.
"""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from tests.support.jobs import STAGES, Bracket, command, command_json, light_in, the_store
from tilehdr.engine.calibrate import bracket_of
from tilehdr.engine.plan import Plan
from tilehdr.engine.result import radiance_of
from tilehdr.jobs.merge import name_of
from tilehdr.readers.dng import open_merged
from tilehdr.sensor.stabiliser import decode
from tilehdr.storage.work_folder import find_store


@pytest.fixture
def old(tmp_path):
    return Path(shutil.copytree(Path(__file__).parent / "version1", tmp_path / "old"))


def test_the_work_store_tells_its_state_and_holds_the_result(old):
    stages = command_json("status", the_store(old))["stages"]
    assert {stage["name"]: stage["missing"] for stage in stages[:-1]} == {name: [] for name in STAGES[:-1]}
    np.testing.assert_array_equal(radiance_of(find_store(str(old))).pixels[...], light_in(old / "merged.zarr"))


def test_a_job_is_still_looked_for_under_the_same_name(old):
    plan = Plan.of(find_store(str(old)))
    assert name_of(plan.frames, plan.stamps, plan.settings) == "a8cf6e05e58093b3"


def test_the_job_finishes_from_its_store(old):
    store = find_store(str(old))
    store.save("plan", replace(Plan.of(store), outputs=(str(old / "again.zarr"),)))
    command_json("finish", old)
    np.testing.assert_array_equal(light_in(old / "again.zarr"), light_in(old / "merged.zarr"))


def test_the_stack_still_means_the_same_light(old):
    store = find_store(str(old))
    bracket = bracket_of(store)
    reference = bracket.layout.join(decode(store.array("stack")[...], bracket)[bracket.reference])
    assert np.median(reference / light_in(old / "merged.zarr")) == pytest.approx(1, abs=0.02)


def test_the_results_agree_and_render(old):
    light = light_in(old / "merged.zarr")
    assert light.shape == (32, 48) and light.std() > 0
    np.testing.assert_allclose(open_merged(str(old / "merged.dng")).pixels[...], light, rtol=1e-3, atol=1e-5)
    for name in ("merged.zarr", "merged.dng"):
        assert command("render", old / name, "-o", old / f"{name}.png").exit_code == 0


def test_the_job_file_runs(old):
    Bracket(old, (32, 48))
    summary = command_json("run", old / "job.toml", "--overwrite")
    assert summary["reference"] == 1 and [Path(output).name for output in summary["outputs"]] == [
        "merged.zarr",
        "merged.dng",
    ]
