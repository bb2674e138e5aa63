"""The maps of a large recording: each pixel's decay through its bins."""

from dataclasses import replace

import numpy as np

from photonfit.blocks import Job, spans
from photonfit.calibration.data.bins import Bins
from photonfit.calibration.data.request import Request
from photonfit.calibration.data.rows import BLOCK_SAMPLES
from photonfit.calibration.decay.model import Model
from photonfit.calibration.decay.pixels import PixelBlock, PixelChecks
from photonfit.calibration.maps import Maps, convert
from photonfit.inputs import Floats


def fit_bins(
    bins: Bins, model: Model, gain: float, covariance: Floats, request: Request, job: Job
) -> tuple[Maps, PixelChecks]:
    """By quasi-likelihood, with the checks of a series of as many frames as there are bins.

    `gain` is along the line, and `covariance` is that of the model's ψ.
    """
    time, half_width = model.time.binned([part - bins.frames.start for part in bins.members])
    binned = replace(model, time=time, digitiser=model.digitiser.restored)
    mask, maps = request.mask.ravel(), Maps.blank(request.mask.shape)

    def fit(part: slice) -> PixelChecks:
        means, samples = bins.means(part)
        own = request.known.departures(np.arange(part.start, part.stop))
        pixels = PixelBlock(means, binned, mask[part], *own, samples=samples)
        change = np.zeros(len(covariance))
        values = convert(pixels.state, pixels.lit, model.time, change, gain, covariance, half_width)
        maps.fill(part, np.where(mask[part], values, np.nan), pixels.reason)
        return pixels.checks(binned)

    parts = spans(mask.size, BLOCK_SAMPLES // (2 * len(bins.members)))
    checks = PixelChecks.of(job.map(fit, [part for part in parts if mask[part].any()]))
    sums, samples = bins.field
    if (offsets := request.known.own_offset) is not None:
        sums = sums - samples * offsets.mean(where=request.mask)
    missing = len(samples) * np.count_nonzero(mask) - samples.sum()
    return maps, replace(checks, missing=missing, field=np.stack([sums, samples]))
