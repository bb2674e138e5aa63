"""From boxes of counts to the curves of their cumulants against the level."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np
from scipy import ndimage

from photonfit.blocks import Job
from photonfit.errors import InputError
from photonfit.inputs import Bools, Floats
from photonfit.noise import cells, filters
from photonfit.noise.bins import Binning, Curve
from photonfit.noise.cells import Cumulant
from photonfit.noise.digitiser import Digitiser
from photonfit.noise.filters import Filter, Stretches
from photonfit.noise.frames import steady_runs
from photonfit.noise.sample import Patch

LAGS = 6
"""Pixels along the line at which the correlation is measured."""
_LINE_ORDERS = (2, 8)
"""A weak and a strong high-pass across the line."""
_SPILL = 2
"""What passes a filter as a spike also raises the pixels this far around it, if less."""
_SATURATED = 0.3
"""A cell with this share of its samples at the highest code has lost half of its variance."""
_LEAST_SHARE = 0.15
"""A filter is dropped if masks and missing samples leave it less than this share of the cells."""
_GAPS_A_STRETCH = 0.3
"""With so many missing samples on average, three stretches in four have none."""


@dataclass(frozen=True)
class Run:
    """The frames of one box between two steps of the light."""

    stretches: Stretches
    guide: Floats
    """Each cell's level as other samples predict it. NaN at hot pixels and cosmic rays."""
    times: Floats
    """The middle frame of each stretch."""
    clipped: Floats
    """Each cell's share of samples at the lowest and at the highest code."""
    zeros: tuple[float, float]


@dataclass(frozen=True)
class CumulantCurves:
    """The cumulants of the noise against the level, all in the same bins."""

    second: dict[Filter, Curve]
    third: dict[Filter, Curve]
    """κ₂ and κ₃, from the weakest filter to the strongest."""
    along: list[list[Curve]]
    """Covariances at 0 to `LAGS` pixels along the line, under a weak and a strong filter."""
    across: list[Curve]
    """Those at 0 to 2 pixels across it. Either is empty if the boxes are too small."""
    at_low: Floats
    at_high: Floats
    """The share of each bin's samples that are clipped."""
    zeros: tuple[float, float]
    """The samples at the lowest value, and how many a photon counter would have."""
    spiked: float
    """The share of one image that was left out around spikes. Zero for a series."""
    runs: list[Run]


def measure_curves(patches: Sequence[Patch], digitiser: Digitiser, job: Job) -> CumulantCurves:
    """Filter, leave out what is not noise, and pool the rest by level."""
    runs = _all_runs(patches, digitiser, job.part(job.stage, 0.0, 0.3))
    length, *shape = min(run.stretches.counts.shape[1:] for run in runs)
    ladder = filters.ladder(length, *shape)
    if not ladder:
        raise InputError(
            f"One image of {shape[0]} × {shape[1]} pixels is too small to show its noise."
        )
    plain = Job(job.workers).map(lambda run: cells.cumulants(run.stretches, ladder[:1])[0][0], runs)
    binning, faulty = _binning(runs, plain, length)
    orders = [n for n in _LINE_ORDERS if shape[0] > 2 * n and shape[1] > 2 * max(n, LAGS)]
    directions = [(n, LAGS, -1) for n in orders] + [(n, 2, -2) for n in orders[-1:]]

    def moments(i: int) -> list[Sequence[Cumulant]]:
        stretches = runs[i].stretches
        lagged = [cells.covariances(stretches, *direction, faulty[i]) for direction in directions]
        return [*cells.cumulants(stretches, ladder, faulty[i]), *lagged]

    def pooled(j: int) -> list[Curve]:
        kinds = list(zip(*(box[j] for box in boxes), strict=True))
        keep = binning.regular(kinds[0], _SPILL * (length == 1 or j > 0))
        if j > 0 and np.isfinite(digitiser.high):  # a filter mixes in neighbours without noise
            keep = [k & ~_beside_saturation(run) for k, run in zip(keep, runs, strict=True)]
        if j < len(ladder):
            return [binning.curve(kind, keep) for kind in kinds]
        axis = directions[j - len(ladder)][-1]
        return [
            binning.curve(kind, [k & np.roll(k, -lag, axis) for k in keep])
            for lag, kind in enumerate(kinds)
        ]

    boxes = job.part(job.stage, 0.3, 0.8).map(moments, range(len(runs)))
    found = job.part(job.stage, 0.8, 1.0).map(pooled, range(len(boxes[0])))
    counts = np.array([curves[0].count.sum() for curves in found])
    if counts[0] == 0:
        raise InputError("The data has too few finite samples side by side to show its noise.")
    enough = counts >= _LEAST_SHARE * counts[0]
    by_filter = {ladder[j]: found[j] for j in np.flatnonzero(enough[: len(ladder)])}
    lines = found[len(ladder) :] if enough[len(ladder) :].all() else []
    at_low, at_high = (
        binning.curve([replace(c, value=r.clipped[end]) for c, r in zip(plain, runs, strict=True)])
        for end in range(2)
    )
    seen, expected = np.sum([run.zeros for run in runs], axis=0)
    return CumulantCurves(
        {f: second for f, (second, _) in by_filter.items()},
        {f: third for f, (_, third) in by_filter.items()},
        lines[:-1],
        lines[-1] if lines else [],
        at_low.value[0],
        at_high.value[0],
        (float(seen), float(expected)),
        0.0 if length > 1 else 1 - counts[0] / at_low.count.sum(),
        [
            replace(run, guide=np.where(out, np.nan, run.guide))
            for run, out in zip(runs, faulty, strict=True)
        ],
    )


