"""Pool the filtered noise of all runs into curves against the level."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import ndimage

from photonfit.blocks import Job
from photonfit.errors import InputError
from photonfit.inputs import Bools, Floats
from photonfit.noise import cells, filters, outliers
from photonfit.noise.bins import Binning, Curve
from photonfit.noise.cells import Cumulant
from photonfit.noise.digitiser import Digitiser
from photonfit.noise.filters import Filter
from photonfit.noise.runs import Run, find_runs
from photonfit.noise.sample import Patch

__all__ = ["CumulantCurves", "Pool", "Run", "measure_curves"]

AXES = {"X": -1, "Y": -2}
"""The axes of a box along which a detector may be read out."""
NEAR_LAGS = range(3)
"""The distances in pixels at which the covariance is always measured, along both axes."""
FAR_LAGS = range(3, 7)
"""Those that are measured only along an axis that is correlated."""
_ORDERS_ACROSS = (2, 8)
"""The orders of a weak and a strong difference across the line, which reject the specimen."""
_SPIKE_RADIUS = 2
"""What passes a filter as a spike also raises the variance of pixels this far around it."""
_SATURATED_SHARE = 0.3
"""A cell with this share of its samples at the highest code has lost half of its variance."""
_LEAST_SHARE = 0.15
"""A filter is dropped if masks and missing samples leave it less than this share of the cells."""


@dataclass(frozen=True)
class Pool:
    """The cells of all runs, sorted into bins by level. Any moment of theirs gives a curve."""

    runs: list[Run]
    binning: Binning
    faulty: list[Bools]
    """The cells of each run that are hot pixels, or that a cosmic ray struck."""
    unsaturated: list[Bools] | None
    """The cells that are far enough from saturated ones. None if nothing is saturated."""
    workers: int

    def variance(self, boxes: Sequence[Cumulant], *, is_weakest: bool = False) -> Curve:
        """Return the curve of these variances, one for each run, without outliers."""
        return self.binning.curve(boxes, self._kept(boxes, is_weakest=is_weakest))

    def third_cumulant(self, filter_: Filter) -> Curve:
        """Return the curve of κ₃ under a filter."""

        def measure(i: int) -> list[Cumulant]:
            stretches = self.runs[i].stretches
            return [cells.cumulants(stretches, [filter_], self.faulty[i], n)[0] for n in (2, 3)]

        second, third = zip(*Job(self.workers).map(measure, range(len(self.runs))), strict=True)
        is_weakest = filter_ == Filter()
        return self.binning.curve(third, self._kept(second, is_weakest=is_weakest))

    def covariances(self, axis: str, order: int, lags: Sequence[int]) -> list[Curve]:
        """Return a curve for each lag along an axis, after differences of an order across it.

        The first lag must be zero: that variance shows the outliers.
        """

        def measure(i: int) -> list[Cumulant]:
            stretches = self.runs[i].stretches
            return cells.covariances(stretches, order, lags, AXES[axis], self.faulty[i])

        by_lag = list(zip(*Job(self.workers).map(measure, range(len(self.runs))), strict=True))
        kept = self._kept(by_lag[0])
        curves = []
        for lag, boxes in zip(lags, by_lag, strict=True):
            both_kept = [keep & np.roll(keep, -lag, AXES[axis]) for keep in kept]
            curves.append(self.binning.curve(boxes, both_kept))
        return curves

    def _kept(self, variances: Sequence[Cumulant], *, is_weakest: bool = False) -> list[Bools]:
        """Return the cells that are noise. A spatial filter mixes in what their neighbours are."""
        is_series = self.runs[0].length > 1
        radius = 0 if is_weakest and is_series else _SPIKE_RADIUS
        kept = outliers.regular_cells(self.binning, variances, radius)
        if is_weakest or self.unsaturated is None:
            return kept
        return [keep & clear for keep, clear in zip(kept, self.unsaturated, strict=True)]


@dataclass(frozen=True)
class CumulantCurves:
    """The variance and the covariances of the noise against the level, all in the same bins."""

    pool: Pool
    second: dict[Filter, Curve]
    """The variance, from the weakest filter to the strongest."""
    near: dict[str, dict[int, list[Curve]]]
    """The covariances at `NEAR_LAGS`, by axis and by the order of the differences across it.

    An axis is absent if the boxes are too small for it.
    """
    at_low: Floats
    at_high: Floats
    """The share of each bin's samples that are clipped."""
    spiked: float
    """The share of one image that was left out around spikes. Zero for a series."""
    _far: dict[tuple[str, int], list[Curve]] = field(default_factory=dict, repr=False)

    def far(self, axis: str, order: int) -> list[Curve]:
        """Return the covariances at `FAR_LAGS`, which are measured when first asked for."""
        if (axis, order) not in self._far:
            self._far[axis, order] = self.pool.covariances(axis, order, [0, *FAR_LAGS])[1:]
        return self._far[axis, order]


