"""`tilehdr darktable`, the panel that it adds to darktable, and the process that the panel starts."""

from pathlib import Path

import click

from tilehdr.cli.options import Command
from tilehdr.cli.terminal import Terminal, reported


@click.command("darktable", cls=Command)
@click.option("--remove", is_flag=True, help="Take the panel out again.")
@click.option(
    "--config-dir",
    type=click.Path(readable=False, path_type=Path),
    metavar="FOLDER",
    help="darktable's configuration folder, if you start it with --configdir.",
)
@reported
def command(terminal: Terminal, remove: bool, config_dir: Path | None) -> None:
    """Add a panel to darktable's lighttable that merges and stitches the selected frames.

    It adds one line to darktable's luarc, and changes nothing else.
    """
    from tilehdr.cli.darktable import luarc

    file = (config_dir or luarc.default_folder()).expanduser() / "luarc"
    changed = luarc.remove(file) if remove else luarc.install(file)
    if changed:
        text = f"{'Removed the panel from' if remove else 'Added the panel to'} {file}. Restart darktable."
    else:
        text = f"The panel is {'not' if remove else 'already'} in {file}."
    terminal.summary({"luarc": str(file), "installed": not remove, "changed": changed}, text)
