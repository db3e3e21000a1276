"""The export stage: a part for each output."""

import base64
from dataclasses import replace

from tilehdr.box import Box
from tilehdr.engine.calibrate import BracketCalibration, clip_light
from tilehdr.engine.fuse import HDR
from tilehdr.engine.output_manifest import is_written, receipted
from tilehdr.engine.plan import Plan
from tilehdr.engine.stage import part_progress
from tilehdr.errors import InputError
from tilehdr.formats import opcodes
from tilehdr.formats.dng_tags import OPCODE_TAGS
from tilehdr.sensor.frame import Camera, Frame
from tilehdr.sensor.radiance import Radiance
from tilehdr.settings import look_of
from tilehdr.storage.faults import DamagedError, causes
from tilehdr.storage.paths import stamp
from tilehdr.storage.work_store import WorkStore
from tilehdr.writers.outputs import write_output


def radiance_of(store: WorkStore) -> Radiance:
    plan, survey = Plan.of(store), BracketCalibration.of(store)
    models = survey.calibration.models
    by_exposure = sorted(range(len(models)), key=lambda index: models[index].exposure)
    shortest = survey.frames[by_exposure[0]]
    # A frame that was left out recovers no highlights.
    darkest = models[next(index for index in by_exposure if survey.motions[index].found)]
    return Radiance(
        pixels=store.array(HDR),
        layout=plan.layout,
        camera=_camera_of_area(survey.frames[survey.reference], plan.in_image(plan.area)),
        clip=clip_light(darkest),
        brightness=models[survey.reference].exposure,
        seconds=shortest.seconds,
        iso=shortest.iso,
        f_number=shortest.f_number,
        wrap=plan.settings.wrap and plan.shape[1] == shortest.shape[1],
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
    output, settings = plan.targets[part], plan.settings
    if is_written(store, output, settings):
        return []
    _check_inputs_unchanged(plan)
    warnings: list[str] = []
    try:
        with receipted(store, output, settings):
            _write(store, output, warnings)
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


def _write(store: WorkStore, output: str, warnings: list[str]) -> None:
    plan = Plan.of(store)
    if output == plan.settings.report:
        from tilehdr.engine.report import write_job_report

        write_job_report(store, radiance_of(store), output)
        return
    write_output(
        radiance_of(store),
        output,
        look_of(plan.settings),
        workers=plan.schedule.writers,
        progress=part_progress.get(),
        warn=warnings.append,
    )


def _check_inputs_unchanged(plan: Plan) -> None:
    for frame, planned in zip(plan.frames, plan.stamps, strict=True):
        if planned is not None and stamp(frame.source) not in (planned, None):
            raise InputError(f"{frame.source} changed after the job was planned. Run the merge again from its start.")
