"""The moments of the filtered counts in each cell: one pixel over one stretch of frames.

Arrays are (stretches, rows, columns), with NaN where a cell has no value.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from photonfit.inputs import Bools, Floats
from photonfit.noise.filters import (
    Filter,
    Stretches,
    high_pass,
    space_weights,
    time_weights,
    weighted_mean,
)

_RING = np.ones((5, 5))
_RING[2, 1:4] = _RING[1:4, 2] = 0
_WIDE_RING = 1.0 * (np.abs(np.mgrid[-3:4, -3:4]).sum(axis=0) > 2)
"""The neighbours that share no more than a trace of a filtered sample's noise. One image has no
other frames to thin that trace out, and needs the wide ring."""
PATTERN, _QUIET = 3.0, 0.2
"""A pixel's own offset is taken to lie within so many standard deviations of the noise, at this
quantile of the pixels. Its own noise will not do: the bins would then sort pixels by that."""


@dataclass(frozen=True)
class Cumulant:
    """An estimate of a cumulant, and the level in ADU that it belongs to."""

    value: Floats
    level: Floats
    freedom: float
    """The number of independent samples that a cell is worth."""


def guide_level(stretches: Stretches) -> Floats:
    """A cell's level as other samples predict it, to bin it by.

    Its own level shares its noise, and its pixel's mean holds that pixel's offset. Either would
    flatten the transfer curve. So the neighbours' level is used, moved toward the pixel's own in
    other stretches only as far as that stands out by more than an offset would.
    """
    mean = stretches.counts.mean(axis=1)
    if len(mean) == 1:
        return weighted_mean(mean, _WIDE_RING)
    ring = weighted_mean(mean, _RING)
    ring = np.where(np.isnan(ring), np.fmin.reduce(mean, axis=None), ring)
    detail = _before_and_after(mean - ring)
    variance = (
        np.einsum("jtyx,jtyx->yx", *[stretches.residual] * 2) * mean[0].size / stretches.counts.size
    )
    quiet = np.quantile(variance[variance > 0], _QUIET) if (variance > 0).any() else 0.0
    beyond = np.maximum(np.abs(detail) - PATTERN * stretches.scale * np.sqrt(quiet), 0)
    return np.asarray(ring + np.nan_to_num(np.sign(detail) * beyond))


def cumulants(
    stretches: Stretches, filters: list[Filter], faulty: Bools | None = None
) -> list[tuple[Cumulant, Cumulant]]:
    """κ₂ and κ₃ under each filter. `faulty` cells are left out, also of their neighbours' level."""
    found, filtered, reached = [], stretches.residual, 0
    for space, time in filters:
        for _ in range(space - reached):
            filtered = high_pass(filtered)
        reached = space
        samples = np.diff(filtered, time, axis=1) if time else filtered
        squares = samples * samples
        sums = squares.sum(axis=1), np.einsum("jtyx,jtyx->jyx", squares, samples)
        in_time = time_weights(stretches.counts.shape[1], time)
        second, third = (
            _normalised(stretches, total, power, in_time, space_weights(space), faulty)
            for power, total in enumerate(sums, 2)
        )
        found.append((second, third))
    return found


def covariances(
    stretches: Stretches, order: int, lags: int, axis: int, faulty: Bools | None = None
) -> list[Cumulant]:
    """Of pixels 0 to `lags` apart along an axis, -1 or -2, after differences of this order along
    the other. Those reject the specimen and leave the correlation as it is."""
    other = -1 if axis == -2 else -2
    samples = np.moveaxis(np.diff(stretches.residual, order, axis=other), axis, -1)
    in_space = np.zeros((order + 1, order + 1))
    np.moveaxis(in_space, axis, 0)[order // 2] = np.diff(np.eye(order + 1), order, axis=0)
    in_time, width = time_weights(stretches.counts.shape[1], 0), samples.shape[-1]
    sums = np.full((lags + 1, len(samples), *samples.shape[2:]), np.nan)
    for lag in range(lags + 1):
        pairs = samples[..., : width - lag], samples[..., lag:]
        sums[lag, ..., : width - lag] = np.einsum("jtyx,jtyx->jyx", *pairs)
    found = _normalised(stretches, np.moveaxis(sums, -1, axis), 2, in_time, in_space, faulty)
    return [Cumulant(value, found.level, found.freedom) for value in found.value]


def _normalised(
    stretches: Stretches,
    sums: NDArray[Any],
    power: int,
    in_time: Floats,
    in_space: Floats,
    faulty: Bools | None,
) -> Cumulant:
    frames = np.sum(in_time**power, axis=0)
    total = frames.sum() * np.sum(in_space**power)
    level = stretches.level(frames)
    lost = [(a - b) // 2 for a, b in zip(level.shape[-2:], sums.shape[-2:], strict=True)]
    value = np.full((*sums.shape[:-2], *level.shape[-2:]), np.nan)
    if abs(total) > 1e-6:  # the difference of two frames has no skewness
        inner = value[..., lost[0] : lost[0] + sums.shape[-2], lost[1] : lost[1] + sums.shape[-1]]
        inner[...] = sums
        value *= stretches.scale**power / total
        value /= stretches.kept if power == 2 else stretches.kept**3
    if faulty is not None and faulty.any():
        level[faulty] = value[..., faulty] = np.nan
    if in_space.size > 1:
        level = weighted_mean(level, in_space**power, edges=False)
    overlap = in_time @ in_time.T
    return Cumulant(value, level, float(np.trace(overlap) ** 2 / np.sum(overlap**2)))


def _before_and_after(values: NDArray[Any]) -> Floats:
    padded = np.concatenate([values[1:2], values, values[-2:-1]])
    before, after = padded[:-2], padded[2:]
    return np.asarray((np.fmax(before, after) + np.fmin(before, after)) / 2)
