"""What whole frames share: steps of the light, flicker, a common trend, and smoothing."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from photonfit.blocks import kernel
from photonfit.calibration.decays import FEWEST_SAMPLES
from photonfit.calibration.residuals import excess
from photonfit.calibration.state import AMPLITUDE, SLOPE, VAR_SLOPE
from photonfit.calibration.timeline import Timeline, fill_decay
from photonfit.inputs import Bools, Floats


@dataclass(frozen=True)
class Shared:
    """The factor by which all pixels of a frame depart from their own decays."""

    factor: Floats
    flicker: float
    trend: float
    """Relative root mean squares of its fast and its slow part; zero unless significant."""
    photons: float
    """The typical signal²/variance. A relative error ε adds ε² times this to the variance."""


def steady_frames(rows: Floats) -> Bools:
    """The frames of the best run without a step in the light, less any frames that were lost."""
    present = ~np.isnan(rows)
    frames = np.flatnonzero(present.sum(axis=0) >= max(0.2 * present.sum(axis=0).max(), 1))
    used = np.zeros(rows.shape[1], bool)
    used[frames] = True
    if len(frames) < 2 * FEWEST_SAMPLES:
        return used
    rows = rows if used.all() else rows[:, frames]
    change = np.diff(rows[:: max(1, rows.size // 2**18)], axis=1)
    counts = np.maximum(np.sum(change == change, axis=0), 1)
    change = np.nan_to_num(change, copy=False)
    jump = change.sum(axis=0) / counts
    noise = np.sqrt(np.maximum(np.einsum("st,st->t", change, change) / counts - jump**2, 0))
    around = sliding_window_view(np.pad(np.abs(jump), 4), 9)[:, [0, 1, 2, 3, 5, 6, 7, 8]]
    level = np.concatenate([[0], np.cumsum(jump - np.median(jump))])
    wander = np.abs(level[8:] - 2 * level[4:-4] + level[:-8]) if len(level) > 40 else np.zeros(1)
    limit = np.maximum.reduce(
        [
            np.full(len(jump), 7 * np.median(wander)),
            6 * noise / np.sqrt(counts),
            np.full(len(jump), 0.15 * np.median(noise)),
            np.full(len(jump), 12 * np.median(np.abs(jump - np.median(jump)))),
            4 * np.sort(around, axis=1)[:, -3],  # a fast decay or flicker is no step
        ]
    )
    steps = np.flatnonzero(np.abs(jump) > limit)
    if len(steps) == 0:
        return used

    runs: list[list[int]] = []
    for run in np.split(np.arange(len(frames)), steps + 1):
        # After a few lost frames the earlier run goes on.
        resumed = [
            earlier
            for earlier in runs
            if run[0] - earlier[-1] <= 6
            and abs(level[run[0]] - level[earlier[-1]]) < 0.5 * limit[run[0] - 1]
        ]
        if resumed:
            resumed[0].extend(run)
        else:
            runs.append(list(run))
    # An unlit run may be the longest, but it has little contrast and little noise.
    best = max(runs, key=lambda run: len(run) * float(np.nanvar(rows[:, run[len(run) // 2]])))
    if len(best) < max(FEWEST_SAMPLES, 0.1 * len(frames)):
        return used
    used[:] = False
    used[frames[best]] = True
    return used


@kernel
def add_frame_sums(
    rows: Floats,
    which: Bools,
    offset: Floats,
    time: Timeline,
    gain: float,
    read: float,
    state: Floats,
    sums: Floats,
) -> None:
    """Add, for each frame, the terms of a weighted regression of the residuals on the signals."""
    v, tau = np.empty(rows.shape[1]), time.tau
    for s in range(len(rows)):
        if not which[s]:
            continue
        fill_decay(v, state[s, AMPLITUDE], state[s, SLOPE], time.step)
        # A noisy slope bends the fitted curve upward; the τ² term takes that back.
        # Only the part of τ² that the pixel's own two values cannot absorb is left.
        a0 = a1 = a2 = a3 = 0.0
        for t in range(len(v)):
            mean = v[t] * time.light[t]
            info = time.weight[t] * mean * mean / (gain * mean + read + 0.05 * gain * gain)
            a0 += info
            a1 += info * tau[t]
            a2 += info * tau[t] * tau[t]
            a3 += info * tau[t] * tau[t] * tau[t]
        centre = a1 / (a0 + 1e-300)
        spread = a2 - centre * a1 + 1e-300
        tilt = (a3 - centre * a2) / spread
        base = a2 / (a0 + 1e-300) - tilt * centre
        bend = 0.5 * min(state[s, VAR_SLOPE], 0.5 * a0 / spread / 3)
        for t in range(len(v)):
            mean = v[t] * time.light[t]
            miss = rows[s, t] - offset[s] - mean * (1 - bend * ((tau[t] - tilt) * tau[t] - base))
            pull = mean / (gain * mean + read + 0.05 * gain * gain)
            sums[0, t] += pull * miss if miss == miss else 0.0
            sums[1, t] += pull * mean if miss == miss else 0.0
            sums[2, t] += 1.0 if miss == miss else 0.0


def shared_factor(sums: Floats, time: Timeline, decay: bool) -> Shared:
    """From `add_frame_sums`."""
    known = (time.weight > 0) & (sums[1] > 0)
    factor = np.ones(len(known))
    if known.sum() < 2 * FEWEST_SAMPLES:
        return Shared(factor, 0.0, 0.0, 0.0)
    weight, tau = sums[1, known], time.tau[known]
    share, root = sums[0, known] / weight, np.sqrt(weight)
    degree = min(5, len(tau) // 3)
    basis, _ = np.linalg.qr(np.polynomial.legendre.legvander(tau, degree) * root[:, None])
    terms, own = basis.T @ (share * root), 1 + decay
    factor[known] = np.maximum(1 + share - basis[:, :own] @ terms[:own] / root, 0.02)

    rest = share * root - basis @ terms
    # Differences see the frame-to-frame part alone; the rest tells how large it is.
    fast = float(np.mean(np.diff(rest, 2) ** 2) / 6)
    scatter = float(np.sum(rest**2) / (len(rest) - degree - 1))
    flickers = excess(scatter, len(rest) - degree - 1) > 4.2
    slow = float(np.sum(terms[own:] ** 2))
    noise = max(fast, 1.0) * (1 + 12 / len(rest)) if flickers else 1.0
    trends = excess(slow / noise / (degree + 1 - own), degree + 1 - own) > 3.8
    return Shared(
        factor,
        math.sqrt(max(scatter - 1, 0) / weight.mean()) if flickers else 0.0,
        math.sqrt(slow / weight.sum()) if trends else 0.0,
        float(weight.sum() / sums[2, known].sum()),
    )


def neighbour_correlation(first: Floats, second: Floats) -> float:
    """How the noise of two sets of pixels correlates, pair by pair; zero unless significant."""
    if len(first) < 8:
        return 0.0
    rows = np.concatenate([first, second])
    noise = np.nan_to_num(np.diff(rows, 2, axis=1))
    # Flicker is shared by all pixels in proportion to their level, and is not meant here.
    scale = np.sqrt(np.mean(noise**2, axis=1)) + 1e-100
    level = np.nan_to_num(rows).mean(axis=1)
    live = scale > 1e-100
    basis, _ = np.linalg.qr(
        np.stack([live, live * (level - level.mean())], axis=1) / scale[:, None]
    )
    noise /= scale[:, None]
    noise -= np.einsum("sk,kt->st", basis, np.einsum("sk,st->kt", basis, noise))
    products = np.mean(noise[: len(first)] * noise[len(first) :], axis=1)
    products = products[live[: len(first)] & live[len(first) :]]
    if len(products) < 8 or products.mean() < 5 * products.std() / math.sqrt(len(products)):
        return 0.0
    return min(float(np.median(products) / np.mean(noise[live] ** 2)), 0.99)


def time_smoothing(rows: NDArray[Any]) -> float:
    """The share of the noise that the fastest changes lack; zero unless significant.

    Independent frames have the same variance in differences of any order. A running average
    leaves less in the higher orders.
    """
    if rows.shape[1] < 10:
        return 0.0
    third = np.diff(rows, 3, axis=1)
    sixth = np.nansum(np.diff(third, 3, axis=1) ** 2, axis=1) / (924 * (rows.shape[1] - 6))
    # Centred on the same frames: under fast bleaching the first ones hold most of the noise.
    third = np.nansum(third[:, 1:-2] ** 2 + third[:, 2:-1] ** 2, axis=1) / (
        40 * (rows.shape[1] - 6)
    )
    whole = (third > 0) & ~np.isnan(rows).any(axis=1)
    lack = 1 - sixth[whole] / third[whole]
    if len(lack) < 8 or np.median(lack) < 6 * lack.std() / math.sqrt(len(lack)) + 1 / rows.shape[1]:
        return 0.0
    return float(np.median(lack))
