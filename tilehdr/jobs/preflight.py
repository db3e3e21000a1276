"""A planned job, and the checks that every job passes before any work. They read no pixels."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from tilehdr.engine.observer import Observer
from tilehdr.engine.output_manifest import refuse_existing
from tilehdr.engine.spec import MergeSpec
from tilehdr.engine.stage import Stage
from tilehdr.errors import InputError, ResourceError
from tilehdr.formatting import size_text
from tilehdr.settings import crop_box, look_of
from tilehdr.storage.paths import refuse_clashes, refuse_credentials
from tilehdr.storage.sources import is_url, parent
from tilehdr.storage.work_folder import disk_of, stores_in
from tilehdr.storage.work_store import JobInfo, WorkStore, release
from tilehdr.writers.outputs import unused_options


@dataclass(frozen=True)
class Job:
    """What the life cycle needs of any job. Each kind adds its stages, and may override the other methods."""

    kind: ClassVar[str]  # as its store records it
    plan: Any  # plain data, with the `settings`
    store: WorkStore
    inputs: Sequence[str]  # the files that it reads; none for arrays
    outputs: Sequence[str]
    specs: Sequence[MergeSpec]  # a merge of each size that it does
    disk: Mapping[str, int]  # the bytes that it has yet to write, at least, for the store and for outputs
    summary: str  # its size and cost, for the user

    @staticmethod
    def stages(store: WorkStore) -> list[Stage]:
        """The stages, for a process that knows only the store."""
        raise NotImplementedError

    def stages_to_run(self) -> list[Stage]:
        """The stages, for the process that planned them."""
        return self.stages(self.store)

    def refuse_existing(self) -> None:
        """Refuse to replace what this job did not write."""
        for output in self.outputs:
            refuse_existing(self.store, output, self.plan.settings)

    def on_start(self, observer: Observer) -> None:
        """Called once the plan is recorded."""

    def on_failure(self, error: BaseException, was_new: bool) -> None:
        """Delete what no later run would come back for. `was_new`: this run began the store."""


def preflight(job: Job, observer: Observer) -> None:
    """Refuse a job that would replace what it must not, or has no room; warn of options that do not act as given."""
    settings, location = job.plan.settings, job.store.location
    inputs = [*job.inputs, settings.camera_profile] if settings.camera_profile else job.inputs
    if location or settings.report:  # which keep the URLs
        for url in (location or "", *job.outputs, *inputs):
            refuse_credentials(url)
    refuse_clashes(inputs, job.outputs)
    refuse_clashes(inputs, [location] if location else [])
    job.refuse_existing()
    _check_space(job.disk, location)
    for warning in unused_options([each for each in job.outputs if each != settings.report], look_of(settings)):
        observer.warn(warning)
    for spec in job.specs:
        if (kept := spec.in_image(spec.area)) != (crop_box(settings) or kept):
            observer.warn(
                f"The crop is {kept.left},{kept.top},{kept.shape[1]},{kept.shape[0]}: "
                "it has to lie within the frames, on whole cells of the colour pattern."
            )
    if location:
        _warn_of_older_work(job.outputs, location, observer)


def warn_of_other_release(store: WorkStore, observer: Observer) -> None:
    if (planner := store.load("label", JobInfo).release) != release():
        observer.warn(
            f"{store.location} was begun by tilehdr {planner}, and this is {release()}. Its finished parts are used, "
            "and may differ slightly from the rest. To avoid that, delete it and start again."
        )


def _warn_of_older_work(outputs: Sequence[str], location: str, observer: Observer) -> None:
    for other in stores_in(parent(location)):
        try:
            older = WorkStore(other).find("label", JobInfo) if other != location else None
        except (InputError, OSError):  # of another format, or another user's
            continue
        if older and set(older.outputs) & set(outputs):
            observer.warn(
                f"{other} holds work for the same output from other inputs or settings. It is not used; "
                "delete it if you do not need it."
            )


def _check_space(sizes: Mapping[str, int], store: str | None) -> None:
    """What lies on one disk adds up."""
    needed: Counter[int] = Counter()
    for location, size in sizes.items():
        if not is_url(location):
            device, free = disk_of(location)
            needed[device] += size
            if needed[device] > free:
                use, remedy = ("scratch disk", "--work-dir") if location == store else ("disk or more", "output")
                raise ResourceError(
                    f"This job needs {size_text(needed[device])} of {use} in {parent(location)}, and "
                    f"{size_text(free)} is free. Free some space, or give another {remedy}."
                )
