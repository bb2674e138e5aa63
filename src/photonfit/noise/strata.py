"""Histograms of samples of like level, which show the detector whatever the specimen does.

There are two kinds. Where single photons stand out of the read noise, the samples are taken raw, so
that those with no photon keep their narrow peak. Elsewhere each sample loses what its pixel's other
frames predict, and with it the pixel's own offset, which would pass for light.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from photonfit.blocks import Job
from photonfit.inputs import Floats, Indices
from photonfit.likelihood.grid import Grid
from photonfit.likelihood.response import Response
from photonfit.noise.digitiser import Digitiser
from photonfit.noise.initial import Initial
from photonfit.noise.levels import Cells, added_variance
from photonfit.noise.transfer import Line
from photonfit.significance import is_significant, variance_score

_MOST_STRATA = 12
_FEWEST_SAMPLES, _SMALLEST_SHARE = 300, 0.004
"""A stratum has at least so many samples, and this share of all."""
_ODD_PIXELS, _DARKEST = 0.002, 0.02
"""The first share of the cells is left out, since a dead pixel is no sign of a low offset. The
second share, above it, stands for the darkest level."""
_VARIANCE_STEP = 0.3
"""The share by which the variance grows from one stratum to the next."""
_FINEST_STEP = 0.2
"""In photons². That step is taken as if the variance were larger by this much."""
_WIDEST_RAW_STRATUM = 0.7
"""In standard deviations of the noise. Its own width then adds 4% to a stratum's variance."""
_BRIGHTEST_RAW = 8.0
"""In photons above the darkest stratum. Brighter samples never lack a photon."""
_PARTNER_CORRELATION = 0.75
"""That of the light on diagonal neighbours, under optics with a σ of 1.3 pixels."""
_TOO_UNEVEN, _TOO_UNEVEN_IF_RAW = 0.25, 0.5
"""A stratum tells nothing if uneven light makes this share of its variance. Raw samples with no
photon keep their peak under any light."""
_OFF_THE_LINE = 0.5
"""No pixels of a linear detector have under this share of the variance of their level."""
_RESTLESS, _CALMEST = 2.0, 0.1
"""A cell is left out if its ring changes by so many standard deviations more than noise explains.
Where all do, this share is kept."""
_NOISY = 1.5
"""A pixel is left out if its variance in other frames is so many standard deviations too high. That
costs a tenth of sound pixels, and removes most of those with telegraph noise or blinking light."""
_NOISE_MATTERS = 0.005
"""Such pixels matter if they add this share to the variance of all."""
_REACH, _LARGEST_PULSE = 5.5, 8.0
"""The bins reach so many standard deviations from a stratum's mean, and so many photons more."""
_RAW_BINS, _BINS, _BINS_PER_DEVIATION = 640, 256, 4
"""The most bins of either kind, and how fine they need to be where there is no narrow peak."""
_ENOUGH_FOR_A_QUANTILE = 2**12


@dataclass(frozen=True)
class Strata:
    """The histograms, from the dimmest to the brightest. Arrays have a row for each, in ADU."""

    grid: Grid
    counts: Floats
    centre: Floats
    """The mean of each histogram."""
    edges: Floats
    """The lowest and the highest predicted level of each stratum."""
    level: Floats
    """The mean of its samples."""
    variance: Floats
    """That of one sample, without what was taken off it."""
    unevenness: Floats
    unevenness_error: Floats
    """The variance of the light that is left in its histogram, and the standard error of that."""
    lopsidedness: Floats
    """The third cumulant of that light."""
    lasting: Floats
    """The variance that was taken off with the pixels' other frames: light, or their offsets."""
    subtracted: float
    """The number of other frames whose mean each sample has in effect lost. Zero if it is raw."""
    noisy_pixels: bool
    """Whether pixels were left out that are clearly noisier than the others."""
    quiet_level: float
    """The level of any darkest samples that were left out, since they are far quieter than the
    variance line says. Minus infinity if there are none."""

    @property
    def samples(self) -> Floats:
        """The number in each stratum."""
        return np.asarray(self.counts.sum(axis=1))


class _Light(NamedTuple):
    """The light that two sets of samples share."""

    variance: float
    error: float
    third_cumulant: float

    def plus(self, other: "_Light", factor: float) -> "_Light":
        """Return this light with so many times the cumulants of another."""
        return _Light(
            variance=self.variance + factor * other.variance,
            error=math.hypot(self.error, factor * other.error),
            third_cumulant=self.third_cumulant + factor * other.third_cumulant,
        )


class _Stratum(NamedTuple):
    """The samples of one stratum, with the fields of `Strata`."""

    values: Floats
    edges: Floats
    level: float
    variance: float
    uneven: _Light
    lasting: float = 0.0
    noisy_pixels: bool = False
    is_off_line: bool = False


class Darkest(NamedTuple):
    """The lowest level that counts, and the cumulants of the noise of the cells just above it."""

    level: float
    variance: float
    third_cumulant: float
    samples: int


