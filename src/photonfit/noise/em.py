"""The EM on the strata's histograms, with Fisher scoring in place of the M-step.

The unknowns are the detector's values, followed by each stratum's own four. What is known
from elsewhere enters as further observations: the gain of the variance line, each stratum's
measured unevenness, and the level of samples that have lost it.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from photonfit.estimate import Z95
from photonfit.inputs import Bools, Floats
from photonfit.likelihood.grid import NARROWEST_PEAK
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
from photonfit.noise import histograms
from photonfit.noise.histograms import (
    LASTING,
    LOPSIDEDNESS,
    OWN,
    SIGNAL,
    UNEVENNESS,
    HistogramTerms,
)
from photonfit.noise.strata import Strata

UNEVENNESS_ERROR = 1.0
"""The relative error of a stratum's unevenness. Its light need not follow a gamma distribution,
and the partners of a sample miss much of a small spot that passes."""
_LEVEL_ERROR = 0.02
"""In standard deviations of a sample: how far the pixels' own offsets move a stratum's level."""
MOST_EXCESS = 3.0
"""No detector in use has a larger F²."""
_MOST_JUMPS = 0.45
"""The largest share of the read variance that jumps in one direction."""
_MOST_NOISE_SPREAD = 1.5
"""Noise that differs more between pixels is better described by jumps."""
USUAL_READ_NOISE, _READ_NOISE_RANGE = 2.0, 2.0
"""In photons, and as the standard deviation of its logarithm. Where a recording cannot tell the
read noise, this prior picks the working value. It is no part of any error."""
_USUAL_EXCESS, _USUAL_JUMPS = 0.7, 0.15
"""The standard deviations of the like priors on F² − 1 and on the shares of the jumps."""
_CLOSE = 0.2
"""A fit has converged within this many standard deviations of its optimum."""
_MOST_STEPS, _HALVINGS = 30, 5
"""Safeguards. Most fits take two to eight steps."""


@dataclass(frozen=True)
class Problem:
    """The histograms, and what else is known."""

    strata: Strata
    gain: float
    gain_error: float
    """One pixel's gain from the variance line, and its standard error."""
    weights: Floats | float = 1.0
    """Each histogram counts as if it had this share of its samples."""


@dataclass(frozen=True)
class HistogramFit:
    """The detector and the strata at some values, and what the histograms say of them."""

    problem: Problem
    response: Response
    own: Floats
    """A row for each stratum, with the values of its light."""
    free: Bools
    """Which of the detector's values are fitted."""
    terms: HistogramTerms
    iterations: int = 0

    @property
    def cost(self) -> float:
        """Minus the log-likelihood of all observations."""
        misses = np.concatenate([_side_observations(self).misses, _priors(self).misses])
        weighted = np.sum(self.problem.weights * self.terms.log_likelihood)
        return float(0.5 * misses @ misses - weighted)

    @property
    def covariance(self) -> Floats:
        """That of the detector's values, with zeros for those that are held."""
        curvature = _equations(self, priors=False)[1]
        return _inverse(curvature, _fitted(self))[:VALUES, :VALUES]

    def weighted(self, weights: Floats | float) -> "HistogramFit":
        """Return the fit at the same values, with other weights for its histograms."""
        return replace(self, problem=replace(self.problem, weights=weights))


class Observations(NamedTuple):
    """Observations beside the histograms, each in units of its standard error."""

    misses: Floats
    """The observation less its prediction."""
    slopes: Floats
    """Of the predictions, by each unknown."""


def start(problem: Problem, response: Response, free: Bools) -> HistogramFit:
    """Return the fit at these values of the detector, with each stratum at its measured moments."""
    response, own = _within_limits(problem, response, free)
    terms = histograms.evaluate(problem.strata, response, own)
    return HistogramFit(problem, response, own, free, terms)


def restart(fit: HistogramFit, response: Response, released: list[int]) -> HistogramFit:
    """Return the fit at another `response`, with more of its values free."""
    free = fit.free.copy()
    free[released] = True
    return replace(_at(fit, np.concatenate([response.values, fit.own.ravel()])), free=free)


def likeliest(problem: Problem, candidates: list[Response], free: Bools) -> Response:
    """Return the candidate under which the histograms are the most probable."""

    def log_likelihood(response: Response) -> float:
        response, own = _within_limits(problem, response, free)
        chance = histograms.probabilities(problem.strata, response, own)
        return float(np.sum(problem.strata.counts * np.log(chance)))

    return max(candidates, key=log_likelihood)


