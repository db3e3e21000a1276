"""`tilehdr panorama`."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import click

from tilehdr.cli.options import Command, options_of, output_option, plan_only_option
from tilehdr.cli.process import allow_scipy
from tilehdr.cli.terminal import Terminal, reported
from tilehdr.formatting import counted
from tilehdr.stitch.settings import FOR_ONE_MERGE, PanoramaSettings


@click.command("panorama", cls=Command)
@click.argument("folder", type=click.Path(readable=False))
@output_option("A file to write: .exr .tif .btf .jpg .png .dng .zarr .ome.zarr or .dzi. May be repeated.")
@plan_only_option
@options_of(PanoramaSettings, without=FOR_ONE_MERGE)
@reported
def command(terminal: Terminal, folder: str, outputs: Sequence[str], plan_only: bool, **options: Any) -> None:
    """Merge each position in FOLDER, place them, and blend them into one HDR panorama.

    A position is a bracket or a single frame, RAW or JPEG. Neither EXIF nor an order of shooting is needed.

    \b
    Examples:
      tilehdr panorama card --preview -o layout.jpg --report layout.html
      tilehdr panorama card -o pano.btf -o pano.dzi --memory 2GB
      tilehdr panorama card --project pano.pto -o pano.exr
    """
    from tilehdr.cli.job_array import show_status
    from tilehdr.jobs.lifecycle import plan_job
    from tilehdr.jobs.panorama import card_in, plan_panorama, stitch

    allow_scipy()
    settings = PanoramaSettings(**options)
    card = card_in(folder, settings, terminal)
    if plan_only:
        planner = partial(plan_panorama, card, outputs, settings, terminal, 1)
        show_status(terminal, plan_job(planner, settings, terminal))
        return
    result = stitch(card, outputs, settings, terminal)
    height, width = result.shape
    stages = ", ".join(f"{name} {seconds:.1f}" for name, seconds in result.seconds.items())
    lines = [
        f"Stitched {counted(len(result.positions), 'position')} into {width} × {height} pixels, {result.projection},",
        f"in {terminal.elapsed:.1f} s: {stages}.",
        *(f"Left out: {name}" for name in result.left_out),
        *(f"Wrote {output}" for output in result.outputs),
    ]
    data = {name: getattr(result, name) for name in ("outputs", "projection", "positions", "from_grid", "left_out")}
    seconds = {**result.seconds, "total": terminal.elapsed}
    terminal.summary({**data, "width": width, "height": height, "seconds": seconds}, "\n".join(lines))