def darkest_cells(cells: Cells) -> Darkest:
    """Return what the darkest cells are like."""
    share = max(_DARKEST, min(_FEWEST_SAMPLES / cells.samples.size, 0.5))
    low, high = np.quantile(
        _thinned(cells.level), [_ODD_PIXELS, _ODD_PIXELS + share], method="nearest"
    )
    chosen = (cells.level >= low) & (cells.level <= high)
    differences = cells.differences[chosen].astype(float)
    return Darkest(
        level=float(low),
        variance=float(cells.variance[chosen].mean()),
        third_cumulant=float(np.mean(differences * differences * differences)),
        samples=differences.size,
    )


def make_strata(
    cells: Cells, detector: Response, initial: Initial, job: Job, *, raw: bool
) -> Strata | None:
    """Sort the dimmest samples by their level. Return None if they are too few."""
    if raw:
        cells = replace(cells, level=cells.own_level)
    edges = _edges(cells, detector.gain, raw)

    def gather(j: int) -> _Stratum | None:
        chosen = np.flatnonzero((cells.level >= edges[j]) & (cells.level < edges[j + 1]))
        if len(chosen) == 0:
            return None
        chosen = _calm(cells, chosen)
        is_off_line = _is_far_quieter_than_line(cells, chosen, initial.line)
        noisy_pixels = False
        if not raw:
            chosen, noisy_pixels = _quiet(cells, chosen, detector.gain)
        found = _stratum(cells, chosen, edges[j : j + 2], detector, raw)
        return found._replace(is_off_line=is_off_line, noisy_pixels=noisy_pixels)

    gathered = Job(job.workers).map(gather, range(len(edges) - 1))
    found = [one for one in gathered if one is not None and _has_noise(one, initial.digitiser)]
    quiet_level = -math.inf
    while found and found[0].is_off_line:
        quiet_level = found.pop(0).level
    if not found:
        return None

    most = _TOO_UNEVEN_IF_RAW if raw else _TOO_UNEVEN
    found = [one for one in found if one.uneven.variance < most * one.variance] or found[:1]
    centre = np.array([one.values.mean() for one in found])
    grid = _grid(found, centre, detector, initial.digitiser, raw)
    counts = [np.bincount(grid.index(one.values).ravel(), minlength=grid.bins) for one in found]
    return Strata(
        grid=grid,
        counts=np.array(counts, dtype=float),
        centre=centre,
        edges=np.array([one.edges for one in found]),
        level=np.array([one.level for one in found]),
        variance=np.array([one.variance for one in found]),
        unevenness=np.array([one.uneven.variance for one in found]),
        unevenness_error=np.array([one.uneven.error for one in found]),
        lopsidedness=np.array([one.uneven.third_cumulant for one in found]),
        lasting=np.array([max(one.lasting, 0.0) for one in found]),
        subtracted=0.0 if raw else 1 / added_variance(cells.frames),
        noisy_pixels=any(one.noisy_pixels for one in found[:3]),
        quiet_level=quiet_level,
    )


def _edges(cells: Cells, gain: float, raw: bool) -> Floats:
    """Return the levels that part the strata."""
    darkest, least_variance, *_ = darkest_cells(cells)
    ordered = np.sort(_thinned(cells.level))
    fewest = math.ceil(max(_FEWEST_SAMPLES / cells.samples.size, _SMALLEST_SHARE) * len(ordered))
    brightest = darkest + _BRIGHTEST_RAW * gain + least_variance / gain if raw else math.inf

    edges = [darkest]
    while len(edges) <= _MOST_STRATA and edges[-1] < brightest:
        start = np.searchsorted(ordered, edges[-1])
        if start + fewest > len(ordered):
            break
        variance = least_variance + gain * (edges[-1] - darkest) + _FINEST_STEP * gain**2
        width = _VARIANCE_STEP * variance / gain
        if raw:
            width = min(width, _WIDEST_RAW_STRATUM * math.sqrt(variance))
        enough = np.nextafter(ordered[start + fewest - 1], np.inf)
        edges.append(max(edges[-1] + width, float(enough)))
    return np.array(edges)


def _has_noise(stratum: _Stratum, digitiser: Digitiser) -> bool:
    """Return whether the samples vary, and are far enough from saturation to show all of that."""
    highest = stratum.level + _REACH * math.sqrt(stratum.variance)
    return stratum.variance > 0 and highest < digitiser.high


def _calm(cells: Cells, chosen: Indices) -> Indices:
    """Return the cells whose rings are still, or else those where they change the least."""
    restlessness = cells.restlessness[chosen]
    is_still = variance_score(restlessness, cells.frames - 1) < _RESTLESS
    if is_still.mean() < _CALMEST:
        is_still = restlessness <= np.quantile(_thinned(restlessness), _CALMEST)
    return chosen[is_still]


