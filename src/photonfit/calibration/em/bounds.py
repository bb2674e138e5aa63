"""Cramér-Rao bounds for a scene and a detector."""

import math
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from photonfit.blocks import Job, ProgressCallback, serial_blas, spans
from photonfit.calibration.decay.model import Model
from photonfit.calibration.decay.state import (
    AMPLITUDE,
    COLUMNS,
    GAIN,
    OFFSET,
    SHARED,
    SLOPE,
    STEEPEST,
    VARIANCE,
)
from photonfit.calibration.decay.timeline import Timeline
from photonfit.calibration.em import information
from photonfit.calibration.em.statistics import inverse
from photonfit.calibration.em.tables import MOST_PHOTONS, is_tractable, published_tables
from photonfit.calibration.maps import convert
from photonfit.detector import Detector, as_detector, scene
from photonfit.errors import InputError
from photonfit.inputs import Bools, Floats, one_of, whole

_PLACES = {"gain": GAIN, "offset": OFFSET, "read_noise": VARIANCE}
_BLOCK_PIXELS = 2**14
"""A block of so many pixels takes a few milliseconds, so that progress is smooth."""


@dataclass(frozen=True, eq=False)
class Bounds:
    """The least variances that unbiased estimates can have, as `cramer_rao` returns them.

    These are the Cramér-Rao bounds of Jezierska and others [1]_. Take the root for an error bar.

    Attributes
    ----------
    gain, offset, read_noise, read_variance : float
        In the square of each value's unit. NaN for a known value, infinite if the scene cannot
        tell the values apart.
    brightness, rate : ndarray
        Maps. NaN where the brightness is zero.

    References
    ----------
    .. [1] A. Jezierska, C. Chaux, J.-C. Pesquet, H. Talbot and G. Engler, "An EM approach for
       time-variant Poisson-Gaussian model parameter estimation", IEEE Transactions on Signal
       Processing 62, 17 (2014). https://doi.org/10.1109/TSP.2013.2283839

    Examples
    --------
    >>> bounds = cramer_rao([20, 80], 0.01, 200, Detector(2, 100, 3), known=["offset"])
    >>> bounds.offset, bounds.rate.shape
    (nan, (2,))
    """

    gain: float
    offset: float
    read_noise: float
    read_variance: float
    brightness: Floats
    rate: Floats


@serial_blas()
def cramer_rao(
    brightness: ArrayLike,
    rate: ArrayLike,
    frames: int,
    detector: Detector,
    *,
    known: Collection[str] = (),
    decay: bool = True,
    workers: int | None = None,
    progress: ProgressCallback | None = None,
) -> Bounds:
    """Say how well a planned series could be fitted.

    These are the Cramér-Rao bounds [1]_ for the series that `simulate` would make.

    Parameters
    ----------
    brightness
        Photons per frame at t = 0, for each pixel.
    rate
        Bleaching per frame. It is broadcast against `brightness`.
    frames
        The length of the series, at least 3.
    detector
        Gives the gain, offset and read noise.
    known
        Any of "gain", "offset" and "read_noise" that need not be estimated.
    decay
        False if the rates are known too.
    workers, progress
        The number of threads, and a function that is called with each `Progress`.

    Returns
    -------
    Bounds
        Variances of the detector values, and of each pixel's brightness and rate.

    References
    ----------
    .. [1] A. Jezierska, C. Chaux, J.-C. Pesquet, H. Talbot and G. Engler, "An EM approach for
       time-variant Poisson-Gaussian model parameter estimation", IEEE Transactions on Signal
       Processing 62, 17 (2014). https://doi.org/10.1109/TSP.2013.2283839

    Examples
    --------
    >>> bounds = cramer_rao(np.linspace(5, 150, 200), 0.005, 200, Detector(5.0, 150.0, 31.6))
    >>> round(bounds.gain**0.5, 1)
    0.1
    """
    brightness, rate = scene(brightness, rate)
    time = Timeline.of(np.ones(whole(frames, "frames", at_least=3), bool))
    detector = as_detector(detector)
    free = _free_values(known)
    state = _true_state(brightness.ravel(), rate.ravel(), time, detector.gain)
    model = _true_model(state, time, detector, bool(decay))
    lit = brightness.ravel() > 0

    job = Job.create(workers, progress).part("Computing the bounds")
    covariance = inverse(_information(state, lit, model, job), free)
    if covariance is None:
        variances = np.full(SHARED, math.inf)
        brightness_error = rate_error = np.full(len(lit), math.inf)
    else:
        variances = covariance.diagonal()
        pixels = convert(state, lit, time, np.zeros(SHARED), model.gain, covariance)
        brightness_error = pixels.brightness_error
        rate_error = pixels.rate_error
    variances = np.where(free, variances, math.nan)
    return Bounds(
        gain=float(variances[GAIN]),
        offset=float(variances[OFFSET]),
        read_noise=float(variances[VARIANCE]) / (4 * model.variance),
        read_variance=float(variances[VARIANCE]),
        brightness=np.where(lit, brightness_error**2, np.nan).reshape(brightness.shape),
        rate=np.where(lit, rate_error**2, np.nan).reshape(brightness.shape),
    )


