"""Maximise the likelihood over the detector values, by Newton steps or by plain EM."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from photonfit.blocks import Job
from photonfit.calibration import em, information, likelihood
from photonfit.calibration.information import symmetric
from photonfit.calibration.model import Model
from photonfit.calibration.pixels import Pixels
from photonfit.calibration.tally import Tally
from photonfit.inputs import Bools, Floats

CLOSE = 0.02
"""The distance to the optimum, in standard deviations, at which a fit has converged."""


@dataclass(frozen=True)
class Problem:
    """Which of (α, c, σ²) are fitted, within what limits, and how."""

    free: Bools
    lower: Floats
    upper: Floats
    debias: bool
    iterations: int
    history: list[list[float]] = field(default_factory=list)
    """The rows of `Curves.history` so far."""

    def record(self, model: Model, tally: Tally, distance: float, job: Job, done: float) -> None:
        """Note an iteration and report it."""
        per_sample = tally.exact[likelihood.LOG_LIKELIHOOD] / max(tally.samples, 1)
        self.history.append([*model.psi, per_sample, distance])
        values = {"gain": model.gain, "offset": model.offset, "read_variance": model.variance}
        job.report(done, values)


@dataclass(frozen=True)
class Solution:
    """Where a solver stopped."""

    model: Model
    tally: Tally
    converged: bool
    iterations: int
    at_limit: bool = False
    """The offset or the read variance ran into its limit along their flat ridge."""
    bias_slope: Floats | float = 0.0


def inverse(matrix: Floats, free: Bools) -> Floats | None:
    """The inverse over the `free` values, zero elsewhere; None unless positive definite."""
    part, result = matrix[np.ix_(free, free)], np.zeros_like(matrix)
    if not (np.isfinite(part).all() and (part.diagonal() > 0).all()):
        return None
    scale = np.outer(*[part.diagonal() ** -0.5] * 2)
    if free.any() and np.linalg.eigvalsh(part * scale)[0] < 1e-13:
        return None
    result[np.ix_(free, free)] = np.linalg.inv(part * scale) * scale
    return result


def bound(tally: Tally, free: Bools) -> Floats | None:
    """The Cramér-Rao bound of the `free` values."""
    return inverse(symmetric(tally.information[information.EXPECTED]), free)


def score(tally: Tally, debias: bool) -> Floats:
    """The gradient of the profile likelihood, less its expected bias if that is corrected."""
    return tally.exact[likelihood.SCORE] - debias * tally.information[information.BIAS]


def newton_step(
    tally: Tally, gradient: Floats, free: Bools, bias_slope: Floats | float = 0.0
) -> tuple[Floats, float]:
    """The step that takes `gradient` to zero, and its length in standard deviations."""
    curvature, expected = symmetric(tally.exact[likelihood.OBSERVED]), bound(tally, free)
    if expected is None or not np.isfinite(gradient).all():
        return np.zeros(3), math.inf
    distance = math.sqrt(max(float(gradient @ expected @ gradient), 0.0))
    curvature = curvature + tally.used * bias_slope
    observed = inverse((curvature + curvature.T) / 2, free)
    if observed is None or (observed.diagonal() > 9 * expected.diagonal()).any():
        return expected @ gradient, distance
    step = np.zeros(3)
    step[free] = np.linalg.solve(curvature[np.ix_(free, free)], gradient[free])
    return step, distance


def slope_of_bias(blocks: Sequence[Pixels], model: Model, tally: Tally, free: Bools) -> Floats:
    """How a pixel's bias changes with the detector values. In a short series this is a good part
    of the curvature, and Newton steps without it overshoot."""
    slope, states = np.zeros((3, 3)), [block.state.copy() for block in blocks]
    sizes = 1e-3 * np.array([model.gain, model.gain, model.variance])
    for j in np.flatnonzero(free):
        step = sizes * (np.arange(3) == j)
        for block in blocks:
            block.follow(step)
        moved = Tally.of(block.tally(model.at(model.psi + step)) for block in blocks)
        slope[:, j] = (moved.information - tally.information)[information.BIAS] / sizes[j]
        _restore(blocks, states)
    return slope / max(tally.used, 1)


def extrapolate(
    blocks: Sequence[Pixels], pilot: Solution, tally: Tally, problem: Problem, job: Job
) -> Floats:
    """The step from the pilot's optimum to that of all pixels, whose sums there are `tally`.

    The sums give the gradient and the curvature. What lies beyond those is nearly the same for
    any large set of pixels, so the pilot supplies it, and the stack need not be read again.
    """
    start, share = score(tally, problem.debias), tally.used / pilot.tally.used
    lacking = symmetric((tally.exact - share * pilot.tally.exact)[likelihood.OBSERVED])
    step, states = np.zeros(3), [block.state.copy() for block in blocks]
    gradient = start
    for _ in range(6):
        change, distance = newton_step(tally, gradient, problem.free, pilot.bias_slope)
        change = shorten(change, pilot.model.at(pilot.model.psi + step), problem)
        step = step + change
        if distance < 2.5:
            break
        for block in blocks:
            block.follow(change)
        moved = _evaluate(blocks, pilot.model.at(pilot.model.psi + step), 1e-3, Job(job.workers))
        gradient = start + share * (
            score(moved, problem.debias) - score(pilot.tally, problem.debias)
        )
        gradient -= lacking @ step
    _restore(blocks, states)
    return step


def shorten(step: Floats, model: Model, problem: Problem) -> Floats:
    """As much of a step as stays within the limits and changes no scale too much."""
    psi = model.psi
    lower = np.maximum(problem.lower, psi * [0.7, 0, 0.4] + [0, -math.inf, 0])
    upper = np.minimum(problem.upper, psi * [1.4, 0, 3] + [0, math.inf, 0])
    moves = step != 0
    room = (np.where(step > 0, upper, lower) - psi)[moves] / step[moves]
    return step * max(room.min(initial=1.0), 0.0)


def newton(
    blocks: Sequence[Pixels], model: Model, tally: Tally | None, problem: Problem, job: Job
) -> Solution:
    """Newton steps on the profile likelihood, halved while they do not raise it.

    `tally` is that of `model`, if it is at hand.
    """
    quiet = Job(job.workers)
    tally = tally or _evaluate(blocks, model, 1e-3, quiet)
    slope: Floats | float = 0.0
    for iteration in range(problem.iterations + 1):
        if problem.debias and iteration % 4 == 0:
            slope = slope_of_bias(blocks, model, tally, problem.free)
        full, distance = newton_step(tally, score(tally, problem.debias), problem.free, slope)
        problem.record(model, tally, distance, job, 1 - 0.6**iteration)
        step = shorten(full, model, problem)
        if distance < CLOSE:
            return Solution(model, tally, True, iteration, bias_slope=slope)
        if not np.abs(step).sum() > 1e-6 * np.abs(full).sum():
            return Solution(model, tally, False, iteration, at_limit=True)
        if iteration == problem.iterations:
            break
        states = [block.state.copy() for block in blocks]
        bias = problem.debias * tally.information[information.BIAS]
        for _ in range(12):
            for block in blocks:
                block.follow(step)
            trial = _evaluate(blocks, model.at(model.psi + step), 1e-3, quiet)
            rise = (trial.exact - tally.exact)[likelihood.LOG_LIKELIHOOD] - bias @ step
            # Near the optimum the rise is smaller than the error that the pixels' fits leave.
            if rise > (-0.5 if distance < 1 else 0.0):
                break
            job.report(1 - 0.6**iteration)
            _restore(blocks, states)
            step = step / 2
        else:
            break
        model, tally = model.at(model.psi + step), trial
    return Solution(model, tally, False, iteration)


def plain_em(blocks: Sequence[Pixels], model: Model, problem: Problem, job: Job) -> Solution:
    """The published iteration. Its steps are tiny, so the Newton decrement says when to stop."""
    quiet, iteration = Job(job.workers), 0
    while True:
        tally = _evaluate(blocks, model, math.inf, quiet)
        _, distance = newton_step(tally, score(tally, False), problem.free)
        distance = math.sqrt(distance**2 + tally.exact[likelihood.DECREMENT])
        problem.record(model, tally, distance, job, iteration / max(problem.iterations, 1))
        if distance < 2.5 * CLOSE or iteration >= problem.iterations:
            return Solution(model, tally, distance < 2.5 * CLOSE, iteration)
        for _ in range(min(1 + iteration // 20, problem.iterations - iteration)):
            table = model.posterior(model.photons)
            sums = np.zeros(6)
            for block in blocks:
                shared = (model.time, table, model.psi, model.decay)
                em.step_pixels(block.rows, block.used, block.shift, *shared, block.state, sums)
            psi = em.step_detector(model.psi, sums, problem.free)
            if psi[2] < problem.lower[2]:
                return Solution(model, tally, False, iteration, at_limit=True)
            model, iteration = model.at(psi), iteration + 1
            job.report(iteration / problem.iterations)


def _evaluate(blocks: Sequence[Pixels], model: Model, tolerance: float, job: Job) -> Tally:
    return Tally.of(job.map(lambda block: block.tally(model, tolerance), blocks))


def _restore(blocks: Sequence[Pixels], states: list[Floats]) -> None:
    for block, state in zip(blocks, states, strict=True):
        block.state[:] = state
