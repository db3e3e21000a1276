"""From a clip and settings to a plan and a place for its work. Reads the clip's first frames, to find its cycle."""

import os
from collections.abc import Sequence
from dataclasses import replace
from math import ceil, prod
from typing import Any

from tilehdr.clip.footage import open_footage
from tilehdr.clip.listing import list_clip
from tilehdr.clip.plan import ClipPlan, Pace
from tilehdr.clip.settings import VideoSettings
from tilehdr.clip.sliding_window import SlidingWindow, open_reel
from tilehdr.clip.targets import Targets, numbered
from tilehdr.clip.tone_smoother import rough_merge
from tilehdr.develop.balance import choose_neutral
from tilehdr.develop.resize import fit
from tilehdr.engine.budget import BASELINE, MemoryModel, memory_error, schedule
from tilehdr.engine.executors import ONE_THREAD, Capacity
from tilehdr.engine.fuse import fusion_of
from tilehdr.engine.observer import Observer
from tilehdr.engine.plan import area_to_merge
from tilehdr.errors import InputError
from tilehdr.formatting import counted, size_text, time_text
from tilehdr.fuse.fusion import halo
from tilehdr.jobs.lifecycle import refuse_clashes
from tilehdr.jobs.planning import work_folder
from tilehdr.readers.frame_list import Entry
from tilehdr.settings import RUNNING, crop_box, section
from tilehdr.storage.faults import retry
from tilehdr.storage.paths import absolute, refuse_credentials, stamp
from tilehdr.storage.work_folder import fingerprint, store_location, unrepeatable
from tilehdr.storage.work_store import WorkStore

# Results in a run. A short clip has short runs, to give a cluster something to share; but each starts a movie's
# key frame, and repeats a little reading where another process did the run before it.
_SHORTEST_RUN, _SHORTEST_MOVIE_RUN, _LONGEST_RUN, _WANTED_RUNS = 6, 24, 48, 16
_ENCODER_BYTES = 220  # for each pixel of a movie: x265's frames, the greediest
_STILL_BYTES = 40  # and for developing one
_MOVIE_SECONDS = 0.15e-6  # to develop and encode one


def plan_clip(
    source: Any,
    outputs: Sequence[str],
    settings: VideoSettings,
    capacity: Capacity,
    observer: Observer,
    *,
    shared: bool,
) -> tuple[ClipPlan, WorkStore, SlidingWindow]:
    """`shared`: other processes will run the parts. The reel holds the frames that were read."""
    outputs = tuple(map(absolute, outputs))
    targets = Targets.of(outputs, settings)
    array = source if hasattr(source, "shape") else None
    entries = () if array is not None else tuple(retry(list_clip, _names(source), observer.warn))
    store = WorkStore(store_location(work_folder(settings, outputs, shared), _name_of(entries, outputs, settings)))
    _check_places([entry.source for entry in entries], outputs, targets, str(store.location))
    if array is not None:
        store.held[0] = array

    footage = open_footage(entries, array, settings)
    reel = open_reel(footage, len(footage), settings, observer.warn)
    count, rough = reel.count(len(footage)), rough_merge(reel, 0)
    demand = _demand(reel, targets)
    targets.check(demand.shape, rough.layout, settings)
    pace = _pace(reel, demand, targets, len(settings.chosen(count)), capacity)
    if earlier := store.reread("plan", ClipPlan):  # whose finished runs count
        pace = replace(pace, run=earlier.pace.run)
    camera = replace(rough.camera, neutral=rough.camera.neutral or choose_neutral(rough, "camera"))
    neutral = choose_neutral(rough, settings.white_balance)
    return ClipPlan(entries, settings, outputs, reel.profile, camera, neutral, demand.shape, count, pace), store, reel


