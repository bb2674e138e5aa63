"""The test that chooses a window's scale, and its thresholds (Katkovnik and Spokoiny)."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from photonfit.inputs import Floats

NOISES = ("poisson", "gaussian", "bernoulli")
PUBLISHED = {
    "poisson": (1.2, 1.0, 0.8, 0.6, 0.4, 0.2),
    "gaussian": (2.5, 2.07, 1.64, 1.21, 0.78, 0.35),
}
ALLOWED_LOSS = math.sqrt(math.pi)
"""a·2r·Γ(r) with r = ½ and a = 1."""
TINY = 1e-9


def divergence(a: Floats, b: Floats, noise: str) -> Floats:
    """Kullback-Leibler's K(a, b). Gaussian noise has unit variance here: the weights hold 1/σ²."""
    if noise == "gaussian":
        return 0.5 * np.square(a - b)
    top = 1 - TINY if noise == "bernoulli" else np.inf
    a, b = np.clip(a, TINY, top), np.clip(b, TINY, top)
    rest = (1 - a) * np.log((1 - a) / (1 - b)) if noise == "bernoulli" else b - a
    result: Floats = a * np.log(a / b) + rest
    return result


def choose(means: Floats, sizes: NDArray[Any], noise: str, thresholds: Floats) -> NDArray[np.uint8]:
    """The last scale j before N_l·K(θ_l, θ_j) first exceeds z_l for some l < j.

    `means` and `sizes` have the scales first. Each row of `thresholds` gives one map of scales.
    """
    chosen = np.zeros((len(thresholds), *means.shape[1:]), np.uint8)
    going = np.ones(chosen.shape, bool)
    limits = thresholds.reshape(thresholds.shape + (1,) * (means.ndim - 1))
    for statistic in _statistics(means, sizes, noise):
        going &= (statistic <= limits[:, : len(statistic)]).all(axis=1)
        chosen += going
    return chosen


def simulated_thresholds(sizes: NDArray[np.int64], noise: str, level: float) -> tuple[float, ...]:
    """The smallest linearly falling thresholds under which a constant image loses little.

    On an image of this `level` the mean of √(N_j·K(θ_j, θ̂_j)) must stay within `ALLOWED_LOSS` at
    every step j, where θ̂_j is the adaptive estimate after j steps.
    """
    generator, rings = np.random.default_rng(0), np.diff(sizes, prepend=0)[:, None]
    shape = (len(sizes), 10_000)
    if noise == "gaussian":
        drawn: NDArray[Any] = generator.normal(0, np.sqrt(rings), shape)
    elif noise == "poisson":
        drawn = generator.poisson(rings * level, shape)
    else:
        drawn = generator.binomial(rings, level, shape)
    counts = sizes[:, None]
    means = drawn.cumsum(axis=0) / counts
    statistics = list(_statistics(means, counts, noise))
    losses = [
        np.sqrt(np.maximum(sizes[j] * divergence(means[j], means[:j], noise), 0))
        for j in range(1, len(sizes))
    ]

    def smallest(slope: Floats) -> Floats:
        # Step j is reached if the first threshold is at least `needed[j]`.
        worst = [(step / slope[: len(step), None]).max(axis=0) for step in statistics]
        needed, low, high = np.maximum.accumulate(worst), 0.0, 64.0
        for _ in range(14):
            first = (low + high) / 2
            stop = (needed <= first).sum(axis=0)
            lost = (
                loss[stop[stop < j], stop < j].sum() / shape[1] for j, loss in enumerate(losses, 1)
            )
            low, high = (low, first) if max(lost) <= ALLOWED_LOSS else (first, high)
        return high * slope

    slopes = (np.linspace(1, last, len(sizes) - 1) for last in (0.05, 0.15, 0.3, 0.5, 0.75, 0.95))
    return tuple(min(map(smallest, slopes), key=np.sum).tolist())


def _statistics(means: Floats, sizes: NDArray[Any], noise: str) -> Iterator[Floats]:
    """For each scale j after the first, N_l·K(θ_l, θ_j) of all l < j."""
    for j in range(1, len(means)):
        yield sizes[:j] * divergence(means[:j], means[j], noise)
