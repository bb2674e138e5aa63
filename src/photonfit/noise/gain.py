"""Work out the gain along the line, and the budget of its error."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from photonfit.estimate import Z95, ErrorBudget, Estimate, SplitHalf
from photonfit.noise import pulse
from photonfit.noise.bins import error
from photonfit.noise.filtering import Filtering, leak_of
from photonfit.noise.transfer import Line

__all__ = ["LINE_CORRELATION", "Filtering", "Gain", "leaves_a_gain", "measure_gain"]

LINE_CORRELATION = "line correlation"
"""The name of that source in a budget."""

_BESIDE_A_HUMP = 0.005
"""The relative error that the flanks of a hump in the variance may leave."""
_UNSEEN_TAIL = 0.008
"""The same for the faint, long tail of a real amplifier's pulse, which no lag shows by itself."""
_DEPENDENT_PATCHES = 1.2
"""Correlated noise reaches across the jackknife's patches, so that its errors are too small. In
short series the gain scatters by this many times its error (benchmarks/fit_line_correlation.py)."""
_HIDDEN_BY_SMOOTHING = 8.0
"""In simulations, smoothing hides up to this share of the gain for each unit of correlation."""
_SMOOTHING_OR_DETAIL = 3.0
"""Detail as fine as a pixel can pass for smoothing, and then adds up to this share instead."""
_HIDDEN_BY_FALL = 3.0
"""Smoothing in time hides up to this many times the fall of the slope at the strongest filter."""
_LARGE_LEAK = 0.1
"""The noise is in doubt if this share of its slope may be the specimen."""
_WIDEST_RATIO = 1.6
"""If such doubts alone put the ends of the interval further apart, the gain is no measurement."""
_LARGEST_FACTOR_ERROR = 0.5
"""With a larger relative error, correlations cannot be told from those that leave no gain."""


@dataclass(frozen=True)
class Gain:
    """The effective gain in ADU per photon, with the budget that its interval comes from."""

    estimate: Estimate
    budget: ErrorBudget

    @classmethod
    def given(cls, value: float) -> "Gain":
        """Return a gain that the user knows."""
        return cls(ErrorBudget().estimate(value, status="given"), ErrorBudget())

    @classmethod
    def measured(cls, value: float, budget: ErrorBudget) -> "Gain":
        """Return a measured gain."""
        return cls(budget.estimate(value, limits=(0.0, math.inf)), budget)

    @classmethod
    def undetermined(cls, value: float, source: str, highest: float = math.inf) -> "Gain":
        """Return a working value for a gain that may be anything from zero to `highest`."""
        budget = ErrorBudget().plus(source, value, (highest - value) / Z95)
        return cls(budget.estimate(value, limits=(0.0, highest), status="undetermined"), budget)

    def moved_to(self, step: float) -> "Gain":
        """Return the gain of a photon counter. It is the step, whatever the noise shows."""
        distance = self.estimate.value - step
        budget = _plus_bias(self.budget, "dead time and afterpulses", down=-distance, up=distance)
        return Gain.measured(step, budget)


def leaves_a_gain(filtering: Filtering) -> bool:
    """Return whether the covariances along the line clearly sum to more than zero.

    They do not behind an amplifier that blocks slow signals, and the gain is then unknown.
    """
    total = 1 + 2 * filtering.correlations.sum(axis=1)
    return bool(error(total) < _LARGEST_FACTOR_ERROR * total[0])


def measure_gain(
    line: Line, filtering: Filtering, halves: Sequence[SplitHalf] = (), dark_error: float = 0.0
) -> Gain:
    """Return the gain of a determined line. This is the one place that widens its interval.

    `dark_error` is the error of the slope that comes from a given offset and read variance.
    """
    factor = float(filtering.factor[0])
    gain = factor * line.slope
    noise = math.sqrt(max(line.slope_error**2 - line.misfit_error**2, 0.0))

    budget = ErrorBudget().plus("photon noise", factor * noise)
    budget = budget.plus("bent variance line", factor * line.misfit_error)
    budget = budget.plus("dark frames", factor * dark_error)
    budget = budget.plus("clipping", gain * filtering.clipping_error)
    if filtering.transfer.band.any():
        budget = budget.plus("hump in the variance", gain * _BESIDE_A_HUMP)

    # The next two are biases of unknown size, and no scatter.
    both_axes = filtering.correlation.both_axes
    leak = min(filtering.leak, 1)
    if filtering.is_filtered:
        leak = max(leak, leak_of(both_axes.possible_specimen))
    budget = _plus_bias(budget, "specimen", down=gain * leak, up=0.0)
    across = filtering.smoothed_in_space
    fall = filtering.smoothed_in_time
    lowest = gain / (1 + _SMOOTHING_OR_DETAIL * abs(across)) / (1 + fall)
    highest = gain * (1 + _HIDDEN_BY_SMOOTHING * max(across, 0)) * (1 + _HIDDEN_BY_FALL * fall)
    budget = _plus_bias(budget, "smoothing", down=gain - lowest, up=highest - gain)

    low, high = budget.estimate(gain).interval
    is_smoothed = across != 0 or fall > 0
    is_in_doubt = is_smoothed or filtering.leak > _LARGE_LEAK or both_axes.specimen > 0
    if math.isnan(low + high) or (is_in_doubt and high >= _WIDEST_RATIO * low):
        return Gain.undetermined(gain, "smoothing" if is_smoothed else "specimen")

    budget = budget.plus(LINE_CORRELATION, *_correlation_error(line, filtering))
    for half in halves:
        if not half.agree:
            for part in (half.first, half.second):
                budget = budget.holding("halves that differ", part.value - gain)
    return Gain.measured(gain, budget)


def _plus_bias(budget: ErrorBudget, source: str, *, down: float, up: float) -> ErrorBudget:
    """Return the budget with a term that moves each end of its interval by the whole distance."""

    def term(so_far: float, distance: float) -> float:
        return math.sqrt((so_far + max(distance, 0.0) / Z95) ** 2 - so_far**2)

    return budget.plus(source, term(budget.below, down), term(budget.above, up))


def _correlation_error(line: Line, filtering: Filtering) -> tuple[float, float]:
    """Return the deviations of the gain, down and up, that the correlation along the line leaves.

    They hold the 95% interval of the estimated correlation, whether or not that was applied.
    """
    correlation = filtering.correlation
    if correlation.estimate is None:
        return 0.0, 0.0
    factors = pulse.gain_factor(correlation.estimate, filtering.filter)
    estimated = max(float(factors[0]), 0.1)
    # Factor and slope come from the same samples, so their errors may add by more than chance.
    with_slope = float(error(factors * line.slopes) ** 2 - error(estimated * line.slopes) ** 2)
    variance = max(float(error(factors)) ** 2, with_slope / line.slope**2)
    relative = math.hypot(math.sqrt(variance), correlation.assumed_error(filtering.filter))
    relative /= estimated
    if correlation.is_present:
        relative = math.hypot(_DEPENDENT_PATCHES * relative, _UNSEEN_TAIL)
    # A factor's interval is even on a logarithmic scale.
    reach = math.exp(Z95 * min(relative, 1.0))
    applied = float(filtering.factor[0])
    below = max(applied - estimated / reach, 0.0)
    above = max(estimated * reach - applied, 0.0)
    return line.slope * below / Z95, line.slope * above / Z95
