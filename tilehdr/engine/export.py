"""The export stage: a part for each output."""

import base64
from dataclasses import replace
from typing import Any

from tilehdr.box import Box
from tilehdr.engine.calibrate import BracketCalibration, clip_light
from tilehdr.engine.fuse import HDR
from tilehdr.engine.output_manifest import is_written, write_once
from tilehdr.engine.plan import Plan
from tilehdr.engine.spec import MergeSpec
from tilehdr.engine.stage import part_progress
from tilehdr.formats import opcodes
from tilehdr.formats.dng_tags import OPCODE_TAGS
from tilehdr.sensor.frame import Camera, Frame, Warn
from tilehdr.sensor.radiance import Radiance
from tilehdr.settings import look_of
from tilehdr.storage.faults import DamagedError, causes
from tilehdr.storage.paths import refuse_changed
from tilehdr.storage.work_store import WorkStore
from tilehdr.writers.outputs import write_output


def radiance_of(store: WorkStore) -> Radiance:
    return as_radiance(store.array(HDR), Plan.of(store), BracketCalibration.of(store))


def as_radiance(pixels: Any, spec: MergeSpec, measured: BracketCalibration) -> Radiance:
    """The fused light, with what developing needs to know of it."""
    models = measured.calibration.models
    by_exposure = sorted(range(len(models)), key=lambda index: models[index].exposure)
    shortest = measured.frames[by_exposure[0]]
    # A frame that was left out recovers no highlights.
    darkest = models[next(index for index in by_exposure if measured.motions[index].found)]
    return Radiance(
        pixels=pixels,
        layout=spec.layout,
        camera=_camera_of_area(measured.frames[measured.reference], spec.in_image(spec.area)),
        clip=clip_light(darkest),
        brightness=models[measured.reference].exposure,
        seconds=shortest.seconds,
        iso=shortest.iso,
        f_number=shortest.f_number,
        wrap=spec.settings.wrap and spec.shape[1] == shortest.shape[1],
    )


def _camera_of_area(frame: Frame, area: Box) -> Camera:
    """A frame's camera, with its lens and shading corrections moved to the part of the frame that was merged."""
    tags = dict(frame.camera.tags)
    for name in OPCODE_TAGS:
        if moved := opcodes.carried(base64.b64decode(tags.pop(name, "")), frame.shape, area):
            tags[name] = base64.b64encode(moved).decode()
    return replace(frame.camera, tags=tags)


def export_part(store: WorkStore, part: int) -> list[str]:
    plan = Plan.of(store)
    refuse_changed(plan.inputs, plan.inputs)
    output = plan.targets[part]
    warnings: list[str] = []
    try:
        write_once(store, output, plan.settings, lambda: _write(store, output, warnings.append))
    except Exception as error:
        if damage := next((cause for cause in causes(error) if isinstance(cause, DamagedError)), None):
            # Writing starts from the top each time, so find all the damage now.
            store.array(HDR).discard_damaged()
            raise damage from None
        raise
    return warnings


def missing_parts(store: WorkStore) -> list[int]:
    plan = Plan.of(store)
    return [part for part, output in enumerate(plan.targets) if not is_written(store, output, plan.settings)]


def _write(store: WorkStore, output: str, warn: Warn) -> None:
    plan = Plan.of(store)
    if output == plan.settings.report:
        from tilehdr.engine.report import write_job_report

        write_job_report(store, radiance_of(store), output)
    else:
        look, workers = look_of(plan.settings), plan.schedule.writers
        write_output(radiance_of(store), output, look, workers=workers, progress=part_progress.get(), warn=warn)
