"""What the pixels of a recording share, and the tables that go with it."""

import math
import threading
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from photonfit.calibration import information
from photonfit.calibration.posterior import MOST_ROWS, Table, tabulate
from photonfit.calibration.timeline import Timeline
from photonfit.inputs import Floats

MOST_PHOTONS = 1e7
"""The exact likelihood is not computed for brighter samples."""
_building = threading.Lock()


@dataclass(frozen=True)
class Model:
    """The detector values, the frames and the kind of decay."""

    gain: float
    offset: float
    variance: float
    time: Timeline
    decay: bool = True
    dark_level: float = -math.inf
    """A pixel is dark unless it is clearly above this and above the offset."""
    low: float = -math.inf
    high: float = math.inf
    """The codes at which the detector clips."""
    depth: float = 0.0
    """If above zero, samples at `low` are put back into a tail of this depth."""
    photons: float = 1.0
    """The most that a typical block holds, so that the blocks can share one table."""
    table_rows: int = MOST_ROWS

    @property
    def psi(self) -> Floats:
        """Gain, offset and read variance."""
        return np.array([self.gain, self.offset, self.variance])

    @property
    def tractable(self) -> bool:
        """Whether the exact likelihood can be computed."""
        resolved = 1e-6 * self.variance < self.gain**2 < 1e6 * self.variance
        return resolved and self.photons < MOST_PHOTONS

    def at(self, psi: Floats) -> "Model":
        """The same with other detector values."""
        return replace(self, gain=float(psi[0]), offset=float(psi[1]), variance=float(psi[2]))

    def posterior(self, photons: float) -> Table:
        """The posterior table for means of up to `photons`."""
        return _posterior(self.gain, self.variance, photons, self.table_rows)

    def tables(self, photons: float) -> tuple[Table, Floats]:
        """The posterior and information tables for means of up to `photons`."""
        reach = self.photons * 4.0 ** max(math.ceil(math.log(photons / self.photons, 4)), 0)
        with _building:
            return _tables(self.gain, self.variance, reach, self.table_rows)


def _posterior(gain: float, variance: float, photons: float, rows: int) -> Table:
    most = 1.5 * photons + 12 * math.sqrt(photons) + 12
    return tabulate(gain * gain / variance, most + 7 * math.sqrt(variance) / gain, rows)


@lru_cache(maxsize=3)
def _tables(gain: float, variance: float, photons: float, rows: int) -> tuple[Table, Floats]:
    table = _posterior(gain, variance, photons, rows)
    return table, information.tabulate_information(table, np.array([gain, 0, variance]), photons)
