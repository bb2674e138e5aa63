"""Which kind of detector the histograms show, and which other kinds they do not rule out.

Three kinds are compared: equal pulses, pulses of varying height, and read noise with jumps. Both
departures make the noise more skewed, so no recording tells them well together.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from photonfit.blocks import Job
from photonfit.estimate import Z95
from photonfit.inputs import Bools, Floats
from photonfit.likelihood.response import (
    EXCESS,
    GAIN,
    JUMP_SIZE,
    JUMPS_DOWN,
    JUMPS_UP,
    NOISE_SPREAD,
    OFFSET,
    VALUES,
    VARIANCE,
    Response,
)
from photonfit.noise import em, histograms
from photonfit.noise.em import HistogramFit, Problem
from photonfit.noise.given import Given
from photonfit.noise.initial import Initial
from photonfit.noise.levels import FEWEST_TO_SUBTRACT, Cells
from photonfit.noise.strata import Darkest, darkest_cells, make_strata
from photonfit.significance import is_significant

_DIM = 10.0
"""In photons². With a larger variance, even the darkest samples never lack a photon."""
_RESOLVED = 0.6
"""In photons. With less read noise than this, single photons stand out of it."""
_EVEN = 0.3
"""If uneven light makes more of every raw variance, its shape passes for the detector's."""
_DITHERED = 1.5
"""In codes². With less variance, the mean of the other frames would not round at random."""
_READ_SHARES = (0.002, 0.02, 0.1, 0.3, 0.6, 0.95)
"""The starts that are tried: the shares of the darkest variance that may be read noise."""
_STARTING_EXCESS = 1.25
"""Pulses of varying height blur the peaks of the histogram, and with them any side maxima."""
_TIED = 0.01
"""A gain that is tied to the variance line may stray by this share of the line's error."""
_FIRST_JUMP = 1.2
"""The size of the jumps to start from, in photons or in read noises, whichever is larger."""
_LEAST_EXCESS = 0.05
"""A smaller F² − 1 changes no photon number by enough to matter."""
_LEAST_NOISE_SPREAD = 0.05
"""A smaller one adds under 0.15 to the kurtosis of the read noise."""
_MISFIT_PATTERNS = 4
"""What a model lacks in a histogram is smooth. It is taken to be so many patterns of equal size,
one of which passes for any one fitted value."""
_MISFIT_MATTERS = 1e-3
"""The χ² beyond chance, for each sample, of a histogram whose bins are off by 3%."""


@dataclass(frozen=True)
class Comparison:
    """The fit of each kind of detector. Kinds that the histograms rule out at once are None."""

    with_excess: HistogramFit
    equal_pulses: HistogramFit | None = None
    with_jumps: HistogramFit | None = None

    @cached_property
    def best(self) -> HistogramFit:
        """The fit of a camera, unless pulses of varying height are clearly better.

        A camera has jumps if its pixels differ in their noise.
        """
        if self.equal_pulses is None:
            return self.with_excess
        camera = self.equal_pulses
        if self.with_jumps is not None and _has_uneven_pixels(self.equal_pulses):
            camera = self.with_jumps
        matters = self.with_excess.response.excess - 1 > _LEAST_EXCESS
        if not (matters and _is_better(self.with_excess, self.equal_pulses)):
            return camera
        # Akaike's criterion: each further value must raise the log-likelihood by one.
        return min(camera, self.with_excess, key=lambda fit: fit.cost + fit.free.sum())

    def is_allowed(self, fit: HistogramFit) -> bool:
        """Return whether the histograms leave this kind of detector possible."""
        return not _is_better(self.best, fit)

    @property
    def has_tails(self) -> bool:
        """Whether the read noise clearly has tails."""
        return self.best is self.with_jumps or bool(self.best.free[NOISE_SPREAD])

    @property
    def follows_histograms(self) -> bool:
        """Whether the best fit follows the histogram that a typical sample belongs to."""
        samples = self.best.problem.strata.samples
        poor = _beyond_chance(self.best) > _MISFIT_MATTERS * samples
        return bool(samples[poor].sum() < samples.sum() / 2)


