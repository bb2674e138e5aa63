"""The pilot: a sample of the pixels that is small enough to be fitted under many models."""

import math
from collections.abc import Sequence

import numpy as np

from photonfit.blocks import Job, spans
from photonfit.calibration.data.rows import BLOCK_SAMPLES
from photonfit.calibration.data.sample import Sample
from photonfit.calibration.decay import residuals
from photonfit.calibration.decay.model import Model
from photonfit.calibration.decay.pixels import PixelBlock
from photonfit.calibration.result import LeftOut
from photonfit.inputs import Bools

_WORTH_SPLITTING = BLOCK_SAMPLES / 4
"""A pilot with more samples is cut into an even number of blocks, which two threads can share."""
_MOSTLY_USED = 0.7
"""If a smaller share of the bright pixels is used, the model is to blame and not the pixels."""


def examine(pilot: Sample, model: Model, frames: slice, job: Job) -> list[PixelBlock]:
    """Return the pilot in blocks, fitted and checked under a model."""
    series = pilot.during(frames)
    pixels = len(pilot.indices)
    blocks = 1
    if series.size > _WORTH_SPLITTING:
        blocks = 2 * math.ceil(series.size / BLOCK_SAMPLES)

    def fit_block(part: slice) -> PixelBlock:
        return PixelBlock(
            series[:, part],
            model,
            wanted=np.ones(part.stop - part.start, bool),
            own_offset=pilot.own_offset[part],
            own_variance=pilot.own_variance[part],
            sums=residuals.COLUMNS,
        )

    job.report(0.0)  # a chance to cancel
    return Job(job.workers).map(fit_block, spans(pixels, math.ceil(pixels / blocks)))


def informative(blocks: Sequence[PixelBlock]) -> list[Bools]:
    """Return the pixels of each block that show what all share.

    They are those that are used. If a poor model has made many fail their checks, they are all that
    are bright and not clipped.
    """
    used = [block.used for block in blocks]
    bright = [
        block.lit & ~np.isin(block.reason, (LeftOut.DIM, LeftOut.CLIPPED)) for block in blocks
    ]
    if sum(map(np.count_nonzero, used)) < _MOSTLY_USED * sum(map(np.count_nonzero, bright)):
        return bright
    return used
