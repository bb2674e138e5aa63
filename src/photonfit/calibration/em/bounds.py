"""Cramér-Rao bounds for a scene and a detector."""

import math
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from photonfit.blocks import Job, ProgressCallback, serial_blas, spans
from photonfit.calibration.decay.model import Model
from photonfit.calibration.decay.state import AMPLITUDE, COLUMNS, SHARED, SLOPE, STEEPEST
from photonfit.calibration.decay.timeline import Timeline
from photonfit.calibration.em import information
from photonfit.calibration.em.statistics import inverse
from photonfit.calibration.em.tables import MOST_PHOTONS, is_tractable, published_tables
from photonfit.calibration.maps import convert
from photonfit.detector import Detector, as_detector, scene
from photonfit.errors import InputError
from photonfit.inputs import Floats, one_of, whole

_NAMES = ("gain", "offset", "read_noise")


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
    u, k = scene(brightness, rate)
    frames, detector = whole(frames, "frames", at_least=3), as_detector(detector)
    held = {
        one_of(name, "known", _NAMES) for name in ([known] if isinstance(known, str) else known)
    }
    free = np.array([name not in held for name in _NAMES] + [False, False])
    time = Timeline.of(np.ones(frames, bool))
    lit, slope = u.ravel() > 0, -k.ravel() / time.step
    if not lit.any() or np.abs(slope).max() > STEEPEST:
        raise InputError(
            f"The scene needs some brightness, and rates within ±{STEEPEST * time.step:.3g} per "
            f"frame; it has up to {u.max():g} photons and a rate of {np.abs(k).max():g}."
        )
    state = np.full((u.size, COLUMNS), np.nan)
    state[:, AMPLITUDE], state[:, SLOPE] = (
        detector.gain * u.ravel() * np.exp(-slope * time.origin),
        slope,
    )
    peak = float(np.max(state[:, AMPLITUDE] * np.exp(np.abs(slope)))) / detector.gain
    model = Model(
        detector.gain, detector.offset, detector.read_variance, time, photons=max(peak, 1.0)
    )
    if not is_tractable(model):
        raise InputError(
            "The bounds need a read noise between 0.001 and 1,000 times the gain and fewer than "
            f"{MOST_PHOTONS:g} photons, not {detector.read_noise / detector.gain:g} times and "
            f"{peak:g}."
        )
    _, table = published_tables(model, model.photons)

    def block(part: slice) -> Floats:
        sums, no_gaps = np.zeros(information.SUMS), np.zeros(part.stop - part.start, bool)
        shared = (time, table, model.gain, 0.0, bool(decay), 0.0)
        information.inform(np.empty((0, 0)), lit[part], no_gaps, *shared, state[part], sums)
        return sums

    job = Job.create(workers, progress).part("Computing the bounds")
    sums = np.sum(job.map(block, spans(u.size, 2**14)), axis=0)
    covariance = inverse(information.information_of(sums), free)
    if covariance is None:
        variances, errors = np.full(SHARED, math.inf), np.full((5, u.size), math.inf)
    else:
        variances = covariance.diagonal()
        errors = convert(state, lit, model.time, np.zeros(SHARED), model.gain, covariance)
    gain, offset, variance, *_ = map(float, np.where(free, variances, math.nan))
    maps = np.where(lit, errors[2:4] ** 2, np.nan).reshape(2, *u.shape)
    return Bounds(gain, offset, variance / (4 * model.variance), variance, maps[0], maps[1])
