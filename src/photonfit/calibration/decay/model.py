"""What the pixels of a recording share."""

import math
from dataclasses import dataclass, replace

import numpy as np

from photonfit.calibration.decay.state import GAIN, OFFSET, PLATEAU, SHARED
from photonfit.calibration.decay.timeline import Timeline
from photonfit.inputs import Floats
from photonfit.likelihood.response import Response
from photonfit.noise.digitiser import Digitiser


@dataclass(frozen=True)
class Model:
    """The mean counts of a pixel are offset + gain · (background + u · light · exp(−k·t))."""

    gain: float
    """That of one pixel."""
    offset: float
    variance: float
    time: Timeline
    background: float = 0.0
    """Photons a frame. Zero gives the published model."""
    decay: bool = True
    dark_level: float = -math.inf
    """A pixel is dark unless it is clearly above this and above the plateau."""
    digitiser: Digitiser = Digitiser(-math.inf, math.inf, 0.0)  # noqa: RUF009
    band: tuple[float, float] | None = None
    """The levels whose variance does not follow the model."""
    photons: float = 1.0
    """The most that a typical block holds, so that the blocks can share one table."""
    table_rows: int = 2**19
    excess: float = 1.0
    """F²"""
    detector: Response | None = None
    """The detector at the start of the EM, if it is not the ideal camera of the published model.
    It gives the shapes of pulses and read noise, and the bins of the E-step's table."""

    @property
    def psi(self) -> Floats:
        """Gain, offset, read variance, F² and plateau."""
        return np.array([self.gain, self.offset, self.variance, self.excess, self.plateau])

    @property
    def plateau(self) -> float:
        """The level in ADU toward which every pixel decays."""
        return self.offset + self.gain * self.background

    @property
    def plateau_variance(self) -> float:
        """The variance of the counts there."""
        return self.variance + self.gain**2 * self.background

    @property
    def background_by_psi(self) -> Floats:
        """The gradient of b = (plateau − c) / α."""
        gradient = np.zeros(SHARED)
        gradient[GAIN] = -self.background
        gradient[OFFSET] = -1.0
        gradient[PLATEAU] = 1.0
        return gradient / self.gain

    def at(self, psi: Floats) -> "Model":
        """Return the model at other values of ψ. Without background the plateau is the offset."""
        gain, offset, variance, excess, plateau = map(float, psi)
        background = (plateau - offset) / gain if self.background else 0.0
        return replace(
            self, gain=gain, offset=offset, variance=variance, excess=excess, background=background
        )

    def with_plateau(self, level: float) -> "Model":
        """Return the same line of variance, with no background and the offset at this level."""
        variance = max(self.plateau_variance + self.gain * (level - self.plateau), 0.0)
        return replace(self, offset=level, variance=variance, background=0.0)

    def applied_to(self, response: Response) -> Response:
        """Return a detector of the same shape as `response`, with the model's values."""
        return replace(
            response, gain=self.gain, offset=self.offset, variance=self.variance, excess=self.excess
        )
