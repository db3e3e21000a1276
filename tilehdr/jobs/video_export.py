"""A clip's export stage: one part, which joins each movie's runs and moves each zarr to its place."""

import zlib
from collections.abc import Iterator
from functools import reduce

from tilehdr.clip.draft import Draft
from tilehdr.clip.plan import ClipPlan
from tilehdr.engine.receipts import is_written, receipted
from tilehdr.jobs import video_runs
from tilehdr.jobs.video_runs import FINISHED, RUNS, Mark, Run, movie_key
from tilehdr.store.faults import DamagedError
from tilehdr.store.work import WorkStore
from tilehdr.writers import movie
from tilehdr.writers.destination import staged


def export_part(store: WorkStore, part: int) -> None:
    plan = ClipPlan.of(store)
    if missing := video_runs.missing_parts(store):
        raise DamagedError(f"run {missing[0]} of the frames is missing")
    for index, path in enumerate(plan.targets.movies):
        if not is_written(store, path, plan.settings):
            with receipted(store, path, plan.settings):
                _join_movie(store, index)
    for draft in Draft.all_of(store):
        if not is_written(store, draft.output, plan.settings):
            with receipted(store, draft.output, plan.settings):
                draft.publish()
        draft.discard()
    store.save(FINISHED, Mark())


def missing_parts(store: WorkStore) -> list[int]:
    return [] if store.reread(FINISHED, Mark) else [0]


def _join_movie(store: WorkStore, index: int) -> None:
    plan = ClipPlan.of(store)
    path, runs = plan.targets.movies[index], [_run_record(store, part) for part in range(len(plan.runs))]
    levels = reduce(movie.Levels.joined, (run.levels[index] for run in runs))

    def encoded() -> Iterator[bytes]:
        for part, run in enumerate(runs):
            data = store.shelf.read(movie_key(index, part))
            if data is None or zlib.crc32(data) != run.checksums[index]:
                raise _damaged(store, part)
            yield data

    with staged(path) as file:
        movie.join_runs(encoded(), file, plan.codecs[index], plan.settings.rate, levels)


def _run_record(store: WorkStore, part: int) -> Run:
    if (run := store.reread(f"{RUNS}/{part}", Run)) is None:
        raise _damaged(store, part)
    return run


def _damaged(store: WorkStore, part: int) -> DamagedError:
    """Forget a run, so that it is done again."""
    store.discard(f"{RUNS}/{part}")
    return DamagedError(f"run {part} of the frames is damaged")
