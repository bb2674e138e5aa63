"""Work out what follows from the correlations ρ of the photon noise along the line.

A slow amplifier spreads each photon's pulse over several pixels. The variance of one pixel then
rises by only gain / (1 + 2·Σρ) for each ADU of signal, and that of a filtered pixel by less still.
Correlations are replicates here, with a column for each lag from one on.
"""

import numpy as np

from photonfit.inputs import Floats
from photonfit.noise.filters import Filter, space_weights

_LEAST_POWER = 0.01
"""Measured correlations may imply no noise, or less than none, at some frequency. They are taken to
leave this share of one pixel's variance."""
_FREQUENCIES = 128
"""A transform of this length holds any pulse without wrapping around."""
_LEAST_SHARE = 1e-3
"""A pulse ends at the last pixel that gets this share of it."""


def gain_factor(correlations: Floats, filter_: Filter) -> Floats:
    """Return replicates of the gain along the line, for each unit of a filter's variance slope."""
    return np.asarray((1 + 2 * correlations.sum(axis=1)) / variance_share(correlations, filter_))


def variance_share(correlations: Floats, filter_: Filter) -> Floats:
    """Return replicates of a filter's variance slope, as a share of that of one pixel."""
    weights = space_weights(filter_.space)
    lags = correlations.shape[1]
    padded = np.pad(weights, ((0, 0), (0, lags)))
    overlap = np.array(
        [np.sum(weights * padded[:, lag : lag + len(weights)]) for lag in range(1, lags + 1)]
    )
    share = 1 + 2 * correlations @ overlap / np.sum(weights**2)
    return np.asarray(np.maximum(share, _LEAST_POWER))


def pulse_shares(correlations: Floats) -> Floats:
    """Return the shares of a pulse in its own pixel and the next ones, which sum to one.

    `correlations` has no replicates. Of all pulses with these correlations this is the one that
    arrives earliest, as an amplifier's does. It is found from the cepstrum (Kolmogorov's method).
    """
    if len(correlations) == 0:
        return np.ones(1)
    half = _FREQUENCIES // 2
    spectrum = np.fft.hfft(np.append(1.0, correlations), _FREQUENCIES)[: half + 1]
    cepstrum = np.fft.irfft(np.log(np.maximum(spectrum, _LEAST_POWER)))
    cepstrum[0] /= 2
    cepstrum[half:] = 0.0
    pulse = np.fft.irfft(np.exp(np.fft.rfft(cepstrum)))[: half // 2]
    last = np.flatnonzero(np.abs(pulse) > _LEAST_SHARE * np.abs(pulse).sum())[-1]
    pulse = pulse[: last + 1]
    return np.asarray(pulse / pulse.sum())
