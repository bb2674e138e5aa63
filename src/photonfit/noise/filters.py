"""Filters that keep what is white in time and in space, and reject the specimen.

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
"""Frames over which a pixel's light is taken to be a parabola."""
SPACE_ORDERS = (1, 2, 4, 8, 14)
"""Powers of the round high-pass. They cut at about 0.25, 0.31, 0.36, 0.40 and 0.43 cycles a
pixel."""
_LEAST_KEPT = 0.3
"""A spatial filter must leave this share of a box, whose edges it loses."""
_FEWEST_SHARING = 16
"""With fewer pixels, what a frame shares cannot be told from their noise."""


class Filter(NamedTuple):
    """What remains of a stretch after its polynomial, filtered further."""

    space: int = 0
    """The power of 1 − B, where B is the 3 × 3 binomial mean."""
    time: int = 0
    """The order of the differences between frames."""


@dataclass(frozen=True)
class Stretches:
    """A box whose frames are cut into stretches of one length."""

    counts: Floats
    """(stretches, frames, rows, columns), in ADU."""
    residual: NDArray[np.float32]
    """The same, less each pixel's polynomial and what a frame shares, in units of `scale`."""
    scale: float
    kept: Floats
    """The share of each cell's variance that taking out the shared light leaves."""
    level_bias: Floats
    """What that adds to the level which the variance belongs to, in ADU."""
    _levels: dict[bytes, Floats] = field(default_factory=dict, repr=False)

    def level(self, weights: Floats) -> Floats:
        """Of each cell, with these weights for its frames. Many filters share theirs."""
        if (key := weights.tobytes()) not in self._levels:
            mean = np.einsum("t,jtyx->jyx", weights / weights.sum(), self.counts)
            self._levels[key] = mean + self.level_bias
        return self._levels[key].copy()


def ladder(frames: int, rows: int, columns: int) -> list[Filter]:
    """The filters that fit a stretch of this shape, from the weakest to the strongest."""
    orders = [
        order
        for order in SPACE_ORDERS
        if min(rows, columns) > 2 * order
        and (rows - 2 * order) * (columns - 2 * order) >= _LEAST_KEPT * rows * columns
    ]
    if frames == 1:
        return [Filter(order) for order in orders[len(orders) > 3 :]]
    filters = [Filter(order) for order in (0, *orders[:4])]
    differences = (2,) if orders else (2, 4)
    return filters + [filters[-1]._replace(time=n) for n in differences if frames >= 2 * n]


def stretch_length(frames: int, longest: int) -> int:
    """Two stretches at least, from four frames on, so that one can tell the other's level."""
    return frames // max(round(frames / longest), 2) if frames >= 4 else frames


@cache
def time_weights(frames: int, order: int) -> Floats:
    """One row of weights for each filtered sample of a stretch."""
    if order or frames == 1:
        return np.diff(np.eye(frames), order, axis=0)
    degree = 0 if frames <= 5 else 1 if frames <= 12 else 2
    basis, _ = np.linalg.qr(np.vander(np.linspace(-1, 1, frames), degree + 1))
    return np.asarray(np.eye(frames) - basis @ basis.T)


@cache
def space_weights(order: int) -> Floats:
    """The weights of the round high-pass."""
    weights = np.pad(np.ones((1, 1)), 2 * order)
    for _ in range(order):
        weights = high_pass(weights)
    return weights


def high_pass(values: NDArray[Any]) -> NDArray[Any]:
    """Each sample less the binomial mean around it. The outer rows and columns are lost."""
    pairs = values[..., 1:, :] + values[..., :-1, :]
    pairs = pairs[..., 1:, :] + pairs[..., :-1, :]
    pairs = pairs[..., 1:] + pairs[..., :-1]
    mean = pairs[..., 1:] + pairs[..., :-1]
    mean *= -1 / 16
    mean += values[..., 1:-1, 1:-1]
    return np.asarray(mean)


