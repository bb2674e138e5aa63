"""What is kept of a recording when it is read: the same however it is stored."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from photonfit.blocks import Job, within
from photonfit.calibration.data.bins import Bins, SpecialValues
from photonfit.calibration.data.recording import Boxes, Series, collect
from photonfit.calibration.data.request import Request, span
from photonfit.calibration.data.rows import as_rows
from photonfit.inputs import Bools, Floats, Indices, finite
from photonfit.noise.digitiser import Digitiser
from photonfit.noise.sample import CANDIDATES, Patch, as_patches, plan_boxes

PILOT_SIZE = 3 * 2**18
"""In samples. The pilot is fitted again and again."""
SAMPLE_SIZE = 2**23
"""The samples that give the detector values of a recording that has over twice as many. They tell
the gain to 0.07%, which is far finer than real detectors follow the model."""
THOROUGH = 8
"""A user who asks for the likelihood gets this many times as much."""
FEWEST_PIXELS = 256
_SPARSE = 0.2
"""If a smaller share of the field stands out, half of a sample is taken from there."""
_STANDS_OUT = 4.0
"""Standard errors by which a pixel's mean must exceed the typical one."""
_GLIMPSE_FRAMES, _GLIMPSE_PIXELS = 4, 2**20
"""The most that is read ahead of a large recording, to find its specimen."""
_RUN = 16
"""Neighbours are drawn together, so that no pixel is chosen for its own noise."""
_SPARE = 1.5
"""A pilot may be so many times its size, if that spares a pass over the other pixels."""


@dataclass(frozen=True)
class Sample:
    """Pixels with their series."""

    indices: Indices
    """Flat, in ascending order."""
    frames: slice
    series: NDArray[Any]
    """(frames, pixels), as stored."""
    own_offset: Floats
    own_variance: Floats

    def during(self, frames: slice) -> NDArray[Any]:
        """The series over some of its frames."""
        return self.series[within((frames,), (self.frames,))]


def draw(request: Request, job: Job) -> tuple[list[Patch], Sample, Sample, Bins | None]:
    """Read a recording for patches of its noise, a pilot with every frame, and the sample that
    gives the detector values. If that is not all pixels, the bins of all come with it."""
    data, mask, frames = request.data, request.mask, span(request.frames)
    inside = np.flatnonzero(mask)
    wanted = len(inside) if request.plain_em else max(PILOT_SIZE // len(data), FEWEST_PIXELS)
    candidates = inside
    if len(inside) > CANDIDATES * wanted:
        candidates = np.sort(np.random.default_rng(0).choice(inside, CANDIDATES * wanted, False))
    boxes = [
        (slice(frames.start + times.start, frames.start + times.stop), *place)
        for times, *place in plan_boxes(frames.stop - frames.start, mask)
    ]
    sampled, bins = _plan_sample(request, inside, job)
    first, noisy = Series(data, slice(0, len(data)), candidates), Boxes(data, boxes)
    second = Series(data, frames, sampled)
    collect(data, mask, [first, noisy, second, *filter(None, [bins])], job)

    series = first.values
    if len(candidates) > _SPARE * wanted:
        chosen = _with_specimen(series[frames], wanted)
        candidates, series = candidates[chosen], series.take(chosen, axis=1)
    patches = [
        replace(patch, counts=patch.counts[request.frames[patch.start :][: len(patch.counts)]])
        if not request.frames[frames].all()
        else patch
        for patch in as_patches(boxes, noisy.values, mask, request.known.own_offset)
    ]
    return (
        [patch for patch in patches if len(patch.counts)],
        Sample(candidates, first.frames, series, *request.known.departures(candidates)),
        Sample(sampled, frames, second.values, *request.known.departures(sampled)),
        bins,
    )


def corrected(bins: Bins, used: Bools, digitiser: Digitiser, request: Request, job: Job) -> Bins:
    """The same bins, or new ones if the sample has shown frames or values that do not count."""
    special = SpecialValues.of(digitiser)
    if special == bins.special and np.array_equal(used, bins.used):
        return bins
    bins.release()
    bins = Bins(used, request.mask, bins.level, special)
    collect(request.data, request.mask, [bins], job)
    return bins


def _plan_sample(request: Request, inside: Indices, job: Job) -> tuple[Indices, Bins | None]:
    """The pixels of the sample, from those `inside` the mask, and empty bins if some remain."""
    frames = span(request.frames)
    length = frames.stop - frames.start
    size = SAMPLE_SIZE * (THOROUGH if request.estimator == "likelihood" else 1)
    wanted = max(size // length, 2 * FEWEST_PIXELS)
    if request.plain_em or len(inside) <= 2 * wanted:
        return inside, None
    run = min(wanted // (2 * FEWEST_PIXELS), _RUN)
    runs = inside[: len(inside) // run * run].reshape(-1, run)
    if runs.size > (most := max(_GLIMPSE_PIXELS, 2 * wanted)):
        runs = runs[np.sort(np.random.default_rng(0).choice(len(runs), most // run, False))]
    few = request.data[frames.start : frames.stop : math.ceil(length / _GLIMPSE_FRAMES)]
    glimpse = Series(few, slice(0, len(few)), runs.ravel())
    collect(few, request.mask, [glimpse], job.part(job.stage, 0.0, 0.0))
    levels = finite(glimpse.values).reshape(len(few), -1, run) @ np.full(run, 1 / run)
    known = levels[np.isfinite(levels)]
    level = float(np.median(known).round()) if known.size else 0.0
    bins = Bins(request.frames, request.mask, level, SpecialValues())
    return runs[_with_specimen(levels, wanted // run)].ravel(), bins


def _with_specimen(series: NDArray[Any], wanted: int) -> Indices:
    """An even share of the pixels, but not mostly background if the specimen is sparse."""
    glimpse = np.nan_to_num(as_rows(series[:: max(len(series) // 8, 1)]), copy=False)
    level, order = glimpse.mean(axis=1), np.random.default_rng(0).permutation(series.shape[1])
    noise = np.median(np.std(glimpse[order[:500]], axis=1)) / math.sqrt(glimpse.shape[1])
    bright = (level > np.median(level[order[:2000]]) + _STANDS_OUT * noise)[order]
    first = order[bright][: wanted // 2] if bright.mean() < _SPARSE else order[:0]
    return np.union1d(first, order[: wanted - len(first)])
