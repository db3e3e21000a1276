"""One self-contained HTML page that shows what a merge did."""

import math
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from html import escape
from importlib.resources import files
from string import Template

import numpy as np

from tilehdr.develop.look import Look
from tilehdr.formatting import counted
from tilehdr.report.noise_chart import noise_chart
from tilehdr.report.pictures import Comparison, colour_scale, compare, heat_map
from tilehdr.report.response_chart import response_chart
from tilehdr.sensor.calibration import Calibration
from tilehdr.sensor.frame import Frame
from tilehdr.sensor.radiance import Radiance
from tilehdr.storage.destination import staged
from tilehdr.storage.sources import base_name


@dataclass(frozen=True)
class Report:
    """What the page shows. Lists and maps have an item for each frame; maps cover the image at any small size."""

    result: Radiance
    before: Radiance  # the reference frame alone, on the result's scale
    frames: Sequence[Frame]
    calibration: Calibration
    reference: int
    shifts: Sequence[float | None]  # how far the camera moved, in image pixels; None for a frame that was left out
    motion: np.ndarray  # (frame, y, x): how far things moved besides, in image pixels
    shares: np.ndarray  # (frame, y, x): each frame's part in the result
    warnings: Sequence[str]
    settings: Mapping[str, object]
    seconds: Mapping[str, float]  # that each stage took
    findings: Sequence[Sequence[str]] = ()  # how each frame differs from the reference, besides motion


def write_report(report: Report, path: str | os.PathLike[str], look: Look, *, workers: int = 1) -> None:
    whole, *crops = compare(report.result, report.before, report.motion, look, workers)
    times = {**report.seconds, "total": sum(report.seconds.values())}
    settings = [(name, value) for name, value in report.settings.items() if value is not None]
    farthest = max(float(np.percentile(np.nan_to_num(report.motion), 99.9)), 1)
    fill_page(
        "page.html",
        path,
        title=escape(_name(report, report.reference)),
        facts=escape(_facts(report)),
        warnings=warning_list(report.warnings),
        whole=_slider(whole),
        crops="".join(map(_slider, crops)),
        frames=_frame_table(report) + _findings(report),
        noise=_noise_charts(report),
        response=_response(report.frames[report.reference]),
        scale=colour_scale(),
        shares=_maps(report, report.shares, range(len(report.frames))),
        farthest=f"{farthest:.1f}",
        motion=_maps(report, report.motion / farthest, _aligned(report)) or "<p>No other frame was aligned.</p>",
        settings=table(("Setting", "Value"), settings),
        times=table(("Stage", "Seconds"), [(stage, f"{seconds:.1f}") for stage, seconds in times.items()]),
    )


def fill_page(body: str, path: str | os.PathLike[str], **html: str) -> None:
    """Write the head that all reports share, and the template `body`."""
    template = Template("".join((files("tilehdr.report") / name).read_text("utf-8") for name in ("head.html", body)))
    with staged(path) as draft:
        draft.write_text(template.substitute(html), "utf-8", errors="replace")


def warning_list(warnings: Sequence[str]) -> str:
    items = "".join(f"<li>{escape(warning)}</li>" for warning in warnings)
    return f'<ul id="warnings">{items}</ul>' if items else ""


def _name(report: Report, index: int) -> str:
    frame = report.frames[index]
    return base_name(frame.source) + (f", image {frame.page}" if frame.page else "")


def _facts(report: Report) -> str:
    (height, width), camera = report.result.shape, report.result.camera
    facts = [counted(len(report.frames), "frame"), f"{width:,} × {height:,} pixels"]
    facts += [f"{camera.make} {camera.model}".strip(), camera.tags.get("LensModel", ""), camera.tags.get("Artist", "")]
    return " · ".join(str(fact) for fact in facts if fact)


def _slider(pair: Comparison) -> str:
    return (
        f'<figure><div class="slider"><img alt="Result" src="{pair.after}">'
        f'<img alt="Reference frame" class="before" src="{pair.before}"><span class="divider"></span>'
        '<input type="range" aria-label="Reference frame on the left, result on the right"></div>'
        f"<figcaption>{escape(pair.caption)}</figcaption></figure>"
    )


