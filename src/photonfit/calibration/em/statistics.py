"""The likelihood of a block of pixels, as statistics that add up over blocks."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from photonfit.blocks import Job
from photonfit.calibration.decay import residuals
from photonfit.calibration.decay.checks import PixelChecks, Sums
from photonfit.calibration.decay.model import Model
from photonfit.calibration.decay.pixels import PixelBlock
from photonfit.calibration.decay.quasi import BRIGHT_ENOUGH
from photonfit.calibration.decay.state import (
    AMPLITUDE,
    AMPLITUDE_BY,
    EXCESS,
    GAIN,
    PLATEAU,
    SHARED,
    SLOPE_BY,
)
from photonfit.calibration.em import any_detector, information, likelihood
from photonfit.calibration.em.tables import general_tables, most_photons, published_tables
from photonfit.calibration.result import LeftOut
from photonfit.inputs import Bools, Floats
from photonfit.likelihood.response import Response

_SINGULAR = 1e-13
"""A correlation matrix with a smaller eigenvalue has no inverse in double precision."""


def _vector() -> Floats:
    return np.zeros(SHARED)


def _matrix() -> Floats:
    return np.zeros((SHARED, SHARED))


@dataclass(frozen=True)
class Statistics(Sums):
    """The profile likelihood of ψ, in which each pixel's own two values are eliminated."""

    checks: PixelChecks = field(default_factory=PixelChecks)
    log_likelihood: float = 0.0
    decrement: float = 0.0
    """The pixels' squared distance to their own optima, in standard deviations."""
    score: Floats = field(default_factory=_vector)
    scatter: Floats = field(default_factory=_matrix)
    """The sum of the products of the pixels' scores."""
    observed: Floats = field(default_factory=_matrix)
    expected: Floats = field(default_factory=_matrix)
    """The observed and the expected information."""
    bias: Floats = field(default_factory=_vector)
    """The expected value of the score."""
    next_order: Floats = field(default_factory=_vector)
    """The same with each pixel's term times its own variance: the size of the next order."""

    def gradient(self, debias: bool) -> Floats:
        """Return the score, less its expected bias if that is corrected."""
        return self.score - self.bias if debias else self.score

    def bound(self, free: Bools) -> Floats | None:
        """Return the Cramér-Rao bound of the `free` values, or None if they have none."""
        return inverse(self.expected, free)


class _PixelTerms(NamedTuple):
    """What the E-step gives for the pixels of a block. It is zero for those that are not used."""

    log_likelihood: Floats
    decrement: Floats
    scores: Floats
    observed: Floats | None
    """Of all pixels together. None if only the expected information is known."""
    sums: Floats
    """Those of `information.inform`."""


def block_statistics(
    pixels: PixelBlock, model: Model, tolerance: float | None, select: bool = False
) -> Statistics:
    """Move the pixels to within a `tolerance` of their optimum, and return their statistics.

    Without a tolerance only the information and the bias are found. With `select`, pixels that
    prove too dim are left out. This must be judged on the exact fit, since any other estimate
    shares noise with the score of the offset and would bias it.
    """
    which = pixels.used & (pixels.peak(model) < most_photons(model))
    least = BRIGHT_ENOUGH if select else 0.0
    terms = None
    if which.any() and model.detector is None:
        terms = _published_terms(pixels, which, model, tolerance, least)
    elif which.any() and model.detector is not None:
        terms = _general_terms(pixels, which, model, model.detector, tolerance, least)
    if select:
        pixels.reason[pixels.used & ~which] = LeftOut.DIM
        pixels.used = which
    if terms is None:
        return Statistics(pixels.checks(model))

    expected = information.information_of(terms.sums)
    scores = np.ascontiguousarray(terms.scores[which].T)
    return Statistics(
        checks=pixels.checks(model),
        log_likelihood=float(terms.log_likelihood[which].sum()),
        decrement=float(terms.decrement[which].sum()),
        score=scores.sum(axis=1),
        scatter=np.einsum("is,js->ij", scores, scores),
        observed=expected if terms.observed is None else terms.observed,
        expected=expected,
        bias=terms.sums[information.BIAS],
        next_order=terms.sums[information.NEXT_ORDER],
    )


def total_statistics(
    blocks: Sequence[PixelBlock],
    model: Model,
    tolerance: float | None,
    job: Job,
    select: bool = False,
) -> Statistics:
    """Return the statistics of all `blocks`, found on the job's threads."""
    quiet = Job(job.workers)
    return Statistics.of(quiet.map(lambda b: block_statistics(b, model, tolerance, select), blocks))


