"""The export stage: a part for each output."""

from typing import Any

from tilehdr.engine.calibrate import BracketCalibration, clip_light
from tilehdr.engine.fuse import HDR
from tilehdr.engine.output_manifest import is_written, write_once
from tilehdr.engine.plan import Plan
from tilehdr.engine.spec import MergeSpec
from tilehdr.engine.stage import part_progress
from tilehdr.formats.dng_tags import cropped_camera
from tilehdr.sensor.frame import Warn
from tilehdr.sensor.radiance import Radiance, noise_floor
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
    merged = [models[index] for index in by_exposure if measured.motions[index].found]
    reference = measured.frames[measured.reference]
    return Radiance(
        pixels=pixels,
        layout=spec.layout,
        camera=cropped_camera(reference.camera, reference.shape, spec.in_image(spec.area)),
        clip=clip_light(merged[0]),
        brightness=models[measured.reference].exposure,
        seconds=shortest.seconds,
        iso=shortest.iso,
        f_number=shortest.f_number,
        wrap=spec.settings.wrap and spec.shape[1] == shortest.shape[1],
        noise_floor=noise_floor(merged),
    )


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
