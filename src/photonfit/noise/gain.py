"""The gain: from the weakest filter that agrees with the stronger ones."""

import math
from dataclasses import dataclass, replace

import numpy as np

from photonfit.estimate import Z95, Estimate, SplitHalf, around
from photonfit.inputs import Bools, Floats
from photonfit.noise import correlation
from photonfit.noise.bins import GROUPS, Curve, error
from photonfit.noise.curves import CumulantCurves
from photonfit.noise.digitiser import Digitiser
from photonfit.noise.filters import Filter
from photonfit.noise.transfer import Line, Point, Transfer, agree, regress, weakest_agreeing

_CLIPPING_LOSSES = (0.005, 0.03, 0.2)
"""The shares of its variance that clipping may have cost a bin. The best of them is taken."""
_ENOUGH_BINS = 4
_BELOW_SPIKES = 4.0
"""Their share of the slope for each share of the image that was left out, from simulations."""
_SMOOTHED = 0.05
"""A larger fall of the slope at the strongest filter may be smoothing, not the specimen."""
_BESIDE_A_BAND, _TAIL = 0.005, 0.008
"""The relative errors that the flanks of a hump, and the tail of a slow pulse, may leave."""
_CLEARLY = 4.0
"""Standard errors by which filters must differ before the specimen is called restless."""
WIDEST = 1.6
"""With a larger ratio of the ends of its interval, a gain from doubtful noise is no measurement."""
_LEAKY = 0.1
"""Noise is doubtful if this share of its slope may be specimen."""
_HALVES_AGREE = 3.3
"""Standard errors that chance exceeds once in a thousand recordings."""
_TAIL_DEPTH = 0.45
"""In standard deviations: how far beyond a cut in a Gaussian's tail its samples lie."""


@dataclass(frozen=True)
class Filtering:
    """The filter that was chosen, and what the comparison with the others showed."""

    filter: Filter
    transfer: Transfer
    """Of that filter."""
    correlations: Floats
    """Replicates of the correlations along the line."""
    restless: float
    """The share of the weakest filter's slope that is change in the specimen."""
    leak: float
    """The share of the chosen slope that may still be."""
    smoothed_in_space: float
    """The correlation from line to line."""
    smoothed_in_time: float
    """The share by which the slope still falls at the strongest filter."""
    clipping: Floats
    """The share of each bin's variance that was put back for clipping."""
    clipping_error: float
    """The relative error of the slope that this leaves."""

    @property
    def band(self) -> tuple[float, float] | None:
        """The levels, in ADU, between which the variance is off its line."""
        inside, present = self.transfer.band, self.transfer.curve.count > 0
        level = self.transfer.curve.level[0]
        if not inside.any():
            return None
        low, high = level[inside].min(), level[inside].max()
        below = level[present & (level < low)].max(initial=-math.inf)
        above = level[present & (level > high)].min(initial=math.inf)
        return float(low + below) / 2, float(high + above) / 2

    @property
    def is_filtered(self) -> bool:
        """Whether the weakest filter would not do: the specimen may add a trace to the noise."""
        return self.filter != Filter()

    @property
    def is_processed(self) -> bool:
        """Whether the noise is correlated as no detector's is."""
        return abs(self.smoothed_in_space) > _SMOOTHED / 2 or self.smoothed_in_time > 0

    @property
    def factor(self) -> Floats:
        """Replicates of the gain for each unit of the filter's slope."""
        return _factor(self.correlations, self.filter)


def choose_filter(curves: CumulantCurves, digitiser: Digitiser) -> Filtering:
    """Compare the filters on the same bins with the same weights."""
    ladder = list(curves.second)
    loss = _clipping_loss(curves, digitiser)
    restored = {f: replace(c, values=c.values * (1 + loss)) for f, c in curves.second.items()}
    everywhere: Bools = np.all([curve.count > 0 for curve in restored.values()], axis=0)
    strong = ladder[max(len(ladder) - 2, 0)]
    usable, clipping_error = _unclipped(curves.second[strong], restored[strong], loss)
    common = Transfer.of(restored[strong], usable & everywhere).line()
    weights = common.weights
    correlations = correlation.along_line(
        curves.along if common.determined else [], curves.across, weights
    )
    lines = [regress(restored[f], weights) for f in ladder]
    if common.determined:
        values = [
            line.slopes * _factor(correlations, f) for line, f in zip(lines, ladder, strict=True)
        ]
    else:  # one level: compare the variances there
        values = [line.heights + line.slopes * (common.centre - line.centre) for line in lines]
    sizes = np.array([value[0] for value in values])
    first = weakest_agreeing(values, sizes[-1], or_less=True)
    # What a filter lets through is hidden by the noise, yet the next lets through far less.
    chosen = first + (0 < first < len(ladder) - 2)
    drops = np.maximum(-np.diff(sizes, prepend=sizes[0]) / abs(sizes[chosen]), 0)
    leak = drops[chosen + 1 :].max(initial=0.0) * (first > 0)
    if 0 < first == chosen:  # the falls go on as they began
        leak += drops[chosen] * min(drops[chosen] / (drops[chosen - 1] + 1e-9), 1)
    # Where detail as fine as a pixel makes spikes, there is more of it below the threshold.
    leak += _BELOW_SPIKES * curves.spiked
    falls = first == len(ladder) - 1 and drops[-1] > _SMOOTHED
    return Filtering(
        ladder[chosen],
        Transfer.of(restored[ladder[chosen]], usable),
        correlations,
        0.0
        if agree(values[0], values[chosen], sizes[-1], _CLEARLY)
        else max(1 - sizes[chosen] / sizes[0], 0),
        float(leak) if len(ladder) > 1 or ladder[0].space == 0 else math.inf,
        correlation.across_line(curves.across if common.determined else [], weights),
        float(drops[-1]) if falls else 0.0,
        loss,
        clipping_error,
    )


