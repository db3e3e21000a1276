"""What only a real process shows."""

import os
import subprocess
import sys
from contextlib import suppress

import pytest

from tests.support.jobs import TILEHDR, Bracket, run_tilehdr
from tilehdr.cli.main import COMMANDS


def imported_by(*arguments):
    result = run_tilehdr(*arguments, env={**os.environ, "PYTHONPROFILEIMPORTTIME": "1"})
    assert result.returncode == 0, result.stderr
    return {line.rsplit("|", 1)[1].strip() for line in result.stderr.splitlines() if line.startswith("import time")}


@pytest.mark.parametrize("name", [None, *COMMANDS])
def test_help_imports_no_numpy(name):
    modules = imported_by(*filter(None, [name, "--help"]))
    assert "click" in modules and "numpy" not in modules


def test_a_merge_to_dng_imports_nothing_that_it_does_not_need(tmp_path):
    modules = imported_by("merge", *Bracket(tmp_path).paths, "-o", tmp_path / "out.dng")
    assert "dask.threaded" in modules and not modules & {"distributed", "xarray", "OpenImageIO", "av", "pandas"}


def test_version_exit_status_and_shell_completion():
    assert run_tilehdr("--version").stdout.startswith("tilehdr 0.")
    assert run_tilehdr("merge").returncode == 2
    asking = {"_TILEHDR_COMPLETE": "bash_complete", "COMP_WORDS": "tilehdr merge --preset b", "COMP_CWORD": "3"}
    assert run_tilehdr(env={**os.environ, **asking}).stdout.split() == ["plain,balanced", "plain,best"]


def test_help_survives_a_legacy_code_page():
    result = run_tilehdr("merge", "--help", env={**os.environ, "PYTHONIOENCODING": "cp1252"}, encoding="cp1252")
    assert result.returncode == 0 and "\\u03c3" in result.stdout


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_a_terminal_gets_a_bar_for_each_stage_with_the_time_left(tmp_path):
    ours, theirs = os.openpty()
    merge = [*TILEHDR, "merge", *Bracket(tmp_path).paths, "-o", tmp_path / "out.dng"]
    process = subprocess.Popen(merge, stderr=theirs, stdout=subprocess.DEVNULL, env={**os.environ, "TERM": "xterm"})
    os.close(theirs)
    shown = b""
    with os.fdopen(ours, "rb", buffering=0) as screen, suppress(OSError):  # Linux's way to say that it has closed
        while piece := screen.read(4096):
            shown += piece
    assert process.wait() == 0 and all(word in shown for word in (b"align", b"export", b"100%", b"s left"))
