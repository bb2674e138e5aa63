"""Maximise the likelihood over ψ: by Newton steps from the E-step's sums, or by plain EM."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from photonfit.blocks import Job
from photonfit.calibration.decay.model import Model
from photonfit.calibration.decay.pixels import PixelBlock
from photonfit.calibration.decay.state import AMPLITUDE, GAIN, SHARED, VARIANCE
from photonfit.calibration.em import m_step
from photonfit.calibration.em.tables import posterior_table
from photonfit.calibration.em.tally import Tally, inverse, tally_blocks
from photonfit.inputs import Bools, Floats

CLOSE = 0.02
"""The distance to the optimum, in standard deviations, at which a fit has converged."""
PIXEL_TOLERANCE = 1e-3
"""The same for one pixel, squared. The sums are corrected for the step that remains."""

_PLAIN_CLOSE = 2.5 * CLOSE
"""For plain EM, whose distance includes that of all pixels."""
FLATTEST = 9.0
"""An observed variance beyond this many times the bound is chance flatness."""
_GAIN_STEP, _VARIANCE_STEP = (0.7, 1.4), (0.4, 3.0)
"""The factors by which one step may change them, so that the pixels' fits can follow."""
_HALVINGS = 12
"""A step that does not help at 1/4,000 of its length has the wrong direction."""
_PIXEL_SLACK = 0.5
"""Near the optimum the rise of the log-likelihood is smaller than this error of the pixels'
fits."""
_PARABOLIC = 2.5
"""Within so many standard deviations of its maximum the log-likelihood is a parabola."""


class Step(NamedTuple):
    """A row of `Curves.history`."""

    gain: float
    offset: float
    variance: float
    log_likelihood: float
    distance: float


@dataclass(frozen=True)
class Problem:
    """Which values of ψ are fitted, within what limits, and how."""

    free: Bools
    lower: Floats
    upper: Floats
    debias: bool
    iterations: int


@dataclass(frozen=True)
class Solution:
    """Where a solver stopped."""

    model: Model
    tally: Tally
    converged: bool
    iterations: int
    history: tuple[Step, ...]
    at_limit: bool = False
    """A value ran into its limit along a flat ridge."""
    bias_slope: Floats | float = 0.0


def report(model: Model, tally: Tally, distance: float, job: Job, done: float) -> Step:
    """Tell the job of an iteration, and return its row of the history."""
    job.report(done, {"gain": model.gain, "offset": model.offset, "read_variance": model.variance})
    per_sample = tally.log_likelihood / tally.census.samples if tally.census.samples else math.nan
    return Step(model.gain, model.offset, model.variance, per_sample, distance)


def newton_step(
    tally: Tally, gradient: Floats, free: Bools, bias_slope: Floats | float = 0.0
) -> tuple[Floats, float]:
    """The step that takes `gradient` to zero, and its length in standard deviations."""
    expected, step = tally.bound(free), np.zeros(SHARED)
    if expected is None or not np.isfinite(gradient).all():
        return step, math.inf
    distance = math.sqrt(max(float(gradient @ expected @ gradient), 0.0))
    curvature = tally.observed + tally.census.used * bias_slope
    observed = inverse((curvature + curvature.T) / 2, free)
    if observed is None or (observed.diagonal() > FLATTEST * expected.diagonal()).any():
        return expected @ gradient, distance
    step[free] = np.linalg.solve(curvature[np.ix_(free, free)], gradient[free])
    return step, distance


def shorten(step: Floats, model: Model, problem: Problem) -> Floats:
    """As much of a step as stays within the limits and changes no scale too much."""
    least = [_GAIN_STEP[0] * model.gain, -math.inf, _VARIANCE_STEP[0] * model.variance, -math.inf]
    most = [_GAIN_STEP[1] * model.gain, math.inf, _VARIANCE_STEP[1] * model.variance, math.inf]
    ends = np.where(step > 0, np.minimum(problem.upper, most), np.maximum(problem.lower, least))
    room = (ends - model.psi)[step != 0] / step[step != 0]
    return step * max(room.min(initial=1.0), 0.0)


