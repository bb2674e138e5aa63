"""The shift of the response, and a Gaussian's width, from the decay summed over all pixels."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from photonfit.blocks import Job
from photonfit.inputs import Floats
from photonfit.lifetime.counts import CountsFit, fit_counts
from photonfit.lifetime.model import LONGEST
from photonfit.lifetime.response import Response, gaussian

_EVIDENCE = 20.0
"""The fall in deviance that justifies one more component, or a less usual form of response."""
_NARROWEST = 0.02
"""The least σ of a Gaussian response, in bins. A narrower one is as good as an impulse."""
_WIDEST = 1 / 16
"""Of the histogram: the largest σ, and the most that a fit moves a measured response."""
_MOST_ITERATIONS = 60
"""Only the response is wanted of these fits, so their lifetimes need not converge."""


@dataclass(frozen=True, eq=False)
class Alignment:
    """A response in its place. Times are in bins."""

    response: Response
    shift: float
    sigma: float = 0.0
    """The standard deviation of a Gaussian response."""
    alternatives: tuple[Response, ...] = ()
    """The response one standard deviation off, along each independent direction of its error."""


@dataclass(frozen=True, eq=False)
class SummedDecay:
    """The counts that place the response."""

    counts: Floats
    bins: slice
    """The bins to fit."""
    period: float
    background: float | None
    components: tuple[int, int]
    """The fewest and the most exponentials to describe it with."""


def align_measured(
    decay: SummedDecay, responses: Sequence[Response], rises: bool, job: Job
) -> Alignment:
    """Choose the form of a measured response, and its shift, that fit best."""
    # With no rise in view the counts hardly tell the shift, so it may only make up for binning.
    guess = _scan(decay, responses[0]) if rises else 0.0
    reach = max(decay.counts.size * _WIDEST, 2.0) if rises else 1.0
    fits = []
    for index, response in enumerate(responses):

        def build(shape: Floats, response: Response = response) -> Response:
            return response.shifted(shape[0])

        part = job.part(job.stage, index / len(responses), (index + 1) / len(responses))
        limits = np.array([[guess - reach], [guess - 0.25], [guess + reach]])
        cost, alignment = _align(decay, build, limits, part)
        fits.append((cost + _EVIDENCE * index, alignment))
    return min(fits, key=lambda fit: fit[0])[1]


def align_gaussian(decay: SummedDecay, edge: int, job: Job) -> Alignment:
    """The Gaussian that explains the rise near bin `edge`; its centre is the shift."""
    size = decay.counts.size
    sigma = [_NARROWEST, max(size / 256, 0.5), max(size * _WIDEST, 2.0)]
    centre = [edge - size / 8, edge, edge + size / 8]

    def build(shape: Floats) -> Response:
        return gaussian(shape[1]).shifted(shape[0])

    return _align(decay, build, np.array([centre, sigma]).T, job)[1]


def _scan(decay: SummedDecay, response: Response) -> float:
    """The likeliest shift in whole bins, however far the response was recorded from the data."""
    size, counts = decay.counts.size, decay.counts[decay.bins]
    lifetimes = np.geomspace(1, size / 2, 8)
    shapes = response.shifted(size).decays(lifetimes, decay.period, 3 * size)
    shapes = shapes[:, decay.bins.start : decay.bins.stop + 2 * size]
    scores = [
        np.correlate(np.log(model), counts)
        - counts.sum() * np.log(np.correlate(model, np.ones(counts.size)))
        for background in (0.01, 0.5)
        for model in shapes + background / size
    ]
    shift = float(size - np.argmax(np.max(scores, axis=0)))
    return math.remainder(shift, decay.period)


def _align(
    decay: SummedDecay, build: Callable[[Floats], Response], limits: Floats, job: Job
) -> tuple[float, Alignment]:
    """Fit the response that `build` makes; `limits` holds the lowest, first and highest values.

    Lifetimes differ between pixels, so their sum needs more exponentials than any one pixel.
    With too few, the response would move to make up for the missing ones. The number returned is
    the deviance with a charge for each: a very short one can mimic a shift of the response.
    """
    counts = decay.counts[decay.bins]
    low, shape, high = limits
    fewest, most = decay.components
    shortest, longest = math.log(0.25), math.log(LONGEST * decay.counts.size)
    free = decay.background is None

    @lru_cache(maxsize=64)  # most numerical derivatives change one component or none
    def component(log_lifetime: float, *shape: float) -> Floats:
        lifetime = np.exp([log_lifetime])
        curve = build(np.array(shape)).decays(lifetime, decay.period, decay.bins.stop)[0]
        return np.asarray(curve[decay.bins] / max(curve[decay.bins].sum(), 1e-300))

    def fit(shape: Floats, logs: Floats) -> CountsFit:
        count, first = logs.size, shape.size

        def model(p: Floats) -> Floats:
            job.report((count - 1) / most)
            curves = [component(log, *p[:first]) for log in p[first : first + count]]
            level = p[-1] if decay.background is None else decay.background
            return np.asarray(p[first + count :][:count] @ np.array(curves) + level + 1e-9)

        level = max(np.quantile(counts, 0.1) / 2, counts.mean() / 100)
        amounts = [counts.sum() / count] * count + [level] * free
        bounds = (
            [*low, *[shortest] * count, *[0.0] * len(amounts)],
            [*high, *[longest] * count, *[np.inf] * len(amounts)],
        )
        start = [*shape, *np.clip(logs, shortest, longest), *amounts]
        return fit_counts(model, counts, start, bounds=bounds, max_iterations=_MOST_ITERATIONS)

    above = counts - np.quantile(counts, 0.1)
    best = fit(shape, np.log([max(above.sum() / max(above.max(), 1e-9), 1.0)]))
    for count in range(1, most):
        shape, logs = np.split(best.parameters[: low.size + count], [low.size])
        richer = fit(shape, np.linspace(logs.min() - 0.7, logs.max() + 0.7, count + 1))
        if count >= fewest and richer.deviance > best.deviance - _EVIDENCE:
            break
        best = min(best, richer, key=lambda candidate: candidate.deviance)

    shape = best.parameters[: low.size]
    covariance = best.covariance[: low.size, : low.size]
    variances, directions = np.linalg.eigh(np.nan_to_num(covariance, posinf=1e6))
    steps = (directions * np.sqrt(np.maximum(variances, 0))).T
    others = tuple(build(np.clip(shape + step, low, high)) for step in steps)
    sigma = float(shape[1]) if shape.size > 1 else 0.0
    cost = best.deviance + _EVIDENCE * ((best.parameters.size - low.size) // 2)
    return cost, Alignment(build(shape), float(shape[0]), sigma, others)