def maximise(fit: HistogramFit) -> HistogramFit:
    """Return the fit at the maximum of the likelihood, within the limits of its unknowns."""
    for _ in range(_MOST_STEPS):
        gradient, curvature = _equations(fit)
        lower, upper = _limits(fit.problem, fit.response)
        unknowns = np.concatenate([fit.response.values, fit.own.ravel()])
        step = _limited_step(gradient, curvature, lower - unknowns, upper - unknowns, _fitted(fit))
        if not step @ gradient > _CLOSE**2:
            break
        cost = fit.cost
        for _ in range(_HALVINGS):
            trial = _at(fit, unknowns + step)
            if trial.cost < cost:
                break
            step = step / 3
        else:
            break
        fit = trial
        if cost - fit.cost < _CLOSE**2 / 2:
            break
    return fit


def moved(fit: HistogramFit, index: int, value: float) -> HistogramFit:
    """Return the best fit with one of the detector's values held at another `value`."""
    gradient, curvature = _equations(fit)
    lower, upper = _limits(fit.problem, fit.response)
    lower[index] = upper[index] = value
    unknowns = np.concatenate([fit.response.values, fit.own.ravel()])
    step = _limited_step(gradient, curvature, lower - unknowns, upper - unknowns, _fitted(fit))
    free = fit.free & (np.arange(VALUES) != index)
    return maximise(replace(_at(fit, unknowns + step), free=free))


def upper_end(fit: HistogramFit, index: int) -> Floats:
    """Return the detector's values where one of them is at the upper end of its 95% interval."""
    error = math.sqrt(_inverse(_equations(fit)[1], _fitted(fit))[index, index])
    highest = _limits(fit.problem, fit.response)[1][index]
    return toward(fit, index, min(fit.response.values[index] + Z95 * error, highest))


def toward(fit: HistogramFit, index: int, value: float) -> Floats:
    """Return the detector's values on the way to this `value` of one, as far as 95% allow."""
    far = moved(fit, index, value)
    distance = math.sqrt(2 * max(far.cost - fit.cost, 0.0))
    share = Z95 / max(distance, Z95)
    return np.nan_to_num(share * (far.response.values - fit.response.values)) + fit.response.values


def shifts_by_light(fit: HistogramFit) -> Floats:
    """Return how the detector's values move if the light is misjudged alike in all strata.

    The rows are for a variance and for a third cumulant that are off by their errors.
    """
    strata = fit.problem.strata
    covariance = _inverse(_equations(fit)[1], _fitted(fit))
    errors = _unevenness_error(strata)
    by_variance = _observed(fit, UNEVENNESS, strata.unevenness, errors).slopes
    variance_misses = UNEVENNESS_ERROR * np.maximum(strata.unevenness, 0) / errors
    errors = _lopsidedness_error(fit.problem)
    by_skewness = _observed(fit, LOPSIDEDNESS, strata.lopsidedness, errors).slopes
    pulls = np.array([variance_misses @ by_variance, by_skewness.sum(axis=0)])
    return np.asarray(pulls @ covariance[:, :VALUES])


def profile(fit: HistogramFit, weights: Floats) -> tuple[Floats, Floats]:
    """Return the score and the information of the detector's values, from the strata alone.

    Each stratum counts with its weight, and its own four values are eliminated.
    """
    problem = replace(fit.problem, gain_error=math.inf, weights=weights)
    gradient, curvature = _equations(replace(fit, problem=problem), priors=False)
    own = np.arange(len(gradient)) >= VALUES
    follows = curvature[:VALUES] @ _inverse(curvature, own & _fitted(fit))
    return gradient[:VALUES] - follows @ gradient, (curvature[:VALUES] - follows @ curvature)[
        :, :VALUES
    ]


def _at(fit: HistogramFit, unknowns: Floats) -> HistogramFit:
    response = fit.response.at(unknowns[:VALUES])
    own = unknowns[VALUES:].reshape(-1, OWN)
    terms = histograms.evaluate(fit.problem.strata, response, own)
    return replace(fit, response=response, own=own, terms=terms, iterations=fit.iterations + 1)


