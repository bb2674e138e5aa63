"""One exponential through each trace: the mean counts of many pixels, frame by frame."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.polynomial import polyval

from photonfit.calibration.decay.quasi import FEWEST_SAMPLES, LIT
from photonfit.calibration.decay.state import STEEPEST
from photonfit.inputs import Bools, Floats
from photonfit.significance import variance_score

_CLEARLY = 3.5
"""Standard deviations by which a trace must depart from its exponential. One in 4,000 does by
chance."""
_MOST_TERMS, _SAMPLES_A_TERM = 7, 5
"""Seven terms follow two exponentials whose rates differ fiftyfold to a percent."""
_ITERATIONS = 25
_SLOWEST = 0.95
"""The largest correlation of successive residuals that is allowed for."""


@dataclass(frozen=True)
class TraceNoise:
    """variance = (gain · signal + at_plateau) / pixels, in ADU². Arrays have a row a trace."""

    gain: Floats | float
    at_plateau: Floats | float
    plateau_error: float
    """The standard error, in ADU, of the level that was taken off all traces."""
    known: bool = True
    """If not, the traces' own scatter sets its scale."""


@dataclass(frozen=True)
class TraceFits:
    """A value for each trace, NaN where it has no signal. Errors are one standard deviation."""

    amplitude: Floats
    amplitude_error: Floats
    """In ADU, one frame before the first that is used."""
    rate: Floats
    rate_error: Floats
    bleached: Floats
    bleached_error: Floats
    """The share that is lost from the first frame used to the last."""
    exponential: Bools
    dispersion: Floats
    """The factor by which the variance was raised for the scatter about the fit."""

    @property
    def half_life(self) -> tuple[Floats, Floats]:
        """In frames, with its error. Infinite where nothing bleaches."""
        with np.errstate(all="ignore"):
            value = np.where(self.rate <= 0, np.inf, math.log(2) / self.rate)
            return value, np.where(self.rate <= 0, np.inf, value * self.rate_error / self.rate)


def fit_traces(signal: Floats, pixels: Floats, noise: TraceNoise) -> TraceFits:
    """By quasi-likelihood. `signal` is (traces, frames) in ADU above the plateau, each sample the
    mean of so many `pixels`; with none it is left out."""
    with np.errstate(all="ignore"):
        return _fit(np.where(pixels > 0, signal, 0.0), pixels, noise)