def _beside_saturation(run: Run) -> Bools:
    size = 2 * _SPILL + 1
    return np.asarray(ndimage.maximum_filter(run.clipped[1] > _SATURATED, (1, size, size)))


def _all_runs(patches: Sequence[Patch], digitiser: Digitiser, job: Job) -> list[Run]:
    longest = _longest_stretch(patches)
    runs = list(chain(*job.map(lambda patch: _runs(patch, digitiser, longest), patches)))
    length = max((run.stretches.counts.shape[1] for run in runs), default=0)
    runs = [run for run in runs if run.stretches.counts.shape[1] >= min(length, 3)]
    if not any(
        np.isfinite(run.guide).any() and (np.abs(run.stretches.residual) > 1e-5).any()
        for run in runs
    ):
        raise InputError(
            "The data has no noise, or too few finite samples side by side to show it. Give the "
            "raw recording."
        )
    return runs


def _binning(runs: list[Run], plain: list[Cumulant], length: int) -> tuple[Binning, list[Bools]]:
    """The bins, and the cells that are left out of them: hot pixels and cosmic rays."""
    middle = np.median(np.concatenate([run.times for run in runs]))
    late = [run.times >= middle for run in runs]
    binning = Binning([run.guide for run in runs], late, plain)
    if length == 1:
        return binning, [np.zeros(run.guide.shape, bool) for run in runs]
    struck = binning.struck(plain)
    for run, hits in zip(runs, struck, strict=True):  # filters would spread them far
        np.moveaxis(run.stretches.residual, 1, -1)[hits] = 0
    faulty = [hits | hot for hits, hot in zip(struck, binning.hot(plain), strict=True)]
    if any(out.any() for out in faulty):
        guides = [np.where(out, np.nan, run.guide) for out, run in zip(faulty, runs, strict=True)]
        binning = Binning(guides, late, plain)
    return binning, faulty


def _runs(patch: Patch, digitiser: Digitiser, longest: int) -> list[Run]:
    counts = patch.counts
    series, found = counts.reshape(len(counts), -1), []
    for frames in steady_runs(series[:, :: series.shape[1] // 1024 * 2 + 1]):
        if len(frames) < min(len(counts), 2):
            continue
        length = filters.stretch_length(len(frames), longest)
        frames = frames[: len(frames) // length * length]
        raw = counts[frames]
        by_stretch = raw.reshape(-1, length, *raw.shape[1:])
        clipped = np.zeros((2, len(by_stretch), *raw.shape[1:]))
        for end, code in enumerate(digitiser.limits):
            if np.isfinite(code):
                clipped[end] = np.mean(by_stretch == code, axis=1)
        zeros = _zeros(by_stretch, digitiser)
        digitiser.restore(raw.reshape(len(raw), -1).T)
        raw -= patch.offset_map
        if np.isfinite(by_stretch.sum(axis=1)).any():
            stretches = filters.detrend(raw, length)
            times = patch.start + frames.reshape(-1, length).mean(axis=1)
            found.append(Run(stretches, cells.guide_level(stretches), times, clipped, zeros))
    return found


def _zeros(counts: Floats, digitiser: Digitiser) -> tuple[float, float]:
    """Given n photons in m samples of one mean, a sample is empty with chance (1 − 1/m)ⁿ."""
    if digitiser.step == 0:
        return 0.0, 0.0
    counts = counts[:, :, :: counts.size // 2**17 + 1]
    photons = (counts - digitiser.lowest) / digitiser.step
    if counts.shape[1] == 1:  # one image: pairs of pixels stand for frames
        photons = np.moveaxis(
            photons[:, 0, :, : photons.shape[-1] // 2 * 2].reshape(1, -1, 2), 2, 1
        )
    total, samples = photons.sum(axis=1), photons.shape[1]
    lit = total > 0
    seen = np.sum(photons == 0, axis=1)[lit].sum()
    return float(seen), float(samples * np.sum((1 - 1 / samples) ** total[lit]))


def _longest_stretch(patches: Sequence[Patch]) -> int:
    """Short enough that most stretches have no missing sample."""
    present = np.isfinite(patches[0].counts.reshape(len(patches[0].counts), -1))
    present = present[present.any(axis=1)][:, present.any(axis=0)]
    missing = 1 - present.mean() if present.size else 0.0
    return int(np.clip(_GAPS_A_STRETCH / max(missing, 1e-9), 2, filters.STRETCH))
