"""The search for the patches most like one patch."""

from typing import Any

import numpy as np

from tilehdr.jit import inlined
from tilehdr.simd import LANES, below, count_bits, fma, load, lowest_bit, splat, store

PATCH = 4  # plane pixels a side: one vector
RADIUS = 8  # offsets run from −RADIUS to RADIUS − 1: a row of them is one vector


@inlined
def measure(guide: Any, corner: int, width: int, distances: Any) -> None:
    """The squared distances from the patch at `corner` to each patch of its search window."""
    for row in range(0, LANES, 4):
        a = b = c = d = splat(0)
        shift = (row - RADIUS) * width - RADIUS
        for x in range(PATCH):
            # Four rows of offsets slide down together, so that each load serves all of them.
            start = corner + x
            first, second = load(guide, start + shift), load(guide, start + shift + width)
            third = load(guide, start + shift + 2 * width)
            for y in range(PATCH):
                own, fourth = splat(guide[start + y * width]), load(guide, start + shift + (y + 3) * width)
                a, b = fma(first - own, first - own, a), fma(second - own, second - own, b)
                c, d = fma(third - own, third - own, c), fma(fourth - own, fourth - own, d)
                first, second, third = second, third, fourth
        store(distances, row * LANES, a)
        store(distances, (row + 1) * LANES, b)
        store(distances, (row + 2) * LANES, c)
        store(distances, (row + 3) * LANES, d)


@inlined
def _count_below(distances: Any, limit: float) -> int:
    count = 0
    for row in range(LANES):
        count += count_bits(below(load(distances, row * LANES), splat(limit)))
    return count


@inlined
def choose(distances: Any, count: int, corner: int, width: int, members: Any) -> None:
    """List the corners of the `count` nearest patches, the patch itself first. Of equals, the earlier ones win.

    Nothing is sorted: bisection on the bits of a float finds a distance that `count` patches are below.
    """
    distances[RADIUS * LANES + RADIUS] = np.inf
    low, high = np.int32(0), np.int32(0x7F800000)
    while high - low > 1:
        middle = np.int32(low + (high - low) // 2)
        found = _count_below(distances, np.int32(middle).view(np.float32))
        low = middle if found < count else low
        high = middle if found >= count else high
        if found == count - 1:
            break
    members[0] = corner
    listed = 1
    for limit in (np.int32(low).view(np.float32), np.int32(high).view(np.float32)):
        for quarter in range(0, LANES, 4):
            bits = 0
            for row in range(4):
                bits |= below(load(distances, (quarter + row) * LANES), splat(limit)) << (row * LANES)
            while bits != 0 and listed < count:
                index = quarter * LANES + lowest_bit(bits)
                bits &= bits - 1
                distances[index] = np.inf
                members[listed] = corner + ((index >> 4) - RADIUS) * width + (index & 15) - RADIUS
                listed += 1
        if listed == count:
            return
    for index in range(listed, count):  # only if the distances are not finite
        members[index] = corner
