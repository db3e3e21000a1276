import logging

import fsspec
import pytest

from tests.support.bucket import Bucket
from tests.support.cluster import free_port, s3_environment
from tests.support.jobs import STRIP, Bracket


@pytest.fixture(scope="session")
def bracket(tmp_path_factory):
    """Two blocks, and three chunks, across."""
    return Bracket(tmp_path_factory.mktemp("frames"), (66, 1100))


@pytest.fixture(scope="session")
def strip(tmp_path_factory):
    return Bracket(tmp_path_factory.mktemp("strip"), STRIP)


@pytest.fixture
def bucket(tmp_path, monkeypatch):
    port = free_port()
    for name, value in s3_environment("127.0.0.1", port, tmp_path).items():
        monkeypatch.setenv(name, value)
    monkeypatch.delenv("AWS_PROFILE", raising=False)
    monkeypatch.setattr(logging.getLogger("werkzeug"), "disabled", True)
    s3 = fsspec.get_filesystem_class("s3")
    s3.clear_instance_cache()
    bucket = Bucket(port)
    yield bucket
    bucket.stop()
    s3.clear_instance_cache()
