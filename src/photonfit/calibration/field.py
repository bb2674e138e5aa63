"""How much the whole field bleaches."""

import math

import numpy as np

from photonfit.calibration.budget import Values
from photonfit.calibration.decay.model import Model
from photonfit.calibration.decay.pixels import PixelChecks
from photonfit.calibration.decay.trace import TraceNoise, fit_traces
from photonfit.calibration.result import UNKNOWN_HALF_LIFE, UNKNOWN_SHARE
from photonfit.estimate import Estimate, around

_WIDEST = 0.6
"""A wider interval of the share says nothing."""


def field_bleaching(checks: PixelChecks, model: Model, values: Values) -> tuple[Estimate, Estimate]:
    """The share that is lost and the half-life in frames, from the frames' mean counts."""
    sums, pixels = np.asarray(checks.field)[:, None]
    known = values.detector.gain.status != "undetermined"
    noise = TraceNoise(
        values.detector.gain.value, model.plateau_variance, values.plateau_error, known
    )
    fits = fit_traces(sums / pixels - model.plateau, pixels * model.time.weight, noise)
    share, rate = (
        around(fits.bleached[0], fits.bleached_error[0]),
        around(fits.rate[0], fits.rate_error[0]),
    )
    if not math.isfinite(share.error + rate.error):
        return UNKNOWN_SHARE, UNKNOWN_HALF_LIFE
    told = share.interval[1] - share.interval[0] < _WIDEST
    value, longest, shortest = (
        math.log(2) / k if k > 0 else math.inf for k in (rate.value, *rate.interval)
    )
    return (
        Estimate(
            share.value,
            math.nan,
            (share.interval[0], min(share.interval[1], 1.0)),
            "measured" if told else "undetermined",
        ),
        Estimate(
            value,
            math.nan,
            (shortest, longest),
            "measured" if told and longest < math.inf else "undetermined",
        ),
    )
