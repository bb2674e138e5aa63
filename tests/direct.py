"""The Poisson-Gaussian likelihood as a plain sum over photon counts: the slow twin of the table."""

import numpy as np
from scipy import special, stats


def posterior(r, v, gain, offset, variance):
    """The log-likelihood of each sample, and the mean and variance of its photon count."""
    r, v = (np.asarray(x, float)[..., None] for x in np.broadcast_arrays(r, v))
    reach = int(12 * min(np.sqrt(variance) / gain, np.sqrt(v.max()) + 3) + 12)
    guess = v + (r - offset - gain * v) * gain * v / (gain**2 * v + variance)
    q = np.maximum(np.round(guess) - reach, 0) + np.arange(2 * reach + 1)
    terms = stats.poisson.logpmf(q, v) + stats.norm.logpdf(r, gain * q + offset, np.sqrt(variance))
    total = special.logsumexp(terms, axis=-1, keepdims=True)
    chance = np.exp(terms - total)
    mean = np.sum(chance * q, axis=-1, keepdims=True)
    return total[..., 0], mean[..., 0], np.sum(chance * (q - mean) ** 2, axis=-1)


def log_likelihood(stack, brightness, rate, gain, offset, variance):
    t = np.arange(1, len(stack) + 1).reshape(-1, *[1] * (stack.ndim - 1))
    return posterior(stack, brightness * np.exp(-rate * t), gain, offset, variance)[0]
