"""The project stage: a placement as a Hugin project, and small pictures of the frames that Hugin cannot open."""

import os
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from math import degrees
from pathlib import PurePath

import numpy as np

from tilehdr.batch.series import light_of
from tilehdr.box import Box
from tilehdr.develop.look import Look
from tilehdr.engine.output_manifest import is_written, write_once
from tilehdr.formats.pto import line, quoted
from tilehdr.stitch.plan import PanoramaPlan, Placement
from tilehdr.stitch.positions import Position
from tilehdr.stitch.settings import PROJECTIONS
from tilehdr.stitch.view import angles_of, rescaled
from tilehdr.storage import sources
from tilehdr.storage.destination import staged
from tilehdr.storage.work_store import WorkStore
from tilehdr.writers.outputs import write_output

_SIDE = 1600  # of a small picture, at most


def targets(placement: Placement, project: str) -> dict[str, Position | None]:
    """The small pictures, each with its position, and then the project."""
    pairs = zip(_pictures(placement, project), placement.positions, strict=True)
    return {path: position for path, position in pairs if not _opens(position)} | {project: None}


def project_part(store: WorkStore, part: int) -> None:
    plan = PanoramaPlan.of(store)
    path, position = list(targets(plan.placement, str(plan.settings.save_project)).items())[part]

    def write() -> None:
        if position is None:
            with staged(path) as draft:
                draft.write_text(project_text(plan.placement, path), "utf-8", "surrogateescape")
            return
        light = light_of(position.frame, plan.settings)
        camera = replace(light.camera, orientation=position.orientation, pixel_aspect=1.0)
        look = Look(tone="gamma", max_side=max(_stated_shape(position)))
        write_output(replace(light, camera=camera), path, look, neutral=plan.scale.neutral)

    write_once(store, path, plan.settings, write)


def missing_parts(store: WorkStore) -> list[int]:
    plan = PanoramaPlan.of(store)
    paths = targets(plan.placement, str(plan.settings.save_project))
    return [part for part, path in enumerate(paths) if not is_written(store, path, plan.settings)]


def project_text(placement: Placement, project: str) -> str:
    canvas, pictures = placement.canvas, _pictures(placement, project)
    size = {"w": canvas.whole[1], "h": canvas.whole[0], "v": canvas.span, "E": 0, "R": 0}
    crop = {} if canvas.crop == Box.of(canvas.whole) else {"S": _sides(*canvas.crop)}
    head = line("p", f=PROJECTIONS.index(canvas.projection), **size, **crop, n='"TIFF_m c:LZW r:CROP"')
    lines, masks, scales = ["# hugin project file", "#hugin_ptoversion 2", head, "m i0"], [], []
    first_with: dict[object, int] = {}
    for number, view in enumerate(placement.views):
        shape = _stated_shape(placement.positions[view.position])
        scales.append(scale := max(shape) / max(view.lens.shape))
        lens = view.lens.resized(shape, scale)
        optics: dict[str, float | str] = dict(
            zip("vabcde", (degrees(lens.field_of_view), *lens.distortion, *lens.shift), strict=True)
        )
        if (first := first_with.setdefault(lens, number)) != number:
            optics = dict.fromkeys(optics, f"={first}")
        optics |= dict(zip("ypr", map(degrees, angles_of(view.rotation)), strict=True))
        is_round = view.crop is not None and len(view.crop) > 4
        if view.crop is not None:
            corners = rescaled(view.crop, scale)
            optics["S"] = _sides(*corners.min(axis=0)[::-1], *(corners.max(axis=0)[::-1] + 1))
        kind, name = 2 if is_round else 3 if lens.fisheye else 0, quoted(_relative(pictures[view.position], project))
        lines.append(line("i", w=shape[1], h=shape[0], f=kind, **optics, Eev=0, n=name))
        for meaning, polygons in enumerate((view.excluded, view.included)):
            for polygon in polygons:
                numbers = " ".join(f"{value:.2f}" for value in ((polygon + 0.5) * scale).ravel())
                masks.append(line("k", i=number, t=meaning, p=f'"{numbers}"'))
    lines += [f"v y{number} p{number} r{number}" for number in range(1, len(placement.views))] + ["v"]
    for overlap in placement.overlaps:
        for own, other in rescaled(overlap.points, np.array([[scales[overlap.first]], [scales[overlap.second]]])).round(
            3
        ):
            lines.append(line("c", n=overlap.first, N=overlap.second, x=own[0], y=own[1], X=other[0], Y=other[1], t=0))
    return "\n".join([*lines, *masks, ""])


def _opens(position: Position) -> bool:
    """Whether Hugin shows the reference frame as it is stitched."""
    frame = position.frame
    is_plain = frame.reader in ("JPEG", "PNG", "TIFF") and not frame.layout.is_mosaic and not frame.page
    return is_plain and position.orientation == 1 and not sources.is_url(frame.source)


def _pictures(placement: Placement, project: str) -> list[str]:
    """The file that stands for each position. Frames of one name keep the names of their folders."""
    paths = [PurePath(position.frame.source) for position in placement.positions]
    uses = Counter(path.stem.casefold() for path in paths)
    names = [f"{path.parent.name}/" * (uses[path.stem.casefold()] > 1) + f"{path.stem}.png" for path in paths]
    return [
        position.frame.source if _opens(position) else sources.join(sources.parent(project), name)
        for position, name in zip(placement.positions, names, strict=True)
    ]


def _stated_shape(position: Position) -> tuple[int, int]:
    """Of a small picture: that whose shorter side needs the least rounding."""
    shape = np.array(position.shape)
    if _opens(position) or shape.max() <= _SIDE:
        return position.shape
    sizes = np.arange(_SIDE, _SIDE // 2, -1)[:, None] * shape / shape.max()
    height, width = np.rint(sizes[np.abs(sizes - np.rint(sizes)).sum(axis=1).round(6).argmin()])
    return int(height), int(width)


def _relative(path: str, project: str) -> str:
    if sources.is_url(project):
        return path.removeprefix(f"{sources.parent(project)}/")
    with suppress(ValueError):  # on another drive
        return PurePath(os.path.relpath(path, sources.parent(project))).as_posix()
    return path


def _sides(top: float, left: float, bottom: float, right: float) -> str:
    return ",".join(str(round(side)) for side in (left, right, top, bottom))
