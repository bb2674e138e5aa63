"""Decays for tests, computed without any of photonfit's own code."""

import numpy as np
from scipy.special import log_ndtr, ndtr

BINS, PERIOD = 256, 12.5
WIDTH = PERIOD / BINS


def exponential(lifetime):
    """The share of photons in each bin when the pulse comes at time zero."""
    shares = -np.diff(np.exp(-np.arange(BINS + 1) * WIDTH / lifetime))
    return shares / shares.sum()


def blurred(lifetime, centre=1.5, sigma=0.1, period=PERIOD, bins=BINS, width=WIDTH):
    """The same through a Gaussian response, in closed form and summed over earlier pulses."""
    t = np.arange(bins + 1) * width - centre + period * np.arange(-1, 60)[:, None]
    ratio = sigma / lifetime
    arrived = ndtr(t / sigma) - np.exp(ratio**2 / 2 - t / lifetime + log_ndtr(t / sigma - ratio))
    return np.maximum(np.diff(arrived).sum(axis=0), 0)


def response(centre=1.5, sigma=0.1, bins=BINS):
    """That Gaussian, as a histogram over the same window."""
    return np.diff(ndtr((np.linspace(0, PERIOD, bins + 1) - centre) / sigma))


def draw(expected, *shape, seed=0):
    """Poisson counts of the given image shape."""
    size = (*shape, expected.shape[-1]) if shape else None
    return np.random.default_rng(seed).poisson(expected, size)
