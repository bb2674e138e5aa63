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


def chance_below(level, signal, response):
    """Return the chance that a sample is below each level, by a sum over photon numbers.

    This holds for Gaussian read noise and pulses that stay in their pixel.
    """
    photons = signal / response.pulse_height
    count = np.arange(int(photons + 10 * np.sqrt(photons) + 15))
    chance = stats.poisson.pmf(count, photons)
    noise = np.sqrt(response.variance - response.step**2 / 12)
    above = np.asarray(level, float)[..., None] - response.offset
    if response.excess == 1:
        return special.ndtr((above - count * response.pulse_height) / noise) @ chance

    # The pulses add up to a gamma variate. Its square root has a smooth density to integrate.
    spread = response.excess - 1
    scale = response.pulse_height * spread
    nodes, weights = special.roots_legendre(600)
    longest = np.sqrt(count[-1] * response.pulse_height + 30 * scale)
    root = longest * (nodes + 1) / 2
    density = chance[1:] @ stats.gamma.pdf(root**2, count[1:, None] / spread, scale=scale)
    lit = special.ndtr((above - root**2) / noise) @ (density * root * weights * longest)
    return chance[0] * special.ndtr(above[..., 0] / noise) + lit


def draw(rng, signal, response):
    """Return independent samples of any detector, with these mean signals in ADU."""
    shape = np.shape(signal)
    total = np.full(shape, float(response.offset))
    spread = response.excess - 1
    for share in response.pulse_shares:
        pulses = rng.poisson(signal / response.pulse_height)
        if spread:
            pulses = rng.gamma(pulses / spread, spread)
        total += share * response.pulse_height * pulses

    variance = response.variance - response.step**2 / 12
    core = variance * (1 - response.jumps_up - response.jumps_down)
    if response.noise_spread:  # three quarters of the core's variance differ between pixels
        relative = response.noise_spread / 0.75**2
        core = core * (0.25 + 0.75 * rng.gamma(1 / relative, relative, shape))
    total += np.sqrt(core) * rng.normal(size=shape)
    for sign, share in ((1, response.jumps_up), (-1, response.jumps_down)):
        rate = variance * share / (2 * response.jump_size**2)
        total += sign * response.jump_size * (rng.gamma(rng.poisson(rate, shape)) - rate)
    if response.step:
        total = response.step * np.round(total / response.step)
    return total
