"""Find steps of the light: a late shutter, a bleach pulse, a flash or a lost frame."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from photonfit.inputs import Floats, Indices

FEWEST_FRAMES = 8
"""With fewer frames, a step cannot be told from a fast decay."""
_LEAST_PRESENT = 0.2
"""A frame with less than this share of the usual number of finite samples is missing."""
_LONGEST_GAP = 6
"""After a gap of up to this many frames, light that is back at its level is the same run."""
_OVER_NOISE = 6
"""A step is so many standard errors of the jump in a frame's mean, which chance does not reach in
thousands of frames. The next three are the same for what else moves that mean. They are round
choices, well above what steady series show."""
_OVER_FLICKER = 12
"""A step is so many times the median jump."""
_OVER_ACTIVITY = 7
"""A step is so many times the median bend of the mean over eight frames."""
_OVER_NEARBY = 4
"""A step is so many times the jumps beside it, which are large in a fast decay."""
_NEARBY = 4
"""So many frames on either side count as nearby."""
_FRAMES_FOR_ACTIVITY = 40
"""In a shorter series one step would bend most spans of eight frames, and pass for activity."""
_SLIGHT = 0.15
"""A step of this share of the noise adds only 2% to the variance of one difference."""


def steady_runs(series: Floats) -> list[Indices]:
    """Return the frames of a (frames, pixels) series, in runs that have no step in the light."""
    present = np.sum(~np.isnan(series), axis=1)
    frames = np.flatnonzero(present >= max(_LEAST_PRESENT * present.max(), 1))
    if len(frames) < FEWEST_FRAMES:
        return [frames]
    change = np.diff(series[frames], axis=0)
    pixels = np.maximum(np.sum(~np.isnan(change), axis=1), 1)
    change = np.nan_to_num(change, copy=False)
    jump = change.sum(axis=1) / pixels
    noise = np.sqrt(np.maximum(np.einsum("ts,ts->t", change, change) / pixels - jump**2, 0))
    # This is the mean of each frame, less the steady trend.
    level = np.concatenate([[0], np.cumsum(jump - np.median(jump))])
    limit = _largest_steady_jump(jump, level, noise, pixels)

    runs: list[list[int]] = []
    for run in np.split(np.arange(len(frames)), np.flatnonzero(np.abs(jump) > limit) + 1):
        for earlier in runs:
            is_back = abs(level[run[0]] - level[earlier[-1]]) < limit[run[0] - 1] / 2
            if is_back and run[0] - earlier[-1] <= _LONGEST_GAP:
                earlier.extend(run)
                break
        else:
            runs.append(list(run))
    return [frames[run] for run in runs]


def _largest_steady_jump(jump: Floats, level: Floats, noise: Floats, pixels: Indices) -> Floats:
    """Return for each pair of frames how far their means may differ without a step, in ADU."""
    by_chance = _OVER_NOISE * noise / np.sqrt(pixels)

    windows = sliding_window_view(np.pad(np.abs(jump), _NEARBY), 2 * _NEARBY + 1)
    nearby = np.delete(windows, _NEARBY, axis=1)
    # A flash makes two large jumps, so the third largest is the first to count.
    by_decay = _OVER_NEARBY * np.sort(nearby, axis=1)[:, -3]

    harmless = _SLIGHT * np.median(noise)
    by_flicker = _OVER_FLICKER * np.median(np.abs(jump - np.median(jump)))
    by_activity = 0.0
    if len(level) > _FRAMES_FOR_ACTIVITY:
        bend = level[8:] - 2 * level[4:-4] + level[:-8]
        by_activity = _OVER_ACTIVITY * float(np.median(np.abs(bend)))
    everywhere = max(float(harmless), float(by_flicker), by_activity)
    return np.asarray(np.maximum(np.maximum(by_chance, by_decay), everywhere))