def _is_far_quieter_than_line(cells: Cells, chosen: Indices, line: Line) -> bool:
    """Return whether these cells cannot belong to the same linear detector as the others."""
    variance = cells.variance[chosen]
    level = float(cells.mean[chosen].mean())
    lacking = _OFF_THE_LINE * float(line.at(level)) - variance.mean()
    error = math.hypot(line.error_at(level), variance.std() / math.sqrt(len(variance)))
    return is_significant(lacking, error, matters=_FINEST_STEP * line.slope**2)


def _quiet(cells: Cells, chosen: Indices, gain: float) -> tuple[Indices, bool]:
    """Return the cells whose pixels are quiet in other frames, and whether the rest are noisier."""
    noisiness = cells.noisiness[chosen]
    ratio = noisiness / np.median(_thinned(noisiness))
    is_noisy = variance_score(ratio, cells.freedom[chosen]) > _NOISY
    quiet = chosen[~is_noisy]
    rest = chosen[is_noisy]
    if min(len(quiet), len(rest)) < 2:
        return quiet, False

    # A pixel that is only brighter than was predicted is no noisy one.
    low = cells.variance[quiet]
    high = cells.variance[rest]
    brighter = max(cells.mean[rest].mean() - cells.mean[quiet].mean(), 0.0)
    more = high.mean() - low.mean() - gain * brighter
    error = math.sqrt(low.var() / len(low) + high.var() / len(high))
    matters = _NOISE_MATTERS * low.mean() * len(chosen) / len(rest)
    return quiet, is_significant(more, error, matters=matters)


def _stratum(
    cells: Cells, chosen: Indices, edges: Floats, detector: Response, raw: bool
) -> _Stratum:
    """Return the samples of the `chosen` cells, and what their light is like."""
    mean = cells.mean[chosen, None]
    own = cells.samples[chosen]
    level = float(mean.mean() + own.mean(dtype=float))
    own += (mean - level).astype(np.float32)
    differences = cells.differences[chosen]
    partners = cells.partners[chosen]
    gain = detector.gain
    if cells.frames == 1:
        partners += (mean - level).astype(np.float32)
        missed = _shared(own, partners, gain, _PARTNER_CORRELATION)
        return _Stratum(np.add(own, level, dtype=float), edges, level, float(own.var()), missed)

    added = added_variance(cells.frames)
    changing = _shared(differences, partners, gain, _PARTNER_CORRELATION)
    predicted = own - differences
    lasting = _shared(own, predicted, gain, 1.0)
    if raw:
        uneven = lasting.plus(changing, 1 / (1 + added))
        return _Stratum(np.add(own, level, dtype=float), edges, level, float(own.var()), uneven)

    values = differences.astype(float)
    if detector.step > 0:  # whole codes fall evenly into bins of whole codes
        values = detector.step * np.floor(values / detector.step + 0.499)
    variance = float(cells.variance[chosen].mean())
    return _Stratum(values, edges, level, variance, changing, lasting.variance)


def _shared(
    samples: NDArray[Any], witness: NDArray[Any], gain: float, correlation: float
) -> _Light:
    """Return the light that two sets of values with independent noise have in common.

    The light on the `witness` has this `correlation` with that on the `samples`.
    """
    unit = float(samples.std()) or 1.0  # single precision could not hold every cube
    samples = ((samples - samples.mean()) / unit).ravel()
    products = samples * ((witness - witness.mean()) / unit).ravel()
    second = unit**2 * float(products.mean())
    # Light also raises the variance of the samples, which is no skewness of its own.
    third = unit**3 * float(products @ samples) / len(samples) - gain * second
    error = unit**2 * max(float(products.std()), 0.1) / math.sqrt(len(products))
    return _Light(second / correlation, error / correlation, third / correlation)


def _grid(
    strata: list[_Stratum], centre: Floats, detector: Response, digitiser: Digitiser, raw: bool
) -> Grid:
    """Return bins that hold all strata, and are fine enough for the narrowest."""
    deviation = np.sqrt([one.variance for one in strata])
    high = float(np.max(centre + _REACH * deviation)) + _LARGEST_PULSE * detector.gain
    low = float(np.min(centre - _REACH * deviation))
    if raw:
        low = max(low, min(one.values.min() for one in strata), detector.lowest)
        high = min(high, digitiser.high)
        width = (high - low) / _RAW_BINS
        return Grid.covering(detector.nearest_code(low), high, width, detector.step)

    low -= _LARGEST_PULSE * detector.gain / 2
    width = max(float(deviation.min()) / _BINS_PER_DEVIATION, (high - low) / _BINS)
    if detector.step > 0:
        low = detector.step * round(low / detector.step)
    return Grid.covering(low, high, width, detector.step)


def _thinned(values: Floats) -> Floats:
    return values[:: len(values) // _ENOUGH_FOR_A_QUANTILE // 2 * 2 + 1]
