from itertools import permutations

import numpy as np
import pytest

from tests.support.outputs import contents
from tilehdr.engine.clear import Clearing, clear_part
from tilehdr.storage.pieces import Piece, StoredPieces
from tilehdr.storage.work_store import WorkStore


@pytest.mark.parametrize("order", list(permutations(range(3))))
def test_parts_in_any_order_leave_only_the_first_chunk_of_an_array(tmp_path, order):
    store = WorkStore(str(tmp_path))
    store.save("clearing", Clearing(3))
    store.create("hdr", (2, 3), (1, 1), np.float32)[...] = 1
    store.create("stack", (3, 4, 2, 2), (3, 4, 1, 1), np.uint16)[...] = 1
    for number in range(2):
        store.create(f"frames/{number}", (2, 2), (1, 1), np.uint16)[...] = 1
        StoredPieces(store, "name").write(Piece("develop", number, "0-0"), b"tile")
    for part in order:
        clear_part(store, part)
    left = [key for key in contents(tmp_path / "arrays") if not key.endswith("zarr.json")]
    assert sorted(left) == ["/hdr/c/0/0", "/stack/c/0/0/0/0"]
