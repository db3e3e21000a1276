"""The stages that write a job's outputs, for any job whose store gives a `Radiance`."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from tilehdr.engine.output_manifest import is_written, write_once
from tilehdr.engine.stage import Stage, part_progress
from tilehdr.sensor.layout import Layout
from tilehdr.sensor.radiance import Radiance
from tilehdr.settings import Settings, look_of
from tilehdr.storage.work_store import WorkStore
from tilehdr.writers.outputs import write_output

_SECONDS = 0.1  # on one core, for a megapixel of one output


@dataclass(frozen=True)
class Exports:
    """What a job writes. It travels with each part, so its functions are module-level ones."""

    radiance: Callable[[WorkStore], Radiance]  # called only once the job's own stages are done
    outputs: tuple[str, ...]  # absolute, without the report
    settings: Settings
    shape: tuple[int, int]  # as planned. It only sets the number of parts, so an estimate will do
    layout: Layout
    threads: int  # that `writers.memory` has room for in one process
    report: Callable[[WorkStore, str], None] | None = None  # writes `settings.report`
    states_balance: bool = True  # False if the camera may have no white balance, so that one has to be found

    @property
    def targets(self) -> tuple[str, ...]:
        return (*self.outputs, str(self.settings.report)) if self.report and self.settings.report else self.outputs


def export_stages(store: WorkStore, exports: Exports) -> list[Stage]:
    """The last stages of a job; none if it writes nothing."""
    if not exports.targets:
        return []
    seconds = _SECONDS * exports.shape[0] * exports.shape[1] / 1e6 * len(exports.outputs) / exports.threads
    run, missing = partial(_export_part, exports), partial(_unwritten, exports, store)
    return [Stage("export", len(exports.targets), run, missing, 1, seconds)]


def _unwritten(exports: Exports, store: WorkStore) -> list[int]:
    return [part for part, output in enumerate(exports.targets) if not is_written(store, output, exports.settings)]


def _export_part(exports: Exports, store: WorkStore, part: int) -> list[str]:
    output, look, radiance = exports.targets[part], look_of(exports.settings), exports.radiance(store)
    warnings: list[str] = []

    def write() -> None:
        if exports.report and part == len(exports.outputs):
            exports.report(store, output)
        else:
            progress = part_progress.get()
            write_output(radiance, output, look, workers=exports.threads, progress=progress, warn=warnings.append)

    write_once(store, output, exports.settings, write)
    return warnings
