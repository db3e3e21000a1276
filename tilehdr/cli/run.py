"""`tilehdr run`: a job file becomes the flags of a command, so that both always mean the same."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import click

from tilehdr.errors import InputError

JOB_FILE_VERSION = 1
_RUNNABLE = ("merge", "batch", "panorama", "video", "render")


@click.command("run", context_settings={"ignore_unknown_options": True})
@click.argument("job", type=click.Path(readable=False))
@click.argument("flags", nargs=-1, type=click.UNPROCESSED)
@click.pass_context
def command(context: click.Context, job: str, flags: Sequence[str]) -> None:
    """Run the TOML file JOB. Its keys are a command's flags, and FLAGS override them.

    Paths in it are relative to the file. `command` is merge unless it says batch, panorama, video or render.

    \b
    Example:
      version = 1
      frames = ["a.dng", "b.dng", "c.dng"]
      output = ["out.dng", "out.jpg"]
      preset = "best"
    """
    root = context.find_root()
    if job.startswith("-") and flags:
        raise click.UsageError(f"The job file comes first: tilehdr run JOB {job}")
    try:
        target, options, inputs = _read(job, root)
    except InputError as error:
        raise _Refusal(str(error)) from error
    try:
        inner = target.make_context(target.name, [*options, *flags, "--", *inputs], parent=root)
    except click.MissingParameter as error:
        raise _Refusal(f'{job} names no output. Add a line such as: output = "out.dng"') from error
    with inner:
        target.invoke(inner)


class _Refusal(click.ClickException):
    exit_code = 2


def _read(job: str, root: click.Context) -> tuple[click.Command, list[str], list[str]]:
    """The command that a job file names, its options, and its arguments."""
    from tilehdr.formats.text import match_key, plain_key, read_toml

    table: dict[str, Any] = {}
    for key, value in _flattened(read_toml(job)):
        if plain_key(key) in map(plain_key, table):
            raise InputError(f"{job}: {key} is given twice. Delete one of the two lines.")
        table[key] = value
    own = {plain_key(key): table.pop(key) for key in list(table) if plain_key(key) in ("version", "command")}
    if (version := str(own.get("version", JOB_FILE_VERSION)).strip()) != str(JOB_FILE_VERSION):
        raise InputError(f"{job} has version {version}, and this tilehdr reads version {JOB_FILE_VERSION}.")
    name = str(own.get("command", "merge")).lower()
    assert isinstance(root.command, click.Group)
    if name not in _RUNNABLE or not (target := root.command.get_command(root, name)):
        raise InputError(f"{job}: command cannot be {name!r}. Use one of: {', '.join(_RUNNABLE)}.")

    known = dict(_keys(target))
    options: list[str] = []
    inputs: list[str] = []
    for key, value in table.items():
        parameter = known[match_key(key, known, job)]
        if value in ([], ""):
            raise InputError(f"{job}: {key} is empty. Give it a value, or delete the line.")
        try:
            words = _words(parameter, value, job, root)
        except click.BadParameter as error:
            raise InputError(f"{job}: {key} cannot be {value!r}. {error.message}") from error
        (inputs if isinstance(parameter, click.Argument) else options).extend(words)
    if not inputs:
        raise InputError(f'{job} names no input. Add a line such as: frames = ["a.dng", "b.dng", "c.dng"]')
    return target, options, inputs


def _flattened(table: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    """Tables only group keys for the reader."""
    for key, value in table.items():
        yield from _flattened(value) if isinstance(value, dict) else [(key, value)]


def _keys(target: click.Command) -> Iterator[tuple[str, click.Parameter]]:
    for parameter in target.params:
        if isinstance(parameter, click.Argument):
            names = [parameter.name or "", "input", "inputs", "frames"]
        else:
            names = [max(parameter.opts, key=len).removeprefix("--").replace("-", "_")]
            names += ["outputs"] if names == ["output"] else []
        yield from ((name, parameter) for name in names)


def _words(parameter: click.Parameter, value: Any, job: str, root: click.Context) -> list[str]:
    """What a user would type for this value."""
    from tilehdr.readers.frame_list import locate
    from tilehdr.storage.sources import is_url, parent

    flag = max(parameter.opts, key=len)
    if isinstance(parameter, click.Option) and parameter.is_flag:
        if not isinstance(value, bool):
            raise click.BadParameter("Give true or false, without quotes.")
        return [flag] if value else parameter.secondary_opts
    texts = [str(item) for item in (value if isinstance(value, list) else [value])]
    is_scheduler_file = parameter.name == "scheduler" and texts[0].endswith(".json")
    if isinstance(parameter.type, click.Path) or isinstance(parameter, click.Argument) or is_scheduler_file:
        texts = [text if is_url(text) else locate(parent(job), str(Path(text).expanduser())) for text in texts]
    if isinstance(parameter, click.Argument):
        return texts
    texts = texts if parameter.multiple else [",".join(texts)]
    for text in texts:
        parameter.type.convert(text, parameter, root)
    return [f"{flag}={text}" for text in texts]
