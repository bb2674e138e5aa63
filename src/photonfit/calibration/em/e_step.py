"""The posterior of the photon count of one sample, as a table over one variable.

With y = r − c, λ = α²/σ² and ξ = log v + α·y/σ², the posterior of the count q is proportional to
exp(q·ξ − λ·q²/2) / q!. Every sample shares λ, so the logarithm A(ξ) of the normalising sum holds
the whole E-step: its derivatives are the posterior cumulants m, V, κ₃ and κ₄.

A row of the table is (B, m, V, κ₃, κ₄) with B = A − m·ξ + λ·m²/2. Unlike A, B stays small for
bright samples, and the log-likelihood B + m·log v − v − (y − α·m)²/(2σ²) loses no digits.
"""

import math
from typing import NamedTuple

import numpy as np

from photonfit.blocks import kernel
from photonfit.inputs import Floats

MOST_ROWS = 2**19
"""Samples beyond the last row are summed directly: the same result, twenty times slower."""
_UNRESOLVED = 0.9
"""Up to this λ single photons leave no steps in A, which is almost a parabola beyond ξ = 64."""


class Table(NamedTuple):
    """Rows from ξ = `start`: `fine` to a unit of ξ up to row `knee`, and `coarse` after it."""

    rows: Floats
    resolution: float
    """λ"""
    start: float
    fine: float
    knee: float
    coarse: float
    complete: bool
    """Whether the rows reach the photon count that was asked for."""


def tabulate(resolution: float, photons: float, most_rows: int = MOST_ROWS) -> Table:
    """The table for λ = `resolution` and counts of up to `photons`."""
    start = resolution / 2 - 30  # below this, one photon has odds of 1e-13
    fine = 64.0 if resolution < 0.01 else 32.0 if resolution <= _UNRESOLVED else 16.0
    coarse = 1.0 if resolution <= _UNRESOLVED else fine
    knee = 96 * fine
    span = math.log(photons + 1) + resolution * (photons + 1) - start
    needed = math.ceil(min(span * fine, knee) + max(span - 96, 0) * coarse) + 1
    index = np.arange(min(needed, most_rows, MOST_ROWS))
    xi = start + np.minimum(index, knee) / fine + np.maximum(index - knee, 0) / coarse
    rows = np.empty((len(xi), 5))
    _fill(xi, resolution, rows)
    return Table(rows, resolution, start, fine, knee, coarse, len(xi) == needed)


@kernel
def look_up(table: Table, xi: Floats, out: Floats) -> None:
    """Fill `out[:5]` with the nearest row of each ξ, and `out[5]` with the distance to it."""
    rows, resolution, start, fine, knee, coarse, _ = table
    last = len(rows) - 1.0
    bend, fine_step, coarse_step = start + knee / fine, 1 / fine, 1 / coarse
    beyond = 0
    for t in range(len(xi)):
        x = xi[t] if xi[t] > start else start
        first = x < bend
        place = (x - start) * fine if first else knee + (x - bend) * coarse
        nearest = np.floor(place + 0.5)
        beyond += nearest > last
        out[5, t] = (place - nearest) * (fine_step if first else coarse_step)
        out[0, t] = nearest if nearest < last else last
    for t in range(len(xi)):
        row = np.uint64(np.int64(out[0, t]))
        for j in range(5):
            out[j, t] = rows[row, j]
    if beyond:
        for t in range(len(xi)):
            if out[1, t] == rows[-1, 1]:
                out[0, t], out[1, t], out[2, t], out[3, t], out[4, t] = _sum(xi[t], resolution)
                out[5, t] = 0.0


@kernel
def expand(
    base: float, m: float, v: float, k3: float, k4: float, d: float
) -> tuple[float, float, float, float]:
    """B + A(ξ + d) − A(ξ) − m·d, and m, V and κ₃ at ξ + d, from the row at ξ."""
    return (
        base + d * d * (v * 0.5 + d * (k3 * (1 / 6) + d * k4 * (1 / 24))),
        m + d * (v + d * (k3 * 0.5 + d * k4 * (1 / 6))),
        v + d * (k3 + d * k4 * 0.5),
        k3 + d * k4,
    )


@kernel
def _fill(xi: Floats, resolution: float, rows: Floats) -> None:
    for i in range(len(xi)):
        rows[i, 0], rows[i, 1], rows[i, 2], rows[i, 3], rows[i, 4] = _sum(xi[i], resolution)


@kernel
def _sum(xi: float, lam: float) -> tuple[float, float, float, float, float]:
    """One row, summed outward from the largest term until the terms vanish."""
    top, target = 0.0, xi + lam / 2
    if target > lam:
        # Newton on λ·e^u + u = target (the Wright omega function), falling from an upper bound.
        u = min(target - lam, math.log(target / lam))
        for _ in range(50):
            grown = lam * math.exp(u)
            step = (grown + u - target) / (grown + 1)
            u -= step
            if step < 1e-9:
                break
        top = np.ceil(math.exp(u) - 1)
    fall = math.exp(-lam)
    s0, s1, s2, s3, s4 = 1.0, 0.0, 0.0, 0.0, 0.0
    for sign in (1.0, -1.0):
        ratio = math.exp(min(sign * (xi - lam * (top + sign / 2)), 60.0))
        term, d = 1.0, 0.0
        while term > 1e-17 and top + d + sign >= 0 and abs(d) < 1e5:
            term *= ratio / (top + d + 1) if sign > 0 else ratio * (top + d)
            ratio *= fall
            d += sign
            s0 += term
            s1 += term * d
            s2 += term * d * d
            s3 += term * d * d * d
            s4 += term * d * d * d * d
    d, s2, s3, s4 = s1 / s0, s2 / s0, s3 / s0, s4 / s0
    variance = s2 - d * d
    k3 = s3 - 3 * d * s2 + 2 * d * d * d
    k4 = s4 - 4 * d * s3 + 6 * d * d * s2 - 3 * d * d * d * d - 3 * variance * variance
    base = math.log(s0) - d * (xi - lam * (top + d / 2)) - math.lgamma(top + 1)
    return base, top + d, variance, k3, k4
