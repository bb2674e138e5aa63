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

BASE, MEAN, VARIANCE, THIRD, FOURTH, DISTANCE = range(6)
"""What `look_up` finds for a sample: B, m, V, κ₃ and κ₄ of the nearest row, and how far the
sample's ξ is from that row's."""
FOUND = 6

MOST_ROWS = 2**19
"""Samples beyond the last row are summed directly: the same result, twenty times slower."""
_UNRESOLVED = 0.9
"""Up to this λ single photons leave no steps in A, which is almost a parabola beyond ξ = 64."""
_NOISY = 0.01
"""Below this λ the counts rise so steeply with ξ that the rows must be twice as dense."""
_BELOW_ONE_PHOTON = 30
"""The table starts this far below the ξ of one photon, which has odds of 1e-13 there."""
_FINE_RANGE = 96
"""The rows are dense over this range of ξ from the start."""
_NEGLIGIBLE = 1e-17
"""A term with this share of the largest changes no sum in double precision."""
_MOST_TERMS = 1e5
_LARGEST_EXPONENT = 60.0
"""These two keep a sum finite whatever ξ is."""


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
    """Return the table for λ = `resolution` and counts of up to `photons`."""
    fine, coarse = _densities(resolution)
    knee = _FINE_RANGE * fine
    start = resolution / 2 - _BELOW_ONE_PHOTON
    span = math.log(photons + 1) + resolution * (photons + 1) - start
    needed = math.ceil(min(span * fine, knee) + max(span - _FINE_RANGE, 0) * coarse) + 1

    index = np.arange(min(needed, most_rows, MOST_ROWS))
    xi = start + np.minimum(index, knee) / fine + np.maximum(index - knee, 0) / coarse
    rows = np.empty((len(xi), DISTANCE))
    _fill(xi, resolution, rows)
    return Table(
        rows=rows,
        resolution=resolution,
        start=start,
        fine=fine,
        knee=knee,
        coarse=coarse,
        complete=len(xi) == needed,
    )


def _densities(resolution: float) -> tuple[float, float]:
    """Return the rows to a unit of ξ before and after the knee, for an E-step of six digits."""
    if resolution < _NOISY:
        return 64.0, 1.0
    if resolution <= _UNRESOLVED:
        return 32.0, 1.0
    return 16.0, 16.0


@kernel
def look_up(table: Table, xi: Floats, found: Floats) -> None:
    """Fill `found`, which is (`FOUND`, samples), with the nearest row of each ξ."""
    rows = table.rows
    last = len(rows) - 1.0
    xi_at_knee = table.start + table.knee / table.fine
    fine_step = 1 / table.fine
    coarse_step = 1 / table.coarse

    # This loop chooses between values and reads no row, so that it vectorises. It leaves the
    # number of each row where the next loop puts B.
    beyond = 0
    for t in range(len(xi)):
        x = xi[t] if xi[t] > table.start else table.start
        if x < xi_at_knee:
            place = (x - table.start) * table.fine
            step = fine_step
        else:
            place = table.knee + (x - xi_at_knee) * table.coarse
            step = coarse_step
        nearest = np.floor(place + 0.5)
        beyond += 1 if nearest > last else 0
        found[DISTANCE, t] = (place - nearest) * step
        found[BASE, t] = nearest if nearest < last else last
    for t in range(len(xi)):
        row = np.uint64(np.int64(found[BASE, t]))
        for column in range(DISTANCE):
            found[column, t] = rows[row, column]

    if beyond:
        for t in range(len(xi)):
            if found[MEAN, t] == rows[-1, MEAN]:
                summed = _sum_row(xi[t], table.resolution)
                for column in range(DISTANCE):
                    found[column, t] = summed[column]
                found[DISTANCE, t] = 0.0


@kernel
def expand(
    base: float, mean: float, variance: float, third: float, fourth: float, d: float
) -> tuple[float, float, float, float]:
    """Return B + A(ξ + d) − A(ξ) − m·d, and m, V and κ₃ at ξ + d, from the row at ξ."""
    return (
        base + d * d * (variance * 0.5 + d * (third * (1 / 6) + d * fourth * (1 / 24))),
        mean + d * (variance + d * (third * 0.5 + d * fourth * (1 / 6))),
        variance + d * (third + d * fourth * 0.5),
        third + d * fourth,
    )


@kernel
def posterior_of(found: Floats, t: int) -> tuple[float, float, float, float]:
    """Return what `expand` gives for one of the samples that were looked up."""
    return expand(
        found[BASE, t],
        found[MEAN, t],
        found[VARIANCE, t],
        found[THIRD, t],
        found[FOURTH, t],
        found[DISTANCE, t],
    )


@kernel
def _fill(xi: Floats, resolution: float, rows: Floats) -> None:
    for row in range(len(xi)):
        summed = _sum_row(xi[row], resolution)
        for column in range(DISTANCE):
            rows[row, column] = summed[column]


@kernel
def _sum_row(xi: float, resolution: float) -> tuple[float, float, float, float, float]:
    """Return one row, summed outward from the largest term (methods.md, equation 4)."""
    mode = _likeliest_count(xi, resolution)
    fall = math.exp(-resolution)

    # These become the moments of the count about its mode.
    total = 1.0
    first = second = third = fourth = 0.0
    for direction in (1.0, -1.0):
        exponent = direction * (xi - resolution * (mode + direction / 2))
        ratio = math.exp(min(exponent, _LARGEST_EXPONENT))
        term = 1.0
        d = 0.0
        while term > _NEGLIGIBLE and mode + d + direction >= 0 and abs(d) < _MOST_TERMS:
            if direction > 0:
                term *= ratio / (mode + d + 1)
            else:
                term *= ratio * (mode + d)
            ratio *= fall
            d += direction
            total += term
            first += term * d
            second += term * d * d
            third += term * d * d * d
            fourth += term * d * d * d * d
    first /= total
    second /= total
    third /= total
    fourth /= total

    variance = second - first**2
    third_cumulant = third - 3 * first * second + 2 * first**3
    fourth_about_mean = fourth - 4 * first * third + 6 * first**2 * second - 3 * first**4
    base = math.log(total) - first * (xi - resolution * (mode + first / 2)) - math.lgamma(mode + 1)
    return base, mode + first, variance, third_cumulant, fourth_about_mean - 3 * variance**2


@kernel
def _likeliest_count(xi: float, resolution: float) -> float:
    """Return the count whose term is the largest.

    With u = log(q + 1), the terms stop rising where λ·eᵘ + u = ξ + λ/2. That is the Wright omega
    function, and Newton's method falls to it from an upper bound.
    """
    target = xi + resolution / 2
    if not target > resolution:
        return 0.0
    u = min(target - resolution, math.log(target / resolution))
    for _ in range(50):
        growth = resolution * math.exp(u)
        step = (growth + u - target) / (growth + 1)
        u -= step
        if step < 1e-9:
            break
    return float(np.ceil(math.exp(u) - 1))
