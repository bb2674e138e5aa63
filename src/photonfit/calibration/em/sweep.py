"""One pass over the sample, by the exact likelihood or by quasi-likelihood."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from photonfit.blocks import Job, spans
from photonfit.calibration.data.rows import BLOCK_SAMPLES
from photonfit.calibration.data.sample import Sample
from photonfit.calibration.decay.model import Model
from photonfit.calibration.decay.pixels import PixelBlock
from photonfit.calibration.em.tables import is_tractable, tables
from photonfit.calibration.em.tally import Tally, tally_block
from photonfit.calibration.maps import PixelFits

_TOLERANCE = 0.01
"""Each pixel ends within a tenth of a standard deviation of its optimum, before its last step."""


@dataclass(frozen=True)
class SampleFit:
    """The pixels of the sample under `model`, and the `final` model that their sums lead to."""

    model: Model
    final: Model
    tally: Tally
    parts: Sequence[PixelFits]
    log_likelihood: float

    def moved(self, final: Model) -> "SampleFit":
        """With another final model, near enough for the likelihood to be a parabola."""
        step, tally = final.psi - self.model.psi, self.tally
        total = tally.log_likelihood + step @ (tally.score - tally.observed @ step / 2)
        return replace(self, final=final, log_likelihood=float(total))


def sweep_exactly(sample: Sample, frames: slice, model: Model, job: Job) -> SampleFit:
    """The pixels that follow the model at the maximum of their likelihood."""
    return _sweep(sample, frames, model, model, _TOLERANCE, job)


def sweep_quasi(sample: Sample, frames: slice, model: Model, counts: bool, job: Job) -> SampleFit:
    """All pixels by quasi-likelihood, which is exact for photon `counts`. The likelihood and the
    information are still summed where they can be, to be quoted."""
    # Peaks this narrow do not overlap: the density is the Poisson probability times a constant.
    scored = replace(model, variance=(model.gain / 8) ** 2) if counts else model
    quick = is_tractable(scored) and tables(scored, scored.photons)[0].complete
    fit = _sweep(sample, frames, model, scored, math.inf if quick else None, job)
    constant = (
        0.5 * fit.tally.census.samples * math.log(2 * math.pi * scored.variance) if counts else 0
    )
    known = quick and fit.tally.census.used
    return replace(fit, log_likelihood=fit.log_likelihood + constant if known else math.nan)


def _sweep(
    sample: Sample, frames: slice, model: Model, scored: Model, tolerance: float | None, job: Job
) -> SampleFit:
    series, exact = sample.during(frames), tolerance == _TOLERANCE

    def block(part: slice) -> tuple[Tally, PixelFits]:
        own = sample.own_offset[part], sample.own_variance[part]
        pixels = PixelBlock(series[:, part], model, np.ones(len(own[0]), bool), *own)
        state = pixels.state if exact else pixels.state.copy()
        if is_tractable(scored):
            tally = tally_block(pixels, scored, tolerance, select=exact)
        else:
            tally = Tally(pixels.census(model))
        return tally, PixelFits(sample.indices[part], state, pixels.reason, pixels.lit)

    done = job.map(block, spans(len(sample.indices), BLOCK_SAMPLES // len(series)))
    tally = Tally.of(tally for tally, _ in done)
    return SampleFit(
        model, model, tally, [fitted for _, fitted in done], float(tally.log_likelihood)
    )
