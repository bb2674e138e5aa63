"""Where the likelihood starts.

By default that is the fit of the earlier stages. The published start is the least squares fit of
r ≈ a·xᵗ + c, with the gain and the read noise from moments of its residuals.
"""

import math
from collections.abc import Sequence

import numpy as np

from photonfit.blocks import Job, kernel
from photonfit.calibration.data.request import Request
from photonfit.calibration.decay.model import Model
from photonfit.calibration.decay.pixels import PixelBlock
from photonfit.calibration.decay.state import AMPLITUDE, OFFSET, SLOPE, STEEPEST, VARIANCE
from photonfit.calibration.decay.timeline import Timeline, fill_decay
from photonfit.calibration.em.peaks import Peaks
from photonfit.inputs import Bools, Floats

_LEAST_NOISE = 0.3
"""In photons. Below this the model has sharp peaks, which must not be met by chance."""
_NEAR_A_PEAK = 0.2
"""In photons. The histogram places its peaks no better than this."""
_FEW_PEAKS = 10
"""With fewer photons in the brightest sample, the peaks leave no side maxima."""
_ABOVE_FLOOR = 1.2
"""A start on the floor itself could take no step."""
_MOST_ITERATIONS, _SETTLED = 600, 2e-3
"""Least squares stops when the offset moves by this share of its error. The limit is a
safeguard."""


def least_variance(blocks: Sequence[PixelBlock], model: Model, peaks: Peaks | None) -> float:
    """The floor of σ². Unless photon peaks show, it is too high for the model to have any.

    Peaks in the model alone would lock onto chance ripples of the histogram, and give side maxima
    in the gain with tiny errors. Their curvature grows with the square of the photon numbers.
    """
    floor = max(model.digitiser.step**2 / 12, (model.gain / 500) ** 2)
    state = np.concatenate([block.state[block.used] for block in blocks])
    faintest = state[:, AMPLITUDE] * np.exp(-np.abs(state[:, SLOPE])) / model.gain
    # Samples of about one photon show σ directly.
    if (
        peaks is not None
        or model.photons < _FEW_PEAKS
        or np.median(faintest) + model.background < 1
    ):
        return floor
    samples = sum(block.rows.size for block in blocks)
    ripple = 0.01 * math.sqrt(samples) / (2 + 1.2 * model.photons) ** 2
    return max(floor, model.gain**2 * -math.log(min(ripple, 0.99)) / (2 * math.pi**2))


def safe_start(model: Model, peaks: Peaks | None, floor: float, free: Bools) -> Model:
    """On the photon peaks if they show, and never below the `floor` of the read variance."""
    psi = model.psi
    if peaks is not None:
        nearest = round((model.offset - peaks.place) / peaks.gain)
        highest = math.floor((peaks.highest_offset - peaks.place) / peaks.gain)
        offset = peaks.place + peaks.gain * (nearest - (nearest == highest + 1))
        if abs(offset - model.offset) < _NEAR_A_PEAK * peaks.gain:
            offset = model.offset
        psi[:3] = peaks.gain, offset, max(peaks.read_noise**2, _ABOVE_FLOOR * floor)
    else:
        more = max(_ABOVE_FLOOR * floor, (_LEAST_NOISE * model.gain) ** 2) - model.variance
        psi[VARIANCE] += max(more, 0)
    start = model.at(np.where(np.append(free, [False, False]), psi, model.psi))
    return start if start.background >= 0 else start.with_plateau(start.offset)


def published_start(
    blocks: Sequence[PixelBlock],
    model: Model,
    request: Request,
    limits: tuple[float, float],
    job: Job,
) -> Model:
    """The model by least squares and moments, with its offset within `limits`. The pixels that
    are used are moved to their least squares fits."""
    blocks, free = [block for block in blocks if block.used.any()], request.known.free
    if not blocks:
        return model
    rows = np.concatenate([(b.rows - b.own_offset[:, None])[b.used] for b in blocks])
    state = np.concatenate([block.state[block.used] for block in blocks])
    psi = moment_estimates(rows, state, model, free, request.init, job)
    ends = np.cumsum([block.used.sum() for block in blocks])
    for block, part in zip(blocks, np.split(state, ends), strict=False):
        block.state[block.used] = part
    if free[OFFSET]:
        offset = min(max(psi[OFFSET], limits[0]), limits[1])
        psi += np.array([0, 1, psi[0] * free[VARIANCE]]) * (offset - psi[OFFSET])
    psi[VARIANCE] = max(psi[VARIANCE], 0.0)
    return (
        model.at(np.append(psi, [model.excess, psi[OFFSET]])) if np.isfinite(psi).all() else model
    )


