"""The point-spread function of an ideal objective, by scalar Debye theory."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from photonfit.errors import InputError
from photonfit.inputs import Floats, number

_LARGEST_RADIUS, _LARGEST_OCTANT = 400, 8e6
"""In voxels. A larger PSF comes from a wrong unit, not from a microscope."""
_SHORTEST, _LONGEST = 0.1, 3
"""Wavelengths in µm. One outside these was not given in nm."""
_AIR, _WATER, _OIL = 1.0, 1.333, 1.515
_WIDEST_IN_AIR, _WIDEST_IN_WATER = 0.95, 1.27
"""The largest apertures of the usual objectives."""
_EXCITATION = 0.93
"""Over the emission's wavelength: a typical Stokes shift, as from 488 to 525 nm."""
_AIRY_RADII, _AXIAL_ZEROS, _STEEPEST = 6, 3, 1.5
"""The kernel reaches so many times as far as the first dark ring and the first axial zero, and
follows the cone of light up to this slope. Round choices."""


def psf_from_optics(
    *,
    numerical_aperture: float,
    wavelength: float,
    pixel_size: Sequence[float],
    refractive_index: float | None = None,
    pinhole: float | None = None,
) -> Floats:
    """The PSF of a microscope without aberrations, summing to one.

    Parameters
    ----------
    numerical_aperture
        Of the objective.
    wavelength
        Of the emission, in nm.
    pixel_size
        (Y, X) or (Z, Y, X), in µm.
    refractive_index
        Of the immersion medium. By default air up to an aperture of 0.95, water up to 1.27 and
        oil beyond.
    pinhole
        A confocal pinhole's diameter in Airy units, with excitation taken at 0.93 times the
        wavelength. None is a widefield microscope.

    Returns
    -------
    numpy.ndarray
        With an axis for each pixel size, of odd lengths and with the focus in the middle.

    References
    ----------
    The model is the scalar form of the integral in [1]_.

    .. [1] B. Richards and E. Wolf, "Electromagnetic diffraction in optical systems. II. Structure
       of the image field in an aplanatic system", 1959. doi:10.1098/rspa.1959.0200

    Examples
    --------
    >>> psf_from_optics(numerical_aperture=1.4, wavelength=520, pixel_size=(0.065, 0.065)).shape
    (43, 43)
    """
    aperture = number(numerical_aperture, "numerical_aperture", above=0)
    emission = number(wavelength, "wavelength", above=0) / 1000
    if not _SHORTEST <= emission <= _LONGEST:
        raise InputError(f"wavelength is {wavelength:g}. Give it in nm, such as 520.")
    if refractive_index is None:
        liquid = _WATER if aperture <= _WIDEST_IN_WATER else _OIL
        refractive_index = _AIR if aperture <= _WIDEST_IN_AIR else liquid
    index = number(refractive_index, "refractive_index", at_least=1)
    if aperture >= index:
        raise InputError(
            f"A numerical aperture of {aperture:g} needs a refractive index above it, "
            f"not {index:g}. Check the immersion medium."
        )
    if np.ndim(pixel_size) != 1 or len(pixel_size) not in (2, 3):
        raise InputError(f"pixel_size must be (Y, X) or (Z, Y, X) in µm, not {pixel_size!r}.")
    sizes = [number(size, "pixel_size", above=0) for size in pixel_size]
    if pinhole is not None:
        pinhole = number(pinhole, "pinhole", at_least=0)

    airy = 0.61 * emission / aperture
    first_axial_zero = emission / (index - math.sqrt(index**2 - aperture**2))
    depth = _AXIAL_ZEROS * first_axial_zero if len(sizes) == 3 else 0.0
    # Widefield light spreads in a cone, all of which the kernel should hold.
    slope = min(math.tan(math.asin(aperture / index)), _STEEPEST)
    radius = max(_AIRY_RADII * airy, depth * slope + 2 * airy if pinhole is None else 0.0)
    halves = [
        math.ceil(e / s) for e, s in zip((depth, radius, radius)[-len(sizes) :], sizes, strict=True)
    ]
    if max(halves) > _LARGEST_RADIUS or math.prod(halves) > _LARGEST_OCTANT:
        raise InputError(
            f"With a pixel_size of {tuple(sizes)} µm the PSF would be {2 * max(halves) + 1:,} "
            "voxels wide. Check the aperture, and that the pixel size is in µm."
        )

    z = np.arange(halves[0] + 1 if len(sizes) == 3 else 1, dtype=np.float64) * sizes[0]
    z = z[z <= 2 * depth]
    r = np.arange(0, 1.5 * radius + (pinhole or 0) * airy, airy / 40)
    profile = _intensity(z, r, emission, aperture, index)
    if pinhole is not None:
        detected = _through_pinhole(profile, r, pinhole * airy)
        profile = _intensity(z, r, _EXCITATION * emission, aperture, index) * detected
    planes = _on_pixels(profile, r, sizes[-2:], halves[-2:], airy)
    psf = np.concatenate([planes[:0:-1], planes]) if len(sizes) == 3 else planes[0]
    return np.asarray(psf / psf.sum())


def _intensity(z: Floats, r: Floats, wavelength: float, aperture: float, index: float) -> Floats:
    """|∫ √cos θ · J₀(k·r·sin θ) · exp(i·k·z·cos θ) · sin θ dθ|² over the aperture, by z and r."""
    nodes, weights = special.roots_legendre(200)
    angle, k = (nodes + 1) / 2 * math.asin(aperture / index), 2 * math.pi * index / wavelength
    waves = np.exp(1j * k * np.outer(z, np.cos(angle))) * np.sqrt(np.cos(angle)) * np.sin(angle)
    return np.asarray(np.abs((waves * weights) @ special.j0(k * np.outer(np.sin(angle), r))) ** 2)


def _through_pinhole(profile: Floats, r: Floats, radius: float) -> Floats:
    """The light that passes a pinhole at distance r: each ring times its share in the hole."""
    if radius < 4 * r[1]:
        return profile
    ring, distance = np.maximum(r, 1e-9)[:, None], np.maximum(r, 1e-9)
    cosine = (ring**2 + distance**2 - radius**2) / (2 * ring * distance)
    return np.asarray(profile @ (ring * np.arccos(np.clip(cosine, -1, 1))))


def _on_pixels(
    profile: Floats, r: Floats, sizes: Sequence[float], halves: Sequence[int], airy: float
) -> Floats:
    """Radial profiles averaged over the area of each pixel."""
    counts = [min(max(math.ceil(8 * size / airy), 1), 41) | 1 for size in sizes]
    y, x = (
        (np.arange(-half, half + 1)[:, None] + (np.arange(count) + 0.5) / count - 0.5) * size
        for half, count, size in zip(halves, counts, sizes, strict=True)
    )
    distance = np.hypot(y[:, :, None, None], x)
    return np.stack([np.interp(distance, r, row, right=0).mean(axis=(1, 3)) for row in profile])
