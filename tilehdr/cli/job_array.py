"""`tilehdr status`, `part` and `finish`: a planned job, run by the tasks of a job array."""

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
def status_command(terminal: Terminal, work: str) -> None:
    """Show how far the job in WORK is: a work store, or a work folder that holds one."""
    from tilehdr.storage.work_folder import find_store

    show_status(terminal, find_store(work))


def show_status(terminal: Terminal, store: "WorkStore") -> None:
    from tilehdr.jobs.lifecycle import status

    stages = status(store)
    lines = [f"{store.location}", f"{'stage':<10} {'parts':>7} {'done':>7}  missing"]
    lines += [
        f"{stage.name:<10} {stage.parts:>7} {stage.parts - len(stage.missing):>7}  {runs_text(stage.missing)}".rstrip()
        for stage in stages
    ]
    data = {"store": store.location, "stages": [vars(stage) for stage in stages]}
    terminal.summary(data, "\n".join(lines), asked_for=True)


@click.command("part", cls=Command)
@work_argument
@click.argument("stage")
@click.argument("number", metavar="J", type=int)
@click.option(
    "--of", "tasks", type=click.IntRange(min=1), metavar="N", help="Be task J of N: run parts J, J+N, J+2N and so on."
)
@reported
def part_command(terminal: Terminal, work: str, stage: str, number: int, tasks: int | None) -> None:
    """Run part J, counted from 0, of a stage of the job planned in WORK.

    The stages go in the order that `tilehdr status` lists them. The parts of a stage may run in any order, at once,
    and twice.

    \b
    Example:
      tilehdr merge frames.csv -o out.tif --work-dir work --plan-only
      tilehdr part work read $TASK --of 100
    """
    from tilehdr.jobs.lifecycle import run_parts
    from tilehdr.storage.work_folder import find_store

    ran = run_parts(find_store(work), stage, number, tasks, terminal)
    text = f"Ran {stage} {runs_text(ran)} in {terminal.elapsed:.1f} s." if ran else "Nothing was left to do."
    terminal.summary({"stage": stage, "ran": ran, "seconds": {"total": terminal.elapsed}}, text)


@click.command("finish", cls=Command)
@work_argument
@reported
def finish_command(terminal: Terminal, work: str) -> None:
    """Write the outputs of the job planned in WORK and delete its scratch data, or list every missing part."""
    from tilehdr.jobs.lifecycle import finish
    from tilehdr.storage.work_folder import find_store

    outputs, seconds = finish(find_store(work), terminal)
    data = {"outputs": outputs, "seconds": {**seconds, "total": terminal.elapsed}}
    terminal.summary(data, "\n".join(f"Wrote {output}" for output in outputs))
