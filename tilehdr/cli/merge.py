"""`tilehdr merge`."""

from collections.abc import Sequence
from functools import partial
from math import log2
from typing import TYPE_CHECKING, Any

import click

from tilehdr.cli.options import Command, options_of, output_option, plan_only_option
from tilehdr.cli.terminal import Terminal, reported
from tilehdr.formatting import counted
from tilehdr.settings import Settings

if TYPE_CHECKING:
    from tilehdr.jobs.merge import Result

_MOST_LISTED = 11  # exposures in the closing line


@click.command("merge", cls=Command)
@click.argument("frames", metavar="FRAME...", nargs=-1, required=True, type=click.Path(readable=False))
@output_option("A file to write: .dng .exr .tif .btf .jpg .png .zarr .ome.zarr or .dzi. May be repeated.")
@plan_only_option
@options_of(Settings)
@reported
def command(terminal: Terminal, frames: Sequence[str], outputs: Sequence[str], plan_only: bool, **options: Any) -> None:
    """Merge one bracket, hand-held or not, into a denoised, ghost-free HDR image.

    A FRAME is a RAW file, a JPEG or another picture, a bare mosaic, a stitched layer, or a CSV with the columns file
    and exposure.

    \b
    Examples:
      tilehdr merge a.dng b.dng c.dng -o out.dng -o out.jpg
      tilehdr merge *.tif --exposures 1/250,1/30,1/4 --pattern RGGB -o out.exr
      tilehdr merge layer*.tif --wrap --memory 2GB -o panorama.tif
    """
    from tilehdr.readers.bracket import describe_bracket
    from tilehdr.readers.inputs import decoding_ahead

    settings = Settings(**options)
    described, _ = describe_bracket(frames, settings, terminal.warn)
    # The imports below take one core as long as decoding takes the other. Any limit has to wait for the plan.
    limited = plan_only or settings.scheduler or settings.memory or settings.work_dir or settings.workers == 1
    with decoding_ahead([] if limited else described):
        from tilehdr.cli.job_array import show_status
        from tilehdr.jobs.lifecycle import plan_job
        from tilehdr.jobs.merge import merge_frames, plan_merge

        if plan_only:
            show_status(terminal, plan_job(partial(plan_merge, described, (), outputs, settings), settings, terminal))
        else:
            show_result(terminal, merge_frames(described, (), outputs, settings, terminal))


def show_result(terminal: Terminal, result: "Result") -> None:
    height, width = result.shape
    evs = [log2(each / result.exposures[result.reference]) for each in result.exposures]
    stops = ", ".join(f"{ev:+.2f}" for ev in evs) if len(evs) <= _MOST_LISTED else f"{min(evs):+.2f} to {max(evs):+.2f}"
    stages = ", ".join(f"{name} {seconds:.1f}" for name, seconds in result.seconds.items())
    lines = [
        f"Merged {counted(len(result.frames), 'frame')} ({stops} EV) onto {result.frames[result.reference]}",
        f"in {terminal.elapsed:.1f} s: {stages}.",
        *(f"Wrote {output}" for output in result.outputs),
    ]
    data = {
        "outputs": result.outputs,
        "width": width,
        "height": height,
        "frames": result.frames,
        "reference": result.reference,
        "exposures": result.exposures,
        "seconds": {**result.seconds, "total": terminal.elapsed},
    }
    terminal.summary(data, "\n".join(lines))
