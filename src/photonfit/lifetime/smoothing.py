"""Average noisy measurements over a grid, as far around each as they agree."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from photonfit.inputs import Floats

_OUTLIER = 3.0**2
"""The squared difference, in standard deviations, that chance seldom reaches."""
_CAPPED_MEAN = 0.995
"""The mean of a squared normal variate that is capped at `_OUTLIER`."""
_SAMPLE = 1 << 14
"""Pairs of points that are enough to measure a variance to about 1%."""


def mean_of_others(values: Floats, weights: Floats, parts: float) -> tuple[Floats, Floats]:
    """For each point, the mean of the others that are like it, and the weight of that mean.

    Weights are inverse variances about the point's true value. Each step triples the window
    along one axis by adding the windows on both sides. They count for less if windows that far
    apart differ all over the grid, and not at all if they clearly differ here. So an even field
    is averaged as a whole, a rough one over short distances, and edges and outliers are kept.
    The weight that is returned holds for one of so many `parts` of a point, which may all differ.
    """
    # What adjacent points do not share, no average of others can tell.
    own_variance = _scatter(values, weights, ((axis, 1) for axis in range(-values.ndim, 0)), 1) / 2
    weights = _widened(weights, own_variance)
    own = np.stack([weights * values, weights])
    others, points = np.zeros_like(own), 1
    for axis, step in _steps(values.shape):
        total, weight = own + others
        mean = total / (weight + 1e-300)
        trust = _widened(weight, _scatter(mean, weight, [(axis, step)], points))
        before, after = _pairs(axis, step)
        joint = weight[before] * weight[after] / (weight[before] + weight[after] + 1e-300)
        difference = (mean[before] - mean[after]) ** 2 * joint
        share = np.maximum(1 - difference / _OUTLIER, 0)
        offered = np.stack([trust * mean, trust])
        others[before] += share * offered[after]
        others[after] += share * offered[before]
        points *= 3
    return others[0] / (others[1] + 1e-300), _widened(others[1], parts * own_variance)


def _widened(weights: Floats, variance: float) -> Floats:
    return weights / (1 + weights * variance)


def _scatter(
    values: Floats, weights: Floats, offsets: Iterable[tuple[int, int]], points: int
) -> float:
    """The variance of differences at these axes and distances, beyond their noise.

    Each value is a mean over so many `points`. The differences are capped, so that a few edges
    and outliers do not count as scatter everywhere.
    """
    from scipy.optimize import brentq

    squares, noise, pairs = np.empty(0), np.empty(0), 0
    for offset in offsets:
        before, after = _pairs(*offset)
        both = np.flatnonzero((weights[before] > 0) & (weights[after] > 0))
        pairs += both.size
        taken = np.unravel_index(both[:: both.size // _SAMPLE | 1], values[before].shape)
        squares = np.append(squares, (values[before][taken] - values[after][taken]) ** 2)
        noise = np.append(noise, 1 / weights[before][taken] + 1 / weights[after][taken])
    if not pairs:
        return 0.0
    # One standard error is allowed for: scatter that is not there only adds noise.
    expected = _CAPPED_MEAN + math.sqrt(2 / min(squares.size, max(pairs / points, 1)))

    def excess(variance: float) -> float:
        return float(np.minimum(squares / (noise + variance), _OUTLIER).mean() - expected)

    if excess(0.0) <= 0:
        return 0.0
    return float(brentq(excess, 0.0, 2 * squares.mean(), xtol=1e-300, rtol=1e-6))


def _steps(shape: tuple[int, ...]) -> Iterator[tuple[int, int]]:
    """Axes and distances: across the image first, and then from image to image."""
    for axes in ((-1, -2), range(-3, -len(shape) - 1, -1)):
        for step in 3 ** np.arange(max(shape).bit_length()):
            yield from ((axis, int(step)) for axis in axes if step < shape[axis])


def _pairs(axis: int, step: int) -> tuple[Any, Any]:
    """The indices of the points that lie `step` apart along a negative `axis`."""
    rest = (slice(None),) * (-axis - 1)
    return (..., slice(None, -step), *rest), (..., slice(step, None), *rest)
