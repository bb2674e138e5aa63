"""Each pixel's decay by quasi-likelihood.

Quasi-likelihood uses only the mean and the variance, α·signal + σ², so it holds for any detector.
It is the exact likelihood for photon counts, and plain least squares when α is zero.
"""

import math

import numpy as np
from numpy.typing import NDArray

from photonfit.blocks import kernel
from photonfit.calibration.decay.state import (
    AMPLITUDE,
    AMPLITUDE_BY,
    COVARIANCE,
    PLATEAU,
    SLOPE,
    SLOPE_BY,
    STEEPEST,
    VAR_AMPLITUDE,
    VAR_SLOPE,
)
from photonfit.calibration.decay.timeline import Timeline, fill_decay, fill_samples
from photonfit.calibration.result import LeftOut
from photonfit.inputs import Bools, Floats

FEWEST_SAMPLES = 4
LIT = 3.5
"""Standard errors by which a pixel must exceed the dark level to get a rate."""
BRIGHT_ENOUGH = 40.0
"""The information about log v below which a pixel leaves more bias than it adds precision."""

_USED, _MISSING, _DARK, _DIM = (
    int(reason) for reason in (LeftOut.USED, LeftOut.MISSING, LeftOut.DARK, LeftOut.DIM)
)

_MOST_STEPS = 40
"""A safeguard. Most pixels take one or two."""
_LAST_STEP = 3e-4
"""A pixel is done after a step of under one standard deviation whose squared relative size is below
this. The next would be about that small."""


@kernel
def fit_decays(
    rows: Floats,
    weights: Floats,
    which: Bools,
    plateau: Floats,
    read: Floats,
    time: Timeline,
    gain: float,
    floor: float,
    decay: bool,
    state: Floats,
    reason: NDArray[np.uint8],
) -> None:
    """Fit the pixels `which`, each with its own `plateau` and the variance `read` there.

    Each value is the mean of `weights` frames, which have one row for all pixels or one for each.
    A pixel that is not clearly `floor` above its plateau is dark and gets its mean alone.
    """
    frames = rows.shape[1]
    tau, light, half, eighth = time.tau, time.light, frames // 2, max(frames // 8, 2)
    y, w, v = np.empty(frames), np.empty(frames), np.empty(frames)
    for s in range(len(rows)):
        if not which[s]:
            continue
        n = total = exposure = early = early_exposure = first = first_n = 0.0
        fill_samples(y, w, rows[s], plateau[s], weights[s if len(weights) > 1 else 0])
        for t in range(frames):
            n += w[t]
            total += w[t] * y[t]
            exposure += w[t] * light[t]
        for t in range(half):
            early += w[t] * y[t]
            early_exposure += w[t] * light[t]
        for t in range(eighth):
            first += w[t] * y[t]
            first_n += w[t]
        for j in range(state.shape[1]):
            state[s, j] = 0.0
        if n < FEWEST_SAMPLES:
            state[s, AMPLITUDE] = state[s, SLOPE] = np.nan
            reason[s] = _MISSING
            continue
        noise = read[s] + 1e-6 * gain * gain
        error = math.sqrt(n * noise + gain * max(total, 0.0))
        lit = total - n * floor > LIT * error
        if decay and not lit:  # a pixel that bleaches fast shows only at the start
            lit = first - first_n * floor > (LIT + 1) * math.sqrt(
                first_n * noise + gain * max(first, 0.0)
            )
        if not lit:
            state[s, AMPLITUDE], state[s, VAR_AMPLITUDE] = total / exposure, (error / exposure) ** 2
            state[s, AMPLITUDE_BY + PLATEAU] = -n / exposure
            reason[s] = _DARK
            continue

        amplitude, slope = max(total, error) / exposure, 0.0
        if decay and 0 < early_exposure < exposure:
            late = max(total - early, 0.5 * error) / (exposure - early_exposure)
            ratio = late * early_exposure / max(early, 0.5 * error)
            slope = math.log(ratio)
            if abs(slope) > 1e-3:
                amplitude *= 2 * slope / (ratio - 1 / ratio)
        for _ in range(_MOST_STEPS):
            fill_decay(v, amplitude, slope, time.tau, time.step)
            g0 = g1 = a00 = a01 = a11 = b0 = b1 = 0.0
            for t in range(frames):
                mean = v[t] * light[t]
                pull = w[t] * mean / (gain * mean + noise)
                score, info = pull * (y[t] - mean), pull * mean
                g0 += score
                g1 += score * tau[t]
                a00 += info
                a01 += info * tau[t]
                a11 += info * tau[t] * tau[t]
                b0 += pull
                b1 += pull * tau[t]
            # A very weak prior keeps the slope of a barely lit pixel from running away.
            prior = 1 / (100 + 4 * slope * slope)
            g1 -= prior * slope
            i00, i01, i11 = invert(a00, a01, a11 + prior, decay)
            d0, d1 = i00 * g0 + i01 * g1, i01 * g0 + i11 * g1
            scale = damping(d0, d1, a01 / a00, slope)
            if not (scale > 0 and abs(slope + scale * d1) < STEEPEST):
                a00 = 0.0
                break
            amplitude, slope = amplitude * math.exp(scale * d0), slope + scale * d1
            if d0 * g0 + d1 * g1 < min(1.0, _LAST_STEP * a00):
                break
        state[s, AMPLITUDE], state[s, SLOPE] = amplitude, slope
        state[s, VAR_AMPLITUDE] = amplitude * amplitude * i00
        state[s, COVARIANCE], state[s, VAR_SLOPE] = amplitude * i01, i11
        state[s, AMPLITUDE_BY + PLATEAU] = -amplitude * (i00 * b0 + i01 * b1)
        state[s, SLOPE_BY + PLATEAU] = -(i01 * b0 + i11 * b1)
        reason[s] = _USED if a00 >= BRIGHT_ENOUGH / 2 else _DIM


@kernel
def invert(a00: float, a01: float, a11: float, decay: bool) -> tuple[float, float, float]:
    """The inverse of a pixel's information; without `decay`, of its first entry alone."""
    if not decay:
        return 1 / a00, 0.0, 0.0
    scale = 1 / max(a00 * a11 - a01 * a01, 1e-12 * a00 * a11)
    return a11 * scale, -a01 * scale, a00 * scale


@kernel
def damping(d0: float, d1: float, centre: float, slope: float) -> float:
    """The share of a step (d0, d1) in (η, b) that is safe, for a signal centred at τ = `centre`."""
    return 1 / max(max(1.0, abs(d0 + d1 * centre)), abs(d1) / max(1.0, 0.5 * abs(slope)))
