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
def resolvent(matrix: Any, size: int, level: float, identity: Any, spare: Any) -> None:
    """Replace a covariance C by R = θ(C + θI)⁻¹, which scales a component of variance λ by θ / (λ + θ).

    The sweep operator inverts in place, and needs no pivoting on a positive definite matrix. It gives the negative
    of the inverse, so it is run on the negative.
    """
    for row in range(size):
        for column in range(0, size, LANES):
            scaled = load(matrix, row * size + column) * splat(np.float32(-1) / level)
            store(matrix, row * size + column, scaled - load(identity, row * LARGEST + column))
    for pivot in range(size):
        scale = splat(np.float32(-1) / matrix[pivot * (size + 1)])
        for column in range(0, size, LANES):
            store(spare, column, load(matrix, pivot * size + column))
        for column in range(0, size, LANES):
            unit = load(identity, pivot * LARGEST + column)
            others = splat(1) - unit
            line = (load(spare, column) * others - unit) * scale
            for row in range(size):
                at = row * size + column
                store(matrix, at, fma(splat(spare[row]), line, load(matrix, at) * others))
            store(matrix, pivot * size + column, splat(0) - line)


@inlined
def sharpen(matrix: Any, size: int, identity: Any, square: Any, factor: Any) -> None:
    """R ← 3R² − 2R³, which pushes each eigenvalue of R towards 0 or 1, whichever is nearer."""
    multiply(matrix, (size, 1), matrix, size, size, size, square)
    for row in range(size):
        for column in range(0, size, LANES):
            unit = load(identity, row * LARGEST + column)
            store(factor, row * size + column, fma(load(matrix, row * size + column), splat(-2), unit * splat(3)))
    multiply(square, (size, 1), factor, size, size, size, matrix)