def _fit(y: Floats, pixels: Floats, noise: TraceNoise) -> TraceFits:
    used, frame = pixels > 0, np.arange(y.shape[1])
    first, last = used.argmax(axis=1), y.shape[1] - 1 - used[:, ::-1].argmax(axis=1)
    step = 2 / np.maximum(last - first, 1)
    tau = np.clip((frame - first[:, None]) * step[:, None] - 1, -1, 1)
    floor = noise.at_plateau + 1e-6 * np.square(noise.gain)

    def weights(mean: Floats) -> Floats:
        return np.asarray(pixels / (noise.gain * np.maximum(mean, 0) + floor))

    level = np.sum(y * pixels, axis=1) / pixels.sum(axis=1)
    level_error = weights(level[:, None]).sum(axis=1) ** -0.5
    lit = (level > LIT * level_error * noise.known) & (used.sum(axis=1) >= FEWEST_SAMPLES)
    eta, slope = np.log(np.where(lit, level, 1.0)), np.zeros(len(y))
    for _ in range(_ITERATIONS):
        mean = np.exp(eta[:, None] + slope[:, None] * tau)
        change = _projection(mean, weights(mean), tau, 2) @ (y - mean)[..., None]
        change = np.nan_to_num(change[..., 0]) * lit[:, None]
        change /= np.maximum(np.abs(change).sum(axis=1, keepdims=True), 1)
        eta, slope = eta + change[:, 0], np.clip(slope + change[:, 1], -STEEPEST, STEEPEST)
        if np.abs(change).max(initial=0) < 1e-6:
            break
    mean = np.exp(eta[:, None] + slope[:, None] * tau)
    weight, miss = weights(mean), (y - mean) * used
    variance = np.where(used, 1 / weight, 0.0)

    # Polynomial factors on the exponential show whether the trace bends, and where its ends lie.
    most = int(np.clip(y.shape[1] // _SAMPLES_A_TERM, 4, _MOST_TERMS))
    line, cubic, flexible = (_projection(mean, weight, tau, terms) for terms in (2, 4, most))
    bend, shape = ((rows @ miss[..., None])[..., 0] for rows in (cubic, flexible))
    bent, followed = (mean * polyval(tau.T, x.T, tensor=False).T * used for x in (bend, shape))
    dispersion, slow = _scatter((miss - followed) * np.sqrt(weight), used, most, noise.known)
    scale = dispersion * slow
    bends = variance_score(np.sum(weight * bent**2, axis=1) / (2 * scale), 2) > _CLEARLY
    bends &= used.sum(axis=1) > 2 * FEWEST_SAMPLES

    def error(rows: Floats, shape: Floats) -> Floats:
        """Of a linear function of the samples: noise, the plateau, and the trace's `shape`."""
        own = scale * np.sum(rows**2 * variance, axis=1)
        return np.asarray(np.sqrt(own + (noise.plateau_error * rows.sum(axis=1)) ** 2 + shape**2))

    # Where it bends, the rate differs by this much between the middle and either half.
    rate_error = step * error(line[:, 1], bends * np.hypot(bend[:, 2], 0.75 * bend[:, 3]))
    origin, powers = -1 - step, (-1.0) ** np.arange(4)
    amplitude = np.exp(eta + slope * origin)
    start_error = error(line[:, 0] + origin[:, None] * line[:, 1], bends * (bend @ powers))
    ends = np.array([[-1.0], [1.0]]) ** np.arange(most)
    (early, late), (early_rows, late_rows) = (
        np.maximum(1 + ends @ shape.T, 1e-9),
        (ends @ flexible).transpose(1, 0, 2),
    )
    left = np.exp(2 * slope) * np.where(bends, late / early, 1.0)
    fall_rows = np.where(
        bends[:, None], late_rows / late[:, None] - early_rows / early[:, None], 2 * line[:, 1]
    )
    by_cubic = (1 + bend.sum(axis=1)) / (1 + bend @ powers)
    left_error = left * error(fall_rows, bends * (by_cubic * early / late - 1) / 2)

    def where_lit(values: Floats, otherwise: Floats | float = np.nan) -> Floats:
        return np.where(lit, values, otherwise)

    return TraceFits(
        where_lit(amplitude, level),
        where_lit(amplitude * start_error, np.hypot(level_error, noise.plateau_error)),
        where_lit(0.0 - slope * step),
        where_lit(rate_error),
        where_lit(1 - left),
        where_lit(left_error),
        lit & ~bends & (slow == 1),
        where_lit(dispersion, 1.0),
    )


def _projection(mean: Floats, weight: Floats, tau: Floats, terms: int) -> Floats:
    """(traces, terms, frames): how a polynomial in the logarithm moves with each sample."""
    design = mean[:, None] * np.cumprod(np.stack([tau**0, *[tau] * (terms - 1)], axis=1), axis=1)
    weighted = np.nan_to_num(design * weight[:, None])
    information = weighted @ design.transpose(0, 2, 1)
    ridge = (1e-12 * information[:, :1, :1] + 1e-200) * np.eye(terms)
    return np.asarray(
        np.linalg.inv(np.nan_to_num(information) + np.nan_to_num(ridge, nan=1.0)) @ weighted
    )


def _scatter(z: Floats, used: Bools, terms: int, known: bool) -> tuple[Floats, Floats]:
    """Of standardised residuals: their variance and the factor for their serial correlation.
    Each is one unless it is clearly more."""
    freedom = np.maximum(used.sum(axis=1) - terms, 1)
    squares = np.sum(z**2, axis=1)
    dispersion = np.maximum(squares / freedom, 1e-30)
    if known:
        dispersion = np.where(variance_score(dispersion, freedom) > _CLEARLY, dispersion, 1.0)
    lag = np.sum(z[:, 1:] * z[:, :-1], axis=1) / np.maximum(squares, freedom * dispersion)
    lag = np.where(lag * np.sqrt(freedom) > _CLEARLY, np.minimum(lag, _SLOWEST), 0.0)
    return dispersion, (1 + lag) / (1 - lag)
