"""The stages that write a job's outputs, for any job whose store gives a `Radiance`.

They are the steps of `writers/steps.py`, then `export`, which has a part for each output and only joins and publishes
it. A result that is small, or whose store is in memory, has only that stage, and its part does all the steps. So it
does if no step was begun, for scripts that were written for the stages of the first release.
"""

import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from math import prod

import numpy as np

from tilehdr.engine.output_manifest import begin_output, end_output, is_written, refuse_existing, write_once
from tilehdr.engine.stage import Stage, part_progress
from tilehdr.sensor.frame import Camera
from tilehdr.sensor.layout import Layout
from tilehdr.sensor.radiance import Radiance
from tilehdr.settings import Settings, look_of
from tilehdr.storage.destination import check_destination
from tilehdr.storage.draft import Draft, UrlDraft, discard_drafts, open_draft
from tilehdr.storage.faults import DamagedError, retry
from tilehdr.storage.pieces import StoredPieces
from tilehdr.storage.sources import is_url
from tilehdr.storage.work_folder import fingerprint
from tilehdr.storage.work_store import WorkStore
from tilehdr.writers.export import Export
from tilehdr.writers.outputs import check_output, depth_warnings, index_of, write_outputs, writer_for
from tilehdr.writers.steps import COSTS, DEVELOP, PREPARE, Steps
from tilehdr.writers.writer import FolderWriter

# Over an old folder in object storage: one part makes it unreadable, and then many move the new files in.
_WITHDRAW, _COPY = "withdraw", "copy"
_SECONDS = 0.1  # on one core, to develop a megapixel for one output
_JOINING = 0.05  # of that
_opening = threading.Lock()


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
    seconds = _SECONDS * exports.shape[0] * exports.shape[1] / 1e6 * len(exports.outputs)
    stages, work = [], _Work(exports, store)
    for step, parts in work.parts.items():
        run, missing, is_required = (
            partial(_step_part, exports, step),
            partial(work.missing, step),
            partial(work.is_required, step),
        )
        stages.append(Stage(step, parts, run, missing, exports.threads, seconds * COSTS.get(step, 0.01), is_required))
    seconds *= _JOINING if stages else 1 / exports.threads
    return [*stages, Stage("export", len(exports.targets), partial(_export_part, exports), work.unwritten, 1, seconds)]


def abandon_exports(store: WorkStore, exports: Exports) -> None:
    """Delete the drafts of a job that no later run can continue."""
    work = _Work(exports, store)
    with suppress(Exception):  # The storage may be what failed.
        for draft in work.pending().values() if work.parts else ():
            if draft:
                draft.abandon()


def _step_part(exports: Exports, step: str, store: WorkStore, part: int) -> None:
    _Work.of(exports, store).run(step, part)


def _export_part(exports: Exports, store: WorkStore, part: int) -> list[str]:
    output, settings = exports.targets[part], exports.settings
    if is_written(store, output, settings):
        return []
    radiance, work = exports.radiance(store), _Work.of(exports, store)
    if exports.report and part == len(exports.outputs):
        write_once(store, output, settings, partial(exports.report, store, output))
        return []
    try:
        return work.finish(output) if work.is_begun() else work.write_alone(output, radiance)
    except Exception:
        if not is_written(store, output, settings):
            raise
        # The same part ran twice at once, and this one may have written into the drafts after the other cleared them.
        if index_of(output):
            discard_drafts(output)
        return []


