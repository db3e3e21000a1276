import ctypes
import os
import time

import numpy as np
import pytest

from tests.support.raw_files import frames_of, noise, write_camera_raw
from tilehdr.errors import InputError
from tilehdr.readers.inputs import decode
from tilehdr.readers.isolation import isolated, stop_helpers


@pytest.fixture(autouse=True)
def no_helpers_left():
    yield
    stop_helpers()


def test_a_crash_or_a_hang_costs_one_call():
    helper = isolated("a.cr2", 60, os.getpid)
    assert isolated("a.cr2", 60, os.getpid) == helper != os.getpid()
    with pytest.raises(InputError, match=r"b\.cr2: the decoder crashed"):
        isolated("b.cr2", 60, ctypes.string_at, 0)
    with pytest.raises(InputError, match=r"c\.cr2: the decoder did not finish"):
        isolated("c.cr2", 0.3, time.sleep, 60)
    assert isolated("d.cr2", 60, os.write, 1, b"what a decoder prints") == 21


def test_frames_errors_and_their_causes_come_back(tmp_path, monkeypatch):
    image = noise((48, 64))
    write_camera_raw(tmp_path / "a.nef", image)
    isolated("", 60, os.getpid)
    monkeypatch.chdir(tmp_path)
    (frame,) = frames_of("a.nef", isolate=True)
    assert frame.isolated
    np.testing.assert_array_equal(decode(frame)[0], image)
    (tmp_path / "a.nef").unlink()
    with pytest.raises(InputError, match=r"a\.nef: no such file") as raised:
        decode(frame)
    assert raised.value.__cause__ is not None


def test_libraw_prints_nothing_of_its_own(tmp_path, capfd):
    path = write_camera_raw(tmp_path / "a.nef", noise((480, 640)))
    path.write_bytes(path.read_bytes()[:-100_000])
    with pytest.raises(InputError, match=r"a\.nef: the file is damaged"):
        decode(frames_of(path)[0])
    assert capfd.readouterr() == ("", "")
