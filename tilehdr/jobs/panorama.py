"""Stitch a card's positions into one panorama: merge, seams, blend, export. Placing them is part of the planning."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import prod
from typing import Any

from tilehdr.batch.card import Card, read_card
from tilehdr.engine.export import Exports, export_stages
from tilehdr.engine.observer import Observer
from tilehdr.engine.output_manifest import refuse_existing
from tilehdr.engine.stage import Capacity, Stage
from tilehdr.errors import InputError
from tilehdr.formats.pto import read_project
from tilehdr.formats.quantities import parse_exposures
from tilehdr.formatting import counted, size_text, time_text
from tilehdr.jobs.lifecycle import run_job
from tilehdr.jobs.preflight import Job
from tilehdr.readers.isolation import stop_helpers
from tilehdr.readers.recognise import Headerless
from tilehdr.settings import look_of, merge_settings
from tilehdr.stitch import merging, saving, stages
from tilehdr.stitch.plan import PanoramaPlan
from tilehdr.stitch.planning import locate, make_plan
from tilehdr.stitch.settings import PanoramaSettings
from tilehdr.storage.destination import check_destination
from tilehdr.storage.faults import retry
from tilehdr.storage.paths import absolute, refuse_clashes, stamp
from tilehdr.storage.sources import exists
from tilehdr.storage.work_folder import fingerprint, store_location, used_space
from tilehdr.storage.work_store import WorkStore
from tilehdr.writers.outputs import check_output


@dataclass(frozen=True)
class Panorama:
    """A finished panorama."""

    outputs: tuple[str, ...]  # the files written
    shape: tuple[int, int]  # height and width
    projection: str
    positions: tuple[tuple[str, ...], ...]  # the files of each that is in it
    from_grid: tuple[str, ...]  # the names of those that were placed from the shooting grid
    left_out: tuple[str, ...]  # and of those that are not in it
    seconds: dict[str, float]  # that each stage took
    warnings: tuple[str, ...]


class PanoramaJob(Job):
    kind = "panorama"

    @staticmethod
    def stages(store: WorkStore) -> list[Stage]:
        plan = PanoramaPlan.of(store)
        steps = [
            ("project", len(_project_files(plan)), saving.project_part, saving.missing_parts),
            ("merge", len(plan.placement.positions), merging.merge_part, merging.missing_parts),
            ("seams", 1, stages.seams_part, stages.missing_seams),
            ("blend", len(plan.regions), stages.blend_part, stages.missing_regions),
        ]
        own = [
            Stage(name, parts, run, partial(missing, store), plan.at_once.get(name, 1), plan.seconds[name])
            for name, parts, run, missing in steps
            if parts
        ]
        shape, threads = plan.canvas.shape, plan.at_once["export"]
        exports = Exports(stages.radiance_of, plan.outputs, plan.settings, shape, stages.RGB, threads, _report)
        *writing, last = export_stages(store, exports)
        if plan.settings.save_project:  # A job counts as done when its last stage does.
            last = replace(last, missing=partial(_unwritten, last, own[0]))
        return [*own, *writing, last]

    def refuse_existing(self) -> None:
        """The project and its pictures too."""
        refuse_clashes(self.inputs, targets := [*self.outputs, *_project_files(self.plan)])
        for target in targets:
            refuse_existing(self.store, target, self.plan.settings)

    def on_start(self, observer: Observer) -> None:
        for message in self.plan.warnings:
            observer.warn(message)


def _unwritten(export: Stage, project: Stage) -> Sequence[int]:
    return export.missing() or ([0] if project.missing() else [])


def _project_files(plan: PanoramaPlan) -> list[str]:
    return list(saving.targets(plan.placement, str(plan.settings.save_project))) if plan.settings.save_project else []


def _report(store: WorkStore, path: str) -> None:
    from tilehdr.stitch.report import write_panorama_report

    write_panorama_report(store, path)


def card_in(folder: str, settings: PanoramaSettings, observer: Observer) -> Card:
    size = settings.size or (len(parse_exposures(settings.exposures)) if settings.exposures else None)
    return read_card(absolute(folder), size, observer, Headerless.parse(settings.raw_size, settings.packing))


def stitch(
    card: Card, outputs: Sequence[str], settings: PanoramaSettings, observer: Observer, client: Any = None
) -> Panorama:
    """Stitch a card, here or on a cluster."""
    started, planner = time.perf_counter(), partial(plan_panorama, card, outputs, settings, observer, None)
    with run_job(planner, settings, observer, client) as (job, seconds):
        placement, canvas = job.plan.placement, job.plan.canvas
        return Panorama(
            outputs=(*job.outputs, *_project_files(job.plan)[-1:]),
            shape=canvas.shape,
            projection=canvas.projection,
            positions=tuple(position.sources for position in placement.positions),
            from_grid=placement.from_grid,
            left_out=placement.left_out,
            seconds={"place": time.perf_counter() - started - sum(seconds.values()), **seconds},
            warnings=tuple(observer.warnings),
        )


def plan_panorama(
    card: Card,
    outputs: Sequence[str],
    settings: PanoramaSettings,
    observer: Observer,
    most_at_once: int | None,
    capacity: Capacity,
    shared: bool,
) -> PanoramaJob:
    """`most_at_once` positions are merged in each process: by default, one for each thread."""
    if not (outputs := tuple(map(absolute, outputs))):
        raise InputError("A panorama needs an output. Name a file such as panorama.exr.")
    project = read_project(str(settings.project)) if settings.project else None
    inputs = [shot.source for shots in (*card.brackets.values(), card.strays) for shot in shots]
    inputs += [str(settings.project)] if project else []
    stamps = {source: retry(stamp, source) for source in inputs}
    name = fingerprint(
        stamps, merge_settings(settings), settings.size, settings.projection, settings.scale, settings.preview
    )
    store = WorkStore(store_location(settings.work_dir, outputs, shared, name))
    extras = [str(path) for path in (settings.report, settings.save_project) if path]
    # Opening a store makes its folder, which a refusal would leave behind.
    earlier = store if retry(exists, str(store.location)) else WorkStore()
    _check_targets(earlier, inputs, outputs, extras, settings)
    try:
        if earlier.find("plan", PanoramaPlan):
            plan = PanoramaPlan.of(earlier)
            located = plan.placement, plan.scale, list(plan.warnings)
        else:
            located = locate(card, project, settings, observer)
        plan, memory = make_plan(located, settings, outputs, stamps, capacity, most_at_once or capacity.threads)
    finally:
        stop_helpers()
    for output in outputs:
        check_output(output, plan.canvas.shape, stages.RGB, look_of(settings))
    if settings.save_project:
        saving.project_text(plan.placement, str(settings.save_project))  # refuses a name that it cannot hold

    count, (height, width) = len(plan.placement.positions), plan.canvas.shape
    scratch = 6 * sum(prod(plan.stored_shape(index)) for index in range(count)) + 7 * height * width
    disk = {str(store.location): scratch - used_space(str(store.location))}
    busy = {stage: plan.at_once.get(stage, 1) * capacity.processes for stage in plan.seconds}
    seconds = sum(plan.seconds[stage] / busy[stage] for stage in ("merge", "seams", "blend"))
    summary = (
        f"{counted(count, 'position')}, {plan.canvas.projection}, {width} × {height}: up to {size_text(memory)} of "
        f"memory, {size_text(scratch)} of scratch in {store.location}, roughly {time_text(seconds)} before writing."
    )
    targets = [*outputs, str(settings.report)] if settings.report else outputs
    return PanoramaJob(plan, store, inputs, targets, [], disk, summary)


def _check_targets(
    store: WorkStore, inputs: Sequence[str], outputs: Sequence[str], extras: Sequence[str], settings: PanoramaSettings
) -> None:
    """What can be refused before placing, which takes a while."""
    for output in outputs:
        check_output(output, (1000, 1000), stages.RGB, look_of(settings))
    for path, suffixes in ((settings.report, (".html", ".htm")), (settings.save_project, (".pto",))):
        if path:
            check_destination(str(path))
            if not str(path).lower().endswith(suffixes) and exists(str(path)):
                raise InputError(f"{path} exists and is another kind of file. Give a name that ends in {suffixes[0]}.")
    refuse_clashes(inputs, [*outputs, *extras])
    for target in (*outputs, *extras):
        refuse_existing(store, target, settings)
