"""Sums over pixels: all that has to travel between blocks, threads and machines."""

from collections.abc import Iterable
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from photonfit.calibration import information, likelihood
from photonfit.calibration.result import LeftOut
from photonfit.inputs import Floats


@dataclass
class Tally:
    """Each field adds up over blocks."""

    reasons: Floats = field(default_factory=lambda: np.zeros(len(LeftOut)))
    lit: float = 0
    missing: float = 0
    samples: float = 0
    """Of the pixels that are used, like all that follows."""
    lag: float = 0
    skew: Floats = field(default_factory=lambda: np.zeros(5))
    bend_score: Floats = field(default_factory=lambda: np.zeros(2))
    bend_information: Floats = field(default_factory=lambda: np.zeros(3))
    bend_scatter: Floats = field(default_factory=lambda: np.zeros((2, 2)))
    exact: Floats = field(default_factory=lambda: np.zeros(likelihood.COLUMNS))
    score_scatter: Floats = field(default_factory=lambda: np.zeros((3, 3)))
    information: Floats = field(default_factory=lambda: np.zeros(information.SUMS))

    @classmethod
    def of(cls, parts: Iterable["Tally"]) -> "Tally":
        """The sum of `parts`."""
        parts = [cls(), *parts]
        sums: list[Any] = [sum(getattr(part, item.name) for part in parts) for item in fields(cls)]
        return cls(*sums)

    @property
    def used(self) -> float:
        """Pixels that count toward the detector values."""
        return float(self.reasons[LeftOut.USED])
