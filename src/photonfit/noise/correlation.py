"""Estimate the correlation of the photon noise between neighbouring pixels.

A correlation is a ratio of slopes against the level: that of a covariance over that of the
variance. So row noise, ripple and all other noise that needs no light do not count.

A detector correlates its photons along one axis only, the line on which it is read out. The module
`both_axes` explains what shows along the other axis too.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from photonfit.inputs import Floats
from photonfit.noise import pulse
from photonfit.noise.bins import GROUPS, Curve, error
from photonfit.noise.both_axes import NEGLIGIBLE, BothAxes, along_both_axes, dim_correlation
from photonfit.noise.curves import FAR_LAGS, NEAR_LAGS, CumulantCurves
from photonfit.noise.filters import Filter
from photonfit.noise.transfer import Point, agree, regress
from photonfit.significance import is_significant

_USUAL = 0.1
_USUAL_SPREAD = 0.25
"""The mean and the standard deviation of the first correlation, among detectors that have one. Real
ones have 0.05 to 0.4."""
_PRIOR_ODDS = {"X": 0.1, "Y": 0.01}
"""The odds of a correlation along each axis before the data is seen. They are set low, so that only
a few cameras in a thousand have a chance estimate multiplied into their gain."""
_ODDS_OF_RINGING = 0.05
"""A negative correlation needs an amplifier that rings, and is so much rarer."""
_ODDS_OF_ECHO = 0.002
"""The odds that a later lag does not follow from those before it."""
_SLOWEST_FADE = 0.7
"""The most of itself that a pulse's tail keeps from one pixel to the next."""
_LONGEST_TAIL = 24
"""At that rate a tail has ended after so many pixels."""
_FADED = 3e-4
"""A tail is cut where the correlation falls below this."""
_TRAP_TAIL = 0.1
"""Trapped charge trails further than an amplifier's pulse. It may put about this share of the
first correlation into the second."""
_READ_NOISE_CORRELATION = 0.1
"""How far an amplifier or a ripple may correlate the read noise, as a standard deviation."""


@dataclass(frozen=True)
class Correlation:
    """What neighbouring pixels share. Correlations are replicates, with a column for each lag."""

    axis: str = "X"
    """The axis that is the more likely to be correlated."""
    estimate: Floats | None = None
    """The correlations along it, however uncertain. None if the data cannot show them."""
    is_present: bool = False
    """Whether the estimate is more likely real than chance, and large enough to matter."""
    extremes: tuple[Floats, Floats] | None = None
    """The estimate, had all that was assumed for it been one standard deviation lower or higher."""
    both_axes: BothAxes = field(default_factory=BothAxes)
    """What shows across the line as well, and so is not the detector's."""

    @property
    def applied(self) -> Floats:
        """The correlations that enter the gain. There are no columns if none is present."""
        if self.is_present and self.estimate is not None:
            return self.estimate
        return np.zeros((GROUPS + 1, 0))

    def assumed_error(self, filter_: Filter) -> float:
        """Return the error of a filter's gain factor that the jackknife does not show."""
        if self.extremes is None:
            return 0.0
        low, high = (float(pulse.gain_factor(end[:1], filter_)[0]) for end in self.extremes)
        return abs(high - low) / 2


@dataclass(frozen=True)
class _Measured:
    """The correlations along one axis, as measured under one filter."""

    order: int
    ratios: Floats
    """Replicates, with a column for each lag from one on."""
    read_error: float = 0.0
    """The error of each ratio that comes from taking that read noise as uncorrelated."""

    @property
    def near(self) -> Floats:
        return self.ratios[:, : NEAR_LAGS[-1]]

    @property
    def first(self) -> float:
        return float(self.ratios[0, 0])

    @property
    def first_error(self) -> float:
        return math.hypot(float(error(self.ratios[:, 0])), self.read_error)

    @property
    def is_clear(self) -> bool:
        return is_significant(abs(self.first), self.first_error, matters=NEGLIGIBLE)


@dataclass(frozen=True)
class Regression:
    """How the slopes of the covariances can be measured."""

    weights: Floats
    """The weight of each bin."""
    has_slope: bool
    """Whether the levels span enough to give a slope by themselves."""
    dark: Point | None
    """The offset and the read variance, if both are known."""


