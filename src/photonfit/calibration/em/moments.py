"""The published initialisation.

It is the least squares fit of r ≈ a·xᵗ + c, with the gain and the read noise from the squares of
its residuals.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from photonfit.blocks import Job, kernel
from photonfit.calibration.data.request import Request
from photonfit.calibration.decay.model import Model
from photonfit.calibration.decay.pixels import PixelBlock
from photonfit.calibration.decay.state import AMPLITUDE, GAIN, OFFSET, SLOPE, STEEPEST, VARIANCE
from photonfit.calibration.decay.timeline import Timeline, fill_decay
from photonfit.inputs import Bools, Floats

_MOST_ITERATIONS = 600
"""The paper's limit. Here it is only a safeguard."""
_SETTLED = 2e-3
"""Least squares stops when the offset is within this share of its error of the optimum."""
_LONGEST_OFFSET_STEP = 30
"""In errors of the offset. The sum of squares is a parabola only near its minimum."""
_TOO_CURVED = 2
_STRONGER_PULL = 2
"""A pixel whose curvature is so many times the pull of Douglas-Rachford has run off to another
minimum. The pull is then raised by this factor."""
_MOST_SLOPE_STEPS = 20
_LONGEST_SLOPE_STEP = 0.5
_SETTLED_SLOPE = 1e-6
"""A pixel's Gauss-Newton steps are short enough not to overshoot, and end far below its error."""
_REWEIGHTINGS = 3
"""The weights of the variance line depend on the line. By then neither moves."""
_LEAST_VARIANCE = 0.5
"""In photons². No sample is weighted as if it had less noise, or the darkest would rule the fit."""
_LEAST_GAIN = 1e-3
"""The gain keeps this share of its first value, so that the weights stay positive."""


class _Fits(NamedTuple):
    """The least squares fit of each pixel."""

    amplitude: Floats
    slope: Floats
    gradient: Floats
    curvature: Floats
    """Those of half its sum of squares by the offset, with amplitude and slope eliminated. The
    gradient points downhill."""


def published_start(
    blocks: Sequence[PixelBlock],
    model: Model,
    request: Request,
    limits: tuple[float, float],
    job: Job,
) -> Model:
    """Return the model by least squares and moments, with its offset within `limits`.

    The pixels that are used are moved to their least squares fits.
    """
    blocks = [block for block in blocks if block.used.any()]
    if not blocks:
        return model
    free = request.known.free
    rows = np.concatenate([(b.rows - b.own_offset[:, None])[b.used] for b in blocks])
    rows = np.where(model.time.weight > 0, rows, np.nan)
    slopes = np.concatenate([block.state[block.used, SLOPE] for block in blocks])
    fits = _Fits(
        amplitude=np.empty(len(rows)),
        slope=slopes,
        gradient=np.empty(len(rows)),
        curvature=np.empty(len(rows)),
    )

    offset = model.offset
    _fit_at_offset(rows, offset, model, fits)
    if free[OFFSET] and model.decay and fits.curvature.sum() > 0:
        error = math.sqrt(np.nanvar(np.diff(rows, axis=1)) / 2 / fits.curvature.sum())
        search = _by_projection if request.init == "projection" else _by_douglas_rachford
        offset = search(rows, model, fits, error, job)
        _fit_at_offset(rows, offset, model, fits)
    _store(fits, blocks)
    gain, variance = _variance_line(rows - offset, model, fits, free)

    if free[OFFSET]:
        allowed = min(max(offset, limits[0]), limits[1])
        if free[VARIANCE]:
            variance += gain * (allowed - offset)
        offset = allowed
    psi = np.array([gain, offset, max(variance, 0.0), model.excess, offset])
    if not np.isfinite(psi).all():
        return model
    return model.at(psi)


def _by_projection(rows: Floats, model: Model, fits: _Fits, error: float, job: Job) -> float:
    """Return the offset of least squares, by Gauss-Newton steps with the pixels eliminated."""
    offset = model.offset
    longest = _LONGEST_OFFSET_STEP * error
    for iteration in range(_MOST_ITERATIONS):
        job.report(iteration / _MOST_ITERATIONS)
        distance = float(fits.gradient.sum() / fits.curvature.sum())
        offset += min(max(distance, -longest), longest)
        _fit_at_offset(rows, offset, model, fits)
        if not abs(distance) > _SETTLED * error:
            break
    return offset


def _by_douglas_rachford(rows: Floats, model: Model, fits: _Fits, error: float, job: Job) -> float:
    """Return the offset of least squares as published: each pixel has a copy, until they agree."""
    # This is 1/(2γ). The paper's γ = 0.01 is matched to the data here: a larger pull takes more
    # iterations, and a smaller one can cycle, since the sums of squares are not convex.
    pull = 2 * float(fits.curvature.max())
    first_slopes = fits.slope.copy()
    copies = np.full(len(rows), model.offset)
    offset = model.offset
    for iteration in range(_MOST_ITERATIONS):
        job.report(iteration / _MOST_ITERATIONS)
        proximal = copies.copy()
        _least_squares(rows, proximal, pull, model.time, model.decay, fits)
        if fits.curvature.max() > _TOO_CURVED * pull:  # it would diverge, so start again
            pull *= _STRONGER_PULL
            fits.slope[:] = first_slopes
            copies[:] = model.offset
            continue
        offset = float(proximal.mean())
        copies += 2 * offset - copies.mean() - proximal
        distance = abs(fits.gradient.sum() / fits.curvature.sum())
        if not max(float(proximal.std()), distance) > _SETTLED * error:
            break
    return offset


