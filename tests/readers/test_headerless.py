import numpy as np
import pytest

from tests.support.raw_files import frames_of, read
from tilehdr.errors import InputError
from tilehdr.formats.quantities import PACKINGS
from tilehdr.readers.inputs import decode, open_windows

HINTS = {"raw_size": "44x30", "pattern": "RGGB"}


def packed_row(row, packing):
    """Bit by bit, as the formats are defined."""
    bits = PACKINGS[packing]
    if packing.startswith("mipi"):
        count, spare = 2 if bits == 12 else 4, bits - 8
        groups = [row[start : start + count] for start in range(0, len(row), count)]
        rests = [sum(value % 2**spare << spare * place for place, value in enumerate(group)) for group in groups]
        pairs = zip(groups, rests, strict=True)
        return b"".join(
            bytes(v >> spare for v in group) + rest.to_bytes(count * spare // 8, "little") for group, rest in pairs
        )
    order = "big" if packing.endswith("be") else "little"
    number = sum(value << bits * place for place, value in enumerate(row[::-1] if order == "big" else row))
    return number.to_bytes(bits * len(row) // 8, order)


@pytest.mark.parametrize("padding", [0, 9])
@pytest.mark.parametrize("packing", PACKINGS)
def test_each_packing_gives_exact_samples(tmp_path, packing, padding):
    mosaic = np.random.default_rng(0).integers(0, 2 ** PACKINGS[packing], (30, 44))
    (tmp_path / "a.raw").write_bytes(b"".join(packed_row(row, packing) + bytes(padding) for row in mosaic.tolist()))
    (frame,) = frames_of(tmp_path / "a.raw", **HINTS, packing=packing)
    with open_windows(frame) as windows:
        for key in np.s_[:, :], np.s_[3:17, 5:43]:
            np.testing.assert_array_equal(windows[key], mosaic[key])


def test_a_file_may_hold_several_frames(tmp_path):
    frames = np.arange(3 * 30 * 44, dtype="<u2").reshape(3, 30, 44)
    frames.tofile(tmp_path / "a.raw")
    found = frames_of(tmp_path / "a.raw", **HINTS, packing=16)
    np.testing.assert_array_equal([decode(frame)[0] for frame in found], frames)


@pytest.mark.parametrize("dtype", ["u1", "<u2"])
def test_whole_bytes_need_no_packing(tmp_path, dtype):
    np.full((30, 44), 200, dtype).tofile(tmp_path / "a.raw")
    assert (read(tmp_path / "a.raw", raw_size=(44, 30), pattern="RGGB")[0] == 200).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, r"a\.raw: .*--raw-size"),
        ({"raw_size": "768x500"}, r"a\.raw: has 16.38 bits for each"),
        ({"raw_size": "768x512", "packing": "mipi10"}, r"a\.raw: has 786,432 bytes, but .* takes 491,520"),
        ({"raw_size": "768"}, "not the size of a frame"),
        ({"raw_size": "768x512", "packing": "12"}, "not a packing.*12le"),
        ({"packing": "16"}, "need --raw-size too"),
    ],
)
def test_no_size_or_a_wrong_one_gets_a_message(tmp_path, options, message):
    """LibRaw would take a file of this size for one of an AVT F-080C."""
    np.full((512, 768), 600, "<u2").tofile(tmp_path / "a.raw")
    with pytest.raises(InputError, match=message):
        frames_of(tmp_path / "a.raw", pattern="RGGB", **options)
