"""`tilehdr finish`."""

import click

from tilehdr.cli.options import Command
from tilehdr.cli.status import work_argument
from tilehdr.cli.terminal import Terminal, reported


@click.command("finish", cls=Command)
@work_argument
@reported
def command(terminal: Terminal, work: str) -> None:
    """Write the outputs of the job planned in WORK and delete its scratch data, or list every missing part."""
    from tilehdr.jobs.parts import finish
    from tilehdr.storage.work_folder import find_store

    outputs, seconds = finish(find_store(work), terminal)
    data = {"outputs": outputs, "seconds": {**seconds, "total": terminal.elapsed}}
    terminal.summary(data, "\n".join(f"Wrote {output}" for output in outputs))