def describe_plan(plan: ClipPlan, capacity: Capacity) -> str:
    (height, width), pace = plan.shape, plan.pace
    side_by_side = min(pace.at_once * capacity.processes, len(plan.runs)) * pace.threads
    runs = sum(codec.bytes_a_pixel * prod(fit(plan.shape, plan.settings.max_side)) for codec in plan.codecs)
    scratch = f"roughly {size_text(runs * len(plan.numbers))} of scratch for the encoded runs, " if runs else ""
    return (
        f"{counted(len(plan.numbers), 'frame')}, {width} × {height}, from {plan.profile.in_words()}: up to "
        f"{size_text(pace.memory)} of memory, {scratch}"
        f"roughly {time_text(pace.seconds * len(plan.numbers) / side_by_side)}."
    )


def _names(source: Any) -> list[str]:
    names = source if isinstance(source, list | tuple) else [source]
    if not all(isinstance(name, str | os.PathLike) for name in names):
        raise InputError(
            "A clip is a path, a list of paths in order, or one (time, y, x) array. "
            "For frames that come one by one, use stream."
        )
    return [os.fspath(name) for name in names]


def _name_of(entries: Sequence[Entry], outputs: Sequence[str], settings: VideoSettings) -> str:
    """A job that stopped at a corrupt frame continues with skip_corrupt, since what it wrote is the same."""
    if not entries:
        return unrepeatable()
    ignored = (*section(settings, RUNNING), "skip_corrupt")
    shaping = replace(settings, **{name: getattr(VideoSettings, name) for name in ignored})
    return fingerprint(entries, [retry(stamp, entry.source) for entry in entries], outputs, shaping)


def _check_places(sources: Sequence[str], outputs: Sequence[str], targets: Targets, work: str) -> None:
    """Refuse to write among the inputs, and URLs that a plan may not hold."""
    targets.refuse_mixing(sources)
    refuse_clashes(sources, (*targets.zarrs, *targets.movies))
    # Patterns and work can only lie inside an input that is a folder, and a zarr is a clip's only input.
    refuse_clashes(sources[:1], outputs)
    refuse_clashes(sources[:1], [work])
    for url in (work, *outputs, *sources):
        refuse_credentials(url)


def _demand(reel: SlidingWindow, targets: Targets) -> MemoryModel:
    """What one result takes, as the bracket that it is."""
    settings, frame = reel.settings.for_stills, replace(reel.profile.frames[0], windowed=True, banded=False)
    files = [numbered(pattern, 0) for pattern in targets.patterns]
    area = area_to_merge(frame, crop_box(settings))
    return MemoryModel([frame] * reel.size, settings, files, area, halo(fusion_of(settings)))


def _pace(reel: SlidingWindow, demand: MemoryModel, targets: Targets, results: int, capacity: Capacity) -> Pace:
    """On one machine the threads share a run, and its frames. On a cluster each has a run of its own."""
    one = schedule(demand, ONE_THREAD, may_stay_in_memory=True)
    shot = demand.frame(demand.frames[0], demand.plane_shape) + demand.overviews() // reel.size
    pixels = prod(demand.shape) * len(targets.movies)
    # A thread holds a merge in memory, a copy of its light, and the frames by which it runs ahead.
    for_thread = one.memory - BASELINE + one.scratch + 4 * demand.samples + (reel.stride + 2) * shot
    for_thread += _STILL_BYTES * pixels
    for_run = reel.frames_held * shot + _ENCODER_BYTES * pixels
    room = capacity.memory - BASELINE
    if room < for_run + for_thread:
        raise memory_error(BASELINE + for_run + for_thread, capacity.memory)
    threads, at_once = min(capacity.threads, (room - for_run) // for_thread), 1
    if capacity.processes > 1:
        threads, at_once = 1, min(capacity.threads, room // (for_run + for_thread))
    shortest = _SHORTEST_MOVIE_RUN if targets.movies else max(_SHORTEST_RUN, 2 * threads)
    run = max(min(ceil(results / _WANTED_RUNS), _LONGEST_RUN), shortest)
    seconds = sum(time for stage, time in one.seconds.items() if stage != "calibrate") + _MOVIE_SECONDS * pixels
    return Pace(run, threads, at_once, BASELINE + at_once * (for_run + threads * for_thread), seconds)
