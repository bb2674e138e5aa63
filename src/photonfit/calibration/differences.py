"""Noise and level from differences of successive frames, for each pixel and stretch of time.

A difference d = Σ wⱼ·rⱼ of order two, with Σ wⱼ² = 1, cancels a smooth change of the signal.
Its variance is exactly α·(Σ wⱼ²·meanⱼ − z), so the level Σ wⱼ²·rⱼ goes with d².
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from photonfit.blocks import kernel
from photonfit.inputs import Bools, Floats

STRETCH = 20
"""Frames in a cell, if the series is long enough for two."""


@dataclass(frozen=True)
class Cells:
    """Arrays of shape (pixels, stretches)."""

    count: Floats
    """Differences that were used."""
    level: Floats
    variance: Floats
    clipped: Floats
    """The share of samples at the lowest or highest code."""
    guide: Floats
    """The level that its neighbours in time predict. Binning by its own would bias the slope."""
    jolted: Bools
    """Pixels whose signal changes abruptly. That leaks into the differences."""
    overlap: float
    """The number of overlapping differences that are worth one independent sample."""


def measure(rows: Floats, low: float, high: float) -> Cells:
    """The cells of these pixels, with flicker removed and spikes left out."""
    pixels, frames = rows.shape
    edges = np.linspace(0, frames, max(frames // STRETCH, 2) + 1).astype(np.int64)
    order = 2 if frames >= 6 else 1
    taps = np.array([1.0, -2.0, 1.0] if order == 2 else [1.0, -1.0, 0.0])
    taps /= np.linalg.norm(taps)
    sums = np.empty((5, pixels, len(edges) - 1))
    limit, weight = np.full(sums.shape[1:], np.inf), np.zeros(sums.shape[1:])
    shared, moments = np.zeros((5, frames)), np.zeros((5, frames))
    arguments = (rows, edges, taps, order, low, high)

    _accumulate(*arguments, limit, weight, shared, moments, sums)
    present = sums[0] > 0
    variance, level = sums[2::2] / np.maximum(sums[0], 1)  # a level that no spike can lift
    rough, slope = _rough_variance(level[present], variance[present])
    limit[present] = 4.8 * np.sqrt(rough) + 3 * slope
    if pixels >= 8:
        weight[present] = 1 / (rough + slope * slope + 1e-100)
        _accumulate(*arguments, limit, weight, shared, moments, sums)
        shared = _regress(moments)
    _accumulate(*arguments, limit, weight, shared, moments, sums)

    count = sums[0]
    level, variance = sums[1:3] / np.maximum(count, 1)
    around = np.pad(np.stack([count > 0, level]), ((0, 0), (0, 0), (1, 1)))
    neighbours, total = around[..., :-2] + around[..., 2:]
    guide = total / np.maximum(neighbours, 1)
    if pixels >= 16:
        # Under fast bleaching the neighbours rank a cell well, but on the scale of another time.
        np.put_along_axis(
            guide, np.argsort(guide, axis=0, kind="stable"), np.sort(level, axis=0), 0
        )
    overlap = float(np.sum(np.correlate(taps, taps, "full") ** 2))
    return Cells(
        np.where(neighbours > 0, count, 0),
        level,
        variance,
        sums[3] / np.diff(edges),
        guide,
        _jolted(rows, edges, limit),
        overlap,
    )


def _jolted(rows: Floats, edges: NDArray[np.int64], limit: Floats) -> Bools:
    """Judged on sums of four frames, which hardly share their noise with the differences."""
    end = rows.shape[1] // 4 * 4
    sums = rows[:, 0:end:4] + rows[:, 1:end:4] + rows[:, 2:end:4] + rows[:, 3:end:4]
    stretch = np.searchsorted(edges, np.arange(6, end - 4, 4), side="right") - 1
    return np.asarray((np.abs(np.diff(sums, 2)) > math.sqrt(24) * limit[:, stretch]).any(axis=1))


def bin_edges(values: Floats, bins: int) -> Floats:
    """Inner edges at quantiles, and at even steps so that a few bright pixels get their own."""
    ordered = np.sort(values[:: len(values) // 20000 * 2 + 1])
    ranks = np.linspace(0, len(ordered) - 1, bins + 1).astype(int)[1:-1]
    top = ordered[-1 - len(ordered) // 2000]
    even = ordered[0] + (top - ordered[0]) * np.linspace(0, 1, bins + 1)[1:-1] ** 2
    return np.unique(np.concatenate([ordered[ranks], even]))


def _rough_variance(level: Floats, variance: Floats) -> tuple[Floats, float]:
    """A variance for each cell that wild cells cannot inflate much, and a rough gain."""
    if len(level) == 0:
        return level, 0.0
    step = len(level) // 10000 * 2 + 1
    order = np.argsort(level[::step], kind="stable")
    xs, ys = level[::step][order], variance[::step][order]
    even = np.searchsorted(xs, np.linspace(xs[0], xs[-1], 12)[1:-1])
    cuts = np.unique(np.concatenate([even, np.linspace(0, len(xs), 10)[1:-1].astype(int)]))
    x, y, start = [], [], 0
    for stop in [*cuts[cuts <= len(xs) - 10], len(xs)]:
        if stop - start >= min(10, len(xs)):
            part = np.sort(ys[start:stop])
            x.append(xs[start:stop].mean())
            y.append(np.minimum(part, 4 * part[len(part) * 3 // 4] or np.inf).mean())
            start = stop
    rising = np.maximum.accumulate(y)
    steps = np.diff(x)
    slopes = np.diff(rising)[steps > 0] / steps[steps > 0]
    slope = float(np.median(slopes)) if len(slopes) else 0.0
    slope = min(slope, 3 * math.sqrt(rising[-1]))
    return np.interp(level, x, rising) + slope * np.maximum(level - x[-1], 0), slope


def _regress(moments: Floats) -> Floats:
    """For each window, the line of d against the level, and what its leverages need."""
    total = np.where(moments[0] > 0, moments[0], np.inf)
    centre, mean = moments[1] / total, moments[3] / total
    spread = moments[2] - centre * moments[1]
    spread = np.where(spread > 1e-12 * moments[2], spread, np.inf)
    return np.array(
        [centre, mean, (moments[4] - centre * moments[3]) / spread, 1 / total, 1 / spread]
    )


@kernel
def _accumulate(
    rows: Floats,
    edges: NDArray[np.int64],
    taps: Floats,
    order: int,
    low: float,
    high: float,
    limit: Floats,
    weight: Floats,
    shared: Floats,
    moments: Floats,
    sums: Floats,
) -> None:
    """Sums of each cell less the `shared` line, and the `moments` that give that line."""
    frames = rows.shape[1]
    w0, w1, w2 = taps[0], taps[1], taps[2]
    r, most, heft = np.zeros(frames + 2), np.empty(frames), np.empty(frames)
    kept, level, square = np.empty(frames), np.empty(frames), np.empty(frames)
    plain, median = np.empty(frames), np.empty(frames)
    for s in range(len(rows)):
        for t in range(frames):
            r[t] = rows[s, t]
        for j in range(len(edges) - 1):
            for t in range(np.uint64(edges[j]), np.uint64(edges[j + 1])):
                most[t], heft[t] = limit[s, j], weight[s, j]
            for t in range(np.uint64(edges[j + 1] - order), np.uint64(edges[j + 1])):
                most[t] = -1.0  # windows stay within their cell
        for t in range(frames):
            r0, r1, r2 = r[t], r[t + 1], r[t + 2] if order == 2 else 0.0
            d = w0 * r0 + w1 * r1 + w2 * r2
            x = w0 * w0 * r0 + w1 * w1 * r1 + w2 * w2 * r2
            plain[t] = (r0 + r1 + r2) / (order + 1)  # unlike x, its noise is not that of d
            apart = plain[t] - shared[0, t]
            d -= shared[1, t] + shared[2, t] * apart
            free = 1 - heft[t] * (shared[3, t] + shared[4, t] * apart * apart)
            good = (abs(d) <= most[t]) & (free > 0.3)
            kept[t] = 1.0 if good else 0.0
            level[t], plain[t] = (x, plain[t]) if good else (0.0, 0.0)
            small, large = (r0, r1) if r0 < r1 else (r1, r0)
            between = small if order == 1 or r2 < small else large if r2 > large else r2
            median[t] = between if good else 0.0
            square[t] = d if good else 0.0
            most[t] = free if good else 1.0
        for t in range(frames):
            share = heft[t] * kept[t] if (r[t] > low) & (r[t] < high) else 0.0
            moments[0, t] += share
            moments[1, t] += share * plain[t]
            moments[2, t] += share * plain[t] * plain[t]
            moments[3, t] += share * square[t]
            moments[4, t] += share * square[t] * plain[t]
        for t in range(frames):
            square[t] *= square[t] / most[t]
        for j in range(len(edges) - 1):
            n = x = y = touched = middle = 0.0
            for t in range(np.uint64(edges[j]), np.uint64(edges[j + 1])):
                n += kept[t]
                x += level[t]
                y += square[t]
                middle += median[t]
                touched += 1.0 if (r[t] <= low) | (r[t] >= high) else 0.0
            sums[0, s, j], sums[1, s, j], sums[2, s, j], sums[3, s, j] = n, x, y, touched
            sums[4, s, j] = middle
