"""The likelihood of a block of pixels, as sums that add up over blocks."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from photonfit.blocks import Job
from photonfit.calibration.decay import residuals
from photonfit.calibration.decay.model import Model
from photonfit.calibration.decay.pixels import Census, PixelBlock, Sums
from photonfit.calibration.decay.quasi import BRIGHT_ENOUGH
from photonfit.calibration.decay.state import GAIN, SHARED
from photonfit.calibration.em import information, likelihood
from photonfit.calibration.em.tables import MOST_PHOTONS, tables
from photonfit.calibration.result import LeftOut
from photonfit.inputs import Bools, Floats

_UPPER = np.triu_indices(SHARED)
_SINGULAR = 1e-13
"""A correlation matrix with a smaller eigenvalue has no inverse in double precision."""


def _vector() -> Floats:
    return np.zeros(SHARED)


def _matrix() -> Floats:
    return np.zeros((SHARED, SHARED))


@dataclass(frozen=True)
class Tally(Sums):
    """The profile likelihood of ψ: each pixel's own two values are eliminated."""

    census: Census = field(default_factory=Census)
    log_likelihood: float = 0.0
    decrement: float = 0.0
    """The pixels' squared distance to their own optima, in standard deviations."""
    score: Floats = field(default_factory=_vector)
    scatter: Floats = field(default_factory=_matrix)
    """The sum of the products of the pixels' scores."""
    observed: Floats = field(default_factory=_matrix)
    expected: Floats = field(default_factory=_matrix)
    """The information."""
    bias: Floats = field(default_factory=_vector)
    """The expected value of the score."""
    next_order: Floats = field(default_factory=_vector)
    """The same with each pixel's term times its own variance: the size of the next order."""

    def gradient(self, debias: bool) -> Floats:
        """The score, less its expected bias if that is corrected."""
        return self.score - debias * self.bias

    def bound(self, free: Bools) -> Floats | None:
        """The Cramér-Rao bound of the `free` values."""
        return inverse(self.expected, free)


def tally_block(
    pixels: PixelBlock, model: Model, tolerance: float | None, select: bool = False
) -> Tally:
    """The information; with a `tolerance` also the likelihood, after moving the pixels to their
    optimum.

    With `select`, pixels that then prove too dim are left out. This must be judged on the exact
    fit: any other estimate shares noise with the score of the offset, and would bias it.
    """
    photons = pixels.peak(model)
    which = pixels.used & (photons < MOST_PHOTONS)
    terms, informed = np.zeros((len(which), likelihood.COLUMNS)), np.zeros(information.SUMS)
    if which.any():
        table, per_sample = tables(model, float(photons[which].max()))
        if tolerance is not None:
            offsets = model.offset + pixels.own_offset
            shared = (model.time, table, model.gain, model.variance, model.background, model.decay)
            likelihood.evaluate(
                pixels.rows, which, offsets, *shared, tolerance, pixels.state, terms
            )
        gaps = pixels.sums[:, residuals.SAMPLES] < model.time.weight.sum()
        settings = (model.time, per_sample, model.gain, model.background, model.decay)
        least = select * BRIGHT_ENOUGH
        information.inform(pixels.rows, which, gaps, *settings, least, pixels.state, informed)
    if select and (dim := pixels.used & ~which).any():
        pixels.used, pixels.reason[dim], terms[dim] = which, LeftOut.DIM, 0.0

    # The kernel's derivatives are by (α, c, σ², b).
    by_psi, bend = np.vstack([np.eye(SHARED)[:-1], model.background_by_psi]), _matrix()
    bend[GAIN] = model.background_by_psi / model.gain
    total, scores = np.einsum("sj->j", terms), np.ascontiguousarray(terms[:, likelihood.SCORE].T)
    return Tally(
        pixels.census(model),
        total[likelihood.LOG_LIKELIHOOD],
        total[likelihood.DECREMENT],
        total[likelihood.SCORE] @ by_psi,
        # Not a matrix product: the BLAS would start threads of its own beside ours.
        by_psi.T @ np.einsum("is,js->ij", scores, scores) @ by_psi,
        by_psi.T @ symmetric(total[likelihood.OBSERVED]) @ by_psi
        + total[likelihood.SCORE][-1] * (bend + bend.T),
        symmetric(informed[information.EXPECTED]),
        informed[information.BIAS],
        informed[information.NEXT_ORDER],
    )


def tally_blocks(
    blocks: Sequence[PixelBlock],
    model: Model,
    tolerance: float | None,
    job: Job,
    select: bool = False,
) -> Tally:
    """Of all `blocks`, on the job's threads."""
    quiet = Job(job.workers)
    return Tally.of(quiet.map(lambda block: tally_block(block, model, tolerance, select), blocks))


def symmetric(upper: Floats) -> Floats:
    """The matrix with this upper triangle."""
    matrix = _matrix()
    matrix[_UPPER] = matrix.T[_UPPER] = upper
    return matrix


def inverse(matrix: Floats, free: Bools) -> Floats | None:
    """The inverse over the `free` values, zero elsewhere; None unless positive definite."""
    part, result = matrix[np.ix_(free, free)], np.zeros_like(matrix)
    if not (np.isfinite(part).all() and (part.diagonal() > 0).all()):
        return None
    scale = np.outer(*[part.diagonal() ** -0.5] * 2)
    if free.any() and np.linalg.eigvalsh(part * scale)[0] < _SINGULAR:
        return None
    result[np.ix_(free, free)] = np.linalg.inv(part * scale) * scale
    return result
