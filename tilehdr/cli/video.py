"""`tilehdr video`."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import click

from tilehdr.cli.options import Command, options_of, output_option, plan_only_option
from tilehdr.cli.terminal import Terminal, reported
from tilehdr.clip.settings import FOR_STILLS, VideoSettings
from tilehdr.formatting import counted


@click.command("video", cls=Command)
@click.argument("clip", metavar="CLIP...", nargs=-1, required=True, type=click.Path(readable=False))
@output_option(
    "A movie (.mp4 .mkv .mov), a .zarr, or a pattern such as out/%04d.dng (.exr .tif .jpg). May be repeated."
)
@plan_only_option
@options_of(VideoSettings, without=FOR_STILLS)
@reported
def command(terminal: Terminal, clip: Sequence[str], outputs: Sequence[str], plan_only: bool, **options: Any) -> None:
    """Turn a clip whose exposure cycles, or is constant, into one HDR frame for each of its frames.

    CLIP is a movie, an MLV, a folder of RAW, CinemaDNG or developed frames, the files themselves, a CSV with the
    columns file and exposure, or a (time, y, x) zarr array. Where the files do not state the exposures, they are found
    from the pixels. Sound, frame rate and timecode go from the clip to a movie.

    \b
    Examples:
      tilehdr video clip.mov -o out.mp4
      tilehdr video clip -o clip.mp4 --fps 25
      tilehdr video clip -o out/%04d.dng -o hdr.mp4 --codec hdr10
      tilehdr video timelapse --step -o out/%04d.jpg
    """
    from tilehdr.cli.job_array import show_status
    from tilehdr.jobs.lifecycle import plan_job
    from tilehdr.jobs.video import plan_video, video

    settings = VideoSettings(**options)
    if plan_only:
        show_status(terminal, plan_job(partial(plan_video, clip, outputs, settings, terminal), settings, terminal))
        return
    plan, seconds = video(clip, outputs, settings, terminal)
    numbers, (height, width) = plan.numbers, plan.shape
    data = {
        "outputs": plan.outputs,
        "width": width,
        "height": height,
        "first": numbers.start,
        "frames": len(numbers),
        "fps": str(plan.timeline.rate),
        "exposures": plan.measured.exposures,
        "seconds": {**seconds, "total": terminal.elapsed},
    }
    merged = f"Merged {counted(len(numbers), 'frame')} from {plan.measured.in_words()} in {terminal.elapsed:.1f} s."
    terminal.summary(data, "\n".join([merged, *(f"Wrote {output}" for output in plan.outputs)]))
