"""Make a camera's pixels alike: even out their offsets and read noise, and replace hot ones."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from photonfit.axes import Letters, as_letters, letters, without
from photonfit.blocks import Job, load, unique_name
from photonfit.detector import Detector, as_detector
from photonfit.inputs import Array, Bools, Floats, Indices, as_array, is_lazy, require_memory
from photonfit.noise.hot import BEYOND_CHANCE, HALO, Singles, find_hot_pixels, mirrored
from photonfit.tiles import Tile, Tiling, batch_sizes

__all__ = ["HALO", "Pixels"]

_PLANES = 32
"""So many planes of the image are looked at. More would find few further hot pixels."""
_MOST_SAMPLES = 2**25
"""They hold no more samples than this, to bound the memory."""
_BATCH_SAMPLES = 2**20
"""Small planes are evened together, up to so many samples at a time."""
_SMALLEST_SIDE = 16
"""A plane with a shorter side has too few neighbours to judge a pixel by."""
_NEIGHBOURS = np.array([[1, 4, 1], [4, 0, 4], [1, 4, 1]], np.float32)
"""The weights with which its neighbours predict a pixel."""


@dataclass(frozen=True, eq=False)
class Pixels:
    """How the pixels of one image differ from the `detector`. Maps have the shape of its planes."""

    detector: Detector
    plane: tuple[int, int]
    """The image's axes Y and X."""
    offsets: Floats | None = None
    """Each pixel's offset above the detector's, in ADU."""
    variances: Floats | None = None
    """The variance of each pixel's read noise, in ADU²."""
    hot: Bools | None = None

    @classmethod
    def of(cls, image: object, detector: object, *, find_hot: bool = True) -> "Pixels":
        """Find how an image's pixels differ.

        `detector` may be a calibration with maps. They are used only if the image shows them.
        """
        data = as_array(image, "image")
        plane = _plane(letters(image))
        pixels = cls(as_detector(detector), plane)
        offset_map = _map(detector, "offset_map")
        seeks_hot = find_hot and detector is not None
        if data.ndim < 2 or (offset_map is None and not seeks_hot):
            return pixels
        planes = _some_planes(data, plane)
        if offset_map is not None and _shows(planes.mean(axis=0), offset_map):
            offsets = offset_map - pixels.detector.offset
            pixels = replace(pixels, offsets=offsets)
            planes -= offsets
            noise_map = _map(detector, "noise_map")
            if noise_map is not None:
                typical = replace(pixels.detector, read_noise=float(np.median(noise_map)))
                pixels = replace(pixels, detector=typical, variances=noise_map**2)
        if find_hot and min(planes.shape[1:]) >= _SMALLEST_SIDE:
            pixels = replace(pixels, hot=find_hot_pixels(planes, pixels.detector))
        return pixels

    def transposed(self, order: Sequence[int]) -> "Pixels":
        """Return the same for the image after that transposition."""
        y, x = (order.index(axis % len(order)) for axis in self.plane)
        return replace(self, plane=(y, x))

    @property
    def remarks(self) -> list[str]:
        """What a widget or a command says about the pixels."""
        remarks = []
        if self.offsets is not None:
            remarks.append("Each pixel's own offset and read noise were used.")
        if self.hot is not None and self.hot.any():
            remarks.append(f"Hot pixels were replaced from their neighbours: {self.hot.sum()}.")
        return remarks

    def levelled(self, data: Array) -> Array:
        """Return the image with one offset for all its pixels."""
        if self.offsets is None:
            return data
        level = np.moveaxis(data, self.plane, (-2, -1)) - self.offsets.astype(np.float32)
        return np.moveaxis(level, (-2, -1), self.plane)

    def evened(self, data: Array, job: Job, saturation: float = math.inf) -> Array:
        """Return the image as if all pixels were the `detector`'s. It is lazy if `data` is.

        A noisier pixel is drawn toward its neighbours by as much as it is less to be trusted, and a
        hot one all the way. Saturated values stay.
        """
        if self.offsets is None and self.hot is None:
            return data
        data = np.moveaxis(data, self.plane, (-2, -1))
        if is_lazy(data):
            chunks = {**dict.fromkeys(range(data.ndim - 2), "auto"), -2: -1, -1: -1}
            meta = np.empty((0,) * data.ndim, np.float32)
            planes = data.rechunk(chunks)
            result = planes.map_blocks(self._even, saturation, meta=meta, name=unique_name())
        else:
            result = self._evened_in_memory(data, job, saturation)
        return np.moveaxis(result, (-2, -1), self.plane)

    def _evened_in_memory(self, data: Array, job: Job, saturation: float) -> Singles:
        require_memory(4.0 * data.size, "A copy of the image", "Pass a dask array.")
        result = np.empty(data.shape, np.float32)
        *outer, height, width = data.shape
        batch = batch_sizes(outer, _BATCH_SAMPLES // (height * width))
        tiles = Tiling.of(data.shape, [*batch, height, width], [0] * data.ndim)

        def fill(tile: Tile) -> None:
            result[tile.place] = self._even(data[tile.place], saturation)

        job.map(fill, list(tiles))
        return result

    def _even(self, block: NDArray[Any], saturation: float) -> Singles:
        levelled = block if self.offsets is None else block - self.offsets
        values = np.array(levelled, np.float32)
        self._draw_together(values)
        np.copyto(values, block, casting="unsafe", where=block >= saturation)
        return values

    def _draw_together(self, values: Singles) -> None:
        """Move each noisy pixel toward its neighbours, until it has the noise of the others."""
        extra_variance = np.zeros(values.shape[-2:], np.float32)
        if self.variances is not None:
            extra_variance[...] = np.maximum(self.variances - self.detector.read_variance, 0)
        if self.hot is not None:
            extra_variance[self.hot] = np.inf
        if not extra_variance.any():
            return
        y, x = np.nonzero(extra_variance)
        dim_variance = np.float32(self.detector.read_variance + self.detector.pixel_gain**2)
        trust = dim_variance / (dim_variance + extra_variance)
        seen = values[..., y, x]
        with np.errstate(invalid="ignore", divide="ignore"):
            expected = _mean_of_neighbours(values, trust, y, x)
            variance = self.detector.variance(np.nan_to_num(expected))
            own_share = variance / (variance + extra_variance[y, x])
            drawn = expected + (seen - expected) * own_share
        values[..., y, x] = np.where(np.isfinite(drawn), drawn, seen)


def _mean_of_neighbours(values: Singles, trust: Singles, y: Indices, x: Indices) -> Floats:
    """Return the mean of the finite pixels around each position, weighted by their `trust`."""
    height, width = values.shape[-2:]
    total = np.zeros((*values.shape[:-2], len(y)))
    weights = np.zeros(total.shape)
    for (row, column), share in np.ndenumerate(_NEIGHBOURS):
        rows = mirrored(y + row - 1, height)
        columns = mirrored(x + column - 1, width)
        neighbour = values[..., rows, columns]
        weight = np.where(np.isfinite(neighbour), share * trust[rows, columns], 0)
        total += weight * np.where(weight > 0, neighbour, 0)
        weights += weight
    return total / weights


def _plane(names: Letters) -> tuple[int, int]:
    """Return the positions of the axes named Y and X, or else of the last two."""
    if "Y" in names and "X" in names:
        return names.index("Y"), names.index("X")
    return -2, -1


def _map(fit: Any, name: str) -> Floats | None:
    """Return a calibration's map on the camera's plane. Masked pixels get the typical value."""
    values = getattr(fit, name, None)
    if values is None or values.ndim < 2:
        return None
    names = without(as_letters(fit.source.axes or ()), fit.time_axis)
    planes = np.moveaxis(values, _plane(names), (-2, -1))
    known = np.where(np.isfinite(planes), planes, np.nanmedian(planes))
    return np.asarray(known.reshape(-1, *known.shape[-2:]).mean(axis=0))


def _some_planes(data: Array, plane: tuple[int, int]) -> Singles:
    """Return planes from the start and from the end, since a lazy image is read in whole chunks."""
    data = np.moveaxis(data, plane, (-2, -1))
    *outer, height, width = data.shape
    sizes = batch_sizes(outer, min(_PLANES, _MOST_SAMPLES // (height * width)) // 2)
    if np.prod(outer) <= 2 * np.prod(sizes):
        parts = [data]
    else:
        start = tuple(slice(size) for size in sizes)
        end = tuple(slice(-size, None) for size in sizes)
        parts = [data[start], data[end]]
    loaded = [load(part).reshape(-1, height, width) for part in parts]
    planes = np.concatenate(loaded, dtype=np.float32, casting="unsafe")
    known = np.isfinite(planes)
    if known.all():
        return planes
    # A missing sample must not hide a pixel that the other planes show.
    mean = np.where(known, planes, 0).sum(axis=0) / np.maximum(known.sum(axis=0), 1)
    mean[~known.any(axis=0)] = np.nan
    return np.where(known, planes, mean).astype(np.float32)


def _shows(mean: NDArray[Any], offsets: Floats) -> bool:
    """Return whether an image has this pattern. One that is denoised, or cut elsewhere, has not."""
    if mean.shape != offsets.shape:
        return False
    detail = ndimage.laplace(mean.astype(float))
    known = np.isfinite(detail)
    if not known.any():
        return False
    detail = detail[known]
    pattern = ndimage.laplace(offsets.astype(float))[known]
    # The product of the two is this if the image has the pattern, and zero if it has not.
    expected = pattern @ pattern
    error = math.sqrt(np.sum(detail**2) * np.mean(pattern**2))
    if expected <= BEYOND_CHANCE * error:
        return True  # a pattern that is too faint to tell does no harm
    return bool(detail @ pattern > expected / 2)
