"""Choose the weakest filter that agrees with the stronger ones: it rejects the specimen."""

import math
from dataclasses import dataclass, replace

import numpy as np

from photonfit.inputs import Bools, Floats
from photonfit.noise import clipping, pulse
from photonfit.noise.bins import Curve, error
from photonfit.noise.correlation import Correlation, Regression, measure_correlation
from photonfit.noise.curves import CumulantCurves
from photonfit.noise.digitiser import Digitiser
from photonfit.noise.filters import Filter
from photonfit.noise.transfer import NEGLIGIBLE, Line, Point, Transfer, agree, regress
from photonfit.significance import is_significant

_LESS_PRECISE = 1.4
"""A ratio of two errors from the jackknife that chance does not reach."""
_LEAK_BELOW_SPIKES = 4.0
"""Detail that makes spikes in one image has more below their threshold. In simulations that adds
this share of the slope for each share of the image that was left out."""
_LEAK_PER_CORRELATION = 3.0
"""In simulations of undersampled specimens, the share of the slope that they add is at most this
many times the correlation that they cause across the line."""
_SMOOTHED_FALL = 0.05
"""A larger fall of the slope at the strongest filter may be smoothing, and not the specimen."""
_SMOOTHED_CORRELATION = 0.025
"""A smaller correlation across the line may be the crosstalk of a sensor's pixels."""
_CALM = 1.25
"""In a calm bin, the weakest filter has under this many times the variance of the strongest."""


@dataclass(frozen=True)
class Filtering:
    """The filter that was chosen, and what the comparison with the others showed."""

    filter: Filter
    transfer: Transfer
    """The variance against the level under that filter."""
    correlation: Correlation
    restless: float
    """The share of the weakest filter's slope that is change in the specimen."""
    leak: float
    """The share of the chosen filter's slope that may still be the specimen."""
    smoothed_in_time: float
    """The share by which the slope still falls at the strongest filter."""
    clipping: Floats
    """The share of each bin's variance that was put back for clipping."""
    clipping_error: float
    """The relative error of the slope that this leaves."""

    @property
    def correlations(self) -> Floats:
        """Replicates of the correlations along the line that enter the gain."""
        return self.correlation.applied

    @property
    def smoothed_in_space(self) -> float:
        """The correlation from line to line, if it is that of smoothing."""
        return self.correlation.both_axes.smoothing

    @property
    def band(self) -> tuple[float, float] | None:
        """The levels, in ADU, between which the variance is off its line."""
        inside = self.transfer.band
        if not inside.any():
            return None
        level = self.transfer.curve.level[0]
        present = self.transfer.curve.count > 0
        low = level[inside].min()
        high = level[inside].max()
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
        return abs(self.smoothed_in_space) > _SMOOTHED_CORRELATION or self.smoothed_in_time > 0

    @property
    def factor(self) -> Floats:
        """Replicates of the gain for each unit of the filter's slope."""
        return pulse.gain_factor(self.correlations, self.filter)


def choose_filter(curves: CumulantCurves, digitiser: Digitiser, dark: Point | None) -> Filtering:
    """Compare the filters, and return the choice. `dark` is a known offset and read variance."""
    loss = clipping.clipping_loss(curves, digitiser)
    usable, clipping_error = clipping.unclipped_bins(curves.second[_reference(curves)], loss)
    comparison = _Comparison(
        curves=curves,
        variances={f: clipping.restored(curve, loss) for f, curve in curves.second.items()},
        dark=dark,
        loss=loss,
        clipping_error=clipping_error,
    )
    filtering = comparison.choose(usable)
    if filtering.correlation.both_axes.specimen == 0:
        return filtering
    # The specimen passes even the strongest filter. The levels below it may do better.
    calm = usable & _calm_bins(curves)
    if not calm.any():
        return filtering
    return min(filtering, comparison.choose(calm), key=_relative_error)


