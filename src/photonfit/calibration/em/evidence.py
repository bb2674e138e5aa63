"""What the samples without a decay of their own tell about ψ.

Dark and dim pixels are left out of the likelihood of the decays, yet they show the offset and the
read noise best. Their histograms join it as a parabola about their own fit, and so does the level
of an even floor.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from photonfit.calibration.decay.fit import Decays
from photonfit.calibration.decay.model import Model
from photonfit.calibration.decay.pixels import PixelBlock
from photonfit.calibration.decay.state import AMPLITUDE, OFFSET, PLATEAU, SHARED, SLOPE
from photonfit.calibration.em.statistics import Statistics
from photonfit.inputs import Floats
from photonfit.noise import em
from photonfit.noise.measure import Measurement
from photonfit.noise.strata import Strata

_MOMENTS = np.linspace(-1, 1, 9)[1::2]
"""The τ at which a pixel's level stands for all its frames."""


@dataclass(frozen=True)
class Evidence:
    """A log-likelihood that is a parabola in ψ. The default tells nothing."""

    psi: Floats = field(default_factory=lambda: np.zeros(SHARED))
    score: Floats = field(default_factory=lambda: np.zeros(SHARED))
    """Its gradient at `psi`."""
    information: Floats = field(default_factory=lambda: np.zeros((SHARED, SHARED)))

    def scaled(self, share: float) -> "Evidence":
        """Return the evidence of this share of the samples."""
        return Evidence(self.psi, share * self.score, share * self.information)

    def at(self, model: Model) -> Statistics:
        """Return the statistics under a model, to be added to those of the pixels."""
        change = model.psi - self.psi
        return Statistics(
            log_likelihood=float(change @ (self.score - self.information @ change / 2)),
            score=self.score - self.information @ change,
            scatter=self.information,
            observed=self.information,
            expected=self.information,
        )


def gather_evidence(
    blocks: Sequence[PixelBlock], model: Model, noise: Measurement, decays: Decays
) -> Evidence:
    """Return the evidence of the levels that the pixels which are used do not cover."""
    psi = model.psi
    score = np.zeros(SHARED)
    information = np.zeros((SHARED, SHARED))
    if noise.comparison is not None:
        best = noise.comparison.best
        weights = best.problem.weights * _share_left_out(blocks, model, best.problem.strata)
        own_score, own_information = em.profile(best, weights)
        change = model.applied_to(noise.response).values - best.response.values
        score[:PLATEAU] = (own_score - own_information @ change)[:PLATEAU]
        information[:PLATEAU, :PLATEAU] = own_information[:PLATEAU, :PLATEAU]

    if decays.plateau.source == "floor" and decays.follows_plateau:
        which = PLATEAU if model.background else OFFSET
        precision = decays.plateau.estimate.error**-2
        score[which] += precision * (decays.plateau.level - psi[which])
        information[which, which] += precision
    return Evidence(psi, score, information)


def _share_left_out(blocks: Sequence[PixelBlock], model: Model, strata: Strata) -> Floats:
    """Return the share of each stratum's samples that belong to pixels which are not used."""
    state = np.concatenate([block.state for block in blocks])
    used = np.concatenate([block.used for block in blocks])
    levels = model.plateau + state[:, AMPLITUDE, None] * np.exp(state[:, SLOPE, None] * _MOMENTS)
    low, high = strata.edges.T.copy()
    low[0] = -np.inf
    inside = np.sum((levels[..., None] >= low) & (levels[..., None] < high), axis=1)
    return np.asarray(inside[~used].sum(axis=0) / np.maximum(inside.sum(axis=0), 1))