def measure_correlation(
    curves: CumulantCurves, regression: Regression, *, is_restless: bool
) -> Correlation:
    """Return the correlation along the line, and what shows across it.

    If the specimen `is_restless`, only the strongest filter is trusted to reject it.
    """
    strong: dict[str, _Measured] = {}
    best: dict[str, _Measured] = {}
    for axis, by_order in curves.near.items():
        found = [_measure(curves, axis, order, regression) for order in by_order]
        usable = [measured for measured in found if measured is not None]
        if usable:
            strong[axis] = usable[-1]
            weak_will_do = not is_restless and _agree(usable[0], usable[-1])
            best[axis] = usable[0] if weak_will_do else usable[-1]
    if not best:
        return Correlation()

    axis = max(best, key=lambda name: _log_odds(name, best[name].first, best[name].first_error))
    along = best[axis]
    evidence = along.first
    shared = BothAxes()
    if len(best) == 2:
        across = strong["Y" if axis == "X" else "X"]
        lit = (strong[axis].ratios[:, 0], across.ratios[:, 0])
        shared = along_both_axes(curves, regression.weights, axis, *lit)
        if shared.smoothing or shared.specimen:
            # Smoothing and the specimen add as much along the line as across it.
            along = replace(strong[axis], ratios=strong[axis].near - across.near)
            evidence = along.first
        elif is_restless:
            evidence -= shared.possible_specimen  # it is zero unless both axes are positive

    is_present = _log_odds(axis, evidence, along.first_error) > 0 and abs(evidence) > NEGLIGIBLE
    if shared.specimen:
        # A specimen need not move alike along both axes. Only the dim parts can vouch for the line.
        dim = dim_correlation(curves.near[axis], regression.weights)
        is_present = is_present and is_significant(dim[0], float(error(dim)))
    if is_present:
        along = _with_far_lags(along, curves, axis, regression)
    return Correlation(
        axis=axis,
        estimate=_with_tail(along, 0.0),
        is_present=is_present,
        extremes=(_with_tail(along, -1.0), _with_tail(along, 1.0)),
        both_axes=shared,
    )


def _measure(
    curves: CumulantCurves, axis: str, order: int, regression: Regression
) -> _Measured | None:
    """Return the ratios of the free slopes or of those from the dark point: the more precise."""
    found = []
    if regression.has_slope:
        found.append(_Measured(order, _ratios(curves.near[axis][order], regression.weights, None)))
    if regression.dark is not None:
        found.append(_from_dark_point(curves, axis, order, regression.weights, regression.dark))
    found = [measured for measured in found if np.isfinite(measured.ratios).all()]
    return min(found, key=lambda measured: measured.first_error, default=None)


def _from_dark_point(
    curves: CumulantCurves, axis: str, order: int, weights: Floats, dark: Point
) -> _Measured:
    """Return the ratios of slopes that start at the dark point, which even a flat field has.

    The covariance there is not known, so what the read noise correlates has to be allowed for.
    """
    near = curves.near[axis][order]
    line = regress(near[0], weights, through=dark)
    if not line.determined:
        return _Measured(order, np.full((GROUPS + 1, 1), np.nan))
    measured = _Measured(order, _ratios(near, weights, dark))
    if measured.is_clear:
        # What is left at the last two lags is noise that a whole line shares.
        far = _ratios([near[0], *curves.far(axis, order)], weights, dark)
        ratios = np.hstack([measured.ratios, far])
        row_noise = far[:, -2:].mean(axis=1)
        if is_significant(row_noise[0], float(error(row_noise))):
            ratios -= row_noise[:, None]
        measured = _Measured(order, ratios)
    # This is the ratio that the read noise would give, were all of it shared with the next pixel.
    signal = near[0].level[0] - dark[0]
    read_ratio = dark[1] * (signal @ line.weights) / (signal**2 @ line.weights) / line.slope
    # It is not to be expected that the read noise cancels a correlation of the photons.
    read_error = min(_READ_NOISE_CORRELATION * abs(float(read_ratio)), abs(measured.first))
    return replace(measured, read_error=read_error)


