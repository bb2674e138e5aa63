"""The Fisher information of the pixels, and the bias that their own two values cause.

What one sample tells about η = log v and about the detector (α, c, σ², F²) depends on v alone, so
it is tabulated over η. The information about the offset is a tiny difference of large numbers. To
survive interpolation it is stored as a regression of the detector's scores on that of η, and what
the regression leaves. A background acts through η alone, so it needs no columns of its own.
"""

import math

import numpy as np

from photonfit.blocks import kernel
from photonfit.calibration.decay.quasi import invert
from photonfit.calibration.decay.state import (
    AMPLITUDE,
    AMPLITUDE_BY,
    COVARIANCE,
    GAIN,
    OFFSET,
    PLATEAU,
    SHARED,
    SLOPE,
    SLOPE_BY,
    VAR_AMPLITUDE,
    VAR_SLOPE,
)
from photonfit.calibration.decay.timeline import GENTLE_SLOPE, Timeline
from photonfit.inputs import Bools, Floats

DETECTOR = SHARED - 1
"""The number of the detector's values: all of ψ but the plateau."""

_OF_LEVEL, _REGRESSION = 0, 1
_LEFT = _REGRESSION + DETECTOR
_BIAS_OF_LEVEL = _LEFT + DETECTOR * (DETECTOR + 1) // 2
_BIAS_LEFT = _BIAS_OF_LEVEL + 1
_WIDTH = _BIAS_LEFT + DETECTOR
"""The columns of a row: I_ηη; β = I_ηψ / I_ηη; the upper triangle of I_ψψ − I_ηη·ββᵀ; K_η; and
K_ψ − β·K_η. Here K is the expected product of a score with (∂²p/∂η²) / p."""

BIAS, NEXT_ORDER = SHARED, SHARED + 1
SUMS = (SHARED + 2, SHARED)
"""The rows of the sums over pixels. The first are the information about ψ, with the pixels' own
values eliminated. Then come the expected bias of the profile score, and that bias with each pixel's
term times its variance of η."""

_LOWEST, _SPACING = -14.0, 0.125
"""The table's first η, and its step."""
_HAS_SIGNAL = 2.0
"""The least information about η at which the expansion behind the bias holds."""


def log_levels(photons: float) -> Floats:
    """Return the η of the rows for means of up to so many photons."""
    return np.arange(_LOWEST, math.log(max(photons, 1.0)) + 3 * _SPACING, _SPACING)


