"""The public functions for clips."""

import os
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

from tilehdr.api.arguments import check_arguments, paths_of
from tilehdr.clip.frames import stream_frames
from tilehdr.clip.settings import VideoSettings
from tilehdr.engine.observer import Callback, StageProgress
from tilehdr.errors import InputError, own_errors
from tilehdr.jobs import video as job
from tilehdr.settings import Location, Settings, changed
from tilehdr.writers.zarr_result import to_xarray

if TYPE_CHECKING:
    import xarray
    from distributed import Client


@own_errors()
def video(
    clip: Location | Sequence[Location] | Any,
    output: Location | Sequence[Location],
    settings: Settings | None = None,
    *,
    client: "Client | None" = None,
    progress: StageProgress | None = None,
    **changes: Any,
) -> list[str]:
    """Turn a clip whose exposure cycles into HDR video, and return the warnings.

    Parameters
    ----------
    clip
        A folder of frames, their paths, a CSV that lists them, or a zarr; or a NumPy, Dask or xarray array of
        (time, y, x). Arrays need `pattern`, `black` and `white`.
    output
        One or several of: a movie, a .zarr, a pattern such as "out/%04d.dng".
    settings, **changes
        The options of a merge, and by name those of a clip: `window`, `step`, `frames`, `skip_corrupt`, `fps`, `codec`.
    client, progress
        As for `merge`.

    Examples
    --------
    >>> tilehdr.video("clip", ["clip.mp4", "out/%04d.dng"], fps=25)
    """
    check_arguments(settings, client, progress)
    observer, chosen = Callback(progress), changed(VideoSettings.of(settings), changes, "tilehdr.video")
    job.video(clip, paths_of(output), chosen, observer, client)
    return observer.warnings


def stream(clip: Iterable[Any], settings: Settings | None = None, **changes: Any) -> Iterator["xarray.DataArray"]:
    """Take frames as they come, and yield an HDR frame for each, a fixed number of frames later.

    The frames are merged in the caller's thread, and warnings are raised through `warnings`.

    Parameters
    ----------
    clip
        Arrays of (y, x), which need `pattern`, `black` and `white`, or paths. It need not end.
    settings, **changes
        As for `video`.

    Yields
    ------
    xarray.DataArray
        Linear light in the layout of the frames, where 1 is the white of the shortest exposure.

    Examples
    --------
    >>> for hdr in tilehdr.stream(camera, exposures=[1, 8], pattern="RGGB", black=512, white=16383):
    ...     print(float(hdr.max()))
    """
    if isinstance(clip, str | os.PathLike) or not isinstance(clip, Iterable):
        raise InputError(f"{clip!r} is not a series of frames. Give arrays or paths one by one, or use tilehdr.video.")
    check_arguments(settings)
    chosen = changed(VideoSettings.of(settings), changes, "tilehdr.stream")
    return map(to_xarray, stream_frames(clip, chosen, warnings.warn))
