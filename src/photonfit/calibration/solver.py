"""Maximise the likelihood over the detector values, by Newton steps or by plain EM."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from photonfit.blocks import Job
from photonfit.calibration import em, information, likelihood
from photonfit.calibration.information import symmetric
from photonfit.calibration.pixels import Model, Pixels, Tally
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


def newton_step(tally: Tally, free: Bools, debias: bool) -> tuple[Floats, float]:
    """The step to the optimum, and its length in standard deviations."""
    score = tally.exact[likelihood.SCORE] - debias * tally.information[information.BIAS]
    covariance = inverse(symmetric(tally.exact[likelihood.OBSERVED]), free)
    expected = bound(tally, free)
    if expected is None or not np.isfinite(score).all():
        return np.zeros(3), math.inf
    if covariance is None or (covariance.diagonal() > 9 * expected.diagonal()).any():
        covariance = expected
    step = covariance @ score
    return step, math.sqrt(max(step @ score, 0.0))


def shorten(step: Floats, model: Model, problem: Problem) -> Floats:
    """As much of a step as stays within the limits and changes no scale too much."""
    psi = model.psi
    lower = np.maximum(problem.lower, psi * [0.7, 0, 0.4] + [0, -math.inf, 0])
    upper = np.minimum(problem.upper, psi * [1.4, 0, 3] + [0, math.inf, 0])
    moves = step != 0
    room = (np.where(step > 0, upper, lower) - psi)[moves] / step[moves]
    return step * max(room.min(initial=1.0), 0.0)


def newton(blocks: Sequence[Pixels], model: Model, problem: Problem, job: Job) -> Solution:
    """Newton steps on the profile likelihood, halved while they do not raise it."""
    quiet = Job(job.workers)
    tally = _evaluate(blocks, model, 1e-3, quiet)
    for iteration in range(problem.iterations + 1):
        full, distance = newton_step(tally, problem.free, problem.debias)
        problem.record(model, tally, distance, job, 1 - 0.6**iteration)
        step = shorten(full, model, problem)
        if distance < CLOSE:
            return Solution(model, tally, True, iteration)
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
            for block, state in zip(blocks, states, strict=True):
                block.state[:] = state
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
        _, distance = newton_step(tally, problem.free, False)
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
