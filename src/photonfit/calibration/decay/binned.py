"""The maps of a large recording: each pixel's decay through its bins."""

from dataclasses import replace

import numpy as np

from photonfit.blocks import Job, spans
from photonfit.calibration.data.bins import Bins
from photonfit.calibration.data.request import Request
from photonfit.calibration.data.rows import BLOCK_SAMPLES
from photonfit.calibration.decay.checks import PixelChecks
from photonfit.calibration.decay.model import Model
from photonfit.calibration.decay.pixels import PixelBlock
from photonfit.calibration.maps import Maps, convert
from photonfit.inputs import Floats


def fit_bins(
    bins: Bins, model: Model, gain: float, covariance: Floats, request: Request, job: Job
) -> tuple[Maps, PixelChecks]:
    """Return the maps by quasi-likelihood, and the pixels' checks with each bin taken as a frame.

    `gain` is summed along the line, and `covariance` is that of the model's ψ.
    """
    time, half_width = model.time.binned([part - bins.frames.start for part in bins.members])
    binned = replace(model, time=time, digitiser=model.digitiser.restored)
    mask = request.mask.ravel()
    maps = Maps.blank(request.mask.shape)
    no_change = np.zeros(len(covariance))

    def fit_block(part: slice) -> PixelChecks:
        means, samples = bins.means(part)
        own_offset, own_variance = request.known.departures(np.arange(part.start, part.stop))
        pixels = PixelBlock(means, binned, mask[part], own_offset, own_variance, samples=samples)
        values = convert(
            pixels.state, pixels.lit, model.time, no_change, gain, covariance, half_width
        )
        maps.fill(part, values.only(mask[part]), pixels.reason)
        return pixels.checks(binned)

    # A bin has two numbers, its mean and its samples.
    parts = spans(mask.size, BLOCK_SAMPLES // (2 * len(bins.members)))
    checks = PixelChecks.of(job.map(fit_block, [part for part in parts if mask[part].any()]))
    return maps, _with_single_frames(checks, bins, request)


def _with_single_frames(checks: PixelChecks, bins: Bins, request: Request) -> PixelChecks:
    """Return the checks with the field's sums and the missing samples of the frames themselves."""
    sums, samples = bins.field
    own_offset = request.known.own_offset
    if own_offset is not None:
        sums = sums - samples * own_offset.mean(where=request.mask)
    missing = len(samples) * np.count_nonzero(request.mask) - samples.sum()
    return replace(checks, missing=missing, field=np.stack([sums, samples]))
