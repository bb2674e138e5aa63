"""The darkest level of a recording, and the even part of the field that may lie there."""

import math
from typing import NamedTuple

import numpy as np

from photonfit.estimate import ErrorBudget
from photonfit.inputs import Floats, mean_present
from photonfit.noise.budget import PHOTON_NOISE
from photonfit.noise.measure import Measurement
from photonfit.noise.transfer import LEAST_VARIANCE
from photonfit.significance import is_significant

FLOOR_SHARE = 0.05
"""The least share of the field that an even background covers."""
_SHIFTS = 15
"""Steps of the mean shift. Each halves the distance to the mode."""
_CLEARLY_DARKER = 0.5
"""In standard deviations of one sample: how far lone pixels must lie below the noise's darkest."""
_FADES = 0.1
"""A level that loses this share of its light from one half to the other is no steady background."""
_FAINTLY = 0.3
"""In standard deviations of one sample. A single pixel cannot tell so slight a fall from noise."""
_STEADY = 0.1
"""In standard deviations of one sample. A level that changes less is steady."""
_FLOOR_ELECTRONS = 20.0
"""An even level with more noise than this is taken to be specimen."""
_DARKEST = 200
"""One pixel in so many stands for the darkest level, so that a single odd one does not."""


class Darkest(NamedTuple):
    """What the darkest level of a recording is like."""

    level: float
    """No plateau exceeds it."""
    pattern: float | None = None
    """If an even part of the field stays there, which is called a floor: how far its pixels differ
    beyond their noise."""
    fades: bool = False
    """Whether such a part fades faintly instead. The plateau then lies well below it."""


def find_darkest(rows: Floats, noise: Measurement) -> Darkest:
    """Return the darkest level of these (pixels, frames), in ADU."""
    initial = noise.initial
    lone = _darkest_pixels(rows)
    deviation = math.sqrt(_variance_at(initial.darkest, noise))
    # These frames may be lit throughout, unlike others that the noise was measured on.
    level = lone if lone > initial.darkest + deviation else initial.darkest
    darkest = _examine_floor(rows, level, noise)

    # The noise's bins miss lone dark pixels. Those may owe it to their own offset, though.
    if darkest.pattern is None and lone < darkest.level - _CLEARLY_DARKER * deviation:
        lowest = initial.limits[0]
        if noise.quoted.offset.status != "undetermined":
            lowest = max(lowest, noise.response.offset)
        return darkest._replace(level=min(darkest.level, max(lone, lowest)))
    return darkest


def floor_level(rows: Floats, darkest: Darkest, noise: Measurement) -> tuple[float, ErrorBudget]:
    """Return the level of a floor and its errors, from the mode of the pixels' means."""
    frames = rows.shape[1]
    means = np.nan_to_num(mean_present(rows, 1), nan=np.inf)
    by_chance = _variance_at(darkest.level, noise) / frames
    level = darkest.level
    width = math.sqrt(by_chance + (darkest.pattern or 0.0) ** 2)
    for _ in range(_SHIFTS):
        near = means[np.abs(means - level) < 4 * width] - level
        if not (near < 0).any():
            return level, ErrorBudget().plus(PHOTON_NOISE, width)
        level += float(np.average(near, weights=np.exp(-0.5 * (near / width) ** 2)))
        width = math.sqrt(max(np.mean(near[near < 0] ** 2), by_chance))

    # Photon noise is skewed, which puts the smoothed mode κ₃/(4κ₂) below the mean.
    response = noise.response
    signal = max(level - response.offset, 0.0)
    third_cumulant = response.gain**2 * (2 - 1 / response.excess) * signal / frames**2
    skew = min(third_cumulant / (4 * by_chance), width / 4)
    # Dim specimen adds a tail, which moves the mode about as far as the mean lies beyond it.
    tail = max(float(near.mean()) - skew, 0.0)
    unevenness = math.sqrt(max(width**2 - 1.2 * by_chance, 0.0))

    budget = ErrorBudget().plus(PHOTON_NOISE, 1.3 * width / math.sqrt(len(near)))
    budget = budget.plus("dim specimen", tail / 2).plus("uneven background", unevenness / 3)
    return level + skew - tail / 2, budget


def _darkest_pixels(rows: Floats) -> float:
    """Return the level of the darkest pixels, early or late. It is NaN if no pixel has one."""
    quarter = max(rows.shape[1] // 4, 2)
    levels = []
    for part in (rows[:, :quarter], rows[:, -quarter:]):
        # Pixels are picked on other frames, so that chance cannot make them look dark.
        ranks = mean_present(part[:, ::2], 1)
        means = mean_present(part[:, 1::2], 1)
        present = np.flatnonzero(np.isfinite(ranks + means))
        if len(present):
            darkest = present[np.argsort(ranks[present])[: len(present) // _DARKEST + 1]]
            levels.append(means[darkest].mean())
    return float(min(levels, default=math.nan))


def _examine_floor(rows: Floats, level: float, noise: Measurement) -> Darkest:
    """Return whether many pixels lie evenly at this level, and whether they stay there."""
    frames = rows.shape[1]
    deviation = math.sqrt(_variance_at(level, noise))
    above = mean_present(rows, 1) - level
    # Light only adds, so what lies below the level is noise or the camera's pattern.
    below = above[(above < 0) & (above > -5 * deviation)]
    scatter = np.sum(below**2) / max(len(below), 1)
    width = 0.3 * deviation + 2 * math.sqrt(scatter)
    on_it = np.count_nonzero(above <= width)
    beside = np.count_nonzero((above > width) & (above <= 3 * width))
    if not (
        on_it > FLOOR_SHARE * len(rows)
        and on_it > 2 * beside
        and noise.initial.free_line.determined
    ):
        return Darkest(level)

    core = rows[above <= width / 3]  # dim specimen beside it does fade
    early = mean_present(core[:, : frames // 2], 1)
    late = mean_present(core[:, frames // 2 :], 1)
    fade = float(mean_present(early - late))
    error = 2 * deviation / math.sqrt(max(core.size, 1))
    light = level - noise.response.offset
    fades = is_significant(fade - _FADES * light, error) and fade < min(light, _FAINTLY * deviation)
    if fades and noise.quoted.offset.status != "undetermined":
        return Darkest(level - fade, fades=True)
    changes = math.isnan(fade) or is_significant(abs(fade) - _STEADY * deviation, error)
    if changes or deviation >= _FLOOR_ELECTRONS * noise.response.gain:
        return Darkest(level)
    return Darkest(level, pattern=math.sqrt(max(scatter - deviation**2 / frames, 0.0)))


def _variance_at(level: float, noise: Measurement) -> float:
    """Return the variance of one sample at a level."""
    return max(float(noise.initial.line.at(level)), LEAST_VARIANCE * noise.response.gain**2)
