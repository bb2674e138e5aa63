"""Where a summed decay was recorded, and where it rises."""

import numpy as np

from photonfit.inputs import Floats

_CLEARLY = 4
"""Standard deviations by which two levels must differ. The numbers below are round choices."""
_EDGE_BINS = 8
"""So many bins at an end are looked at. With fewer filled ones, nothing is cut."""
_FLAT, _BELOW_PEAK = 1.2, 0.5
"""The first bins are a baseline if they rise by less than this factor and stay below this share."""
_NO_GAP = 1.1
"""With a period of under so many histograms, the first bins continue the last ones."""
_MISSING, _MISSING_AT_ONCE = 20, 40
"""Counts that empty bins must lack: by the level beside them, or by the nearest whole bin."""
_GENTLE, _SUDDEN = 2, 100
"""A decay that falls by more than this factor in a few bins dies out by itself, unless it ends on
so many counts."""
_RISE, _RISE_HEIGHT = 1.3, 0.2
"""An edge rises by this factor, to this share of the peak. Ripples and reflections do not, though
they are significant among millions of photons."""


def live_bins(decay: Floats, period: float) -> slice:
    """The bins without those at either end that the electronics never open.

    Empty bins are data too, so they go only if their neighbours make them all but impossible.
    """
    filled = np.flatnonzero(decay)
    if filled.size < _EDGE_BINS:
        return slice(0, decay.size)
    start, stop = int(filled[0]), int(filled[-1]) + 1
    inner = decay[start:stop]
    early, later = inner[1:4].mean(), inner[4:_EDGE_BINS].mean()
    flat = later < _FLAT * early + 2 * np.sqrt(early)
    baseline = flat and inner[:_EDGE_BINS].max() < _BELOW_PEAK * inner.max()
    closes = _too_empty(decay.size - stop, inner[::-1])
    wraps = period < _NO_GAP * decay.size and (closes or stop == decay.size)
    continued = wraps and _too_empty(start, inner[::-1])
    if not (continued or (baseline and _too_empty(start, inner))):
        start = 0
    elif _partly_open(inner) and baseline:
        start += 1
    if not closes:
        stop = decay.size
    elif _partly_open(inner[::-1]):
        stop -= 1
    return slice(start, stop)


def _too_empty(empty: int, beside: Floats) -> bool:
    """Whether `empty` bins without a count are out of keeping with the bins `beside` them."""
    length = max(empty, 5)
    level = np.median(np.pad(beside[:length], (0, max(length - beside.size, 0))))
    near = np.median(beside[:5])
    gentle = beside[4:_EDGE_BINS].mean() < _GENTLE * beside[1:4].mean()
    by_level, by_nearest = min(level, near) * min(empty, 10), min(empty, 2) * beside[1]
    improbable = by_level > _MISSING or by_nearest > _MISSING_AT_ONCE
    return bool(improbable and (gentle or beside[1] > _SUDDEN))


def _partly_open(edge: Floats) -> bool:
    return bool(edge[0] < edge[1] - _CLEARLY * np.sqrt(edge[1]))


def rising_edge(decay: Floats, bins: slice) -> int | None:
    """The bin at which the decay rises most surely, or None if it only falls."""
    running = np.append(0.0, decay[bins].cumsum())
    count = running.size - 1
    edges = np.arange(1, count)
    best, surest = None, _CLEARLY**2
    for length in 2 ** np.arange(max(count // 8, 1).bit_length()):
        left, right = np.minimum(length, edges), np.minimum(length, count - edges)
        sums = np.stack(
            [running[edges] - running[edges - left], running[edges + right] - running[edges]]
        )
        before, after = levels = sums / [left, right]
        common = np.maximum(sums.sum(axis=0) / (left + right), 1e-300)
        evidence = 2 * (sums * np.log(np.maximum(levels / common, 1e-300))).sum(axis=0)
        evidence[(after < _RISE * before) | (after < _RISE_HEIGHT * levels.max())] = 0
        if evidence.max() > surest:
            best, surest = bins.start + int(edges[evidence.argmax()]), evidence.max()
    return best


def peak_bin(decay: Floats, bins: slice) -> int:
    """The first bin that the next does not clearly exceed."""
    counts = decay[bins]
    rises = np.diff(counts) > _CLEARLY * np.sqrt(2 * counts[:-1] + 1)
    return int(bins.start + np.append(rises, False).argmin())
