"""The published likelihood of each pixel, with its gradient and its Hessian.

With the read noise w = r − c − α·Q, the complete-data scores are Q − v for log v, w·Q/σ² for α,
w/σ² for c and (w²/σ² − 1)/(2σ²) for σ². Their posterior means are the gradient (methods.md,
equation 4). The observed information is the posterior mean of the complete-data information, less
the posterior covariance of the scores (Louis's identity; methods.md, equation 8).

With a background, v = b + exp(η + slope·τ)·light. Then log v changes with η by the share of v that
decays, and with b by 1/v.
"""

import math
from typing import NamedTuple

import numpy as np

from photonfit.blocks import kernel
from photonfit.calibration.decay.quasi import damping, invert
from photonfit.calibration.decay.state import AMPLITUDE, GAIN, OFFSET, SLOPE, STEEPEST, VARIANCE
from photonfit.calibration.decay.timeline import Timeline, fill_decay, fill_samples
from photonfit.calibration.em.e_step import FOUND, FOURTH, MEAN, Table, look_up, posterior_of
from photonfit.inputs import Bools, Floats

_BACKGROUND = 3
_VALUES = 4
"""The shared values are α, c, σ² and b. Without a background, the terms of b are zero."""

LOG_LIKELIHOOD = 0
DECREMENT = 1
_SCORE = 2
_OBSERVED = _SCORE + _VALUES
COLUMNS = _OBSERVED + _VALUES * (_VALUES + 1) // 2
SCORE = slice(_SCORE, _OBSERVED)
OBSERVED = slice(_OBSERVED, COLUMNS)
"""What is written for a pixel. The last columns are the upper triangle of the information about the
shared values, with the pixel's own two values eliminated."""

_MOST_STEPS = 25
"""For one pixel. From its quasi-likelihood fit it takes one or two."""
_TINY = 1e-30
"""This keeps the information of a pixel without light invertible."""


class _Samples(NamedTuple):
    """The samples of one pixel, and their levels under its present fit."""

    signal: Floats
    """r − c, in ADU."""
    weight: Floats
    """One, or zero for a sample that is missing."""
    photons: Floats
    log_photons: Floats
    decaying: Floats
    """The share of the photons that is no background."""
    found: Floats
    """Their rows of the E-step's table."""


class _Own(NamedTuple):
    """A pixel's score and observed information for its own values: 0 is η, and 1 the slope."""

    score_0: float
    score_1: float
    info_00: float
    info_01: float
    info_11: float


class _Shared(NamedTuple):
    """A pixel's score and observed information for the shared values."""

    score: Floats
    corner: Floats
    """The upper triangle of their information."""
    border: Floats
    """The information that they share with η, and with the slope."""


@kernel
def evaluate(
    rows: Floats,
    which: Bools,
    offsets: Floats,
    time: Timeline,
    table: Table,
    gain: float,
    variance: float,
    background: float,
    decay: bool,
    tolerance: float,
    state: Floats,
    out: Floats,
) -> None:
    """Move each pixel to its optimum, and write the terms of its profile likelihood to `out`.

    A pixel stops when its squared distance to the optimum, in standard deviations, is below
    `tolerance`. Its terms are corrected for the last step. An infinite tolerance moves nothing.
    """
    frames = rows.shape[1]
    samples = _Samples(
        signal=np.empty(frames),
        weight=np.empty(frames),
        photons=np.empty(frames),
        log_photons=np.empty(frames),
        decaying=np.ones(frames),
        found=np.empty((FOUND, frames)),
    )
    shared = _Shared(
        score=np.zeros(_VALUES), corner=np.zeros((_VALUES, _VALUES)), border=np.zeros((2, _VALUES))
    )
    log_light = np.log(time.light)
    xi = np.empty(frames)
    xi_per_signal = gain / variance

    for s in range(len(rows)):
        if not which[s]:
            continue
        fill_samples(samples.signal, samples.weight, rows[s], offsets[s], time.weight)
        eta = math.log(state[s, AMPLITUDE] / gain)
        slope = state[s, SLOPE]
        for _ in range(_MOST_STEPS):
            _fill_levels(samples, eta, slope, background, time, log_light)
            for t in range(frames):
                xi[t] = samples.log_photons[t] + xi_per_signal * samples.signal[t]
            look_up(table, xi, samples.found)
            log_likelihood, own = _sum_samples(samples, time.tau, gain, variance, shared)

            if not _has_a_maximum(own, decay):
                own = _with_gaussian_information(own, samples, time.tau, variance / gain**2)
            inverse = invert(own.info_00, own.info_01, own.info_11, decay)
            step_0, step_1 = _times(inverse, own.score_0, own.score_1)
            decrement = step_0 * own.score_0 + step_1 * own.score_1
            if tolerance == np.inf:
                break
            safe = damping(step_0, step_1, own.info_01 / own.info_00, slope)
            eta += safe * step_0
            slope = min(max(slope + safe * step_1, -STEEPEST), STEEPEST)
            log_likelihood += 0.5 * safe * decrement
            if not decrement >= tolerance:
                break
        state[s, AMPLITUDE] = gain * math.exp(eta)
        state[s, SLOPE] = slope

        if background > 0:
            _sum_background(samples, time.tau, gain, variance, shared)
        out[s, LOG_LIKELIHOOD] = log_likelihood
        out[s, DECREMENT] = decrement
        _eliminate_own(shared, own, inverse, out[s])


