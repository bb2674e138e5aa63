"""Measure the moments of the filtered counts in each cell: one pixel over one stretch of frames.

Arrays are (stretches, rows, columns), with NaN where a cell has no value.
"""

from collections.abc import Sequence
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
"""The neighbours that share no more than a trace of a filtered sample's noise."""
_RING[2, 1:4] = 0
_RING[1:4, 2] = 0
_WIDE_RING = (np.abs(np.mgrid[-3:4, -3:4]).sum(axis=0) > 2).astype(float)
"""The same for one image, which has no other frames to thin that trace out."""
PATTERN = 3.0
"""A pixel's own offset is taken to lie within so many standard deviations of the noise."""
_QUIET_QUANTILE = 0.2
"""That noise is this quantile of the pixels' variances. A pixel's own noise will not do, since the
bins would then sort the pixels by their noise."""


@dataclass(frozen=True)
class Cumulant:
    """An estimate of a cumulant in each cell, and the level in ADU that it belongs to."""

    value: Floats
    level: Floats
    freedom: float
    """The number of independent samples that a cell is worth."""


def guide_level(stretches: Stretches) -> Floats:
    """Return each cell's level as other samples predict it, in ADU, to choose its bin by.

    A cell's own level shares its noise, and its pixel's mean holds that pixel's offset. Either
    would flatten the transfer curve. So the neighbours' level is used. It is moved toward the
    pixel's own level in other stretches only as far as that stands out by more than an offset can.
    """
    mean = stretches.counts.mean(axis=1)
    if len(mean) == 1:
        return weighted_mean(mean, _WIDE_RING)
    ring = weighted_mean(mean, _RING)
    ring = np.where(np.isnan(ring), np.fmin.reduce(mean, axis=None), ring)
    detail = _mean_before_and_after(mean - ring)
    largest_offset = PATTERN * _quiet_noise(stretches)
    beyond_offset = np.sign(detail) * np.maximum(np.abs(detail) - largest_offset, 0)
    return np.asarray(ring + np.nan_to_num(beyond_offset))


def cumulants(
    stretches: Stretches, filters: Sequence[Filter], faulty: Bools | None = None, power: int = 2
) -> list[Cumulant]:
    """Return the variance under each filter, or with a `power` of three the third cumulant.

    The filters must be in ascending order. `faulty` cells are left out, also of the level of
    their neighbours.
    """
    found = []
    filtered = stretches.residual
    passes = 0
    for space, time in filters:
        for _ in range(space - passes):
            filtered = high_pass(filtered)
        passes = space
        samples = np.diff(filtered, time, axis=1)
        sums = _summed_products(samples, samples if power == 2 else samples * samples)
        in_time = time_weights(stretches.counts.shape[1], time)
        found.append(_normalised(stretches, sums, power, in_time, space_weights(space), faulty))
    return found


def covariances(
    stretches: Stretches, order: int, lags: Sequence[int], axis: int, faulty: Bools | None = None
) -> list[Cumulant]:
    """Return the covariance of pixels that lie each of the `lags` apart along axis -1 or -2.

    Differences of an even `order` are first taken along the other axis. They reject the specimen,
    and leave the correlation along this axis as it is.
    """
    other_axis = -1 if axis == -2 else -2
    samples = np.moveaxis(np.diff(stretches.residual, order, axis=other_axis), axis, -1)
    width = samples.shape[-1]
    sums = np.full((len(lags), len(samples), *samples.shape[2:]), np.nan)
    for row, lag in enumerate(lags):
        pairs = max(width - lag, 0)
        sums[row, ..., :pairs] = _summed_products(samples[..., :pairs], samples[..., lag:])
    in_space = np.zeros((order + 1, order + 1))
    np.moveaxis(in_space, axis, 0)[order // 2] = np.diff(np.eye(order + 1), order, axis=0)
    in_time = time_weights(stretches.counts.shape[1], 0)
    found = _normalised(stretches, np.moveaxis(sums, -1, axis), 2, in_time, in_space, faulty)
    return [Cumulant(value, found.level, found.freedom) for value in found.value]


def _summed_products(first: NDArray[Any], second: NDArray[Any]) -> NDArray[Any]:
    """Return the sum of the products over the frames of each stretch."""
    return np.asarray(np.einsum("jtyx,jtyx->jyx", first, second))


def _normalised(
    stretches: Stretches,
    sums: NDArray[Any],
    power: int,
    in_time: Floats,
    in_space: Floats,
    faulty: Bools | None,
) -> Cumulant:
    """Turn sums of dⁿ, for d = Σ w·r, into κₙ = Σ dⁿ / Σ wⁿ at the level Σ wⁿ·r / Σ wⁿ."""
    frame_weights = np.sum(in_time**power, axis=0)
    total_weight = frame_weights.sum() * np.sum(in_space**power)
    level = stretches.level(frame_weights)
    value = np.full((*sums.shape[:-2], *level.shape[-2:]), np.nan)
    if abs(total_weight) > 1e-6:  # the difference of two frames has no skewness
        rows, columns = sums.shape[-2:]
        top = (level.shape[-2] - rows) // 2
        left = (level.shape[-1] - columns) // 2
        value[..., top : top + rows, left : left + columns] = sums
        kept = stretches.kept if power == 2 else stretches.kept**3
        value *= stretches.scale**power / total_weight / kept
    if faulty is not None and faulty.any():
        level[faulty] = np.nan
        value[..., faulty] = np.nan
    if in_space.size > 1:
        level = weighted_mean(level, in_space**power, edges=False)
    overlap = in_time @ in_time.T
    freedom = float(np.trace(overlap) ** 2 / np.sum(overlap**2))
    return Cumulant(value=value, level=level, freedom=freedom)


def _quiet_noise(stretches: Stretches) -> float:
    """Return the standard deviation of the quieter pixels, in ADU."""
    residual = stretches.residual
    variance = np.einsum("jtyx,jtyx->yx", residual, residual) / (len(residual) * residual.shape[1])
    if not (variance > 0).any():
        return 0.0
    return stretches.scale * float(np.sqrt(np.quantile(variance[variance > 0], _QUIET_QUANTILE)))


def _mean_before_and_after(values: Floats) -> Floats:
    """Return the mean of each stretch's two neighbours in time, or the one that is not NaN."""
    padded = np.concatenate([values[1:2], values, values[-2:-1]])
    before = padded[:-2]
    after = padded[2:]
    return np.asarray((np.fmax(before, after) + np.fmin(before, after)) / 2)
