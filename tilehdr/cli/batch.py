"""`tilehdr batch`."""

from collections import Counter
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import click

from tilehdr.cli.options import Command, options_of, plan_only_option
from tilehdr.cli.terminal import Terminal, reported
from tilehdr.errors import InputError
from tilehdr.formats.limits import MAX_FRAMES
from tilehdr.formatting import counted
from tilehdr.settings import Settings

if TYPE_CHECKING:
    from tilehdr.batch.card import Card, Shot
    from tilehdr.batch.merging import BracketOutcome
    from tilehdr.batch.planning import Batch, BatchItem


@click.command("batch", cls=Command)
@click.argument("folder", type=click.Path(readable=False))
@click.option("-o", "--output", type=click.Path(readable=False), metavar="FOLDER", help="Where the results go.")
@click.option(
    "--format",
    "formats",
    multiple=True,
    default=["dng"],
    metavar="SUFFIX",
    help="What to write for each bracket: dng, exr, tif, jpg and so on. May be repeated.  [default: dng]",
)
@click.option("--size", type=click.IntRange(1, MAX_FRAMES), metavar="N", help="Take every N frames as a bracket.")
@click.option(
    "--match",
    type=click.Choice(("nearby", "all", "none"), case_sensitive=False),
    default="nearby",
    help="Which brackets of a camera share one scale and white balance: those that follow within 15 minutes at one "
    "focal length, all, or none.  [default: nearby]",
)
@click.option("--dry-run", is_flag=True, help="Only show the brackets that were found.")
@plan_only_option
@options_of(Settings, without=("report",))
@reported
def command(
    terminal: Terminal,
    folder: str,
    output: str | None,
    formats: Sequence[str],
    size: int | None,
    match: str,
    dry_run: bool,
    plan_only: bool,
    **options: Any,
) -> None:
    """Find the brackets in FOLDER and below it, and merge each. A second run skips those that are finished.

    \b
    Examples:
      tilehdr batch DCIM --dry-run
      tilehdr batch DCIM -o merged --format dng --format jpg
      tilehdr batch panorama -o positions --size 5 --match all --format exr
    """
    from tilehdr.batch.card import read_card
    from tilehdr.batch.planning import Batch, items_of
    from tilehdr.cli.job_array import show_status
    from tilehdr.formats.quantities import parse_exposures
    from tilehdr.jobs.batch import merge_card, plan_batch
    from tilehdr.jobs.lifecycle import plan_job
    from tilehdr.readers.recognise import Headerless
    from tilehdr.storage.paths import absolute

    if output is None and not dry_run:
        raise click.UsageError("Missing option '-o' / '--output'.")
    settings, output = Settings(**options), output or "."
    if settings.exposures:
        size = size or len(parse_exposures(settings.exposures))
    card = read_card(absolute(folder), size, terminal, Headerless.parse(settings.raw_size, settings.packing))
    batch = Batch(card, items_of(card, output, formats), output, match, settings)
    if dry_run:
        _show_grouping(terminal, batch)
    elif not batch.items:
        faults = "".join(f"\n{shot.fault}" for shot in card.strays if shot.fault)
        raise InputError(
            f"{folder}: no bracket was found in {counted(len(card.strays), 'frame')}. "
            f"--dry-run shows their exposures; --size N takes every N as a bracket.{faults}"
        )
    elif plan_only:
        show_status(terminal, plan_job(partial(plan_batch, batch, 1), settings, terminal))
    else:
        _show_outcomes(terminal, batch, merge_card(batch, terminal))


def _show_grouping(terminal: Terminal, batch: "Batch") -> None:
    from tilehdr.batch.series import find_series

    card, items = batch.card, batch.items
    all_series = find_series(card.brackets, batch.match)
    series = {name: number for number, names in enumerate(all_series, 1) for name in names}
    lines = []
    for name, shots in card.brackets.items():
        lines += [f"{name} (series {series.get(name, '?')})", *map(_shot_line, shots)]
    if card.strays:
        lines += ["In no bracket", *map(_shot_line, card.strays)]
    lines.append(f"{counted(len(items), 'bracket')}, {_rest(card)}.")
    brackets = [_item_data(item) | {"series": series.get(item.name)} for item in items]
    terminal.summary({"brackets": brackets, **_rest_data(card)}, "\n".join(lines), asked_for=True)


def _shot_line(shot: "Shot") -> str:
    if not shot.frames:
        return f"  {shot.fault}"
    if len(shot.frames) > 1:
        return f"  {shot.name}  {counted(len(shot.frames), 'frame')}"
    frame, said = shot.frames[0], []
    if frame.seconds:
        said.append(f"1/{1 / frame.seconds:.0f} s" if frame.seconds < 0.3 else f"{round(frame.seconds, 2):g} s")
    if frame.f_number:
        said.append(f"f/{frame.f_number:.2g}")
    if frame.iso:
        said.append(f"ISO {frame.iso:.0f}")
    return f"  {shot.name}  {'  '.join(said) or 'no exposure stated'}"


def _show_outcomes(terminal: Terminal, batch: "Batch", outcomes: Sequence["BracketOutcome"]) -> None:
    card, items = batch.card, batch.items
    pairs = list(zip(items, outcomes, strict=True))
    errors = [f"{item.name} was not merged: {outcome.error}" for item, outcome in pairs if outcome.error]
    errors += [shot.fault for shot in card.strays if shot.fault]
    for error in errors:
        terminal.warn(error)
    counts = Counter(outcome.status for outcome in outcomes)
    lines = [f"Wrote {output}" for item, outcome in pairs if outcome.status == "merged" for output in item.outputs]
    lines += [f"In no bracket: {shot.name}" for shot in card.strays]
    lines.append(
        f"{counted(len(items), 'bracket')}: {counts['merged']} merged, {counts['skipped']} skipped as finished, "
        f"{counts['refused'] + counts['failed']} failed; {_rest(card)}; {terminal.elapsed:.1f} s."
    )
    brackets = [_item_data(item) | vars(outcome) for item, outcome in pairs]
    terminal.summary({"brackets": brackets, **_rest_data(card)}, "\n".join(lines))
    if errors:
        raise click.exceptions.Exit(1 if counts["failed"] else 2)


def _item_data(item: "BatchItem") -> dict[str, Any]:
    return {"name": item.name, "frames": item.sources, "outputs": item.outputs}


def _rest(card: "Card") -> str:
    return f"{counted(len(card.strays), 'stray frame')}, {counted(len(card.others), 'other file')}"


def _rest_data(card: "Card") -> dict[str, Any]:
    return {"strays": [shot.source for shot in card.strays], "others": card.others}