def measure_curves(patches: Sequence[Patch], digitiser: Digitiser, job: Job) -> CumulantCurves:
    """Filter the patches, leave out what is not noise, and return the rest pooled by level."""
    runs = find_runs(patches, digitiser, job.part(job.stage, 0.0, 0.3))
    length, rows, columns = min(run.stretches.counts.shape[1:] for run in runs)
    ladder = filters.ladder(length, rows, columns)
    if not ladder:
        raise InputError(f"One image of {rows} × {columns} pixels is too small to show its noise.")
    weakest = Job(job.workers).map(lambda run: cells.cumulants(run.stretches, ladder[:1])[0], runs)
    pool = _pool(runs, weakest, digitiser, job.workers)

    second = _variances(pool, ladder, job.part(job.stage, 0.3, 0.7))
    samples = second[ladder[0]].count.sum()
    if samples == 0:
        raise InputError("The data has too few finite samples side by side to show its noise.")
    fewest = _LEAST_SHARE * samples
    near = _near_covariances(pool, (rows, columns), fewest, job.part(job.stage, 0.7, 1.0))

    at_low = _clipped_share(pool, weakest, end=0)
    at_high = _clipped_share(pool, weakest, end=1)
    return CumulantCurves(
        pool=pool,
        second={f: curve for f, curve in second.items() if curve.count.sum() >= fewest},
        near=near,
        at_low=at_low.value[0],
        at_high=at_high.value[0],
        spiked=0.0 if length > 1 else 1 - samples / at_low.count.sum(),
    )


def _pool(runs: list[Run], variances: list[Cumulant], digitiser: Digitiser, workers: int) -> Pool:
    """Sort the cells into bins, without hot pixels and cosmic rays."""
    middle = np.median(np.concatenate([run.times for run in runs]))
    is_late = [run.times >= middle for run in runs]
    binning = Binning([run.guide for run in runs], is_late, variances)
    faulty = [np.zeros(run.guide.shape, bool) for run in runs]
    if runs[0].length > 1:  # one image cannot tell them from the specimen
        struck = outliers.struck_cells(binning, variances)
        hot = outliers.hot_pixels(binning, variances)
        for i, run in enumerate(runs):
            # The spatial filters would spread a cosmic ray far.
            np.moveaxis(run.stretches.residual, 1, -1)[struck[i]] = 0
            faulty[i] = struck[i] | hot[i]
    if any(out.any() for out in faulty):
        runs = [
            replace(run, guide=np.where(out, np.nan, run.guide))
            for run, out in zip(runs, faulty, strict=True)
        ]
        binning = Binning([run.guide for run in runs], is_late, variances)
    unsaturated = None
    if np.isfinite(digitiser.high):
        unsaturated = [~_beside_saturation(run) for run in runs]
    return Pool(runs=runs, binning=binning, faulty=faulty, unsaturated=unsaturated, workers=workers)


def _beside_saturation(run: Run) -> Bools:
    side = 2 * _SPIKE_RADIUS + 1
    return np.asarray(ndimage.maximum_filter(run.clipped[1] > _SATURATED_SHARE, (1, side, side)))


def _variances(pool: Pool, ladder: list[Filter], job: Job) -> dict[Filter, Curve]:
    """Return the curve of the variance under each filter."""

    def measure(i: int) -> list[Cumulant]:
        return cells.cumulants(pool.runs[i].stretches, ladder, pool.faulty[i])

    by_run = job.map(measure, range(len(pool.runs)))

    def pooled(j: int) -> Curve:
        return pool.variance([found[j] for found in by_run], is_weakest=j == 0)

    return dict(zip(ladder, Job(job.workers).map(pooled, range(len(ladder))), strict=True))


def _near_covariances(
    pool: Pool, shape: tuple[int, int], fewest: float, job: Job
) -> dict[str, dict[int, list[Curve]]]:
    """Return the covariances along each axis, for the orders that leave enough samples."""
    wanted = []
    for axis, (along, across) in (("X", shape[::-1]), ("Y", shape)):
        if along > 2 * FAR_LAGS[-1]:
            # The differences cost `order` lines of a box, and a third of it should be left.
            wanted += [(axis, order) for order in _ORDERS_ACROSS if across >= 1.5 * order]
    serial = replace(pool, workers=1)
    measured = job.map(lambda key: serial.covariances(*key, NEAR_LAGS), wanted)
    near: dict[str, dict[int, list[Curve]]] = {}
    for (axis, order), curves in zip(wanted, measured, strict=True):
        if curves[-1].count.sum() >= fewest:
            near.setdefault(axis, {})[order] = curves
    return near


def _clipped_share(pool: Pool, boxes: list[Cumulant], end: int) -> Curve:
    pairs = zip(boxes, pool.runs, strict=True)
    return pool.binning.curve([replace(box, value=run.clipped[end]) for box, run in pairs])
