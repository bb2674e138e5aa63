"""The M-step of Jezierska, Chaux, Pesquet, Talbot and Engler (methods.md, equation 7).

Their model has no background and no shared light.
"""

import math

import numpy as np

from photonfit.blocks import kernel
from photonfit.calibration.decay.state import (
    AMPLITUDE,
    EXCESS,
    GAIN,
    OFFSET,
    PLATEAU,
    SHARED,
    SLOPE,
    STEEPEST,
    VARIANCE,
)
from photonfit.calibration.decay.timeline import Timeline, fill_decay, fill_samples
from photonfit.calibration.em.e_step import FOUND, Table, look_up, posterior_of
from photonfit.inputs import Bools, Floats

_COUNT, _Q, _QQ, _W, _WQ, _WW = range(6)
"""The sufficient statistics: the posterior means of 1, Q, Q², w, w·Q and w², summed over the
samples. Here w = r − c − α·Q is the read noise."""
_MOST_STEPS = 30
_SETTLED = 1e-12
"""Halley's iteration triples its digits with each step, so it can run to double precision."""


@kernel
def step_pixels(
    rows: Floats,
    which: Bools,
    own_offset: Floats,
    time: Timeline,
    table: Table,
    psi: Floats,
    decay: bool,
    state: Floats,
    sums: Floats,
) -> None:
    """Take the E-step and each pixel's M-step, and add the six sufficient statistics to `sums`."""
    frames = rows.shape[1]
    gain = psi[GAIN]
    xi_per_signal = gain / psi[VARIANCE]
    signal = np.empty(frames)
    weight = np.empty(frames)
    shape = np.empty(frames)
    xi = np.empty(frames)
    found = np.empty((FOUND, frames))
    for s in range(len(rows)):
        if not which[s]:
            continue
        eta = math.log(state[s, AMPLITUDE] / gain)
        slope = state[s, SLOPE]
        fill_samples(signal, weight, rows[s], psi[OFFSET] + own_offset[s], time.weight)
        for t in range(frames):
            xi[t] = eta + slope * time.tau[t] + xi_per_signal * signal[t]
        look_up(table, xi, found)

        count = mean_q = mean_qq = mean_w = mean_wq = mean_ww = arrival_times = 0.0
        for t in range(frames):
            _, mean, spread, _ = posterior_of(found, t)
            read = signal[t] - gain * mean
            count += weight[t]
            mean_q += weight[t] * mean
            mean_qq += weight[t] * (mean * mean + spread)
            mean_w += weight[t] * read
            mean_wq += weight[t] * (read * mean - gain * spread)
            mean_ww += weight[t] * (read * read + gain * gain * spread)
            arrival_times += weight[t] * mean * time.tau[t]
        sums[_COUNT] += count
        sums[_Q] += mean_q
        sums[_QQ] += mean_qq
        sums[_W] += mean_w
        sums[_WQ] += mean_wq
        sums[_WW] += mean_ww

        slope, area = _match_arrival(arrival_times / mean_q, slope, weight, time, decay, shape)
        state[s, AMPLITUDE] = gain * mean_q / area
        state[s, SLOPE] = slope


@kernel
def _match_arrival(
    arrival: float, slope: float, weight: Floats, time: Timeline, decay: bool, shape: Floats
) -> tuple[float, float]:
    """Return the slope whose photons have this mean `arrival` time, and the sum of its decay.

    Halley's iteration starts from the given slope. `shape` is room for the decay.
    """
    for _ in range(_MOST_STEPS):
        fill_decay(shape, 1.0, slope, time.tau, time.step)
        # Each moment about the arrival time is the derivative by the slope of the one before.
        area = first = second = third = 0.0
        for t in range(len(shape)):
            delay = time.tau[t] - arrival
            photons = weight[t] * shape[t]
            area += photons
            first += photons * delay
            second += photons * delay * delay
            third += photons * delay * delay * delay
        change = -first * second / (second * second - 0.5 * first * third)
        if not (decay and abs(change) > _SETTLED and abs(slope + change) < STEEPEST):
            break
        slope += change
    return slope, area


def step_detector(psi: Floats, sums: Floats, free: Bools) -> Floats:
    """Return ψ after the M-step of its `free` values, which is least squares of r on Q and 1."""
    normal = np.array([[sums[_QQ], sums[_Q]], [sums[_Q], sums[_COUNT]]])
    products = sums[[_WQ, _W]]
    fitted = free[[GAIN, OFFSET]]
    change = np.zeros(2)
    change[fitted] = np.linalg.solve(normal[np.ix_(fitted, fitted)], products[fitted])

    moved = np.empty(SHARED)
    moved[[GAIN, OFFSET]] = psi[[GAIN, OFFSET]] + change
    moved[VARIANCE] = psi[VARIANCE]
    if free[VARIANCE]:
        moved[VARIANCE] = (sums[_WW] - change @ products) / sums[_COUNT]
    moved[EXCESS] = 1.0
    moved[PLATEAU] = moved[OFFSET]
    return moved