@kernel
def _fill_levels(
    samples: _Samples,
    eta: float,
    slope: float,
    background: float,
    time: Timeline,
    log_light: Floats,
) -> None:
    """Write the level of each sample (methods.md, equation 1)."""
    photons = samples.photons
    fill_decay(photons, math.exp(eta), slope, time.tau, time.step)
    for t in range(len(photons)):
        photons[t] = photons[t] * time.light[t] + background
    if background > 0:
        for t in range(len(photons)):
            samples.log_photons[t] = math.log(photons[t])
            samples.decaying[t] = 1 - background / photons[t]
    else:
        for t in range(len(photons)):
            samples.log_photons[t] = eta + slope * time.tau[t] + log_light[t]


@kernel
def _sum_samples(
    samples: _Samples, tau: Floats, gain: float, variance: float, shared: _Shared
) -> tuple[float, _Own]:
    """Return a pixel's log-likelihood and own terms, and write those of α, c and σ² to `shared`.

    The complete-data scores of α and σ² vary with Q as a = w·Q and as n = −w²/(2α). All means
    and covariances here are those of the posterior, summed over the samples.
    """
    signal, weights, photons, log_photons, decaying, found = samples
    precision = 1 / variance
    log_likelihood = count = 0.0
    score_0 = score_1 = info_00 = info_01 = info_11 = 0.0  # methods.md, equation 5
    mean_q = mean_qq = mean_w = mean_wq = mean_ww = 0.0
    cov_qq = cov_aq = cov_nq = cov_aa = cov_an = cov_nn = 0.0
    # The covariances with Q again, times the derivatives of log v by η and by the slope.
    cov_qq_0 = cov_aq_0 = cov_nq_0 = 0.0
    cov_qq_1 = cov_aq_1 = cov_nq_1 = 0.0
    for t in range(len(tau)):
        weight = weights[t]
        share = decaying[t]
        base, mean, spread, third = posterior_of(found, t)
        row_mean = found[MEAN, t]
        row_read = signal[t] - gain * row_mean
        log_prior = row_mean * log_photons[t] - photons[t]
        log_likelihood += weight * (base + log_prior - 0.5 * precision * row_read * row_read)
        count += weight

        # With d = Q − m, a varies as a_by_q·d − α·d², and n as read·d − α·d²/2.
        read = signal[t] - gain * mean
        a_by_q = read - gain * mean
        d_with_d = weight * spread
        d_with_square = weight * third
        square_with_square = weight * (found[FOURTH, t] + 2 * spread * spread)
        a_with_d = a_by_q * d_with_d - gain * d_with_square
        n_with_d = read * d_with_d - 0.5 * gain * d_with_square
        a_with_square = a_by_q * d_with_square - gain * square_with_square
        n_with_square = read * d_with_square - 0.5 * gain * square_with_square

        score = weight * (mean - photons[t]) * share
        info = (weight * mean - d_with_d) * share * share - score
        score_0 += score
        score_1 += score * tau[t]
        info_00 += info
        info_01 += info * tau[t]
        info_11 += info * tau[t] * tau[t]

        mean_q += weight * mean
        mean_qq += weight * mean * mean
        mean_w += weight * read
        mean_wq += weight * read * mean
        mean_ww += weight * read * read
        cov_qq += d_with_d
        cov_aq += a_with_d
        cov_nq += n_with_d
        cov_aa += a_by_q * a_with_d - gain * a_with_square
        cov_an += a_by_q * n_with_d - gain * n_with_square
        cov_nn += read * n_with_d - 0.5 * gain * n_with_square
        cov_qq_0 += d_with_d * share
        cov_aq_0 += a_with_d * share
        cov_nq_0 += n_with_d * share
        cov_qq_1 += d_with_d * share * tau[t]
        cov_aq_1 += a_with_d * share * tau[t]
        cov_nq_1 += n_with_d * share * tau[t]
    # So far these were products of means.
    mean_qq += cov_qq
    mean_wq -= gain * cov_qq
    mean_ww += gain * gain * cov_qq

    shared.score[GAIN] = mean_wq * precision
    shared.score[OFFSET] = mean_w * precision
    shared.score[VARIANCE] = 0.5 * precision * (mean_ww * precision - count)

    # Louis's identity (methods.md, equation 8), with each score as a multiple of a, Q or n.
    per_a, per_q, per_n = _score_factors(gain, precision)
    corner = shared.corner
    corner[GAIN, GAIN] = mean_qq * precision - per_a * per_a * cov_aa
    corner[GAIN, OFFSET] = mean_q * precision - per_a * per_q * cov_aq
    corner[GAIN, VARIANCE] = mean_wq * precision**2 - per_a * per_n * cov_an
    corner[OFFSET, OFFSET] = count * precision - per_q * per_q * cov_qq
    corner[OFFSET, VARIANCE] = mean_w * precision**2 - per_q * per_n * cov_nq
    complete = (mean_ww * precision - 0.5 * count) * precision**2
    corner[VARIANCE, VARIANCE] = complete - per_n * per_n * cov_nn
    border = shared.border
    border[0, GAIN] = -per_a * cov_aq_0
    border[1, GAIN] = -per_a * cov_aq_1
    border[0, OFFSET] = -per_q * cov_qq_0
    border[1, OFFSET] = -per_q * cov_qq_1
    border[0, VARIANCE] = -per_n * cov_nq_0
    border[1, VARIANCE] = -per_n * cov_nq_1

    log_likelihood -= 0.5 * count * math.log(2 * math.pi * variance)
    own = _Own(score_0=score_0, score_1=score_1, info_00=info_00, info_01=info_01, info_11=info_11)
    return log_likelihood, own


