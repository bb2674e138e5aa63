"""Cells pooled by level, without those that are not noise, and errors by the jackknife.

A value that is measured here is an array of replicates: first from all the data, then with each
group of cells left out in turn. Any function of such values is such a value again.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from photonfit.inputs import Bools, Floats, Indices
from photonfit.noise.cells import PATTERN, Cumulant
from photonfit.noise.filters import weighted_mean
from photonfit.significance import variance_score

GROUPS = 64
_BINS = 16
"""At quantiles, and as many again at even steps, so that a few bright pixels get their own."""
_FEWEST_SAMPLES = 300
"""In a bin. Its variance is then known to about 10%."""
_NARROWEST = 0.25
"""The least distance between the levels of two bins, in standard deviations of the noise."""
_DIM = 0.05
"""The quantile of the levels that stands for the background. Lower bins may hold odd pixels."""
_HOT = 4.5
"""Standard errors by which a hot pixel's variance is too low."""
_NEIGHBOURS = np.array([[1.0, 1, 1], [1, 0, 1], [1, 1, 1]])
_ODDS = 14.0
"""A cell is left out if noise would be as large only once in e to this power."""
_LARGEST_PULSE = 7.0
"""In effective gains: what one photon gives an EMCCD at those odds."""
_RAISED = 4.0
"""Standard errors by which a pixel beside a spike must be too noisy to go with it."""
_SHARP = 4.0
"""The variance of a spot that is blurred by a pixel falls to no less than 1/e in the next."""
_NOISIEST_PIXEL = 10.0
"""A pixel of an sCMOS camera may have this many times the darkest variance on top, always."""
_QUIET, _UNEXPLAINED = 0.5, 0.4
"""A hot pixel has under the first share of the variance of its level, and its rise above its
neighbours would explain the second."""
_RISES = 8
"""Standard errors by which two bins must differ for the slope between them to count."""


def error(replicates: Floats) -> Floats:
    """The standard error of a value, from its replicates along the first axis."""
    others = replicates[1:]
    return np.asarray(np.sqrt((len(others) - 1) * np.var(others, axis=0)))


