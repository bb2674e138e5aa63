"""Sums over each pixel's residuals, from which the checks of the model are made."""

import math

import numpy as np

from photonfit.blocks import kernel
from photonfit.calibration.decay.quasi import invert
from photonfit.calibration.decay.state import AMPLITUDE, SLOPE, VAR_SLOPE
from photonfit.calibration.decay.timeline import Timeline, fill_decay, fill_samples
from photonfit.inputs import Bools, Floats
from photonfit.noise.transfer import LEAST_VARIANCE

SAMPLES, SQUARES, EXPECTED, KURTOSIS, LAG, SPIKE = range(6)
"""The number of samples; the sum of squared standardised residuals, and what it should be; the sum
of their excess kurtoses; the sum of products of successive ones; and the frame of the worst one
that noise cannot explain, or −1."""
BEND_SCORE, BEND_INFORMATION = slice(6, 8), slice(8, 11)
"""The weighted least squares equations for the plateau and for γ in exp(η + slope·τ + γ·τ²), with
the pixel's own two values eliminated and the bias that they cause removed. They are summed only
where there are columns for them."""
CHECKS, COLUMNS = 6, 11
_WILD = 42.0
"""No smaller squared residual can be a spike."""


@kernel
def summarise(
    rows: Floats,
    weights: Floats,
    which: Bools,
    plateau: Floats,
    read: Floats,
    time: Timeline,
    gain: float,
    decay: bool,
    state: Floats,
    out: Floats,
) -> None:
    """Fill `out` for the pixels `which`. `weights` are as for `fit_decays`."""
    frames = rows.shape[1]
    tau, light, per_gain = time.tau, time.light, 1 / gain
    root = np.empty(frames, np.float32)
    v, w, e, z = np.empty(frames), np.empty(frames), np.empty(frames), np.empty(frames)
    for s in range(len(rows)):
        if not which[s]:
            continue
        fill_decay(v, state[s, AMPLITUDE] * per_gain, state[s, SLOPE], time.tau, time.step)
        fill_samples(e, w, rows[s], plateau[s], weights[s if len(weights) > 1 else 0])
        # From here on in photons, summed over a value's frames.
        noise = read[s] * per_gain * per_gain
        # Short loops vectorise, and single precision is ample for a weight.
        for t in range(frames):
            mean = v[t] * light[t]
            v[t], e[t] = w[t] * mean if mean > 0 else 0.0, w[t] * (e[t] * per_gain - mean)
        for t in range(frames):
            root[t] = np.float32(1) / np.sqrt(np.float32(v[t] + max(w[t] * noise, LEAST_VARIANCE)))
            z[t] = e[t] * root[t]
        n = squares = expected = kurtosis = lag = wild = 0.0
        for t in range(frames):
            present = 1.0 if w[t] > 0 else 0.0
            weight, square = present * root[t] * root[t], z[t] * z[t]
            n += present
            squares += square
            expected += weight * (v[t] + w[t] * noise)
            kurtosis += weight * weight * v[t]
            wild += 1.0 if square > _WILD else 0.0
            w[t] = weight
        for t in range(frames - 1):
            lag += z[t] * z[t + 1]
        spike, worst = -1, 0.0
        if wild:
            for t in range(frames):
                # Bernstein's bound on the upper tail, at odds of 1e-10.
                limit = 7 + math.sqrt(49 + 44 / w[t]) if e[t] > 0 else 7 / math.sqrt(w[t]) + 1
                if abs(e[t]) > limit and abs(z[t]) > worst:
                    spike, worst = t, abs(z[t])
        out[s, SAMPLES], out[s, SQUARES], out[s, EXPECTED] = n, squares, expected
        out[s, KURTOSIS], out[s, LAG], out[s, SPIKE] = kurtosis, lag, spike
        if out.shape[1] == CHECKS:
            continue

        a0 = a1 = a2 = a3 = a4 = b0 = b1 = b2 = c0 = g0 = g1 = g2 = gc = 0.0
        for t in range(frames):
            pull, x, x2 = w[t] * v[t], tau[t], tau[t] * tau[t]
            info, score = pull * v[t], pull * e[t]
            a0 += info
            a1 += info * x
            a2 += info * x2
            a3 += info * x2 * x
            a4 += info * x2 * x2
            b0 += pull
            b1 += pull * x
            b2 += pull * x2
            c0 += w[t]
            g0 += score
            g1 += score * x
            g2 += score * x2
            gc += w[t] * e[t]
        i00, i01, i11 = invert(a0 + 1e-30, a1, a2 + 1e-30, decay)
        c_0, c_1 = i00 * b0 + i01 * b1, i01 * b0 + i11 * b1
        q_0, q_1 = i00 * a2 + i01 * a3, i01 * a2 + i11 * a3
        both, bend = b2 - c_0 * a2 - c_1 * a3, a4 - q_0 * a2 - q_1 * a3
        # A noisy slope makes the fitted curve more convex than the true one, on average.
        bias = 0.5 * state[s, VAR_SLOPE]
        out[s, 6] = (gc - c_0 * g0 - c_1 * g1 + bias * both) * per_gain
        out[s, 7] = g2 - q_0 * g0 - q_1 * g1 + bias * bend
        out[s, 8] = (c0 - c_0 * b0 - c_1 * b1) * per_gain * per_gain
        out[s, 9], out[s, 10] = both * per_gain, bend
