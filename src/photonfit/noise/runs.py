"""Cut patches of counts into runs of steady light, ready to be filtered."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np

from photonfit.blocks import Job
from photonfit.errors import InputError
from photonfit.inputs import Floats
from photonfit.noise import cells, filters
from photonfit.noise.digitiser import Digitiser
from photonfit.noise.filters import Stretches
from photonfit.noise.frames import steady_runs
from photonfit.noise.sample import Patch

_GAPS_IN_A_STRETCH = 0.3
"""With so many missing samples on average, three stretches in four have none."""
_PIXELS_FOR_STEPS = 1024
"""About so many pixels of a box are enough to show a step of the light."""
_SAMPLES_AS_READ = 2**17
"""So many samples of a run are kept unchanged, which is ample to count a photon counter's zeros."""
_LEAST_RESIDUAL = 1e-5
"""A residual under this share of the signal is the rounding of single precision, and no noise."""


@dataclass(frozen=True)
class Run:
    """The frames of one box between two steps of the light.

    A cell is one pixel over one stretch of frames. Arrays of cells are (stretches, rows, columns).
    """

    stretches: Stretches
    guide: Floats
    """Each cell's level as other samples predict it, in ADU. NaN for a cell that is left out."""
    times: Floats
    """The middle frame of each stretch."""
    clipped: Floats
    """Each cell's share of samples at the lowest code, and then that at the highest."""
    as_read: Floats
    """A few rows of the counts before clipped samples were restored and pixel offsets removed."""

    @property
    def length(self) -> int:
        """The number of frames in each stretch."""
        return int(self.stretches.counts.shape[1])


def find_runs(patches: Sequence[Patch], digitiser: Digitiser, job: Job) -> list[Run]:
    """Return the runs of all patches, without those that are too short to compare with the rest."""
    longest = _longest_stretch(patches[0])
    runs = list(chain(*job.map(lambda patch: _runs_of(patch, digitiser, longest), patches)))
    shortest = min(max((run.length for run in runs), default=0), 3)
    runs = [run for run in runs if run.length >= shortest]
    if not any(_has_noise(run) for run in runs):
        raise InputError(
            "The data has no noise, or too few finite samples side by side to show it. Give the "
            "raw recording."
        )
    return runs


def _has_noise(run: Run) -> bool:
    if not np.isfinite(run.guide).any():
        return False
    return bool((np.abs(run.stretches.residual) > _LEAST_RESIDUAL).any())


def _longest_stretch(patch: Patch) -> int:
    """Return a number of frames so small that most stretches have no missing sample."""
    present = np.isfinite(patch.counts.reshape(len(patch.counts), -1))
    present = present[present.any(axis=1)][:, present.any(axis=0)]
    if present.all():
        return filters.STRETCH
    missing = 1 - present.mean()
    return int(np.clip(_GAPS_IN_A_STRETCH / missing, 2, filters.STRETCH))


def _runs_of(patch: Patch, digitiser: Digitiser, longest: int) -> list[Run]:
    series = patch.counts.reshape(len(patch.counts), -1)
    stride = series.shape[1] // _PIXELS_FOR_STEPS * 2 + 1  # odd, so as to meet every column
    runs = []
    for frames in steady_runs(series[:, ::stride]):
        if len(frames) < min(len(series), 2):
            continue
        length = filters.stretch_length(len(frames), longest)
        frames = frames[: len(frames) // length * length]
        counts = patch.counts[frames]
        by_stretch = counts.reshape(-1, length, *counts.shape[1:])
        clipped = _clipped_shares(by_stretch, digitiser)
        as_read = by_stretch[:, :, :: by_stretch.size // _SAMPLES_AS_READ + 1].copy()
        digitiser.restore(counts.reshape(len(counts), -1).T)
        counts -= patch.offset_map
        if not np.isfinite(by_stretch.sum(axis=1)).any():
            continue
        stretches = filters.detrend(counts, length)
        run = Run(
            stretches=stretches,
            guide=cells.guide_level(stretches),
            times=patch.start + frames.reshape(-1, length).mean(axis=1),
            clipped=clipped,
            as_read=as_read,
        )
        runs.append(run)
    return runs


def _clipped_shares(by_stretch: Floats, digitiser: Digitiser) -> Floats:
    """Return each cell's share of samples at the lowest and at the highest code."""
    shares = np.zeros((2, len(by_stretch), *by_stretch.shape[2:]))
    for end, code in enumerate(digitiser.limits):
        if np.isfinite(code):
            shares[end] = np.mean(by_stretch == code, axis=1)
    return shares
