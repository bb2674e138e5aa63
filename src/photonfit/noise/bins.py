"""Pool cells into bins by their level, with errors from the jackknife.

A value that is measured here is an array of replicates: first from all the data, then with each
group of cells left out in turn. Any function of such values is such a value again.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from photonfit.inputs import Bools, Floats, Indices
from photonfit.noise.cells import PATTERN, Cumulant

GROUPS = 64
"""The groups of the jackknife. So many give an error to about 9%."""
_BINS = 16
"""So many bins lie at quantiles, and as many at even steps, so that a few bright pixels count."""
_DARKEST_QUANTILES = (0.005, 0.02)
"""Two more edges lie here, since the darkest level bounds the offset."""
_FEWEST_SAMPLES = 300
"""A bin holds at least so many samples. Its variance is then known to about 10%."""
_CLOSEST_LEVELS = 0.25
"""The least distance between the levels of two bins, in standard deviations of the noise."""
_BACKGROUND_QUANTILE = 0.05
"""The quantile of the levels that stands for the background. Lower bins may hold odd pixels."""
_CLEAR_RISE = 8
"""Two bins give a slope only if their variances differ by so many times variance / √samples. That
is 5.7 standard errors, which chance does not reach in any of some hundred pairs."""
_PATCHES = ((16, False), (8, False), (8, True), (4, True), (2, True), (1, True))
"""The sides of the patches that make up the groups, and whether each stretch is a patch of its own.
The first that gives every group a patch is used, since large patches are the most independent."""


def error(replicates: Floats) -> Floats:
    """Return the standard error of a value, from its replicates along the first axis."""
    others = replicates[1:]
    return np.asarray(np.sqrt((len(others) - 1) * np.var(others, axis=0)))


@dataclass(frozen=True)
class Curve:
    """A cumulant against the level. The three sums are (early or late, group, bin)."""

    samples: Floats
    levels: Floats
    values: Floats

    @cached_property
    def count(self) -> Floats:
        """The independent samples in each bin."""
        return np.asarray(self.samples.sum(axis=(0, 1)))

    @cached_property
    def level(self) -> Floats:
        """Replicates of each bin's level."""
        return self._means(self.levels)

    @cached_property
    def value(self) -> Floats:
        """Replicates of each bin's cumulant."""
        return self._means(self.values)

    def part(self, which: Bools) -> "Curve":
        """Return the curve of those sums that `which` marks."""
        return Curve(
            samples=np.where(which, self.samples, 0.0),
            levels=np.where(which, self.levels, 0.0),
            values=np.where(which, self.values, 0.0),
        )

    def typical(self) -> tuple[Floats, Floats]:
        """Return each bin's level and cumulant as medians over five parts, which no spike moves.

        Both are infinite in an empty bin.
        """
        starts = np.linspace(0, GROUPS, 6).astype(int)[:-1]
        count = np.add.reduceat(self.samples.sum(axis=0), starts)
        present = count > 0
        middle = present.sum(axis=0, keepdims=True) // 2

        def median(sums: Floats) -> Floats:
            means = np.add.reduceat(sums.sum(axis=0), starts) / np.maximum(count, 1e-9)
            ordered = np.sort(np.where(present, means, np.inf), axis=0)
            return np.asarray(np.take_along_axis(ordered, middle, axis=0)[0])

        return median(self.levels), median(self.values)

    def _means(self, sums: Floats) -> Floats:
        """Return replicates of each bin's mean. A bin within one group keeps its whole mean."""
        by_group = sums.sum(axis=0)
        total = by_group.sum(axis=0)
        whole = total / np.maximum(self.count, 1e-9)
        remaining = self.count - self.samples.sum(axis=0)
        without_group = (total - by_group) / np.maximum(remaining, 1e-6)
        return np.vstack([whole, np.where(remaining > 1e-6, without_group, whole)])


class Binning:
    """The bin and the jackknife's group of every cell of some boxes.

    `guides` are the levels to sort by. `is_late` marks the stretches in the second half of the
    recording. `variances` may be those of any filter.
    """

    bins: list[Indices]
    """The bin of each cell, box by box."""

    def __init__(
        self, guides: Sequence[Floats], is_late: Sequence[Bools], variances: Sequence[Cumulant]
    ) -> None:
        guide = _joined(guides)
        self._present = np.isfinite(guide)
        halves = [
            np.broadcast_to(late[:, None, None], box.shape)
            for late, box in zip(is_late, guides, strict=True)
        ]
        self._group = np.where(_joined(halves), GROUPS, 0) + _groups(guides)
        edges = _edges(guide[self._present], variances[0].freedom)
        self._assign([np.searchsorted(edges, box) for box in guides], len(edges) + 1)
        labels = _merged(self.curve(variances))
        self._assign([labels[box] for box in self.bins], labels.max() + 1)

    def curve(self, boxes: Sequence[Cumulant], keep: Sequence[Bools] | None = None) -> Curve:
        """Return the curve of the cells to `keep`, or of all."""
        value = _joined([box.value for box in boxes])
        level = _joined([box.level for box in boxes])
        weight = np.repeat([box.freedom for box in boxes], [box.value.size for box in boxes])
        used = self._present & np.isfinite(value + level)
        if keep is not None:
            used &= _joined(keep)
        shape = (2, GROUPS, self._size)
        size = math.prod(shape)
        index = np.where(used, self._index, size)  # the others go to one more bin, which is cut off

        def summed(terms: Floats) -> Floats:
            return np.bincount(index, terms, size + 1)[:size].reshape(shape).astype(float)

        return Curve(
            samples=summed(weight), levels=summed(weight * level), values=summed(weight * value)
        )

    def _assign(self, bins: list[Indices], size: int) -> None:
        self.bins = bins
        self._size = size
        self._index = self._group * size + _joined(bins)