def newton(
    blocks: Sequence[PixelBlock], model: Model, tally: Tally, problem: Problem, job: Job
) -> Solution:
    """Newton steps from `model` and its `tally`, halved while they do not raise the likelihood."""
    slope: Floats | float = 0.0
    history: tuple[Step, ...] = ()
    for iteration in range(problem.iterations + 1):
        if problem.debias and iteration % 4 == 0:
            slope = _slope_of_bias(blocks, model, tally, problem.free, job)
        full, distance = newton_step(tally, tally.gradient(problem.debias), problem.free, slope)
        history += (report(model, tally, distance, job, 1 - 0.6**iteration),)
        step = shorten(full, model, problem)
        if distance < CLOSE:
            return Solution(model, tally, True, iteration, history, bias_slope=slope)
        if not np.abs(step).sum() > 1e-6 * np.abs(full).sum():
            return Solution(model, tally, False, iteration, history, at_limit=True)
        if iteration == problem.iterations:
            break
        states = [block.state.copy() for block in blocks]
        for _ in range(_HALVINGS):
            trial = _after(step, blocks, model, PIXEL_TOLERANCE, job)
            rise = trial.log_likelihood - tally.log_likelihood - problem.debias * tally.bias @ step
            if rise > (-_PIXEL_SLACK if distance < 1 else 0.0):
                break
            job.report(1 - 0.6**iteration)
            _restore(blocks, states)
            step = step / 2
        else:
            break
        model, tally = model.at(model.psi + step), trial
    return Solution(model, tally, False, iteration, history)


def plain_em(blocks: Sequence[PixelBlock], model: Model, problem: Problem, job: Job) -> Solution:
    """The published iteration. Its steps are tiny, so the Newton decrement says when to stop."""
    iteration = 0
    history: tuple[Step, ...] = ()
    while True:
        tally = tally_blocks(blocks, model, math.inf, job)
        distance = math.sqrt(
            newton_step(tally, tally.score, problem.free)[1] ** 2 + tally.decrement
        )
        history += (report(model, tally, distance, job, iteration / max(problem.iterations, 1)),)
        if distance < _PLAIN_CLOSE or iteration >= problem.iterations:
            return Solution(model, tally, distance < _PLAIN_CLOSE, iteration, history)
        for _ in range(min(1 + iteration // 20, problem.iterations - iteration)):
            table = posterior_table(model.gain, model.variance, model.photons, model.table_rows)
            shared, sums = (model.time, table, model.psi, model.decay), np.zeros(6)
            for block in blocks:
                m_step.step_pixels(
                    block.rows, block.used, block.own_offset, *shared, block.state, sums
                )
            psi = m_step.step_detector(model.psi, sums, problem.free)
            if psi[VARIANCE] < problem.lower[VARIANCE]:
                return Solution(model, tally, False, iteration, history, at_limit=True)
            for block in blocks:  # their amplitudes are in ADU, and their photons must stay
                block.state[block.used, AMPLITUDE] *= psi[GAIN] / model.gain
            model, iteration = model.at(psi), iteration + 1
            job.report(iteration / problem.iterations)


def extrapolate(
    blocks: Sequence[PixelBlock], pilot: Solution, tally: Tally, problem: Problem, job: Job
) -> Floats:
    """The step from the pilot's optimum to that of all pixels, whose sums there are `tally`.

    The sums give the gradient and the curvature. What lies beyond those is nearly the same for
    any large set of pixels, so the pilot supplies it, and the stack need not be read again.
    """
    start, share = tally.gradient(problem.debias), tally.census.used / pilot.tally.census.used
    lacking = tally.observed - share * pilot.tally.observed
    step, gradient, states = np.zeros(SHARED), start, [block.state.copy() for block in blocks]
    for _ in range(6):
        model = pilot.model.at(pilot.model.psi + step)
        change, distance = newton_step(tally, gradient, problem.free, pilot.bias_slope)
        change = shorten(change, model, problem)
        step = step + change
        if distance < _PARABOLIC:
            break
        moved = _after(change, blocks, model, PIXEL_TOLERANCE, job).gradient(problem.debias)
        gradient = start + share * (moved - pilot.tally.gradient(problem.debias)) - lacking @ step
    _restore(blocks, states)
    return step


def _slope_of_bias(
    blocks: Sequence[PixelBlock], model: Model, tally: Tally, free: Bools, job: Job
) -> Floats:
    """How a pixel's bias changes with ψ. In a short series this is a good part of the curvature,
    and Newton steps without it overshoot."""
    slope, states = np.zeros((SHARED, SHARED)), [block.state.copy() for block in blocks]
    photon = model.gain * min(model.background or 1.0, 1.0)
    steps = 1e-3 * np.diag([model.gain, photon, model.variance, photon])
    for j in np.flatnonzero(free):
        slope[:, j] = (_after(steps[j], blocks, model, None, job).bias - tally.bias) / steps[j, j]
        _restore(blocks, states)
    return slope / max(tally.census.used, 1)


def _after(
    step: Floats, blocks: Sequence[PixelBlock], model: Model, tolerance: float | None, job: Job
) -> Tally:
    for block in blocks:
        block.follow(step)
    return tally_blocks(blocks, model.at(model.psi + step), tolerance, job)


def _restore(blocks: Sequence[PixelBlock], states: list[Floats]) -> None:
    for block, state in zip(blocks, states, strict=True):
        block.state[:] = state
