"""The Fisher information and the bias of the exact likelihood, by quadrature.

What one sample tells about η = log v and ψ = (α, c, σ²) depends on v alone, so it is tabulated over
η. A row holds I_ηη; the regression β = I_ηψ / I_ηη of the scores; the upper triangle of what that
regression leaves, R = I_ψψ − I_ηη·ββᵀ; and K_η and K_ψ − β·K_η for the bias, where
K_j = E[s_j·(V − v + s_η²)]. The information about the offset is a tiny difference of large
numbers, and in this form it survives interpolation.
"""

import math

import numpy as np

from photonfit.blocks import kernel
from photonfit.calibration.likelihood import invert
from photonfit.calibration.posterior import Table, expand, look_up
from photonfit.calibration.state import (
    AMPLITUDE,
    AMPLITUDE_BY,
    COVARIANCE,
    SLOPE,
    SLOPE_BY,
    VAR_AMPLITUDE,
    VAR_SLOPE,
)
from photonfit.calibration.timeline import GENTLE_SLOPE, Timeline
from photonfit.inputs import Bools, Floats

EXPECTED, BIAS, DOUBT = slice(0, 6), slice(6, 9), slice(9, 12)
"""Sums over pixels: the upper triangle of the information about ψ with the pixels' own values
eliminated, the expected bias of the profile score, and that bias times each pixel's var(η)."""
SUMS = 12

_LOWEST, _SPACING, _WIDTH = -14.0, 0.125, 16
_UPPER = np.triu_indices(3)


def symmetric(upper: Floats) -> Floats:
    """The 3×3 matrix with this upper triangle."""
    matrix = np.zeros((3, 3))
    matrix[_UPPER] = matrix.T[_UPPER] = upper
    return matrix


def tabulate_information(table: Table, psi: Floats, photons: float) -> Floats:
    """The rows for means of up to `photons`."""
    gain, _, variance = psi
    eta = np.arange(_LOWEST, math.log(max(photons, 1.0)) + 3 * _SPACING, _SPACING)
    # The trapezoid rule converges exponentially once it resolves the steps between photon peaks.
    spacing = 0.75 if table.resolution < 0.3 else 0.4 if table.resolution < 2 else 0.2
    reach = math.ceil(6.5 / spacing)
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
        q, total = max(0.0, np.floor(v - 6.5 * math.sqrt(v))), 0.0
        products[:] = 0.0
        while q < v + 6.5 * math.sqrt(v) + (9 if v > 0.02 else 3):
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
    decay: bool,
    least: float,
    state: Floats,
    sums: Floats,
) -> None:
    """Write each pixel's covariance and sensitivities to `state`, and add its terms to `sums`.

    `rows` is read only for pixels with `gaps`, to find their missing samples. A pixel with less
    information about η than `least` adds nothing and is taken out of `which`.
    """
    every = np.empty((2, len(time.tau)))
    at = np.empty((len(time.tau), _WIDTH))
    border, move, rest, bias = np.empty((2, 3)), np.empty((2, 3)), np.empty(3), np.empty(3)
    for s in range(len(state)):
        if not which[s]:
            continue
        amplitude, slope = state[s, AMPLITUDE], state[s, SLOPE]
        nodes = time.few_nodes if abs(slope) <= GENTLE_SLOPE else time.many_nodes
        if gaps[s]:
            nodes = every
            for t in range(len(time.tau)):
                every[0, t] = time.tau[t]
                every[1, t] = time.weight[t] if rows[s, t] == rows[s, t] else 0.0
        eta = math.log(amplitude / gain)
        a00 = a01 = a11 = 0.0
        for k in range(3):
            border[0, k] = border[1, k] = bias[k] = 0.0
        for j in range(nodes.shape[1]):
            tau = nodes[0, j]
            place = min(max((eta + slope * tau - _LOWEST) / _SPACING, 1.0), len(table) - 2.001)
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
            info = nodes[1, j] * at[j, 0]
            a00 += info
            a01 += info * tau
            a11 += info * tau * tau
            for k in range(3):
                border[0, k] += info * at[j, 1 + k]
                border[1, k] += info * at[j, 1 + k] * tau
        i00, i01, i11 = invert(a00, a01, a11, decay)
        for k in range(3):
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
            tau, n = nodes[0, j], nodes[1, j]
            leverage = i00 + tau * (2 * i01 + tau * i11)
            for k in range(3):
                rest[k] = at[j, 1 + k] - move[0, k] - tau * move[1, k]
                bias[k] -= 0.5 * n * leverage * (at[j, 11 + k] + rest[k] * at[j, 10])
            column = 0
            for a in range(3):
                for b in range(a, 3):
                    sums[column] += n * (at[j, 4 + column] + at[j, 0] * rest[a] * rest[b])
                    column += 1
        if a00 > 2:  # the expansion behind the bias assumes a pixel with signal
            for k in range(3):
                sums[6 + k] += bias[k]
                sums[9 + k] += bias[k] / a00
