"""The `tilehdr` command. Its modules import heavy libraries only when they run."""

import json
from difflib import get_close_matches
from importlib import import_module
from typing import Any

import click

from tilehdr.cli.process import prepare, quick_exit

# In the order of the help. Most are a module of this package with a `command`.
COMMANDS = {
    "merge": "Merge one bracket, or stitched layers, into an HDR image.",
    "batch": "Find the brackets in a folder, and merge each.",
    "panorama": "Stitch the positions on a card into an HDR panorama.",
    "video": "Turn a sequence of alternating exposures into HDR video.",
    "render": "Develop a merged result again.",
    "info": "Show what is read and measured, and the plan.",
    "demo": "Simulate a bracket and merge it.",
    "darktable": "Add a panel to darktable, or remove it.",
    "run": "Run a TOML job file.",
    "part": "Run part of a planned job, as one task of a job array.",
    "status": "Show how far a planned or interrupted job is.",
    "finish": "Write a planned job's outputs, or list its missing parts.",
}

EXAMPLES = """\b
Examples:
  tilehdr demo
  tilehdr merge a.dng b.dng c.dng -o out.dng -o out.jpg
  tilehdr batch DCIM -o merged
  tilehdr panorama card -o pano.exr -o pano.jpg
  tilehdr video clip -o clip.mp4

`tilehdr COMMAND --help` lists a command's options.

Exit status: 0 done, 2 bad arguments or input, 1 anything else."""


class _Commands(click.Group):
    """Imports only the command that is asked for."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name in ("part", "status", "finish"):
            return getattr(import_module("tilehdr.cli.job_array"), f"{cmd_name}_command")
        return import_module(f"tilehdr.cli.{cmd_name}").command if cmd_name in COMMANDS else None

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        if args[0] not in COMMANDS and not args[0].startswith("-") and not ctx.resilient_parsing:
            meant = (get_close_matches(args[0], [*COMMANDS, "--help", "--version"]) or ["merge"])[0]
            ctx.fail(f"There is no command {args[0]!r}. Did you mean `tilehdr {meant}`?")
        return super().resolve_command(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        """Under --json, bad arguments are answered in JSON as every other failure is."""
        as_json = "--json" in ctx.args
        try:
            return super().invoke(ctx)
        except click.ClickException as error:
            if as_json:
                click.echo(json.dumps({"error": error.format_message(), "warnings": []}, indent=2))
            raise

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(COMMANDS.items()))


@click.group(
    "tilehdr",
    cls=_Commands,
    epilog=EXAMPLES,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
@click.version_option(package_name="tilehdr", message="%(prog)s %(version)s")
def cli() -> None:
    """Merge bracketed RAW files or JPEGs into denoised, ghost-free HDR images, at any size."""


def main() -> None:
    prepare()
    with quick_exit():
        # tilehdr expands wildcards itself, and knows that brackets are usually part of a name.
        cli(prog_name="tilehdr", windows_expand_args=False)
