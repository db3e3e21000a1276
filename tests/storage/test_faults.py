import errno

import pytest

from tilehdr import InputError
from tilehdr.storage import faults


def failing(*errors):
    left = list(errors)

    def call():
        if left:
            raise left.pop(0)
        return "done"

    return call


def raised_from(cause):
    error = InputError("frame.tif cannot be reached")
    error.__cause__ = cause
    return error


@pytest.fixture(autouse=True)
def no_waiting(monkeypatch):
    monkeypatch.setattr(faults.retry.retry, "sleep", lambda seconds: None)


def test_transient_errors_are_waited_out_even_inside_a_message():
    assert faults.retry(failing(OSError(errno.EBUSY, "slow down"), raised_from(ConnectionResetError()))) == "done"


def test_retries_end():
    with pytest.raises(TimeoutError):
        faults.retry(failing(*[TimeoutError()] * 7))


@pytest.mark.parametrize("error", [OSError(errno.ENOSPC, "full"), PermissionError(), raised_from(FileNotFoundError())])
def test_lasting_errors_are_not_retried(error):
    with pytest.raises(type(error)):
        faults.retry(failing(error))
