"""Put back the variance that clipping took, and leave out the bins that lost too much."""

import math
from dataclasses import replace

import numpy as np

from photonfit.inputs import Bools, Floats
from photonfit.noise.bins import Curve
from photonfit.noise.curves import CumulantCurves
from photonfit.noise.digitiser import Digitiser
from photonfit.noise.transfer import Transfer, regress

_LARGEST_LOSSES = (0.005, 0.03, 0.2)
"""The shares of its variance that a bin may have lost. That with the best slope is used."""
_FEWEST_BINS = 4
"""So many bins are kept however much they lost."""
_TAIL_DEPTH = 0.45
"""How far beyond a cut in a Gaussian's tail its samples lie, in standard deviations."""
_RESTORED_ERROR = 0.5
"""The relative error of what is put back."""


def clipping_loss(curves: CumulantCurves, digitiser: Digitiser) -> Floats:
    """Return the variance that each bin lost to clipping, as a share of what it has left.

    A share f of the samples, moved by d toward a mean that is m away, takes f·d·2m off it.
    """
    curve = next(iter(curves.second.values()))
    level = curve.level[0]
    variance = np.maximum(curve.value[0], 1e-100)
    tail = _TAIL_DEPTH * np.sqrt(variance)
    loss = np.zeros(len(level))
    for share, code, depth in (
        (curves.at_low, digitiser.low, np.minimum(tail, digitiser.depth)),
        (curves.at_high, digitiser.high, tail),
    ):
        if math.isfinite(code):
            loss += 2 * share * depth * (np.abs(level - code) + depth) / variance
    return loss


def restored(curve: Curve, loss: Floats) -> Curve:
    """Return a curve of the variance with its loss put back."""
    return replace(curve, values=curve.values * (1 + loss))


def unclipped_bins(curve: Curve, loss: Floats) -> tuple[Bools, float]:
    """Return the bins that give the best slope, and the relative error that clipping leaves."""
    if loss.max() == 0:
        return np.ones(len(loss), bool), 0.0
    always_allowed = np.sort(loss[curve.count > 0])[:_FEWEST_BINS][-1]
    choices = []
    errors = []
    for largest in _LARGEST_LOSSES:
        usable = loss <= max(largest, always_allowed)
        line = Transfer.of(restored(curve, loss), usable).line()
        error = _RESTORED_ERROR * abs(regress(curve, line.weights).slope - line.slope)
        choices.append((usable, error / line.slope if line.determined else 0.0))
        errors.append(math.hypot(line.slope_error, error))
    return choices[int(np.argmin(errors))]
