"""Filters of a covariance's principal components, found with no eigendecomposition.

A matrix is a pointer to rows of `size` floats, where `size` is 16 or 32.
"""

from typing import Any

import numpy as np

from tilehdr.jit import inlined
from tilehdr.simd import LANES, advance, fma, load, splat, store

LARGEST = 2 * LANES


@inlined
def multiply(left: Any, steps: tuple[int, int], right: Any, rows: int, depth: int, size: int, out: Any) -> None:
    """out = left · right, where left is rows × depth with `steps` between rows and columns; rows is a multiple of 8."""
    down, along = steps
    for column in range(0, size, LANES):
        for row in range(0, rows, 8):
            # Eight sums at once hide the latency of the multiply-add, and share each load.
            a = b = c = d = e = f = g = h = splat(0)
            for inner in range(depth):
                line, at = load(right, inner * size + column), advance(left, row * down + inner * along)
                a = fma(splat(at[0]), line, a)
                b = fma(splat(at[down]), line, b)
                c = fma(splat(at[2 * down]), line, c)
                d = fma(splat(at[3 * down]), line, d)
                e = fma(splat(at[4 * down]), line, e)
                f = fma(splat(at[5 * down]), line, f)
                g = fma(splat(at[6 * down]), line, g)
                h = fma(splat(at[7 * down]), line, h)
            target = advance(out, row * size + column)
            store(target, 0, a)
            store(target, size, b)
            store(target, 2 * size, c)
            store(target, 3 * size, d)
            store(target, 4 * size, e)
            store(target, 5 * size, f)
            store(target, 6 * size, g)
            store(target, 7 * size, h)


@inlined
def resolvent(matrix: Any, size: int, level: float, identity: Any, panel: Any) -> None:
    """Replace a covariance C by R = θ(C + θI)⁻¹, which scales a component of variance λ by θ / (λ + θ).

    Gauss-Jordan elimination inverts in place, and needs no pivoting on a positive definite matrix. It takes four
    columns at a time, since one at a time is bound by stores.
    """
    for row in range(size):
        for column in range(0, size, LANES):
            at, unit = row * size + column, load(identity, row * LARGEST + column)
            store(matrix, at, fma(load(matrix, at), splat(np.float32(1) / level), unit))
    for first in range(0, size, 4):
        for at in range(0, 4 * size, LANES):
            store(panel, at, load(matrix, first * size + at))
        for row in range(4):
            _eliminate(panel, size, row, first + row, identity)
        # A row has one vector or two. With one, both halves below are the same, and the compiler drops the second.
        last = size - LANES
        low, high = _other_columns(identity, first, 0), _other_columns(identity, first, last)
        a, b, c, d = _panel_rows(panel, size, 0)
        e, f, g, h = _panel_rows(panel, size, last)
        for row in range(size):
            line = advance(matrix, row * size)
            p, q, r, s = splat(line[first]), splat(line[first + 1]), splat(line[first + 2]), splat(line[first + 3])
            left = fma(s, d, fma(r, c, fma(q, b, fma(p, a, load(line, 0) * low))))
            right = fma(s, h, fma(r, g, fma(q, f, fma(p, e, load(line, last) * high))))
            store(line, 0, left)
            store(line, last, right)
        for at in range(0, 4 * size, LANES):
            store(matrix, first * size + at, load(panel, at))


@inlined
def _eliminate(panel: Any, size: int, pivot_row: int, pivot: int, identity: Any) -> None:
    """One step of Gauss-Jordan on four rows."""
    factors = panel[pivot], panel[size + pivot], panel[2 * size + pivot], panel[3 * size + pivot]
    scale = splat(np.float32(1) / panel[pivot_row * size + pivot])
    for column in range(0, size, LANES):
        unit = load(identity, pivot * LARGEST + column)
        others = splat(1) - unit
        line = fma(load(panel, pivot_row * size + column), others, unit) * scale
        for row in range(4):
            at = row * size + column
            store(panel, at, line if row == pivot_row else fma(splat(-factors[row]), line, load(panel, at) * others))


@inlined
def _other_columns(identity: Any, first: int, column: int) -> Any:
    """1 in each lane, but 0 in the four columns from `first`."""
    mask = splat(1)
    for row in range(first, first + 4):
        mask = mask - load(identity, row * LARGEST + column)
    return mask


@inlined
def _panel_rows(panel: Any, size: int, column: int) -> Any:
    """One vector of each of the four rows, negated."""
    zero, at = splat(0), advance(panel, column)
    return zero - load(at, 0), zero - load(at, size), zero - load(at, 2 * size), zero - load(at, 3 * size)


@inlined
def sharpen(matrix: Any, size: int, identity: Any, square: Any, factor: Any) -> None:
    """R ← 3R² − 2R³, which pushes each eigenvalue of R towards 0 or 1, whichever is nearer."""
    multiply(matrix, (size, 1), matrix, size, size, size, square)
    for row in range(size):
        for column in range(0, size, LANES):
            unit = load(identity, row * LARGEST + column)
            store(factor, row * size + column, fma(load(matrix, row * size + column), splat(-2), unit * splat(3)))
    multiply(square, (size, 1), factor, size, size, size, matrix)
