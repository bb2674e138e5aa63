"""Fit the photon-transfer curve, variance = slope · (level − zero), where the levels follow it."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import optimize

from photonfit.inputs import Bools, Floats
from photonfit.noise import band
from photonfit.noise.bins import Curve, error

Point = tuple[float, float]
"""A level in ADU, and the cumulant there."""

LEAST_VARIANCE = 0.05
"""In photons². Without this floor, one photon in the dark would be an outlier."""
LARGEST_ERROR = 0.2
"""With a larger relative error, a slope is no measurement."""
NEGLIGIBLE = 0.003
"""Real detectors follow the model no better than this share, so a smaller difference is none."""
_AGREEMENT = 2.5
"""Two filters agree within so many standard errors. This is less than the usual limit of chance: a
false alarm only costs a little precision, while a missed one leaves the specimen in the gain."""
_PLAUSIBLE = 2.5
"""Standard deviations by which the bins' χ² may exceed its mean before a misfit is assumed. This is
low for the same reason: a false alarm only widens the interval a little."""
_SMOOTH_MISFIT = 4
"""A real detector departs from the line smoothly, so all bins tell no more than this many would."""
_LEAST_RANGE = 0.02
"""A smaller relative range of the variance may be the camera's own pattern."""
_LEAST_SIZE = 0.7
"""A bin is weighted as if its variance were on the line, or at least this share of its own."""


@dataclass(frozen=True)
class Line:
    """A line: cumulant = height + slope · (level − centre). Heights and slopes are replicates."""

    slopes: Floats
    centre: float
    heights: Floats
    slope_error: float
    height_error: float
    """The two errors are independent, and include what the bins scatter beyond their noise."""
    weights: Floats
    """The weight of each bin. Zero for those that were left out."""
    misfit: float = 0.0
    """The relative scatter of the bins beyond their noise."""
    misfit_error: float = 0.0
    """The part of the slope's error that comes from that scatter being smooth."""

    @property
    def slope(self) -> float:
        """The slope from all the data."""
        return float(self.slopes[0])

    def at(self, level: float | Floats) -> Floats:
        """Return the cumulant at a level."""
        return np.asarray(self.heights[0] + self.slope * (level - self.centre))

    def error_at(self, level: float) -> float:
        """Return the standard error of the cumulant at a level."""
        return math.hypot(self.height_error, self.slope_error * (level - self.centre))

    @property
    def zero(self) -> float:
        """The level at which the cumulant would vanish."""
        return float(self.centre - self.heights[0] / self.slope)

    @property
    def determined(self) -> bool:
        """Whether the levels span enough for the slope to mean something."""
        return 0 <= self.slope_error < LARGEST_ERROR * self.slope


@dataclass(frozen=True)
class Transfer:
    """One filter's variance against the level."""

    curve: Curve
    noise: Floats
    """The variance of each bin's variance."""
    size: Floats
    """Each bin's variance as the line has it."""
    band: Bools
    """The bins of a hump, or of a fall at the bright end."""
    used: Bools

    @classmethod
    def of(cls, curve: Curve, usable: Bools) -> "Transfer":
        """Weigh the `usable` bins of a curve, and find those that are off its line."""
        present = curve.count > 0
        usable = usable & present
        if not usable.any():
            usable = present
        level = curve.level[0]
        variance = curve.value[0]
        least = 1e-6 * variance.max() + 1e-100
        size = np.maximum(variance, least)
        slope = 0.0
        for _ in range(3):  # the weights depend on the line, and settle at once
            # Single photons make the variance of dim bins more uncertain than a chi-square is.
            theory = 2 * (size + 0.5 * slope**2) ** 2 / np.maximum(curve.count, 1e-9)
            line = regress(curve, np.where(usable, band.tolerant_weights(theory, size), 0.0))
            slope = float(np.clip(line.slope, 0, 3 * math.sqrt(variance.max())))
            size = np.maximum(np.maximum(line.at(level), _LEAST_SIZE * variance), least)
        noise = bin_noise(curve, slope, theory)
        weights = band.tolerant_weights(noise, size)
        is_off = np.zeros(len(level), bool)
        is_off[usable] = band.find_band(
            level[usable], variance[usable], weights[usable], curve.count[usable]
        )
        return cls(curve=curve, noise=noise, size=size, band=is_off, used=usable & ~is_off)

    def line(self, slope: float | None = None, through: Point | None = None) -> Line:
        """Return the line of the bins that are used, with a held `slope` or `through` a point."""
        line = fit_line(self.curve, self.noise, self.size, self.used, slope, through)
        if slope is not None or through is not None:
            return line
        rise = line.slope * (self.curve.level[0] - line.centre)
        if rise**2 @ line.weights > _LEAST_RANGE**2 * (self.size**2 @ line.weights):
            return line
        return replace(line, slope_error=math.inf)


