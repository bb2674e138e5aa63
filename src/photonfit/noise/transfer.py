"""The photon-transfer curve: variance = slope · (level − z), on the levels that follow it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import optimize

from photonfit.inputs import Bools, Floats
from photonfit.noise.bins import Curve, error

Point = tuple[float, float]

LEAST_VARIANCE = 0.05
"""In photons². Without this floor, one photon in the dark would be a wild sample."""
LARGEST_ERROR = 0.2
"""With a larger relative error, a slope is no measurement."""
_NARROWEST = 0.02
"""A smaller relative range of the variance may be the camera's own pattern."""
_BAND_EXCESS = 0.12
"""A band of levels is left out only if it is this far off the line of the others."""
_BAND_TOLERANCE, _BAND_COST = 0.025, 5.0
"""While looking for one, a bin may be off by the first share. Leaving it out must then lower the
chi-square by the second number."""
_FLANK = 0.003
"""Bins beside a hump go with it while they are this share above the line."""
_SMOOTH_MISFIT = 4
"""A real detector's departures from the line are smooth: all bins tell as much as this many."""
_LESS_PRECISE = 1.4
"""A ratio of two errors from the jackknife that chance does not reach."""
_AGREE, _NEGLIGIBLE = 2.5, 0.003
"""Two filters agree within the first number of standard errors plus the second share."""
_TRUSTED_BINS, _WIDEST_BAND = 5, 0.6
"""A band spares so many of the dimmest bins, where no amplifier has switched yet, and holds under
this share of the samples."""
_LINE_WITHOUT_BAND = 0.05
"""The other bins must still tell the slope to this share."""
_PLAUSIBLE = 2.5
"""Standard deviations by which the bins' χ² may exceed its mean before a misfit is assumed."""


@dataclass(frozen=True)
class Line:
    """cumulant = height + slope · (level − centre). Heights and slopes are replicates."""

    slopes: Floats
    centre: float
    heights: Floats
    slope_error: float
    height_error: float
    """These include what the bins scatter beyond their noise, and are independent."""
    weights: Floats
    """Of the bins. Zero for those that were left out."""
    misfit: float = 0.0
    """The relative scatter of the bins beyond their noise."""

    @property
    def slope(self) -> float:
        """From all the data."""
        return float(self.slopes[0])

    def at(self, level: float | Floats) -> Floats:
        """The cumulant at a level."""
        return np.asarray(self.heights[0] + self.slope * (level - self.centre))

    def error_at(self, level: float) -> float:
        """The standard error of the cumulant at a level."""
        return math.hypot(self.height_error, self.slope_error * (level - self.centre))

    @property
    def zero(self) -> float:
        """The level at which the cumulant would vanish."""
        return float(self.centre - self.heights[0] / self.slope)

    @property
    def determined(self) -> bool:
        """Whether the levels span enough for the slope to mean something."""
        return 0 <= self.slope_error < LARGEST_ERROR * self.slope


def regress(
    curve: Curve, weights: Floats, slope: float | None = None, through: Point | None = None
) -> Line:
    """Least squares on the bins. The `slope` may be held, or the line pass `through` a point."""
    weights = np.where(curve.count > 0, weights, 0.0)
    x, y, total = curve.level, curve.value, weights.sum() + 1e-300
    x0, y0 = (values @ weights / total for values in (x, y))
    if through is not None:
        x0, y0 = (np.full(len(x), value) for value in through)
    apart = x - x0[:, None]
    spread = apart**2 @ weights + 1e-300
    slopes = (apart * (y - y0[:, None])) @ weights / spread
    slopes = np.where(np.abs(slopes) < 1e60, slopes, 0.0) if slope is None else 0 * x0 + slope
    heights = y0 + slopes * (x0[0] - x0)
    slope_error = 0.0 if slope is not None else max(float(error(slopes)), spread[0] ** -0.5)
    height_error = 0.0 if through is not None else max(float(error(heights)), total**-0.5)
    return Line(slopes, float(x0[0]), heights, slope_error, height_error, weights)


def fit_line(
    curve: Curve,
    noise: Floats,
    size: Floats,
    used: Bools,
    slope: float | None = None,
    through: Point | None = None,
) -> Line:
    """With weights from each bin's `noise` variance, and from a misfit in proportion to its `size`.

    The misfit is the least that makes the bins' scatter about the line plausible.
    """
    freedom = max(int(used.sum()) - (slope is None) - (through is None), 1)
    x, y = curve.level[0], curve.value[0]
    plausible = freedom + _PLAUSIBLE * math.sqrt(2 * freedom)

    def weights_for(misfit: float) -> Floats:
        return np.where(used, 1 / (noise + (misfit * size) ** 2), 0.0)

    def surplus(misfit: float) -> float:
        weights = weights_for(misfit)
        x0, y0 = through or (x @ weights / weights.sum(), y @ weights / weights.sum())
        rise = ((x - x0) * (y - y0)) @ weights / ((x - x0) ** 2 @ weights + 1e-300)
        rest = y - y0 - (rise if slope is None else slope) * (x - x0)
        return float(rest**2 @ weights) - plausible

    misfit = 0.0
    if surplus(0.0) > 0:
        misfit = optimize.brentq(surplus, 0.0, 1.0, xtol=1e-5) if surplus(1.0) < 0 else 1.0
    weights = weights_for(misfit)
    line = regress(curve, weights, slope, through)
    apart = x - line.centre
    smooth = misfit * size * weights * math.sqrt(max(freedom / _SMOOTH_MISFIT - 1, 0))
    spread = apart**2 @ weights + 1e-300
    on_slope = float(np.linalg.norm(smooth * apart)) / spread * (slope is None)
    on_height = float(np.linalg.norm(smooth)) / weights.sum() * (through is None)
    return replace(
        line,
        slope_error=math.hypot(line.slope_error, on_slope),
        height_error=math.hypot(line.height_error, on_height),
        misfit=float(misfit),
    )


