"""Filters of a covariance's principal components, found with no eigendecomposition.

A matrix is a pointer to rows of SIZE floats.
"""

from typing import Any

import numpy as np

from tilehdr.jit import inlined
from tilehdr.simd import IN_ONE_REGISTER, LANES, advance, fma, load, splat, store

SIZE = 2 * LANES
# The coefficients of R to R⁴ in a fit to a step. Of a component, it removes all to within 15 % up to a variance of
# θ / 2, about half at θ, and next to nothing from 3 θ.
STEP = (-0.7, 1.6, 6.4, -6.45)


@inlined
def multiply(left: Any, steps: tuple[int, int], right: Any, rows: int, depth: int, out: Any) -> None:
    """out = left · right, where left is rows × depth with `steps` between rows and columns; rows is a multiple of 4.

    Eight registers of sums hide the latency of the multiply-add, and share each load. Many more would not fit.
    """
    if IN_ONE_REGISTER:
        _multiply_whole_rows(left, steps, right, rows, depth, out)
    else:
        for column in range(0, SIZE, LANES):
            _multiply_half_rows(left, steps, advance(right, column), rows, depth, advance(out, column))


@inlined
def _multiply_half_rows(left: Any, steps: tuple[int, int], right: Any, rows: int, depth: int, out: Any) -> None:
    down, along = steps
    for row in range(0, rows, 4):
        a = b = c = d = splat(0)
        for inner in range(depth):
            line, at = load(right, inner * SIZE), advance(left, row * down + inner * along)
            a, b = fma(splat(at[0]), line, a), fma(splat(at[down]), line, b)
            c, d = fma(splat(at[2 * down]), line, c), fma(splat(at[3 * down]), line, d)
        target = advance(out, row * SIZE)
        store(target, 0, a)
        store(target, SIZE, b)
        store(target, 2 * SIZE, c)
        store(target, 3 * SIZE, d)


@inlined
def _multiply_whole_rows(left: Any, steps: tuple[int, int], right: Any, rows: int, depth: int, out: Any) -> None:
    down, along = steps
    for row in range(0, rows, 4):
        a = b = c = d = e = f = g = h = splat(0)
        for inner in range(depth):
            low, high = load(right, inner * SIZE), load(right, inner * SIZE + LANES)
            at = advance(left, row * down + inner * along)
            p, q, r, s = splat(at[0]), splat(at[down]), splat(at[2 * down]), splat(at[3 * down])
            a, b, c, d = fma(p, low, a), fma(p, high, b), fma(q, low, c), fma(q, high, d)
            e, f, g, h = fma(r, low, e), fma(r, high, f), fma(s, low, g), fma(s, high, h)
        target = advance(out, row * SIZE)
        store(target, 0, a)
        store(target, LANES, b)
        store(target, 2 * LANES, c)
        store(target, 3 * LANES, d)
        store(target, 4 * LANES, e)
        store(target, 5 * LANES, f)
        store(target, 6 * LANES, g)
        store(target, 7 * LANES, h)


@inlined
def invert_sum(matrix: Any, addend: Any, identity: Any, panel: Any) -> None:
    """Replace M by (M + addend)⁻¹.

    With a covariance over θ and the identity, that is R, which scales a component of variance λ by θ / (λ + θ).
    Gauss-Jordan elimination inverts in place, and needs no pivoting on a positive definite matrix, even with its rows
    scaled. It takes four columns at a time, since one at a time is bound by stores.
    """
    for at in range(0, SIZE * SIZE, LANES):
        store(matrix, at, load(matrix, at) + load(addend, at))
    for first in range(0, SIZE, 4):
        for at in range(0, 4 * SIZE, LANES):
            store(panel, at, load(matrix, first * SIZE + at))
        for row in range(4):
            _eliminate(panel, row, first + row, identity)
        # The half with the pivots goes last, since both take their factors from it.
        for column in ((first + LANES) & LANES, first & LANES):
            others = _other_columns(identity, first, column)
            a, b, c, d = _panel_rows(panel, column)
            for row in range(SIZE):
                line = advance(matrix, row * SIZE)
                own = fma(splat(line[first + 1]), b, fma(splat(line[first]), a, load(line, column) * others))
                store(line, column, fma(splat(line[first + 3]), d, fma(splat(line[first + 2]), c, own)))
        for at in range(0, 4 * SIZE, LANES):
            store(matrix, first * SIZE + at, load(panel, at))


@inlined
def _eliminate(panel: Any, pivot_row: int, pivot: int, identity: Any) -> None:
    """One step of Gauss-Jordan on four rows."""
    factors = panel[pivot], panel[SIZE + pivot], panel[2 * SIZE + pivot], panel[3 * SIZE + pivot]
    scale = splat(np.float32(1) / panel[pivot_row * SIZE + pivot])
    for column in range(0, SIZE, LANES):
        unit = load(identity, pivot * SIZE + column)
        others = splat(1) - unit
        line = fma(load(panel, pivot_row * SIZE + column), others, unit) * scale
        for row in range(4):
            at = row * SIZE + column
            store(panel, at, line if row == pivot_row else fma(splat(-factors[row]), line, load(panel, at) * others))


@inlined
def _other_columns(identity: Any, first: int, column: int) -> Any:
    """1 in each lane, but 0 in the four columns from `first`."""
    mask = splat(1)
    for row in range(first, first + 4):
        mask = mask - load(identity, row * SIZE + column)
    return mask


@inlined
def _panel_rows(panel: Any, column: int) -> Any:
    """One vector of each of the four rows, negated."""
    zero, at = splat(0), advance(panel, column)
    return zero - load(at, 0), zero - load(at, SIZE), zero - load(at, 2 * SIZE), zero - load(at, 3 * SIZE)


@inlined
def sharpen(matrix: Any, identity: Any, square: Any, factor: Any, product: Any) -> None:
    """Replace R by the polynomial STEP of it, which takes two products."""
    first, second, third, fourth = STEP
    multiply(matrix, (SIZE, 1), matrix, SIZE, SIZE, square)
    for at in range(0, SIZE * SIZE, LANES):
        lower = fma(load(matrix, at), splat(third), load(identity, at) * splat(second))
        store(factor, at, fma(load(square, at), splat(fourth), lower))
    multiply(square, (SIZE, 1), factor, SIZE, SIZE, product)
    for at in range(0, SIZE * SIZE, LANES):
        store(matrix, at, fma(load(matrix, at), splat(first), load(product, at)))