def _fitted(fit: HistogramFit) -> Bools:
    """Return which unknowns are fitted."""
    return np.concatenate([fit.free, np.ones(fit.own.size, bool)])


def _within_limits(problem: Problem, response: Response, free: Bools) -> tuple[Response, Floats]:
    """Return the response and the strata's own values to start from."""
    lower, upper = _limits(problem, response)
    values = np.clip(response.values, lower[:VALUES], upper[:VALUES])
    response = response.at(np.where(free, values, response.values))
    strata = problem.strata
    signal = np.maximum(strata.level - response.offset, 1e-3 * response.gain)
    unevenness = np.clip(strata.unevenness, 0.0, signal * response.gain / 2)
    return response, np.column_stack(
        [signal, unevenness, np.zeros(len(signal)), strata.lasting / 2]
    )


def _limits(problem: Problem, response: Response) -> tuple[Floats, Floats]:
    """Return the limits of the unknowns for one step from this `response`."""
    strata, gain = problem.strata, problem.gain
    narrowest = NARROWEST_PEAK * min(strata.grid.width, gain)
    least_variance = narrowest**2 + response.step**2 / 12
    noise = max(math.sqrt(response.variance), gain)

    lower = np.full(VALUES + OWN * len(strata.level), -np.inf)
    upper = np.full(len(lower), np.inf)
    lower[GAIN], upper[GAIN] = gain / 2, 2 * gain
    lower[VARIANCE] = max(response.variance / 5, least_variance)
    upper[VARIANCE] = max(20 * response.variance, lower[VARIANCE])
    lower[EXCESS], upper[EXCESS] = 1.0, MOST_EXCESS
    lower[[NOISE_SPREAD, JUMPS_UP, JUMPS_DOWN]] = 0.0
    upper[NOISE_SPREAD] = _MOST_NOISE_SPREAD
    upper[[JUMPS_UP, JUMPS_DOWN]] = _MOST_JUMPS
    # Smaller jumps could not be told from photons, or from the Gaussian core.
    lower[JUMP_SIZE] = min(0.7 * noise, response.jump_size)
    upper[JUMP_SIZE] = max(5 * noise, response.jump_size)
    lower[VALUES + SIGNAL :: OWN] = 0.0
    lower[VALUES + LASTING :: OWN] = 0.0
    return lower, upper


def _equations(fit: HistogramFit, *, priors: bool = True) -> tuple[Floats, Floats]:
    """Return the gradient of the log-likelihood by all unknowns, and its expected curvature."""
    count = len(fit.own)
    gradient = np.zeros(VALUES + OWN * count)
    curvature = np.zeros((len(gradient), len(gradient)))
    for j, weight in enumerate(np.broadcast_to(fit.problem.weights, count)):
        places = np.append(np.arange(VALUES), VALUES + OWN * j + np.arange(OWN))
        gradient[places] += weight * fit.terms.score[j]
        curvature[places[:, None], places] += weight * fit.terms.information[j]

    further = [_side_observations(fit), _priors(fit)] if priors else [_side_observations(fit)]
    for misses, slopes in further:
        gradient += misses @ slopes
        curvature += slopes.T @ slopes
    return gradient, curvature


def _side_observations(fit: HistogramFit) -> Observations:
    """Return the gain of the variance line, and what was measured of each stratum."""
    strata = fit.problem.strata
    # What lasts is light or a pattern of offsets, so half of it is expected to be light.
    lasting_error = strata.lasting / 2 + strata.variance / np.sqrt(strata.samples)
    parts = [
        _line_gain(fit),
        _observed(fit, UNEVENNESS, strata.unevenness, _unevenness_error(strata)),
        _observed(fit, LOPSIDEDNESS, np.zeros(len(strata.level)), _lopsidedness_error(fit.problem)),
        _observed(fit, LASTING, strata.lasting / 2, lasting_error),
    ]
    if strata.subtracted:
        parts.append(_levels(fit))
    return Observations(*(np.concatenate(column) for column in zip(*parts, strict=True)))


def _line_gain(fit: HistogramFit) -> Observations:
    slopes = np.zeros((1, VALUES + fit.own.size))
    slopes[0, GAIN] = 1 / fit.problem.gain_error
    miss = (fit.problem.gain - fit.response.gain) / fit.problem.gain_error
    return Observations(np.array([miss]), slopes)


