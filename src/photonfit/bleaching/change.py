"""Where the specimen does something other than fade.

Bleaching of any mixture of dyes falls, and falls ever more slowly. A trace that rises, or that
bulges above the line between an earlier and a later time, does not only bleach. Neither test needs
the gain or the offset.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from photonfit.bleaching.traces import Traces
from photonfit.detector import Detector
from photonfit.inputs import Bools, Floats, mean_present

_STRETCHES, _FEWEST_FRAMES = (4, 10), 2
"""The series is cut into few stretches for slow changes and into more for brief ones."""
_BEYOND_CHANCE = 5.5
"""Standard errors that none of the comparisons in a large field reaches by chance."""
_RISE, _BULGE = 0.08, 0.025
"""The shares of a patch's light from which each matters. Doubling at an even pace while
bleaching to a third makes a bulge of 5%."""
_DIM, _BRIGHT = 0.1, 0.99
"""A patch counts as at least the first share as bright as that quantile of the field."""
_FEWEST_PATCHES = 2
"""One patch alone may hold a hot pixel that blinks."""
_OUTWEIGHS = 3.0
"""Light that appears over light that leaves. Motion alone gives one, or less with bleaching."""


@dataclass(frozen=True)
class Change:
    """The patches that do not only fade, with their neighbours."""

    changing: Bools
    share: float
    """Of the field's light."""
    rising: float
    """The share of it that is in patches that rise."""
    net: bool
    """Whether their sum changes too. Under motion or blinking it does not."""


def find_change(
    patches: Traces, grid: tuple[int, ...], used: Bools, detector: Detector | None
) -> Change:
    """Find the patches of a `grid` that do not only fade, in the frames `used`.

    Denoising hides the noise from frame to frame but leaves its slow part, so no trace counts as
    quieter than a known `detector` makes it.
    """
    frames = np.flatnonzero(used)
    counts = sorted({min(count, len(frames) // _FEWEST_FRAMES) for count in _STRETCHES})
    rises, changing = np.zeros((2, patches.sums.shape[1]), bool)
    if counts[0] < 2:
        return Change(changing, 0.0, 0.0, False)
    means = patches.means
    for count in counts:
        stretches = np.array_split(frames, count)
        times = np.array([part.mean() for part in stretches])
        level, variance = _stretches(means, stretches)
        if detector:
            samples = np.array([patches.counts[part].sum(axis=0) for part in stretches])
            raw = detector.variance(level + detector.offset) / np.maximum(samples, 1)
            variance = np.fmax(variance, raw)
        least = _DIM * np.quantile(np.nan_to_num(np.fmax.reduce(level)), _BRIGHT)
        # Dim specimens show only in several patches together.
        near, together = _near(variance, grid), 3 ** sum(size > 2 for size in grid[-2:])
        for mean, spread in (level, np.fmax(variance, near)), (_near(level, grid), near / together):
            up, bulges = _departures(mean, spread, times, least)
            rises, changing = rises | up, changing | up | bulges
    if changing.sum() < min(_FEWEST_PATCHES, changing.size):
        rises = changing = np.zeros_like(changing)
    changing = _near(changing[None].astype(float), grid)[0] > 1e-6
    light = np.maximum(np.nan_to_num(mean_present(level, 0)), 0) * patches.counts.max(axis=0)
    light /= light.sum() or 1.0
    mean, spread = _stretches(patches.pooled(changing).means, stretches)
    net = bool(np.any(_departures(mean, spread, times, 0.0)))
    net = net or _gains_outweigh(np.nan_to_num(level) * patches.counts.max(axis=0), changing)
    return Change(changing, float(light @ changing), float(light @ rises), net)


def _gains_outweigh(light: Floats, changing: Bools) -> bool:
    """Whether more light appears in the changing patches than has left any of them.

    Fading neighbours can hide a rise in their sum. Light that only moves is missing somewhere,
    beyond what the rest of the field has lost.
    """
    first, last = light[[0, -1]][:, changing]
    before, after = light[[0, -1]][:, ~changing].sum(axis=1)
    if min(before, after) <= 0:
        return False
    appeared = np.maximum(last - first, 0).sum()
    left = np.maximum(first - last * before / after, 0).sum()
    return bool(appeared > max(_OUTWEIGHS * left, _RISE * last.sum()))


def _stretches(means: Floats, stretches: list[np.ndarray]) -> tuple[Floats, Floats]:
    """Each stretch's mean, and its variance from the differences of successive frames."""
    level = np.array([mean_present(means[part], 0) for part in stretches])
    noise = [mean_present(np.diff(means[part], axis=0) ** 2, 0) / 2 for part in stretches]
    typical = mean_present(np.array(noise), 0)  # a few differences may all be small by chance
    return level, np.array(
        [np.fmax(x, typical) / len(p) for x, p in zip(noise, stretches, strict=True)]
    )


def _departures(
    level: Floats, variance: Floats, times: Floats, least: float
) -> tuple[Bools, Bools]:
    """The traces that clearly rise, and those that clearly bulge."""
    rises, bulges = np.zeros((2, level.shape[1]), bool)

    def clear(size: Floats, spread: Floats, light: Floats, share: float) -> Bools:
        limit = np.maximum(_BEYOND_CHANCE * np.sqrt(spread), share * np.maximum(light, least))
        return np.asarray(size > np.maximum(limit, 0))

    for i, k in itertools.combinations(range(len(level)), 2):
        rises |= clear(level[k] - level[i], variance[i] + variance[k], level[k], _RISE)
        for j in {i + 1, (i + k) // 2, k - 1} - {i, k}:
            late = (times[j] - times[i]) / (times[k] - times[i])
            line = (1 - late) * level[i] + late * level[k]
            spread = variance[j] + (1 - late) ** 2 * variance[i] + late**2 * variance[k]
            bulges |= clear(level[j] - line, spread, level[j], _BULGE)
    return rises, bulges


def _near(values: Floats, grid: tuple[int, ...]) -> Floats:
    """The mean of each patch and its neighbours in the plane, as (stretches, patches)."""
    size = (1,) * (1 + max(len(grid) - 2, 0)) + (3,) * min(len(grid), 2)
    known = np.isfinite(values)
    total, share = (
        ndimage.uniform_filter(x.reshape(len(x), *grid), size, mode="constant").reshape(x.shape)
        for x in (np.where(known, values, 0.0), known.astype(float))
    )
    return np.asarray(
        np.maximum(total, np.fmin.reduce(values, None, initial=0)) / np.where(known, share, np.nan)
    )
