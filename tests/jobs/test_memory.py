"""`--memory` is a promise: the measured peak of a whole process against its plan."""

import json
import subprocess
import sys

import pytest
import tifffile

from tests.support.jobs import TILEHDR, the_store
from tilehdr.simulate.shoot import Shoot

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads the peak as Linux reports it")

# From a small process, since a child's peak starts at its parent's.
MEASURE = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
print(1024 * resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


@pytest.fixture(scope="module")
def frames(tmp_path_factory):
    """Eight tiles of the default size."""
    folder = tmp_path_factory.mktemp("frames")
    for index, raw in enumerate(Shoot((2048, 4096), shake=3, speed=10).raws()):
        tifffile.imwrite(folder / f"{index}.tif", raw, tile=(512, 512))
    return folder


def test_the_peak_stays_under_the_plan_and_the_plan_under_the_budget(frames, tmp_path):
    stated = ("--exposures", "1,8,64", "--pattern", "RGGB", "--black", "512", "--white", "16383")
    limits = ("--memory", "700MB", "--workers", "2", "--preset", "fast", "--keep-work", "--quiet")
    merge = (*TILEHDR, "merge", frames / "*.tif", *stated, *limits, "-o", tmp_path / "out.btf")
    peak = int(subprocess.run([sys.executable, "-c", MEASURE, *merge], check=True, capture_output=True).stdout)
    schedule = json.loads((the_store(tmp_path) / "records/plan.json").read_text())["value"]["schedule"]
    # The plan leaves room for compiling, which a run with cached kernels does not take.
    assert schedule["memory"] / 3 < peak <= schedule["memory"] <= 700e6
    scratch = sum(file.stat().st_size for file in the_store(tmp_path).rglob("*"))
    assert schedule["scratch"] / 2 < scratch <= schedule["scratch"]