def _free_values(known: Collection[str]) -> Bools:
    """Return which values of ψ are estimated. The published model has no F² and no background."""
    if isinstance(known, str):
        known = [known]
    held = {one_of(name, "known", tuple(_PLACES)) for name in known}
    free = np.zeros(SHARED, bool)
    for name, place in _PLACES.items():
        free[place] = name not in held
    return free


def _true_state(brightness: Floats, rate: Floats, time: Timeline, gain: float) -> Floats:
    """Return the amplitudes and slopes of a scene, as a fit without error would find them."""
    slope = -rate / time.step
    if not (brightness > 0).any() or np.abs(slope).max() > STEEPEST:
        raise InputError(
            f"The scene needs some brightness, and rates within ±{STEEPEST * time.step:.3g} per "
            f"frame; it has up to {brightness.max():g} photons and a rate of "
            f"{np.abs(rate).max():g}."
        )
    state = np.full((len(brightness), COLUMNS), np.nan)
    state[:, AMPLITUDE] = gain * brightness * np.exp(-slope * time.origin)
    state[:, SLOPE] = slope
    return state


def _true_model(state: Floats, time: Timeline, detector: Detector, decay: bool) -> Model:
    """Return the published model of a detector, if its likelihood can be computed for the scene."""
    peak = float(np.max(state[:, AMPLITUDE] * np.exp(np.abs(state[:, SLOPE])))) / detector.gain
    model = Model(
        gain=detector.gain,
        offset=detector.offset,
        variance=detector.read_variance,
        time=time,
        decay=decay,
        photons=max(peak, 1.0),
    )
    if not is_tractable(model):
        raise InputError(
            "The bounds need a read noise between 0.001 and 1,000 times the gain and fewer than "
            f"{MOST_PHOTONS:g} photons, not {detector.read_noise / detector.gain:g} times and "
            f"{peak:g}."
        )
    return model


def _information(state: Floats, lit: Bools, model: Model, job: Job) -> Floats:
    """Return the information about ψ (methods.md, equation 6), and fill in the pixels' errors."""
    _, table = published_tables(model, model.photons)

    def sum_block(part: slice) -> Floats:
        sums = np.zeros(information.SUMS)
        information.inform(
            rows=np.empty((0, 0)),  # they would only be read for their gaps
            which=lit[part],
            gaps=np.zeros(part.stop - part.start, bool),
            time=model.time,
            table=table,
            gain=model.gain,
            background=0.0,
            decay=model.decay,
            least=0.0,
            state=state[part],
            sums=sums,
        )
        return sums

    blocks = job.map(sum_block, spans(len(state), _BLOCK_PIXELS))
    return information.information_of(np.sum(blocks, axis=0))
