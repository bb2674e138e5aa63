"""The offset and the read noise from frames taken without light."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from photonfit.blocks import Job, Slabs
from photonfit.errors import InputError
from photonfit.inputs import LARGEST_VALUE, Array, Bools, Floats, Indices, require_memory
from photonfit.noise.digitiser import find_digitiser
from photonfit.noise.given import Given

_LEAST_CLIPPED = 0.02
"""A smaller share of the dark samples at the lowest code hardly biases them."""
_MOST_CLIPPED = 0.9
"""A larger share at the lowest code is the zeros of a photon counter."""
_COSMIC_RAY = 100
"""A pixel with this many times the variance of nine in ten would swamp the mean variance."""
_SLIGHT_PATTERN = 0.02
"""Differences between pixels count only if they add this share to the noise."""
_CLEAR_PATTERN = 8
"""They must also exceed chance by so many standard errors. The errors are those of Gaussian noise,
which real tails exceed, so this is twice the usual number."""
_FEWEST_FOR_MAPS = 3
"""Fewer frames tell next to nothing of one pixel's variance."""
_BYTES_PER_PIXEL = 80.0
"""Ten frames in double precision hold the sums and their temporaries."""
_DIGITISER_SAMPLE = 2**17
"""About so many values are enough to show the digitiser's lowest code."""


@dataclass(frozen=True)
class Known(Given):
    """What the user gives, as numbers or as dark frames."""

    own_offset: Floats | None = None
    own_variance: Floats | None = None
    """Each pixel's departure from the offset and from the read variance."""
    clipped_dark: float = 0.0
    """The share of the dark samples at the lowest code, if that made them unusable."""
    uses_dark_frames: bool = False
    """Whether the offset or the read variance is that of dark frames."""

    @property
    def free(self) -> Bools:
        """Which of gain, offset and read variance are not known."""
        return np.array([self.gain is None, self.offset is None, self.variance is None])

    def departures(self, indices: Indices) -> tuple[Floats, Floats]:
        """Return how the pixels with these flat indices depart in offset and in read variance."""
        return _take(self.own_offset, indices), _take(self.own_variance, indices)


class _Moments(NamedTuple):
    """The statistics of each pixel over the dark frames."""

    samples: Floats
    mean: Floats
    variance: Floats
    values: Floats
    """A thin sample of all the values."""


class _Scatter(NamedTuple):
    """How one statistic, the mean or the variance, scatters from pixel to pixel."""

    centre: float
    variance: float
    by_chance: float
    """The part of `variance` that the noise of so few frames explains."""
    pixels: int

    @classmethod
    def of(cls, values: Floats, by_chance: float) -> "_Scatter":
        """Summarise the statistic of the pixels that count."""
        return cls(
            centre=float(values.mean()),
            variance=float(values.var()),
            by_chance=by_chance,
            pixels=len(values),
        )

    @property
    def error(self) -> float:
        """The standard error of `centre`."""
        return math.sqrt(self.variance / self.pixels)


def add_dark(known: Known, dark: Array, mask: Bools, maps: bool | None, job: Job) -> Known:
    """Return `known` with the offset and the read variance of time-first dark frames.

    Given numbers come first. `maps` says whether each pixel gets its own values; if it is None,
    they do where they clearly differ.
    """
    same_shape = dark.shape[1:] == mask.shape
    can_map = same_shape and len(dark) >= _FEWEST_FOR_MAPS
    if maps and not can_map:
        raise InputError(
            f"Per-pixel maps need three or more dark frames of shape {mask.shape}, not "
            f"{len(dark)} of shape {dark.shape[1:]}."
        )
    pixels = math.prod(dark.shape[1:])
    require_memory(_BYTES_PER_PIXEL * pixels, "Reading the dark frames", "Crop them.")
    moments = _moments(dark, job)
    good = moments.samples >= min(len(dark), 2)
    if same_shape:
        good &= mask
    if not good.any():
        raise InputError("The dark frames hold no finite values. Give other frames, or none.")
    clipped = find_digitiser(np.sort(moments.values)).low_share
    if _LEAST_CLIPPED < clipped < _MOST_CLIPPED:
        return replace(known, clipped_dark=clipped)

    offset, read = _scatters(moments, good, len(dark))
    own_offset = None
    own_variance = None
    if can_map and maps is not False:
        if maps or _differs(offset, scale=read.centre):
            own_offset = _pattern(moments.mean, good, offset)
        if maps or _differs(read, scale=4 * read.centre**2):
            own_variance = _pattern(moments.variance, good, read)
    gives_variance = known.variance is None and len(dark) > 1
    known = replace(known, uses_dark_frames=known.offset is None or gives_variance)
    if known.offset is None:
        known = replace(
            known, offset=offset.centre, offset_error=offset.error, own_offset=own_offset
        )
    if gives_variance:
        known = replace(
            known, variance=read.centre, variance_error=read.error, own_variance=own_variance
        )
    return known


def _take(values: Floats | None, indices: Indices) -> Floats:
    if values is None:
        return np.zeros(len(indices))
    return values.take(indices)


def _moments(dark: Array, job: Job) -> _Moments:
    """Return each pixel's mean and variance, updated frame by frame by Welford's method."""
    samples, mean, squares = np.zeros((3, *dark.shape[1:]))
    stride = (
        dark.size // (2 * _DIGITISER_SAMPLE) * 2 + 1
    )  # odd, so that it does not keep to columns
    values = []
    frames = Slabs(dark, job.workers)
    for t in range(len(dark)):
        job.report(t / len(dark))
        frame = frames[t].astype(np.float64)
        present = np.abs(frame) <= LARGEST_VALUE
        values.append(frame[present][::stride])
        samples += present
        change = np.where(present, frame - mean, 0.0)
        mean += change / np.maximum(samples, 1)
        squares += change * change * (1 - 1 / np.maximum(samples, 1))
    variance = squares / np.maximum(samples - 1, 1)
    return _Moments(samples=samples, mean=mean, variance=variance, values=np.concatenate(values))


def _scatters(moments: _Moments, good: Bools, frames: int) -> tuple[_Scatter, _Scatter]:
    """Return the scatter of the `good` pixels' means and of their variances, without outliers."""
    samples = float(moments.samples[good].mean())
    means = moments.mean[good]
    variances = moments.variance[good]
    if frames == 1:  # one frame shows its noise only from pixel to pixel
        variances = np.full(means.shape, means.var())
    typical = np.quantile(variances, 0.9)
    limit = _COSMIC_RAY * typical if typical else np.inf
    is_calm = variances <= limit
    read_variance = float(variances[is_calm].mean())
    offset = _Scatter.of(means[is_calm], by_chance=read_variance / samples)
    read = _Scatter.of(variances[is_calm], by_chance=2 * read_variance**2 / max(samples - 1, 1))
    return offset, read


def _differs(scatter: _Scatter, scale: float) -> bool:
    """Return whether the pixels differ clearly, and by more than a slight share of `scale`."""
    real = scatter.variance - scatter.by_chance
    by_chance = _CLEAR_PATTERN * scatter.by_chance * math.sqrt(2 / scatter.pixels)
    return real > max(_SLIGHT_PATTERN * scale, by_chance)


def _pattern(values: Floats, good: Bools, scatter: _Scatter) -> Floats:
    """Return each pixel's departure from the centre, shrunk by the share that is chance."""
    real = scatter.variance - scatter.by_chance
    real_share = real / scatter.variance if real > 0 else 0.0
    return np.where(good, values - scatter.centre, 0.0) * real_share
