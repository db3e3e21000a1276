"""A damaged file gives frames or an InputError that names it: no other exception, no warning, little memory and time.

This is the short form. tests/support/fuzz.py runs any number of rounds, from any seed.
"""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.fuzz_targets import TARGETS

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="caps and measures memory as Linux does")


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    words = [sys.executable, "-m", "tests.support.fuzz", tmp_path_factory.mktemp("fuzz"), "60", "0"]
    done = subprocess.run(words, cwd=Path(__file__).parents[2], capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stderr
    return dict(map(json.loads, done.stdout.splitlines()))


@pytest.mark.parametrize("name", TARGETS)
def test_damaged_files(outcomes, name):
    assert "read" in outcomes[name] and set(outcomes[name]) <= {"read", "refused"}