def inverse(matrix: Floats, free: Bools) -> Floats | None:
    """Return the inverse over the `free` values, zero elsewhere; None unless positive definite."""
    part = matrix[np.ix_(free, free)]
    if not (np.isfinite(part).all() and (part.diagonal() > 0).all()):
        return None
    scale = np.outer(part.diagonal() ** -0.5, part.diagonal() ** -0.5)
    if free.any() and np.linalg.eigvalsh(part * scale)[0] < _SINGULAR:
        return None
    result = np.zeros_like(matrix)
    result[np.ix_(free, free)] = np.linalg.inv(part * scale) * scale
    return result


def _published_terms(
    pixels: PixelBlock, which: Bools, model: Model, tolerance: float | None, least: float
) -> _PixelTerms:
    """Return the terms for an ideal camera, whose observed information is known too."""
    table, rows = published_tables(model, float(pixels.peak(model)[which].max()))
    out = np.zeros((len(which), likelihood.COLUMNS))
    if tolerance is not None:
        offsets = model.offset + pixels.own_offset
        shared = (model.time, table, model.gain, model.variance, model.background, model.decay)
        likelihood.evaluate(pixels.rows, which, offsets, *shared, tolerance, pixels.state, out)
    sums = _inform(pixels, which, model, rows, least)

    # The kernel's derivatives are by (α, c, σ², b), and b is no linear function of ψ.
    by_psi = np.delete(_kernel_by_psi(model), EXCESS, axis=0)
    total = out[which].sum(axis=0)
    observed = np.zeros((len(by_psi), len(by_psi)))
    observed[np.triu_indices(len(by_psi))] = total[likelihood.OBSERVED]
    observed += np.triu(observed, 1).T
    bend = _matrix()
    bend[GAIN] = total[likelihood.SCORE][-1] * model.background_by_psi / model.gain
    return _PixelTerms(
        log_likelihood=out[:, likelihood.LOG_LIKELIHOOD],
        decrement=out[:, likelihood.DECREMENT],
        scores=out[:, likelihood.SCORE] @ by_psi,
        observed=by_psi.T @ observed @ by_psi + bend + bend.T,
        sums=sums,
    )


def _general_terms(
    pixels: PixelBlock,
    which: Bools,
    model: Model,
    detector: Response,
    tolerance: float | None,
    least: float,
) -> _PixelTerms:
    """Return the terms for any detector."""
    table, rows = general_tables(model, detector, float(pixels.peak(model)[which].max()))
    out = np.zeros((len(which), any_detector.COLUMNS))
    if tolerance is not None:
        shared = (model.time, table, model.gain, model.background, model.decay, tolerance)
        any_detector.evaluate(pixels.rows, which, pixels.own_offset, *shared, pixels.state, out)
    sums = _inform(pixels, which, model, rows, least)

    scores = out[:, any_detector.BY_SHARED :]
    if not model.background:
        scores[:, PLATEAU] = 0.0
    scores = scores @ _kernel_by_psi(model)
    # A pixel is not quite at its optimum, and what its own scores still hold is taken out.
    state = pixels.state
    log_amplitude_by = state[:, AMPLITUDE_BY:SLOPE_BY] / state[:, AMPLITUDE, None]
    log_amplitude_by[:, GAIN] -= 1 / model.gain
    scores += log_amplitude_by * out[:, any_detector.BY_LOG_AMPLITUDE, None]
    scores += state[:, SLOPE_BY:] * out[:, any_detector.BY_SLOPE, None]
    return _PixelTerms(
        log_likelihood=out[:, any_detector.LOG_LIKELIHOOD],
        decrement=out[:, any_detector.DECREMENT],
        scores=scores,
        observed=None,
        sums=sums,
    )


def _inform(pixels: PixelBlock, which: Bools, model: Model, rows: Floats, least: float) -> Floats:
    """Return the sums of `information.inform`, which takes dim pixels out of `which`."""
    sums = np.zeros(information.SUMS)
    gaps = pixels.sums[:, residuals.SAMPLES] < model.time.weight.sum()
    shared = (model.time, rows, model.gain, model.background, model.decay, least)
    information.inform(pixels.rows, which, gaps, *shared, pixels.state, sums)
    return sums


def _kernel_by_psi(model: Model) -> Floats:
    """Return the derivatives of (α, c, σ², F², b) by ψ."""
    derivatives = np.eye(SHARED)
    derivatives[PLATEAU] = model.background_by_psi
    return derivatives
