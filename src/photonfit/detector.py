"""The detector: counts to photons and back, and simulated recordings."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from photonfit.errors import InputError
from photonfit.inputs import (
    LARGEST_VALUE,
    Array,
    Floats,
    as_array,
    number,
    one_of,
    require_memory,
    whole,
)


@dataclass(frozen=True)
class Detector:
    """A linear detector: counts = gain · photons + offset + Gaussian read noise.

    Parameters
    ----------
    gain
        ADU per detected photon.
    offset
        The counts without light, in ADU.
    read_noise
        One standard deviation, in ADU.
    line_correlation
        That of the photon noise with the next pixels along the line, for an amplifier that spreads
        each photon over several.
    line_axis
        The axis of that line: "X", or "Y" where the camera or the file is turned.

    Examples
    --------
    >>> Detector(gain=2.0, offset=100.0, read_noise=3.0).to_photons([100, 120])
    array([ 0., 10.])
    """

    gain: float
    offset: float = 0.0
    read_noise: float = 0.0
    line_correlation: tuple[float, ...] = ()
    line_axis: str = "X"

    def __post_init__(self) -> None:
        object.__setattr__(self, "gain", number(self.gain, "gain", above=0))
        object.__setattr__(self, "offset", number(self.offset, "offset"))
        object.__setattr__(self, "read_noise", number(self.read_noise, "read_noise", at_least=0))
        given: Any = self.line_correlation
        lags = tuple(number(x, "line_correlation") for x in (given if np.ndim(given) else [given]))
        if any(abs(x) >= 1 for x in lags) or sum(lags) <= -0.5:
            raise InputError(
                f"line_correlation must lie between -1 and 1 and sum to more than -0.5, not {lags}."
            )
        object.__setattr__(self, "line_correlation", lags)
        one_of(self.line_axis, "line_axis", ("X", "Y"))

    def __repr__(self) -> str:
        shown = f"gain={self.gain!r}, offset={self.offset!r}, read_noise={self.read_noise!r}"
        if self.line_correlation:
            shown += f", line_correlation={self.line_correlation!r}"
        if self.line_axis != "X":
            shown += f", line_axis={self.line_axis!r}"
        return f"Detector({shown})"

    @property
    def pixel_gain(self) -> float:
        """The slope of one pixel's variance against its mean: less than the gain if it shares
        its photons with its neighbours."""
        return self.gain / (1 + 2 * sum(self.line_correlation))

    @property
    def read_variance(self) -> float:
        """The variance of the read noise, in ADU²."""
        return self.read_noise**2

    def to_photons(self, counts: ArrayLike) -> Array:
        """Convert counts to photons: (counts − offset) / gain.

        Parameters
        ----------
        counts
            In ADU.

        Returns
        -------
        array
            Detected photons. Never clipped: read noise makes some values negative.

        Examples
        --------
        >>> Detector(2.0, 100.0).to_photons([98, 120])
        array([-1., 10.])
        """
        return (_floating(counts, "counts") - self.offset) / self.gain

    def to_counts(self, photons: ArrayLike) -> Array:
        """Convert photons to the mean counts that they give.

        Parameters
        ----------
        photons
            Detected photons.

        Returns
        -------
        array
            gain · photons + offset, in ADU.

        Examples
        --------
        >>> Detector(2.0, 100.0).to_counts([0, 10])
        array([100., 120.])
        """
        return _floating(photons, "photons") * self.gain + self.offset

    def variance(self, mean: ArrayLike) -> Array:
        """Predict the variance of one pixel's counts from their mean.

        Parameters
        ----------
        mean
            In ADU. A mean below the offset counts as no light.

        Returns
        -------
        array
            Photon noise plus read noise, in ADU².

        Examples
        --------
        >>> Detector(2.0, 100.0, 3.0).variance([100, 120])
        array([ 9., 49.])
        """
        signal = _floating(mean, "mean") - self.offset
        return self.pixel_gain * np.maximum(signal, 0) + self.read_variance


def as_detector(detector: object) -> Detector:
    """The `detector` option of a tool: a Detector, a calibration, or None for photon counts."""
    if detector is None:
        return Detector(gain=1.0)
    found = getattr(detector, "detector", detector)
    if not isinstance(found, Detector):
        raise InputError(
            f"detector must be a Detector or a calibration, not {type(detector).__name__}. "
            "Open a saved one with photonfit.load."
        )
    return found


def in_words(detector: Detector) -> str:
    """Write gain, offset and read noise with their units."""
    return (
        f"gain {detector.gain:.5g} ADU/photon, offset {detector.offset:.5g} ADU, "
        f"read noise {detector.read_noise:.5g} ADU"
    )


def scene(brightness: ArrayLike, rate: ArrayLike) -> tuple[Floats, Floats]:
    """Checked maps of brightness and rate of one shape. A NaN rate counts as no bleaching."""
    u = np.asarray(as_array(brightness, "brightness"), dtype=np.float64)
    k = np.asarray(as_array(rate, "rate"), dtype=np.float64)
    try:
        u, k = np.broadcast_arrays(u, np.where(np.isnan(k), 0.0, k))
    except ValueError:
        raise InputError(
            f"brightness has shape {u.shape} and rate has shape {k.shape}. Give matching maps."
        ) from None
    if not (np.isfinite(u).all() and u.min() >= 0):
        raise InputError(
            f"brightness must be finite and not negative; it spans {u.min():g} to {u.max():g}."
        )
    if not np.isfinite(k).all():
        raise InputError("rate must be finite.")
    return u, k


def simulate(
    brightness: ArrayLike,
    rate: ArrayLike,
    frames: int,
    detector: Detector,
    rng: int | np.random.Generator | None = None,
) -> Floats:
    """Simulate a bleaching series.

    Frame t = 1, 2, ... holds gain · Poisson(brightness · exp(−rate · t)) + offset + read noise,
    the model of Jezierska and others [1]_.

    Parameters
    ----------
    brightness
        Photons per frame at t = 0, for each pixel.
    rate
        Bleaching per frame. It is broadcast against `brightness`.
    frames
        The length of the series.
    detector
        Gives the gain, offset and read noise. Its correlation along the line is not simulated.
    rng
        A seed or a NumPy generator.

    Returns
    -------
    ndarray
        float64, in ADU, time first, neither rounded nor clipped.

    References
    ----------
    .. [1] A. Jezierska, C. Chaux, J.-C. Pesquet, H. Talbot and G. Engler, "An EM approach for
       time-variant Poisson-Gaussian model parameter estimation", IEEE Transactions on Signal
       Processing 62, 17 (2014). https://doi.org/10.1109/TSP.2013.2283839

    Examples
    --------
    >>> simulate([[5.0, 50.0]], 0.01, 30, Detector(2.2, 100.0, 3.0), rng=0).shape
    (30, 1, 2)
    """
    u, k = scene(brightness, rate)
    frames, detector = whole(frames, "frames"), as_detector(detector)
    require_memory(8.0 * frames * u.size, "This simulation", "Use fewer frames or pixels.")
    if np.max(np.log(u + 1e-300) - np.minimum(k, frames * k)) > np.log(LARGEST_VALUE):
        raise InputError(
            f"The brightness would pass {LARGEST_VALUE:g} photons. Lower it, or raise the rate."
        )
    generator = np.random.default_rng(rng)
    stack = np.empty((frames, *u.shape))
    for t in range(frames):
        photons = generator.poisson(u * np.exp(-k * (t + 1)))
        noise = generator.normal(detector.offset, detector.read_noise, u.shape)
        stack[t] = detector.gain * photons + noise
    return stack


def _floating(data: Any, name: str) -> Array:
    """Convert to floats, since unsigned counts would wrap around when the offset is taken off."""
    array = as_array(data, name)
    return array.astype(np.result_type(array.dtype, np.float32), copy=False)
