"""Plans that the first release wrote, begun or not, are finished by `part` and `finish` under their old stage names.

`version1_plans` holds that release's `--plan-only` stores for the frames beside them, in `planned`, and the same after
some of their parts, in `begun`. Never make them again.
"""

import json
import os
import shutil
import zlib
from pathlib import Path

import numpy as np
import pytest

from tests.support.clips import count_frames, light_in
from tests.support.jobs import STAGES, command_json

MADE_IN = "/tmp/tilehdr-plans"
JOBS = {
    "merge": (STAGES, "merge.zarr"),
    "batch": (("merge", "verify"), "IMG_0004-IMG_0006_hdr.zarr"),
    "video": (("frames", "export"), "video.zarr"),
}


@pytest.fixture
def old(tmp_path):
    """A copy whose records name the copy's files."""
    folder = Path(shutil.copytree(Path(__file__).parent / "version1_plans", tmp_path / "old"))
    for frame in folder.rglob("*.dng"):
        os.utime(frame, (0, 0))  # as when they were planned
    for path in folder.glob("**/records/**/*.json"):
        record = json.loads(path.read_text().replace(MADE_IN, folder.as_posix()))
        path.write_text(json.dumps(record | {"crc32": zlib.crc32(json.dumps(record["value"]).encode())}))
    return folder


def result_of_today(job, old):
    out = old / "today"
    inputs = sorted((old / "merge").iterdir()) if job == "merge" else [old / job]
    outputs = ("-o", out, "--format", "zarr") if job == "batch" else ("-o", out / JOBS[job][1])
    command_json(job, *inputs, *outputs)
    return light_in(out / JOBS[job][1])


@pytest.mark.parametrize("state", ["planned", "begun"])
@pytest.mark.parametrize("job", JOBS)
def test_an_old_plan_is_finished(old, job, state):
    (stages, output), folder = JOBS[job], old / state / job
    listed = command_json("status", folder)["stages"]
    assert [stage["name"] for stage in listed] == list(stages)
    assert any(len(stage["missing"]) < stage["parts"] for stage in listed) == (state == "begun")
    for stage in listed[:-1]:
        for part in range(stage["parts"]):
            command_json("part", folder, stage["name"], part)
    command_json("finish", folder)
    assert not list(folder.glob("*.work"))
    if job == "video":
        assert count_frames(folder / "video.mp4") == 26
    # The method may have improved since, so the two agree only to a fraction of the noise.
    error = np.sqrt(light_in(folder / output).clip(0)) - np.sqrt(result_of_today(job, old).clip(0))
    assert np.abs(error).mean() < 0.002