def rows_from_products(products: Floats) -> Floats:
    """Return the rows of the table, from the expected products of one sample's scores.

    `products` is (levels, scores, scores + 1). The scores are by η and by the detector's values,
    and the last column has their products with (∂²p/∂η²) / p.
    """
    of_level = products[:, 0, :1]
    regression = products[:, 0, 1:-1] / of_level
    left = products[:, 1:, 1:-1] - regression[:, :, None] * products[:, :1, 1:-1]
    bias_of_level = products[:, 0, -1:]
    bias_left = products[:, 1:, -1] - regression * bias_of_level
    first, second = np.triu_indices(DETECTOR)
    return np.hstack([of_level, regression, left[:, first, second], bias_of_level, bias_left])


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

    Only the upper triangle of the information is summed (methods.md, equation 6). `rows` is read
    only for pixels with `gaps`, to find their missing samples. A pixel with less information about
    η than `least` adds nothing and is taken out of `which`.
    """
    frames = len(time.tau)
    every_frame = np.empty((3, frames))
    for t in range(frames):
        every_frame[0, t] = time.tau[t]
        every_frame[2, t] = math.log(time.light[t])
    at_node = np.empty((frames, _WIDTH))
    decaying = np.empty(frames)
    regression = np.empty((frames, SHARED))
    border = np.empty((2, SHARED))
    move = np.empty((2, SHARED))
    unexplained = np.empty(SHARED)
    bias = np.empty(SHARED)

    for s in range(len(state)):
        if not which[s]:
            continue
        amplitude = state[s, AMPLITUDE]
        slope = state[s, SLOPE]
        nodes = time.few_nodes if abs(slope) <= GENTLE_SLOPE else time.many_nodes
        if gaps[s]:
            nodes = every_frame
            for t in range(frames):
                every_frame[1, t] = time.weight[t] if rows[s, t] == rows[s, t] else 0.0

        # The pixel's own block of the information, and its border with ψ.
        log_amplitude = math.log(amplitude / gain)
        info_00 = info_01 = info_11 = 0.0
        for k in range(SHARED):
            border[0, k] = border[1, k] = bias[k] = 0.0
        for j in range(nodes.shape[1]):
            tau = nodes[0, j]
            eta = log_amplitude + slope * tau + nodes[2, j]
            decaying[j] = 1.0
            by_plateau = 0.0
            if background > 0:
                photons = background + math.exp(eta)
                eta = math.log(photons)
                decaying[j] = 1 - background / photons
                by_plateau = 1 / (gain * photons)
            _interpolate(table, eta, at_node, j)
            for k in range(DETECTOR):
                regression[j, k] = at_node[j, _REGRESSION + k]
            # At a given plateau, the background falls as the gain or the offset rises.
            regression[j, GAIN] -= background * by_plateau
            regression[j, OFFSET] -= by_plateau
            regression[j, PLATEAU] = by_plateau
            info = nodes[1, j] * at_node[j, _OF_LEVEL] * decaying[j]
            info_00 += info * decaying[j]
            info_01 += info * decaying[j] * tau
            info_11 += info * decaying[j] * tau * tau
            for k in range(SHARED):
                border[0, k] += info * regression[j, k]
                border[1, k] += info * regression[j, k] * tau

        # How its fit moves with ψ, and its errors if ψ were known.
        inverse_00, inverse_01, inverse_11 = invert(info_00, info_01, info_11, decay)
        for k in range(SHARED):
            move[0, k] = inverse_00 * border[0, k] + inverse_01 * border[1, k]
            move[1, k] = inverse_01 * border[0, k] + inverse_11 * border[1, k]
            state[s, AMPLITUDE_BY + k] = -amplitude * move[0, k]
            state[s, SLOPE_BY + k] = -move[1, k]
        state[s, AMPLITUDE_BY + GAIN] += amplitude / gain
        state[s, VAR_AMPLITUDE] = amplitude * amplitude * inverse_00
        state[s, COVARIANCE] = amplitude * inverse_01
        state[s, VAR_SLOPE] = inverse_11
        if info_00 < least:
            which[s] = False
            continue

        # What it tells about ψ beyond that, and the bias of its score.
        for j in range(nodes.shape[1]):
            tau = nodes[0, j]
            samples = nodes[1, j]
            share = decaying[j]
            of_level = at_node[j, _OF_LEVEL]
            leverage = samples * share * (inverse_00 + tau * (2 * inverse_01 + tau * inverse_11))
            curving = share * at_node[j, _BIAS_OF_LEVEL] + (1 - share) * of_level
            for k in range(SHARED):
                unexplained[k] = regression[j, k] - share * (move[0, k] + tau * move[1, k])
                bias[k] -= 0.5 * leverage * unexplained[k] * curving
            column = _LEFT
            for a in range(DETECTOR):
                bias[a] -= 0.5 * leverage * share * at_node[j, _BIAS_LEFT + a]
                for b in range(a, DETECTOR):
                    sums[a, b] += samples * at_node[j, column]
                    column += 1
            for a in range(SHARED):
                for b in range(a, SHARED):
                    sums[a, b] += samples * of_level * unexplained[a] * unexplained[b]
        if info_00 > _HAS_SIGNAL:
            for k in range(SHARED):
                sums[BIAS, k] += bias[k]
                sums[NEXT_ORDER, k] += bias[k] / info_00


@kernel
def _interpolate(table: Floats, eta: float, out: Floats, node: int) -> None:
    """Write the table's row at η to `out[node]`, by a cubic through the four nearest rows."""
    place = min(max((eta - _LOWEST) / _SPACING, 1.0), len(table) - 2.001)
    row = np.uint64(place)
    one = np.uint64(1)
    x = place - row
    before = -x * (x - 1) * (x - 2) * (1 / 6)
    left = (x + 1) * (x - 1) * (x - 2) * 0.5
    right = -(x + 1) * x * (x - 2) * 0.5
    after = (x + 1) * x * (x - 1) * (1 / 6)
    for k in range(_WIDTH):
        out[node, k] = (
            before * table[row - one, k]
            + left * table[row, k]
            + right * table[row + one, k]
            + after * table[row + one + one, k]
        )


def information_of(sums: Floats) -> Floats:
    """Return the symmetric information matrix from the sums that `inform` has made."""
    upper = np.triu(sums[:SHARED])
    return np.asarray(upper + np.triu(upper, 1).T)
