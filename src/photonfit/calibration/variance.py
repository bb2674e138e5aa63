"""The line variance = α·(mean − z) through the cells of frame differences, with z = c − σ²/α."""

import math
from dataclasses import dataclass, replace

import numpy as np

from photonfit.calibration.differences import Cells, bin_edges
from photonfit.calibration.residuals import excess
from photonfit.inputs import Bools, Floats

Point = tuple[float, float]


@dataclass(frozen=True)
class Line:
    """variance = `variance` + `gain` · (mean − `level`). The two errors are independent."""

    gain: float
    gain_error: float
    level: float
    variance: float
    variance_error: float
    levels: Floats
    variances: Floats
    used: Bools
    """The bins, and which of them were fitted."""
    foot: float
    """The level up to which the first bin holds pixels that differ in offset only, or NaN."""
    slopes: Point = (math.nan, math.nan)
    """Of the dimmer and the brighter bins, if they clearly differ."""

    def at(self, level: float | Floats) -> Floats:
        """The variance at a level."""
        return np.asarray(self.variance + self.gain * (level - self.level))

    def error_at(self, level: float) -> float:
        """One standard deviation of the variance at a level."""
        return math.hypot(self.variance_error, self.gain_error * (level - self.level))

    @property
    def zero(self) -> float:
        """z, the level at which the variance would vanish."""
        return self.level - self.variance / self.gain

    @property
    def determined(self) -> bool:
        """Whether the levels span enough for the slope to mean something."""
        return self.gain > 0 and self.gain_error < 0.2 * self.gain


def fit_line(
    cells: Cells, keep: Bools, *, gain: float | None = None, through: Point | None = None
) -> Line:
    """Weighted least squares on bins of the cells to `keep`.

    The slope may be held at `gain`, or the line may pass `through` a (level, variance).
    """
    bins = _Bins(cells, keep)
    x, y, used = bins.level, bins.variance, bins.used
    fitted, slope = np.maximum(y, 0.05 * y.max()) + 1e-100, 0.0
    for _ in range(4):
        # Half a photon under the variance keeps the darkest bins from taking all the weight.
        weight = used * bins.count / (2 * cells.overlap * (fitted + 0.5 * slope * slope) ** 2)
        x0, y0 = through or (np.average(x, weights=weight), np.average(y, weights=weight))
        spread = np.sum(weight * (x - x0) ** 2) + 1e-300
        slope = gain or float(np.sum(weight * (x - x0) * (y - y0)) / spread)
        slope = slope if abs(slope) < 1e30 else 0.0
        fitted = np.maximum(y0 + slope * (x - x0), 0.5 * y) + 1e-100
    residual = y - y0 - slope * (x - x0)
    freedom = used.sum() - (gain is None) - (through is None)
    # The scatter of the bins counts once it is clearly more than their noise.
    misfit = max(1.0, np.sum(weight * residual**2) / (freedom + 2 * math.sqrt(2 * max(freedom, 1))))
    influence = (
        (weight / bins.count)[bins.index]
        * bins.cell_count
        * (bins.cell_variance - y0 - slope * (bins.cell_level - x0))
    )
    gain_error = 0.0
    if gain is None:
        scatter = bins.scatter(influence * (x - x0)[bins.index]) / spread
        gain_error = math.sqrt(max(scatter, 1.0) * misfit / spread)
        if spread < 0.02**2 * np.sum(weight * (y / (slope or 1e-100)) ** 2) and through is None:
            gain_error = math.inf  # so narrow a range may be the camera's own pattern
    total = weight.sum()
    error = 0.0 if through else math.sqrt(max(bins.scatter(influence) / total, 1) * misfit / total)
    line = Line(slope, gain_error, float(x0), float(y0), error, x, y, used, bins.foot)
    return _allow_for_bend(line, weight) if gain is None and line.determined else line


def regular_cells(cells: Cells, present: Bools) -> Bools:
    """The cells of pixels whose noise suits their level and whose signal changes smoothly."""
    bins = _Bins(cells, present)
    gain, level, variance = _resistant_line(bins)
    # A few hot pixels have great leverage, and their bins show them more clearly than they do.
    ratio = np.maximum(bins.variance, 0) / np.maximum(variance + gain * bins.level, 1e-100)
    quiet = bins.used & (ratio < 0.6) & (excess(ratio, bins.count / cells.overlap) < -4.5)
    hot = np.unique(bins.pixel[(quiet & (bins.level > np.median(bins.level)))[bins.index]])
    if len(hot) < 0.05 * len(present):
        present = present.copy()
        present[hot] = False
    keep, line = present, None
    for tolerance in (3.0, 1.6):
        expected = np.maximum(variance + gain * (cells.level - level), 0) + 0.05 * gain * gain
        total = np.sum(cells.count * expected, axis=1) + 1e-100
        ratio = np.maximum(np.sum(cells.count * cells.variance, axis=1) / total, 0)
        samples = cells.count.sum(axis=1)
        effective = total**2 / (np.sum(cells.count * expected * (expected + gain**2), 1) + 1e-200)
        z = excess(ratio, np.minimum(effective, samples) / cells.overlap)
        wild = ((z > 4.5) & (ratio > tolerance)) | ((z < -4.5) & (ratio < 1 / tolerance))
        candidate = present & ~(wild & (cells.clipped.max(axis=1) == 0))[:, None]
        if candidate.sum() < 0.5 * present.sum():
            break
        keep = candidate
        line = fit_line(cells, keep)
        gain = line.gain if line.determined else 0.0
        level, variance = line.level, line.variance
    calm = keep & ~cells.jolted[:, None]
    if line is None or not 0.3 * keep.sum() < calm.sum() < keep.sum():
        return keep
    # If only the active pixels are bright, they cannot be spared.
    spared = fit_line(cells, calm).gain_error < max(3 * line.gain_error, 0.01 * line.gain)
    return calm if spared else keep