def resistant_line(level: Floats, variance: Floats, count: Floats) -> tuple[float, float]:
    """Return slope and intercept from weighted medians of the slopes between bins (Theil, Sen)."""
    present = count > 0
    if not present.any():
        return 0.0, 0.0
    level = level[present]
    variance = variance[present]
    count = count[present]
    low, high = np.triu_indices(len(level), 1)
    rise = variance[high] - variance[low]
    distance = level[high] - level[low]
    scatter = variance / np.sqrt(count)
    clear = (rise > _CLEAR_RISE * np.hypot(scatter[low], scatter[high])) & (distance > 0)
    slope = 0.0
    if clear.any():
        weights = np.sqrt((count[low] * count[high] * distance)[clear])
        slope = _weighted_median(rise[clear] / distance[clear], weights)
    weights = count / (variance + slope * slope + 1e-100)
    return slope, _weighted_median(variance - slope * level, weights)


def _weighted_median(values: Floats, weights: Floats) -> float:
    order = np.argsort(values)
    cumulative = np.cumsum(weights[order])
    return float(values[order][np.searchsorted(cumulative, cumulative[-1] / 2)])


def _joined(arrays: Sequence[NDArray[Any]]) -> NDArray[Any]:
    return np.concatenate([array.ravel() for array in arrays])


def _edges(guide: Floats, freedom: float) -> Floats:
    """Return the inner edges of the bins, with enough samples between any two."""
    stride = len(guide) // 40000 * 2 + 1
    ordered = np.sort(guide[::stride])
    fewest = max(min(int(_FEWEST_SAMPLES / (freedom * stride)), len(ordered) // 6), 1)
    steps = np.linspace(0, 1, _BINS + 1)[1:-1]
    quantiles = np.append(_DARKEST_QUANTILES, steps)
    brightest = ordered[-1 - len(ordered) // 2000]
    levels = ordered[0] + (brightest - ordered[0]) * steps**1.5
    ranks = np.append(quantiles * len(ordered), np.searchsorted(ordered, levels)).astype(int)
    chosen = [0]
    for rank in np.unique(ranks):
        if min(rank - chosen[-1], len(ordered) - rank) >= fewest:
            chosen.append(rank)
    return np.unique(ordered[chosen[1:]])


def _merged(curve: Curve) -> Indices:
    """Return a label for each bin, in the order of their levels. Bins that lie close share one."""
    level, variance = curve.typical()
    order = np.argsort(level)[: np.isfinite(level).sum()]
    level = level[order]
    variance = np.maximum(variance[order], 0)
    is_background = _background_bins(level, variance, curve.count[order])
    labels = np.zeros(len(curve.count), np.intp)
    label = 0
    first = 0
    for i in range(1, len(order)):
        is_apart = level[i] - level[first] > _CLOSEST_LEVELS * math.sqrt(variance[i])
        if is_apart and not (is_background[i] and is_background[i - 1]):
            label += 1
            first = i
        labels[order[i]] = label
    return labels


def _background_bins(level: Floats, variance: Floats, count: Floats) -> Bools:
    """Mark the dim bins whose variance rises by under a third of what their level predicts.

    They differ by the camera's pattern of offsets alone, and would flatten the line.
    """
    if len(level) == 0:
        return np.zeros(0, bool)
    gain, _ = resistant_line(level, variance, count)
    background = np.searchsorted(np.cumsum(count), _BACKGROUND_QUANTILE * count.sum())
    above = level - level[background]
    rise = variance - variance[background]
    noise = math.sqrt(variance[background])
    is_unlit = (rise * above < gain * above**2 / 3) & (np.abs(above) < PATTERN * noise)
    is_close = np.abs(above) <= _CLOSEST_LEVELS * noise
    stretch_of_bins, _ = ndimage.label(is_unlit | is_close)
    return np.asarray(stretch_of_bins == stretch_of_bins[background])


def _groups(guides: Sequence[Floats]) -> Indices:
    """Return each cell's group. Patches of pixels are dealt out to the groups at random."""
    cells = sum(np.isfinite(guide).sum() for guide in guides)
    pixels = sum(np.isfinite(guide).sum() / len(guide) for guide in guides)
    for side, by_stretch in _PATCHES:
        if (cells if by_stretch else pixels) >= GROUPS * side**2:
            break
    patches = []
    count = 0
    for guide in guides:
        stretches, rows, columns = guide.shape
        stretch, row, column = np.ogrid[:stretches, :rows, :columns]
        if not by_stretch:
            stretch = np.zeros_like(stretch)
        width = side * side // min(side, rows)
        down = math.ceil(rows / side)
        across = math.ceil(columns / width)
        patch = count + (stretch * down + row // side) * across + column // width
        patches.append(patch)
        count = int(patch.max()) + 1
    return np.asarray(np.random.default_rng(0).permutation(count)[_joined(patches)] % GROUPS)
