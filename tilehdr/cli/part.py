"""`tilehdr part`."""

import click

from tilehdr.cli.options import Command
from tilehdr.cli.status import work_argument
from tilehdr.cli.terminal import Terminal, reported
from tilehdr.formatting import runs_text


@click.command("part", cls=Command)
@work_argument
@click.argument("stage")
@click.argument("number", metavar="J", type=int)
@click.option(
    "--of", "tasks", type=click.IntRange(min=1), metavar="N", help="Be task J of N: run parts J, J+N, J+2N and so on."
)
@reported
def command(terminal: Terminal, work: str, stage: str, number: int, tasks: int | None) -> None:
    """Run part J, counted from 0, of a stage of the job planned in WORK.

    The stages go in the order that `tilehdr status` lists them. The parts of a stage may run in any order, at once,
    and twice.

    \b
    Example:
      tilehdr merge frames.csv -o out.tif --work-dir work --plan-only
      tilehdr part work read $TASK --of 100
    """
    from tilehdr.jobs.parts import run_parts
    from tilehdr.storage.work_folder import find_store

    ran = run_parts(find_store(work), stage, number, tasks, terminal)
    text = f"Ran {stage} {runs_text(ran)} in {terminal.elapsed:.1f} s." if ran else "Nothing was left to do."
    terminal.summary({"stage": stage, "ran": ran, "seconds": {"total": terminal.elapsed}}, text)
