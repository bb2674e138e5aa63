"""When to stop: Stein's unbiased estimate of the error, found with a perturbed twin.

The squared error of the fitted mean is, up to a constant, |μ − Y|² + 2·Σ cov(μ, Y). The
covariance is measured by running the same iteration on counts that were nudged by a little noise
of the detector's kind, and seeing how much of the nudge the fit follows.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from photonfit.blocks import Job
from photonfit.deconvolution.iteration import Iteration, Problem
from photonfit.deconvolution.operators import Blur, Values, slabs

TOLERATED_NOISE = 1.5
"""The detector's variance is trusted while the residuals' is within this factor of it."""


@dataclass(frozen=True)
class Stop:
    """The best number of iterations."""

    iterations: int
    noise: float
    """The variance of the residuals over the variance that the detector predicts."""
    at_limit: bool
    """The error was still falling when the search ended."""


def find_stop(
    problem: Problem,
    start: float,
    accelerate: bool,
    job: Job,
    watch: Callable[[Iteration, float, Job], None],
) -> Stop:
    """Iterate until the estimated error has clearly passed its minimum.

    `watch` sees the iteration and its log-likelihood after each step.
    """
    limit = 200 if accelerate else 2000
    size = _nudge_size(problem.counts)
    if size == 0:
        return Stop(1, 1.0, at_limit=False)
    main, rng = Iteration(problem, start, accelerate), np.random.default_rng(0)
    # One twin is a noisy measure on a small image, where more of them cost little.
    twins = [
        Iteration(_nudged(problem, size, rng), start, accelerate)
        for _ in range(min(max(2**18 // problem.counts.size, 1), 4))
    ]
    misfits, covariances, sharpness, noise = [], [], [], math.inf
    while True:
        done = main.steps / (main.steps + 20)  # the end is not known in advance
        now = job.part(job.stage, done, done)
        watch(main, main.step(now), now)
        misfit, covariance, left, sharp = _measure(main, twins, now)
        misfits.append(misfit)
        covariances.append(covariance / size**2)
        sharpness.append(sharp)
        if left > 0:  # what is not yet fitted only ever adds to the residuals
            noise = min(noise, misfit * size**2 / left)
        scale = 1.0 if math.isinf(noise) or is_expected(noise) else noise
        best = int(np.argmin(np.array(misfits) + 2 * scale * np.array(covariances))) + 1
        passed = main.steps >= best * (1.3 if accelerate else 1.7) + 3
        if passed or main.steps >= limit:
            break
    # The fitted mean cannot show detail that the blur removes. In a sparse specimen that detail
    # goes on improving, the longer the more of the estimate's power it holds. The exponent is
    # empirical, from simulated specimens; plain steps count as the square of accelerated ones.
    later = round(best * sharpness[best - 1] ** (0.3 if accelerate else 0.6))
    return Stop(min(later, limit), 1.0 if math.isinf(noise) else noise, at_limit=not passed)


def is_expected(noise: float) -> bool:
    """Whether a `Stop.noise` agrees with the detector."""
    return 1 / TOLERATED_NOISE <= noise <= TOLERATED_NOISE


def _nudge_size(counts: Values) -> float:
    """In standard deviations of the noise: small beside both the noise and the counts."""
    positive = np.maximum(counts, 0)
    total = float(positive.sum(dtype=np.float64))
    return 0.05 * min(1.0, math.sqrt(_dot(positive, positive) / total)) if total > 0 else 0.0


def _nudged(problem: Problem, size: float, rng: np.random.Generator) -> Problem:
    """Counts are their own variance, read noise included."""
    counts = np.sqrt(np.maximum(problem.counts, 0))
    counts *= size
    if problem.model != "gaussian":
        np.minimum(counts, problem.counts, out=counts)
    counts *= 2 * rng.integers(0, 2, counts.shape, dtype=np.int8) - 1
    counts += problem.counts
    return problem.with_counts(counts)


def _measure(
    main: Iteration, twins: list[Iteration], job: Job
) -> tuple[float, float, float, float]:
    """The misfit; the nudge followed and the nudge left, by the twins' next step; the sharpness."""
    problem, operator = main.problem, main.problem.operator
    mean = problem.mean(main.estimate, job)
    followed = left = 0.0
    for twin in twins:
        twin.step(job)
        moved = problem.mean(twin.estimate, job)
        for at in slabs(mean.shape):
            nudge, response = twin.problem.counts[at] - problem.counts[at], moved[at] - mean[at]
            followed += _dot(nudge, response)
            left += _dot(nudge - response, nudge - response)
        del moved
    misfit = sum(_dot(r := mean[at] - problem.counts[at], r) for at in slabs(mean.shape))
    sharpness = 1.0
    if isinstance(operator, Blur):
        mean -= problem.background
        inside = main.estimate[operator.field]
        if problem.observed is not None:
            inside = inside * problem.observed
            mean *= problem.observed
        sharpness = max(_dot(inside, inside) / (_dot(mean, mean) or math.inf), 1.0)
    return misfit, followed / len(twins), left / len(twins), sharpness


def _dot(a: Values, b: Values) -> float:
    return sum(float(np.multiply(a[at], b[at], dtype=np.float64).sum()) for at in slabs(a.shape))
