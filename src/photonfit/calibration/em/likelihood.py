"""The exact likelihood of each pixel, with its gradient and Hessian.

With w = y − α·Q, the complete-data scores are Q − v for
log v, w·Q/σ² for α, w/σ² for c and (w²/σ² − 1)/(2σ²) for σ². Their posterior means are the
gradient. Louis's identity gives the observed information as the posterior mean of the
complete-data information less the posterior covariance of the scores.

With a background, v = b + exp(η + slope·τ)·light. Then log v changes with η by the share of v that
decays, and with b by 1/v.
"""

import math

import numpy as np

from photonfit.blocks import kernel
from photonfit.calibration.decay.quasi import damping, invert
from photonfit.calibration.decay.state import AMPLITUDE, SLOPE, STEEPEST
from photonfit.calibration.decay.timeline import Timeline, fill_decay, fill_samples
from photonfit.calibration.em.e_step import Table, expand, look_up
from photonfit.inputs import Bools, Floats

LOG_LIKELIHOOD, DECREMENT, _SCORE, _OBSERVED, COLUMNS = 0, 1, 2, 6, 16
SCORE = slice(_SCORE, _OBSERVED)
OBSERVED = slice(_OBSERVED, COLUMNS)
"""The upper triangle of the information about (α, c, σ², b), with the pixel's own two values
eliminated. Without background, the terms of b are zero."""
_MOST_STEPS = 25
"""For one pixel. From its quasi-likelihood fit it takes one or two."""