class _Work:
    """The state of an export in a store."""

    def __init__(self, exports: Exports, store: WorkStore) -> None:
        self._exports, self._store, self._look = exports, store, look_of(exports.settings)
        self._export: Export | None = None
        self._steps, self.parts = Steps(0, {}), dict[str, int]()
        if store.location and exports.outputs:
            self._plan()
        # Other outputs or another look begin anew, and so does a release that cuts the work otherwise.
        name = fingerprint(exports.outputs, self._look, self._steps)
        self._pieces, self._draft_name = StoredPieces(store, name), fingerprint(name, store.location)

    @classmethod
    def of(cls, exports: Exports, store: WorkStore) -> "_Work":
        """One for all the parts in a process, so that they share the metering and the tiles that were read."""
        with _opening:
            work = store.opened.get("export")
            if work is None or work._exports != exports:
                work = store.opened["export"] = cls(exports, store)
            return work

    def _plan(self) -> None:
        exports, layout = self._exports, self._exports.layout
        camera = Camera(channels=layout.distinct_colours, neutral=(1.0,) if exports.states_balance else None)
        blank = Radiance(np.broadcast_to(np.float32(0), exports.shape), layout, camera, (), 1)
        self._steps = Steps.of(blank, [writer_for(blank, output, self._look) for output in exports.outputs], self._look)
        if prod(exports.shape) > self._steps.side**2:
            self.parts = dict(self._steps.parts)
            if exports.settings.overwrite and any(is_url(output) and index_of(output) for output in exports.outputs):
                self.parts |= {_WITHDRAW: 1, _COPY: self.parts[DEVELOP]}

    def unwritten(self) -> list[int]:
        targets, settings = self._exports.targets, self._exports.settings
        return [part for part, output in enumerate(targets) if not is_written(self._store, output, settings)]

    def pending(self) -> dict[str, Draft | None]:
        outputs, settings = self._exports.outputs, self._exports.settings
        return {output: self._draft(output) for output in outputs if not is_written(self._store, output, settings)}

    def missing(self, step: str) -> list[int]:
        if not (pending := self.pending()):
            return []
        drafts = [draft for draft in pending.values() if draft]
        if step in (_WITHDRAW, _COPY) and not any(
            isinstance(each, UrlDraft) and retry(each.replaces) for each in drafts
        ):
            return []
        is_lost = step in self._from_drafts() and not all(retry(draft.is_begun) for draft in drafts)
        return sorted(set(range(self.parts[step])) - (set() if is_lost else self._pieces.finished(step)))

    def is_begun(self) -> bool:
        return any(self._pieces.finished(step) for step in list(self.parts)[:1] + [PREPARE] * bool(self.parts))

    def is_required(self, step: str) -> bool:
        return step not in (_WITHDRAW, _COPY) and self.is_begun()

    def run(self, step: str, part: int) -> None:
        if not (pending := self.pending()):
            return
        export = self._open()
        if step == PREPARE:
            self._begin_drafts(pending)
        elif step in self._from_drafts():
            for output, draft in pending.items():
                if draft and not draft.is_begun():
                    raise DamagedError(f"the draft of {output} is missing")
        if step in (_WITHDRAW, _COPY):
            self._replace(step, part, pending)
        else:
            export.run(step, part, pending)
        self._pieces.finish(step, part)

    def finish(self, output: str) -> list[str]:
        """Join an output and publish it. Return its warnings."""
        store, settings, export = self._store, self._exports.settings, self._open()
        self._require_tiles()
        check_destination(output, index_of(output))
        write_once(store, output, settings, lambda: export.finish(output, self._draft(output)))
        if index_of(output):
            discard_drafts(output)
        if settings.keep_work and not self.pending():
            self._pieces.discard()
        return depth_warnings(output, self._look)

    def write_alone(self, output: str, radiance: Radiance) -> list[str]:
        """Do all the steps here. With a store in memory no other part runs, so this one writes every output."""
        store, exports, warnings = self._store, self._exports, list[str]()
        outputs = [output] if store.location else list(self.pending())
        for each in outputs:
            begin_output(store, each, exports.settings)
        progress = part_progress.get()
        write_outputs(radiance, outputs, self._look, workers=exports.threads, progress=progress, warn=warnings.append)
        for each in outputs:
            end_output(store, each, exports.settings)
        return warnings

    def _from_drafts(self) -> list[str]:
        """The steps whose work is lost with a draft."""
        return list(self.parts)[list(self.parts).index(PREPARE) :]

    def _begin_drafts(self, pending: dict[str, Draft | None]) -> None:
        for output, draft in pending.items():
            if draft and not draft.is_begun():
                # On a disk nothing is in the output's place until its last part, which looks again.
                (begin_output if is_url(output) else refuse_existing)(self._store, output, self._exports.settings)
                for step in self._from_drafts():
                    self._pieces.forget(step)
                draft.begin()

    def _replace(self, step: str, part: int, pending: dict[str, Draft | None]) -> None:
        export = self._open()
        if step == _WITHDRAW:
            self._require_tiles()
        elif not self._pieces.finished(_WITHDRAW):
            raise DamagedError("the old output is not withdrawn yet")
        for output, draft in pending.items():
            writer = export.writers[output]
            if isinstance(draft, UrlDraft) and isinstance(writer, FolderWriter) and draft.replaces():
                if step == _WITHDRAW:
                    export.encode_top(output, draft)
                    # As it is now: a twin of this part may have been quicker, and the new output be there already.
                    if isinstance(current := self._draft(output), UrlDraft):
                        current.withdraw()
                else:
                    draft.move(writer.all_keys(part, self.parts[_COPY]))

    def _require_tiles(self) -> None:
        for step in (PREPARE, *self._steps.encoding):
            if missing := self.missing(step):
                raise DamagedError(f"part {missing[0]} of {step} is missing")

    def _draft(self, output: str) -> Draft | None:
        if (index := index_of(output)) is None:
            return None

        def describing() -> list[str]:
            writer = self._open().writers[output]
            return list(writer.description()) if isinstance(writer, FolderWriter) else []

        return open_draft(output, self._draft_name, index, describing)

    def _open(self) -> Export:
        with _opening:
            if self._export is None:
                exports, look = self._exports, self._look
                radiance = exports.radiance(self._store)
                for output in exports.outputs:
                    check_output(output, radiance.shape, radiance.layout, look)
                writers = {output: writer_for(radiance, output, look) for output in exports.outputs}
                self._export = Export(radiance, writers, look, self._steps, self._pieces, exports.threads)
            return self._export
