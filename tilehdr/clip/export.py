"""A clip's export stage: one part, which joins each movie's segments and moves each zarr to its place."""

import zlib
from collections.abc import Iterator
from functools import partial, reduce

from tilehdr.clip import segments
from tilehdr.clip.plan import ClipPlan
from tilehdr.clip.segments import DONE, FINISHED, Marker, Segment, movie_key
from tilehdr.clip.staged_zarr import StagedZarr
from tilehdr.engine.output_manifest import write_once
from tilehdr.storage.destination import staged
from tilehdr.storage.faults import DamagedError
from tilehdr.storage.paths import refuse_changed
from tilehdr.storage.work_store import WorkStore
from tilehdr.writers import movie


def export_part(store: WorkStore, part: int) -> None:
    plan = ClipPlan.of(store)
    if missing := segments.missing_parts(store):
        raise DamagedError(f"segment {missing[0]} of the frames is missing")
    refuse_changed(plan.stamps, plan.stamps)
    for index, path in enumerate(plan.targets.movies):
        write_once(store, path, plan.settings, partial(_join_movie, store, index))
    for zarr in StagedZarr.all_of(store):
        write_once(store, zarr.output, plan.settings, zarr.publish)
        zarr.discard()
    store.save(FINISHED, Marker())


def missing_parts(store: WorkStore) -> list[int]:
    return [] if store.reread(FINISHED, Marker) else [0]


def _join_movie(store: WorkStore, index: int) -> None:
    plan = ClipPlan.of(store)
    path, records = plan.targets.movies[index], [_segment_record(store, part) for part in range(len(plan.segments))]
    levels = reduce(movie.LightLevels.joined, (segment.levels[index] for segment in records))

    def encoded() -> Iterator[bytes]:
        for part, segment in enumerate(records):
            data = store.objects.read(movie_key(index, part))
            if data is None or zlib.crc32(data) != segment.checksums[index]:
                raise _damaged(store, part)
            yield data

    with staged(path) as file:
        timeline = plan.timeline
        movie.join_segments(
            encoded(),
            file,
            plan.codecs[index],
            timeline.rate,
            levels,
            timeline.times,
            timeline.timecode,
            timeline.sound(),
        )


def _segment_record(store: WorkStore, part: int) -> Segment:
    if (segment := store.reread(f"{DONE}/{part}", Segment)) is None:
        raise _damaged(store, part)
    return segment


def _damaged(store: WorkStore, part: int) -> DamagedError:
    """Forget a segment, so that it is done again."""
    store.discard(f"{DONE}/{part}")
    return DamagedError(f"segment {part} of the frames is damaged")
