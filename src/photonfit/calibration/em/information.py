"""The Fisher information and the bias of the exact likelihood, by quadrature.

What one sample tells about η = log v and (α, c, σ²) depends on v alone, so it is tabulated over
η. A row holds I_ηη; the regression β = I_ηψ / I_ηη of the scores; the upper triangle of what that
regression leaves, R = I_ψψ − I_ηη·ββᵀ; and K_η and K_ψ − β·K_η for the bias, where
K_j = E[s_j·(V − v + s_η²)]. The information about the offset is a tiny difference of large
numbers, and in this form it survives interpolation. A background acts through η alone, so it needs
no columns of its own.
"""

import math

import numpy as np

from photonfit.blocks import kernel
from photonfit.calibration.decay.quasi import invert
from photonfit.calibration.decay.state import (
    AMPLITUDE,
    AMPLITUDE_BY,
    COVARIANCE,
    SLOPE,
    SLOPE_BY,
    VAR_AMPLITUDE,
    VAR_SLOPE,
)
from photonfit.calibration.decay.timeline import GENTLE_SLOPE, Timeline
from photonfit.calibration.em.e_step import Table, expand, look_up
from photonfit.inputs import Bools, Floats

_BIAS, _NEXT_ORDER, SUMS = 10, 14, 18
EXPECTED, BIAS, NEXT_ORDER = slice(0, _BIAS), slice(_BIAS, _NEXT_ORDER), slice(_NEXT_ORDER, SUMS)
"""Sums over pixels: the upper triangle of the information about ψ with the pixels' own values
eliminated, the expected bias of the profile score, and that bias times each pixel's var(η)."""

_LOWEST, _SPACING, _WIDTH = -14.0, 0.125, 16
"""The table's first η, its step, and its columns."""
_HAS_SIGNAL = 2.0
"""The least information about η at which the expansion behind the bias holds."""
_REACH = 6.5
"""Standard deviations of the count and of the read noise that are averaged over."""


def tabulate_information(table: Table, gain: float, variance: float, photons: float) -> Floats:
    """The rows for means of up to `photons`."""
    eta = np.arange(_LOWEST, math.log(max(photons, 1.0)) + 3 * _SPACING, _SPACING)
    # The trapezoid rule converges exponentially once it resolves the steps between photon peaks.
    spacing = 0.75 if table.resolution < 0.3 else 0.4 if table.resolution < 2 else 0.2
    reach = math.ceil(_REACH / spacing)
    rows = np.zeros((len(eta), _WIDTH))
    _integrate(
        table, gain, variance, eta, spacing * np.arange(-reach, reach + 1, dtype=np.float64), rows
    )
    return rows


@kernel
def _integrate(
    table: Table, gain: float, variance: float, eta: Floats, noise: Floats, rows: Floats
) -> None:
    """Average over the photon count, thinned where it is large, and over the read noise."""
    xi, y, found = np.empty(len(noise)), np.empty(len(noise)), np.empty((6, len(noise)))
    density, score, products = np.empty(len(noise)), np.empty(5), np.empty((4, 5))
    for j in range(len(noise)):
        density[j] = math.exp(-0.5 * noise[j] * noise[j])
    for i in range(len(eta)):
        v = math.exp(eta[i])
        stride = max(1.0, np.floor(0.6 * math.sqrt(v)))
        q, total = max(0.0, np.floor(v - _REACH * math.sqrt(v))), 0.0
        products[:] = 0.0
        while q < v + _REACH * math.sqrt(v) + (9 if v > 0.02 else 3):
            chance = math.exp(q * eta[i] - v - math.lgamma(q + 1))
            for j in range(len(noise)):
                y[j] = gain * q + math.sqrt(variance) * noise[j]
                xi[j] = eta[i] + gain / variance * y[j]
            look_up(table, xi, found)
            for j in range(len(noise)):
                _, m, var, _ = expand(
                    found[0, j], found[1, j], found[2, j], found[3, j], found[4, j], found[5, j]
                )
                w = y[j] - gain * m
                score[0] = m - v
                score[1] = (w * m - gain * var) / variance
                score[2] = w / variance
                score[3] = ((w * w + gain * gain * var) / variance - 1) / (2 * variance)
                score[4] = var - v + (m - v) * (m - v)
                total += chance * density[j]
                for a in range(4):
                    for b in range(5):
                        products[a, b] += chance * density[j] * score[a] * score[b]
            q += stride
        rows[i, 0], rows[i, 10] = products[0, 0] / total, products[0, 4] / total
        column = 4
        for a in range(1, 4):
            beta = products[0, a] / products[0, 0]
            rows[i, a] = beta
            rows[i, 10 + a] = (products[a, 4] - beta * products[0, 4]) / total
            for b in range(a, 4):
                rows[i, column] = (products[a, b] - beta * products[0, b]) / total
                column += 1


