"""`tilehdr info`."""

from collections.abc import Sequence
from dataclasses import fields
from math import log2
from statistics import fmean
from typing import TYPE_CHECKING, Any

import click

from tilehdr.cli.options import Command, options_of, output_option
from tilehdr.cli.terminal import Terminal, reported
from tilehdr.develop.look import Look
from tilehdr.formatting import counted, size_text, time_text
from tilehdr.settings import Settings

if TYPE_CHECKING:
    from tilehdr.jobs.info import Findings
    from tilehdr.sensor.frame import Frame

_UNUSED = {"report", "keep_work", "scheduler", "overwrite", *(setting.name for setting in fields(Look))}


@click.command("info", cls=Command)
@click.argument("frames", metavar="FRAME...", nargs=-1, required=True, type=click.Path(readable=False))
@output_option("Plan for this output. Nothing is written.", required=False)
@options_of(Settings, without=_UNUSED)
@reported
def command(terminal: Terminal, frames: Sequence[str], outputs: Sequence[str], **options: Any) -> None:
    """Show what a bracket's files state, what its pixels show, where they disagree, and the plan of its merge.

    \b
    Example:
      tilehdr info a.dng b.dng c.dng
    """
    from tilehdr.jobs.info import examine

    findings = examine(frames, outputs, Settings(**options), terminal)
    terminal.summary(_data(findings), "\n".join(_lines(findings)), asked_for=True)


def _data(findings: "Findings") -> dict[str, Any]:
    from tilehdr.serialise import to_plain

    plan, measured = findings.plan, findings.measured
    calibration, planned = measured.calibration, plan.schedule
    each = zip(measured.frames, calibration.models, calibration.evidence, measured.shifts(plan), strict=True)
    frames = [
        {
            "file": frame.source,
            "read": {
                **{name: getattr(frame, name) for name in ("reader", "seconds", "iso", "f_number", "black", "white")},
                "exposure": evidence.stated_exposure,
            },
            "measured": {
                **{name: getattr(model, name) for name in ("exposure", "black", "clip", "gain", "read_variance")},
                "exposure_source": evidence.exposure_source,
                "noise_source": evidence.noise_source,
                "shift": shift,
            },
        }
        for frame, model, evidence, shift in each
    ]
    reference = measured.frames[measured.reference]
    camera, response = reference.camera, reference.response
    return to_plain(
        {
            "width": plan.frames[0].shape[1],
            "height": plan.frames[0].shape[0],
            "pattern": plan.layout.colours,
            "camera": {"make": camera.make, "model": camera.model, "orientation": camera.orientation},
            "reference": measured.reference,
            "frames": frames,
            "encoding": reference.encoding,
            "response": response and {"source": response.source, "light": response.light},
            "disagreements": findings.disagreements,
            "plan": {
                "memory": planned.memory,
                "scratch": planned.scratch,
                "seconds": planned.wall_seconds,
                "tile": planned.tile * plan.layout.period,
                "halo": plan.halo * plan.layout.period,
                "workers": planned.at_once["fuse"],
                "parts": findings.parts,
            },
        }
    )


def _lines(findings: "Findings") -> list[str]:
    plan, measured = findings.plan, findings.measured
    camera, (height, width) = measured.frames[measured.reference].camera, plan.frames[0].shape
    facts = [camera.name, f"{width} × {height}", plan.layout.colours]
    schedule = plan.schedule
    scratch = f"{size_text(schedule.scratch)} of" if schedule.scratch else "no"
    parts = ", ".join(f"{stage} {count}" for stage, count in findings.parts.items())
    return [
        ", ".join(filter(None, facts)),
        "",
        *_frame_tables(findings),
        *_response_table(measured.frames[measured.reference]),
        "",
        *(findings.disagreements or ["The pixels contradict nothing that the files state."]),
        "",
        f"Plan: up to {size_text(schedule.memory)} of memory, {scratch} scratch disk, "
        f"roughly {time_text(schedule.wall_seconds)} on {counted(schedule.at_once['fuse'], 'thread')}.",
        f"Tiles of {schedule.tile * plan.layout.period} pixels. Parts: {parts}.",
    ]


def _frame_tables(findings: "Findings") -> list[str]:
    from tilehdr.jobs.info import levels_text
    from tilehdr.storage.sources import base_name

    measured, models = findings.measured, findings.measured.calibration.models
    shifts = measured.shifts(findings.plan)
    read: list[tuple[str, ...]] = [("Read", "seconds", "ISO", "f-number", "black", "white")]
    found: list[tuple[str, ...]] = [("Measured", "EV", "black", "clips at", "gain", "read noise", "moved")]
    for index, (frame, model, shift) in enumerate(zip(measured.frames, models, shifts, strict=True)):
        name = f"{index} {base_name(frame.source)}"
        settings = (_setting_text(value) for value in (frame.seconds, frame.iso, frame.f_number))
        levels = (levels_text(each) if each else "-" for each in (frame.black, frame.white))
        read.append((name, *settings, *levels))
        moved = "reference" if index == measured.reference else "unaligned" if shift is None else f"{shift:.1f} px"
        stops = f"{log2(model.exposure / models[measured.reference].exposure):+.2f}"
        noise = f"{fmean(model.gain):.3g}", f"{fmean(model.read_variance) ** 0.5:.3g}"
        found.append((name, stops, levels_text(model.black), levels_text(model.clip), *noise, moved))
    return [*_table(read), "", *_table(found)]


def _response_table(frame: "Frame") -> list[str]:
    if not frame.response:
        return [] if frame.encoding == "linear" else ["", f"Response curve: {frame.encoding}, as stated."]
    codes, light = (4, 8, 16, 32, 64, 96, 128, 160, 192, 224, 240, 255), frame.response.light
    stops = (f"{log2(light[code]):.2f}" if light[code] else "-" for code in codes)
    return ["", f"Response curve: {frame.response.origin}.", *_table([("Code", *map(str, codes)), ("EV", *stops)])]


def _setting_text(value: float | None) -> str:
    if not value:
        return "-"
    return f"{value:.0f}" if value >= 1000 else f"{value:.4g}"


def _table(rows: Sequence[Sequence[str]]) -> list[str]:
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return ["  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]) for row in rows]
