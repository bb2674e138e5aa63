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
"""A pixel's two values take two samples, and its noise needs as many again."""
LIT = 3.5
"""Standard errors by which a pixel must exceed the dark level to get a rate. One dark pixel in
4,000 does by chance."""
BRIGHT_ENOUGH = 40.0
"""The information about log v below which a pixel leaves more bias than it adds precision."""
NOISE_FLOOR = 1e-6
"""A variance in photons² that keeps the weights finite where there is no read noise."""

# The kernels need plain numbers.
_USED = int(LeftOut.USED)
_MISSING = int(LeftOut.MISSING)
_DARK = int(LeftOut.DARK)
_DIM = int(LeftOut.DIM)

_LIT_AT_START = LIT + 1
"""The first frames are a second chance to pass as lit, so their limit is stricter."""
_FLAT_SLOPE = 1e-3
"""Below this slope, the mean of a decay is its amplitude to better than a millionth."""
_PRIOR_VARIANCE = 100
"""The variance of a very weak prior, which keeps the slope of a barely lit pixel from running away.
It widens with the slope, so that it does not bias a steep one."""
_MOST_STEPS = 40
"""A safeguard. Most pixels take one or two."""
_LAST_STEP = 3e-4
"""A pixel is done after a step of under one standard deviation whose squared relative size is below
this. The next would be about that small."""
_SINGULAR = 1e-12
"""A determinant below this share of the diagonal's product is rounding error."""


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
    """Fit the pixels `which`, and fill in their `state` and the `reason` to leave each out.

    Each pixel has its own `plateau`, and the variance `read` there. Each value is the mean of
    `weights` frames, which have one row for all pixels or one for each. A pixel that is not clearly
    `floor` above its plateau is dark and gets its mean alone.

    The mean above the plateau is light · exp(η + slope · τ). Fisher scoring finds η and the slope.
    """
    frames = rows.shape[1]
    tau = time.tau
    light = time.light
    half = frames // 2
    eighth = max(frames // 8, 2)
    signal = np.empty(frames)
    weight = np.empty(frames)
    curve = np.empty(frames)
    for s in range(len(rows)):
        if not which[s]:
            continue
        fill_samples(signal, weight, rows[s], plateau[s], weights[s if len(weights) > 1 else 0])

        # Sum over all frames, over the early half and over the first eighth.
        samples = 0.0
        total = 0.0
        exposure = 0.0
        for t in range(frames):
            samples += weight[t]
            total += weight[t] * signal[t]
            exposure += weight[t] * light[t]
        early_total = 0.0
        early_exposure = 0.0
        for t in range(half):
            early_total += weight[t] * signal[t]
            early_exposure += weight[t] * light[t]
        first_total = 0.0
        first_samples = 0.0
        for t in range(eighth):
            first_total += weight[t] * signal[t]
            first_samples += weight[t]

        for column in range(state.shape[1]):
            state[s, column] = 0.0
        if samples < FEWEST_SAMPLES:
            state[s, AMPLITUDE] = np.nan
            state[s, SLOPE] = np.nan
            reason[s] = _MISSING
            continue

        # A dark pixel has no rate.
        noise = read[s] + NOISE_FLOOR * gain * gain
        error = math.sqrt(samples * noise + gain * max(total, 0.0))
        lit = total - samples * floor > LIT * error
        if decay and not lit:  # a pixel that bleaches fast shows only at the start
            first_error = math.sqrt(first_samples * noise + gain * max(first_total, 0.0))
            lit = first_total - first_samples * floor > _LIT_AT_START * first_error
        if not lit:
            state[s, AMPLITUDE] = total / exposure
            state[s, VAR_AMPLITUDE] = (error / exposure) ** 2
            state[s, AMPLITUDE_BY + PLATEAU] = -samples / exposure
            reason[s] = _DARK
            continue

        # Start from the ratio of the late half to the early one. They lie 1 apart in τ.
        amplitude = max(total, error) / exposure
        slope = 0.0
        if decay and 0 < early_exposure < exposure:
            late_mean = max(total - early_total, 0.5 * error) / (exposure - early_exposure)
            ratio = late_mean * early_exposure / max(early_total, 0.5 * error)
            slope = math.log(ratio)
            if abs(slope) > _FLAT_SLOPE:
                amplitude *= 2 * slope / (ratio - 1 / ratio)  # slope / sinh(slope)

        for _ in range(_MOST_STEPS):
            fill_decay(curve, amplitude, slope, time.tau, time.step)
            score_eta = 0.0
            score_slope = 0.0
            info_eta = 0.0
            info_cross = 0.0
            info_slope = 0.0
            info_eta_plateau = 0.0
            info_slope_plateau = 0.0
            for t in range(frames):
                mean = curve[t] * light[t]
                # ∂mean/∂η is the mean itself, and ∂mean/∂slope is τ times that.
                by_variance = weight[t] * mean / (gain * mean + noise)
                score = by_variance * (signal[t] - mean)
                info = by_variance * mean
                score_eta += score
                score_slope += score * tau[t]
                info_eta += info
                info_cross += info * tau[t]
                info_slope += info * tau[t] * tau[t]
                info_eta_plateau += by_variance
                info_slope_plateau += by_variance * tau[t]
            prior = 1 / (_PRIOR_VARIANCE + 4 * slope * slope)
            score_slope -= prior * slope
            var_eta, covariance, var_slope = invert(info_eta, info_cross, info_slope + prior, decay)
            step_eta = var_eta * score_eta + covariance * score_slope
            step_slope = covariance * score_eta + var_slope * score_slope
            share = damping(step_eta, step_slope, info_cross / info_eta, slope)
            is_safe = share > 0 and abs(slope + share * step_slope) < STEEPEST
            if not is_safe:
                info_eta = 0.0  # which marks the pixel as dim
                break
            amplitude *= math.exp(share * step_eta)
            slope += share * step_slope
            squared_step = step_eta * score_eta + step_slope * score_slope  # in variances
            if squared_step < min(1.0, _LAST_STEP * info_eta):
                break

        eta_by_plateau = -(var_eta * info_eta_plateau + covariance * info_slope_plateau)
        slope_by_plateau = -(covariance * info_eta_plateau + var_slope * info_slope_plateau)
        state[s, AMPLITUDE] = amplitude
        state[s, SLOPE] = slope
        state[s, VAR_AMPLITUDE] = amplitude * amplitude * var_eta
        state[s, COVARIANCE] = amplitude * covariance
        state[s, VAR_SLOPE] = var_slope
        state[s, AMPLITUDE_BY + PLATEAU] = amplitude * eta_by_plateau
        state[s, SLOPE_BY + PLATEAU] = slope_by_plateau
        reason[s] = _USED if info_eta >= BRIGHT_ENOUGH / 2 else _DIM


@kernel
def invert(a00: float, a01: float, a11: float, decay: bool) -> tuple[float, float, float]:
    """Return the entries 00, 01 and 11 of the inverse of a pixel's information about (η, slope).

    Without `decay` the slope is fixed, so only the first entry is inverted.
    """
    if not decay:
        return 1 / a00, 0.0, 0.0
    scale = 1 / max(a00 * a11 - a01 * a01, _SINGULAR * a00 * a11)
    return a11 * scale, -a01 * scale, a00 * scale


@kernel
def damping(d0: float, d1: float, centre: float, slope: float) -> float:
    """Return the safe share of a step (d0, d1) in (η, slope), for a signal around τ = `centre`.

    The signal may change by a factor of e there, and the slope by 1 or by half of itself.
    """
    signal_change = abs(d0 + d1 * centre)
    slope_change = abs(d1) / max(1.0, 0.5 * abs(slope))
    return 1 / max(max(1.0, signal_change), slope_change)
