"""From the pixels' fits to maps of brightness and rate with their errors."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from photonfit.blocks import Job
from photonfit.calibration.decay.state import (
    AMPLITUDE,
    AMPLITUDE_BY,
    COVARIANCE,
    GAIN,
    SLOPE,
    SLOPE_BY,
    VAR_AMPLITUDE,
    VAR_SLOPE,
)
from photonfit.calibration.decay.timeline import Timeline
from photonfit.calibration.result import LeftOut
from photonfit.inputs import Bools, Floats, Indices

_LEAST_KEPT = 0.3
"""A straight line must not take a lit pixel through zero, so it keeps this share of its light."""


class PixelFits(NamedTuple):
    """The fits of some pixels."""

    indices: Indices
    """Flat."""
    state: Floats
    reason: NDArray[np.uint8]
    """Why each is left out."""
    lit: Bools
    """Which of them have a rate."""


@dataclass(frozen=True)
class Maps:
    """The arrays of a `Calibration`."""

    brightness: Floats
    rate: Floats
    brightness_error: Floats
    rate_error: Floats
    rate_noise: Floats
    left_out: NDArray[np.uint8]

    @classmethod
    def blank(cls, shape: tuple[int, ...]) -> "Maps":
        """With every pixel masked."""
        u, k, u_error, k_error, k_noise = np.full((5, *shape), np.nan)
        return cls(u, k, u_error, k_error, k_noise, np.full(shape, LeftOut.MASKED, np.uint8))

    def fill(self, pixels: Indices | slice, values: Floats, reason: NDArray[np.uint8]) -> None:
        """Enter what `convert` gave for the pixels with these flat indices."""
        for target, found in zip(vars(self).values(), (*values, reason), strict=True):
            target.reshape(-1)[pixels] = found


def make_maps(
    parts: Iterable[PixelFits],
    shape: tuple[int, ...],
    time: Timeline,
    change: Floats,
    gain: float,
    covariance: Floats,
    job: Job,
) -> Maps:
    """The pixels' fits, moved on by a last `change` of ψ, whose covariance adds to their errors."""
    maps = Maps.blank(shape)
    for indices, state, reason, lit in parts:
        job.report(0.0)
        maps.fill(indices, convert(state, lit, time, change, gain, covariance), reason)
    return maps


@np.errstate(all="ignore")
def convert(
    state: Floats,
    lit: Bools,
    time: Timeline,
    change: Floats,
    gain: float,
    covariance: Floats,
    half_width: float = 0.0,
) -> Floats:
    """Rows of brightness, rate, their errors, and the rate's error for a known detector.

    A fit to bins that reach `half_width` to either side in τ has the mean of its decay over a bin
    as its amplitude, which is sinh(x)/x times too much for x = slope · half_width.
    """
    state = np.ascontiguousarray(state.T)
    amplitude_by, slope_by = state[AMPLITUDE_BY:SLOPE_BY], state[SLOPE_BY:]
    amplitude, slope = state[AMPLITUDE], state[SLOPE]
    if change.any():
        moved = amplitude + change @ amplitude_by
        moved = np.where(lit, np.maximum(moved, _LEAST_KEPT * amplitude), moved)
        amplitude, slope = moved, slope + np.where(lit, change @ slope_by * amplitude / moved, 0)
    scale, arm = np.exp(slope * time.origin) / gain, np.asarray(time.origin)
    if half_width:
        x = np.where(np.abs(slope) < 1e-5, 1e-5, slope) * half_width
        scale, arm = scale * x / np.sinh(x), arm - half_width * (1 / np.tanh(x) - 1 / x)
    brightness = amplitude * scale
    lever, spread = brightness * arm, scale**2 * state[VAR_AMPLITUDE]
    by_slope = lever * (2 * scale * state[COVARIANCE] + lever * state[VAR_SLOPE])
    spread += np.where(lit & (spread < np.inf), by_slope, 0)
    by = scale * amplitude_by + lever * slope_by
    by[GAIN] -= brightness / gain
    spread += np.einsum("js,js->s", by, covariance @ by)
    slope_spread = state[VAR_SLOPE] + np.einsum("js,js->s", slope_by, covariance @ slope_by)
    step = np.where(lit, time.step, np.nan)
    rate_error, rate_noise = np.sqrt(slope_spread) * step, np.sqrt(state[VAR_SLOPE]) * step
    return np.array(
        [np.maximum(brightness, 0), 0.0 - slope * step, np.sqrt(spread), rate_error, rate_noise]
    )
