"""Steps of the light: a late shutter, a bleach pulse, a flash or a lost frame."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from photonfit.inputs import Floats, Indices

FEWEST_FRAMES = 8
"""With fewer, a step cannot be told from a fast decay."""
_PRESENT = 0.2
"""A frame with less than this share of the usual number of finite samples is missing."""
_LONGEST_GAP = 6
"""After a gap of up to this many frames, light that is back at its level is the same run."""
_OVER_CHANCE, _OVER_FLICKER, _OVER_ACTIVITY, _OVER_NEARBY = 6, 12, 7, 4
"""A step stands this many times out of all else that moves a frame's mean: its noise, the typical
jump, the typical bend over eight frames, and the jumps beside it in a fast decay."""
_SLIGHT = 0.15
"""A step of this share of the noise adds only 2% to the variance of one difference."""


def steady_runs(series: Floats) -> list[Indices]:
    """The frames of (frames, pixels) `series`, in runs that have no step in the light."""
    present = np.sum(series == series, axis=1)
    frames = np.flatnonzero(present >= max(_PRESENT * present.max(), 1))
    if len(frames) < FEWEST_FRAMES:
        return [frames]
    change = np.diff(series[frames], axis=0)
    counts = np.maximum(np.sum(change == change, axis=1), 1)
    change = np.nan_to_num(change, copy=False)
    jump = change.sum(axis=1) / counts
    noise = np.sqrt(np.maximum(np.einsum("ts,ts->t", change, change) / counts - jump**2, 0))
    nearby = sliding_window_view(np.pad(np.abs(jump), 4), 9)[:, [0, 1, 2, 3, 5, 6, 7, 8]]
    level = np.concatenate([[0], np.cumsum(jump - np.median(jump))])
    wander = np.abs(level[8:] - 2 * level[4:-4] + level[:-8]) if len(level) > 40 else np.zeros(1)
    chance, slight = _OVER_CHANCE * noise / np.sqrt(counts), _SLIGHT * np.median(noise)
    flicker = _OVER_FLICKER * np.median(np.abs(jump - np.median(jump)))
    activity, fast_decay = (
        _OVER_ACTIVITY * np.median(wander),
        _OVER_NEARBY * np.sort(nearby, axis=1)[:, -3],
    )
    limit = np.maximum(np.maximum(chance, fast_decay), max(slight, flicker, activity))

    runs: list[list[int]] = []
    for run in np.split(np.arange(len(frames)), np.flatnonzero(np.abs(jump) > limit) + 1):
        for earlier in runs:
            back = abs(level[run[0]] - level[earlier[-1]]) < 0.5 * limit[run[0] - 1]
            if back and run[0] - earlier[-1] <= _LONGEST_GAP:
                earlier.extend(run)
                break
        else:
            runs.append(list(run))
    return [frames[run] for run in runs]
