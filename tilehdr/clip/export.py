"""A clip's export stage: one part, which joins each movie's runs and moves each zarr to its place."""

import zlib
from collections.abc import Iterator
from functools import reduce

from tilehdr.clip import runs as video_runs
from tilehdr.clip.plan import ClipPlan
from tilehdr.clip.runs import FINISHED, RUNS, Mark, Run, movie_key
from tilehdr.clip.staged_zarr import StagedZarr
from tilehdr.engine.output_manifest import is_written, receipted
from tilehdr.storage.destination import staged
from tilehdr.storage.faults import DamagedError
from tilehdr.storage.work_store import WorkStore
from tilehdr.writers import movie


def export_part(store: WorkStore, part: int) -> None:
    plan = ClipPlan.of(store)
    if missing := video_runs.missing_parts(store):
        raise DamagedError(f"run {missing[0]} of the frames is missing")
    for index, path in enumerate(plan.targets.movies):
        if not is_written(store, path, plan.settings):
            with receipted(store, path, plan.settings):
                _join_movie(store, index)
    for draft in StagedZarr.all_of(store):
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
    levels = reduce(movie.LightLevels.joined, (run.levels[index] for run in runs))

    def encoded() -> Iterator[bytes]:
        for part, run in enumerate(runs):
            data = store.objects.read(movie_key(index, part))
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