def compare_models(
    cells: Cells, start: Response, gain_error: float, given: Given, initial: Initial, job: Job
) -> Comparison | None:
    """Fit each kind of detector. Return None if there are too few samples for any histogram.

    `start` has the gain of the variance line, and the values that were `given`.
    """
    if len(cells.level) == 0:
        return None
    free = np.zeros(VALUES, bool)
    free[GAIN] = given.gain is None
    free[OFFSET] = given.offset is None
    free[VARIANCE] = given.variance is None
    free[EXCESS] = True
    excess = _fit_with_excess(cells, start, gain_error, free, initial, job)
    if excess is None or not math.isfinite(excess.cost):
        return None
    job.report(0.5)
    shows_peak = shows_dark_peak(excess)
    if shows_peak and excess.response.excess - 1 > _LEAST_EXCESS:
        return Comparison(excess)
    if excess.free[NOISE_SPREAD]:
        excess = _with_spread_if_needed(excess, em.moved(excess, NOISE_SPREAD, 0.0))
    equal = em.moved(excess, EXCESS, 1.0)
    if shows_peak:
        spread = em.maximise(em.restart(equal, equal.response, [NOISE_SPREAD]))
        equal = _with_spread_if_needed(spread, equal)

    fits = [excess, equal]
    if not shows_peak:  # beside that peak, jumps could not be told from a few more photons
        size = _FIRST_JUMP * max(equal.response.gain, math.sqrt(equal.response.variance))
        jumps = [JUMPS_UP, JUMPS_DOWN, JUMP_SIZE]
        fits.append(em.maximise(em.restart(equal, replace(equal.response, jump_size=size), jumps)))
    weights = _weights(min(fits, key=lambda fit: fit.cost))
    return Comparison(*(em.maximise(fit.weighted(weights)) for fit in fits))


def _resolves_photons(response: Response) -> bool:
    """Return whether single photons stand out of the read noise."""
    return response.variance < (_RESOLVED * response.pulse_height * response.excess) ** 2


def dependence(fit: HistogramFit) -> float:
    """Return the factor by which shared photons and shared means raise the variance of a fit."""
    shares = np.array(fit.response.pulse_shares)
    correlations = np.correlate(shares, shares, "full") / (shares @ shares)
    factor = float(correlations @ correlations)
    if subtracted := fit.problem.strata.subtracted:
        factor *= 1 + 1 / subtracted
    return factor


def _fit_with_excess(
    cells: Cells, start: Response, gain_error: float, free: Bools, initial: Initial, job: Job
) -> HistogramFit | None:
    """Fit raw samples if single photons stand out in them, and differences if not."""

    def fit(raw: bool) -> HistogramFit | None:
        strata = make_strata(cells, start, initial, job, raw=raw)
        if strata is None:
            return None
        fitted = free.copy()
        fitted[NOISE_SPREAD] = not raw
        return _fit_from_nothing(Problem(strata, start.gain, gain_error), start, fitted)

    darkest = darkest_cells(cells)
    is_cut_deeply = math.isfinite(initial.digitiser.limits[0])
    is_coarse = darkest.variance < _DITHERED * start.step**2
    if cells.frames < FEWEST_TO_SUBTRACT or is_cut_deeply or is_coarse:
        return fit(raw=True)
    if math.isfinite(start.lowest) or _may_show_dark_peak(darkest, start):
        raw = fit(raw=True)
        if raw is not None and shows_dark_peak(raw):
            return raw
    return fit(raw=False)


