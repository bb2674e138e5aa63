"""Start values from the least squares fit of r ≈ a·xᵗ + c, and from moments of its residuals."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from photonfit.blocks import Job, kernel
from photonfit.calibration import residuals
from photonfit.calibration.model import Model
from photonfit.calibration.pixels import Pixels
from photonfit.calibration.result import LeftOut
from photonfit.calibration.state import AMPLITUDE, SLOPE, STEEPEST
from photonfit.calibration.timeline import Timeline, fill_decay
from photonfit.inputs import Bools, Floats


def project(
    blocks: Sequence[Pixels], model: Model, low: float, high: float, job: Job
) -> tuple[float, float]:
    """The offset between `low` and `high` by weighted least squares, and its standard error.

    Gauss-Newton steps, with each pixel's own two values eliminated. The blocks must be fitted
    under `model`.
    """
    error = math.inf
    # Far from the offset every bright pixel may look unsteady.
    few = sum(block.used.sum() for block in blocks) < 0.2 * sum(block.lit.sum() for block in blocks)

    def chosen(block: Pixels) -> Bools:
        return np.asarray(block.used | (few & block.lit & (block.reason >= LeftOut.OUTLIER)))

    for _ in range(12):
        total = sum(block.sums[chosen(block)].sum(axis=0) for block in blocks)
        score = np.asarray(total)[residuals.BEND_SCORE][0]
        information = np.asarray(total)[residuals.BEND_INFORMATION][0]
        if not information * (high - low) ** 2 > 1:
            return model.offset, math.inf
        error = 1 / math.sqrt(information)
        # Steps from below overshoot, and at the upper limit the dimmest pixels lose their signal.
        offset = min(
            max(model.offset + score / information, low), high - 0.3 * (high - model.offset)
        )
        change = offset - model.offset
        model = replace(model, offset=offset, variance=max(model.variance + model.gain * change, 0))
        if abs(change) < max(0.5 * error, 0.05 * model.gain):
            break
        job.map(lambda block, model=model: block.fit(model, chosen(block)), blocks)  # type: ignore[misc]
    return model.offset, error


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
        for iteration in range(600):
            job.report(iteration / 600)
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
            if not abs(apart) > 2e-3 * error:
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
            fill_decay(v, 1.0, b, time.step)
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
