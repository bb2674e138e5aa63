"""Stand-ins for missing samples, so that they neither spread nor darken their neighbours."""

import numpy as np
from scipy.ndimage import uniform_filter

from photonfit.denoising.haar import Singles


def filled(counts: Singles) -> Singles:
    """Each NaN becomes the mean of the known samples in the smallest box that has some."""
    missing = np.isnan(counts)
    result = np.where(missing, np.float32(0), counts)
    known, values = (~missing).astype(np.float32), result.copy()
    for size in (3, 9, 33):
        share = uniform_filter(known, size, mode="constant")
        reached = missing & (share > max(0.5 / size**counts.ndim, 1e-5))
        result[reached] = uniform_filter(values, size, mode="constant")[reached] / share[reached]
        missing &= ~reached
        if not missing.any():
            return result
    result[missing] = values.sum(dtype=np.float64) / max(known.sum(dtype=np.float64), 1)
    return result


def filled_with_noise(counts: Singles) -> Singles:
    """`filled`, plus photon noise: a patch without noise would mislead the risk estimate."""
    missing = np.isnan(counts)
    if not missing.any():
        return counts
    result = filled(counts)
    level = np.maximum(result[missing], 0)
    result[missing] += np.random.default_rng(0).poisson(level) - level
    return result
