"""From a point-spread function as it was saved to a kernel: clean, centred, summing to one."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from photonfit.errors import InputError
from photonfit.estimate import Finding
from photonfit.inputs import Floats, require_memory

MEASURED_SIZE = 9
"""A kernel with no axis this long has no room for a background, and is taken to have none."""
_SAME_VOXELS = 0.01
"""Voxel sizes that differ by less than this share are not worth a resampling."""
_NO_LIGHT = 1e-9
"""Of the total or the peak. Less is rounding."""
_KEPT, _SEED = 2, 6
"""Standard deviations of the smoothed PSF. What is above the first is light, if it is connected to
something above the second."""
_DIP_NOISE, _DIP_PEAK = 7, 0.2
"""A measured PSF dips below zero once its background is off, but by no more than so many standard
deviations, nor than this share of its peak."""
_PLATEAU = (0.05, 0.4)
"""The quantiles that lie close together if much of the array is background."""
_FLAT, _FLAT_NOISE, _FLAT_AT_MOST = 0.1, 2.5, 0.6
"""Close is the first share of the level, or so many standard deviations up to the last share."""
_HIGHEST_BACKGROUND, _CLEAR_PEAK = 0.8, 10
"""A plateau above this share of the peak, or within so many standard deviations of it, is the
kernel itself. These and the above are round choices."""
_WIDE_CORE = 1 / 3
"""A core that fills this share of the array marks no place in it."""


def prepare_kernel(
    psf: NDArray[Any], zoom: Sequence[float] | None = None
) -> tuple[Floats, list[Finding]]:
    """A kernel of odd sizes with its origin in the middle, and what was done to get it.

    `zoom` is the size of the PSF's voxels over that of the image's, on each axis.
    """
    kernel, findings = _checked(psf), []
    level = _background(kernel)
    if level > 0 or kernel.min() < 0:
        kernel = without_noise_floor(kernel - level)
    if level > 0:
        message = f"A background of {level:.3g} was taken off the PSF."
        findings.append(Finding("psf-background", message))
    origin = _origin(kernel)
    if any(abs(o - (n - 1) / 2) > 0.5 for o, n in zip(origin, kernel.shape, strict=True)):
        message = f"The PSF, of shape {kernel.shape}, was centred on its voxel {origin}."
        findings.append(Finding("psf-centred", message))
    margins = [
        (max(n - 1 - 2 * o, 0), max(2 * o + 1 - n, 0))
        for o, n in zip(origin, kernel.shape, strict=True)
    ]
    kernel = trimmed(np.pad(kernel, margins))
    if zoom is not None and not np.allclose(zoom, 1, rtol=_SAME_VOXELS):
        kernel = trimmed(_resampled(kernel, zoom))
        factors = " × ".join(f"{factor:.3g}" for factor in zoom)
        message = f"The PSF was resampled: its voxels are {factors} times the image's."
        findings.append(Finding("psf-resampled", message))
    return kernel, findings


def without_noise_floor(kernel: Floats) -> Floats:
    """Zero where there is only noise: clipped alone, it would add up to a false halo."""
    smooth, scatter = _smoothed(kernel)
    regions, _ = ndimage.label(smooth > _KEPT * scatter)
    lit = np.unique(regions[smooth >= min(_SEED * scatter, smooth.max())])
    kept = np.isin(regions, lit[lit > 0]) | (kernel == kernel.max())
    return np.where(kept, np.maximum(kernel, 0), 0.0)


def trimmed(kernel: Floats) -> Floats:
    """Normalised, and without the pairs of outer planes that hold no light to speak of."""
    for axis in range(kernel.ndim):
        light = profile(kernel, axis)
        outside = np.cumsum(light + light[::-1])[: len(light) // 2]
        cut = int(np.count_nonzero(outside <= _NO_LIGHT * light.sum()))
        kernel = kernel.take(range(cut, len(light) - cut), axis)
    return np.asarray(kernel / kernel.sum())


def profile(kernel: Floats, axis: int) -> Floats:
    """The sum of each plane along an axis."""
    return np.asarray(np.moveaxis(kernel, axis, 0).reshape(kernel.shape[axis], -1).sum(axis=1))


def core_centre(values: Floats) -> Floats:
    """The centre of mass of what rises above half the peak."""
    return np.array(ndimage.center_of_mass(np.maximum(values - values.max() / 2, 0)))


def _checked(psf: NDArray[Any]) -> Floats:
    kernel = psf.astype(np.float64)
    if bad := np.count_nonzero(~np.isfinite(kernel)):
        raise InputError(
            f"The PSF is NaN or infinite in {bad:,} of its {kernel.size:,} voxels. "
            "Give a finite one, or make one from beads or from the optics."
        )
    if not kernel.any():
        raise InputError("The PSF is empty: all its values are zero. Give the image of a point.")
    low, peak = kernel.min(), kernel.max()
    if low < -min(_DIP_NOISE * _noise(kernel), _DIP_PEAK * peak) - 1e-6 * peak:
        raise InputError(
            f"The PSF is negative, down to {low:g} beside a peak of {peak:g}. "
            "Give the image of a point, which has no negative light."
        )
    return kernel


def _noise(kernel: Floats) -> float:
    """The standard deviation of a voxel, from differences too high to feel a smooth shape."""
    if max(kernel.shape) < MEASURED_SIZE:
        return 0.0
    steps = np.abs(np.diff(kernel, 6, axis=int(np.argmax(kernel.shape))))
    return float(np.median(steps)) / (0.6745 * math.sqrt(math.comb(12, 6)))


def _smoothed(kernel: Floats) -> tuple[Floats, float]:
    """The means over three voxels a side, and their standard deviation."""
    voxels = 3 ** sum(n > 1 for n in kernel.shape)
    return ndimage.uniform_filter(kernel, 3), _noise(kernel) / math.sqrt(voxels)


def _background(kernel: Floats) -> float:
    """The level of a plateau around the peak. Tails that keep falling are light, and stay."""
    if max(kernel.shape) < MEASURED_SIZE:
        return 0.0
    smooth, scatter = _smoothed(kernel)
    low, level = np.quantile(smooth, _PLATEAU)
    flat = level - low <= max(_FLAT * level, min(_FLAT_NOISE * scatter, _FLAT_AT_MOST * level))
    below_peak = _NO_LIGHT * kernel.max() < level < _HIGHEST_BACKGROUND * kernel.max()
    if not (flat and below_peak) or smooth.max() - level < _CLEAR_PEAK * scatter:
        return 0.0
    return float(kernel[smooth <= level + 3 * scatter].mean())


def _origin(kernel: Floats) -> tuple[int, ...]:
    """The middle voxel, unless neither the peak nor the bright core is there."""
    peak = np.unravel_index(kernel.argmax(), kernel.shape)
    unique = np.count_nonzero(kernel >= kernel.max() * (1 - 1e-6)) == 1
    if unique and all(abs(p - (n - 1) / 2) <= 0.5 for p, n in zip(peak, kernel.shape, strict=True)):
        return tuple(map(int, peak))
    centre, middle = core_centre(kernel), (np.array(kernel.shape) - 1) / 2
    wide = (kernel > kernel.max() / 2).mean() > _WIDE_CORE
    if wide and (np.abs(centre - middle) < middle / 2).all():
        centre = middle
    # A tie goes to the earlier voxel, as in scipy.signal.convolve.
    return tuple(math.ceil(place - 0.5 - 1e-6) for place in centre)


def _resampled(kernel: Floats, zoom: Sequence[float]) -> Floats:
    """Share the light out over the new voxels, by interpolating its running total."""
    from scipy.interpolate import PchipInterpolator

    halves = [math.ceil(n * z / 2 - 0.5) for n, z in zip(kernel.shape, zoom, strict=True)]
    require_memory(
        64.0 * math.prod(2 * half + 1 for half in halves),
        f"A PSF with voxels {max(zoom):g} times the image's",
        "Check the pixel size of both.",
    )
    for axis, (half, factor) in enumerate(zip(halves, zoom, strict=True)):
        n = kernel.shape[axis]
        total = np.insert(np.cumsum(kernel, axis), 0, 0.0, axis)
        edges = np.clip((np.arange(-half, half + 2) - 0.5) / factor, -n / 2, n / 2)
        total = PchipInterpolator(np.arange(n + 1) - n / 2, total, axis)(edges)
        kernel = np.maximum(np.diff(total, axis=axis), 0)
    return kernel
