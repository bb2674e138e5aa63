"""The plateau: the level toward which all pixels decay. It is the offset plus the background."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from photonfit.blocks import Job
from photonfit.calibration.decay import residuals
from photonfit.calibration.decay.model import Model
from photonfit.calibration.decay.pixels import PixelBlock, informative
from photonfit.estimate import Estimate, around
from photonfit.inputs import Floats, mean_present
from photonfit.noise.measure import Measurement
from photonfit.noise.transfer import LEAST_VARIANCE

FLOOR_SHARE = 0.05
"""The least share of the field that an even background covers."""
_SHIFTS = 15
"""Steps of the mean shift. Each halves the distance to the mode."""
_CLEARLY_DARKER = 0.5
"""In standard deviations of one sample."""
_FADES = 0.1
"""A level that loses this share of its light from one half to the other is no steady background."""
_FAINTLY = 0.3
"""In standard deviations of one sample. A single pixel cannot tell so slight a fall from noise."""
_FLOOR_ELECTRONS = 20.0
"""An even level with more noise than this is taken to be specimen."""
_DARKEST = 200
"""One pixel in so many stands for the darkest level, so that a single odd one does not."""
_STEADY = 0.1
"""In standard deviations of one sample. A level that changes less is steady."""
_MOST_STEPS = 12
"""A safeguard. Least squares takes two or three."""


def darkest_pixels(rows: Floats) -> float:
    """The level of the darkest of these (pixels, frames), early or late. NaN if none has one."""
    quarter, levels = max(rows.shape[1] // 4, 2), []
    for part in (rows[:, :quarter], rows[:, -quarter:]):
        # Pixels are picked on other frames, so that chance cannot make them look dark.
        ranks, means = mean_present(part[:, ::2], 1), mean_present(part[:, 1::2], 1)
        order = np.argsort(ranks + 0 * means)[: np.isfinite(ranks + means).sum()]
        levels += [means[order[: len(order) // _DARKEST + 1]].mean()] if len(order) else []
    return float(min(levels, default=math.nan))


class Floor(NamedTuple):
    """What the darkest level of a recording is like."""

    top: float
    """No plateau exceeds it."""
    pattern: float | None = None
    """If an even part of the field stays there: how far its pixels differ beyond their noise."""
    fades: bool = False
    """Whether such a part fades faintly instead. The plateau then lies well below it."""


def highest_plateau(rows: Floats, noise: Measurement) -> Floor:
    """From these (pixels, frames)."""
    lowest, sd = darkest_pixels(rows), math.sqrt(max(float(noise.line.at(noise.darkest)), 0.0))
    # These frames may be lit throughout, unlike others that the noise was measured on.
    top = lowest if lowest > noise.darkest + sd else noise.darkest
    floor = _even_floor(rows, top, noise)
    # The noise's bins miss lone dark pixels. Those may owe it to their own offset, though.
    if floor.pattern is None and lowest < floor.top - _CLEARLY_DARKER * sd:
        known = noise.offset.value if noise.offset.status != "undetermined" else -math.inf
        floor = floor._replace(top=min(floor.top, max(lowest, known, noise.limits[0])))
    return floor


def _even_floor(rows: Floats, level: float, noise: Measurement) -> Floor:
    sd = math.sqrt(max(float(noise.line.at(level)), LEAST_VARIANCE * noise.pixel_gain**2))
    above, frames = mean_present(rows, 1) - level, rows.shape[1]
    # Light only adds, so what lies below the level is noise or the camera's pattern.
    below = above[(above < 0) & (above > -5 * sd)]
    scatter = np.sum(below**2) / max(len(below), 1)
    width = 0.3 * sd + 2 * math.sqrt(scatter)
    flat, beside = above <= width, np.sum((above > width) & (above <= 3 * width))
    if not (flat.sum() > max(FLOOR_SHARE * len(rows), 2 * beside) and noise.free_line.determined):
        return Floor(level)
    core = rows[above <= width / 3]  # dim specimen beside it does fade
    fade = mean_present(
        mean_present(core[:, : frames // 2], 1) - mean_present(core[:, frames // 2 :], 1)
    )
    chance, light = 8 * sd / math.sqrt(max(core.size, 1)), level - noise.offset.value
    lasting = noise.offset.status == "undetermined" or not chance + _FADES * light < fade < light
    if not lasting and fade < _FAINTLY * sd:
        return Floor(level - float(fade), fades=True)
    is_floor = abs(fade) < _STEADY * sd + chance and sd < _FLOOR_ELECTRONS * noise.pixel_gain
    return Floor(level, math.sqrt(max(scatter - sd**2 / frames, 0.0)) if is_floor else None)


def floor_level(rows: Floats, top: float, pattern: float, noise: Measurement) -> Estimate:
    """The mode of the pixels' means near `top`. Dim specimen adds a tail above that peak, and
    moves the mode about as far as the mean lies beyond it."""
    means = np.nan_to_num(mean_present(rows, 1), nan=np.inf)
    chance = max(float(noise.line.at(top)), LEAST_VARIANCE * noise.pixel_gain**2) / rows.shape[1]
    level, width = top, math.sqrt(chance + pattern**2)
    for _ in range(_SHIFTS):
        near = means[np.abs(means - level) < 4 * width] - level
        if not (near < 0).any():
            return around(level, width)
        level += float(np.average(near, weights=np.exp(-0.5 * (near / width) ** 2)))
        width = math.sqrt(max(np.mean(near[near < 0] ** 2), chance))
    # Photon noise is skewed, which puts the smoothed mode κ₃/(4κ₂) below the mean.
    signal = max(level - noise.offset.value, 0.0)
    skew = noise.pixel_gain**2 * (2 - 1 / noise.excess_noise.value) * signal
    skew = min(skew / (4 * chance * rows.shape[1] ** 2), width / 4)
    level, tail = level + skew, max(float(near.mean()) - skew, 0.0)
    own = math.sqrt(max(width**2 - 1.2 * chance, 0.0))
    return around(
        level - tail / 2, math.hypot(1.3 * width / math.sqrt(len(near)), tail / 2, own / 3)
    )


def project(
    blocks: Sequence[PixelBlock], model: Model, low: float, high: float, job: Job
) -> tuple[float, float]:
    """The plateau between `low` and `high` by weighted least squares, and its standard error.

    Gauss-Newton steps, with each pixel's own two values eliminated. The blocks must be fitted
    under `model`, and are moved along.
    """
    error, chosen = math.inf, informative(blocks)
    for _ in range(_MOST_STEPS):
        total = _bend_sums(blocks, chosen).sum(axis=0)
        score, information = total[residuals.BEND_SCORE][0], total[residuals.BEND_INFORMATION][0]
        if not information * (high - low) ** 2 > 1:
            return model.plateau, math.inf
        error, before = 1 / math.sqrt(information), model.plateau
        # Steps from below overshoot, and at the upper limit the dimmest pixels lose their signal.
        model = model.with_plateau(
            min(max(before + score / information, low), high - 0.3 * (high - before))
        )
        if abs(model.plateau - before) < max(0.5 * error, 0.05 * model.gain):
            break
        pairs = list(zip(blocks, chosen, strict=True))
        job.map(lambda pair, model=model: pair[0].fit(model, pair[1]), pairs)  # type: ignore[misc]
    return model.plateau, error


def with_shared_bend(blocks: Sequence[PixelBlock]) -> tuple[float, float]:
    """How the plateau changes if all decays may also share a curvature, and its error then."""
    sums = _bend_sums(blocks, informative(blocks))
    own, both, bend = sums[:, residuals.BEND_INFORMATION].sum(axis=0)
    if not (own > 0 and own * bend - both * both > 1e-9 * own * bend):
        return 0.0, math.inf
    row = np.array([bend, -both]) / (own * bend - both * both)
    changes = sums[:, residuals.BEND_SCORE] @ row
    return float(changes.sum()), math.sqrt(max(row[0], len(changes) * changes.var()))


def _bend_sums(blocks: Sequence[PixelBlock], chosen: Sequence[np.ndarray]) -> Floats:
    return np.concatenate([b.sums[which] for b, which in zip(blocks, chosen, strict=True)])