@kernel
def _sum_background(
    samples: _Samples, tau: Floats, gain: float, variance: float, shared: _Shared
) -> None:
    """Write the terms of b to `shared`. Its complete-data score is Q/v − 1."""
    signal, weights, photons, _, decaying, found = samples
    score = info = border_0 = border_1 = 0.0
    cov_aq = cov_qq = cov_nq = 0.0  # as in `_sum_samples`, but divided by v
    for t in range(len(tau)):
        _base, mean, spread, third = posterior_of(found, t)
        read = signal[t] - gain * mean
        per_photon = 1 / photons[t]
        weight = weights[t] * per_photon
        with_level = weight * (mean - spread)
        score += weight * (mean - photons[t])
        info += with_level * per_photon
        border_0 += with_level * decaying[t]
        border_1 += with_level * decaying[t] * tau[t]
        cov_aq += weight * ((read - gain * mean) * spread - gain * third)
        cov_qq += weight * spread
        cov_nq += weight * (read * spread - 0.5 * gain * third)

    per_a, per_q, per_n = _score_factors(gain, 1 / variance)
    shared.score[_BACKGROUND] = score
    shared.corner[GAIN, _BACKGROUND] = -per_a * cov_aq
    shared.corner[OFFSET, _BACKGROUND] = -per_q * cov_qq
    shared.corner[VARIANCE, _BACKGROUND] = -per_n * cov_nq
    shared.corner[_BACKGROUND, _BACKGROUND] = info
    shared.border[0, _BACKGROUND] = border_0
    shared.border[1, _BACKGROUND] = border_1


@kernel
def _score_factors(gain: float, precision: float) -> tuple[float, float, float]:
    """Return the factors of a, Q and n in the complete-data scores of α, c and σ²."""
    return precision, -gain * precision, -gain * precision * precision


@kernel
def _has_a_maximum(own: _Own, decay: bool) -> bool:
    """Return whether the information about the values that are fitted is positive definite."""
    if not decay:
        return own.info_00 > 0
    return own.info_00 > 0 and own.info_00 * own.info_11 > own.info_01 * own.info_01


@kernel
def _with_gaussian_information(
    own: _Own, samples: _Samples, tau: Floats, read_variance: float
) -> _Own:
    """Return the terms with the information of Gaussian noise. `read_variance` is in photons²."""
    info_00 = info_01 = info_11 = _TINY
    for t in range(len(tau)):
        photons = samples.photons[t]
        info = samples.weight[t] * (samples.decaying[t] * photons) ** 2 / (photons + read_variance)
        info_00 += info
        info_01 += info * tau[t]
        info_11 += info * tau[t] * tau[t]
    return _Own(
        score_0=own.score_0, score_1=own.score_1, info_00=info_00, info_01=info_01, info_11=info_11
    )


@kernel
def _times(matrix: tuple[float, float, float], first: float, second: float) -> tuple[float, float]:
    """Return the product of a symmetric 2×2 matrix, given by its upper triangle, and a vector."""
    entry_00, entry_01, entry_11 = matrix
    return entry_00 * first + entry_01 * second, entry_01 * first + entry_11 * second


@kernel
def _eliminate_own(
    shared: _Shared, own: _Own, inverse: tuple[float, float, float], out: Floats
) -> None:
    """Write the shared terms, less what the pixel's own values absorb (methods.md, equation 6)."""
    score, corner, border = shared
    column = _OBSERVED
    for j in range(_VALUES):
        move_0, move_1 = _times(inverse, border[0, j], border[1, j])
        out[_SCORE + j] = score[j] - move_0 * own.score_0 - move_1 * own.score_1
        for k in range(j, _VALUES):
            out[column] = corner[j, k] - move_0 * border[0, k] - move_1 * border[1, k]
            column += 1
