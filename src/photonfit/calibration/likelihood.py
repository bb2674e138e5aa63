"""The exact likelihood of each pixel, with its gradient and Hessian.

Detector values are ψ = (α, c, σ²). With w = y − α·Q, the complete-data scores are Q − v for
log v, w·Q/σ² for α, w/σ² for c and (w²/σ² − 1)/(2σ²) for σ². Their posterior means are the
gradient. Louis's identity gives the observed information as the posterior mean of the
complete-data information less the posterior covariance of the scores.
"""

import math

import numpy as np

from photonfit.blocks import kernel
from photonfit.calibration.posterior import Table, expand, look_up
from photonfit.calibration.state import AMPLITUDE, SLOPE, STEEPEST
from photonfit.calibration.timeline import Timeline, fill_decay
from photonfit.inputs import Bools, Floats

LOG_LIKELIHOOD, DECREMENT = 0, 1
SCORE = slice(2, 5)
OBSERVED = slice(5, 11)
"""The upper triangle of the information about ψ, with the pixel's own two values eliminated."""
COLUMNS = 11


@kernel
def evaluate(
    rows: Floats,
    which: Bools,
    shift: Floats,
    time: Timeline,
    table: Table,
    psi: Floats,
    decay: bool,
    tolerance: float,
    state: Floats,
    out: Floats,
) -> None:
    """Move each pixel to its optimum for `psi`, and write its profile likelihood terms to `out`.

    A pixel stops when its squared Newton decrement is below `tolerance`; the terms are then
    corrected for the step that remains. With an infinite tolerance nothing moves.
    """
    frames = rows.shape[1]
    gain, offset, variance = psi[0], psi[1], psi[2]
    tau, precision = time.tau, 1 / variance
    pull = gain * precision
    y, w, v, xi = np.empty(frames), np.empty(frames), np.empty(frames), np.empty(frames)
    found = np.empty((6, frames))
    for s in range(len(rows)):
        if not which[s]:
            continue
        for t in range(frames):
            present = rows[s, t] == rows[s, t]
            w[t] = time.weight[t] if present else 0.0
            y[t] = rows[s, t] - offset - shift[s] if w[t] > 0 else 0.0
        eta, slope = math.log(state[s, AMPLITUDE] / gain), state[s, SLOPE]
        for _ in range(25):
            fill_decay(v, math.exp(eta), slope, time.step)
            for t in range(frames):
                xi[t] = eta + slope * tau[t] + pull * y[t]
            look_up(table, xi, found)

            total = n = g0 = g1 = a00 = a01 = a11 = 0.0
            ba0 = ba1 = bc0 = bc1 = bs0 = bs1 = 0.0
            ga = gc = gs = sum_m = sum_q2 = caa = cas = css = 0.0
            for t in range(frames):
                near, k4, wt = found[1, t], found[4, t], w[t]
                base, m, var, k3 = expand(
                    found[0, t], near, found[2, t], found[3, t], k4, found[5, t]
                )
                miss = y[t] - gain * near
                total += wt * (
                    base + near * (eta + slope * tau[t]) - v[t] - 0.5 * precision * miss * miss
                )
                noise = y[t] - gain * m
                lever = noise - gain * m
                spread = wt * (k4 + 2 * var * var)
                var, k3 = wt * var, wt * k3
                score, info = wt * (m - v[t]), wt * v[t] - var
                # Covariances with Q of σ²·(score of α) and of −σ⁴/α·(score of σ²).
                with_gain, with_variance = lever * var - gain * k3, noise * var - 0.5 * gain * k3
                tail = noise * k3 - 0.5 * gain * spread
                n += wt
                g0 += score
                g1 += score * tau[t]
                a00 += info
                a01 += info * tau[t]
                a11 += info * tau[t] * tau[t]
                ba0 += with_gain
                ba1 += with_gain * tau[t]
                bc0 += var
                bc1 += var * tau[t]
                bs0 += with_variance
                bs1 += with_variance * tau[t]
                ga += wt * noise * m
                gc += wt * noise
                gs += wt * noise * noise
                sum_m += wt * m
                sum_q2 += wt * m * m
                caa += lever * with_gain - gain * (lever * k3 - gain * spread)
                cas += lever * with_variance - gain * tail
                css += noise * with_variance - 0.5 * gain * tail
            sum_q2 += bc0
            ga, gs = ga - gain * bc0, gs + gain * gain * bc0  # now sums of E[w·Q] and E[w²]

            if not (a00 > 0 and (a00 * a11 > a01 * a01 or not decay)):
                a00, a01, a11 = _gaussian_information(v, w, tau, variance / (gain * gain))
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

        p2 = precision * precision
        cac = sum_m * precision + gain * p2 * ba0
        ccc = n * precision - pull * pull * bc0
        ccs = gc * p2 - pull * pull * precision * bs0
        caa = sum_q2 * precision - p2 * caa
        cas = ga * p2 + pull * p2 * cas
        css = (gs * precision - 0.5 * n) * p2 - pull * pull * p2 * css
        ba0, bc0, bs0 = -precision * ba0, pull * bc0, pull * precision * bs0
        ba1, bc1, bs1 = -precision * ba1, pull * bc1, pull * precision * bs1
        ma0, ma1 = i00 * ba0 + i01 * ba1, i01 * ba0 + i11 * ba1
        mc0, mc1 = i00 * bc0 + i01 * bc1, i01 * bc0 + i11 * bc1
        ms0, ms1 = i00 * bs0 + i01 * bs1, i01 * bs0 + i11 * bs1
        gained = 0.5 * (d0 * g0 + d1 * g1)
        out[s, 0] = total + gained - 0.5 * n * math.log(2 * math.pi * variance)
        out[s, 1] = decrement
        out[s, 2] = ga * precision - ma0 * g0 - ma1 * g1
        out[s, 3] = gc * precision - mc0 * g0 - mc1 * g1
        out[s, 4] = 0.5 * precision * (gs * precision - n) - ms0 * g0 - ms1 * g1
        out[s, 5] = caa - ma0 * ba0 - ma1 * ba1
        out[s, 6] = cac - ma0 * bc0 - ma1 * bc1
        out[s, 7] = cas - ma0 * bs0 - ma1 * bs1
        out[s, 8] = ccc - mc0 * bc0 - mc1 * bc1
        out[s, 9] = ccs - mc0 * bs0 - mc1 * bs1
        out[s, 10] = css - ms0 * bs0 - ms1 * bs1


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
    return 1 / max(1.0, abs(d0 + d1 * centre), abs(d1) / max(1.0, 0.5 * abs(slope)))


@kernel
def _gaussian_information(
    v: Floats, w: Floats, tau: Floats, read: float
) -> tuple[float, float, float]:
    a00 = a01 = a11 = 1e-30
    for t in range(len(v)):
        info = w[t] * v[t] * v[t] / (v[t] + read)
        a00 += info
        a01 += info * tau[t]
        a11 += info * tau[t] * tau[t]
    return a00, a01, a11
