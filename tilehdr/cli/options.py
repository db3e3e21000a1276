"""Flags made from the fields of the settings, and help that shows them under headings."""

from collections.abc import Callable, Collection
from dataclasses import Field, fields
from typing import Any, TypeVar

import click

from tilehdr.option import kinds

F = TypeVar("F", bound=Callable[..., Any])

LOOK, MESSAGES = "Rendering and formats", "Messages"
_PATHS = dict.fromkeys(("report", "work_dir", "camera_profile", "project", "save_project"), click.Path(readable=False))


class Flag(click.Option):
    """An option under a heading. Unless it is typed it is not passed on, so the settings keep the defaults."""

    def __init__(self, *names: Any, section: str, **details: Any) -> None:
        super().__init__(*names, **details)
        self.section = section


class Command(click.Command):
    """Lists options by section, and passes only those flags that were given."""

    def invoke(self, ctx: click.Context) -> Any:
        for parameter in self.params:
            name = parameter.name or ""
            if isinstance(parameter, Flag) and ctx.get_parameter_source(name) is click.core.ParameterSource.DEFAULT:
                del ctx.params[name]
        return super().invoke(ctx)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {"Options": []}
        for parameter in self.get_params(ctx):
            if isinstance(parameter, click.Option) and (record := parameter.get_help_record(ctx)):
                sections.setdefault(getattr(parameter, "section", "Options"), []).append(record)
        for title, records in sections.items():
            with formatter.section(title):
                formatter.write_dl(records)


def options_of(settings: type, without: Collection[str] = ()) -> Callable[[F], F]:
    """Add a flag for each field of a dataclass of options, to a command of class `Command`."""
    chosen = [setting for setting in fields(settings) if setting.name not in without]
    sections = list(dict.fromkeys(setting.metadata["section"] for setting in chosen if "section" in setting.metadata))
    sections.insert(1, LOOK)
    chosen.sort(key=lambda setting: sections.index(setting.metadata.get("section", LOOK)))

    def decorate(command: F) -> F:
        for setting in reversed(chosen):
            command = _flag(setting)(command)
        return command

    return decorate


def output_option(text: str, required: bool = True) -> Callable[[F], F]:
    """-o, as often as wanted, passed as `outputs`."""
    path = click.Path(readable=False)
    return click.option("-o", "--output", "outputs", multiple=True, required=required, type=path, help=text)


plan_only_option = click.option(
    "--plan-only",
    is_flag=True,
    help="Only write the plan to the work folder, for `tilehdr part` to run in a job array.",
)


def _flag(setting: Field[Any]) -> Callable[[F], F]:
    name, allowed, about = setting.name.replace("_", "-"), kinds(setting), setting.metadata
    details: dict[str, Any] = {"cls": Flag, "section": about.get("section", LOOK), "help": about["help"]}
    if bool in allowed:
        both_ways = f"--{name}/--no-{name}"
        return click.option(f"--{name}" if setting.default is False else both_ways, is_flag=True, **details)
    if setting.default is not None:
        details["help"] += f"  [default: {setting.default}]"
    if choices := about.get("choices"):
        kind: Any = click.Choice(choices, case_sensitive=False)
    else:
        kind = _PATHS.get(setting.name) or (str if str in allowed else int if int in allowed else float)
    if setting.name == "scheduler":  # which may be a file
        details["shell_complete"] = click.Path().shell_complete
    return click.option(f"--{name}", type=kind, metavar=about.get("metavar"), **details)