@kernel
def evaluate(
    rows: Floats,
    which: Bools,
    offsets: Floats,
    time: Timeline,
    table: Table,
    gain: float,
    variance: float,
    background: float,
    decay: bool,
    tolerance: float,
    state: Floats,
    out: Floats,
) -> None:
    """Move each pixel to its optimum, and write its profile likelihood terms to `out`.

    A pixel stops when its squared Newton decrement is below `tolerance`; the terms are then
    corrected for the step that remains. With an infinite tolerance nothing moves.
    """
    frames = rows.shape[1]
    tau, light, precision = time.tau, time.light, 1 / variance
    pull = gain * precision
    y, w, v, xi = np.empty(frames), np.empty(frames), np.empty(frames), np.empty(frames)
    found, log_light = np.empty((6, frames)), np.empty(frames)
    log_v, share = np.empty(frames), np.empty(frames)
    for t in range(frames):
        log_light[t], share[t] = math.log(light[t]), 1.0
    for s in range(len(rows)):
        if not which[s]:
            continue
        fill_samples(y, w, rows[s], offsets[s], time.weight)
        eta, slope = math.log(state[s, AMPLITUDE] / gain), state[s, SLOPE]
        for _ in range(_MOST_STEPS):
            fill_decay(v, math.exp(eta), slope, time.tau, time.step)
            for t in range(frames):
                v[t] = v[t] * light[t] + background
            if background > 0:
                for t in range(frames):
                    log_v[t], share[t] = math.log(v[t]), 1 - background / v[t]
            else:
                for t in range(frames):
                    log_v[t] = eta + slope * tau[t] + log_light[t]
            for t in range(frames):
                xi[t] = log_v[t] + pull * y[t]
            look_up(table, xi, found)

            total = n = g0 = g1 = a00 = a01 = a11 = 0.0
            ba0 = ba1 = bc0 = bc1 = bs0 = bs1 = sum_var = sum_a = sum_s = 0.0
            ga = gc = gs = sum_m = sum_q2 = caa = cas = css = 0.0
            for t in range(frames):
                near, k4, wt = found[1, t], found[4, t], w[t]
                base, m, var, k3 = expand(
                    found[0, t], near, found[2, t], found[3, t], k4, found[5, t]
                )
                miss = y[t] - gain * near
                total += wt * (base + near * log_v[t] - v[t] - 0.5 * precision * miss * miss)
                noise = y[t] - gain * m
                lever = noise - gain * m
                spread = wt * (k4 + 2 * var * var)
                var, k3 = wt * var, wt * k3
                f = share[t]
                score = wt * (m - v[t]) * f
                info = (wt * m - var) * f * f - score
                # Covariances with Q of σ²·(score of α) and of −σ⁴/α·(score of σ²).
                with_gain, with_variance = lever * var - gain * k3, noise * var - 0.5 * gain * k3
                tail = noise * k3 - 0.5 * gain * spread
                n += wt
                g0 += score
                g1 += score * tau[t]
                a00 += info
                a01 += info * tau[t]
                a11 += info * tau[t] * tau[t]
                ba0 += with_gain * f
                ba1 += with_gain * f * tau[t]
                bc0 += var * f
                bc1 += var * f * tau[t]
                bs0 += with_variance * f
                bs1 += with_variance * f * tau[t]
                ga += wt * noise * m
                gc += wt * noise
                gs += wt * noise * noise
                sum_m += wt * m
                sum_var += var
                sum_a += with_gain
                sum_s += with_variance
                sum_q2 += wt * m * m
                caa += lever * with_gain - gain * (lever * k3 - gain * spread)
                cas += lever * with_variance - gain * tail
                css += noise * with_variance - 0.5 * gain * tail
            sum_q2 += sum_var
            ga, gs = ga - gain * sum_var, gs + gain * gain * sum_var  # of E[w·Q] and E[w²]

            if not (a00 > 0 and (a00 * a11 > a01 * a01 or not decay)):
                a00, a01, a11 = _gaussian_information(v, share, w, tau, variance / (gain * gain))
            i00, i01, i11 = invert(a00, a01, a11, decay)
            d0, d1 = i00 * g0 + i01 * g1, i01 * g0 + i11 * g1
            decrement = d0 * g0 + d1 * g1
            if tolerance == np.inf:
                d0 = d1 = 0.0
                break
            scale = damping(d0, d1, a01 / a00, slope)
            d0, d1 = scale * d0, scale * d1
            eta, slope = eta + d0, min(max(slope + d1, -STEEPEST), STEEPEST)
            if not decrement >= tolerance:
                break
        state[s, AMPLITUDE], state[s, SLOPE] = gain * math.exp(eta), slope

        gb = bb0 = bb1 = cab = ccb = csb = cbb = 0.0
        for t in range(frames if background > 0 else 0):
            _, m, var, k3 = expand(
                found[0, t], found[1, t], found[2, t], found[3, t], found[4, t], found[5, t]
            )
            noise, per_photon = y[t] - gain * m, 1 / v[t]
            by = w[t] * per_photon
            gb += by * (m - v[t])
            bb0 += by * (m - var) * share[t]
            bb1 += by * (m - var) * share[t] * tau[t]
            cab -= by * precision * ((noise - gain * m) * var - gain * k3)
            ccb += by * pull * var
            csb += by * pull * precision * (noise * var - 0.5 * gain * k3)
            cbb += by * (m - var) * per_photon

        p2 = precision * precision
        cac = sum_m * precision + gain * p2 * sum_a
        ccc = n * precision - pull * pull * sum_var
        ccs = gc * p2 - pull * pull * precision * sum_s
        caa = sum_q2 * precision - p2 * caa
        cas = ga * p2 + pull * p2 * cas
        css = (gs * precision - 0.5 * n) * p2 - pull * pull * p2 * css
        ba0, bc0, bs0 = -precision * ba0, pull * bc0, pull * precision * bs0
        ba1, bc1, bs1 = -precision * ba1, pull * bc1, pull * precision * bs1
        gained = 0.5 * (d0 * g0 + d1 * g1)
        out[s, LOG_LIKELIHOOD] = total + gained - 0.5 * n * math.log(2 * math.pi * variance)
        out[s, DECREMENT] = decrement
        scores = ga * precision, gc * precision, 0.5 * precision * (gs * precision - n), gb
        first, second = (ba0, bc0, bs0, bb0), (ba1, bc1, bs1, bb1)
        corner, column = (caa, cac, cas, cab, ccc, ccs, ccb, css, csb, cbb), 0
        for j in range(4):
            m0, m1 = i00 * first[j] + i01 * second[j], i01 * first[j] + i11 * second[j]
            out[s, _SCORE + j] = scores[j] - m0 * g0 - m1 * g1
            for k in range(j, 4):
                out[s, _OBSERVED + column] = corner[column] - m0 * first[k] - m1 * second[k]
                column += 1


@kernel
def _gaussian_information(
    v: Floats, share: Floats, w: Floats, tau: Floats, read: float
) -> tuple[float, float, float]:
    a00 = a01 = a11 = 1e-30
    for t in range(len(v)):
        info = w[t] * (share[t] * v[t]) ** 2 / (v[t] + read)
        a00 += info
        a01 += info * tau[t]
        a11 += info * tau[t] * tau[t]
    return a00, a01, a11
