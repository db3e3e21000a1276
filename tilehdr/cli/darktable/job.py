"""The process that the panel starts. It runs one job file, and stops when that file is deleted.

Warnings and errors go to standard error, as those of any command. Standard output has one event a line, its fields
percent-encoded and parted by tabs: `progress`, a fraction and a text; or `result`, an output and its frames.
"""

import os
import signal
import threading
import time
from collections.abc import Sequence
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import quote

import click

from tilehdr.cli.process import allow_scipy, prepare, quick_exit
from tilehdr.cli.terminal import Terminal, reported
from tilehdr.engine.observer import Observer
from tilehdr.errors import InputError
from tilehdr.formats.text import read_toml
from tilehdr.formatting import counted, time_text
from tilehdr.settings import Settings, extended

if TYPE_CHECKING:
    from tilehdr.batch.card import Card, Shot

_WATCH_EVERY = 0.2  # seconds


class _Panel(Observer):
    """Tells the panel of progress, and of each output as soon as it is there."""

    def __init__(self, terminal: Terminal, suffix: str) -> None:
        super().__init__()
        self._terminal, self._suffix = terminal, suffix
        self.frames_of: dict[str, Sequence[str]] = {}  # each output that is still to come
        self._done = 0.0

    def warn(self, message: str) -> None:
        super().warn(message)
        self._terminal.warn(message)

    def progress(self, stage: str, fraction: float, seconds_left: float | None) -> None:
        text = f"{stage} {fraction:.0%}"
        if seconds_left:  # The bar is for the whole job, and never goes back.
            self._done = max(self._done, self._terminal.elapsed / (self._terminal.elapsed + seconds_left))
            text += f", about {time_text(seconds_left)} left"
        _send("progress", str(round(100 * self._done)), text)
        self.send_results()

    def new_output(self, shots: Sequence["Shot"], kind: str = "") -> str:
        """A name beside the first frame that nothing has yet. It ends as a batch's results do, so none is a frame."""
        from tilehdr.batch.card import RESULT_MARK, name_of

        folder, stem = Path(shots[0].source).parent, Path(name_of(shots)).name + kind
        names = (f"{stem}{f'-{number}' if number > 1 else ''}{RESULT_MARK}.{self._suffix}" for number in count(1))
        paths = (str(folder / name) for name in names)
        # A sidecar that outlived its picture would hand its edits to the new one.
        output = next(path for path in paths if not (path in self.frames_of or _exists(path, f"{path}.xmp")))
        self.frames_of[output] = [shot.source for shot in shots]
        return output

    def send_results(self) -> None:
        for output in list(filter(_exists, self.frames_of)):
            _send("result", output, *self.frames_of.pop(output))


def _exists(*paths: str) -> bool:
    return any(map(os.path.lexists, paths))


def _send(*fields: str) -> None:
    print("\t".join(map(quote, fields)), flush=True)


def _shots_of(card: "Card") -> list["Shot"]:
    """Every frame, but no JPEG of a RAW file and no earlier result: a collapsed group selects those too."""
    from tilehdr.storage.sources import natural_order

    shots = [*card.strays, *(shot for bracket in card.brackets.values() for shot in bracket)]
    return sorted(shots, key=lambda shot: natural_order(shot.name))


def _warn_of_unused(card: "Card", panel: _Panel) -> None:
    from tilehdr.batch.card import RESULT_MARK

    stems = {Path(shot.name).stem for shot in _shots_of(card)}
    for name in card.others:
        if (stem := Path(name).stem) not in stems and not stem.endswith(RESULT_MARK):
            panel.warn(f"{name} is not used: it is no frame, or a lone picture among RAW files.")


def _merge(card: "Card", settings: Settings, panel: _Panel) -> None:
    from tilehdr.jobs.merge import merge

    shots = _shots_of(card)
    merge([shot.source for shot in shots], [panel.new_output(shots)], settings, panel)


def _merge_each(card: "Card", settings: Settings, panel: _Panel) -> None:
    from tilehdr.batch.planning import Batch, items_of
    from tilehdr.jobs.batch import merge_card

    if not card.brackets:
        raise InputError(
            f"No bracket was found in {counted(len(card.strays), 'frame')}. Use merge to take them as one."
        )
    for shot in card.strays:
        panel.warn(shot.fault or f"{shot.name} is in no bracket, and is not merged.")
    items = [replace(item, outputs=(panel.new_output(card.brackets[item.name]),)) for item in items_of(card, ".", ())]
    batch = Batch(card, items, str(Path(items[0].outputs[0]).parent), "nearby", settings)
    for item, outcome in zip(items, merge_card(batch, panel), strict=True):
        if outcome.error:
            panel.warn(f"{item.name} was not merged: {outcome.error}")


def _stitch(card: "Card", settings: Settings, panel: _Panel) -> None:
    from tilehdr.jobs.panorama import stitch
    from tilehdr.stitch.settings import PanoramaSettings

    allow_scipy()
    output = panel.new_output(_shots_of(card), "_panorama")
    del panel.frames_of[output]  # Only the result tells which of them are in it.
    positions = stitch(card, [output], extended(PanoramaSettings, settings), panel).positions
    panel.frames_of[output] = [source for position in positions for source in position]


_COMMANDS = {"merge": _merge, "batch": _merge_each, "panorama": _stitch}


def _interrupt_when_deleted(job: Path) -> None:
    """Lua can send no signal, but on every system it can delete a file."""

    def watch() -> None:
        while job.exists():
            time.sleep(_WATCH_EVERY)
        signal.raise_signal(signal.SIGINT)

    signal.signal(signal.SIGINT, signal.default_int_handler)  # darktable may have been started with it ignored
    threading.Thread(target=watch, name="cancel", daemon=True).start()


@click.command()
@click.argument("job", type=click.Path(path_type=Path))
@reported
def command(terminal: Terminal, job: Path) -> None:
    table = read_toml(job)
    _interrupt_when_deleted(job)
    from tilehdr.batch.card import read_selection

    panel = _Panel(terminal, table["format"])
    depth = "float" if table["format"] == "tif" else None  # linear light, not a finished picture
    settings = Settings(preset=table["preset"], strength=table["strength"], depth=depth)
    card = read_selection(table["input"], panel)
    _warn_of_unused(card, panel)
    try:
        _COMMANDS[table["command"]](card, settings, panel)
    finally:
        panel.send_results()


if __name__ == "__main__":
    prepare()
    with quick_exit():
        command(windows_expand_args=False)
