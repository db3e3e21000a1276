"""What Windows does to files, tried by injecting its errors."""

import errno
import os
import stat
import sys
from pathlib import Path

import pytest

from tilehdr import TilehdrError
from tilehdr.storage import faults
from tilehdr.storage.destination import staged
from tilehdr.storage.work_store import JobInfo, WorkStore


@pytest.fixture
def lock(monkeypatch):
    """Have so many renames fail as they do while a scanner or a viewer holds the file."""
    for retrying in (faults.rename, faults.retry):
        monkeypatch.setattr(retrying.retry, "sleep", lambda seconds: None)

    def hold(times, code):
        left, replace = list(range(times)), Path.replace

        def refuse(source, target):
            if not left:
                return replace(source, target)
            left.pop()
            error = PermissionError(errno.EACCES, "Access is denied", str(source), None, str(target))
            error.winerror = code
            raise error

        monkeypatch.setattr(Path, "replace", refuse)
        return left

    return hold


@pytest.mark.parametrize("code", [5, 32])
def test_a_file_that_is_held_for_a_moment_is_waited_for(tmp_path, lock, code):
    left = lock(3, code)
    with staged(tmp_path / "a.jpg") as draft:
        draft.write_text("new")
    assert (tmp_path / "a.jpg").read_text() == "new" and not left

    left, label = lock(3, code), JobInfo("bracket", "1", (), False)
    WorkStore(str(tmp_path / "work")).save("label", label)
    assert WorkStore(str(tmp_path / "work")).load("label", JobInfo) == label and not left


def test_a_file_that_stays_held_is_named_and_kept(tmp_path, lock):
    (tmp_path / "a.jpg").write_text("old")
    lock(1000, 5)
    with (
        pytest.raises(TilehdrError, match=r"a\.jpg cannot be replaced .* Close the program"),
        staged(tmp_path / "a.jpg") as draft,
    ):
        draft.write_text("new")
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("a.jpg", "old")]


@pytest.mark.skipif(sys.platform == "win32", reason="reads POSIX modes")
def test_a_draft_beside_its_output_is_in_no_owner_only_folder(tmp_path):
    """Python gives a folder of mode 700 an access list of its own on Windows, which what is made in it inherits."""
    before = os.umask(0o022)
    try:
        with staged(tmp_path / "a.jpg") as draft:
            assert stat.S_IMODE(draft.parent.stat().st_mode) == 0o755
            draft.touch()
    finally:
        os.umask(before)
