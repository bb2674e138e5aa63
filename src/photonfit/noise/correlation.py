"""Photons that neighbouring pixels share.

A slow amplifier spreads each photon's pulse along the line. The variance of one pixel then rises
by only gain / (1 + 2·Σρ), where ρ are the correlations of the photon noise with the next pixels.
They are ratios of slopes, so that row noise and other noise without light do not count.
"""

import numpy as np

from photonfit.inputs import Floats
from photonfit.noise.bins import GROUPS, Curve, error
from photonfit.noise.filters import Filter, space_weights
from photonfit.noise.transfer import agree, regress

_FIRST_LAG, _NEXT_LAG = 4.0, 3.0
"""Standard errors by which a correlation must differ from zero to count."""
_LEAST = 0.008
"""A weaker correlation moves the gain by less than real detectors follow the model."""
_SLOWEST, _FADED = 0.7, 3e-4
"""The most of itself that a pulse's tail keeps from one pixel to the next, and where it ends."""


def along_line(filters: list[list[Curve]], across: list[Curve], weights: Floats) -> Floats:
    """Replicates of ρ, with a column for each lag. Without correlation there are none."""
    found = [_ratios(curves, weights) for curves in filters]
    none = np.zeros((GROUPS + 1, 0))
    if not found or not np.isfinite(found).all():
        return none
    near = [ratios[:, :2].sum(axis=1) for ratios in found]
    ratios = found[0] if agree(near[0], near[-1], 0.0) else found[-1]
    clear = np.abs(ratios[0]) > _NEXT_LAG * error(ratios)
    # What is left of the specimen is as correlated across the line as along it.
    first, beyond = found[-1][:, 0], found[-1][:, 0] - _ratios(across, weights)[:, 0]
    if not (
        abs(first[0]) > max(_FIRST_LAG * error(first), _LEAST)
        and (abs(beyond[0]) > _NEXT_LAG * error(beyond))
    ):
        return none
    lags = max(int(np.argmin(np.append(clear, False))), 1)
    # Beyond the lags that stand out of the noise, the pulse is taken to fade as it began to.
    last = ratios[:, lags - 1 : lags]
    fade = np.clip(last / (ratios[:, lags - 2 : lags - 1] if lags > 1 else 1), 0, _SLOWEST)
    tail = np.maximum(last, 0) * fade ** np.arange(1, 3 * ratios.shape[1])
    return np.hstack([ratios[:, :lags], tail[:, np.abs(tail[0]) > _FADED]])


def across_line(curves: list[Curve], weights: Floats) -> float:
    """The correlation with the next line, which no detector makes; zero unless it counts.

    Smoothing shows best in the whole variance, less what a column shares with all its pixels.
    Fine detail of the specimen shows best in the slope.
    """
    if not curves:
        return 0.0
    own, near, far = (curve.value for curve in curves)
    pooled = np.where(curves[0].count > 0, weights * own[0], 0.0)
    ratios = (near - far) @ pooled / (own @ pooled), _ratios(curves, weights)[:, 0]
    clear = [r[0] for r in ratios if abs(r[0]) > max(_FIRST_LAG * error(r), _LEAST)]
    return float(max(clear, key=abs, default=0.0))


def variance_share(correlations: Floats, filter_: Filter) -> Floats:
    """Replicates of a filter's variance slope, as a share of that of one pixel."""
    weights = space_weights(filter_.space)
    padded = np.pad(weights, ((0, 0), (0, correlations.shape[1])))
    lags = range(1, correlations.shape[1] + 1)
    overlap = np.array([np.sum(weights * padded[:, j : j + len(weights)]) for j in lags])
    return np.asarray(1 + 2 * correlations @ overlap / np.sum(weights**2))


def pulse_shares(correlations: Floats) -> Floats:
    """Return the shares of a pulse in its own pixel and the next ones, which sum to one.

    The pulse is taken to be the causal one with these correlations, as an amplifier's is.
    """
    if len(correlations) == 0:
        return np.ones(1)
    spectrum = np.fft.hfft(np.append(1.0, correlations), 128)
    cepstrum = np.fft.irfft(np.log(np.maximum(spectrum[:65], 0.01)))
    cepstrum[0], cepstrum[64:] = cepstrum[0] / 2, 0.0
    pulse = np.fft.irfft(np.exp(np.fft.rfft(cepstrum)))[:32]
    last = np.flatnonzero(np.abs(pulse) > 1e-3 * np.abs(pulse).sum())[-1]
    return np.asarray(pulse[: last + 1] / pulse[: last + 1].sum())


def skewness_share(correlations: Floats, filter_: Filter) -> float:
    """A filter's slope of κ₃, as a share of that without spreading."""
    pulse = pulse_shares(correlations)
    weights = space_weights(filter_.space)
    spread = np.array([np.convolve(row, pulse) for row in weights])
    return float(np.sum(spread**3) / np.sum(weights**3))


def _ratios(curves: list[Curve], weights: Floats) -> Floats:
    present = np.all([curve.count > 0 for curve in curves], axis=0)
    slopes = np.array([regress(curve, weights * present).slopes for curve in curves])
    return np.asarray((slopes[1:] / slopes[0]).T)
