"""Decide from many pixels that a recording has no background.

A fitted background cannot go below zero. Where there is none, it comes out too high on average and
takes photons from the tail: 3 ns in a window of 12.5 ns reads 6% short at 100 photons. The summed
decay cannot settle this, since a mixture of lifetimes looks like one lifetime on a background.
So a sample of pixels is fitted with and without one, and their evidence is averaged.
"""

import math

import numpy as np

from photonfit.inputs import Bools, Floats
from photonfit.lifetime.model import BACKGROUND_EVIDENCE, DecayModel

_FEWEST, _MOST = 50, 2048
"""Pixels. With fewer, a background that goes unseen could do more harm than fitting it."""
_MEAN, _SPREAD = math.sqrt(1 / (2 * math.pi)), math.sqrt(1 / 2 - 1 / (2 * math.pi))
"""Of the root of the fall in deviance if there is no background: a normal variate cut at zero."""
_BY_CHANCE = 0.002
"""The share of a dark recording's pixels that seem to have a background, rounded up."""


def sample_stride(pixels: int, bins: int) -> int:
    """One pixel in this many is set aside for `is_dark`; many of them may prove too dim."""
    return max(pixels // min(4 * _MOST, max(2**22 // bins, 2 * _FEWEST)), 1)


def is_dark(model: DecayModel, decays: Floats, overlap: float) -> bool:
    """Whether the sampled `decays`, of which `overlap` share each photon, show no background."""
    step = max(math.ceil(len(decays) / _MOST), 1)
    counts = decays[::step, model.window].astype(float)
    counts = counts[counts.any(axis=1)]
    held = model.without_background.solve(counts)
    lasting = model.lasting(held)
    if (independent := lasting.sum() / max(overlap / step, 1.0)) < _FEWEST:
        return False
    gain = held.deviance[lasting] - model.solve(counts[lasting]).deviance
    evidence = np.sqrt(np.clip(gain, 0.0, BACKGROUND_EVIDENCE)).mean()
    return bool(evidence < _MEAN + 2.5 * _SPREAD / math.sqrt(independent))


def is_patchy(lit: Bools, fitted: Bools, side: int) -> bool:
    """Whether the pixels that proved a background are too many, or too close, to be chance.

    Then others have one that they cannot prove. Pixels `side` apart share no photons.
    """

    def pairs(mask: Bools) -> int:
        along, down = (
            mask[..., side:] & mask[..., :-side],
            mask[..., side:, :] & mask[..., :-side, :],
        )
        return int(along.sum() + down.sum())

    tests = (lit.sum(), _BY_CHANCE * fitted.sum()), (pairs(lit), _BY_CHANCE**2 * pairs(fitted))
    return any(seen > mean + side * (4 * math.sqrt(mean) + 2) for seen, mean in tests)
