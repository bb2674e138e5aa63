"""The EM on the decays: converge on the pilot, compare with the noise, and finish on the sample."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from photonfit.blocks import Job
from photonfit.calibration.data.request import Request
from photonfit.calibration.data.sample import Sample
from photonfit.calibration.decay.fit import Decays
from photonfit.calibration.decay.model import Model
from photonfit.calibration.decay.pilot import examine
from photonfit.calibration.decay.pixels import PixelBlock
from photonfit.calibration.decay.state import EXCESS, GAIN, OFFSET, PLATEAU, SHARED, VARIANCE
from photonfit.calibration.diagnostics import Diagnostics
from photonfit.calibration.em import newton
from photonfit.calibration.em.evidence import Evidence, gather_evidence
from photonfit.calibration.em.moments import published_start
from photonfit.calibration.em.newton import PIXEL_TOLERANCE, Problem, Solution, Step
from photonfit.calibration.em.peaks import Peaks, find_peaks
from photonfit.calibration.em.start import least_variance, safe_start
from photonfit.calibration.em.statistics import Statistics, total_statistics
from photonfit.calibration.em.sweep import SampleFit, sweep_exactly
from photonfit.calibration.em.tables import is_tractable
from photonfit.calibration.maps import PixelFits
from photonfit.estimate import Z95
from photonfit.inputs import Bools, Floats
from photonfit.noise.measure import INITIALISATION, Measurement
from photonfit.significance import is_significant

_RESOLVED, _DITHERED = 3.0, 0.8
"""In codes. Rounding passes for Gaussian noise if a photon, or else the least noise, is this
large."""
_TELLS_LESS = 2.0
"""The decays yield to the variance line if their error of the gain is this many times its own."""
_NEGLIGIBLE = 0.003
"""Real detectors follow the model no better than to this share of their gain."""
_SIDE_MAXIMUM = 0.04
"""The peaks of the histogram tell the gain better than this."""
_USUAL_ITERATIONS = 30
"""A user who allows fewer iterations wants to see where the fit stops."""
_MOST_PASSES = 8
"""Over the sample. A safeguard."""
_SLIGHT_FOR_EACH, _NEAR = 0.02, 2.0
"""The pixels follow the last step in a straight line. After one pass its square must be this slight
for each, and after more it must be within so many standard deviations."""


@dataclass(frozen=True)
class Maximum:
    """The maximum of the likelihood over the sample."""

    fit: SampleFit
    statistics: Statistics
    """Those of the sample's pixels and of the histograms of the others."""
    free: Bools
    """The values of ψ that were fitted. The others were given, or kept from earlier stages."""
    debiased: bool
    on_peaks: bool
    converged: bool
    iterations: int
    history: tuple[Step, ...]


class Obstacle(Enum):
    """Why the decays gave no level to the samples."""

    NO_GAIN = auto()
    PHOTON_COUNTS = auto()
    OWN_READ_NOISE = auto()
    FEW_FRAMES = auto()
    RESTLESS = auto()
    OTHER_PULSES = auto()
    NO_PIXELS = auto()
    OUT_OF_RANGE = auto()
    NO_MAXIMUM = auto()
    TELLS_LESS = auto()
    DISAGREES = auto()


@dataclass(frozen=True)
class Declined:
    """The EM on the decays was not used, so the fit of the histograms stands."""

    obstacle: Obstacle
    gain: float | None = None
    """What it gave along the line, if that contradicts the variance line for no known reason."""


