"""The offset and the read noise from frames taken without light."""

import math
from dataclasses import dataclass, replace

import numpy as np

from photonfit.blocks import Job, Slabs
from photonfit.errors import InputError
from photonfit.inputs import LARGEST_VALUE, Array, Bools, Floats, Indices, require_memory
from photonfit.noise.digitiser import find_digitiser
from photonfit.noise.measure import Given

_CLIPPED = 0.02, 0.9
"""Between these shares at the lowest code, dark frames are clipped. Fewer hardly bias them, and
more are the zeros of a photon counter."""
_COSMIC_RAY = 100
"""A pixel with this many times the variance of nine in ten would swamp the mean variance."""
_SLIGHT, _CLEARLY = 0.02, 8
"""A pattern counts if it adds this share of the noise, and this many standard errors."""


@dataclass(frozen=True)
class Known(Given):
    """What the user gives, as numbers or as dark frames."""

    own_offset: Floats | None = None
    own_variance: Floats | None = None
    """Each pixel's departure from the offset and from the read variance."""
    clipped_dark: float = 0.0
    """The share of the dark samples at the lowest code, if that made them unusable."""

    @property
    def free(self) -> Bools:
        """Which of gain, offset and read variance are not known."""
        return np.array([self.gain is None, self.offset is None, self.variance is None])

    def departures(self, indices: Indices) -> tuple[Floats, Floats]:
        """In offset and in read variance, of the pixels with these flat indices."""
        offset, variance = (
            np.zeros(len(indices)) if values is None else values.take(indices)
            for values in (self.own_offset, self.own_variance)
        )
        return offset, variance


def add_dark(known: Known, dark: Array, mask: Bools, maps: bool | None, job: Job) -> Known:
    """Fill in offset and read variance from time-first dark frames. Given numbers come first."""
    matches = dark.shape[1:] == mask.shape
    if maps and not (matches and len(dark) > 2):
        raise InputError(
            f"Per-pixel maps need three or more dark frames of shape {mask.shape}, not "
            f"{len(dark)} of shape {dark.shape[1:]}."
        )
    require_memory(80.0 * math.prod(dark.shape[1:]), "Reading the dark frames", "Crop them.")
    count, mean, variance, glimpse = _moments(dark, job)
    good = (count >= min(len(dark), 2)) & (mask if matches else True)
    if not good.any():
        raise InputError("The dark frames hold no finite values. Give other frames, or none.")
    digitiser = find_digitiser(np.sort(glimpse))
    if _CLIPPED[0] < digitiser.low_share < _CLIPPED[1]:
        return replace(known, clipped_dark=digitiser.low_share)

    n, level = float(count[good].mean()), mean[good]
    noise = variance[good] if len(dark) > 1 else np.full(level.shape, level.var())
    typical = np.quantile(noise, 0.9)
    calm = noise <= (_COSMIC_RAY * typical or np.inf)
    offset, read = float(level[calm].mean()), float(noise[calm].mean())
    spreads = float(level[calm].var()), float(noise[calm].var())
    chance = read / n, 2 * read**2 / max(n - 1, 1)
    own_offset, own_variance = (
        _pattern(
            np.where(good, values, centre) - centre, spread, by_chance, matters, calm.sum(), maps
        )
        if matches and len(dark) > 2 and maps is not False
        else None
        for values, centre, spread, by_chance, matters in zip(
            (mean, variance), (offset, read), spreads, chance, (read, 4 * read**2), strict=True
        )
    )
    if known.offset is None:
        error = math.sqrt(spreads[0] / calm.sum())
        known = replace(known, offset=offset, offset_error=error, own_offset=own_offset)
    if known.variance is None and len(dark) > 1:
        error = math.sqrt(spreads[1] / calm.sum())
        known = replace(known, variance=read, variance_error=error, own_variance=own_variance)
    return known


def _moments(dark: Array, job: Job) -> tuple[Floats, Floats, Floats, Floats]:
    """Count, mean and variance of each pixel (Welford), and a thin sample of the values."""
    count, mean, squares = np.zeros((3, *dark.shape[1:]))
    glimpse, frames = [], Slabs(dark, job.workers)
    for t in range(len(dark)):
        job.report(t / len(dark))
        frame = frames[t].astype(np.float64)
        present = np.abs(frame) <= LARGEST_VALUE
        glimpse.append(frame[present][:: dark.size // 2**18 * 2 + 1])
        count += present
        change = np.where(present, frame - mean, 0.0)
        mean += change / np.maximum(count, 1)
        squares += change * change * (1 - 1 / np.maximum(count, 1))
    return count, mean, squares / np.maximum(count - 1, 1), np.concatenate(glimpse)


def _pattern(
    apart: Floats, spread: float, chance: float, scale: float, pixels: int, forced: bool | None
) -> Floats | None:
    """The pixels' departures, shrunk by the share that is chance; None if they are slight."""
    real = spread - chance
    if not forced and real <= max(_SLIGHT * scale, _CLEARLY * chance * math.sqrt(2 / pixels)):
        return None
    return apart * (real / spread if real > 0 else 0.0)
