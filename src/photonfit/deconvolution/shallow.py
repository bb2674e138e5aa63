"""Convolution along the first axis without a transform, which is faster for a shallow kernel."""

import numpy as np
from numpy.typing import NDArray

from photonfit.blocks import kernel


@kernel
def convolve_columns(
    spectrum: NDArray[np.complex64], taps: NDArray[np.complex64], first: int, last: int, sign: int
) -> None:
    """Periodic convolution of the columns from `first` to `last`, in place, each with its taps.

    A `sign` of −1 gives the adjoint. Real and imaginary parts are held apart, so loops vectorise.
    """
    size, depth, width = len(spectrum), len(taps), last - first
    values = np.empty((size, 2, width), np.float32)
    weights = np.empty((depth, 2, width), np.float32)
    for z in range(size):
        row = spectrum[z, first:last]
        for i in range(width):
            values[z, 0, i], values[z, 1, i] = row[i].real, row[i].imag
    for k in range(depth):
        row = taps[k, first:last]
        for i in range(width):
            weights[k, 0, i], weights[k, 1, i] = row[i].real, np.float32(sign) * row[i].imag
    real, imag = np.empty(width, np.float32), np.empty(width, np.float32)
    for z in range(size):
        real[:] = 0
        imag[:] = 0
        for k in range(depth):
            at = (z - sign * (k - depth // 2)) % size
            for i in range(width):
                a, b, c, d = values[at, 0, i], values[at, 1, i], weights[k, 0, i], weights[k, 1, i]
                real[i] += a * c - b * d
                imag[i] += a * d + b * c
        row = spectrum[z, first:last]
        for i in range(width):
            row[i] = complex(real[i], imag[i])
