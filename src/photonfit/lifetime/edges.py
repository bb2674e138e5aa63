"""Where a summed decay was recorded, and where it rises."""

import numpy as np

from photonfit.inputs import Floats


def live_bins(decay: Floats, period: float) -> slice:
    """The bins without those at either end that the electronics never open.

    Empty bins are data too, so they go only if their neighbours make them all but impossible.
    """
    filled = np.flatnonzero(decay)
    if filled.size < 8:
        return slice(0, decay.size)
    start, stop = int(filled[0]), int(filled[-1]) + 1
    inner = decay[start:stop]
    early, later = inner[1:4].mean(), inner[4:8].mean()
    flat = later < 1.2 * early + 2 * np.sqrt(early)
    baseline = flat and inner[:8].max() < 0.5 * inner.max()
    closes = _too_empty(decay.size - stop, inner[::-1])
    # With no gap between the windows, the first bins continue the last ones.
    wraps = period < 1.1 * decay.size and (closes or stop == decay.size)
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
    # A steep decay dies out within a few bins, with no help from the electronics.
    gentle = beside[4:8].mean() < 2 * beside[1:4].mean()
    improbable = min(level, near) * min(empty, 10) > 20 or min(empty, 2) * beside[1] > 40
    return bool(improbable and (gentle or beside[1] > 100))


def _partly_open(edge: Floats) -> bool:
    return bool(edge[0] < edge[1] - 4 * np.sqrt(edge[1]))


def rising_edge(decay: Floats, bins: slice) -> int | None:
    """The bin at which the decay rises most surely, or None if it only falls."""
    running = np.append(0.0, decay[bins].cumsum())
    count = running.size - 1
    edges = np.arange(1, count)
    best, surest = None, 4.0**2
    for length in 2 ** np.arange(max(count // 8, 1).bit_length()):
        left, right = np.minimum(length, edges), np.minimum(length, count - edges)
        sums = np.stack(
            [running[edges] - running[edges - left], running[edges + right] - running[edges]]
        )
        before, after = levels = sums / [left, right]
        common = np.maximum(sums.sum(axis=0) / (left + right), 1e-300)
        evidence = 2 * (sums * np.log(np.maximum(levels / common, 1e-300))).sum(axis=0)
        # Ripples and reflections are significant too when there are millions of photons.
        evidence[(after < 1.3 * before) | (after < 0.2 * levels.max())] = 0
        if evidence.max() > surest:
            best, surest = bins.start + int(edges[evidence.argmax()]), evidence.max()
    return best


def summit(decay: Floats, bins: slice) -> int:
    """The first bin that the next does not clearly exceed."""
    first: int = bins.start
    while first < bins.stop - 1 and decay[first + 1] - decay[first] > 4 * np.sqrt(
        2 * decay[first] + 1
    ):
        first += 1
    return first
