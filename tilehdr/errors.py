"""The exceptions that the library raises."""

from collections.abc import Iterator
from contextlib import contextmanager


class TilehdrError(Exception):
    """A job failed. The message gives the cause and the remedy."""


class InputError(TilehdrError, ValueError):
    """A file, array or setting cannot be used. The message names it, the cause and the remedy."""


class ResourceError(TilehdrError):
    """There is too little memory or disk. The message gives what is needed and what there is."""


def install_extra(extra: str) -> str:
    """The remedy for a missing package. tilehdr is on no index, so its name would find nothing, or a stranger's."""
    return f'Run `pip install ".[{extra}]"` in your clone of tilehdr.'


@contextmanager
def own_errors() -> Iterator[None]:
    """Raise the machine's failures as the library's, so that a caller has one kind to catch."""
    try:
        yield
    except BrokenPipeError:  # The reader of the command's output has left, which is no failure.
        raise
    except OSError as error:
        raise TilehdrError(str(error)) from error
    except MemoryError as error:
        raise ResourceError("The machine ran out of memory. Give a lower --memory, or close other programs.") from error