@dataclass(frozen=True)
class _Comparison:
    """All filters of a recording, to be compared on the same bins with the same weights."""

    curves: CumulantCurves
    variances: dict[Filter, Curve]
    """The curve of each filter, with what clipping took put back."""
    dark: Point | None
    loss: Floats
    clipping_error: float

    def choose(self, usable: Bools) -> Filtering:
        """Return the choice that these bins give."""
        everywhere = np.all([curve.count > 0 for curve in self.variances.values()], axis=0)
        common = Transfer.of(self.variances[_reference(self.curves)], usable & everywhere).line()
        regression = Regression(weights=common.weights, has_slope=common.determined, dark=self.dark)
        correlation = measure_correlation(self.curves, regression, is_restless=False)
        filtering = self._choose_with(correlation, common, usable)
        if filtering.is_filtered:
            correlation = measure_correlation(self.curves, regression, is_restless=True)
            filtering = self._choose_with(correlation, common, usable)
        return filtering

    def _choose_with(self, correlation: Correlation, common: Line, usable: Bools) -> Filtering:
        ladder = list(self.variances)
        values = [self._value(filter_, correlation, common) for filter_ in ladder]
        sizes = np.array([value[0] for value in values])
        first = _weakest_agreeing(values)
        chosen = first
        if 0 < first < len(ladder) - 2:
            # Noise hides what this filter still lets through, and the next lets through far less.
            chosen += 1
        falls = np.maximum(-np.diff(sizes, prepend=sizes[0]) / abs(sizes[chosen]), 0)

        leak = _remaining_leak(falls, first, chosen)
        leak += _LEAK_BELOW_SPIKES * self.curves.spiked
        leak = max(leak, leak_of(correlation.both_axes.specimen))
        if len(ladder) == 1 and ladder[0].space > 0:
            leak = math.inf  # one small image has no second filter to check the first

        restless = 0.0
        removed = values[0] - values[chosen]
        if is_significant(removed[0] - NEGLIGIBLE * sizes[-1], float(error(removed))):
            restless = float(1 - sizes[chosen] / sizes[0])

        keeps_falling = False
        if first == len(ladder) - 1 and first > 0:
            fall_error = float(error(values[-2] - values[-1])) / abs(sizes[chosen])
            keeps_falling = is_significant(falls[-1], fall_error, matters=_SMOOTHED_FALL)
        return Filtering(
            filter=ladder[chosen],
            transfer=Transfer.of(self.variances[ladder[chosen]], usable),
            correlation=correlation,
            restless=restless,
            leak=leak,
            smoothed_in_time=float(falls[-1]) if keeps_falling else 0.0,
            clipping=self.loss,
            clipping_error=self.clipping_error,
        )

    def _value(self, filter_: Filter, correlation: Correlation, common: Line) -> Floats:
        """Return replicates of what all filters share if they pass nothing but noise."""
        line = regress(self.variances[filter_], common.weights)
        if common.determined:
            return line.slopes / pulse.variance_share(correlation.applied, filter_)
        # There is only one level, so compare the variances there.
        variance = line.heights + line.slopes * (common.centre - line.centre)
        read_variance = 0.0 if self.dark is None else self.dark[1]
        share = pulse.variance_share(correlation.applied, filter_)
        return read_variance + (variance - read_variance) / share


def leak_of(correlation: float) -> float:
    """Return the most of the slope that a specimen adds which correlates both axes so much."""
    return 1 - 1 / (1 + _LEAK_PER_CORRELATION * correlation)


def without_correlation(filtering: Filtering) -> Filtering:
    """Return the same choice with no correlation along the line applied to it."""
    return replace(filtering, correlation=replace(filtering.correlation, is_present=False))


def _reference(curves: CumulantCurves) -> Filter:
    """Return the second strongest filter. It sets the weights that all filters are compared by."""
    return list(curves.second)[-2:][0]


def _weakest_agreeing(values: list[Floats]) -> int:
    """Return the index of the first filter that agrees with all the stronger ones."""
    scale = float(values[-1][0])
    for i, value in enumerate(values):
        if all(_will_do(value, stronger, scale) for stronger in values[i + 1 :]):
            return i
    return len(values) - 1


def _will_do(weaker: Floats, stronger: Floats, scale: float) -> bool:
    # The specimen only ever adds variance, so a smaller value is no disagreement.
    is_no_larger = weaker[0] < stronger[0] or agree(weaker, stronger, scale)
    # On noise the weaker filter is the more precise. If it is not, it agrees by its large error.
    return bool(is_no_larger and error(weaker) <= _LESS_PRECISE * error(stronger))


def _remaining_leak(falls: Floats, first: int, chosen: int) -> float:
    """Return the share of the chosen slope that may be specimen, from the falls between filters."""
    if first == 0:
        return 0.0
    leak = float(falls[chosen + 1 :].max(initial=0.0))
    if chosen == first:
        # No stronger filter was usable, so take the next fall to continue the geometric series.
        ratio = falls[chosen] / (falls[chosen - 1] + 1e-9)
        leak += float(falls[chosen] * min(ratio, 1))
    return leak


def _calm_bins(curves: CumulantCurves) -> Bools:
    """Mark the bins below the first in which the specimen's change rivals the noise."""
    variances = list(curves.second.values())
    weakest = variances[0]
    strongest = variances[-1]
    present = strongest.count > 0
    # A spatial filter mixes in the level of the neighbours, so compare at like levels.
    order = np.argsort(strongest.level[0][present])
    level = strongest.level[0][present][order]
    noise = np.interp(weakest.level[0], level, strongest.value[0][present][order])
    is_restless = present & (weakest.value[0] > _CALM * noise)
    return np.asarray(np.cumsum(is_restless) == 0)


def _relative_error(filtering: Filtering) -> float:
    """Return about how far the gain of a choice may be off, as a share."""
    line = filtering.transfer.line()
    if not line.determined or filtering.is_processed:
        return math.inf
    return 2 * line.slope_error / line.slope + filtering.leak
