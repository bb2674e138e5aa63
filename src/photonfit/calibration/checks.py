"""Tests of the model from the sums over the pixels that are used.

With millions of samples every test rejects, so an effect counts only if it is both significant and
large enough to matter.
"""

import math

import numpy as np

from photonfit.calibration.result import LeftOut
from photonfit.calibration.tally import Tally


def slow_share(tally: Tally) -> float:
    """The share of the variance that is correlated in time; zero unless it counts."""
    if tally.samples == 0:
        return 0.0
    share, frames = tally.lag / tally.samples, tally.samples / tally.used
    return share if share > 0.003 + (2 / frames) ** 2 + 4 / math.sqrt(tally.samples) else 0.0


def skewness_ratio(tally: Tally) -> float:
    """The third cumulant as a multiple of an ideal detector's; one unless it counts."""
    n, x, xx, y, xy = tally.skew
    if n == 0 or (spread := xx - x * x / n) <= 1e-9 * xx:
        return 1.0
    frames = tally.samples / tally.used
    # Fitting two values to a pixel takes some of the skew out of its residuals.
    ratio = (xy - x * y / n) / spread / (1 - 2 / frames) ** 3
    return ratio if abs(ratio - 1) > 0.05 + 3 / frames + 5 / math.sqrt(spread) else 1.0


def offset_without_shape(tally: Tally) -> tuple[float, float]:
    """How the offset changes if all decays may also share a curvature of their own.

    Returns that change and its standard error.
    """
    own, both, bend = tally.bend_information
    if not (own > 0 and own * bend - both * both > 1e-9 * own * bend):
        return 0.0, math.inf
    row = np.array([bend, -both]) / (own * bend - both * both)
    variance = max(row[0], row @ tally.bend_scatter @ row)
    return float(row @ tally.bend_score), math.sqrt(variance)


def many(tally: Tally, reason: LeftOut, share: float) -> bool:
    """Whether more pixels were left out for a reason than chance or a trifle would explain."""
    return bool(tally.reasons[reason] >= 3 + share * tally.lit + 5e-5 * examined(tally))


def examined(tally: Tally) -> float:
    """The number of pixels inside the mask."""
    return float(tally.reasons.sum() - tally.reasons[LeftOut.MASKED])


def mostly_left_out(tally: Tally) -> bool:
    """Whether the pixels that remain are too few to stand for the lit ones."""
    return tally.used < max(0.5 * (tally.lit - tally.reasons[LeftOut.DIM]), 1)


def blur_factor(correlations: list[float]) -> float:
    """How much smoothing with these correlations between neighbours lowers the variance."""
    lags = np.arange(1, 30) ** 2
    return math.prod(1 + 2.3 * float(np.sum(rho**lags)) for rho in correlations if rho > 0)