def regress(
    curve: Curve, weights: Floats, slope: float | None = None, through: Point | None = None
) -> Line:
    """Return the least-squares line of the bins, with a held `slope` or `through` a point."""
    weights = np.where(curve.count > 0, weights, 0.0)
    total = weights.sum() + 1e-300
    if through is None:
        centres = curve.level @ weights / total
        means = curve.value @ weights / total
    else:
        centres = np.full(len(curve.level), through[0])
        means = np.full(len(curve.level), through[1])

    # Each error is the jackknife's, but no less than the weights imply.
    if slope is None:
        apart = curve.level - centres[:, None]
        spread = apart**2 @ weights + 1e-300
        slopes = (apart * (curve.value - means[:, None])) @ weights / spread
        slopes = np.where(np.abs(slopes) < 1e60, slopes, 0.0)  # one bin has no slope
        slope_error = max(float(error(slopes)), spread[0] ** -0.5)
    else:
        slopes = np.full(len(centres), float(slope))
        slope_error = 0.0
    heights = means + slopes * (centres[0] - centres)
    height_error = 0.0
    if through is None:
        height_error = max(float(error(heights)), total**-0.5)
    return Line(
        slopes=slopes,
        centre=float(centres[0]),
        heights=heights,
        slope_error=slope_error,
        height_error=height_error,
        weights=weights,
    )


def fit_line(
    curve: Curve,
    noise: Floats,
    size: Floats,
    used: Bools,
    slope: float | None = None,
    through: Point | None = None,
) -> Line:
    """Return a line whose errors allow for bins that scatter about it by more than their `noise`.

    That misfit is taken to be in proportion to each bin's `size`. It is the least that makes the
    scatter plausible.
    """
    parameters = [slope, through].count(None)
    freedom = max(int(used.sum()) - parameters, 1)
    plausible = freedom + _PLAUSIBLE * math.sqrt(2 * freedom)

    def weights_for(misfit: float) -> Floats:
        return np.where(used, 1 / (noise + (misfit * size) ** 2), 0.0)

    def surplus(misfit: float) -> float:
        return _chi_square(curve, weights_for(misfit), slope, through) - plausible

    misfit = 0.0
    if surplus(0.0) > 0:
        misfit = optimize.brentq(surplus, 0.0, 1.0, xtol=1e-5) if surplus(1.0) < 0 else 1.0
    weights = weights_for(misfit)
    line = regress(curve, weights, slope, through)

    # The weights treat the misfit as independent from bin to bin. Add what its smoothness costs.
    smooth = misfit * size * weights * math.sqrt(max(freedom / _SMOOTH_MISFIT - 1, 0))
    on_slope = 0.0
    if slope is None:
        apart = curve.level[0] - line.centre
        on_slope = float(np.linalg.norm(smooth * apart) / (apart**2 @ weights + 1e-300))
    on_height = 0.0
    if through is None:
        on_height = float(np.linalg.norm(smooth) / weights.sum())
    return replace(
        line,
        slope_error=math.hypot(line.slope_error, on_slope),
        height_error=math.hypot(line.height_error, on_height),
        misfit=float(misfit),
        misfit_error=on_slope,
    )


def bin_noise(curve: Curve, slope: float, theory: Floats) -> Floats:
    """Return the variance of each bin about a line: `theory`, or more if the jackknife shows it.

    One bin's jackknife is noisy, so the median ratio to theory of five bins is used.
    """
    present = curve.count > 0
    noise = np.full(len(present), np.inf)
    if present.any():
        ratio = (error(curve.value - slope * curve.level) ** 2 / theory)[present]
        nearby = np.median(sliding_window_view(np.pad(ratio, 2, "symmetric"), 5), axis=1)
        noise[present] = theory[present] * np.maximum(nearby, 1)
    return noise


def agree(first: Floats, second: Floats, scale: float) -> bool:
    """Return whether two filters' replicates differ only by chance and a trace of `scale`."""
    apart = first - second
    return bool(np.all(np.abs(apart[0]) <= _AGREEMENT * error(apart) + NEGLIGIBLE * scale))


def _chi_square(curve: Curve, weights: Floats, slope: float | None, through: Point | None) -> float:
    """Return χ² about the line of `regress`. It needs no replicates, and so is far quicker."""
    level = curve.level[0]
    value = curve.value[0]
    if through is None:
        through = level @ weights / weights.sum(), value @ weights / weights.sum()
    apart = level - through[0]
    rise = value - through[1]
    if slope is None:
        slope = (apart * rise) @ weights / (apart**2 @ weights + 1e-300)
    return float((rise - slope * apart) ** 2 @ weights)
