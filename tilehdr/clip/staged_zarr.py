"""A clip's zarr grows in a folder beside its place, and moves there when it is whole.

In the work store it would make scratch grow with the clip, and might have to be copied from another disk.
"""

import re
from collections import Counter
from functools import cached_property
from math import prod
from pathlib import PurePosixPath

import numpy as np
import zarr

from tilehdr.clip.plan import ClipPlan
from tilehdr.storage.checked_store import CheckedStore
from tilehdr.storage.destination import check_destination, discard_folder, publish
from tilehdr.storage.paths import children
from tilehdr.storage.sources import base_name, join, parent
from tilehdr.storage.work_store import WorkStore
from tilehdr.writers.zarr_clip import ARRAY, INDEX, describing_files, open_frames

_NEW = "new"  # the group, within the folder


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
        for key, data in describing_files(plan.blank(), plan.numbers, plan.timeline.rate).items():
            self._objects.write(f"{_NEW}/{key}", data)
        publish(join(self.folder, _NEW), self.output, INDEX)

    def discard(self) -> None:
        discard_folder(self.folder)

    def others(self) -> list[str]:
        """The folders that other jobs have left for the same output."""
        name = re.compile(rf"{re.escape(base_name(self.output))}\.tilehdr-\w+\.partial")
        folder, own = parent(self.output), base_name(self.folder)
        return [join(folder, each) for each in children(folder) if name.fullmatch(each) and each != own]
