import zlib

import numpy as np
import pytest
from isal import isal_zlib

from tilehdr.writers.deflate import deflate


@pytest.mark.parametrize("shape", [(1,), (4,), (5,), (300, 70, 3)])
def test_any_reader_gets_the_data_back(shape):
    data = np.random.default_rng(0).integers(0, 50, shape).astype(">f4")
    assert zlib.decompress(deflate(data)) == data.tobytes()


def test_the_bytes_do_not_depend_on_where_the_compressor_lies_in_memory():
    data, streams, in_the_way = np.random.default_rng(0).integers(0, 2, 400, np.uint8), set(), []
    for _ in range(20_000):
        streams.add(deflate(data))
        in_the_way.append(isal_zlib.compressobj(1))
    assert len(streams) == 1