def table(heads: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    head = "".join(f"<th>{name}</th>" for name in heads)
    body = "".join(f"<tr>{''.join(f'<td>{escape(str(cell))}</td>' for cell in row)}</tr>" for row in rows)
    return f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"


def _frame_table(report: Report) -> str:
    rows = [_frame_row(report, index) for index in range(len(report.frames))]
    return table(list(rows[0]), [list(row.values()) for row in rows])


def _findings(report: Report) -> str:
    lines = [f"{_name(report, index)}: {'; '.join(own)}." for index, own in enumerate(report.findings) if own]
    return f'<ul id="findings">{"".join(f"<li>{escape(line)}</li>" for line in lines)}</ul>' if lines else ""


def _frame_row(report: Report, index: int) -> dict[str, object]:
    frame, models, evidence = report.frames[index], report.calibration.models, report.calibration.evidence
    shift = "not aligned" if report.shifts[index] is None else f"{report.shifts[index]:.1f} px"
    return {
        "": index,
        "Frame": _name(report, index),
        "Time": _shutter(frame.seconds),
        "ISO": f"{frame.iso:g}" if frame.iso else "–",
        "Aperture": f"f/{frame.f_number:.3g}" if frame.f_number else "–",
        "Stated EV": _stops(evidence[index].stated_exposure, evidence[report.reference].stated_exposure),
        "EV used": _stops(models[index].exposure, models[report.reference].exposure),
        "Taken as": evidence[index].exposure_source,
        "Clips at": f"{min(models[index].clip):.5g}",
        "Share": f"{np.nanmean(report.shares[index]):.0%}",
        "Camera moved": "reference" if index == report.reference else shift,
    }


def _stops(exposure: float | None, reference: float | None) -> str:
    return f"{math.log2(exposure / reference):+.2f}" if exposure and reference else "–"


def _shutter(seconds: float | None) -> str:
    if not seconds:
        return "–"
    return f"1/{1 / seconds:.0f} s" if seconds < 0.3 else f"{seconds:.3g} s"


def _noise_charts(report: Report) -> str:
    """A chart for each group of frames that share a noise curve."""
    calibration = report.calibration
    groups: dict[tuple, list[int]] = {}
    for index, model in enumerate(calibration.models):
        groups.setdefault((model.gain, model.read_variance), []).append(index)
    sources = {"frames": "measured", "profile": "from the DNG's profile", "assumed": "assumed"}
    charts = []
    for members in groups.values():
        model, evidence = calibration.models[members[0]], calibration.evidence[members[0]]
        frames = "All frames" if len(groups) == 1 else f"Frames {', '.join(map(str, members))}"
        caption = f"{frames}: {sources.get(evidence.noise_source, evidence.noise_source)}"
        chart = noise_chart(model, calibration.layout, evidence.noise_points)
        charts.append(f"<figure>{chart}<figcaption>{escape(caption)}</figcaption></figure>")
    return "".join(charts)


def _response(frame: Frame) -> str:
    if not frame.response:
        return ""
    figure = f"<figure>{response_chart(frame.response)}<figcaption>{frame.response.origin}</figcaption></figure>"
    return f'<h2>Response curve</h2><div class="row" id="response">{figure}</div>'


def _aligned(report: Report) -> list[int]:
    return [index for index, shift in enumerate(report.shifts) if shift is not None and index != report.reference]


def _maps(report: Report, maps: np.ndarray, frames: Iterable[int]) -> str:
    """A figure for each of these frames, from values of 0 to 1."""
    orientation = report.result.camera.orientation
    return "".join(
        f'<figure><img alt="Map of frame {index}" src="{heat_map(maps[index], orientation)}">'
        f"<figcaption>{index} · {escape(_name(report, index))}</figcaption></figure>"
        for index in frames
    )
