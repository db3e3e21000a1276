"""The public functions, which `tilehdr` exports."""

import os
import warnings
from collections.abc import Iterable, Iterator, Sequence
from io import IOBase
from typing import TYPE_CHECKING, Any

from tilehdr.clip.frames import stream_frames
from tilehdr.clip.settings import VideoSettings
from tilehdr.engine.observer import Observer, StageProgress
from tilehdr.errors import InputError, own_errors
from tilehdr.jobs import merge as merge_job
from tilehdr.jobs import panorama as panorama_job
from tilehdr.jobs import video as video_job
from tilehdr.jobs.merge import Result
from tilehdr.jobs.panorama import Panorama
from tilehdr.settings import Location, Settings, changed, extended
from tilehdr.stitch.settings import PanoramaSettings
from tilehdr.writers.zarr_result import to_xarray

if TYPE_CHECKING:
    import xarray
    from distributed import Client


@own_errors()
def merge(
    frames: Location | Sequence[Location] | Any,
    output: Location | Sequence[Location] | None = None,
    settings: Settings | None = None,
    *,
    client: "Client | None" = None,
    progress: StageProgress | None = None,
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

    Returns
    -------
    Result
        What was written and measured. Its `to_xarray` gives the linear light.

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
    _check_arguments(settings, client, progress)
    settings = changed(settings or Settings(), changes, "tilehdr.merge")
    return merge_job.merge(frames, _paths_of(output), settings, Observer(progress), client)


@own_errors()
def panorama(
    card: Location,
    output: Location | Sequence[Location],
    settings: Settings | None = None,
    *,
    client: "Client | None" = None,
    progress: StageProgress | None = None,
    **changes: Any,
) -> Panorama:
    """Merge each position on a card, place them, and blend them into one HDR panorama.

    Parameters
    ----------
    card
        The folder, as a path or URL. A position is a bracket or a single frame.
    output
        One or several files to write; the suffix chooses the format.
    settings, **changes
        The options of a merge, and by name those of a panorama: `projection`, `scale`, `preview`, `size`, `project`,
        `save_project`.
    client, progress
        As for `merge`.

    Returns
    -------
    Panorama
        What was written, and which positions are in it.

    Raises
    ------
    InputError, ResourceError
        As for `merge`. Positions that do not connect are an InputError.

    Examples
    --------
    >>> tilehdr.panorama("card", ["pano.btf", "pano.dzi"], memory="2GB")
    """
    _check_arguments(settings, client, progress)
    if not isinstance(card, str | os.PathLike) or "\0" in str(card):
        raise InputError(f"The card cannot be {card!r}. Give the path or URL of a folder.")
    observer, chosen = Observer(progress), changed(extended(PanoramaSettings, settings), changes, "tilehdr.panorama")
    found = panorama_job.card_in(os.fspath(card), chosen, observer)
    return panorama_job.stitch(found, _paths_of(output), chosen, observer, client)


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

    Returns
    -------
    list of str
        The warnings.

    Raises
    ------
    InputError, ResourceError
        As for `merge`.

    Examples
    --------
    >>> tilehdr.video("clip", ["clip.mp4", "out/%04d.dng"], fps=25)
    """
    _check_arguments(settings, client, progress)
    observer, chosen = Observer(progress), changed(extended(VideoSettings, settings), changes, "tilehdr.video")
    video_job.video(clip, _paths_of(output), chosen, observer, client)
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
    _check_arguments(settings)
    chosen = changed(extended(VideoSettings, settings), changes, "tilehdr.stream")
    return map(to_xarray, stream_frames(clip, chosen, warnings.warn))


def _check_arguments(settings: object, client: object = None, progress: object = None) -> None:
    if not isinstance(settings, Settings | None):
        raise InputError(
            f"settings cannot be {settings!r}. Give a tilehdr.Settings, or the options by name. "
            "Several frames, or several outputs, go in a list."
        )
    if client is not None and not hasattr(client, "submit"):
        raise InputError(f"client cannot be {client!r}. Give a distributed.Client, or an address as scheduler.")
    if progress is not None and not callable(progress):
        raise InputError(f"progress cannot be {progress!r}. Give a function of a stage's name and a fraction.")


def _paths_of(output: Location | Sequence[Location] | None) -> list[str]:
    if output is None:
        return []
    outputs = [output] if isinstance(output, str | IOBase) or not isinstance(output, Iterable) else list(output)
    if not all(isinstance(each, str | os.PathLike) and "\0" not in str(each) for each in outputs):
        raise InputError(f"The output cannot be {output!r}. Give a path or a URL, or a list of them.")
    return [os.fspath(each) for each in outputs]
