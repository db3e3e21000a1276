import json
from dataclasses import dataclass

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from tilehdr.box import Box
from tilehdr.formatting import runs_text
from tilehdr.serialise import from_plain, to_plain


@dataclass(frozen=True)
class Nested:
    boxes: dict[str, list[Box]]
    pair: tuple[float, str]
    levels: str | tuple[float, ...] | None
    flow: np.ndarray | None = None


def round_trip(value):
    return from_plain(type(value), json.loads(json.dumps(to_plain(value))))


@given(st.floats(allow_nan=False), st.text(), st.none() | st.text() | st.lists(st.floats(allow_nan=False)).map(tuple))
def test_values_and_their_containers_come_back(number, text, levels):
    value = Nested({text: [Box(1, 2, 3, 4)]}, (number, text), levels)
    assert round_trip(value) == value and type(round_trip(value).boxes[text][0]) is Box


def test_arrays_come_back_exactly_and_writable():
    flow = np.random.default_rng(0).normal(size=(3, 4, 2)).astype(np.float32)[:, ::2]
    back = round_trip(Nested({}, (np.float32(0.5), ""), None, flow))
    assert back.flow.dtype == np.float32 and back.flow.flags.writeable and back.pair[0] == 0.5
    np.testing.assert_array_equal(back.flow, flow)


def test_part_numbers_are_written_as_a_batch_scheduler_takes_them():
    assert runs_text([0, 1, 2, 5, 7, 8]) == "0-2,5,7-8"
