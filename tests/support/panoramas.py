"""Simulated panoramas: placed straight from arrays, or written as cards and judged against their truth."""

from dataclasses import replace

import cv2
import numpy as np
import OpenEXR

from tilehdr.batch.card import Shot
from tilehdr.box import Box
from tilehdr.develop.colour import encode
from tilehdr.formats.pto import read_project
from tilehdr.sensor.frame import Camera, Frame
from tilehdr.sensor.layout import Layout
from tilehdr.stitch.blend import Source, blend_tile
from tilehdr.stitch.canvas import canvas_for
from tilehdr.stitch.matching import detect
from tilehdr.stitch.placing import place_features
from tilehdr.stitch.plan import Placement
from tilehdr.stitch.positions import Position
from tilehdr.stitch.project import canvas_of
from tilehdr.stitch.reduced import Reduced
from tilehdr.stitch.saving import project_text
from tilehdr.stitch.stages import even_out
from tilehdr.stitch.view import angle_between, bearings, overlapping

SKY = np.array([0.03, 0.04, 0.06], np.float32)
PROJECT = """# hugin project file
#hugin_ptoversion 2
p f2 w2000 h1000 v360  k0 E11.2 R0 S100,1900,200,800 n"TIFF_m c:LZW r:CROP"
m i0

# image lines
#-hugin  cropFactor=1.5
i w600 h400 f0 v60 Ra0 Rb0 Rc0 Rd0 Re0 Eev11 Er1 Eb1 r3 p10 y-20 TrX0 TrY0 TrZ0 Tpy0 Tpp0 j0 a0.01 b-0.03 c0.02 \
d7 e-4.5 g0 t0 Va1 Vb0 Vc0 Vd0 Vx0 Vy0  Vm5 n"my card/a 1.jpg"
#-hugin  cropFactor=1.5
i w600 h400 f0 v=0 Ra=0 Eev11 r-2 p-5 y2.5e1 j1 a=0 b=0 c=0 d=0 e=0 g=0 t=0 S-10,590,5,395 Vm5 n"C:\\card\\B1.TIF"

v y1
v

c n0 N1 x500 y200 X100 Y190 t0
k i1 t0 p"10 10 100 10 100 100"

#hugin_optimizeReferenceImage 0
"""


def position(name, shape, orientation=1, source=None, **tags):
    camera = Camera(orientation=orientation, tags=tags)
    frame = Frame(source or name, shape, Layout("RGB"), "JPEG", False, seconds=0.01, camera=camera)
    return Position(name, (frame.source,), 0, frame)


def project_card(shape=(400, 600), orientation=1):
    """The headers of three positions, of which `PROJECT` names two."""

    def shot(name):
        return Shot(f"/card/{name}", name, (position(f"/card/{name}", shape, orientation).frame,))

    return [[shot("a 1.jpg"), shot("a 2.jpg")], [shot("b1.jpg")], [shot("c1.jpg")]]


def greys(shoot):
    """What each position's frame shows, with noise."""
    rng = np.random.default_rng(1)
    clean = [shoot.seen(index).mean(axis=2) for index in range(len(shoot.poses))]
    return [grey + np.sqrt(grey * 2e-6) * rng.standard_normal(grey.shape, np.float32) for grey in clean]


def placed(pictures, projection=None, orientations=None, **tags):
    """The pictures are named 0, 1 and so on."""
    turns = orientations or [1] * len(pictures)
    positions = [position(str(index), grey.shape, turns[index], **tags) for index, grey in enumerate(pictures)]
    return place_features(positions, [detect(grey, 1, grey.shape) for grey in pictures], projection)


def angle_error(views, truth):
    """The most pixels by which the angle between two neighbours is off."""
    own, true = (np.array([view.axis for view in each]) for each in (views, truth))
    first, second = np.transpose(list(overlapping(truth)))
    apart = angle_between(own[first], own[second]) - angle_between(true[first], true[second])
    return np.abs(apart).max() * truth[0].lens.focal


def tilt(views, truth):
    """The degrees by which the horizon is off."""
    return np.degrees(np.arccos(min((views[0].rotation @ truth[0].rotation.T)[1, 1], 1)))


