"""Project one row of a group onto the group's principal components that stand above a threshold.

Only that one projection is wanted, not the components. Lanczos iteration from the row itself gives it through a
tridiagonal matrix of a few rows, for a fraction of the cost of the whole eigendecomposition.
"""

from typing import Any

import numpy as np

from tilehdr.jit import inlined, kernel
from tilehdr.simd import LANES, advance, fma, load, pointer, splat, store, total

SPARE_STEPS = 10  # Iteration ends when this many of the components found would be cancelled.


@inlined
def _dot(first: Any, second: Any, length: int) -> float:
    lanes = splat(np.float32(0))
    for start in range(0, length, LANES):
        lanes = fma(load(first, start), load(second, start), lanes)
    return total(lanes)


@inlined
def add_scaled(target: Any, source: Any, factor: float, length: int) -> None:
    lanes = splat(np.float32(factor))
    for start in range(0, length, LANES):
        store(target, start, fma(lanes, load(source, start), load(target, start)))


@inlined
def clear(target: Any, length: int) -> None:
    for start in range(0, length, LANES):
        store(target, start, splat(np.float32(0)))


@kernel
def project(
    rows: np.ndarray,
    weights: np.ndarray,
    row: np.ndarray,
    threshold: float,
    cap: int,
    basis: np.ndarray,
    work: np.ndarray,
) -> None:
    """Keep of `row` what lies along at most `cap` eigenvectors of Σ wⱼ xⱼ xⱼᵀ, those above `threshold`.

    There is a row xⱼ for each weight. `row` has a multiple of `LANES` values, n; `basis` is scratch of (n + 1, n) and
    `work` of (n + 2, n).
    """
    length, own, first = len(row), pointer(row), pointer(basis)
    norm = np.sqrt(_dot(own, own, length))
    if not norm > 0:
        return
    clear(first, length)
    add_scaled(first, own, 1 / norm, length)
    steps, below, pivot, coupling = 0, 0, 1.0, 0.0
    while True:
        current, following = advance(first, steps * length), advance(first, (steps + 1) * length)
        clear(following, length)
        for index in range(len(weights)):
            member = advance(pointer(rows), index * rows.shape[1])
            add_scaled(following, member, weights[index] * _dot(member, current, length), length)
        diagonal = _dot(following, current, length)
        # Sturm's sequence: each negative pivot is one more eigenvalue below the threshold.
        pivot = diagonal - threshold - coupling**2 / pivot
        below += pivot < 0
        for _ in range(2):  # Once is not enough in float32.
            for step in range(steps, -1, -1):
                earlier = advance(first, step * length)
                add_scaled(following, earlier, -_dot(following, earlier, length), length)
        coupling = np.sqrt(_dot(following, following, length))
        work[0, steps], work[1, steps] = diagonal, coupling
        steps += 1
        if below == SPARE_STEPS or steps == min(length, cap + SPARE_STEPS) or not coupling > 1e-4 * threshold:
            break
        for start in range(0, length, LANES):
            store(following, start, load(following, start) * splat(np.float32(1 / coupling)))
    kept = min(steps - below, cap)
    if kept == steps:
        return
    clear(own, length)
    if kept:
        _diagonalise(work, steps)
    for _ in range(kept):
        largest = 0
        for step in range(steps):
            largest = step if work[0, step] > work[0, largest] else largest
        work[0, largest] = -np.inf
        for step in range(steps):
            share = norm * work[2 + largest, 0] * work[2 + largest, step]
            add_scaled(own, advance(first, step * length), share, length)


@inlined
def _diagonalise(work: np.ndarray, size: int) -> None:
    """Shifted QR on the tridiagonal matrix in rows 0 and 1. Row 0 gets the eigenvalues; row 2 on, the vectors."""
    for row in range(size):
        for column in range(size):
            work[2 + row, column] = row == column
    last = size - 1
    for _ in range(30 * size):
        while last and abs(work[1, last - 1]) <= 1e-7 * (abs(work[0, last]) + abs(work[0, last - 1])):
            last -= 1
        if not last:
            return
        half, corner = (work[0, last - 1] - work[0, last]) / 2, work[1, last - 1]
        shift = work[0, last] - corner**2 / (half + np.copysign(np.sqrt(half**2 + corner**2), half))  # Wilkinson's
        lead, bulge = work[0, 0] - shift, work[1, 0]
        for at in range(last):
            radius = np.sqrt(lead**2 + bulge**2)
            cosine, sine = (lead / radius, bulge / radius) if radius else (1.0, 0.0)
            if at:
                work[1, at - 1] = radius
            upper, lower, side = work[0, at], work[0, at + 1], work[1, at]
            moved = sine * (sine * (lower - upper) + 2 * cosine * side)
            work[0, at], work[0, at + 1] = upper + moved, lower - moved
            lead = work[1, at] = cosine * sine * (lower - upper) + (cosine**2 - sine**2) * side
            bulge = sine * work[1, at + 1]
            work[1, at + 1] *= cosine
            for column in range(size):
                upper, lower = work[2 + at, column], work[3 + at, column]
                work[2 + at, column], work[3 + at, column] = (
                    cosine * upper + sine * lower,
                    cosine * lower - sine * upper,
                )
