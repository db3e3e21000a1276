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
from tilehdr.formats.sources import base_name
from tilehdr.report.noise_chart import noise_chart
from tilehdr.report.pictures import Comparison, colour_scale, compare, heat_map
from tilehdr.sensor.calibration import Calibration
from tilehdr.sensor.frame import Frame
from tilehdr.sensor.radiance import Radiance
from tilehdr.words import counted
from tilehdr.writers.destination import staged


@dataclass(frozen=True)
class Report:
    """What the page shows. Lists and maps have an item for each frame; maps cover the image at any small size."""

    result: Radiance
    before: Radiance  # the reference frame alone, on the result's scale
    frames: Sequence[Frame]
    calibration: Calibration
    reference: int
    motion: np.ndarray  # (frame, y, x): how far each frame was moved, in image pixels
    shares: np.ndarray  # (frame, y, x): each frame's part in the result
    aligned: Sequence[bool]
    warnings: Sequence[str]
    settings: Mapping[str, object]
    seconds: Mapping[str, float]  # that each stage took


def write_report(report: Report, path: str | os.PathLike[str], look: Look, *, workers: int = 1) -> None:
    whole, *crops = compare(report.result, report.before, report.motion, look, workers)
    (height, width), camera = report.result.shape, report.result.camera
    facts = [counted(len(report.frames), "frame"), f"{width:,} × {height:,} pixels"]
    facts += [f"{camera.make} {camera.model}".strip(), camera.tags.get("LensModel", ""), camera.tags.get("Artist", "")]
    warnings = "".join(f"<li>{escape(warning)}</li>" for warning in report.warnings)
    times = {**report.seconds, "total": sum(report.seconds.values())}
    settings = [(name, value) for name, value in report.settings.items() if value is not None]
    template = Template((files("tilehdr.report") / "page.html").read_text("utf-8"))
    page = template.substitute(
        title=escape(_name(report, report.reference)),
        facts=escape(" · ".join(str(fact) for fact in facts if fact)),
        warnings=f'<ul id="warnings">{warnings}</ul>' if warnings else "",
        whole=_slider(whole),
        crops="".join(map(_slider, crops)),
        frames=_frame_table(report),
        noise=_noise_charts(report),
        scale=colour_scale(),
        shares=_maps(report, report.shares, 1, range(len(report.frames))),
        farthest=f"{_farthest(report):.1f}",
        motion=_maps(report, report.motion, _farthest(report), _moved(report)) or "<p>No frame was moved.</p>",
        settings=_table(("Setting", "Value"), settings),
        times=_table(("Stage", "Seconds"), [(stage, f"{seconds:.1f}") for stage, seconds in times.items()]),
    )
    with staged(path) as draft:
        draft.write_text(page, "utf-8", errors="replace")


def _name(report: Report, index: int) -> str:
    frame = report.frames[index]
    return base_name(frame.source) + (f", image {frame.page}" if frame.page else "")


def _slider(pair: Comparison) -> str:
    return (
        f'<figure><div class="slider"><img alt="Result" src="{pair.after}">'
        f'<img alt="Reference frame" class="before" src="{pair.before}"><span class="divider"></span>'
        '<input type="range" aria-label="Reference frame on the left, result on the right"></div>'
        f"<figcaption>{escape(pair.caption)}</figcaption></figure>"
    )


def _table(heads: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    head = "".join(f"<th>{name}</th>" for name in heads)
    body = "".join(f"<tr>{''.join(f'<td>{escape(str(cell))}</td>' for cell in row)}</tr>" for row in rows)
    return f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"


def _frame_table(report: Report) -> str:
    responses, evidence = report.calibration.responses, report.calibration.evidence

    def stops(exposure: float | None, reference: float | None) -> str:
        return f"{math.log2(exposure / reference):+.2f}" if exposure and reference else "–"

    rows = [
        (
            index,
            _name(report, index),
            _shutter(frame.seconds),
            f"{frame.iso:g}" if frame.iso else "–",
            f"f/{frame.f_number:.3g}" if frame.f_number else "–",
            stops(evidence[index].stated_exposure, evidence[report.reference].stated_exposure),
            stops(responses[index].exposure, responses[report.reference].exposure),
            evidence[index].exposure_source,
            f"{min(responses[index].clip):.5g}",
            f"{np.nanmean(report.shares[index]):.0%}",
            "reference" if index == report.reference else "" if report.aligned[index] else "not aligned",
        )
        for index, frame in enumerate(report.frames)
    ]
    heads = ("", "Frame", "Time", "ISO", "Aperture", "Stated EV", "EV used", "Taken as", "Clips at", "Share", "")
    return _table(heads, rows)


def _shutter(seconds: float | None) -> str:
    if not seconds:
        return "–"
    return f"1/{1 / seconds:.0f} s" if seconds < 0.3 else f"{seconds:.3g} s"


def _noise_charts(report: Report) -> str:
    """A chart for each group of frames that share a noise curve."""
    calibration = report.calibration
    groups: dict[tuple, list[int]] = {}
    for index, response in enumerate(calibration.responses):
        groups.setdefault((response.gain, response.read_variance), []).append(index)
    sources = {"frames": "measured", "profile": "from the DNG's profile", "assumed": "assumed"}
    charts = []
    for members in groups.values():
        response, evidence = calibration.responses[members[0]], calibration.evidence[members[0]]
        frames = "All frames" if len(groups) == 1 else f"Frames {', '.join(map(str, members))}"
        caption = f"{frames}: {sources.get(evidence.noise_source, evidence.noise_source)}"
        chart = noise_chart(response, calibration.layout, evidence.noise_points)
        charts.append(f"<figure>{chart}<figcaption>{escape(caption)}</figcaption></figure>")
    return "".join(charts)


def _moved(report: Report) -> list[int]:
    return [index for index, aligned in enumerate(report.aligned) if aligned and index != report.reference]


def _farthest(report: Report) -> float:
    return max(float(np.percentile(np.nan_to_num(report.motion), 99.9)), 1)


def _maps(report: Report, maps: np.ndarray, top: float, frames: Iterable[int]) -> str:
    orientation = report.result.camera.orientation
    return "".join(
        f'<figure><img alt="Map of frame {index}" src="{heat_map(maps[index] / top, orientation)}">'
        f"<figcaption>{index} · {escape(_name(report, index))}</figcaption></figure>"
        for index in frames
    )
