"""Merge every bracket of a card, each as one part of a stage."""

from functools import partial
from itertools import chain

from tilehdr.batch import merging
from tilehdr.batch.merging import OUTCOMES, BracketOutcome
from tilehdr.batch.planning import Batch, BatchPlan, make_plan, sample_specs
from tilehdr.engine.observer import Observer
from tilehdr.engine.stage import Capacity, Stage
from tilehdr.jobs.lifecycle import run_job
from tilehdr.jobs.preflight import Job
from tilehdr.settings import merge_settings
from tilehdr.storage.paths import absolute
from tilehdr.storage.work_folder import fingerprint, store_location
from tilehdr.storage.work_store import WorkStore


class BatchJob(Job):
    kind = "batch"

    @staticmethod
    def stages(store: WorkStore) -> list[Stage]:
        plan, unfinished = BatchPlan.of(store), partial(merging.missing_parts, store)
        count = len(plan.items)
        return [
            Stage("merge", count, merging.merge_part, unfinished, plan.at_once, plan.seconds * count),
            Stage("verify", 1, merging.verify_part, lambda: [0] if unfinished() or merging.errors(store) else []),
        ]

    def stages_to_run(self) -> list[Stage]:
        """Only a job array needs a stage to list the failures."""
        return self.stages(self.store)[:1]

    def refuse_existing(self) -> None:
        """An output that exists counts as finished, and is kept."""

    def on_start(self, observer: Observer) -> None:
        """Forget an earlier run's outcomes, so that brackets which failed are tried again."""
        for name in (f"{OUTCOMES}/{index}" for index in self.store.recorded(OUTCOMES)):
            # With --overwrite, only its outcome tells that a bracket is finished.
            if not self.plan.settings.overwrite or self.store.reread(name, BracketOutcome) != BracketOutcome("merged"):
                self.store.discard(name)


def merge_card(batch: Batch, observer: Observer) -> list[BracketOutcome]:
    """Merge what is not merged yet, here or on a cluster. A bracket that fails does not stop the others."""
    with run_job(partial(plan_batch, batch, None), batch.settings, observer) as (job, _):
        return merging.outcomes(job.store)


def plan_batch(batch: Batch, most_at_once: int | None, capacity: Capacity, shared: bool) -> BatchJob:
    """`most_at_once` brackets in each process: by default, one for each thread."""
    settings = batch.settings
    to_do = {item: wanted for item in batch.items if (wanted := item.wanted(settings))}
    specs = sample_specs(batch, list(to_do))
    plan, summary = make_plan(batch, list(to_do), specs[:1], capacity, most_at_once or capacity.threads)
    sources = [source for item in plan.items for source in item.sources]
    name = fingerprint(plan.items, merge_settings(settings), [plan.stamps[source] for source in sources])
    # The outputs say what is done, so only workers in other processes need a store on disk.
    store = WorkStore(store_location(settings.work_dir or absolute(batch.output), (), True, name) if shared else None)
    disk = {output: smallest.least_size(output) for smallest in specs[-1:] for output in chain(*to_do.values())}
    outputs = [output for item in plan.items for output in item.outputs]
    return BatchJob(plan, store, sources, outputs, specs, disk, summary)