def blank(west, east, south=-90, north=90):
    """A retouch that leaves only a clear sky between these degrees."""

    def retouch(rays, light, position):
        across, up = np.degrees(bearings(rays))
        light[((across - west) % 360 <= east - west) & (up >= south) & (up <= north)] = SKY
        return light

    return retouch


def blended(shoot, pictures=None, views=None, canvas=None, clipped_at=None):
    """The light of the pictures on a canvas, where there is any, and its directions."""
    views = views or shoot.views
    pictures = pictures or [shoot.seen(index) for index in range(len(views))]
    canvas, cell = canvas or canvas_for(views, None), 2
    small = [cv2.resize(each, None, fx=1 / cell, fy=1 / cell, interpolation=cv2.INTER_AREA) for each in pictures]
    logs = [
        Reduced(view, np.full(2, 1 / cell), np.log(each.clip(1e-9))) for view, each in zip(views, small, strict=True)
    ]
    *_, claims = even_out(
        logs, [(each.min(axis=2) > 0) & (each.max(axis=2) != clipped_at) for each in small], [0] * len(views)
    )
    sources = []
    for own, claim, picture, before in zip(logs, claims, pictures, small, strict=True):
        field = np.dstack([np.exp(own.image) / before.clip(1e-9), claim])
        sources.append(Source(own.view, shoot.shape, lambda box, own=picture: own[box.slices], cell, field.copy))
    light, shown = np.zeros((*canvas.shape, 3), np.float32), np.zeros(canvas.shape, bool)
    for tile in Box.of(canvas.shape).tiles(256):
        light[tile.slices], shown[tile.slices] = blend_tile(canvas, tile, sources)
    return light, shown, _rays(canvas)


def write_jpegs(shoot, folder, gains=None):
    """One for each position and exposure, without EXIF."""
    folder.mkdir(exist_ok=True)
    for index in range(len(shoot.poses)):
        light = shoot.seen(index) * (gains[index] if gains else 1)
        for number, ev in enumerate(shoot.evs):
            codes = encode(light * 8 * 2.0**ev, np.uint8)[..., ::-1]
            cv2.imwrite(str(folder / f"IMG_{index * len(shoot.evs) + number:04}.jpg"), codes)
    return folder


def true_project(shoot, path, projection="equirectangular", crop=None, suffix="dng"):
    """Write the shoot's own geometry, naming each position's middle frame in card/."""
    names = [f"IMG_{index * len(shoot.evs) + len(shoot.evs) // 2:04}" for index in range(len(shoot.poses))]
    positions = [position(name, shoot.shape, source=str(path.parent / f"card/{name}.{suffix}")) for name in names]
    canvas = canvas_for(shoot.views, projection)
    canvas = replace(canvas, crop=Box(*crop)) if crop else canvas
    path.write_text(project_text(Placement(tuple(positions), tuple(shoot.views), canvas), str(path)), "utf-8")
    return path


def rays_of(project):
    """The direction of each pixel of a project's canvas."""
    return _rays(canvas_of(read_project(str(project)).canvas))


def _rays(canvas):
    return canvas.rays(np.dstack(np.meshgrid(*map(np.arange, canvas.shape[::-1]))))


def read_exr(path):
    """The light, and where there is any."""
    with OpenEXR.File(str(path)) as exr:
        (pixels,) = (channel.pixels.astype(np.float32) for channel in exr.channels().values())
    return pixels[..., :3], pixels[..., 3] > 0 if pixels.shape[2] == 4 else np.ones(pixels.shape[:2], bool)


def unevenness(light, truth, shown, side=15):
    """The most that the brightness of a patch strays from the truth's, besides one factor for all."""
    inside = cv2.erode(shown.astype(np.uint8), np.ones((side + 4,) * 2, np.uint8)) > 0
    ratios = np.divide(
        *(cv2.GaussianBlur(each[..., 1], (0, 0), side / 4)[inside] for each in (light, truth * shown[..., None]))
    )
    return float(np.abs(ratios / np.median(ratios) - 1).max())
