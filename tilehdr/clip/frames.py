"""One frame of a clip is a bracket's merge. Here it is made, for a job or for a stream."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import count
from typing import Any

from tilehdr.align.motion import Motion, estimate_motions
from tilehdr.box import Box
from tilehdr.clip.blur import replace_blurred, shorter_frames
from tilehdr.clip.footage import Feed
from tilehdr.clip.settings import VideoSettings
from tilehdr.clip.sliding_window import SlidingWindow, open_reel
from tilehdr.engine.align import STACK
from tilehdr.engine.calibrate import BracketCalibration, bracket_of
from tilehdr.engine.export import radiance_of
from tilehdr.engine.observer import Observer
from tilehdr.engine.plan import Plan
from tilehdr.engine.threads import one_thread
from tilehdr.errors import InputError, own_errors
from tilehdr.jobs.bracket import merge_in_memory
from tilehdr.sensor.bracket import Bracket
from tilehdr.sensor.frame import Warn
from tilehdr.sensor.overview import overview_factor
from tilehdr.sensor.radiance import Radiance
from tilehdr.storage.work_store import WorkStore


def merge_frame(reel: SlidingWindow, number: int) -> Radiance:
    """A result, in memory, on the scale of the whole clip."""
    views, settings = reel.window(number), reel.settings.for_stills
    frames, models = [view.shot.frame for view in views], [view.model for view in views]
    bracket = Bracket(frames[0].layout, frames[0].shape, models, 0, settings.wrap)
    motions = [Motion()] * len(views)
    if settings.align:
        overviews, known = [view.shot.overview for view in views], [view.homography for view in views]
        motions = estimate_motions(bracket, overviews, overview_factor(bracket.plane_shape), known)
    survey = BracketCalibration(frames, replace(reel.profile.calibration, models=models), 0, motions, [])
    images = [view.shot.image for view in views]
    radiance = radiance_of(merge_in_memory(frames, images, settings, Observer(), survey, _replace_blurred))
    return reel.profile.on_scale(replace(radiance, pixels=radiance.pixels[...]))


def _replace_blurred(store: WorkStore) -> None:
    """Between aligning and fusing. The paper's methods are left as published."""
    plan, stack, bracket = Plan.of(store), store.array(STACK), bracket_of(store)
    if plan.settings.method == "wpca" and shorter_frames(bracket):
        area = (slice(None), slice(None), *plan.area.grow(plan.halo).intersect(Box.of(plan.plane_shape)).slices)
        codes = stack[area]
        if replace_blurred(codes, bracket):
            stack[area] = codes


def stream_frames(items: Iterable[Any], settings: VideoSettings, warn: Warn) -> Iterator[Radiance]:
    """Merge frames as they come. A result is given when a fixed number of later frames have arrived."""
    if settings.frames:
        raise InputError("A stream gives every frame, so frames has no use. Take a part with itertools.islice.")
    feed = Feed(items, settings)
    if not feed.holds(0):
        return
    reel = open_reel(feed, None, settings, warn)
    delay = max(feed.taken - 1, reel.stride - 1 + reel.reach)
    for number in count():
        feed.holds(number * reel.stride + delay)
        if not feed.holds(number * reel.stride):
            return
        with one_thread(), own_errors():
            result = merge_frame(reel, number)
        reel.forget_before(number)
        yield result
