"""Progress, warnings and errors on standard error; the summary on standard output."""

import functools
import json
import logging
import sys
import time
import traceback
from collections.abc import Callable, Mapping
from typing import Any

import click

from tilehdr.cli.options import MESSAGES, Flag
from tilehdr.engine.observer import Observer
from tilehdr.errors import InputError, TilehdrError, own_errors
from tilehdr.formatting import time_text

_LOGGER = logging.getLogger("tilehdr")
_LOG_EVERY = 10  # seconds between lines of progress, where they go to a file


class Terminal(Observer):
    def __init__(self, quiet: bool = False, verbose: bool = False, as_json: bool = False) -> None:
        super().__init__()
        self.quiet, self.verbose, self.as_json = quiet, verbose, as_json
        self._started = self._logged = time.perf_counter()
        self._bars: Any = None
        self._tasks: dict[str, Any] = {}
        self._handler = logging.Handler()
        self._handler.emit = lambda record: self._say(record.getMessage())  # type: ignore[method-assign]

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._started

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self._say(f"Warning: {message}")
        super().warn(message)

    def __enter__(self) -> None:
        _LOGGER.addHandler(self._handler)
        _LOGGER.setLevel(logging.DEBUG if self.verbose else logging.WARNING if self.quiet else logging.INFO)

    def __exit__(self, *_: object) -> None:
        _LOGGER.removeHandler(self._handler)
        self.close()

    def progress(self, stage: str, fraction: float, seconds_left: float | None) -> None:
        if self.quiet:
            return
        left = f"about {time_text(seconds_left)} left" if seconds_left and fraction < 1 else ""
        if sys.stderr.isatty():
            self._draw(stage, fraction, left)
        elif time.perf_counter() - self._logged > _LOG_EVERY:
            self._logged = time.perf_counter()
            self._say(f"{stage} {fraction:.0%}{left and ', '}{left}")

    def summary(self, data: Mapping[str, Any], text: str, *, asked_for: bool = False) -> None:
        """End with `data` under --json, else with `text`. --quiet drops the text unless it is what was asked for."""
        self.close()
        if self.as_json:
            click.echo(json.dumps({**data, "warnings": self.warnings}, indent=2))
        elif asked_for or not self.quiet:
            click.echo(_printable(text))

    def close(self) -> None:
        if self._bars is not None:
            self._bars.stop()
            self._bars, self._tasks = None, {}

    def _draw(self, stage: str, fraction: float, left: str) -> None:
        if self._bars is None:
            from rich.console import Console
            from rich.progress import BarColumn, Progress, TaskProgressColumn

            columns = "{task.description:<10}", BarColumn(), TaskProgressColumn(), "{task.fields[left]}"
            self._bars = Progress(*columns, console=Console(stderr=True), transient=True, refresh_per_second=4)
            self._bars.start()
        if stage not in self._tasks:
            self._tasks[stage] = self._bars.add_task(stage, total=1, left="")
        self._bars.update(self._tasks[stage], completed=fraction, left=left)

    def _say(self, message: str) -> None:
        if self._bars is None:
            click.echo(_printable(message), err=True)
        else:
            self._bars.console.out(_printable(message), highlight=False)


def reported(command: Callable[..., None]) -> Callable[..., None]:
    """Add --quiet, --verbose and --json, pass a `Terminal` first, and turn a failure into one message and a status."""

    @functools.wraps(command)
    def run(quiet: bool = False, verbose: bool = False, as_json: bool = False, **arguments: Any) -> None:
        from tilehdr.engine.process import reuse_memory

        reuse_memory()
        terminal = Terminal(quiet, verbose, as_json)
        try:
            with own_errors(), terminal:
                command(terminal, **arguments)
        except (click.ClickException, click.exceptions.Exit, BrokenPipeError):
            raise
        except (Exception, KeyboardInterrupt) as error:
            _fail(terminal, error)

    for names, text in (
        (("--json", "as_json"), "Print the summary as JSON."),
        (("-v", "--verbose"), "Show the log, and give a traceback on failure."),
        (("-q", "--quiet"), "Print only warnings and errors."),
    ):
        run = click.option(*names, cls=Flag, section=MESSAGES, is_flag=True, help=text)(run)
    return run


def _fail(terminal: Terminal, error: BaseException) -> None:
    if terminal.verbose:
        traceback.print_exception(error)
    if isinstance(error, KeyboardInterrupt):
        message = "Interrupted. If the job kept its work on disk, the same command continues it."
    elif isinstance(error, TilehdrError):
        message = str(error)
    else:
        message = f"{type(error).__name__}: {error}. This should not happen; --verbose shows where it did."
    click.echo(f"Error: {_printable(message)}", err=True)
    if terminal.as_json:
        click.echo(json.dumps({"error": message, "warnings": terminal.warnings}, indent=2))
    raise click.exceptions.Exit(2 if isinstance(error, InputError) else 1)


def _printable(text: str) -> str:
    """Names come from files, and must not steer the terminal."""
    return "".join(
        char if char.isprintable() or (char.isspace() and char != "\r") else ascii(char)[1:-1] for char in text
    )