def gain_estimate(line: Line, filtering: Filtering) -> Estimate:
    """The effective gain along the line, with all that the filters leave open."""
    gains = line.slopes * filtering.factor
    value, across, falls = float(gains[0]), filtering.smoothed_in_space, filtering.smoothed_in_time
    beyond = (
        max(line.slope_error**2 - float(error(line.slopes)) ** 2, 0.0) * filtering.factor[0] ** 2
    )
    tail = _TAIL * bool(filtering.correlations.size)
    shares = tail, filtering.clipping_error, _BESIDE_A_BAND * filtering.transfer.band.any()
    sd = math.hypot(float(error(gains)), math.sqrt(beyond), value * math.hypot(*shares))
    low = value - Z95 * sd - value * min(filtering.leak, 1)
    # Correlation that no detector makes is either specimen, which adds noise, or smoothing.
    low /= (1 + 3 * abs(across)) * (1 + falls)
    high = (value + Z95 * sd) * (1 + 8 * max(across, 0)) * (1 + 3 * falls)
    doubtful = across or falls or filtering.leak > _LEAKY
    if math.isnan(low + high) or (doubtful and not high < WIDEST * low):
        return Estimate(value, math.nan, (0.0, math.inf), "undetermined")
    return Estimate(value, math.nan, (max(float(low), 0.0), float(high)), "measured")


def split_halves(filtering: Filtering, line: Line, through: Point | None) -> tuple[SplitHalf, ...]:
    """The gain of alternate patches, and of the early and the late frames."""
    late, group, _ = np.indices((2, GROUPS, 1))
    found = []
    for name, first in (
        ("alternate patches", group % 2 == 0),
        ("early and late frames", late == 0),
    ):
        parts = [_half(filtering.transfer.curve, which, line, through) for which in (first, ~first)]
        if all(part.determined for part in parts):
            factor = float(filtering.factor[0])
            a, b = (around(factor * part.slope, factor * part.slope_error) for part in parts)
            found.append(
                SplitHalf(
                    name,
                    a,
                    b,
                    abs(a.value - b.value) < _HALVES_AGREE * math.hypot(a.error, b.error),
                )
            )
    return tuple(found)


def _half(curve: Curve, which: Bools, line: Line, through: Point | None) -> Line:
    part = curve.part(which.astype(float))
    half = regress(part, line.weights * part.count / np.maximum(curve.count, 1e-9), None, through)
    return replace(half, slope_error=max(half.slope_error, line.slope_error))


def _factor(correlations: Floats, filter_: Filter) -> Floats:
    return np.asarray(
        (1 + 2 * correlations.sum(axis=1)) / correlation.variance_share(correlations, filter_)
    )


def _unclipped(measured: Curve, restored: Curve, loss: Floats) -> tuple[Bools, float]:
    """The bins that give the best slope, if what was put back is good to about a half."""
    least = np.sort(loss[measured.count > 0])[:_ENOUGH_BINS][-1]
    choices: list[tuple[float, int, Bools, float]] = []
    for usable in (loss <= max(most, least) for most in _CLIPPING_LOSSES):
        if loss.max() == 0:
            return usable, 0.0
        line = Transfer.of(restored, usable).line()
        doubt = 0.5 * abs(regress(measured, line.weights).slope - line.slope)
        share = doubt / line.slope if line.determined else 0.0
        choices.append((math.hypot(line.slope_error, doubt), len(choices), usable, share))
    return min(choices)[2:]


def _clipping_loss(curves: CumulantCurves, digitiser: Digitiser) -> Floats:
    """A share f of samples, moved by d toward a mean that is m away, takes f·d·2m off κ₂."""
    curve = next(iter(curves.second.values()))
    level, variance = curve.level[0], np.maximum(curve.value[0], 1e-100)
    tail, loss = _TAIL_DEPTH * np.sqrt(variance), np.zeros(len(level))
    for share, code, depth in (
        (curves.at_low, digitiser.low, np.minimum(tail, digitiser.depth)),
        (curves.at_high, digitiser.high, tail),
    ):
        if math.isfinite(code):
            loss += 2 * share * depth * (np.abs(level - code) + depth) / variance
    return loss
