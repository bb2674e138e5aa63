"""From the detector's values to the counts that the iteration explains, and back."""

from dataclasses import dataclass

import numpy as np

from photonfit.blocks import Job
from photonfit.deconvolution.iteration import Problem
from photonfit.deconvolution.operators import Blur, Operator, Values
from photonfit.detector import Detector
from photonfit.inputs import Bools

UNSEEN = 0.02
"""A missing voxel is filled in if at least this share of its light is observed elsewhere."""
_LEAST_START = 1e-3
"""Of the mean. Faint spots must be able to grow even if the background explains all of it."""


@dataclass(frozen=True)
class Recording:
    """How values were recorded and are to be explained.

    Adding the read variance σ²/α² to both the counts and their mean gives the counts the variance
    of a Poisson variable, and keeps nearly all of them above zero.
    """

    detector: Detector
    model: str
    saturation: float

    def counts(self, operator: Operator, values: Values) -> tuple[Values, Bools]:
        """Y before it is clipped at zero, and where it is observed. It is zero elsewhere."""
        gain = self.detector.gain
        with np.errstate(over="ignore"):
            counts = values.astype(operator.dtype, order="C")
        observed = np.isfinite(counts) & (values < self.saturation)
        counts -= self.detector.offset - self.detector.read_variance / gain
        counts /= gain
        counts[~observed] = 0
        return counts, observed

    def problem(self, operator: Operator, values: Values, background: Values, job: Job) -> Problem:
        """Set these values up for the iteration. `background` is in their units, above offset."""
        gain, read = self.detector.gain, self.detector.read_variance / self.detector.gain**2
        counts, observed = self.counts(operator, values)
        if self.model != "gaussian":
            np.maximum(counts, 0, out=counts)
        photons = background / gain + read
        level = photons.astype(operator.dtype) if photons.ndim else float(photons)
        return Problem.create(operator, self.model, counts, observed, level, job)

    def start(self, mean: float, background: float) -> float:
        """The flat specimen, in photons, that gives values with this mean."""
        photons = (mean - self.detector.offset) / self.detector.gain
        level = photons - background / self.detector.gain
        return level if self.model == "gaussian" else max(level, _LEAST_START * abs(photons))

    def image(self, problem: Problem, estimate: Values, values: Values) -> Values:
        """An estimate in the units of `values`, which stay where nothing is known instead."""
        field = problem.operator.field
        image: Values = (estimate[field] * self.detector.gain).astype(np.float32, copy=False)
        image += self.detector.offset
        if problem.observed is not None and isinstance(problem.operator, Blur):
            unseen = ~problem.observed & (problem.weight[field] < UNSEEN)
            image[unseen] = values[unseen]
        return image