def maximise(
    sample: Sample,
    pilot: Sample,
    noise: Measurement,
    decays: Decays,
    diagnostics: Diagnostics,
    request: Request,
    job: Job,
) -> Maximum | Declined:
    """Maximise the likelihood of the pixels, frames and levels that follow the model."""
    if (obstacle := _obstacle(noise, decays, diagnostics, request)) is not None:
        return Declined(obstacle)
    pilot_is_all = len(pilot.indices) == request.mask.sum()
    pilot_job = job.part(job.stage, 0.0, 0.9 if pilot_is_all else 0.25)
    blocks = examine(pilot, decays.model, decays.span, pilot_job)
    start, least_read, peaks = _start(blocks, noise, decays, request)
    if not is_tractable(start):
        return Declined(Obstacle.OUT_OF_RANGE)

    # The pixels that count are fixed here, so that all iterations raise the same likelihood.
    own = total_statistics(blocks, start, PIXEL_TOLERANCE, job, select=True)
    evidence = Evidence()
    if diagnostics.pixels_are_alike and not request.plain_em:
        evidence = gather_evidence(blocks, start, noise, decays)
    pilot_share = len(pilot.indices) / len(sample.indices)
    free = _worth_fitting(start, noise, decays, diagnostics, request, peaks)
    problem = _problem(start, free, least_read, noise, decays, request)
    problem = replace(problem, evidence=evidence.scaled(pilot_share))
    solution, problem = _on_pilot(blocks, start, own, problem, peaks, noise, request, pilot_job)

    may_stop_short = request.estimator == "likelihood" or request.plain_em
    if solution.iterations == request.max_iterations < _USUAL_ITERATIONS:
        may_stop_short = True
    is_side_maximum = peaks and abs(solution.model.gain / peaks.gain - 1) > _SIDE_MAXIMUM
    if is_side_maximum if solution.converged else not may_stop_short:
        return Declined(Obstacle.NO_MAXIMUM)
    is_checked = request.estimator == "auto" and solution.converged and problem.debias
    bound = (solution.statistics + problem.evidence.at(solution.model)).bound(problem.free)
    if bound is None:
        return Declined(Obstacle.NO_MAXIMUM)
    if is_checked and (
        declined := _compare(solution.model, bound, pilot_share, noise, diagnostics)
    ):
        return declined

    problem = replace(problem, evidence=evidence)
    if pilot_is_all:
        maximum = _from_pilot(blocks, pilot, solution, problem)
    else:
        sample_job = job.part(job.stage, 0.25, 1.0)
        maximum = _on_sample(sample, blocks, solution, problem, decays.span, sample_job)
    bound = maximum.statistics.bound(problem.free)
    if bound is None or not (maximum.converged or may_stop_short):
        return Declined(Obstacle.NO_MAXIMUM)
    if is_checked and (declined := _compare(maximum.fit.final, bound, 1.0, noise, diagnostics)):
        return declined

    fit = maximum.fit
    if maximum.converged and problem.debias:
        fit = _below(decays.plateau.highest, fit, bound)
    return replace(maximum, fit=fit, on_peaks=peaks is not None)


def _obstacle(
    noise: Measurement, decays: Decays, diagnostics: Diagnostics, request: Request
) -> Obstacle | None:
    """Return what keeps the EM from the decays, if anything does."""
    if noise.initial.counts_photons:
        return Obstacle.PHOTON_COUNTS
    if diagnostics.noise.is_flat:
        return Obstacle.NO_GAIN
    if request.known.own_variance is not None:
        return Obstacle.OWN_READ_NOISE
    if request.estimator == "auto":
        if diagnostics.noise.is_processed:
            return Obstacle.NO_GAIN
        if not diagnostics.has_enough_frames:
            return Obstacle.FEW_FRAMES
        if diagnostics.specimen_is_restless:
            return Obstacle.RESTLESS
        if not diagnostics.pulses_follow_the_model:
            return Obstacle.OTHER_PULSES
    return None if decays.checks.lit else Obstacle.NO_PIXELS


def _start(
    blocks: Sequence[PixelBlock], noise: Measurement, decays: Decays, request: Request
) -> tuple[Model, float, Peaks | None]:
    """Return the model to start from, the least read variance, and any peaks of single photons."""
    model = decays.model
    if _needs_general_table(noise) and not request.plain_em:
        least = noise.response.step**2 / 12 + model.applied_to(noise.response).analogue_variance / 4
        return replace(model, detector=model.applied_to(noise.response)), least, None

    model = replace(model, excess=1.0)
    values = np.concatenate([(b.rows - b.own_offset[:, None]).ravel()[::3] for b in blocks])
    values = np.sort(values[np.isfinite(values)])
    line = noise.initial.line
    peaks = find_peaks(values, noise.initial.digitiser, line.slope, line.slope_error, line.zero)
    if peaks is None and noise.shows_read_noise:
        return model, model.variance / 4, None
    least = least_variance(blocks, model, peaks)
    return safe_start(model, peaks, least, request.known.free), least, peaks


def _needs_general_table(noise: Measurement) -> bool:
    """Return whether the detector is other than the ideal camera of the published model."""
    response = noise.response
    least_variance = noise.initial.line.at(noise.initial.darkest)
    rounding_shows = (
        response.gain < _RESOLVED * response.step
        and least_variance < (_DITHERED * response.step) ** 2
    )
    spreads = len(response.pulse_shares) > 1
    peak_is_cut = noise.shows_read_noise and math.isfinite(response.lowest)
    return bool(noise.has_excess or noise.has_tails or spreads or rounding_shows or peak_is_cut)