def _fit_at_offset(rows: Floats, offset: float, model: Model, fits: _Fits) -> None:
    """Move the `fits` to those of least squares for a given offset."""
    _least_squares(rows, np.full(len(rows), offset), math.inf, model.time, model.decay, fits)


def _store(fits: _Fits, blocks: Sequence[PixelBlock]) -> None:
    """Write the fits that have some light to the blocks' pixels that are used."""
    first = 0
    for block in blocks:
        used = np.flatnonzero(block.used)
        part = slice(first, first + len(used))
        has_light = fits.amplitude[part] > 0
        block.state[used[has_light], AMPLITUDE] = fits.amplitude[part][has_light]
        block.state[used[has_light], SLOPE] = fits.slope[part][has_light]
        first = part.stop


def _variance_line(rows: Floats, model: Model, fits: _Fits, free: Bools) -> tuple[float, float]:
    """Return α and σ², by regressing the squared residuals of `rows`, less their offset."""
    signal = fits.amplitude[:, None] * np.exp(fits.slope[:, None] * model.time.tau)
    present = ~np.isnan(rows)
    samples = present.sum(axis=1, keepdims=True)
    own_values = 2 if model.decay else 1
    squares = ((rows - signal) ** 2 * samples / (samples - own_values))[present]
    signal = signal[present]

    design = np.stack([signal, np.ones(len(signal))], axis=1)
    fitted = free[[GAIN, VARIANCE]]
    line = np.array([model.gain, model.variance])
    for _ in range(_REWEIGHTINGS):
        gain, variance = line
        expected = gain * np.maximum(signal, 0) + max(variance, _LEAST_VARIANCE * gain**2)
        misfit = (squares - design @ line) / expected
        line[fitted] += np.linalg.lstsq(design[:, fitted] / expected[:, None], misfit)[0]
        line = np.maximum(line, [_LEAST_GAIN * model.gain, 0.0])
    return float(line[0]), float(line[1])


@kernel
def _least_squares(
    rows: Floats, offsets: Floats, pull: float, time: Timeline, decay: bool, fits: _Fits
) -> None:
    """Minimise each pixel's sum of squares plus `pull`·(c − offsets)², and write c to `offsets`.

    This is the proximal step of Douglas-Rachford, and an infinite `pull` holds c. For a given
    slope, the amplitude and c solve a 2×2 system. The slope follows by Gauss-Newton steps.
    """
    shape = np.empty(rows.shape[1])
    for s in range(len(rows)):
        slope = fits.slope[s]
        for _ in range(_MOST_SLOPE_STEPS):
            fill_decay(shape, 1.0, slope, time.tau, time.step)
            # Each sum is of the factors in its name: the decay x, the sample y and the time t.
            count = sum_x = sum_xt = sum_xx = sum_xxt = sum_xxtt = sum_y = sum_xy = sum_xyt = 0.0
            for t in range(len(shape)):
                is_present = rows[s, t] == rows[s, t]
                x = shape[t] if is_present else 0.0
                y = rows[s, t] - offsets[s] if is_present else 0.0
                tau = time.tau[t]
                count += 1.0 if is_present else 0.0
                sum_x += x
                sum_xt += x * tau
                sum_xx += x * x
                sum_xxt += x * x * tau
                sum_xxtt += x * x * tau * tau
                sum_y += y
                sum_xy += x * y
                sum_xyt += x * y * tau

            # Eliminate the offset, and then the amplitude.
            offset_variance = 1 / (count + pull)
            amplitude_info = sum_xx - offset_variance * sum_x * sum_x
            amplitude = (sum_xy - offset_variance * sum_x * sum_y) / amplitude_info
            shift = offset_variance * (sum_y - amplitude * sum_x)
            if not decay:
                break
            cross_info = sum_xxt - offset_variance * sum_x * sum_xt
            slope_info = sum_xxtt - offset_variance * sum_xt**2 - cross_info**2 / amplitude_info
            step = (sum_xyt - amplitude * sum_xxt - shift * sum_xt) / (amplitude * slope_info)
            step = min(max(step, -_LONGEST_SLOPE_STEP), _LONGEST_SLOPE_STEP)
            if not (abs(step) > _SETTLED_SLOPE and abs(slope + step) < STEEPEST):
                break
            slope += step

        offsets[s] += shift
        fits.amplitude[s] = amplitude
        fits.slope[s] = slope
        fits.gradient[s] = sum_y - amplitude * sum_x - shift * count
        by_amplitude = sum_x**2 / sum_xx
        by_slope = (sum_xt - sum_x * sum_xxt / sum_xx) ** 2 / (sum_xxtt - sum_xxt**2 / sum_xx)
        fits.curvature[s] = max(count - by_amplitude - by_slope, 0.0)