def weighted_mean(values: Floats, weights: Floats, *, edges: bool = True) -> Floats:
    """Of each pixel's finite surroundings, in the last two axes; NaN where there are none.

    Without `edges`, pixels whose surroundings leave the array get no meaningful value.
    """
    reach, (rows, columns) = len(weights) // 2, values.shape[-2:]
    shape = [fft.next_fast_len(max(n + reach, len(weights)), True) for n in (rows, columns)]
    present, spectrum = np.isfinite(values), _spectrum(weights.tobytes(), len(weights), *shape)

    def summed(terms: NDArray[Any]) -> Floats:
        full = fft.irfft2(fft.rfft2(terms.astype(np.float32), shape) * spectrum, shape)
        return np.asarray(full[..., reach : reach + rows, reach : reach + columns], np.float64)

    base = np.min(values, where=present, initial=np.inf)  # single precision is ample above this
    total = summed(np.where(present, values - base, 0.0))
    if edges or not present.all():
        share = summed(present[(0,) * (values.ndim - 2)] if present.all() else present)
        total /= np.where(np.abs(share) > 1e-3, share, np.nan)
    return np.asarray(base + total)


@lru_cache(maxsize=32)
def _spectrum(weights: bytes, side: int, *shape: int) -> NDArray[np.complex64]:
    square = np.frombuffer(weights).reshape(side, side)
    return np.asarray(fft.rfft2(np.float32(square / square.sum()), shape))


def detrend(box: Floats, length: int) -> Stretches:
    """Cut (frames, rows, columns) into stretches, and take out what changes slowly or as one."""
    counts = box[: len(box) // length * length].reshape(-1, length, *box.shape[1:])
    series = counts.reshape(len(counts), length, -1)
    mean = series.mean(axis=1)
    apart = series - (mean[:, None] if length > 1 else np.nan_to_num(mean_present(mean)))
    scale = float(np.nan_to_num(np.abs(apart[..., :: apart.size // 5000 + 1])).max()) or 1.0
    weights = time_weights(length, 0).astype(np.float32)
    residual = weights @ np.multiply(apart, 1 / scale, dtype=np.float32, casting="unsafe")
    kept, level_bias = np.ones(mean.shape), np.zeros(mean.shape)
    if length > 1:
        variance = mean_present(np.einsum("jts,jts->js", residual, residual), 0)
        for j in range(len(counts)):
            kept[j], level_bias[j] = _remove_shared(residual[j], mean[j] / scale, variance)
    shape = (len(counts), *box.shape[1:])
    kept, level_bias = kept.reshape(shape), scale * level_bias.reshape(shape)
    return Stretches(counts, residual.reshape(counts.shape), scale, kept, level_bias)


def _remove_shared(
    residual: NDArray[np.float32], mean: Floats, variance: Floats
) -> tuple[Floats, Floats]:
    """Regress each frame on the mean image: that is flicker. Returns `kept` and `level_bias`."""
    usable = np.isfinite(mean) & (variance > 0)
    kept = np.ones(len(mean))
    if usable.sum() < _FEWEST_SHARING:
        return kept, 0 * kept
    # The quietest pixels are so partly by chance, and must not take all the weight.
    root = np.maximum(variance[usable], np.quantile(variance[usable], 0.1)) ** -0.5
    contrast = mean[usable] - np.average(mean[usable], weights=root**2)
    design = np.stack([root, root * contrast])
    norms = np.maximum(np.linalg.norm(design, axis=1, keepdims=True), 1e-30)
    basis, both = design / norms, np.zeros((2, 2, len(mean)), np.float32)
    both[0][:, usable], both[1][:, usable] = basis * root, basis / root
    terms = (residual if usable.all() else np.nan_to_num(residual)) @ both[0].T
    residual -= terms @ both[1]
    # The mean image has noise of its own, which the regression hands on with a change of light.
    # It also takes more of a bright frame's noise away than of a dim one's.
    light = terms[:, 1] / norms[1]
    share = light / (len(light) * np.trace(time_weights(len(light), 0)))
    kept[usable] = 1 - np.sum(basis**2, axis=0) + share @ light
    return kept, -2 * (share @ terms) @ both[1]
