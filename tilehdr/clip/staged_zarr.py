"""A clip's zarr grows in a folder beside its place, and moves there when it is whole.

In the work store it would make scratch grow with the clip, and might have to be copied from another disk.
"""

import re
import shutil
import uuid
from collections import Counter
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cached_property
from math import prod
from pathlib import Path, PurePosixPath

import numpy as np
import zarr

from tilehdr.clip.plan import ClipPlan
from tilehdr.storage.checked_store import CheckedStore
from tilehdr.storage.destination import check_destination
from tilehdr.storage.paths import children, remote
from tilehdr.storage.sources import base_name, is_url, join, parent
from tilehdr.storage.work_store import WorkStore
from tilehdr.writers.zarr_clip import ARRAY, INDEX, describing_files, open_frames

_NEW = "new"  # the group, in the draft's folder
_REQUESTS = 16  # to object storage at once


class StagedZarr:
    """OUTPUT.tilehdr-FINGERPRINT.partial, named after its job's work store so that two jobs never share one."""

    def __init__(self, output: str, store: WorkStore) -> None:
        self.output, self._plan = output, ClipPlan.of(store)
        self.folder = f"{output}.{PurePosixPath(base_name(str(store.location))).stem}.partial"
        self._objects = CheckedStore.at(self.folder)

    @classmethod
    def all_of(cls, store: WorkStore) -> list["StagedZarr"]:
        return [cls(output, store) for output in ClipPlan.of(store).targets.zarrs]

    @cached_property
    def _frames(self) -> zarr.Array:
        return open_frames(self._objects, _NEW, (len(self._plan.numbers), *self._plan.blank().pixels.shape))

    def write(self, number: int, light: np.ndarray) -> None:
        self._frames[number - self._plan.numbers.start] = light

    def written(self) -> set[int]:
        """The numbers of the frames that have all their chunks."""
        keys = (key.split("/") for key in self._objects.names(f"{_NEW}/{ARRAY}/c"))
        chunks = Counter(int(key[0]) for key in keys if key[-1].isdecimal())
        wanted = prod(self._frames.cdata_shape[1:])
        return {self._plan.numbers.start + index for index, count in chunks.items() if count == wanted}

    def publish(self) -> None:
        """Add the metadata, and replace what is at the output's place. After a failure it can be tried again."""
        plan = self._plan
        check_destination(self.output, INDEX)
        cut_short = [key for key in self._objects.names(_NEW) if key.endswith(".partial")]
        self._objects.discard(f"{_NEW}/{key}" for key in cut_short)
        for key, data in describing_files(plan.blank(), plan.numbers, plan.settings.rate).items():
            self._objects.write(f"{_NEW}/{key}", data)
        if is_url(self.output):
            self._copy()
        else:
            self._move()

    def discard(self) -> None:
        if is_url(self.folder):
            files, folder = remote(self.folder)
            _for_each(files.rm_file, files.find(folder))
        else:
            with suppress(FileNotFoundError):
                shutil.rmtree(self.folder)

    def others(self) -> list[str]:
        """The drafts that other jobs have left for the same output."""
        name = re.compile(rf"{re.escape(base_name(self.output))}\.tilehdr-\w+\.partial")
        folder, own = parent(self.output), base_name(self.folder)
        return [join(folder, each) for each in children(folder) if name.fullmatch(each) and each != own]

    def _move(self) -> None:
        """The group that is replaced goes into the draft's folder, and is deleted with it."""
        place, old = Path(self.output), Path(self.folder, f"old-{uuid.uuid4().hex}")
        if place.exists():
            place.rename(old)
        try:
            Path(self.folder, _NEW).rename(place)
        except BaseException:
            if old.exists():
                old.rename(place)
            raise

    def _copy(self) -> None:
        """Object storage has no rename. So the group has no index, and does not open, until all else is there."""
        (files, place), (_, new) = remote(self.output), remote(join(self.folder, _NEW))
        index = f"{place}/{INDEX}"
        files.pipe_file(index, b"tilehdr has not finished writing this output.\n")
        _for_each(files.rm_file, (old for old in files.find(place) if old != index))
        keys = (key for key in self._objects.names(_NEW) if key != INDEX)
        _for_each(lambda key: files.cp_file(f"{new}/{key}", f"{place}/{key}"), keys)
        files.cp_file(f"{new}/{INDEX}", index)


def _for_each(request: Callable[[str], object], names: Iterable[str]) -> None:
    """fsspec's own calls for many files would take brackets in a name for a pattern."""
    with ThreadPoolExecutor(_REQUESTS) as pool:
        list(pool.map(request, names))
