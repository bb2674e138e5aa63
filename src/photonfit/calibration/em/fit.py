"""The EM stage: converge on the pilot, compare with the noise, and finish on the sample."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from photonfit.blocks import Job
from photonfit.calibration.data.request import Request
from photonfit.calibration.data.sample import Sample
from photonfit.calibration.decay.fit import Decays
from photonfit.calibration.decay.model import Model
from photonfit.calibration.decay.pixels import PixelBlock, examine
from photonfit.calibration.decay.state import GAIN, OFFSET, PLATEAU, SHARED, VARIANCE
from photonfit.calibration.em import newton
from photonfit.calibration.em.newton import PIXEL_TOLERANCE, Problem, Solution, Step
from photonfit.calibration.em.peaks import Peaks, find_peaks
from photonfit.calibration.em.start import least_variance, published_start, safe_start
from photonfit.calibration.em.sweep import SampleFit, sweep_exactly
from photonfit.calibration.em.tables import is_tractable
from photonfit.calibration.em.tally import Tally, tally_blocks
from photonfit.calibration.maps import PixelFits
from photonfit.inputs import Bools, Floats
from photonfit.noise.measure import Measurement

FEWEST_FRAMES = 12
"""With fewer, the bias correction of the likelihood is not to be trusted."""
_TELLS_LESS = 2.0
"""The likelihood yields to the earlier stages if its error is this many times theirs."""
_AGREE, _AGREE_IF_RESTLESS, _NEGLIGIBLE = 4.0, 2.0, 0.003
"""Two gains agree within so many standard errors plus this share."""
_SIDE_MAXIMUM = 0.04
"""The peaks of the histogram tell the gain better than this."""
_REJECTED = 2.0
"""The distance from the optimum, in standard deviations, that rules a start out."""
_USUAL_ITERATIONS = 30
"""A user who allows fewer iterations wants to see where the fit stops."""
_OFF_ITS_FLOOR = 1.5
"""A read variance within this factor of its floor was set by the floor, and is held."""
_RESOLVED, _DITHERED = 3.0, 0.8
"""In codes. Rounding passes for noise if a photon, or else the least noise, is this large."""
_MOST_PASSES = 8
"""Over the sample. A safeguard."""
_SLIGHT_FOR_EACH, _NEAR = 0.02, 2.0
"""The pixels follow the last step in a straight line. After one pass its square must be this slight
for each, and after more it must be within so many standard deviations."""


@dataclass(frozen=True)
class Maximum:
    """The maximum of the likelihood over the sample."""

    fit: SampleFit
    free: Bools
    """The values of ψ that were fitted. The others were given, or kept from earlier stages."""
    debiased: bool
    on_peaks: bool
    converged: bool
    iterations: int
    history: tuple[Step, ...]


@dataclass(frozen=True)
class Declined:
    """Why the likelihood was not used, in words that follow "because"."""

    reason: str
    gain: float | None = None
    """What it gave, if that contradicts the noise."""


def maximise(
    sample: Sample,
    pilot: Sample,
    noise: Measurement,
    decays: Decays,
    request: Request,
    job: Job,
) -> Maximum | Declined:
    """The exact likelihood, on the pixels, frames and levels that follow the model."""
    if (reason := _obstacle(noise, decays, request)) is not None:
        return Declined(reason)
    whole = len(pilot.indices) == request.mask.sum()
    first = job.part("Maximising the likelihood", 0.0, 0.9 if whole else 0.25)
    blocks = examine(pilot, decays.model, decays.span, first)
    peaks = _peaks(blocks, noise)
    floor = least_variance(blocks, decays.model, peaks)
    start = safe_start(decays.model, peaks, floor, request.known.free)
    if not is_tractable(start):
        return Declined("the read noise or the photon numbers are beyond the likelihood's range")
    # The pixels that count are fixed here, so that all iterations raise the same likelihood.
    tally = tally_blocks(blocks, start, PIXEL_TOLERANCE, job, select=True)
    share = len(sample.indices) / len(pilot.indices)
    free = _worth_fitting(tally, share, noise, decays, request, peaks)
    problem = _problem(start, free, floor, noise, decays, request)
    solution, problem = _on_pilot(blocks, start, tally, problem, peaks, noise, request, first)

    may_stop_short = request.estimator == "likelihood" or request.plain_em
    may_stop_short |= solution.iterations == request.max_iterations < _USUAL_ITERATIONS
    if solution.tally.bound(problem.free) is None or not (solution.converged or may_stop_short):
        return Declined("the likelihood has no clear maximum")
    if peaks and solution.converged and abs(solution.model.gain / peaks.gain - 1) > _SIDE_MAXIMUM:
        return Declined("the likelihood stopped at a side maximum")
    checked = request.estimator == "auto" and solution.converged and problem.debias
    if checked and (
        declined := _against(noise, solution.model, solution.tally, problem.free, share)
    ):
        return declined

    last = job.part("Fitting all pixels", 0.9 if whole else 0.25, 1.0)
    history: tuple[Step, ...] = ()
    if whole:
        fit, converged = _from_pilot(blocks, pilot, solution), solution.converged
    else:
        fit, converged, history = _on_sample(sample, blocks, solution, problem, decays.span, last)
    bound = fit.tally.bound(problem.free)
    if bound is None or not (converged or may_stop_short):
        return Declined("the likelihood has no clear maximum")
    if checked and (declined := _against(noise, fit.final, fit.tally, problem.free, 1.0)):
        return declined
    if converged and problem.debias:
        fit = _below(decays.top, fit, bound)
    history = solution.history + history
    return Maximum(
        fit,
        problem.free,
        problem.debias,
        peaks is not None,
        converged,
        solution.iterations,
        history,
    )


def _obstacle(noise: Measurement, decays: Decays, request: Request) -> str | None:
    model, step = decays.model, noise.digitiser.step
    if noise.counts_photons:
        return "the values are photon counts"
    if not noise.line.determined:
        return "there is too little range of brightness for the likelihood"
    if request.known.own_variance is not None:
        return "each pixel has its own read noise, which the likelihood does not allow"
    if model.gain < _RESOLVED * step and noise.line.at(noise.darkest) < (_DITHERED * step) ** 2:
        return "the read noise is below one code, where rounding misleads the likelihood"
    if request.estimator == "auto" and (flaw := _model_flaw(noise, decays)) is not None:
        return flaw
    return None if decays.census.used else "no pixel is bright and steady enough for the likelihood"


def _model_flaw(noise: Measurement, decays: Decays) -> str | None:
    if (
        noise.filtering.is_processed
        or noise.gain.status == "undetermined"
        or noise.line_correlation
    ):
        return "neighbouring samples share their noise, which the likelihood does not allow"
    if noise.has_excess:
        return "the detector has excess noise, which the likelihood does not allow"
    if decays.frames_used.sum() < FEWEST_FRAMES:
        return f"the likelihood is biased with fewer than {FEWEST_FRAMES} frames"
    return "the specimen moves or is active" if decays.census.is_restless else None


def _peaks(blocks: Sequence[PixelBlock], noise: Measurement) -> Peaks | None:
    values = np.sort(
        np.concatenate([(b.rows - b.own_offset[:, None]).ravel()[::3] for b in blocks])
    )
    values = values[: np.searchsorted(values, np.inf)]
    line = noise.line
    return find_peaks(values, noise.digitiser, line.slope, line.slope_error, line.zero)


def _worth_fitting(
    tally: Tally,
    share: float,
    noise: Measurement,
    decays: Decays,
    request: Request,
    peaks: Peaks | None,
) -> Bools:
    """Dark pixels tell the earlier stages much about offset and read noise, and the likelihood
    nothing. Nor may it move the plateau of decays that are no clean exponentials."""
    model, errors = decays.model, decays.errors.copy()
    free = np.append(request.known.free, model.background > 0)
    asked = request.estimator != "auto" or request.plain_em
    if asked:  # only a flat ridge is not followed
        errors[OFFSET] = (decays.top - noise.limits[0]) / (2 * _TELLS_LESS)
    elif not decays.from_curvature:
        errors[[OFFSET, PLATEAU]] = 0.0
    for j in (PLATEAU,) if peaks else (OFFSET, PLATEAU):
        bound = tally.bound(free)
        free[j] &= bound is not None and bound[j, j] / share <= (_TELLS_LESS * errors[j]) ** 2
    free[VARIANCE] &= asked or free[OFFSET] or peaks is not None or model.dark_level == -math.inf
    return free


def _problem(
    start: Model, free: Bools, floor: float, noise: Measurement, decays: Decays, request: Request
) -> Problem:
    lower, upper = np.full(SHARED, -math.inf), np.full(SHARED, math.inf)
    lower[VARIANCE] = min(floor, start.variance)
    upper[[OFFSET, PLATEAU]] = 2 * decays.top - noise.limits[0]
    if start.background:
        upper[OFFSET] = lower[PLATEAU] = (start.offset + start.plateau) / 2
    debias = request.debias and not request.plain_em
    return Problem(free, lower, upper, debias, request.max_iterations)


def _on_pilot(
    blocks: Sequence[PixelBlock],
    start: Model,
    tally: Tally,
    problem: Problem,
    peaks: Peaks | None,
    noise: Measurement,
    request: Request,
    job: Job,
) -> tuple[Solution, Problem]:
    """The solution, and the problem without any value that ran to the end of its ridge."""
    model, states = start, [block.state.copy() for block in blocks]
    published = request.init == "douglas-rachford" or request.plain_em
    if published and not start.background and (problem.free[:PLATEAU] == request.known.free).all():
        model = published_start(
            blocks, start, request, noise.limits, job.part("Initialising", 0, 0.1)
        )
        model = safe_start(model, peaks, problem.lower[VARIANCE], request.known.free)
    if request.plain_em:
        return newton.plain_em(blocks, model, problem, job), problem
    at_start = tally if model is start else tally_blocks(blocks, model, PIXEL_TOLERANCE, job)
    solution = newton.newton(blocks, model, at_start, problem, job)
    if solution.converged or not (solution.at_limit or request.max_iterations >= _USUAL_ITERATIONS):
        return solution, problem
    # A start that the likelihood rejects is a worse value to hold than the lower end of the ridge.
    fell = solution.at_limit and solution.model.offset < start.offset
    if fell and solution.history[0].distance > _REJECTED:
        start, tally, states = solution.model, solution.tally, [block.state for block in blocks]
    free = problem.free.copy()
    free[[OFFSET, PLATEAU]] = False
    free[VARIANCE] &= (
        problem.free[OFFSET] and start.variance > _OFF_ITS_FLOOR * problem.lower[VARIANCE]
    )
    for block, state in zip(blocks, states, strict=True):
        block.state[:] = state
    problem = replace(problem, free=free)
    return newton.newton(blocks, start, tally, problem, job), problem


def _against(
    noise: Measurement, model: Model, tally: Tally, free: Bools, share: float
) -> Declined | None:
    """The likelihood is kept where it agrees with the noise. `share` is the sample over these."""
    bound = tally.bound(free)
    if bound is None or not free[GAIN]:
        return None
    error, apart = math.sqrt(bound[GAIN, GAIN]), abs(model.gain - noise.gain.value)
    if error / math.sqrt(share) > _TELLS_LESS * noise.gain.error:
        return Declined("the pixels that follow the exact model tell less")
    restless = noise.filtering.is_filtered or tally.census.slow_share
    allowed = (_AGREE_IF_RESTLESS if restless else _AGREE) * math.hypot(noise.gain.error, error / 2)
    if apart > allowed + _NEGLIGIBLE * model.gain:
        return Declined("the likelihood disagrees with it", None if restless else model.gain)
    return None


def _on_sample(
    sample: Sample,
    blocks: Sequence[PixelBlock],
    pilot: Solution,
    problem: Problem,
    frames: slice,
    job: Job,
) -> tuple[SampleFit, bool, tuple[Step, ...]]:
    """From the pilot's optimum one pass is nearly always enough."""
    model = pilot.model
    history: tuple[Step, ...] = ()
    for turn in range(_MOST_PASSES):
        fit = sweep_exactly(sample, frames, model, job.part(job.stage, min(turn, 1), 1.0))
        if not pilot.converged:
            break
        # One step from the quasi-likelihood fits gives the pixels and the gradient, but too rough
        # a curvature. The pilot knows how that departs from its expected value.
        share = fit.tally.census.used / pilot.tally.census.used
        observed = fit.tally.expected + share * (pilot.tally.observed - pilot.tally.expected)
        tally = replace(fit.tally, observed=observed)
        gradient = tally.gradient(problem.debias)
        step, distance = newton.newton_step(tally, gradient, problem.free, pilot.bias_slope)
        history += (newton.report(model, tally, distance, job, 1.0),)
        step = (
            newton.shorten(step, model, problem)
            if turn
            else newton.extrapolate(blocks, pilot, tally, problem, job)
        )
        model = model.at(model.psi + step)
        if distance**2 < (_NEAR**2 if turn else _SLIGHT_FOR_EACH * tally.census.used):
            return replace(fit, tally=tally).moved(model), True, history
    return fit, False, history


def _from_pilot(blocks: Sequence[PixelBlock], pilot: Sample, solution: Solution) -> SampleFit:
    model = solution.model
    for block in blocks:
        block.refit_left_out(model)
    state, reason, lit = (
        np.concatenate([getattr(block, name) for block in blocks])
        for name in ("state", "reason", "lit")
    )
    parts = [PixelFits(pilot.indices, state, reason, lit)]
    return SampleFit(model, model, solution.tally, parts, float(solution.tally.log_likelihood))


def _below(top: float, fit: SampleFit, bound: Floats) -> SampleFit:
    """The plateau cannot be above the darkest level. The other values follow it down."""
    j = PLATEAU if fit.final.background else OFFSET
    over = fit.final.plateau - top
    if not 0 < over < _AGREE * math.sqrt(bound[j, j]):
        return fit
    final = fit.final.at(fit.final.psi - over * bound[j] / bound[j, j])
    return (
        fit.moved(final)
        if final.variance > 0.5 * fit.final.variance and final.background >= 0
        else fit
    )