def moment_estimates(
    rows: Floats, state: Floats, model: Model, free: Bools, method: str, job: Job
) -> Floats:
    """The published start: (α, c, σ²), and in `state`, which holds rough decays, the fits."""
    rows = np.where(model.time.weight > 0, rows, np.nan)
    slope, offset = state[:, SLOPE].copy(), model.offset
    amplitude, curvature, gradient = np.empty((3, len(rows)))
    found = (model.time, model.decay, amplitude, slope, curvature, gradient)

    def solve(target: Floats, pull: float) -> Floats:
        offsets = target.copy()
        _least_squares(rows, offsets, pull, *found)
        return offsets

    solve(np.full(len(rows), offset), math.inf)
    if free[1] and model.decay and curvature.sum() > 0:
        error = math.sqrt(np.nanvar(np.diff(rows, axis=1)) / 2 / curvature.sum())
        # 1/(2γ). The paper's γ = 0.01 is matched to the data here: a larger pull takes more
        # iterations, and a smaller one can cycle, since the sums of squares are not convex.
        pull = 2 * float(curvature.max())
        copies = np.full(len(rows), offset)
        for iteration in range(_MOST_ITERATIONS):
            job.report(iteration / _MOST_ITERATIONS)
            if method == "projection":
                change = apart = float(gradient.sum() / curvature.sum())
                change = min(max(change, -30 * error), 30 * error)
                offset += change
                solve(np.full(len(rows), offset), math.inf)
            else:
                nearest = solve(copies, pull)
                offset = float(nearest.mean())
                copies += 2 * offset - copies.mean() - nearest
                apart = max(float(nearest.std()), abs(gradient.sum() / curvature.sum()))
            if not abs(apart) > _SETTLED * error:
                break
        solve(np.full(len(rows), offset), math.inf)

    sound = amplitude > 0
    state[sound, AMPLITUDE], state[sound, SLOPE] = amplitude[sound], slope[sound]
    signal = amplitude[:, None] * np.exp(slope[:, None] * model.time.tau)
    present = ~np.isnan(rows)
    samples = present.sum(axis=1, keepdims=True)
    squares = (rows - offset - signal) ** 2 * samples / (samples - 1 - model.decay)
    signal, squares = signal[present], squares[present]
    line, linear = np.array([model.gain, model.variance]), free[[0, 2]]
    design = np.stack([signal, np.ones(len(signal))], axis=1)
    for _ in range(3):
        scale = 1 / (line[0] * np.maximum(signal, 0) + max(line[1], 0.5 * line[0] ** 2))
        target = (squares - design @ line) * scale
        line[linear] += np.linalg.lstsq(design[:, linear] * scale[:, None], target)[0]
        line = np.maximum(line, [1e-3 * model.gain, 0.0])
    return np.array([line[0], offset, line[1]])


@kernel
def _least_squares(
    rows: Floats,
    offsets: Floats,
    pull: float,
    time: Timeline,
    decay: bool,
    amplitude: Floats,
    slope: Floats,
    curvature: Floats,
    gradient: Floats,
) -> None:
    """Minimise each pixel's sum of squares plus `pull`·(c − offsets)² over a, the slope and c.

    This is the proximal step of Douglas-Rachford; an infinite `pull` holds c. For a given slope,
    a and c solve a 2×2 system; the slope follows by Gauss-Newton steps. `gradient` and `curvature`
    are those of the sum of squares in c, with a and the slope eliminated.
    """
    v, tau = np.empty(rows.shape[1]), time.tau
    for s in range(len(rows)):
        b = slope[s]
        for _ in range(20):
            fill_decay(v, 1.0, b, time.tau, time.step)
            n = x = xt = xx = xxt = xxtt = y = xy = xty = 0.0
            for t in range(len(v)):
                present = rows[s, t] == rows[s, t]
                value, e = rows[s, t] - offsets[s] if present else 0.0, v[t] if present else 0.0
                n += 1.0 if present else 0.0
                x += e
                xt += e * tau[t]
                xx += e * e
                xxt += e * e * tau[t]
                xxtt += e * e * tau[t] * tau[t]
                y += value
                xy += e * value
                xty += e * value * tau[t]
            give = 1 / (n + pull)
            a = (xy - give * x * y) / (xx - give * x * x)
            c = give * (y - a * x)
            lever = xxt - give * x * xt
            stiffness = xxtt - give * xt * xt - lever * lever / (xx - give * x * x)
            step = (xty - a * xxt - c * xt) / (a * stiffness) if decay else 0.0
            step = min(max(step, -0.5), 0.5)
            if not (abs(step) > 1e-6 and abs(b + step) < STEEPEST):
                break
            b += step
        offsets[s] += c
        amplitude[s], slope[s], gradient[s] = a, b, y - a * x - c * n
        rest = xt - x * xxt / xx
        curvature[s] = max(n - x * x / xx - rest * rest / (xxtt - xxt * xxt / xx), 0.0)
