"""Develop a merged result again."""

import time
from collections.abc import Sequence
from pathlib import Path

from tilehdr.develop.blocks import Progress
from tilehdr.engine.budget import memory_error
from tilehdr.engine.machine import local_capacity
from tilehdr.engine.observer import Observer
from tilehdr.engine.output_manifest import refuse_existing
from tilehdr.engine.process import one_thread
from tilehdr.errors import InputError
from tilehdr.readers.dng import open_merged
from tilehdr.sensor.radiance import Radiance
from tilehdr.settings import Settings, look_of
from tilehdr.storage.paths import absolute, refuse_clashes
from tilehdr.storage.sources import is_zarr, open_source
from tilehdr.storage.work_store import WorkStore
from tilehdr.writers.memory import output_memory
from tilehdr.writers.outputs import check_output, unused_options, write_output

_PROCESS_BYTES = 200 * 2**20  # Python and the libraries, before any pixels


def render(source: str, outputs: Sequence[str], settings: Settings, observer: Observer) -> list[str]:
    """Write each output from a .zarr result or a merged DNG, and return where they are."""
    source, targets = absolute(source), [absolute(output) for output in outputs]
    radiance = _open(source)
    for target in targets:
        check_output(target, radiance.shape, radiance.layout, look_of(settings))
    refuse_clashes([source], targets)
    for target in targets:
        refuse_existing(WorkStore(), target, settings)
    workers = _workers_that_fit(radiance, targets, settings)
    for warning in unused_options(targets, look_of(settings)):
        observer.warn(warning)
    started = time.perf_counter()
    for number, target in enumerate(targets):
        progress = _progress(observer, started, number, len(targets))
        with one_thread():
            write_output(radiance, target, look_of(settings), workers=workers, progress=progress, warn=observer.warn)
    return targets


def _open(source: str) -> Radiance:
    if is_zarr(source):
        from tilehdr.readers.zarr_result import open_checked_result

        return open_checked_result(source)
    if Path(source).is_dir() or not _is_tiff(source):
        raise InputError(f"{source}: not a merged result. Give a .dng or .zarr that `tilehdr merge` wrote.")
    return open_merged(source)


def _is_tiff(source: str) -> bool:
    with open_source(source) as file:
        return file.read(2) in (b"II", b"MM")


def _workers_that_fit(radiance: Radiance, targets: Sequence[str], settings: Settings) -> int:
    capacity = local_capacity(settings)
    for workers in range(capacity.threads, 0, -1):
        needed = _PROCESS_BYTES + max(output_memory(each, radiance.shape, radiance.layout, workers) for each in targets)
        if needed <= capacity.memory:
            return workers
    raise memory_error(needed, capacity.memory)


def _progress(observer: Observer, started: float, number: int, count: int) -> Progress:
    def tell(fraction: float) -> None:
        done = (number + fraction) / count
        observer.progress("render", done, (time.perf_counter() - started) * (1 - done) / done if done else None)

    return tell
