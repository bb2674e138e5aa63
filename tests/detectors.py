"""Simulated detectors that are no ideal cameras, and series of a few frames.

The scenes and the cameras are those of `microscopes`, which draws them anew for each seed.
"""

from dataclasses import replace

import numpy as np
from microscopes import Simulated, simulate
from scipy import ndimage

CAMERAS = ["telegraph noise", "column offsets", "8 bits"]
TUBES = ["next pixel", "clipped peak", "small pulses", "offset pattern"]


def still_amplifier(excess, read_noise, most, seed, size=64, frames=150):
    """Return a still, bleaching specimen behind a detector with a gain of 168 and this F²."""
    rng = np.random.default_rng([seed, 9])
    texture = ndimage.gaussian_filter(rng.normal(size=(size, size)), 3, mode="wrap")
    rank = texture.argsort(None).argsort().reshape(size, size) / texture.size
    fall = rng.uniform(0.2, 2, (size, size)) * np.arange(1, frames + 1)[:, None, None] / frames
    light = most * (0.05 + 0.95 * rank) * np.exp(-fall)
    counts = 168 / excess * pulses(rng, light, excess) + rng.normal(400, read_noise, light.shape)
    rounded = (read_noise**2 + 1 / 12) ** 0.5
    return Simulated(counts.round().astype("i4"), light, 168.0, 400.0, rounded, excess, 0.0)


def pulses(rng, light, excess):
    """Return the summed heights of gamma-distributed pulses with a mean of one."""
    return rng.gamma(rng.poisson(light) / (excess - 1)) * (excess - 1)


def camera(case, seed):
    """Return a slowly bleaching specimen on a camera with one flaw."""
    truth = simulate("slight bleaching", seed)
    rng = np.random.default_rng([seed, 77, CAMERAS.index(case)])
    shape = truth.photons.shape
    if case == "8 bits":
        gain = rng.uniform(0.1, 0.4)
        noise = rng.uniform(0.25, 0.7)
        truth = replace(truth, gain=gain, offset=rng.uniform(4, 12))
    else:
        noise = (truth.read_noise**2 - 1 / 12) ** 0.5

    read = rng.normal(0, noise, shape)
    if case == "telegraph noise":
        noisy = rng.random(shape[1:]) < rng.uniform(0.05, 0.3)
        share = rng.uniform(0.05, 0.5)
        read += noisy * rng.uniform(2, 5) * noise * ((rng.random(shape) < share) - share)
    truth = replace(truth, read_noise=(read.var() + 1 / 12) ** 0.5)
    if case == "column offsets":
        columns = rng.normal(0, rng.uniform(0.3, 1) * noise, shape[-1])
        read += columns - columns.mean()
    counts = truth.gain * rng.poisson(truth.photons) + truth.offset + read
    return replace(truth, stack=counts.round().astype("i4"))


def tube(case, seed):
    """Return a dim specimen behind a photomultiplier with one flaw."""
    truth = simulate("dim pmt", seed)
    rng = np.random.default_rng([seed, 78, TUBES.index(case)])
    height = truth.gain / truth.excess_noise
    noise = (truth.read_noise**2 - 1 / 12) ** 0.5
    heights = pulses(rng, truth.photons, truth.excess_noise)
    read = rng.normal(0, noise, heights.shape)

    if case == "next pixel":
        passed = rng.uniform(0.08, 0.35)
        heights = (1 - passed) * heights + passed * np.roll(heights, 1, axis=-1)
    elif case == "clipped peak":
        truth = replace(truth, offset=-noise * rng.uniform(0, 1.5))
    elif case == "offset pattern":
        columns = rng.normal(0, noise / 2, heights.shape[-1])
        read += columns - columns.mean()
    elif case == "small pulses":
        # A quarter of the pulses are exponential with a mean of 0.35, and the rest are near 1.2.
        photons = rng.poisson(truth.photons)
        small = rng.binomial(photons, 0.25)
        mean = 0.25 * 0.35 + 0.75 * 1.2
        heights = (
            0.35 * rng.gamma(small) + 1.2 * 0.12 * rng.gamma((photons - small) / 0.12)
        ) / mean
        excess = (0.25 * 2 * 0.35**2 + 0.75 * 1.12 * 1.2**2) / mean**2
        truth = replace(truth, gain=height * excess, excess_noise=excess)
    counts = (height * heights + truth.offset + read).round().astype("i4")
    return replace(truth, stack=counts.clip(0) if case == "clipped peak" else counts)


def flawed(case, seed):
    """Return a draw of any case of this module or of `microscopes`."""
    if case in CAMERAS:
        return camera(case, seed)
    return tube(case, seed) if case in TUBES else simulate(case, seed)