def _may_show_dark_peak(darkest: Darkest, detector: Response) -> bool:
    """Return whether the darkest samples are dim enough, and their noise skewed enough."""
    gain = detector.gain
    # Photons add at least their gain times their variance to the third cumulant.
    read_variance = (1 - _EVEN) * darkest.variance - darkest.third_cumulant / gain
    error = math.sqrt(6 * darkest.variance**3 / darkest.samples) / gain
    too_much = read_variance - (_RESOLVED * detector.pulse_height * detector.excess) ** 2
    return darkest.variance < _DIM * gain**2 and not is_significant(too_much, error)


def _fit_from_nothing(problem: Problem, start: Response, free: Bools) -> HistogramFit:
    """Fit from the likeliest of several starts, and weigh the strata by how well they then fit."""
    candidates = [_candidate(problem, start, free, share) for share in _READ_SHARES]
    first = em.start(problem, em.likeliest(problem, candidates, free), free)
    fit = _reweighted(first)
    if is_significant(abs(fit.response.gain - problem.gain), problem.gain_error):
        # The gain has made up for something that the model lacks, and has taken F² with it.
        tied = replace(problem, gain_error=_TIED * problem.gain_error)
        fit = _reweighted(replace(first, problem=tied))
    return fit


def _reweighted(fit: HistogramFit) -> HistogramFit:
    """Return the maximum at which each stratum has the weight that its misfit leaves it."""
    # At first the misfit is mostly the start's own, so it takes less of the weight.
    fit = em.maximise(fit.weighted(np.sqrt(_weights(fit))))
    for _ in range(2):
        fit = em.maximise(fit.weighted(_weights(fit)))
    return fit


def _candidate(problem: Problem, response: Response, free: Bools, read_share: float) -> Response:
    """Return the detector for which this share of the darkest variance is read noise."""
    strata = problem.strata
    level = float(strata.level[0])
    variance = float(strata.variance[0])
    variance -= float(np.clip(strata.unevenness[0], 0.0, variance / 2))
    response = replace(response, excess=_STARTING_EXCESS)
    if free[VARIANCE]:
        read = read_share * variance
        if not free[OFFSET]:
            read = max(read, variance - response.gain * max(level - response.offset, 0.0))
        response = replace(response, variance=read)
    if free[OFFSET]:
        signal = max(variance - response.variance, 0.0) / response.gain
        response = replace(response, offset=level - signal)
    return response


def _with_spread_if_needed(spread: HistogramFit, gaussian: HistogramFit) -> HistogramFit:
    """Return the fit whose read noise differs between pixels, if that is clearly the better."""
    matters = spread.response.noise_spread > _LEAST_NOISE_SPREAD
    return spread if matters and _is_better(spread, gaussian) else gaussian


def _has_uneven_pixels(fit: HistogramFit) -> bool:
    """Return whether the pixels differ in their noise, as they do in any camera that has jumps."""
    return fit.problem.strata.noisy_pixels or bool(fit.free[NOISE_SPREAD])


def shows_dark_peak(fit: HistogramFit) -> bool:
    """Return whether the samples with no photon make a narrow peak of their own."""
    strata = fit.problem.strata
    is_even = bool(np.any(strata.unevenness < _EVEN * strata.variance))
    return not strata.subtracted and is_even and _resolves_photons(fit.response)


def _weights(fit: HistogramFit) -> Floats:
    """Return the share of its samples that each stratum is worth, given how well it is followed."""
    return np.asarray(1 / (dependence(fit) + _beyond_chance(fit) / _MISFIT_PATTERNS))


def _beyond_chance(fit: HistogramFit) -> Floats:
    """Return by how much each stratum's χ² exceeds what chance explains."""
    squares, bins = histograms.chi_square(fit.problem.strata, fit.terms.expected)
    by_chance = dependence(fit) * (bins + Z95 * np.sqrt(2 * bins))
    return np.asarray(np.maximum(squares - by_chance, 0))


def _is_better(first: HistogramFit, second: HistogramFit) -> bool:
    """Return whether the first fit is clearly the better one, by the ratio of their likelihoods."""
    return is_significant(math.sqrt(2 * max(second.cost - first.cost, 0.0)), 1.0)
