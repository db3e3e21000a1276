"""`tilehdr status`."""

from typing import TYPE_CHECKING

import click

from tilehdr.cli.options import Command
from tilehdr.cli.terminal import Terminal, reported
from tilehdr.formatting import runs_text

if TYPE_CHECKING:
    from tilehdr.storage.work_store import WorkStore

work_argument = click.argument("work", type=click.Path(readable=False))


@click.command("status", cls=Command)
@work_argument
@reported
def command(terminal: Terminal, work: str) -> None:
    """Show how far the job in WORK is: a work store, or a work folder that holds one."""
    from tilehdr.storage.work_folder import find_store

    show_status(terminal, find_store(work))


def show_status(terminal: Terminal, store: "WorkStore") -> None:
    from tilehdr.jobs.parts import status

    stages = status(store)
    lines = [f"{store.location}", f"{'stage':<10} {'parts':>7} {'done':>7}  missing"]
    lines += [
        f"{stage.name:<10} {stage.parts:>7} {stage.parts - len(stage.missing):>7}  {runs_text(stage.missing)}".rstrip()
        for stage in stages
    ]
    data = {"store": store.location, "stages": [vars(stage) for stage in stages]}
    terminal.summary(data, "\n".join(lines), asked_for=True)
