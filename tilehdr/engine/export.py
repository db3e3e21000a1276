"""The export stage: a part for each output."""

import hashlib
from dataclasses import dataclass

from tilehdr.engine.calibrate import Survey, clip_light
from tilehdr.engine.fuse import HDR
from tilehdr.engine.plan import Plan
from tilehdr.engine.stage import part_progress
from tilehdr.errors import InputError
from tilehdr.sensor.radiance import Radiance
from tilehdr.settings import Settings
from tilehdr.store.faults import DamagedError, causes
from tilehdr.store.places import stamp
from tilehdr.store.work import WorkStore
from tilehdr.writers.outputs import write_output


@dataclass(frozen=True)
class Receipt:
    """That this job began to write an output and, once it has a stamp, finished."""

    stamp: str | None = None


def radiance_of(store: WorkStore) -> Radiance:
    plan, survey = Plan.of(store), Survey.of(store)
    responses = survey.calibration.responses
    by_exposure = sorted(range(len(responses)), key=lambda index: responses[index].exposure)
    shortest = survey.frames[by_exposure[0]]
    # A frame that was left out recovers no highlights.
    darkest = responses[next(index for index in by_exposure if survey.motions[index].found)]
    return Radiance(
        pixels=store.array(HDR),
        layout=plan.layout,
        camera=survey.frames[survey.reference].camera,
        clip=clip_light(darkest),
        brightness=responses[survey.reference].exposure,
        seconds=shortest.seconds,
        iso=shortest.iso,
        f_number=shortest.f_number,
        wrap=plan.settings.wrap and plan.shape[1] == shortest.shape[1],
    )


def export_part(store: WorkStore, part: int) -> list[str]:
    plan = Plan.of(store)
    output, settings = plan.targets[part], plan.settings
    if is_written(store, output, settings):
        return []
    _check_inputs_unchanged(plan)
    receipt = _receipt_name(output, settings)
    # A job array may come here days after its plan was checked.
    if not settings.overwrite and store.reread(receipt, Receipt) is None and stamp(output) is not None:
        raise exists_error(output)
    store.save(receipt, Receipt())
    warnings: list[str] = []
    try:
        _write(store, output, warnings)
    except Exception as error:
        if damage := next((cause for cause in causes(error) if isinstance(cause, DamagedError)), None):
            # Writing starts from the top each time, so find all the damage now.
            store.array(HDR).discard_damaged()
            raise damage from None
        raise
    store.save(receipt, Receipt(stamp(output)))
    return warnings


def missing_parts(store: WorkStore) -> list[int]:
    plan = Plan.of(store)
    return [part for part, output in enumerate(plan.targets) if not is_written(store, output, plan.settings)]


def is_written(store: WorkStore, output: str, settings: Settings) -> bool:
    """Whether the file at `output` is this job's own, finished and with this look."""
    receipt = store.reread(_receipt_name(output, settings), Receipt)
    return receipt is not None and receipt.stamp is not None and receipt.stamp == stamp(output)


def exists_error(output: str) -> InputError:
    return InputError(f"{output} exists already. Choose another name, or use --overwrite to replace it.")


def _write(store: WorkStore, output: str, warnings: list[str]) -> None:
    plan = Plan.of(store)
    if output == plan.settings.report:
        from tilehdr.engine.report import write_job_report

        write_job_report(store, radiance_of(store), output)
        return
    write_output(
        radiance_of(store),
        output,
        plan.settings.look,
        workers=plan.schedule.writers,
        progress=part_progress.get(),
        warn=warnings.append,
    )


def _receipt_name(output: str, settings: Settings) -> str:
    return "outputs/" + hashlib.sha256(repr((output, settings.look)).encode()).hexdigest()[:16]


def _check_inputs_unchanged(plan: Plan) -> None:
    for frame, planned in zip(plan.frames, plan.stamps, strict=True):
        if planned is not None and stamp(frame.source) not in (planned, None):
            raise InputError(f"{frame.source} changed after the job was planned. Run the merge again from its start.")