def _worth_fitting(
    start: Model,
    noise: Measurement,
    decays: Decays,
    diagnostics: Diagnostics,
    request: Request,
    peaks: Peaks | None,
) -> Bools:
    """Return the values of ψ that the decays may refine."""
    free = np.zeros(SHARED, bool)
    free[[GAIN, OFFSET, VARIANCE]] = request.known.free
    free[EXCESS] = start.excess > 1 and diagnostics.pixels_are_alike
    free[PLATEAU] = start.background > 0
    was_asked = request.estimator != "auto" or request.plain_em
    if was_asked:
        return free
    if diagnostics.decays_would_bias_the_gain:
        free[GAIN] = False
    if not decays.plateau.is_exponential:
        free[[GAIN, PLATEAU]] = False
        if not start.background and peaks is None:  # the offset is then the plateau
            free[OFFSET] = False
    if not diagnostics.pixels_are_alike:
        free[[OFFSET, PLATEAU]] = False
    return free


def _problem(
    start: Model,
    free: Bools,
    least_read: float,
    noise: Measurement,
    decays: Decays,
    request: Request,
) -> Problem:
    """Return the problem, with limits that end a flat ridge but leave the estimates unbiased."""
    lower = np.full(SHARED, -math.inf)
    upper = np.full(SHARED, math.inf)
    lower[VARIANCE] = min(least_read, start.variance)
    lower[EXCESS] = 1.0
    upper[[OFFSET, PLATEAU]] = 2 * decays.plateau.highest - noise.initial.limits[0]
    if start.background:
        upper[OFFSET] = lower[PLATEAU] = (start.offset + start.plateau) / 2
    return Problem(
        free=free,
        lower=lower,
        upper=upper,
        debias=request.debias and not request.plain_em,
        iterations=request.max_iterations,
        evidence=Evidence(),
    )


def _on_pilot(
    blocks: Sequence[PixelBlock],
    start: Model,
    own: Statistics,
    problem: Problem,
    peaks: Peaks | None,
    noise: Measurement,
    request: Request,
    job: Job,
) -> tuple[Solution, Problem]:
    """Return the pilot's optimum, and the problem without any value that lies on a flat ridge."""
    lowest, highest = noise.initial.limits
    states = [block.state.copy() for block in blocks]
    bound = (own + problem.evidence.at(start)).bound(problem.free)
    is_ridge = bound is None or math.sqrt(bound[OFFSET, OFFSET]) > (highest - lowest) / 2
    if not is_ridge or peaks is not None:
        solution = _solve(blocks, start, own, problem, peaks, noise, request, job)
        was_cut_short = request.max_iterations < _USUAL_ITERATIONS and not solution.at_limit
        if solution.converged or request.plain_em or was_cut_short:
            return solution, problem

    # The likelihood is flat along the offset, which keeps the value of the earlier stages.
    held = _holding(problem, [OFFSET, PLATEAU])
    newton.restore(blocks, states)
    solution = _solve(blocks, start, own, held, peaks, noise, request, job)
    if solution.at_limit and not request.plain_em:  # then so does the read variance
        held = _holding(held, [VARIANCE])
        newton.restore(blocks, states)
        solution = _solve(blocks, start, own, held, peaks, noise, request, job)
    return solution, held


def _holding(problem: Problem, places: list[int]) -> Problem:
    """Return the problem with these values of ψ held where they start."""
    free = problem.free.copy()
    free[places] = False
    return replace(problem, free=free)


def _solve(
    blocks: Sequence[PixelBlock],
    start: Model,
    own: Statistics,
    problem: Problem,
    peaks: Peaks | None,
    noise: Measurement,
    request: Request,
    job: Job,
) -> Solution:
    """Run the solver that was asked for, from the initialisation that was asked for."""
    is_published = request.init == "douglas-rachford" or request.plain_em
    fits_all = (problem.free[[GAIN, OFFSET, VARIANCE]] == request.known.free).all()
    if is_published and fits_all and not start.background and start.detector is None:
        initialising = job.part(INITIALISATION, 0.0, 0.1)
        start = published_start(blocks, start, request, noise.initial.limits, initialising)
        start = safe_start(start, peaks, problem.lower[VARIANCE], request.known.free)
        if not request.plain_em:
            own = total_statistics(blocks, start, PIXEL_TOLERANCE, job)
    if request.plain_em:
        return newton.plain_em(blocks, start, problem, job)
    return newton.newton(blocks, start, own, problem, job)


