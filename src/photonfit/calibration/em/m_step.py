"""The M-step of Jezierska, Chaux, Pesquet, Talbot and Engler, for their model: no background
and no shared light."""

import math

import numpy as np

from photonfit.blocks import kernel
from photonfit.calibration.decay.state import AMPLITUDE, SLOPE, STEEPEST
from photonfit.calibration.decay.timeline import Timeline, fill_decay, fill_samples
from photonfit.calibration.em.e_step import Table, expand, look_up
from photonfit.inputs import Bools, Floats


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
    """The E-step, and the M-step of each pixel.

    Adds to `sums` the posterior means of 1, Q, Q², w, w·Q and w², with w = r − c − α·Q.
    """
    frames = rows.shape[1]
    gain, offset, variance = psi[0], psi[1], psi[2]
    y, w, v, xi = np.empty(frames), np.empty(frames), np.empty(frames), np.empty(frames)
    found = np.empty((6, frames))
    for s in range(len(rows)):
        if not which[s]:
            continue
        eta, slope = math.log(state[s, AMPLITUDE] / gain), state[s, SLOPE]
        fill_samples(y, w, rows[s], offset + own_offset[s], time.weight)
        for t in range(frames):
            xi[t] = eta + slope * time.tau[t] + gain / variance * y[t]
        look_up(table, xi, found)
        n = q = q2 = e = eq = e2 = arrival = 0.0
        for t in range(frames):
            _, m, var, _ = expand(
                found[0, t], found[1, t], found[2, t], found[3, t], found[4, t], found[5, t]
            )
            noise = y[t] - gain * m
            n += w[t]
            q += w[t] * m
            q2 += w[t] * (m * m + var)
            e += w[t] * noise
            eq += w[t] * (noise * m - gain * var)
            e2 += w[t] * (noise * noise + gain * gain * var)
            arrival += w[t] * m * time.tau[t]
        for j, value in enumerate((n, q, q2, e, eq, e2)):
            sums[j] += value

        # Halley's iteration for the slope at which the mean arrival time is the posterior's.
        for _ in range(30):
            fill_decay(v, 1.0, slope, time.tau, time.step)
            m0 = m1 = m2 = m3 = 0.0
            for t in range(frames):
                d, share = time.tau[t] - arrival / q, w[t] * v[t]
                m0 += share
                m1 += share * d
                m2 += share * d * d
                m3 += share * d * d * d
            change = -m1 * m2 / (m2 * m2 - 0.5 * m1 * m3)
            if not (decay and abs(change) > 1e-12 and abs(slope + change) < STEEPEST):
                break
            slope += change
        state[s, AMPLITUDE], state[s, SLOPE] = gain * q / m0, slope


def step_detector(psi: Floats, sums: Floats, free: Bools) -> Floats:
    """The M-step of the detector values that are `free`: least squares of r on (Q, 1)."""
    n, q, q2, e, eq, e2 = sums
    normal, right = np.array([[q2, q], [q, n]]), np.array([eq, e])
    change, linear = np.zeros(2), free[:2]
    change[linear] = np.linalg.solve(normal[np.ix_(linear, linear)], right[linear])
    variance = (e2 - change @ right) / n if free[2] else psi[2]
    gain, offset = psi[:2] + change
    return np.array([gain, offset, variance, 1.0, offset])