def _ratios(curves: list[Curve], weights: Floats, dark: Point | None) -> Floats:
    """Return replicates of the slope of each later curve over that of the first, the variance."""
    present = np.all([curve.count > 0 for curve in curves], axis=0)
    weights = np.where(present, weights, 0.0)
    variance = regress(curves[0], weights, through=dark).slopes
    uncorrelated = None if dark is None else (dark[0], 0.0)
    covariances = [regress(curve, weights, through=uncorrelated).slopes for curve in curves[1:]]
    return np.column_stack(covariances) / variance[:, None]


def _agree(weak: _Measured, strong: _Measured) -> bool:
    return agree(weak.near.sum(axis=1), strong.near.sum(axis=1), 0.0)


def _with_far_lags(
    near: _Measured, curves: CumulantCurves, axis: str, regression: Regression
) -> _Measured:
    if near.ratios.shape[1] == FAR_LAGS[-1] or not regression.has_slope:
        return near
    variance = curves.near[axis][near.order][0]
    far = _ratios([variance, *curves.far(axis, near.order)], regression.weights, None)
    if not np.isfinite(far).all():
        return near
    return replace(near, ratios=np.hstack([near.ratios, far]))


def _log_density(value: float, mean: float, deviation: float) -> float:
    """Return the logarithm of a Gaussian density, without its constant."""
    deviation = max(deviation, 1e-9)
    return -0.5 * ((value - mean) / deviation) ** 2 - math.log(deviation)


def _log_odds(axis: str, first: float, first_error: float) -> float:
    """Return the logarithm of the posterior odds that an axis is correlated at all."""
    correlated = _log_density(first, _USUAL, math.hypot(_USUAL_SPREAD, first_error))
    uncorrelated = _log_density(first, 0.0, first_error)
    prior = _PRIOR_ODDS[axis]
    if first < 0:
        prior *= _ODDS_OF_RINGING
    return math.log(prior) + correlated - uncorrelated


def _with_tail(measured: _Measured, shift: float) -> Floats:
    """Return replicates of the correlation at every lag that matters.

    Each lag is the precision-weighted mean of its measurement and of what the lags before it
    predict. So the data decides where it can, and the noise of the far lags stays out of the gain.

    A `shift` moves what is assumed for the first two lags by so many standard deviations. The tail
    follows from those two.
    """
    ratios = measured.ratios
    errors = np.hypot(error(ratios), measured.read_error)
    lags = [np.ones(len(ratios))]
    for column in range(_LONGEST_TAIL):
        mean, spread = _predicted(lags)
        if column >= ratios.shape[1]:
            lags.append(mean)
            if abs(lags[-1][0]) < _FADED:
                break
            continue
        noise = float(errors[column])
        if column > 0 and _is_echo(measured.ratios[0, column], noise, mean[0], spread):
            mean = np.zeros(len(ratios))
            spread = _USUAL_SPREAD
        weight = spread**2 / (spread**2 + noise**2 + 1e-30)
        lag = weight * ratios[:, column] + (1 - weight) * mean
        if column < 2:
            lag += shift * math.hypot(weight * measured.read_error, (1 - weight) * spread)
        lags.append(lag)
    found = np.column_stack(lags[1:])
    last = np.flatnonzero(np.abs(found[0]) >= _FADED).max(initial=0)
    return found[:, : last + 1]


def _predicted(lags: list[Floats]) -> tuple[Floats, float]:
    """Return replicates of the next correlation as those so far predict it, and its spread."""
    last = lags[-1]
    if len(lags) == 1:
        return np.full(len(last), _USUAL), _USUAL_SPREAD
    if last[0] <= 0 or lags[-2][0] <= 0:
        fade = np.zeros(len(last))
    else:
        fade = np.clip(last / np.maximum(lags[-2], 1e-9), 0, _SLOWEST_FADE)
    geometric = fade * last
    if len(lags) == 2:
        # A pulse may end in the next pixel or fade geometrically. Each is one deviation away.
        return geometric / 2, math.hypot(geometric[0] / 2, _TRAP_TAIL * last[0])
    return geometric, float(geometric[0]) / 2


def _is_echo(value: float, noise: float, mean: float, spread: float) -> bool:
    """Return whether a lag is more likely anything at all than what those before it predict."""
    anything = _log_density(value, 0.0, math.hypot(_USUAL_SPREAD, noise))
    predicted = _log_density(value, mean, math.hypot(spread, noise))
    return math.log(_ODDS_OF_ECHO) + anything > predicted
