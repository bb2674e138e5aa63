"""Filter counts so as to keep what is white in time and in space, and reject the specimen.

For independent samples r, the n-th cumulant of d = Σ w·r is Σ wⁿ·κₙ. Both κ₂ and κ₃ are linear in
the mean, so dⁿ / Σ wⁿ estimates κₙ at the level Σ wⁿ·r / Σ wⁿ, whatever the image.
"""

from dataclasses import dataclass, field
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from photonfit.inputs import Floats, mean_present

STRETCH = 20
"""Over so many frames a pixel's light is taken to be a parabola."""
_CONSTANT_FRAMES = 5
_STRAIGHT_FRAMES = 12
"""Over no more than these it is taken to be constant, or a straight line. Each term of the
polynomial costs the noise of one frame."""
SPACE_ORDERS = (1, 2, 4, 8, 14)
"""Powers of the round high-pass. They cut at about 0.25, 0.31, 0.36, 0.40 and 0.43 cycles a
pixel."""
_LEAST_KEPT = 0.3
"""A spatial filter loses the edges of a box, and must leave this share of it."""
_FEWEST_SHARING = 16
"""With fewer pixels, what a frame shares cannot be told from their noise."""
_QUIET_QUANTILE = 0.1
"""Pixels below this quantile of the variance are quiet partly by chance, and get no more weight."""
_LEAST_WEIGHT = 1e-3
"""A mean of less than this share of its weights is the rounding of the Fourier transform."""


class Filter(NamedTuple):
    """How the residual of a stretch's polynomial is filtered further."""

    space: int = 0
    """The power of 1 − B, where B is the 3 × 3 binomial mean."""
    time: int = 0
    """The order of the differences between frames."""


@dataclass(frozen=True)
class Stretches:
    """A box whose frames are cut into stretches of one length."""

    counts: Floats
    """The samples in ADU, as (stretches, frames, rows, columns)."""
    residual: NDArray[np.float32]
    """The same, less each pixel's polynomial and what a frame shares, in units of `scale`."""
    scale: float
    kept: Floats
    """The share of each cell's variance that taking out the shared light leaves."""
    level_bias: Floats
    """What that adds to the level which the variance belongs to, in ADU."""
    _levels: dict[bytes, Floats] = field(default_factory=dict, repr=False)

    def level(self, weights: Floats) -> Floats:
        """Return each cell's level in ADU, with these weights for its frames."""
        key = weights.tobytes()  # many filters share their weights
        if key not in self._levels:
            mean = np.einsum("t,jtyx->jyx", weights / weights.sum(), self.counts)
            self._levels[key] = mean + self.level_bias
        return self._levels[key].copy()


def ladder(frames: int, rows: int, columns: int) -> list[Filter]:
    """Return the filters that fit a stretch of this shape, from the weakest to the strongest."""
    orders = [order for order in SPACE_ORDERS if _fits(order, rows, columns)]
    if frames == 1:
        # The weakest order never rejects a whole image, so it serves only where few others fit.
        if len(orders) > 3:
            orders = orders[1:]
        return [Filter(order) for order in orders]
    # In a series, differences in time take the place of the highest order.
    filters = [Filter(order) for order in (0, *orders[:4])]
    differences = (2,) if orders else (2, 4)
    strongest = filters[-1].space
    return filters + [Filter(strongest, order) for order in differences if frames >= 2 * order]


def stretch_length(frames: int, longest: int) -> int:
    """Return the number of frames in a stretch, which is about `longest` at most.

    From four frames on there are at least two stretches, so that one can tell the other's level.
    """
    if frames < 4:
        return frames
    return frames // max(round(frames / longest), 2)


@cache
def time_weights(frames: int, order: int) -> Floats:
    """Return one row of weights for each filtered sample of a stretch."""
    if order or frames == 1:
        return np.diff(np.eye(frames), order, axis=0)
    if frames <= _CONSTANT_FRAMES:
        degree = 0
    elif frames <= _STRAIGHT_FRAMES:
        degree = 1
    else:
        degree = 2
    basis, _ = np.linalg.qr(np.vander(np.linspace(-1, 1, frames), degree + 1))
    return np.asarray(np.eye(frames) - basis @ basis.T)


@cache
def space_weights(order: int) -> Floats:
    """Return the weights of the round high-pass."""
    weights = np.pad(np.ones((1, 1)), 2 * order)
    for _ in range(order):
        weights = high_pass(weights)
    return weights


def high_pass(values: NDArray[Any]) -> NDArray[Any]:
    """Return each sample less the binomial mean around it. The outer rows and columns are lost."""
    sums = values[..., 1:, :] + values[..., :-1, :]
    sums = sums[..., 1:, :] + sums[..., :-1, :]
    sums = sums[..., 1:] + sums[..., :-1]
    sums = sums[..., 1:] + sums[..., :-1]
    sums *= -1 / 16
    sums += values[..., 1:-1, 1:-1]
    return np.asarray(sums)


