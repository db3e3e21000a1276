import shutil
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """The folder of real camera files and scenes, which is not part of the repository."""
    if not (SHARED / "data").is_dir():
        pytest.skip("needs the real camera files and scenes in ../shared")
    return SHARED


@pytest.fixture(scope="session")
def program():
    """Find an outside program by name, or skip the test."""

    def find(name):
        return shutil.which(name) or pytest.skip(f"needs {name} on PATH; .ci/run installs it")

    return find
