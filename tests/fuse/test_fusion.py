import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from llvmlite.binding import get_host_cpu_features

from benchmarks.processes import AVX2, GENERIC
from tests.support.jobs import command_json, the_store
from tests.support.stacks import bracket_of, fused, merged, stack_of
from tilehdr.box import Box
from tilehdr.engine.fuse import fuse_region
from tilehdr.engine.plan import Plan
from tilehdr.errors import InputError
from tilehdr.fuse.fusion import fuse_tile, halo
from tilehdr.fuse.options import Fusion
from tilehdr.simulate.camera import X_TRANS, Sensor
from tilehdr.simulate.files import write_dngs
from tilehdr.simulate.score import psnr_mu
from tilehdr.simulate.shoot import Shoot
from tilehdr.storage.work_store import WorkStore

PRESETS = ("fast", "balanced", "best")
LAYOUTS = ("GRBG", "RGB", "Y", X_TRANS.colours)


@pytest.fixture(scope="module", params=[*LAYOUTS, "RGB developed", "Y developed"], ids=lambda colours: colours[:6])
def wholes(request):
    colours, *developed = request.param.split()
    sensor = Sensor.of("mid", colours)
    period = sensor.layout.period
    shoot = Shoot((159 * period - 1, 202 * period - 1), sensor=sensor, speed=12)
    bracket = bracket_of(shoot)
    if developed:
        bracket = replace(bracket, models=[replace(own, developed=True, grain=(2.0, 3.0)) for own in bracket.models])
    stack, whole = stack_of(shoot.raws(), bracket), Box.of(bracket.plane_shape)
    return (
        stack,
        bracket,
        {preset: fuse_tile(stack, whole, whole, bracket, Fusion(preset=preset)) for preset in PRESETS},
    )


@settings(max_examples=25)
@given(st.sampled_from(PRESETS), st.integers(0, 157), st.integers(0, 200), st.integers(1, 40), st.integers(1, 40))
def test_any_tile_with_its_halo_equals_the_whole(wholes, preset, top, left, height, width):
    stack, bracket, results = wholes
    fusion, whole = Fusion(preset=preset), Box.of(bracket.plane_shape)
    core = Box(top, left, top + height, left + width).intersect(whole)
    box = core.grow(halo(fusion, bracket.layout)).intersect(whole)
    tile = fuse_tile(stack[(..., *box.slices)], box, core, bracket, fusion)
    np.testing.assert_array_equal(tile, results[preset][(..., *core.slices)])


@given(st.integers(1, 40), st.integers(1, 40))
def test_tiny_images_are_merged(height, width):
    shoot = Shoot((height + 1, width + 1), scene=np.full((height + 1, width + 1, 3), 0.01, np.float32), sensor="low")
    np.testing.assert_allclose(merged(shoot), shoot.truth(), rtol=0.1)


@pytest.mark.parametrize("colours", ["BGGR", "GBRG", "RGB", "Y", X_TRANS.colours])
def test_every_layout_is_denoised(colours):
    shoot = Shoot((240, 300), sensor=Sensor.of("high", colours), shake=4, speed=16)
    bracket = bracket_of(shoot)
    stack = stack_of(shoot.raws(), bracket)
    plain, denoised = (psnr_mu(fused(stack, bracket, strength=value), shoot.truth()) for value in (0, 1))
    assert denoised > plain + 2


def test_strength_scales_the_denoising():
    shoot = Shoot(scene=np.full((128, 128, 3), 0.002, np.float32))
    spreads = [merged(shoot, strength=strength)[::2, ::2].std() for strength in (0, 0.3, 0.6, 1)]
    assert spreads == sorted(spreads, reverse=True)
    assert spreads[-1] < spreads[0] / 4


def test_the_papers_options_are_not_silently_ignored():
    with pytest.raises(InputError, match="--method paper"):
        Fusion(patch=5)


@pytest.mark.parametrize("processor", ["AVX2 only", "generic"])
def test_kernels_agree_with_their_twins_on_other_processors(processor, request):
    if processor == "AVX2 only" and not get_host_cpu_features().get("avx2"):
        pytest.skip("this processor cannot run AVX2 code")
    twins = ["tests/fuse/test_spatial_twins.py::test_weighted_pca", "tests/align/test_twins.py::test_warp"]
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", *twins],
        cwd=request.config.rootpath,
        env=os.environ | {"AVX2 only": AVX2, "generic": GENERIC}[processor],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout


@pytest.mark.parametrize("crop", [None, "130,70,200,180"])
def test_a_plan_with_the_first_releases_narrower_halo_has_no_seams(crop, tmp_path):
    shoot = Shoot((400, 520), sensor="high")
    command_json(
        "merge",
        *write_dngs(shoot, tmp_path),
        *("--preset", "fast", "--tile", 128, "--plan-only", "-o", tmp_path / "out.zarr"),
        *(("--crop", crop) if crop else ()),
    )
    plan = replace(Plan.of(WorkStore(str(the_store(tmp_path)))), halo=20)
    bracket = bracket_of(shoot)
    stack, aligned = stack_of(shoot.raws(), bracket), plan.area.grow(20).intersect(Box.of(bracket.plane_shape))
    expected = fuse_tile(stack[(..., *aligned.slices)], aligned, plan.area, bracket, Fusion(preset="fast"))
    np.testing.assert_array_equal(fuse_region(plan, stack, plan.area, bracket), expected)