def weighted_mean(values: Floats, weights: Floats, *, edges: bool = True) -> Floats:
    """Return the mean of each pixel's finite surroundings in the last two axes, or NaN.

    Without `edges`, pixels whose surroundings leave the array get no meaningful value.
    """
    side = len(weights)
    radius = side // 2
    rows, columns = values.shape[-2:]
    shape = [fft.next_fast_len(max(size + radius, side), real=True) for size in (rows, columns)]
    spectrum = _spectrum(weights.tobytes(), side, *shape)

    def convolved(terms: NDArray[Any]) -> Floats:
        full = fft.irfft2(fft.rfft2(terms.astype(np.float32), shape) * spectrum, shape)
        return np.asarray(full[..., radius : radius + rows, radius : radius + columns], np.float64)

    present = np.isfinite(values)
    base = np.min(values, where=present, initial=np.inf)  # single precision is ample above this
    total = convolved(np.where(present, values - base, 0.0))
    if not present.all():
        share = convolved(present)
    elif edges:
        share = convolved(np.ones((rows, columns)))
    else:
        return np.asarray(base + total)
    return np.asarray(base + total / np.where(np.abs(share) > _LEAST_WEIGHT, share, np.nan))


def detrend(box: Floats, length: int) -> Stretches:
    """Cut (frames, rows, columns) into stretches, and take out what changes slowly or as one."""
    counts = box[: len(box) // length * length].reshape(-1, length, *box.shape[1:])
    series = counts.reshape(len(counts), length, -1)
    mean = series.mean(axis=1)
    centre = mean[:, None] if length > 1 else np.nan_to_num(mean_present(mean))
    centred = series - centre
    # Values near one keep their squares and cubes within single precision.
    some = centred[..., :: centred.size // 5000 + 1]
    scale = float(np.nan_to_num(np.abs(some)).max()) or 1.0
    scaled = np.multiply(centred, 1 / scale, dtype=np.float32, casting="unsafe")
    residual = time_weights(length, 0).astype(np.float32) @ scaled

    kept = np.ones(mean.shape)
    level_bias = np.zeros(mean.shape)
    if length > 1:
        variance = mean_present(np.einsum("jts,jts->js", residual, residual), 0)
        for j in range(len(counts)):
            kept[j], level_bias[j] = _remove_flicker(residual[j], mean[j] / scale, variance)
    cells = (len(counts), *box.shape[1:])
    return Stretches(
        counts=counts,
        residual=residual.reshape(counts.shape),
        scale=scale,
        kept=kept.reshape(cells),
        level_bias=scale * level_bias.reshape(cells),
    )


def _fits(order: int, rows: int, columns: int) -> bool:
    lost = 2 * order
    if min(rows, columns) <= lost:
        return False
    return (rows - lost) * (columns - lost) >= _LEAST_KEPT * rows * columns


@lru_cache(maxsize=32)
def _spectrum(weights: bytes, side: int, *shape: int) -> NDArray[np.complex64]:
    square = np.frombuffer(weights).reshape(side, side)
    return np.asarray(fft.rfft2(np.float32(square / square.sum()), shape))


def _remove_flicker(
    residual: NDArray[np.float32], mean: Floats, variance: Floats
) -> tuple[Floats, Floats]:
    """Regress each frame of (frames, pixels) on the mean image, and take the fit off in place.

    Return `kept` and `level_bias`, as `Stretches` has them.
    """
    usable = np.isfinite(mean) & (variance > 0)
    kept = np.ones(len(mean))
    if usable.sum() < _FEWEST_SHARING:
        return kept, np.zeros(len(mean))
    least_variance = np.quantile(variance[usable], _QUIET_QUANTILE)
    root_weight = np.maximum(variance[usable], least_variance) ** -0.5
    contrast = mean[usable] - np.average(mean[usable], weights=root_weight**2)
    # The two terms, a constant and the contrast, are orthogonal under the weights.
    design = np.stack([root_weight, root_weight * contrast])
    norms = np.maximum(np.linalg.norm(design, axis=1, keepdims=True), 1e-30)
    basis = design / norms
    to_terms = np.zeros((2, len(mean)), np.float32)
    to_terms[:, usable] = basis * root_weight
    from_terms = np.zeros((2, len(mean)), np.float32)
    from_terms[:, usable] = basis / root_weight

    finite = residual if usable.all() else np.nan_to_num(residual)
    terms = finite @ to_terms.T
    residual -= terms @ from_terms

    # The mean image has noise of its own, which the regression hands on with a change of light.
    # It also takes more of a bright frame's noise away than of a dim one's.
    light = terms[:, 1] / norms[1]
    share = light / (len(light) * np.trace(time_weights(len(light), 0)))
    kept[usable] = 1 - np.sum(basis**2, axis=0) + share @ light
    return kept, -2 * (share @ terms) @ from_terms
