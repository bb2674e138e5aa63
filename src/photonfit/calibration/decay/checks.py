"""What the checks of many pixels add up to, and what that says about the specimen."""

import dataclasses
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from photonfit.calibration.result import LeftOut
from photonfit.inputs import Floats
from photonfit.significance import is_significant

_SLOW_CHANGE = 0.02
"""A larger share of the variance that is correlated in time would pass for gain."""
_SLOW_TRACE = 0.003
"""A smaller share moves the gain by less than real detectors follow the model."""
_CHANCE_PIXELS = 3
_CHANCE_SHARE = 5e-5
"""So many pixels, and this share of them, fail a check although the model holds."""


@dataclass(frozen=True)
class Sums:
    """Fields that add up over blocks: all that has to travel between threads and machines."""

    def __add__(self, other: Self) -> Self:
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return type(self)(*(mine + theirs for mine, theirs in pairs))

    @classmethod
    def of(cls, parts: Iterable[Self]) -> Self:
        """Return the sum of `parts`."""
        return sum(parts, cls())


@dataclass(frozen=True)
class PixelChecks(Sums):
    """The sums over pixels that the diagnostics need."""

    reasons: Floats = dataclasses.field(default_factory=lambda: np.zeros(len(LeftOut)))
    """The number of pixels with each value of `LeftOut`."""
    lit: float = 0
    """The number of pixels that show light."""
    missing: float = 0
    """The number of samples that are missing."""
    samples: float = 0
    """The number of samples in the pixels that are used."""
    lag: float = 0
    """The sum of the products of their successive residuals."""
    field: Floats | float = 0
    """For each frame, the sum of all pixels inside the mask, and their number."""

    @property
    def used(self) -> float:
        """The number of pixels that count toward the detector values."""
        return float(self.reasons[LeftOut.USED])

    @property
    def examined(self) -> float:
        """The number of pixels inside the mask."""
        return float(self.reasons.sum() - self.reasons[LeftOut.MASKED])

    @property
    def slow_share(self) -> float:
        """The share of the variance that is correlated in time, or zero unless that is clear."""
        if self.samples == 0:
            return 0.0
        share = self.lag / self.samples
        frames = self.samples / self.used
        from_fitting = (2 / frames) ** 2  # the next order of what each pixel's own fit adds
        if is_significant(share - from_fitting - _SLOW_TRACE, 1 / math.sqrt(self.samples)):
            return share
        return 0.0

    @property
    def is_restless(self) -> bool:
        """Whether the specimen as a whole does not follow its decays."""
        unsteady = self.reasons[[LeftOut.MOTION, LeftOut.OUTLIER]].sum()
        return bool(self.slow_share > _SLOW_CHANGE or unsteady > self.used)

    def many(self, reason: LeftOut, share: float) -> bool:
        """Return whether more pixels have a reason than chance and a `share` of the lit ones."""
        by_chance = _CHANCE_PIXELS + _CHANCE_SHARE * self.examined
        return bool(self.reasons[reason] >= by_chance + share * self.lit)
