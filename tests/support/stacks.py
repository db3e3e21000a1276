"""Alignment and fusion of a simulated shoot on arrays, with its true calibration."""

import numpy as np

from tests.support.sensor_models import true_response
from tilehdr.align.block import BLOCK, Alignment, align_block
from tilehdr.align.motion import estimate_motions
from tilehdr.box import Box
from tilehdr.fuse.fusion import fuse_tile
from tilehdr.fuse.options import Fusion
from tilehdr.sensor.bracket import Bracket
from tilehdr.sensor.overview import overview_factor, shrink


def bracket_of(shoot):
    models = [true_response(shoot.sensor, exposure) for exposure in shoot.exposures]
    return Bracket(shoot.sensor.layout, shoot.shape, models, shoot.reference)


def motions_of(raws, bracket, factor=None):
    factor = factor or overview_factor(bracket.plane_shape)
    return estimate_motions(bracket, [shrink(bracket.layout.split(raw), factor) for raw in raws], factor)


def stack_of(raws, bracket, factor=None):
    motions = motions_of(raws, bracket, factor)
    stack = np.empty((len(raws), bracket.layout.planes + 1, *bracket.plane_shape), np.uint16)
    for box in Box.of(bracket.plane_shape).tiles(BLOCK):
        stack[(..., *box.slices)] = align_block(raws, box, bracket, motions, Alignment())
    return stack


def fused(stack, bracket, **options):
    whole = Box.of(bracket.plane_shape)
    return bracket.layout.join(fuse_tile(stack, whole, whole, bracket, Fusion(**options)), bracket.shape)


def merged(shoot, **options):
    bracket = bracket_of(shoot)
    return fused(stack_of(shoot.raws(), bracket), bracket, **options)