class _Bins:
    """Cells grouped by the level of their neighbours in time."""

    def __init__(self, cells: Cells, keep: Bools) -> None:
        self.pixel = np.nonzero(keep)[0]
        self.cell_count, guide = cells.count[keep], cells.guide[keep]
        self.cell_level, self.cell_variance = cells.level[keep], cells.variance[keep]
        fine = np.searchsorted(bin_edges(guide, min(16, len(guide) // 40 + 2)), guide)
        merged, held, label = [], 0.0, 0
        counts = np.bincount(fine, self.cell_count)
        least = min(200.0, counts.sum() / 6)
        for count, remaining in zip(counts, counts.sum() - np.cumsum(counts), strict=True):
            merged.append(label)
            held += count
            if held >= least and remaining >= least:
                held, label = 0.0, label + 1
        self.index = np.array(merged)[fine]
        self._sum()
        self.foot = math.nan
        if foot := _flat_foot(self.level, self.variance, self.count / cells.overlap):
            self.foot = float(self.level[foot])
            self.index = np.maximum(self.index - foot, 0)
            self._sum()
        # A small share f of clipped samples takes 1.8·f off the variance of Gaussian noise.
        clipped = self._mean(cells.clipped[keep]) if cells.clipped.any() else 0 * self.count
        restored = 1 + 1.8 * np.minimum(clipped, 0.1)
        self.variance *= restored
        self.cell_variance *= restored[self.index]
        for allowed in (0.006, 0.02, 0.1, 1.0):
            self.used = clipped <= allowed
            if self.used.sum() >= min(4, len(clipped)):
                break

    def scatter(self, influence: Floats) -> float:
        """The variance of a sum over cells, from their scatter singly, by pixel or by patch."""
        groups = [np.bincount(self.pixel // size, influence) for size in (1, 16)]
        sums = [influence, *(group for group in groups if np.count_nonzero(group) >= 30)]
        return max(float(np.sum(terms * terms)) for terms in sums)

    def _sum(self) -> None:
        self.count = np.bincount(self.index, self.cell_count)
        self.level, self.variance = self._mean(self.cell_level), self._mean(self.cell_variance)

    def _mean(self, values: Floats) -> Floats:
        return np.bincount(self.index, self.cell_count * values) / self.count


def _flat_foot(x: Floats, y: Floats, n: Floats) -> int:
    """The last of the dimmest bins whose levels differ by their offsets and not by light."""
    if len(x) < 6 or not (y[-1] > 2 * y[0] > 0 and x[-1] > x[0]):
        return 0
    middle = (np.argmax(y > 1.5 * y[0]) + len(x) - 1) // 2
    rise = (y[middle] - y[0]) / max(x[middle] - x[0], 1e-100) * (x - x[0])
    error = y[0] * np.sqrt(2 / n + 2 / n[0])
    flat = np.flatnonzero((y - y[0] < 0.4 * rise) & (rise > 8 * error) & (y < 1.3 * y[0]))
    # As far again above the foot, lit pixels with a low offset are mixed in.
    return min(int(np.searchsorted(x, 2 * x[flat[-1]] - x[0])), len(x) - 4) if len(flat) else 0


def _resistant_line(bins: _Bins) -> tuple[float, float, float]:
    """Gain, level and variance from a weighted median of slopes between bins (Theil and Sen)."""
    x, y, n = (values[bins.used] for values in (bins.level, bins.variance, bins.count))
    i, j = np.triu_indices(len(x), 1)
    rises = (y[j] - y[i] > 8 * np.hypot(y[i] / np.sqrt(n[i]), y[j] / np.sqrt(n[j]))) & (x[j] > x[i])
    i, j, gain = i[rises], j[rises], 0.0
    if rises.any():
        gain = _median((y[j] - y[i]) / (x[j] - x[i]), n[i] * n[j] * np.sqrt(x[j] - x[i]))
    return gain, 0.0, _median(y - gain * x, n / (y + gain * gain + 1e-100))


def _median(values: Floats, weights: Floats) -> float:
    order = np.argsort(values)
    cumulative = np.cumsum(weights[order])
    return float(values[order][np.searchsorted(cumulative, cumulative[-1] / 2)])


def _allow_for_bend(line: Line, weight: Floats) -> Line:
    """No single slope is right for a bent curve, so its error must span the slopes."""
    x, y, weight = line.levels[line.used], line.variances[line.used], weight[line.used]
    if len(x) < 6:
        return line
    # The two stretches share the bin at the cut, which is chosen to show a bend most precisely.
    apart = x - line.level
    terms = weight * np.array([np.ones(len(x)), apart, apart * apart, y, apart * y])
    n, sx, sxx, sy, sxy = np.stack([terms.cumsum(1), terms[:, ::-1].cumsum(1)[:, ::-1]], 1)[
        ..., 3:-2
    ]
    spread = np.maximum(sxx - sx * sx / n, 1e-300)
    cut = np.argmin(np.sum(1 / spread, axis=0))
    dim, bright = map(float, ((sxy - sx * sy / n) / spread)[:, cut])
    error = math.sqrt(np.sum(1 / spread[:, cut]))
    if not abs(bright - dim) > 4 * error:
        return line
    reach = max(abs(bright - line.gain), abs(dim - line.gain))
    line = replace(line, gain_error=math.hypot(line.gain_error, min(reach / 2, 0.19 * line.gain)))
    return replace(line, slopes=(dim, bright)) if abs(bright - dim) > 0.1 * line.gain else line
