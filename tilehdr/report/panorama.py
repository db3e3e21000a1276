"""One self-contained HTML page that shows a panorama's layout, seams and errors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape

import cv2
import numpy as np

from tilehdr.report.page import fill_page, table, warning_list
from tilehdr.report.pictures import data_url

Rows = Sequence[Sequence[object]]
_SEAM = (255, 60, 200)


@dataclass(frozen=True)
class PanoramaReport:
    title: str
    facts: str
    warnings: Sequence[str]
    picture: np.ndarray  # (y, x, 3) of uint8
    owners: np.ndarray  # (y, x): the number of the position that shows each pixel, or −1
    positions: Rows
    lenses: Rows
    overlaps: Rows
    seconds: Mapping[str, float]


def write_page(report: PanoramaReport, path: str) -> None:
    no_overlaps = "<p>The geometry is the project's, so no features were matched.</p>"
    fill_page(
        "panorama.html",
        path,
        title=escape(report.title),
        facts=escape(report.facts),
        warnings=warning_list(report.warnings),
        picture=data_url(report.picture),
        seams=data_url(_with_seams(report.picture, report.owners)),
        positions=table(("", "Position", "Yaw", "Pitch", "Roll", "Brighter by, EV", "Placed from"), report.positions),
        lenses=table(("Size", "Field of view", "Focal length, px", "a, b, c", "Corners, EV"), report.lenses),
        overlaps=table(("Between", "and", "Matches", "Error, px"), report.overlaps) if report.overlaps else no_overlaps,
        times=table(("Stage", "Seconds"), [(stage, f"{seconds:.1f}") for stage, seconds in report.seconds.items()]),
    )


def _with_seams(picture: np.ndarray, owners: np.ndarray) -> np.ndarray:
    """The picture with its seams drawn, and each position's number where it is farthest from them."""
    edges = cv2.morphologyEx(owners.astype(np.float32), cv2.MORPH_GRADIENT, np.ones((3, 3), np.uint8)) > 0
    drawn = np.where(edges[..., None], np.array(_SEAM, np.uint8), picture)
    room = cv2.distanceTransform(np.pad(~edges, 1).astype(np.uint8), cv2.DIST_L2, 3)[1:-1, 1:-1]
    order = np.argsort(-room, axis=None, kind="stable")
    for number, first in zip(*np.unique(owners.ravel()[order], return_index=True), strict=True):
        y, x = divmod(int(order[first]), owners.shape[1])
        size = min(float(room[y, x]) / 25, 1.0)
        if number >= 0 and size > 0.3:
            corner = (round(x - 10 * size * len(str(number))), round(y + 10 * size))
            cv2.rectangle(
                drawn, (2 * x - corner[0] + 3, 2 * y - corner[1] - 5), (corner[0] - 3, corner[1] + 5), (0, 0, 0), -1
            )
            cv2.putText(drawn, str(number), corner, cv2.FONT_HERSHEY_SIMPLEX, size, (255, 255, 255), 1, cv2.LINE_AA)
    return drawn
