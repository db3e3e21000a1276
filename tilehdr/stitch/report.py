"""Gather from a panorama's store what its report shows."""

from math import degrees, log

import cv2
import numpy as np

from tilehdr.box import Box
from tilehdr.develop.picture import thumbnail
from tilehdr.engine.runner import Timing
from tilehdr.report.panorama import PanoramaReport, write_page
from tilehdr.settings import look_of
from tilehdr.stitch.blend import layers_of
from tilehdr.stitch.plan import TILE, PanoramaPlan
from tilehdr.stitch.stages import Evening, radiance_of, sources_near
from tilehdr.stitch.view import angles_of, mesh
from tilehdr.storage.work_store import WorkStore

_SIDE = 2000


def write_panorama_report(store: WorkStore, path: str) -> None:
    plan, evening = PanoramaPlan.of(store), Evening.of(store)
    placement, look = plan.placement, look_of(plan.settings)
    picture = thumbnail(radiance_of(store), look, _SIDE, plan.at_once["export"])
    names = [placement.positions[view.position].name for view in placement.views]
    how = "project" if plan.settings.project else "features"
    positions = [
        (
            number,
            name,
            *(f"{degrees(angle):.2f}°" for angle in angles_of(view.rotation)),
            f"{gain / log(2):+.2f}",
            "shooting grid" if name in placement.from_grid else how,
        )
        for number, (name, view, gain) in enumerate(zip(names, placement.views, evening.gains[:, 1], strict=True))
    ]
    corners = {view.lens: corner for view, corner in zip(placement.views, evening.corners, strict=True)}
    lenses = [
        (
            f"{lens.shape[1]} × {lens.shape[0]}",
            f"{degrees(lens.field_of_view):.2f}°",
            f"{lens.focal:.1f}",
            ", ".join(f"{term:.4f}" for term in lens.distortion),
            f"{corner / log(2):+.2f}",
        )
        for lens, corner in corners.items()
    ]
    worst_first = sorted(placement.overlaps, key=lambda each: -each.error)
    overlaps = [(names[each.first], names[each.second], each.matches, f"{each.error:.2f}") for each in worst_first]
    height, width = plan.canvas.shape
    report = PanoramaReport(
        title=names[0],
        facts=f"{len(placement.positions):,} positions · {plan.canvas.projection} · {width:,} × {height:,} pixels",
        warnings=plan.warnings,
        picture=picture,
        owners=cv2.resize(_owners(store, picture.shape[1]), picture.shape[1::-1], interpolation=cv2.INTER_NEAREST),
        positions=positions,
        lenses=lenses,
        overlaps=overlaps,
        seconds=(store.reread("timing", Timing) or Timing({})).seconds,
    )
    write_page(report, path)


def _owners(store: WorkStore, width: int) -> np.ndarray:
    """The view that shows each pixel of a canvas of about this width, or −1."""
    plan = PanoramaPlan.of(store)
    canvas = plan.canvas.scaled(min(width / plan.canvas.shape[1], 1))
    numbers = {id(view): number for number, view in enumerate(plan.placement.views)}
    owners, best = np.full(canvas.shape, -1, np.int32), np.full(canvas.shape, -9e3, np.float32)
    for tile in Box.of(canvas.shape).tiles(TILE // 2):
        for layer in layers_of(canvas, tile, sources_near(store, canvas.rays(mesh(tile, 8)), 8 / canvas.focal)):
            leads = layer.claim > best[tile.slices][layer.box.slices]
            best[tile.slices][layer.box.slices][leads] = layer.claim[leads]
            owners[tile.slices][layer.box.slices][leads] = numbers[id(layer.source.view)]
    return owners
