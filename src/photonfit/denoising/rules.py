"""Hirakawa and Wolfe's rules for shrinking a Skellam difference y with sum t, and their risk."""

import math
from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np

from photonfit.denoising.haar import Band, Singles
from photonfit.denoising.posterior import posterior_mean, posterior_table

Estimator: TypeAlias = Callable[[Singles, Singles], Singles]

POWERS = {"threshold": 0.0, "scaled-threshold": 1.0, "haar-fisz": 0.5}
"""The soft thresholds τ·t^power."""
RULES = ("bayes", "linear", "bayes-threshold", "piecewise-linear", *POWERS)
SAMPLES = 50_000
"""A parameter is fitted to about this many coefficients of a band."""


def risk(estimate: Estimator, y: Singles, t: Singles) -> float:
    """An unbiased estimate of the mean of (estimate(y, t) − x)², where x is the mean of y.

    With θ = estimate − y it is θ² + t + 2yθ − (t + y)·θ(y − 1, t − 1) + (t − y)·θ(y + 1, t − 1).
    """
    here = estimate(y, t) - y
    down, up = (estimate(y + step, t - 1) - (y + step) for step in (-1, 1))
    terms = here * here + t + y * (2 * here - down - up) + t * (up - down)
    return float(terms.mean(dtype=np.float64))


def estimator(rule: str, spread: float, level: float, prior: str) -> Estimator:
    """A rule for a band whose signal has the deviation σx = `spread` and whose mean sum is `level`.

    The three plain thresholds take their τ from σx too: at t = `level` each is √2·t/σx.
    """
    if rule == "linear":
        return lambda y, t: y * spread**2 / (np.maximum(t, 0) + spread**2)
    if rule == "bayes":
        return partial(posterior_mean, posterior_table(spread, prior))
    power = POWERS.get(rule, 1.0)
    tau = math.sqrt(2) / spread * math.pow(level, 1 - power)
    table = posterior_table(spread, "laplace") if rule == "piecewise-linear" else None

    def soft(y: Singles, t: Singles) -> Singles:
        size = np.abs(y)
        least = 0 if table is None else size * posterior_mean(table, np.ones_like(y), t)
        return np.asarray(np.copysign(np.maximum(size - tau * np.maximum(t, 0) ** power, least), y))

    return soft


def shrink_band(
    rule: str, tuning: str, prior: str, band: Band, fitted: tuple[float, float] | None
) -> tuple[Singles, tuple[float, float]]:
    """A `haar.Rule`, once its first three arguments are given."""
    if fitted is None:
        fitted = _fit(rule, tuning, prior, band)
    return estimator(rule, *fitted, prior)(band.y, band.t) - band.y, fitted


def _fit(rule: str, tuning: str, prior: str, band: Band) -> tuple[float, float]:
    """Fit a band: the deviation σx of its signal, and its mean sum."""
    level = max(float(band.t.mean(dtype=np.float64)), 1e-6)
    noise = math.sqrt(level)
    if tuning == "moments":
        variance = float(np.square(band.y).mean(dtype=np.float64)) - level
        return math.sqrt(max(variance, 1e-4 * level)), level
    y, t = (array.ravel()[:: array.size // SAMPLES | 1].copy() for array in (band.y, band.t))

    def cost(octaves: float) -> float:
        return risk(estimator(rule, noise * 2**octaves, level, prior), y, t)

    # The risk of a threshold on whole numbers is jagged, so search a grid and then refine it.
    best = min((-5, -3, -2, -1, 0, 1, 2, 3, 4, 6, 9), key=cost) + 0.0
    for step in (0.5, 0.25, 0.125):
        best = min((best - step, best, best + step), key=cost)
    return noise * math.pow(2, best), level
