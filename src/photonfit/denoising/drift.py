"""The drift of a whole field, and sums of frames along it."""

import functools

import numpy as np
from scipy import fft, ndimage

from photonfit.denoising.haar import Singles
from photonfit.inputs import Floats

_SIDE, _SMALLEST = 256, 32
"""The drift is measured on a central square of at most and at least these sides."""
_FINEST, _WIDEST = 1.0, 6.0
"""The σ, in pixels, between which structure is compared. Finer is noise, and wider is shading."""
_NEGLIGIBLE = 0.05
"""Pixels. Smaller shifts blur nothing."""
_LEAST_GAIN = 25.0
"""The χ² that aligning must gain for each frame. Aligning pure noise gains about 15."""


def track(counts: Singles) -> Floats | None:
    """How far each frame lies from the middle ones, along Y and X; None without a drift."""
    if min(counts.shape[-2:]) < _SMALLEST:
        return None
    rows, columns = (slice(max(n - _SIDE, 0) // 2, (n + _SIDE) // 2) for n in counts.shape[-2:])
    frames = counts[..., rows, columns].sum(axis=tuple(range(1, counts.ndim - 2)))
    count, height, width = frames.shape
    window = np.outer(_taper(height), _taper(width)).astype(np.float32)
    ky, kx = 2 * np.pi * fft.fftfreq(height)[:, None], 2 * np.pi * fft.rfftfreq(width)
    band = np.exp(-0.5 * _FINEST**2 * (ky**2 + kx**2)) - np.exp(-0.5 * _WIDEST**2 * (ky**2 + kx**2))
    spectra = fft.rfft2((frames - frames.mean(axis=(1, 2), keepdims=True)) * window)
    spectra *= band.astype(np.float32)
    # A long drift smears the mean of all frames, so the first template is that of a few.
    used = (np.abs(np.arange(count) - count // 2) <= max(count // 16, 1))[:, None, None]
    aligned = spectra
    for _ in range(2):
        others = (aligned * used).sum(axis=0) - aligned * used
        shifts = _peaks(fft.irfft2(spectra * others.conj(), (height, width)))
        if np.abs(shifts).max() < _NEGLIGIBLE:
            return None
        down, along = (
            np.exp(1j * k * s[:, None, None]) for k, s in zip((ky, kx), shifts.T, strict=True)
        )
        aligned, used = spectra * down.astype(np.complex64) * along.astype(np.complex64), True
    before, after = (
        np.square(np.abs(x.sum(axis=0)), dtype=float).sum() for x in (spectra, aligned)
    )
    noise = float(np.mean(np.maximum(frames.mean(axis=0), 0) * window**2)) * height * width
    return shifts if 2 * (after - before) > _LEAST_GAIN * count**2 * noise else None


def summed(counts: Singles, shifts: Floats, reach: int) -> Singles:
    """The frames added up on a canvas that is wider by `reach` on each side.

    They are moved by whole pixels, so the sum is still one of counts. Where frames are missing,
    a blur of the others stands in.
    """
    *planes, height, width = counts.shape[1:]
    total = np.zeros((*planes, height + 2 * reach, width + 2 * reach), np.float32)
    seen = np.zeros(total.shape[-2:], np.float32)
    for frame, (y, x) in zip(counts, reach - np.rint(shifts).astype(int), strict=True):
        total[..., y : y + height, x : x + width] += frame
        seen[y : y + height, x : x + width] += 1
    near, share = (ndimage.gaussian_filter(x, 1.0, axes=(-2, -1)) for x in (total, seen))
    nearest = ndimage.distance_transform_edt(seen == 0, return_distances=False, return_indices=True)
    level = (near / np.maximum(share, 1e-6))[(..., *nearest)]
    return np.asarray(total + (len(counts) - seen) * level)


def moved(canvas: Singles, shift: Floats, reach: int) -> Singles:
    """One frame of a canvas of `summed`, by Keys' cubic interpolation."""
    for axis, place in zip((-2, -1), reach - shift, strict=True):
        first, x = int(np.floor(place)), place - np.floor(place)
        weights = [-x * (1 - x) ** 2 / 2, 1 - x**2 * (5 - 3 * x) / 2]
        weights += [1 - (1 - x) ** 2 * (2 + 3 * x) / 2, -(x**2) * (1 - x) / 2]
        lines, size = np.moveaxis(canvas, axis, 0), canvas.shape[axis] - 2 * reach
        parts = (np.float32(w) * lines[first - 1 + i :][:size] for i, w in enumerate(weights))
        canvas = np.moveaxis(functools.reduce(np.add, parts), 0, axis)
    return canvas


def _taper(size: int) -> Floats:
    """One in the middle three quarters, and falling to zero at the ends."""
    inward = np.minimum(np.arange(size) + 0.5, size - 0.5 - np.arange(size))
    return np.asarray(np.sin(np.pi / 2 * np.minimum(8 * inward / size, 1)) ** 2)


def _peaks(correlations: Singles) -> Floats:
    """The signed shift at which each correlation peaks, between the pixels by a parabola."""
    count, *shape = correlations.shape
    at = np.unravel_index(correlations.reshape(count, -1).argmax(axis=1), shape)
    found = []
    for axis, size in enumerate(shape):
        near = [
            [(i + step * (a == axis)) % shape[a] for a, i in enumerate(at)] for step in (-1, 0, 1)
        ]
        left, top, right = (
            correlations[(np.arange(count), *index)].astype(float) for index in near
        )
        between = (right - left) / np.maximum(4 * top - 2 * (left + right), 1e-30)
        found.append((at[axis] + size // 2) % size - size // 2 + between)
    return np.stack(found, axis=1)