def bin_noise(curve: Curve, slope: float, theory: Floats) -> Floats:
    """The variance of each bin about a line: `theory`, raised to what the jackknife shows there."""
    present = curve.count > 0
    ratio = (error(curve.value - slope * curve.level) ** 2 / theory)[present]
    noise = np.full(len(present), np.inf)
    if present.any():
        nearby = np.median(sliding_window_view(np.pad(ratio, 2, "symmetric"), 5), axis=1)
        noise[present] = theory[present] * np.maximum(nearby, 1)
    return noise


@dataclass(frozen=True)
class Transfer:
    """One filter's variance against the level."""

    curve: Curve
    noise: Floats
    size: Floats
    """Of each bin: the variance of its variance, and its variance on the line."""
    band: Bools
    """The bins of a hump, or of a fall at the bright end."""
    used: Bools

    @classmethod
    def of(cls, curve: Curve, usable: Bools) -> "Transfer":
        """From the `usable` bins."""
        usable = usable & (curve.count > 0)
        usable = usable if usable.any() else curve.count > 0
        x, y = curve.level[0], curve.value[0]
        least = 1e-6 * y.max() + 1e-100
        size, slope = np.maximum(y, least), 0.0
        for _ in range(3):
            # Single photons make the variance of dim bins uncertain beyond a chi-square's share.
            theory = 2 * (size + 0.5 * slope**2) ** 2 / np.maximum(curve.count, 1e-9)
            line = regress(curve, usable / (theory + (_BAND_TOLERANCE * size) ** 2))
            slope = float(np.clip(line.slope, 0, 3 * math.sqrt(y.max())))
            size = np.maximum(np.maximum(line.at(x), 0.7 * y), least)
        noise = bin_noise(curve, slope, theory)
        band = np.zeros(len(x), bool)
        total = noise + (_BAND_TOLERANCE * size) ** 2
        band[usable] = _band(x[usable], y[usable], 1 / total[usable], curve.count[usable])
        return cls(curve, noise, size, band, usable & ~band)

    def line(self, slope: float | None = None, through: Point | None = None) -> Line:
        """The line through the bins that are used."""
        line = fit_line(self.curve, self.noise, self.size, self.used, slope, through)
        if slope is None and through is None:
            apart = line.slope * (self.curve.level[0] - line.centre)
            if not apart**2 @ line.weights > _NARROWEST**2 * (self.size**2 @ line.weights):
                return replace(line, slope_error=math.inf)
        return line


def weakest_agreeing(values: Sequence[Floats], scale: float, *, or_less: bool = False) -> int:
    """The first of these replicates, from ever stronger filters, that agrees with all after it.

    On noise a weaker filter is the more precise. One that is not agrees only by its large error.
    With `or_less` it may also be the smaller, as a variance may: the specimen only adds to that.
    """
    for i, value in enumerate(values):
        if all(
            (agree(value, later, scale) or (or_less and value[0] < later[0]))
            and np.all(error(value) <= _LESS_PRECISE * error(later))
            for later in values[i + 1 :]
        ):
            return i
    return len(values) - 1


def agree(first: Floats, second: Floats, scale: float, errors: float = _AGREE) -> bool:
    """Whether two sets of replicates are within so many `errors` plus a small share of `scale`."""
    apart = first - second
    return bool(np.all(np.abs(apart[0]) <= errors * error(apart) + _NEGLIGIBLE * scale))


def _band(x: Floats, y: Floats, weights: Floats, count: Floats) -> Bools:
    """The run of bins whose leaving out is best worth its cost, if any is."""
    index = np.arange(len(x))
    first, last = np.triu_indices(len(x))
    inside = (index >= first[:, None]) & (index <= last[:, None])
    inside = inside[(first >= _TRUSTED_BINS) & (inside @ count < _WIDEST_BAND * count.sum())]
    if len(inside) == 0:
        return index < 0
    inside = np.vstack([index < 0, inside])
    w = weights * ~inside
    x0, y0 = ((w @ values / w.sum(axis=1))[:, None] for values in (x, y))
    spread = np.sum(w * (x - x0) ** 2, axis=1, keepdims=True) + 1e-300
    slope = np.sum(w * (x - x0) * (y - y0), axis=1, keepdims=True) / spread
    fitted = y0 + slope * (x - x0)
    off = np.sum(inside * weights * (y - fitted), axis=1) / (
        np.sum(inside * weights * fitted, axis=1) + 1e-300
    )
    cost = np.sum(w * (y - fitted) ** 2, axis=1) + _BAND_COST * (inside.sum(axis=1) + 2)
    cost[0] -= 2 * _BAND_COST
    # Less variance than the line's is a detector near saturation, so it must end at its lowest.
    falls = inside[:, -1] & (off < -_BAND_EXCESS) & (y[-1] / fitted[:, -1] - 1 <= off)
    allowed = ((off > _BAND_EXCESS) | falls) & (
        spread[:, 0] ** -0.5 < _LINE_WITHOUT_BAND * slope[:, 0]
    )
    allowed[0] = True
    best = np.argmin(np.where(allowed, cost, np.inf))
    # A hump's flanks are within the tolerance, but all on one side of the line.
    band, raised = inside[best], (y > (1 + _FLANK) * fitted[best]) & (index >= _TRUSTED_BINS)
    for _ in range(3):
        band = band | (raised & (np.convolve(band, [1, 1, 1], "same") > 0))
    return np.asarray(band)
