"""The stages of a merge, for every size and every executor."""

from functools import partial

from tilehdr.engine import align, calibrate, export, fuse, read
from tilehdr.engine.plan import Plan
from tilehdr.engine.stage import Stage
from tilehdr.storage.work_store import WorkStore


def stages(store: WorkStore) -> list[Stage]:
    plan = Plan.of(store)
    steps = [
        ("read", read.count_parts(plan), read.read_part, read.missing_parts),
        ("calibrate", 1, calibrate.calibrate_part, calibrate.missing_parts),
        ("align", align.count_parts(plan), _align_and_warm_up, align.missing_parts),
        ("fuse", len(plan.regions), fuse.fuse_part, fuse.missing_parts),
        ("export", len(plan.targets), export.export_part, export.missing_parts),
    ]
    at_once, seconds = plan.schedule.at_once, plan.schedule.seconds
    return [
        Stage(name, parts, run, partial(missing, store), at_once.get(name, 1), seconds[name])
        for name, parts, run, missing in steps
        if parts
    ]


def _align_and_warm_up(store: WorkStore, part: int) -> None:
    """One thread loads what fusion needs while the others still align. Later, all of them would wait for it."""
    align.align_part(store, part)
    fuse.warm_up(store)
