import pickle

import numpy as np
import pytest

from tilehdr.storage.faults import DamagedError
from tilehdr.storage.paths import stamp
from tilehdr.storage.work_store import WorkStore


@pytest.mark.parametrize("on_disk", [False, True])
def test_a_chunk_of_zeros_is_done(tmp_path, on_disk):
    store = WorkStore(str(tmp_path) if on_disk else None)
    store.create("image", (8, 10), (4, 4), np.float32)[4:, 8:] = np.zeros((4, 2), np.float32)
    assert store.written("image", 0) == {(1, 2)} and not store.array("image")[4:, 8:].any()


def test_a_chunk_that_is_missing_from_the_disk_is_not_zeros(tmp_path):
    array = WorkStore(str(tmp_path)).create("image", (8, 10), (4, 4), np.float32)
    with pytest.raises(DamagedError, match="image/c/1/1 is missing"):
        array[4:, 4:8]


def test_a_write_that_was_cut_short_is_not_done(tmp_path):
    store = WorkStore(str(tmp_path))
    store.create("image", (4, 8), (4, 4), np.uint16)[:, :4] = np.ones((4, 4), np.uint16)
    (tmp_path / "arrays/image/c/0/1.9f3c.partial").write_bytes(b"half")
    assert store.written("image", 0) == {(0, 0)}


def test_a_store_travels_as_its_location_and_is_one_object_for_each_run(tmp_path):
    store = WorkStore(str(tmp_path))
    store.create("image", (400, 400), (400, 400), np.uint16)[...] = np.ones((400, 400), np.uint16)
    travelling = pickle.dumps(store)
    assert len(travelling) < 400 and pickle.loads(travelling) is pickle.loads(travelling)
    assert pickle.loads(pickle.dumps(WorkStore(str(tmp_path)))) is not pickle.loads(travelling)


def test_a_folders_stamp_changes_with_any_file_inside(tmp_path):
    (tmp_path / "c").mkdir()
    (tmp_path / "c/0").write_bytes(b"one")
    before = stamp(str(tmp_path))
    (tmp_path / "c/0").write_bytes(b"other")
    assert before != stamp(str(tmp_path)) and stamp(str(tmp_path / "missing")) is None
