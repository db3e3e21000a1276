"""One result of a clip is the merge of a window of frames, for a job or for a stream."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import count
from math import ceil
from typing import Any

from tilehdr.align.homography import enlarge
from tilehdr.align.motion import Motion, estimate_motions
from tilehdr.box import Grid
from tilehdr.clip.blur import exposure_blurs
from tilehdr.clip.footage import StreamFootage
from tilehdr.clip.settings import VideoSettings
from tilehdr.clip.sliding_window import SlidingWindow, open_sliding_window
from tilehdr.clip.window_stack import Source, window_stack
from tilehdr.engine.budget import tile_sides
from tilehdr.engine.calibrate import BracketCalibration
from tilehdr.engine.fuse import HDR
from tilehdr.engine.merge import MemoryArrays, fuse_stack, merge_arrays
from tilehdr.engine.process import one_thread
from tilehdr.engine.result import as_radiance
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
    bracket, motions, gains = measured.bracket(spec), measured.motions, sliding.gains(members)
    arrays, tile, pairs = MemoryArrays(), tile_sides(spec)[0], sliding.pairs
    if sliding.shares_flow:
        placed = [enlarge(member.homography, overview_factor(spec.plane_shape)) for member in members]
        softness = exposure_blurs(bracket, [each.image for each in decoded], placed)
        sources = [
            Source(pairs.light(each.index), pairs.path(decoded[0].index, each.index), Motion(gain=gain, blur=blur))
            for each, gain, blur in zip(decoded, gains, softness, strict=True)
        ]
        # A camera may choose its white anew for each frame, so that is not used to guess at highlights.
        stack, bracket = window_stack(sources, replace(bracket, neutral=()), spec.area.grow(spec.halo))
        # Equal tiles, a little larger if need be: a thin last one would be mostly halo.
        sides = (ceil(side / ceil(side / (1.1 * tile))) for side in spec.area.shape)
        fuse_stack(spec, stack, bracket, arrays, Grid.over(spec.area, *sides))
        return sliding.measured.on_scale(as_radiance(arrays.array(HDR), spec, measured))
    if spec.settings.align:
        overviews, known = [each.overview for each in decoded], [member.homography for member in members]
        motions = estimate_motions(bracket, overviews, overview_factor(spec.plane_shape), known)
    measured = replace(measured, motions=[replace(own, gain=gain) for own, gain in zip(motions, gains, strict=True)])
    return sliding.measured.on_scale(merge_arrays(spec, [each.image for each in decoded], measured, arrays, tile))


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
