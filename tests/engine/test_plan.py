import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tilehdr import ResourceError, Settings
from tilehdr.align.block import BLOCK
from tilehdr.box import Box
from tilehdr.engine.plan import Plan
from tilehdr.engine.spec import CHUNK
from tilehdr.engine.stage import Capacity
from tilehdr.jobs.merge import MergeJob, plan_merge
from tilehdr.sensor.frame import Frame
from tilehdr.sensor.layout import Layout
from tilehdr.storage.work_store import WorkStore

GB = 10**9


def plan_for(shape, memory=8 * GB, threads=2, processes=1, windowed=True, count=3, **settings):
    """Frames that do not exist, so planning cannot read a pixel."""
    frames = [Frame(f"frame {index}", shape, Layout("RGGB"), "TIFF", windowed) for index in range(count)]
    capacity = Capacity(memory, threads, processes)
    return plan_merge(frames, (), ["never-written.btf"], Settings(**settings), capacity, shared=False).plan


@given(st.integers(24, 5000), st.integers(24, 5000), st.integers(16, 3000), st.booleans(), st.data())
def test_parts_share_no_chunk_and_the_blocks_cover_every_halo(height, width, tile, wrap, data):
    x, y = data.draw(st.integers(0, width - 1)), data.draw(st.integers(0, height - 1))
    plan = plan_for((height, width), tile=tile, wrap=wrap, crop=(x, y, data.draw(st.integers(1, width)), height))
    fused = np.zeros(Box.of(plan.area.shape).shrink(CHUNK).shape, int)
    for region in plan.regions:
        fused[region.relative_to(plan.area).shrink(CHUNK).slices] += 1
    assert (fused == 1).all()
    aligned = np.zeros(plan.plane_shape, np.uint8)
    for box in plan.block_groups:
        assert box == box.shrink(BLOCK).scale(BLOCK).intersect(Box.of(plan.plane_shape))
        aligned[box.slices] += 1
    wanted = plan.area.grow(plan.halo)
    rows = aligned[max(wanted.top, 0) : wanted.bottom]
    assert aligned.max() == 1 and rows.take(range(wanted.left, wanted.right), 1, mode="wrap" if wrap else "clip").all()


def test_less_memory_moves_the_store_to_disk_then_shrinks_tiles_then_rests_threads():
    budgets = [int(share * GB) for share in (8, 1.5, 1.0, 0.7)]
    schedules = [plan_for((6000, 8000), memory, threads=8).schedule for memory in budgets]
    assert all(schedule.memory <= memory for schedule, memory in zip(schedules, budgets, strict=True))
    roomy, tight, tighter, least = schedules
    assert roomy.in_memory and not tight.in_memory and tight.scratch > 0
    assert tighter.tile < roomy.tile and tighter.at_once["fuse"] == 8
    assert least.at_once["align"] < roomy.at_once["align"] == 8


def test_a_small_job_stays_in_memory_however_many_threads_there_are():
    assert plan_for((500, 800), 1 * GB, threads=64).schedule.in_memory


def test_a_burst_of_sixty_frames_keeps_both_cores_busy_in_a_gigabyte():
    at_once = plan_for((1080, 1920), 1 * GB, count=60).schedule.at_once
    assert at_once["read"] == at_once["fuse"] == 2


def test_memory_hardly_grows_from_100_megapixels_to_a_gigapixel():
    small, large = (plan_for((side, side), 2 * GB).schedule for side in (10_000, 32_000))
    assert not small.in_memory and large.memory < 1.15 * small.memory


def test_too_little_memory_is_refused_with_both_numbers():
    with pytest.raises(ResourceError, match=r"needs at least 1\.\d+ GB of memory, and may use 900 MB"):
        plan_for((10_000, 20_000), int(0.9 * GB), windowed=False)


def test_100_gigapixels_are_few_enough_parts_for_one_scheduler_and_survive_json():
    store, plan = WorkStore(), plan_for((250_000, 400_000), 4 * GB, threads=1, processes=1000)
    store.start("bracket", plan)
    assert Plan.of(store) == plan
    assert 4000 < sum(stage.parts for stage in MergeJob.stages(store)) < 15_000
    assert plan.regions[len(plan.regions) - 1][2:] == (125_000, 200_000)