def _compare(
    model: Model, bound: Floats, share: float, noise: Measurement, diagnostics: Diagnostics
) -> Declined | None:
    """Decline the decays unless their gain agrees with the variance line, and is about as exact.

    `bound` is that of this `share` of the sample.
    """
    error = math.sqrt(bound[GAIN, GAIN])
    if error == 0:  # the gain was given
        return None
    along_line = noise.initial.gain.value / noise.initial.pixel_gain
    line_error = noise.pixel_gain_error
    if error * math.sqrt(share) > _TELLS_LESS * line_error:
        return Declined(Obstacle.TELLS_LESS)

    apart = abs(model.gain - noise.initial.pixel_gain) - _NEGLIGIBLE * model.gain
    by_chance = math.hypot(line_error, error / 2)  # the two share much of their noise
    if diagnostics.specimen_leaves_a_trace and apart > Z95 * by_chance:
        return Declined(Obstacle.DISAGREES)
    if is_significant(apart, by_chance):
        return Declined(Obstacle.DISAGREES, model.gain * along_line)
    return None


def _on_sample(
    sample: Sample,
    blocks: Sequence[PixelBlock],
    pilot: Solution,
    problem: Problem,
    frames: slice,
    job: Job,
) -> Maximum:
    """Go from the pilot's optimum to that of the sample. One pass is nearly always enough."""
    model = pilot.model
    history = pilot.history
    converged = False
    for turn in range(_MOST_PASSES):
        fit = sweep_exactly(sample, frames, model, job.part(job.stage, min(turn, 1), 1.0))
        # One step from the quasi-likelihood fits gives the pixels and the gradient, but too rough
        # a curvature. The pilot knows how that departs from its expected value.
        share = fit.statistics.checks.used / max(pilot.statistics.checks.used, 1)
        departure = pilot.statistics.observed - pilot.statistics.expected
        own = replace(fit.statistics, observed=fit.statistics.expected + share * departure)
        total = own + problem.evidence.at(model)
        if not pilot.converged:
            break

        gradient = total.gradient(problem.debias)
        step, distance = newton.newton_step(total, gradient, problem.free, pilot.bias_slope)
        history += (newton.report(model, own, distance, job, 1.0),)
        if turn == 0:
            step = newton.extrapolate(blocks, pilot, total, problem, job)
            converged = distance**2 < max(_SLIGHT_FOR_EACH * own.checks.used, _NEAR**2)
        else:
            step = newton.shorten(step, model, problem)
            converged = distance < _NEAR
        model = model.at(model.psi + step)
        if converged:
            fit = replace(fit, statistics=own).moved(model)
            break
    return Maximum(
        fit=fit,
        statistics=total,
        free=problem.free,
        debiased=problem.debias,
        on_peaks=False,
        converged=converged,
        iterations=pilot.iterations,
        history=history,
    )


def _from_pilot(
    blocks: Sequence[PixelBlock], pilot: Sample, solution: Solution, problem: Problem
) -> Maximum:
    """Return the maximum of a recording whose pilot is all of it."""
    model = solution.model
    for block in blocks:
        block.refit_left_out(model)
    pixels = PixelFits(
        indices=pilot.indices,
        state=np.concatenate([block.state for block in blocks]),
        reason=np.concatenate([block.reason for block in blocks]),
        lit=np.concatenate([block.lit for block in blocks]),
    )
    own = solution.statistics
    return Maximum(
        fit=SampleFit(model, model, own, [pixels], own.log_likelihood),
        statistics=own + problem.evidence.at(model),
        free=problem.free,
        debiased=problem.debias,
        on_peaks=False,
        converged=solution.converged,
        iterations=solution.iterations,
        history=solution.history,
    )


def _below(highest: float, fit: SampleFit, bound: Floats) -> SampleFit:
    """Return the fit with its plateau no higher than the darkest level.

    The other values follow it down. A plateau that is clearly higher is left for all to see.
    """
    which = PLATEAU if fit.final.background else OFFSET
    over = fit.final.plateau - highest
    if over <= 0 or is_significant(over, math.sqrt(bound[which, which])):
        return fit
    final = fit.final.at(fit.final.psi - over * bound[which] / bound[which, which])
    if final.variance < 0.5 * fit.final.variance or final.background < 0 or final.excess < 1:
        return fit
    return fit.moved(final)
