"""The likelihood of the strata's histograms, with its score and its Fisher information.

Beside the detector's values, each stratum has four of its own, which describe its light: the mean,
the variance, a correction of the third cumulant, and the variance that was taken off with the
pixels' other frames. That last one only makes some samples noisier than others. The light is taken
to follow a gamma distribution.
"""

import math
from dataclasses import dataclass

import numpy as np

from photonfit.inputs import Floats
from photonfit.likelihood.grid import Transform
from photonfit.likelihood.response import NEVER_DARK, OFFSET, Exponent, Response, Spectrum
from photonfit.noise.strata import Strata

SIGNAL, UNEVENNESS, LOPSIDEDNESS, LASTING = range(4)
"""The places of a stratum's own values, which are in powers of ADU."""
OWN = 4

_LASTING_SCALE = 3.0
"""Light that was taken off varies in a third of the signal. Its shape hardly matters, and this
leaves room for its variance to be fitted."""
_NO_PEAKS = 12.0
"""In photons². A stratum with a larger variance is modelled without peaks."""
_TAIL = 6.0
"""Raw samples would lie within so many standard deviations, if they were not clipped."""
_WELL_FILLED = 4.0
"""The expected count from which a bin's term of χ² has its usual distribution."""


@dataclass(frozen=True)
class HistogramTerms:
    """What the histograms tell at given values. Arrays have a row for each stratum."""

    expected: Floats
    """The counts that the values predict."""
    log_likelihood: Floats
    score: Floats
    information: Floats


def probabilities(strata: Strata, response: Response, own: Floats) -> Floats:
    """Return the probability of each bin in each stratum, given the strata's `own` values."""
    transform = _transform(strata, response, own)
    spectrum, _ = _spectra(strata, response, own, transform, derivatives=False)
    return np.asarray(np.maximum(transform.invert(spectrum), 0) + strata.grid.floor)


def evaluate(strata: Strata, response: Response, own: Floats) -> HistogramTerms:
    """Return the terms of the likelihood.

    The derivative of a bin's log-probability is the posterior mean of the score that the sample
    would have if its photons were known. So this is the E-step (methods.md, equation 3).
    """
    transform = _transform(strata, response, own)
    spectrum, derivatives = _spectra(strata, response, own, transform, derivatives=True)
    slopes = transform.invert(spectrum[:, None] * derivatives)
    chance, scores = strata.grid.scores(transform.invert(spectrum), slopes)
    samples = strata.samples[:, None]
    return HistogramTerms(
        expected=samples * chance,
        log_likelihood=np.sum(strata.counts * np.log(chance), axis=1),
        score=np.einsum("jkb,jb->jk", scores, strata.counts - samples * chance),
        information=samples[:, None] * (scores @ slopes.transpose(0, 2, 1)),
    )


def chi_square(strata: Strata, expected: Floats) -> tuple[Floats, Floats]:
    """Return each stratum's χ² over the bins that are well filled, and the number of those."""
    filled = np.maximum(expected, strata.counts / 2) > _WELL_FILLED
    squares = 4 * (np.sqrt(strata.counts + 3 / 8) - np.sqrt(expected + 1 / 8)) ** 2
    return np.sum(squares, axis=1, where=filled), np.sum(filled, axis=1, dtype=float)


def third_cumulant_of_light(strata: Strata, gain: float) -> Floats:
    """Return the third cumulant that the model gives to the light in each stratum."""
    scale = np.maximum(_scale_of_light(strata, strata.variance / gain), 0)
    return np.asarray(2 * scale * np.maximum(strata.unevenness, 0))


def _transform(strata: Strata, response: Response, own: Floats) -> Transform:
    signal = float(own[:, SIGNAL].min())
    narrowest = response.narrowest_peak(signal)
    if strata.subtracted and signal > NEVER_DARK * response.pulse_height / strata.subtracted:
        # The noise of the other frames blurs every peak.
        narrowest = max(narrowest, math.sqrt(response.gain * signal / strata.subtracted))
    if strata.subtracted:
        return strata.grid.transform(narrowest)
    lowest = response.offset - _TAIL * math.sqrt(response.variance)
    highest = float(np.max(strata.centre + _TAIL * np.sqrt(strata.variance)))
    return strata.grid.transform(narrowest, (lowest, highest))