@dataclass(frozen=True)
class Curve:
    """A cumulant against the level. The sums are (early or late, group, bin)."""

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

    def part(self, which: Floats) -> "Curve":
        """Of the sums where `which` is one."""
        return Curve(self.samples * which, self.levels * which, self.values * which)

    def typical(self) -> tuple[Floats, Floats]:
        """Each bin's level and cumulant as medians over five parts, which no spike can move."""
        starts = np.linspace(0, GROUPS, 6).astype(int)[:-1]
        count, level, value = (
            np.add.reduceat(sums.sum(axis=0), starts)
            for sums in (self.samples, self.levels, self.values)
        )
        present = count > 0
        means = np.where(present, np.stack([level, value]) / np.maximum(count, 1e-9), np.inf)
        middle = np.take_along_axis(np.sort(means, axis=1), present.sum(axis=0)[None, None] // 2, 1)
        return middle[0, 0], middle[1, 0]

    def _means(self, sums: Floats) -> Floats:
        count, sums = self.samples.sum(axis=0), sums.sum(axis=0)
        whole = sums.sum(axis=0) / np.maximum(count.sum(axis=0), 1e-9)
        rest = count.sum(axis=0) - count
        without = np.where(rest > 1e-6, (sums.sum(axis=0) - sums) / np.maximum(rest, 1e-6), whole)
        return np.vstack([whole, without])


class Binning:
    """The bin and the group of every cell of some boxes."""

    def __init__(
        self, guides: Sequence[Floats], late: Sequence[Bools], boxes: Sequence[Cumulant]
    ) -> None:
        """`late` marks stretches of the second half. `boxes` are variances under any filter."""
        guide, pairs = _joined(guides), zip(late, guides, strict=True)
        self._present = np.isfinite(guide)
        halves = _joined([np.broadcast_to(half[:, None, None], g.shape) for half, g in pairs])
        self._group = halves * GROUPS + _groups(guides)
        edges = _edges(guide[self._present], boxes[0].freedom)
        self._assign([np.searchsorted(edges, box) for box in guides], len(edges) + 1)
        labels = _merged(self.curve(boxes))
        self._assign([labels[box] for box in self._bins], labels.max() + 1)

    def _assign(self, bins: list[Indices], size: int) -> None:
        self._bins, self.size, self._index = bins, size, self._group * size + _joined(bins)

    def curve(self, boxes: Sequence[Cumulant], keep: Sequence[Bools] | None = None) -> Curve:
        """Of the cells to `keep`."""
        value, level = _joined([c.value for c in boxes]), _joined([c.level for c in boxes])
        weight = np.repeat([c.freedom for c in boxes], [c.value.size for c in boxes])
        use = self._present & np.isfinite(value + level)
        use = np.flatnonzero(use if keep is None else use & _joined(keep))
        index, weight, shape = self._index[use], weight[use], (2, GROUPS, self.size)
        count, levels, values = (
            np.bincount(index, terms, math.prod(shape)).reshape(shape).astype(float)
            for terms in (weight, weight * level[use], weight * value[use])
        )
        return Curve(count, levels, values)

    def regular(self, boxes: Sequence[Cumulant], reach: int = 0) -> list[Bools]:
        """The cells whose variance is noise: no cosmic ray, flash or sudden change.

        With a `reach` in pixels, the surroundings of the others go too, in every stretch.
        """
        curve = self.curve(boxes)
        level, variance = curve.typical()
        gain, _ = _resistant_line(level, variance, curve.count)
        kept = []
        for cells, index in zip(boxes, self._bins, strict=True):
            usual = variance[index] + gain * np.maximum(cells.level - level[index], 0)
            ratio = cells.value / usual
            if len(usual) > 1:
                own = np.fmin.reduce(cells.value - usual)
                usual += np.clip(own, 0, _NOISIEST_PIXEL * variance.min())
            odds = _ODDS / cells.freedom  # the bound of Laurent and Massart on a chi-square
            limit = np.sqrt(usual * (1 + 2 * math.sqrt(odds) + 2 * odds))
            wild = cells.value > (limit + _LARGEST_PULSE * gain / cells.freedom**0.5) ** 2
            if reach and wild.any():
                # Along an edge the change fades from a spike to what noise could be in one cell.
                raised = variance_score(ratio.mean(axis=0), cells.freedom * len(ratio)) > _RAISED
                spikes, size = wild.any(axis=0), 2 * reach + 1
                region = ndimage.maximum_filter(raised | spikes, size)
                wild = np.broadcast_to(ndimage.binary_propagation(spikes, mask=region), wild.shape)
            kept.append(~wild & np.isfinite(cells.value))
        return kept

    def struck(self, boxes: Sequence[Cumulant]) -> list[Bools]:
        """The irregular cells that are too sharp to have passed the optics."""
        found = []
        for cells, regular in zip(boxes, self.regular(boxes), strict=True):
            around = np.pad(cells.value, ((0, 0), (1, 1), (1, 1)), "reflect")
            pairs = (
                around[:, 1:-1, :-2] + around[:, 1:-1, 2:],
                around[:, :-2, 1:-1] + around[:, 2:, 1:-1],
            )
            found.append(~regular & (cells.value > _SHARP * np.fmin(*pairs) / 2))
        return found

    def hot(self, boxes: Sequence[Cumulant]) -> list[Bools]:
        """Pixels that stand out in level but not in noise, and lit ones that never vary."""
        curve = self.curve(boxes)
        level, variance = curve.typical()
        gain, intercept = _resistant_line(level, variance, curve.count)
        found = []
        for cells in boxes:
            own, seen = np.mean(cells.level, axis=0), np.mean(cells.value, axis=0)
            expected = intercept + gain * own
            freedom = cells.freedom * len(cells.value)
            quiet = (seen < _QUIET * expected) & (variance_score(seen / expected, freedom) < -_HOT)
            rise = own - weighted_mean(own, _NEIGHBOURS)
            stands_out = (gain * rise > _UNEXPLAINED * expected) & (rise > 3 * np.sqrt(seen))
            found.append(quiet & (stands_out | (seen < 1e-9 * expected)))
        return found


def _joined(arrays: Sequence[np.ndarray]) -> np.ndarray:
    return np.concatenate([array.ravel() for array in arrays])


def _merged(curve: Curve) -> Indices:
    """A label for each bin, in the order of their levels. Bins that lie close share one."""
    level, variance = curve.typical()
    order = np.argsort(level)[: np.isfinite(level).sum()]
    level, variance = level[order], np.maximum(variance[order], 0)
    even = _one_background(level, variance, curve.count[order])
    labels, start = np.zeros(len(curve.count), np.intp), 0
    for i in range(1, len(order)):
        apart = level[i] - level[start] > _NARROWEST * math.sqrt(variance[i])
        start = i if apart and not (even[i] and even[i - 1]) else start
        labels[order[i]] = labels[order[i - 1]] + (start == i)
    return labels


def _one_background(level: Floats, variance: Floats, count: Floats) -> Bools:
    """The dim bins whose variance does not follow their level: they differ by the camera's
    pattern alone, and would flatten the line."""
    if len(level) == 0:
        return level > 0
    gain, _ = _resistant_line(level, variance, count)
    dim = np.searchsorted(np.cumsum(count), _DIM * count.sum())
    above, rise, noise = level - level[dim], variance - variance[dim], math.sqrt(variance[dim])
    unlit = (rise * above < gain * above**2 / 3) & (np.abs(above) < PATTERN * noise)
    runs, _ = ndimage.label(unlit | (np.abs(above) <= _NARROWEST * noise))
    return np.asarray(runs == runs[dim])


def _edges(guide: Floats, freedom: float) -> Floats:
    """Inner edges, with enough samples between any two."""
    step = len(guide) // 40000 * 2 + 1
    ordered = np.sort(guide[::step])
    fewest = max(min(int(_FEWEST_SAMPLES / (freedom * step)), len(ordered) // 6), 1)
    shares = np.append([0.005, 0.02], np.linspace(0, 1, _BINS + 1)[1:-1])
    top = ordered[-1 - len(ordered) // 2000]
    even = ordered[0] + (top - ordered[0]) * np.linspace(0, 1, _BINS + 1)[1:-1] ** 1.5
    ranks = np.append(shares * len(ordered), np.searchsorted(ordered, even)).astype(int)
    chosen = [0]
    for rank in np.unique(ranks):
        if min(rank - chosen[-1], len(ordered) - rank) >= fewest:
            chosen.append(rank)
    return np.unique(ordered[chosen[1:]])


def _groups(guides: Sequence[Floats]) -> Indices:
    """Patches of pixels, dealt out in turn. Where those are too few, their stretches are."""
    for side, by_stretch in ((16, False), (8, False), (8, True), (4, True), (2, True), (1, True)):
        units, count = [], 0
        for guide in guides:
            j, y, x = np.ogrid[: guide.shape[0], : guide.shape[1], : guide.shape[2]]
            width = side * side // min(side, guide.shape[1])
            across, down = -(-guide.shape[2] // width), -(-guide.shape[1] // side)
            unit = count + ((j * by_stretch) * down + y // side) * across + x // width
            units.append(unit)
            count = int(unit.max()) + 1
        if (
            sum(np.isfinite(g).sum() / (1 if by_stretch else len(g)) for g in guides)
            >= GROUPS * side**2
        ):
            break
    return np.asarray(np.random.default_rng(0).permutation(count)[_joined(units)] % GROUPS)


def _resistant_line(level: Floats, variance: Floats, count: Floats) -> tuple[float, float]:
    """Slope and intercept from weighted medians of the slopes between bins (Theil and Sen)."""
    x, y, n = (values[count > 0] for values in (level, variance, count))
    if len(x) == 0:
        return 0.0, 0.0
    i, j = np.triu_indices(len(x), 1)
    rises = (y[j] - y[i] > _RISES * np.hypot(y[i] / np.sqrt(n[i]), y[j] / np.sqrt(n[j]))) & (
        x[j] > x[i]
    )
    i, j, gain = i[rises], j[rises], 0.0
    if rises.any():
        gain = _median((y[j] - y[i]) / (x[j] - x[i]), np.sqrt(n[i] * n[j] * (x[j] - x[i])))
    return gain, _median(y - gain * x, n / (y + gain * gain + 1e-100))


def _median(values: Floats, weights: Floats) -> float:
    order = np.argsort(values)
    cumulative = np.cumsum(weights[order])
    return float(values[order][np.searchsorted(cumulative, cumulative[-1] / 2)])
