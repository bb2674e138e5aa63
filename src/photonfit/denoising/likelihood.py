"""Fitted local likelihood: each sample is the mean over the widest windows that look constant."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from photonfit.blocks import Job
from photonfit.denoising.haar import Singles
from photonfit.denoising.scales import choose
from photonfit.denoising.windows import LENGTHS, Sums, Window, windows

SURE = (4.0, 4.0, 4.0, 3.0, 2.0, 1.0)
"""N·K above these is an edge for sure. The median filter may not carry a window across it."""


def local_likelihood(
    values: Singles,
    weights: Singles,
    job: Job,
    *,
    noise: str,
    thresholds: Sequence[float],
    shape: str,
    fusion: str = "union",
    median: bool = True,
    balance: float | None = None,
) -> tuple[Singles, Singles]:
    """The estimate, and the length of the chosen windows averaged over the directions.

    `weights` are inverse variances for Gaussian noise and ones otherwise. A sample of no weight
    must still be finite; the estimate is NaN where no window holds any weight. With `balance`, a
    window also ends where its mean weight exceeds the centre's by that factor.
    """
    sums, directions = Sums(values, weights), windows(values.ndim, shape)
    table, blocks = (-1, values.shape[-1]), sums.blocks()
    total, weight, length = (np.zeros(values.shape, np.float32).reshape(table) for _ in range(3))
    lengths = np.array(LENGTHS, np.float32) / len(directions)
    limits = np.stack([thresholds, np.maximum(thresholds, SURE)])

    def add(window: Window, job: Job) -> None:
        scales, widest = np.empty((2, *total.shape), np.uint8)

        def test(block: tuple[slice, slice]) -> None:
            held, sizes = sums.over(window, block)
            means = np.divide(held, np.maximum(sizes, 1e-30), dtype=np.float64)
            scales[block], widest[block] = choose(means, sizes, noise, limits)
            if balance is not None:
                even = sizes <= balance * window.sizes[:, None, None] * sizes[0]
                last = np.logical_and.accumulate(even[1:]).sum(axis=0, dtype=np.uint8)
                np.minimum(widest[block], last, out=widest[block])

        def gather(block: tuple[slice, slice]) -> None:
            for result, nested in zip((total, weight), sums.over(window, block), strict=True):
                result[block] += np.take_along_axis(nested, scales[block][None], 0)[0]
            length[block] += lengths[scales[block]]

        job.part(job.stage, 0.0, 0.7).map(test, blocks)
        if median:
            scales = oriented_median(scales.reshape(values.shape), window.direction).reshape(table)
        np.minimum(scales, widest, out=scales)
        job.part(job.stage, 0.7, 1.0).map(gather, blocks)

    for done, window in enumerate(directions):
        add(window, job.part(job.stage, done / len(directions), (done + 1) / len(directions)))
    if fusion == "union":  # every window holds the centre, which must count once
        total -= (len(directions) - 1) * (weights * values).reshape(table)
        weight -= (len(directions) - 1) * weights.reshape(table)
    with np.errstate(invalid="ignore"):
        return (total / weight).reshape(values.shape), length.reshape(values.shape)


def oriented_median(scales: NDArray[np.uint8], direction: Sequence[int]) -> NDArray[np.uint8]:
    """The weighted median of each scale and its neighbours in the frame and along `direction`.

    The two neighbours across the direction are as far from an edge ahead, and weigh most.
    """
    centre, along = (0,) * scales.ndim, np.array(direction)
    plane = [window.direction for window in windows(scales.ndim, "line")[:8]]
    votes = {step: 3 if along @ step == 0 else 2 for step in plane}
    votes |= {tuple(along): 2, tuple(-along): 2, centre: 3}
    padded, result = np.pad(scales, 1, mode="edge"), np.zeros_like(scales)
    for scale in range(1, len(LENGTHS)):
        reached, count = (padded >= scale).view(np.uint8), np.zeros_like(scales)
        for step, vote in votes.items():
            near = tuple(slice(1 + i, 1 + i + n) for i, n in zip(step, scales.shape, strict=True))
            count += vote * reached[near]
        result += count > sum(votes.values()) // 2
    return result