def _spectra(
    strata: Strata, response: Response, own: Floats, transform: Transform, *, derivatives: bool
) -> tuple[Spectrum, Spectrum]:
    """Return each stratum's characteristic function, and the derivatives of its logarithm."""
    frequencies = transform.frequencies
    light = response.light(frequencies)
    read = response.read(frequencies)

    # The exponent is linear in each of a stratum's own values.
    by_own = np.zeros((len(own), OWN, len(frequencies)), complex)
    by_light = np.zeros(by_own.shape, complex)
    by_own[:, SIGNAL] = light.value
    by_light[:, SIGNAL] = 1.0
    mean_light = strata.variance / response.gain
    scale = _scale_of_light(strata, mean_light)
    by_own[:, UNEVENNESS], by_light[:, UNEVENNESS] = _gamma_light(light.value, scale)
    # A unit of variance with a larger scale has a third cumulant that is larger by twice as much.
    larger = np.sqrt(strata.variance)[:, None] / 2
    skewed, skewed_by_light = _gamma_light(light.value, np.maximum(scale, 0) + larger[:, 0])
    by_own[:, LOPSIDEDNESS] = (skewed - by_own[:, UNEVENNESS]) / (2 * larger)
    by_light[:, LOPSIDEDNESS] = (skewed_by_light - by_light[:, UNEVENNESS]) / (2 * larger)

    shared_slopes = read.derivatives
    others_slopes = np.zeros_like(read.derivatives)
    exponent = read.value
    if strata.subtracted:
        by_own[:, LASTING], by_light[:, LASTING] = _gamma_light(
            light.value - 1j * frequencies, _LASTING_SCALE * strata.lasting / mean_light
        )
        others_light, others_read = _mean_of_others(response, frequencies, strata.subtracted)
        by_own[:, SIGNAL] += others_light.value
        others_slopes = others_light.derivatives
        exponent = exponent + others_read.value
        shared_slopes += others_read.derivatives
        placed = transform.binning(strata.centre)
        placed *= np.sinc(frequencies * response.step / (2 * np.pi))  # that mean was rounded
    else:
        placed = transform.binning(response.offset)
        shared_slopes[OFFSET] = 1j * frequencies

    exponent = exponent + np.einsum("jk,jkf->jf", own, by_own)
    # A variance that is too large for its signal belongs to no distribution.
    spectrum = np.exp(np.minimum(exponent.real, 0) + 1j * exponent.imag) * placed
    # Among so many photons, peaks in the model would lock onto chance ripples of the histogram.
    is_bright = strata.variance > _NO_PEAKS * response.gain**2
    spectrum[np.ix_(is_bright, frequencies > np.pi / response.pulse_height)] = 0.0
    if not derivatives:
        return spectrum, by_own
    light_weight = np.einsum("jk,jkf->jf", own, by_light)[:, None]
    by_values = light_weight * light.derivatives + shared_slopes
    by_values += own[:, SIGNAL, None, None] * others_slopes
    return spectrum, np.concatenate([by_values, by_own], axis=1)


def _scale_of_light(strata: Strata, mean_light: Floats) -> Floats:
    """Return the scale of the gamma distribution that is as skewed as each stratum's light.

    Where there is too little unevenness to tell, it is that of a gamma distribution from zero.
    """
    is_clear = strata.unevenness > 2 * strata.unevenness_error
    measured = strata.lopsidedness / (2 * np.maximum(strata.unevenness, strata.unevenness_error))
    measured = np.minimum(measured, np.sqrt(strata.variance))
    return np.where(is_clear, measured, strata.unevenness / mean_light)


def _gamma_light(light: Spectrum, scale: Floats) -> tuple[Spectrum, Spectrum]:
    """Return what a unit of variance of the light adds to the exponent, and its derivative.

    `light` is the exponent of a unit of signal, and `scale` that of each gamma distribution.
    """
    scale = np.maximum(scale, 1e-3 / np.abs(light).max())[:, None]
    rest = 1 - scale * light
    logarithm = np.log(np.abs(rest)) + 1j * np.angle(rest)
    return -(logarithm + scale * light) / scale**2, light / rest


def _mean_of_others(
    response: Response, frequencies: Floats, count: float
) -> tuple[Exponent, Exponent]:
    """Return the exponents of light and read noise for minus the mean of `count` samples."""
    light = response.light(-frequencies / count)
    read = response.read(-frequencies / count)
    rounding = -((frequencies * response.step) ** 2) / (24 * count)
    return (
        Exponent(count * light.value, count * light.derivatives),
        Exponent(count * read.value + rounding, count * read.derivatives),
    )
