"""One result of a clip is the merge of a window of frames, for a job or for a stream."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import count
from typing import Any

from tilehdr.align.lighting import with_gains
from tilehdr.align.motion import Motion, estimate_motions
from tilehdr.clip.footage import StreamFootage
from tilehdr.clip.settings import VideoSettings
from tilehdr.clip.sliding_window import SlidingWindow, open_sliding_window
from tilehdr.engine.budget import tile_sides
from tilehdr.engine.calibrate import BracketCalibration
from tilehdr.engine.merge import MemoryArrays, merge_arrays
from tilehdr.engine.process import one_thread
from tilehdr.engine.spec import specify
from tilehdr.errors import InputError, own_errors
from tilehdr.sensor.frame import Warn
from tilehdr.sensor.overview import overview_factor
from tilehdr.sensor.radiance import Radiance


def merge_frame(sliding: SlidingWindow, number: int) -> Radiance:
    """A result, in memory, on the scale of the whole clip."""
    members = sliding.window(number)
    decoded = [member.decoded for member in members]
    spec = specify([each.frame for each in decoded], sliding.settings.for_stills)
    calibration = replace(sliding.measured.calibration, models=[member.model for member in members])
    measured = BracketCalibration(list(spec.frames), calibration, 0, [Motion()] * len(members), [])
    bracket, motions = measured.bracket(spec), measured.motions
    overviews, factor = [each.overview for each in decoded], overview_factor(spec.plane_shape)
    if spec.settings.align:
        motions = estimate_motions(bracket, overviews, factor, [member.homography for member in members])
    measured = replace(measured, motions=with_gains(bracket, overviews, factor, motions))
    images, tile = [each.image for each in decoded], tile_sides(spec)[0]
    return sliding.measured.on_scale(merge_arrays(spec, images, measured, MemoryArrays(), tile, prefer_sharp=True))


def stream_frames(items: Iterable[Any], settings: VideoSettings, warn: Warn) -> Iterator[Radiance]:
    """Merge frames as they come. A result is given when a fixed number of later frames have arrived."""
    if settings.frames:
        raise InputError("A stream gives every frame, so frames has no use. Take a part with itertools.islice.")
    footage = StreamFootage(items, settings)
    if not footage.holds(0):
        return
    sliding = open_sliding_window(footage, None, settings, warn)
    delay = max(footage.taken - 1, sliding.stride - 1 + sliding.reach)
    for number in count():
        footage.holds(number * sliding.stride + delay)
        if not footage.holds(number * sliding.stride):
            return
        with one_thread(), own_errors():
            result = merge_frame(sliding, number)
        sliding.forget_before(number)
        yield result