def _observed(fit: HistogramFit, which: int, measured: Floats, error: Floats) -> Observations:
    """Return the observations of one of the strata's own values."""
    rows = np.arange(len(error))
    slopes = np.zeros((len(error), VALUES + fit.own.size))
    slopes[rows, VALUES + OWN * rows + which] = 1 / error
    return Observations((measured - fit.own[:, which]) / error, slopes)


def _unevenness_error(strata: Strata) -> Floats:
    return np.asarray(np.hypot(strata.unevenness_error, UNEVENNESS_ERROR * strata.unevenness))


def _lopsidedness_error(problem: Problem) -> Floats:
    """Return how far the third cumulant of each stratum's light may be from that of the model."""
    strata = problem.strata
    modelled = histograms.third_cumulant_of_light(strata, problem.gain)
    variance = np.maximum(strata.unevenness, strata.unevenness_error)
    return np.asarray(UNEVENNESS_ERROR * np.hypot(modelled, variance**1.5))


def _levels(fit: HistogramFit) -> Observations:
    strata = fit.problem.strata
    error = np.sqrt(strata.variance * (1 / strata.samples + _LEVEL_ERROR**2))
    levels = _observed(fit, SIGNAL, strata.level - fit.response.offset, error)
    levels.slopes[:, OFFSET] = 1 / error
    return levels


def _priors(fit: HistogramFit) -> Observations:
    """Return the weak priors, which pick a working value where the recording tells none."""
    response, gain = fit.response, fit.problem.gain
    misses = np.zeros(VALUES)
    slopes = np.zeros(VALUES)
    if fit.free[VARIANCE]:
        ratio = (USUAL_READ_NOISE * gain) ** 2 / response.variance
        misses[VARIANCE] = math.log(ratio) / (2 * _READ_NOISE_RANGE)
        slopes[VARIANCE] = 1 / (2 * _READ_NOISE_RANGE * response.variance)
    slopes[EXCESS] = 1 / _USUAL_EXCESS
    misses[EXCESS] = (1 - response.excess) / _USUAL_EXCESS
    for jumps in (JUMPS_UP, JUMPS_DOWN):
        slopes[jumps] = 1 / _USUAL_JUMPS
        misses[jumps] = -response.values[jumps] / _USUAL_JUMPS
    # These two only shorten the steps.
    slopes[JUMP_SIZE] = 1 / response.jump_size
    slopes[NOISE_SPREAD] = 1 / _MOST_NOISE_SPREAD
    return Observations(misses, slopes[:, None] * np.eye(VALUES, VALUES + fit.own.size))


def _inverse(curvature: Floats, fitted: Bools) -> Floats:
    """Return the inverse over the `fitted` unknowns. What nothing tells gets a vast variance."""
    fitted = fitted & (curvature.diagonal() > 0)
    part = curvature[np.ix_(fitted, fitted)]
    scale = np.outer(part.diagonal() ** -0.5, part.diagonal() ** -0.5)
    inverse = np.zeros_like(curvature)
    inverse[np.ix_(fitted, fitted)] = (
        np.linalg.inv(part * scale + 1e-12 * np.eye(len(part))) * scale
    )
    return inverse


def _limited_step(
    gradient: Floats, curvature: Floats, lowest: Floats, highest: Floats, fitted: Bools
) -> Floats:
    """Return the step to the top of the parabola, between the `lowest` and the `highest` step.

    It is found by the active set method: go as far as the first limit, hold that unknown there,
    and release any that would move back inside.
    """
    step = np.where(fitted, np.clip(0.0, lowest, highest), 0.0)
    held = fitted & ((step == lowest) | (step == highest))
    for _ in range(3 * len(step)):
        change = _inverse(curvature, fitted & ~held) @ (gradient - curvature @ step)
        room = np.where(change > 0, highest - step, lowest - step)
        shares = np.divide(room, change, out=np.full(len(step), np.inf), where=change != 0)
        first = np.argmin(shares)
        step = step + min(shares[first], 1.0) * change
        if shares[first] < 1:
            step[first] = highest[first] if change[first] > 0 else lowest[first]
            held[first] = True
            continue
        pull = (gradient - curvature @ step) / np.sqrt(curvature.diagonal() + 1e-300)
        inward = np.where(step == lowest, pull, -pull) * (held & (lowest < highest))
        if not inward.max() > 1e-6:
            break
        held[np.argmax(inward)] = False
    return step
