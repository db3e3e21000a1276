"""The public function for one bracket."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from tilehdr.api.arguments import check_arguments, paths_of
from tilehdr.engine.observer import Callback, StageProgress
from tilehdr.errors import own_errors
from tilehdr.jobs import bracket
from tilehdr.jobs.result import Result
from tilehdr.settings import Location, Settings, changed

if TYPE_CHECKING:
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
    settings = changed(settings or Settings(), changes, "tilehdr.merge")
    return bracket.merge(frames, paths_of(output), settings, Callback(progress), client)
