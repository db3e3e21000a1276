"""Time the single parts of a job, each as a task of a job array would run it, but for the start of its process."""

import shutil
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
from processes import LEVELS, run

from tilehdr.box import Box
from tilehdr.develop.blocks import TILE
from tilehdr.engine.export import Exports, export_stages
from tilehdr.engine.result import radiance_of
from tilehdr.engine.stage import Stage, run_part
from tilehdr.formats.windows import Windows
from tilehdr.jobs.merge import MergeJob
from tilehdr.sensor.radiance import Radiance
from tilehdr.settings import Settings
from tilehdr.storage.work_folder import clear, find_store
from tilehdr.storage.work_store import WorkStore
from tilehdr.writers.stored_image import StoredImage


class Seconds(NamedTuple):
    cpu: float
    wall: float


_read_piece = StoredImage.read
Times = dict[str, list[Seconds]]  # of each part of each stage


def timed(work: Callable[[], object]) -> Seconds:
    cpu, wall = time.process_time(), time.perf_counter()
    work()
    return Seconds(time.process_time() - cpu, time.perf_counter() - wall)


def time_part(stage: Stage, location: str, part: int) -> Seconds:
    """With a store that is opened anew, so that the part finds nothing that another has read."""

    def work() -> None:
        if damage := run_part(stage.run, WorkStore(location), part).damage:
            raise SystemExit(f"{stage.name} {part}: {damage}")

    return timed(work)


@contextmanager
def job_array(frames: Path, names: Sequence[str], folder: Path) -> Iterator[tuple[Times, WorkStore]]:
    """Merge to these outputs. Afterwards the store is cleared, which the times then have as `finish`."""
    outputs = (word for name in names for word in ("-o", folder / name))
    run("merge", frames, *LEVELS, *outputs, "--work-dir", folder, "--memory", "2GB", "--plan-only")
    store = find_store(str(folder))
    times = {
        stage.name: [time_part(stage, str(store.location), part) for part in range(stage.parts)]
        for stage in MergeJob.stages(store)
    }
    yield times, store
    times["finish"] = [timed(partial(clear, store))]
    shutil.rmtree(folder)


def huge_export(source: WorkStore, shape: tuple[int, int], output: Path) -> Times:
    """The times of up to three parts of each stage that writes a result of this shape, run for real.

    The result repeats the light in `source`. The parts that do not run are recorded as done, and whoever reads their
    pieces reads those of a part that did: as many, and as large, as there would be.
    """
    store = WorkStore(str(output.with_name("huge.work")))
    small = radiance_of(source)
    exports = Exports(partial(_repeated, small, shape), (str(output),), Settings(), shape, small.layout, 1, None, False)
    stages, times = export_stages(store, exports), Times()
    with patch.object(StoredImage, "read", _first_piece):
        for stage in stages:
            sample = sorted({0, stage.parts // 3, stage.parts * 5 // 9})
            times[stage.name] = [time_part(stage, str(store.location), part) for part in sample]
            for record in Path(str(store.location)).glob(f"records/export/*/{stage.name}/0.json"):
                for part in set(range(stage.parts)) - set(sample):
                    shutil.copy(record, record.with_stem(str(part)))
    times["finish"] = [timed(partial(clear, store))]
    return times


def _repeated(small: Radiance, shape: tuple[int, int], store: WorkStore) -> Radiance:
    height, width = (max(side // TILE, 1) * TILE for side in small.shape)

    def read(tile: Box) -> np.ndarray:
        top, left = tile.top % height, tile.left % width
        return np.resize(small.pixels[top : top + tile.shape[0], left : left + tile.shape[1]], tile.shape)

    return replace(small, pixels=Windows(shape, np.dtype(np.float32), read))


def _first_piece(image: StoredImage, tile: Box) -> np.ndarray:
    first = _read_piece(image, Box(0, 0, image.side, image.side).intersect(Box.of(image.shape)))
    return first[Box.of(tile.shape).slices]
