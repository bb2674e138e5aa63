"""The expected products of one sample's scores under the published model, by quadrature."""

import math

import numpy as np

from photonfit.blocks import kernel
from photonfit.calibration.em.e_step import Table, expand, look_up
from photonfit.calibration.em.information import DETECTOR
from photonfit.inputs import Floats

_REACH = 6.5
"""Standard deviations of the count and of the read noise that are averaged over."""
_SCORES = 4
"""Those by η, α, c and σ². The published model has no F², whose products stay zero."""


def score_products(table: Table, gain: float, variance: float, log_levels: Floats) -> Floats:
    """Return the products at each level, as `information.rows_from_products` takes them."""
    # The trapezoid rule converges exponentially once it resolves the steps between photon peaks.
    spacing = 0.2
    if table.resolution < 0.3:
        spacing = 0.75
    elif table.resolution < 2:
        spacing = 0.4
    reach = math.ceil(_REACH / spacing)
    noise = spacing * np.arange(-reach, reach + 1, dtype=np.float64)
    products = np.zeros((len(log_levels), DETECTOR + 1, DETECTOR + 2))
    totals = np.zeros(len(log_levels))
    _integrate(table, gain, variance, log_levels, noise, np.exp(-0.5 * noise**2), products, totals)
    return products / totals[:, None, None]


@kernel
def _integrate(
    table: Table,
    gain: float,
    variance: float,
    log_levels: Floats,
    noise: Floats,
    density: Floats,
    products: Floats,
    totals: Floats,
) -> None:
    """Sum over the photon count, thinned where it is large, and over the read noise."""
    xi = np.empty(len(noise))
    signal = np.empty(len(noise))
    found = np.empty((6, len(noise)))
    score = np.empty(_SCORES)
    for i in range(len(log_levels)):
        level = math.exp(log_levels[i])
        deviation = math.sqrt(level)
        stride = max(1.0, np.floor(0.6 * deviation))
        count = max(0.0, np.floor(level - _REACH * deviation))
        while count < level + _REACH * deviation + (9 if level > 0.02 else 3):
            chance = math.exp(count * log_levels[i] - level - math.lgamma(count + 1))
            for j in range(len(noise)):
                signal[j] = gain * count + math.sqrt(variance) * noise[j]
                xi[j] = log_levels[i] + gain / variance * signal[j]
            look_up(table, xi, found)
            for j in range(len(noise)):
                _, mean, spread, _ = expand(
                    found[0, j], found[1, j], found[2, j], found[3, j], found[4, j], found[5, j]
                )
                # The posterior means of the complete-data scores (methods.md, equation 4).
                read = signal[j] - gain * mean
                score[0] = mean - level
                score[1] = (read * mean - gain * spread) / variance
                score[2] = read / variance
                score[3] = ((read * read + gain * gain * spread) / variance - 1) / (2 * variance)
                twice_by_level = spread - level + score[0] * score[0]
                weight = chance * density[j]
                totals[i] += weight
                for a in range(_SCORES):
                    products[i, a, DETECTOR + 1] += weight * score[a] * twice_by_level
                    for b in range(_SCORES):
                        products[i, a, b] += weight * score[a] * score[b]
            count += stride
