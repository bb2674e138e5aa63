"""A simulated lifetime image with a known truth."""

import numpy as np
from numpy.typing import NDArray

from photonfit.inputs import Floats
from photonfit.lifetime.response import gaussian

PERIOD = 12.5
BIN_WIDTH = PERIOD / 128
_SIDE = 192


def cells(seed: int) -> tuple[NDArray[np.uint16], Floats]:
    """Histograms (Y, X, H) of cells that differ in lifetime, and the true lifetimes in ns.

    The pulse arrives at 1.5 ns, through a Gaussian response with a standard deviation of 0.1 ns.
    """
    rng = np.random.default_rng(seed)
    y, x = np.mgrid[:_SIDE, :_SIDE]
    photons, lifetimes = np.zeros(y.shape), np.full(y.shape, np.nan)
    for (row, column), lifetime in zip(
        np.ndindex(3, 3), rng.permutation(np.linspace(1.6, 3.0, 9)), strict=True
    ):
        centre = (np.array([row, column]) + 0.5 + rng.uniform(-0.05, 0.05, 2)) * _SIDE / 3
        offset = (y - centre[0]) + 1j * (x - centre[1])
        waves = (0.09 * np.cos(n * np.angle(offset) + rng.uniform(0, 7)) for n in (2, 3))
        radius = np.abs(offset) / (_SIDE / 7.2) / (1 + sum(waves))
        inside = radius < 1
        photons[inside] = rng.uniform(700, 1300) * np.sqrt(1 - 0.85 * radius[inside] ** 2)
        lifetimes[inside] = lifetime
        lifetimes[radius < 0.38] = lifetime - 0.7  # a nucleus that only its lifetime shows
    values, index = np.unique(np.nan_to_num(lifetimes, nan=1.0), return_inverse=True)
    response = gaussian(0.1 / BIN_WIDTH).shifted(1.5 / BIN_WIDTH)
    shapes = response.decays(values / BIN_WIDTH, PERIOD / BIN_WIDTH, 128)
    # Dark counts are the same everywhere; afterpulses follow the light.
    expected = photons[..., None] * (shapes[index] + 0.06 / 128) + 0.03
    return rng.poisson(expected).astype(np.uint16), lifetimes
