"""The functions of the public API."""

import os
from collections.abc import Iterable, Sequence
from io import IOBase
from typing import TYPE_CHECKING, Any

from tilehdr.engine.observer import Callback, Progress
from tilehdr.errors import InputError, own_errors
from tilehdr.jobs import bracket
from tilehdr.jobs.result import Result
from tilehdr.settings import Location, Settings

if TYPE_CHECKING:
    from distributed import Client


@own_errors()
def merge(
    frames: Location | Sequence[Location] | Any,
    output: Location | Sequence[Location] | None = None,
    settings: Settings | None = None,
    *,
    client: "Client | None" = None,
    progress: Progress | None = None,
    **changes: Any,
) -> Result:
    """Merge a bracket into one denoised, ghost-free HDR image.

    Parameters
    ----------
    frames
        Paths or URLs of the frames, or of a CSV that lists them; or a NumPy, Dask or xarray array with frames along
        its first axis; or a list of such arrays. Arrays need `exposures`, `pattern`, `black` and `white`.
    output
        One or several files to write; the suffix chooses the format. With none, the result stays in memory.
    settings, **changes
        The options, as a `Settings`, by name, or both.
    client
        A `distributed.Client` whose workers do the work.
    progress
        Called with the name of a stage and the fraction of it that is done.

    Raises
    ------
    InputError
        A frame, an output or a setting cannot be used.
    ResourceError
        There is too little memory or disk.

    Examples
    --------
    >>> tilehdr.merge(["a.dng", "b.dng", "c.dng"], ["out.dng", "out.jpg"], preset="best")
    >>> tilehdr.merge(mosaics, exposures=[1, 8, 64], pattern="RGGB", black=512, white=16383).to_xarray()
    """
    check_arguments(settings, client, progress)
    settings = (settings or Settings()).changed(changes, "tilehdr.merge")
    return bracket.merge(frames, paths_of(output), settings, Callback(progress), client)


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
    if not all(isinstance(each, str | os.PathLike) for each in outputs):
        raise InputError(f"The output cannot be {output!r}. Give a path or a URL, or a list of them.")
    return [os.fspath(each) for each in outputs]
