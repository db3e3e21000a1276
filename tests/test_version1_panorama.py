"""A panorama's work store of version 1, and its result, which every later tilehdr must still open and finish.

They were made from `SHOOT`, with `scale=0.4` on an equirectangular canvas. Never make them again.
"""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from tests.support.jobs import command, command_json, light_in, the_store
from tilehdr.readers.zarr_result import open_result
from tilehdr.simulate.panorama import PanoramaShoot, grid_poses
from tilehdr.stitch.plan import PanoramaPlan
from tilehdr.storage.work_store import WorkStore

SHOOT = PanoramaShoot(grid_poses(2, 1, 22, 0), (90, 120), evs=(0, 3))
KEPT = Path(__file__).parent / "version1_panorama"


def unfinished(folder, lost, **changes):
    """A copy of the store without some arrays, whose plan points at this folder."""
    store = WorkStore(str(shutil.copytree(the_store(KEPT), folder / the_store(KEPT).name)))
    for name in lost:
        shutil.rmtree(f"{store.location}/arrays/{name}")
    plan, files = PanoramaPlan.of(store), SHOOT.write(folder / "card")
    positions = [
        replace(own, sources=tuple(map(str, paths))) for own, paths in zip(plan.placement.positions, files, strict=True)
    ]
    moved = {"placement": replace(plan.placement, positions=tuple(positions)), "outputs": (str(folder / "new.zarr"),)}
    store.save("plan", replace(plan, **moved, **changes))
    return store.location


@pytest.mark.parametrize(
    ("lost", "tolerance"),
    [((), 1e-6), (("canvas",), 0.002), (("canvas", "fields"), 0.01), (("canvas", "fields", "positions/1"), 0.03)],
)
def test_the_store_is_finished_from_any_stage(tmp_path, lost, tolerance):
    store = unfinished(tmp_path, lost)
    for stage in command_json("status", store)["stages"][:-1]:
        command_json("part", store, stage["name"], 0, "--of", 1)
    command_json("finish", store)
    new, kept = (open_result(str(path)) for path in (tmp_path / "new.zarr", KEPT / "result.zarr"))
    assert new.sphere == kept.sphere and np.array_equal(new.coverage[...], kept.coverage[...])
    shown = kept.coverage[...] > 0
    ratios = light_in(tmp_path / "new.zarr")[shown] * new.brightness / (kept.pixels[...][shown] * kept.brightness)
    assert np.median(np.abs(ratios - 1)) < tolerance


def test_a_later_version_is_refused(tmp_path):
    result = command("status", unfinished(tmp_path, (), version=2))
    assert result.exit_code == 2 and "version 2" in result.stderr
