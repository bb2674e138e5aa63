"""One pass over the sample, by the exact likelihood or by quasi-likelihood."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from photonfit.blocks import Job, spans
from photonfit.calibration.data.rows import BLOCK_SAMPLES
from photonfit.calibration.data.sample import Sample
from photonfit.calibration.decay.model import Model
from photonfit.calibration.decay.pixels import PixelBlock
from photonfit.calibration.em.statistics import Statistics, block_statistics
from photonfit.calibration.em.tables import is_tractable, published_tables
from photonfit.calibration.maps import PixelFits

_TOLERANCE = 0.01
"""Each pixel ends within a tenth of a standard deviation of its optimum, before its last step."""
_COUNTER_NOISE = 1 / 8
"""In photons. Peaks this narrow do not overlap, so that their density is the Poisson probability
times a constant."""


@dataclass(frozen=True)
class SampleFit:
    """The pixels of the sample under `model`, and the `final` model that their statistics give."""

    model: Model
    final: Model
    statistics: Statistics
    parts: Sequence[PixelFits]
    log_likelihood: float
    """That of the pixels which are used, under the final model."""

    def moved(self, final: Model) -> "SampleFit":
        """Return the fit with another final model, near enough for a parabola to reach it."""
        step = final.psi - self.model.psi
        own = self.statistics
        total = own.log_likelihood + step @ (own.score - own.observed @ step / 2)
        return replace(self, final=final, log_likelihood=float(total))


def sweep_exactly(sample: Sample, frames: slice, model: Model, job: Job) -> SampleFit:
    """Fit the pixels that follow the model by the E-step, and the others by quasi-likelihood."""

    def statistics(pixels: PixelBlock) -> Statistics:
        return block_statistics(pixels, model, _TOLERANCE, select=True)

    return _sweep(sample, frames, model, statistics, job)


def sweep_quasi(sample: Sample, frames: slice, model: Model, job: Job) -> SampleFit:
    """Fit all pixels by quasi-likelihood, which holds for any detector."""
    fit = _sweep(sample, frames, model, lambda pixels: Statistics(pixels.checks(model)), job)
    return replace(fit, log_likelihood=math.nan)


def sweep_counts(sample: Sample, frames: slice, model: Model, job: Job) -> SampleFit:
    """Fit photon counts, for which quasi-likelihood is exact, and sum their log-likelihood."""
    peaked = replace(model, variance=(_COUNTER_NOISE * model.gain) ** 2)
    if not (is_tractable(peaked) and published_tables(peaked, peaked.photons)[0].complete):
        return sweep_quasi(sample, frames, model, job)

    def statistics(pixels: PixelBlock) -> Statistics:
        state = pixels.state.copy()
        found = block_statistics(pixels, peaked, math.inf)
        pixels.state = state
        return found

    fit = _sweep(sample, frames, model, statistics, job)
    samples = fit.statistics.checks.samples
    constant = 0.5 * samples * math.log(2 * math.pi * peaked.variance)
    return replace(fit, log_likelihood=fit.log_likelihood + constant if samples else math.nan)


def _sweep(
    sample: Sample,
    frames: slice,
    model: Model,
    statistics: Callable[[PixelBlock], Statistics],
    job: Job,
) -> SampleFit:
    series = sample.during(frames)

    def fit_block(part: slice) -> tuple[Statistics, PixelFits]:
        wanted = np.ones(part.stop - part.start, bool)
        own = sample.own_offset[part], sample.own_variance[part]
        pixels = PixelBlock(series[:, part], model, wanted, *own)
        found = statistics(pixels)
        return found, PixelFits(sample.indices[part], pixels.state, pixels.reason, pixels.lit)

    done = job.map(fit_block, spans(len(sample.indices), BLOCK_SAMPLES // len(series)))
    total = Statistics.of(found for found, _ in done)
    return SampleFit(
        model=model,
        final=model,
        statistics=total,
        parts=[fits for _, fits in done],
        log_likelihood=total.log_likelihood,
    )
