"""Denoise along the first axis: by sums where the specimen is still, and elsewhere by filtering."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy import ndimage

from photonfit.blocks import Box, Job
from photonfit.denoising import drift, events
from photonfit.denoising.haar import Singles
from photonfit.denoising.residual import CELL, Residual
from photonfit.denoising.steady import steady

Filter: TypeAlias = Callable[[Singles, Job], Singles]

_WORTH_FILTERING = 0.6
"""A region whose activity stays below this is left to the sums."""
_MARGIN = 4
"""Frames, planes and cells around such a region that the filter sees too."""


def denoised(
    counts: Singles, filtered: Filter, read: float, job: Job, may_drift: bool = True
) -> Singles:
    """Denoise a series: sum it, filter it where it changes, and give clear events back.

    `filtered` denoises any array by itself. `read` of the counts' variance is read noise.
    """
    if counts.ndim < 3:
        return filtered(counts, job)
    shifts = drift.track(counts) if may_drift else None

    def part(start: float, stop: float) -> Job:
        return job.part(job.stage, start, stop)

    def still(data: Singles, job: Job) -> Singles:
        return steady(data, shifts, lambda sums: denoised(sums, filtered, read, job, False))

    estimate, sudden = still(counts, part(0.0, 0.1)), np.zeros(1, np.float32)
    residual = Residual.of(counts, estimate, part(0.1, 0.1))
    if found := events.find(residual, read, part(0.1, 0.15)):
        del residual
        # In the sums, they have lifted the frames around them.
        estimate = still(counts - events.photons(found, counts, estimate), part(0.15, 0.3))
        sudden = events.photons(found, counts, estimate)
        residual = Residual.of(counts := counts - sudden, estimate, part(0.3, 0.3))
    activity, boxes = _active_boxes(residual.activity())
    if boxes:
        del residual
        for number, (box, share) in enumerate(boxes):
            own = part(0.3, 0.95).part(job.stage, number / len(boxes), (number + 1) / len(boxes))
            change = filtered(np.ascontiguousarray(counts[box]), own) - estimate[box]
            if shifts is None and len(change) == len(counts):
                change -= change.mean(axis=0) / 2  # both know the mean, and their errors differ
            height, width = change.shape[-2:]
            estimate[box] += change * share.repeat(CELL, -1).repeat(CELL, -2)[..., :height, :width]
        residual = Residual.of(counts, estimate, part(0.95, 0.95))
    if found := events.find(residual, read, part(0.95, 1.0), activity):
        estimate += events.photons(found, counts, estimate)
    return np.asarray(estimate + sudden)


def _active_boxes(activity: Singles) -> tuple[Singles, list[tuple[Box, Singles]]]:
    """The activity that is acted on, and a box around each active region with its part of it."""
    regions, count = ndimage.label(activity > 0)
    worth = np.bincount(regions[activity > _WORTH_FILTERING], minlength=count + 1) > 0
    activity, whole = activity * worth[regions], [slice(0, n) for n in activity.shape]
    boxes = [
        ([slice(max(x.start - _MARGIN, 0), x.stop + _MARGIN) for x in box], number)
        for number, box in enumerate(ndimage.find_objects(regions), 1)
        if worth[number]
    ]
    shares = [(box, activity[*box] * (regions[*box] == number)) for box, number in boxes]
    if (
        sum(share.size for _, share in shares) > activity.size / 2
    ):  # a larger box is filtered better
        shares = [(whole, activity)]
    return activity, [
        ((*box[:-2], *(slice(CELL * x.start, CELL * x.stop) for x in box[-2:])), share)
        for box, share in shares
    ]
