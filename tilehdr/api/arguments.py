"""The arguments that the public functions share."""

import os
from collections.abc import Iterable, Sequence
from io import IOBase

from tilehdr.errors import InputError
from tilehdr.settings import Location, Settings


def check_arguments(settings: object, client: object = None, progress: object = None) -> None:
    if not isinstance(settings, Settings | None):
        raise InputError(
            f"settings cannot be {settings!r}. Give a tilehdr.Settings, or the options by name. "
            "Several frames, or several outputs, go in a list."
        )
    if client is not None and not hasattr(client, "submit"):
        raise InputError(f"client cannot be {client!r}. Give a distributed.Client, or an address as scheduler.")
    if progress is not None and not callable(progress):
        raise InputError(f"progress cannot be {progress!r}. Give a function of a stage's name and a fraction.")


def paths_of(output: Location | Sequence[Location] | None) -> list[str]:
    if output is None:
        return []
    outputs = [output] if isinstance(output, str | IOBase) or not isinstance(output, Iterable) else list(output)
    if not all(isinstance(each, str | os.PathLike) and "\0" not in str(each) for each in outputs):
        raise InputError(f"The output cannot be {output!r}. Give a path or a URL, or a list of them.")
    return [os.fspath(each) for each in outputs]