@kernel
def inform(
    rows: Floats,
    which: Bools,
    gaps: Bools,
    time: Timeline,
    table: Floats,
    gain: float,
    background: float,
    decay: bool,
    least: float,
    state: Floats,
    sums: Floats,
) -> None:
    """Write each pixel's covariance and sensitivities to `state`, and add its terms to `sums`.

    `rows` is read only for pixels with `gaps`, to find their missing samples. A pixel with less
    information about η than `least` adds nothing and is taken out of `which`.
    """
    every, at = np.empty((3, len(time.tau))), np.empty((len(time.tau), _WIDTH))
    share = np.empty(len(time.tau))
    for t in range(len(time.tau)):
        every[0, t], every[2, t], share[t] = time.tau[t], math.log(time.light[t]), 1.0
    beta, border, move = np.empty((len(time.tau), 4)), np.empty((2, 4)), np.empty((2, 4))
    rest, bias = np.empty(4), np.empty(4)
    for s in range(len(state)):
        if not which[s]:
            continue
        amplitude, slope = state[s, AMPLITUDE], state[s, SLOPE]
        nodes = time.few_nodes if abs(slope) <= GENTLE_SLOPE else time.many_nodes
        if gaps[s]:
            nodes = every
            for t in range(len(time.tau)):
                every[1, t] = time.weight[t] if rows[s, t] == rows[s, t] else 0.0
        eta = math.log(amplitude / gain)
        a00 = a01 = a11 = 0.0
        for k in range(4):
            border[0, k] = border[1, k] = bias[k] = 0.0
        for j in range(nodes.shape[1]):
            tau = nodes[0, j]
            log_v, by_plateau = eta + slope * tau + nodes[2, j], 0.0
            if background > 0:
                v = background + math.exp(log_v)
                log_v, share[j], by_plateau = math.log(v), 1 - background / v, 1 / (gain * v)
            place = min(max((log_v - _LOWEST) / _SPACING, 1.0), len(table) - 2.001)
            i = np.uint64(place)
            x = place - i
            before, left = -x * (x - 1) * (x - 2) * (1 / 6), (x + 1) * (x - 1) * (x - 2) * 0.5
            right, after = -(x + 1) * x * (x - 2) * 0.5, (x + 1) * x * (x - 1) * (1 / 6)
            one = np.uint64(1)
            for k in range(_WIDTH):
                at[j, k] = (
                    before * table[i - one, k]
                    + left * table[i, k]
                    + right * table[i + one, k]
                    + after * table[i + one + one, k]
                )
            # At a given plateau, the background falls as the gain or the offset rises.
            beta[j, 0], beta[j, 1] = at[j, 1] - background * by_plateau, at[j, 2] - by_plateau
            beta[j, 2], beta[j, 3] = at[j, 3], by_plateau
            info = nodes[1, j] * at[j, 0] * share[j]
            a00 += info * share[j]
            a01 += info * share[j] * tau
            a11 += info * share[j] * tau * tau
            for k in range(4):
                border[0, k] += info * beta[j, k]
                border[1, k] += info * beta[j, k] * tau
        i00, i01, i11 = invert(a00, a01, a11, decay)
        for k in range(4):
            move[0, k] = i00 * border[0, k] + i01 * border[1, k]
            move[1, k] = i01 * border[0, k] + i11 * border[1, k]
            state[s, AMPLITUDE_BY + k] = -amplitude * move[0, k]
            state[s, SLOPE_BY + k] = -move[1, k]
        state[s, AMPLITUDE_BY] += amplitude / gain
        state[s, VAR_AMPLITUDE] = amplitude * amplitude * i00
        state[s, COVARIANCE], state[s, VAR_SLOPE] = amplitude * i01, i11
        if a00 < least:
            which[s] = False
            continue
        for j in range(nodes.shape[1]):
            tau, n, f = nodes[0, j], nodes[1, j], share[j]
            leverage = 0.5 * n * f * (i00 + tau * (2 * i01 + tau * i11))
            for k in range(4):
                rest[k] = beta[j, k] - f * (move[0, k] + tau * move[1, k])
                own = at[j, 11 + k] if k < 3 else 0.0
                bias[k] -= leverage * (f * own + rest[k] * (f * at[j, 10] + (1 - f) * at[j, 0]))
            column = stored = 0
            for a in range(4):
                for b in range(a, 4):
                    own = at[j, 4 + stored] if b < 3 else 0.0
                    sums[column] += n * (own + at[j, 0] * rest[a] * rest[b])
                    column, stored = column + 1, stored + (b < 3)
        if a00 > _HAS_SIGNAL:
            for k in range(4):
                sums[_BIAS + k] += bias[k]
                sums[_NEXT_ORDER + k] += bias[k] / a00
