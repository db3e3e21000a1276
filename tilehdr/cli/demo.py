"""`tilehdr demo`."""

from dataclasses import asdict
from pathlib import Path

import click

from tilehdr.cli.options import Command
from tilehdr.cli.terminal import Terminal, reported


@click.command("demo", cls=Command)
@click.option(
    "-o",
    "--output",
    "folder",
    default="tilehdr-demo",
    show_default=True,
    metavar="FOLDER",
    type=click.Path(readable=False, path_type=Path),
    help="Where the frames and the results go.",
)
@click.option("--overwrite", is_flag=True, help="Replace files of the same names that are not from an earlier demo.")
@reported
def command(terminal: Terminal, folder: Path, overwrite: bool) -> None:
    """Simulate a noisy, hand-held bracket with a moving subject, merge it, and compare before and after.

    \b
    Example:
      tilehdr demo -o tilehdr-demo
    """
    from tilehdr.jobs.demo import demo

    made = demo(folder, overwrite, terminal)
    lines = [
        f"Frames:            {', '.join(made.frames)}",
        f"Results:           {', '.join(made.outputs)}",
        f"Before and after:  {made.comparison}",
        f"Against the true scene, the middle frame scores {made.psnr_before:.1f} dB and the result "
        f"{made.psnr_after:.1f} dB (PSNR-mu).",
    ]
    terminal.summary(asdict(made), "\n".join(lines))
