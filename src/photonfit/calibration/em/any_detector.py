"""The likelihood of each pixel behind any detector, and its scores, from the table of the codes."""

import math

import numpy as np

from photonfit.blocks import kernel
from photonfit.calibration.decay.quasi import damping, invert
from photonfit.calibration.decay.state import AMPLITUDE, SHARED, SLOPE, STEEPEST
from photonfit.calibration.decay.timeline import Timeline, fill_decay, fill_samples
from photonfit.calibration.em import table as code_table
from photonfit.calibration.em.table import (
    BY_DETECTOR,
    BY_LEVEL,
    INFORMATION,
    LOG_DENSITY,
    CodeTable,
    row_position,
)
from photonfit.inputs import Bools, Floats

LOG_LIKELIHOOD, DECREMENT, BY_LOG_AMPLITUDE, BY_SLOPE, BY_SHARED = range(5)
COLUMNS = BY_SHARED + SHARED
"""What is written for a pixel. The scores from `BY_SHARED` on are by α, c, σ², F² and b."""
_BY_BACKGROUND = COLUMNS - 1
_ENTRY = code_table.COLUMNS
_MOST_STEPS = 25
"""For one pixel. From its quasi-likelihood fit it takes two or three."""


@kernel
def evaluate(
    rows: Floats,
    which: Bools,
    own_offset: Floats,
    time: Timeline,
    table: CodeTable,
    gain: float,
    background: float,
    decay: bool,
    tolerance: float,
    state: Floats,
    out: Floats,
) -> None:
    """Move each pixel to its optimum by Fisher scoring, and write its terms to `out`.

    A pixel stops when its squared distance to the optimum, in standard deviations, is below
    `tolerance`. Its scores are those before the last step. An infinite tolerance moves nothing.
    """
    frames = rows.shape[1]
    counts = np.empty(frames)
    weight = np.empty(frames)
    photons = np.empty(frames)
    position = np.empty(frames)
    found = np.empty((frames, _ENTRY), np.float32)
    for s in range(len(rows)):
        if not which[s]:
            continue
        fill_samples(counts, weight, rows[s], own_offset[s], time.weight)
        amplitude = state[s, AMPLITUDE] / gain
        slope = state[s, SLOPE]
        for _ in range(_MOST_STEPS):
            fill_decay(photons, amplitude, slope, time.tau, time.step)
            for t in range(frames):
                photons[t] = photons[t] * time.light[t] + background
                position[t] = row_position(photons[t])
            _look_up(table, position, counts, found)

            # The score and the information of the pixel's log amplitude and slope (methods.md, 5).
            score_0 = score_1 = info_00 = info_01 = info_11 = 0.0
            for t in range(frames):
                decaying = 1 - background / photons[t]
                score = weight[t] * decaying * found[t, BY_LEVEL]
                info = weight[t] * decaying * decaying * found[t, INFORMATION]
                score_0 += score
                score_1 += score * time.tau[t]
                info_00 += info
                info_01 += info * time.tau[t]
                info_11 += info * time.tau[t] * time.tau[t]
            inverse_00, inverse_01, inverse_11 = invert(info_00, info_01, info_11, decay)
            step_0 = inverse_00 * score_0 + inverse_01 * score_1
            step_1 = inverse_01 * score_0 + inverse_11 * score_1
            decrement = step_0 * score_0 + step_1 * score_1
            if tolerance == np.inf:
                break
            safe = damping(step_0, step_1, info_01 / info_00, slope)
            amplitude *= math.exp(safe * step_0)
            slope = min(max(slope + safe * step_1, -STEEPEST), STEEPEST)
            if not decrement >= tolerance:
                break
        state[s, AMPLITUDE] = gain * amplitude
        state[s, SLOPE] = slope

        out[s, LOG_LIKELIHOOD] = 0.5 * decrement if decrement < tolerance < np.inf else 0.0
        out[s, DECREMENT] = decrement
        out[s, BY_LOG_AMPLITUDE] = score_0
        out[s, BY_SLOPE] = score_1
        for t in range(frames):
            out[s, LOG_LIKELIHOOD] += weight[t] * found[t, LOG_DENSITY]
            out[s, _BY_BACKGROUND] += weight[t] * found[t, BY_LEVEL] / photons[t]
            for k in range(SHARED - 1):
                out[s, BY_SHARED + k] += weight[t] * found[t, BY_DETECTOR + k]


@kernel
def _look_up(table: CodeTable, position: Floats, counts: Floats, found: np.ndarray) -> None:
    """Fill `found` with each sample's entry, by a cubic through the four nearest rows."""
    highest = len(table.start) - 2.001
    for t in range(len(counts)):
        place = position[t] if position[t] > 1.0 else 1.0
        place = place if place < highest else highest
        row = int(place)
        x = place - row
        weights = (
            -x * (x - 1) * (x - 2) * (1 / 6),
            (x + 1) * (x - 1) * (x - 2) * 0.5,
            -(x + 1) * x * (x - 2) * 0.5,
            (x + 1) * x * (x - 1) * (1 / 6),
        )
        entries = (
            _entry(table, row - 1, counts[t]),
            _entry(table, row, counts[t]),
            _entry(table, row + 1, counts[t]),
            _entry(table, row + 2, counts[t]),
        )
        for k in range(_ENTRY):
            found[t, k] = (
                np.float32(weights[0]) * table.entries[entries[0], k]
                + np.float32(weights[1]) * table.entries[entries[1], k]
                + np.float32(weights[2]) * table.entries[entries[2], k]
                + np.float32(weights[3]) * table.entries[entries[3], k]
            )


@kernel
def _entry(table: CodeTable, row: int, counts: float) -> np.uint64:
    """Return where the bin of these counts lies among the table's entries."""
    index = np.uint64(row)
    place = (counts - table.first[index]) * table.per_width[index] + 0.5
    place = min(max(place, 0.0), table.last[index])
    return np.uint64(table.start[index] + int(place))
