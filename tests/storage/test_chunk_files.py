"""The direct way to a folder's chunks, against zarr itself."""

import numpy as np
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st

from tilehdr.storage.chunk_files import ChunkFiles
from tilehdr.storage.faults import DamagedError
from tilehdr.storage.work_store import WorkStore

SHAPE, CHUNKS = (3, 37, 50), (3, 16, 20)
VALUES = np.random.default_rng(0).uniform(0, 250, SHAPE)


@pytest.fixture(scope="module", params=["uint8", "uint16", "float16", "float32"])
def written(request, tmp_path_factory):
    """Our array and zarr's view of it. Each wrote a part."""
    folder, values = tmp_path_factory.mktemp("store"), VALUES.astype(request.param)
    ours = WorkStore(str(folder)).create("image", SHAPE, CHUNKS, request.param)
    theirs = zarr.open_array(folder / "arrays/image", mode="r+")
    ours[:, 16:], theirs[:, :16] = values[:, 16:], values[:, :16]
    return ours, theirs, values


def test_each_reads_what_the_other_wrote(written):
    ours, theirs, values = written
    files = ChunkFiles(theirs.store.root, SHAPE, CHUNKS, ours.dtype)
    np.testing.assert_array_equal(theirs[...], values, strict=True)
    np.testing.assert_array_equal(files.read(files.spans(...)), values, strict=True)


_ENDS = st.none() | st.integers(-40, 60)


@given(st.lists(st.builds(slice, _ENDS, _ENDS, st.sampled_from([None, None, 2])) | st.just(1), max_size=3))
def test_any_index_gives_what_numpy_gives(written, index):
    ours, _, values = written
    np.testing.assert_array_equal(ours[tuple(index)], values[tuple(index)], strict=True)


def test_a_write_to_part_of_a_chunk_keeps_the_rest(tmp_path):
    array = WorkStore(str(tmp_path)).create("image", (8,), (4,), np.uint8)
    array[...] = np.ones(8, np.uint8)
    array[2:5] = np.zeros(3, np.uint8)
    assert array[...].tolist() == [1, 1, 0, 0, 0, 1, 1, 1]


@pytest.mark.parametrize("harm", [lambda data: data[:-9], lambda data: b"\1" + data[1:], lambda data: bytes(4)])
def test_a_damaged_chunk_is_named_and_deleted(tmp_path, harm):
    array = WorkStore(str(tmp_path)).create("image", SHAPE, CHUNKS, np.float32)
    array[...] = VALUES
    file = tmp_path / "arrays/image/c/0/1/2"
    file.write_bytes(harm(file.read_bytes()))
    with pytest.raises(DamagedError, match="c/0/1/2 is damaged"):
        array[:, 20:]
    assert not file.exists()
