"""`tilehdr render`."""

from collections.abc import Sequence
from dataclasses import fields
from functools import partial
from typing import Any

import click

from tilehdr.cli.options import Command, options_of, output_option, plan_only_option
from tilehdr.cli.terminal import Terminal, reported
from tilehdr.develop.look import Look
from tilehdr.settings import Settings

_OFFERED = {
    "memory",
    "workers",
    "overwrite",
    "work_dir",
    "keep_work",
    "scheduler",
    *(setting.name for setting in fields(Look)),
}


@click.command("render", cls=Command)
@click.argument("source", metavar="HDR", type=click.Path(readable=False))
@output_option("A file to write: .jpg .png .tif .btf .exr .dng .zarr .ome.zarr or .dzi. May be repeated.")
@plan_only_option
@options_of(Settings, without={setting.name for setting in fields(Settings)} - _OFFERED)
@reported
def command(terminal: Terminal, source: str, outputs: Sequence[str], plan_only: bool, **options: Any) -> None:
    """Develop a merged result again, without merging again.

    HDR is a .dng or .zarr that `tilehdr merge` wrote.

    \b
    Examples:
      tilehdr render out.dng -o out.jpg --ev 0.5 --white-balance 5200K
      tilehdr render out.zarr -o out.exr --colour-space acescg
      tilehdr render panorama.zarr -o panorama.dzi -o preview.jpg --max-side 4000
    """
    from tilehdr.cli.job_array import show_status
    from tilehdr.jobs.lifecycle import plan_job
    from tilehdr.jobs.render import plan_render, render

    settings = Settings(**options)
    if plan_only:
        show_status(terminal, plan_job(partial(plan_render, source, outputs, settings), settings, terminal))
        return
    written, seconds = render(source, outputs, settings, terminal)
    data = {"outputs": written, "seconds": {**seconds, "total": terminal.elapsed}}
    terminal.summary(data, "\n".join(f"Wrote {output}" for output in written))
