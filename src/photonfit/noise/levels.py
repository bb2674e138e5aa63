"""Each sample's level, as other samples predict it.

A prediction must share nothing with its sample. So it uses neither the sample's row nor its
column, along which a slow amplifier spreads photons and a camera has offsets of its own. That
leaves the 16 pixels one or two rows and one or two columns away. The two on the main diagonal are
the sample's partners, which check the prediction. The other 14 are its ring, which makes it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from photonfit.blocks import Job
from photonfit.inputs import Floats
from photonfit.noise.runs import Run
from photonfit.noise.transfer import LEAST_VARIANCE, Line
from photonfit.significance import chance_limit

Singles: TypeAlias = NDArray[np.float32]

FEWEST_TO_SUBTRACT = 3
"""The difference of two frames has no skewness."""
_FEWEST_FOR_A_TREND = 12
"""A straight line through fewer frames would be far less exact at their ends than between."""
_QUIET_QUANTILE = 0.2
"""The noise at this quantile of the pixels stands for the camera's read noise."""
_OWN_OFFSET = 3.0
"""A camera's pixel has an offset within so many times the read noise of the common one. A pixel
that stands out from its ring by more has light of its own."""


@dataclass(frozen=True)
class Cells:
    """Pixels over one stretch of frames. Arrays are (cells,) or (cells, frames), in ADU."""

    level: Floats
    """As the ring predicts it, unless the pixel stands out by more than an offset of its own."""
    own_level: Floats
    """The best prediction from the ring and the pixel's other stretches, if it has no offset."""
    mean: Floats
    samples: Singles
    """Less the `mean`."""
    differences: Singles
    """Each sample less what the cell's other frames predict for it. In a single image it is less
    the `level`."""
    partners: Singles
    """The mean difference of the two partners. What it shares with a sample is light that the
    prediction has missed."""
    variance: Floats
    """That of one sample, from the differences."""
    restlessness: Floats
    """How much the ring changes as a whole, over what its noise explains. One in a single image."""
    noisiness: Floats
    """The pixel's variance in its other stretches, over that of its level. One if it has none."""
    freedom: Floats
    """The degrees of freedom of that variance."""

    @property
    def frames(self) -> int:
        """The samples in a cell."""
        return int(self.samples.shape[1])


@cache
def difference_weights(frames: int) -> Floats:
    """Return a row for each frame, which takes from it the line or the mean of the other frames."""
    if frames == 1:
        return np.ones((1, 1))
    terms = 2 if frames >= _FEWEST_FOR_A_TREND else 1
    basis, _ = np.linalg.qr(np.vander(np.linspace(-1, 1, frames), terms))
    residual = np.eye(frames) - basis @ basis.T
    return np.asarray(residual / residual.diagonal()[:, None])


def added_variance(frames: int) -> float:
    """Return the share of a sample's variance that the other frames add to its difference."""
    return float(np.sum(difference_weights(frames) ** 2) / frames - 1)


def predict_levels(runs: Sequence[Run], line: Line, job: Job) -> Cells:
    """Return the cells of all runs that have the commonest length of stretch."""
    lengths = [run.stretches.counts.shape[1] for run in runs]
    sizes = [run.stretches.counts.size for run in runs]
    commonest = np.argmax(np.bincount(lengths, sizes))
    alike = [run for run, length in zip(runs, lengths, strict=True) if length == commonest]
    parts = job.map(lambda run: _cells_of(run, line), alike)
    columns = zip(*(vars(part).values() for part in parts), strict=True)
    return Cells(*(np.concatenate(column) for column in columns))


def _cells_of(run: Run, line: Line) -> Cells:
    """Return the cells of one run that have a level and no missing sample."""
    counts = run.stretches.counts
    stretches, frames = counts.shape[:2]
    mean = np.where(np.isfinite(run.guide), counts.mean(axis=1), np.nan)
    ring = _ring_mean(mean)
    if frames == 1:
        mean = np.where(np.isfinite(mean), ring, np.nan)

    samples = np.subtract(counts, mean[:, None], out=np.empty(counts.shape, np.float32))
    if np.isnan(mean).any():
        samples[np.isnan(samples)] = 0.0
    weights = difference_weights(frames).astype(np.float32)
    differences = (weights @ samples.reshape(stretches, frames, -1)).reshape(samples.shape)
    partners = _partner_sum(differences)
    squares_to_variance = 1 / (frames * (1 + added_variance(frames)))
    variance = _sum_of_squares(differences) * squares_to_variance
    level, own_level = _with_own_light(ring, mean, variance, frames)

    restlessness = np.ones(mean.shape)
    if frames > 1:
        change = _sum_of_squares(_corner_sum(differences) - partners) * squares_to_variance
        restlessness = change / (_ring_sum(variance) + line.slope**2 / frames)

    usable = np.isfinite(level + mean)
    expected = np.maximum(line.at(level), LEAST_VARIANCE * line.slope**2)
    ratio = np.where(usable, variance / expected, 0.0)
    others = usable.sum(axis=0) - usable
    noisiness = np.where(others > 0, (ratio.sum(axis=0) - ratio) / np.maximum(others, 1), 1.0)
    return Cells(
        level=level[usable],
        own_level=own_level[usable],
        mean=mean[usable],
        samples=np.moveaxis(samples, 1, -1)[usable],
        differences=np.moveaxis(differences, 1, -1)[usable],
        partners=np.moveaxis(partners, 1, -1)[usable] / 2,
        variance=variance[usable],
        restlessness=restlessness[usable],
        noisiness=noisiness[usable],
        freedom=others[usable] * (frames - 1.0),
    )


def _with_own_light(
    ring: Floats, mean: Floats, variance: Floats, frames: int
) -> tuple[Floats, Floats]:
    """Return the two levels of `Cells`: the ring's, moved toward the pixel's in other stretches."""
    if len(mean) == 1:
        return ring, ring
    own = _before_and_after(mean)
    detail = np.nan_to_num(own - _before_and_after(ring))
    by_chance = _ring_mean(variance) / frames

    pixel_variance = variance.mean(axis=0)
    pixel_variance = pixel_variance[pixel_variance > 0]
    read_variance = np.quantile(pixel_variance, _QUIET_QUANTILE) if len(pixel_variance) else 0.0
    stands_out = detail**2 > _OWN_OFFSET**2 * read_variance + chance_limit() ** 2 * by_chance
    level = np.where(stands_out, ring + detail, ring)

    # The detail counts as far as that around it is more than noise (Wiener's filter).
    share = np.fmax(1 - by_chance / _ring_mean(detail**2), 0)
    own_level = np.where(stands_out, level, ring + share * detail)
    if frames < FEWEST_TO_SUBTRACT:  # such samples stay raw, also where pixels have offsets
        own_level = level
    has_ring = np.isfinite(ring)
    return np.where(has_ring, level, own), np.where(has_ring, own_level, own)


def _before_and_after(values: Floats) -> Floats:
    """Return the mean of the stretches on either side. The first and the last have only one."""
    padded = np.concatenate([values[1:2], values, values[-2:-1]])
    return np.asarray((padded[:-2] + padded[2:]) / 2)


def _sum_of_squares(values: Singles) -> Floats:
    return np.asarray(np.einsum("jtyx,jtyx->jyx", values, values), np.float64)


def _ring_mean(values: Floats) -> Floats:
    """Return the mean of the finite values in each pixel's ring, or NaN where it has none."""
    present = np.isfinite(values)
    count = _ring_sum(present.astype(np.float32))
    total = _ring_sum(np.where(present, values, 0.0))
    return np.asarray(total / np.where(count > 0, count, np.nan))


def _ring_sum(values: NDArray[Any]) -> NDArray[Any]:
    return np.asarray(_corner_sum(values) - _partner_sum(values))


def _corner_sum(values: NDArray[Any]) -> NDArray[Any]:
    """Return the sum of each pixel's ring and partners."""
    rows = np.zeros_like(values)
    corners = np.zeros_like(values)
    for distance in (1, 2):
        rows[..., distance:, :] += values[..., :-distance, :]
        rows[..., :-distance, :] += values[..., distance:, :]
    for distance in (1, 2):
        corners[..., distance:] += rows[..., :-distance]
        corners[..., :-distance] += rows[..., distance:]
    return corners


def _partner_sum(values: NDArray[Any]) -> NDArray[Any]:
    partners = np.zeros_like(values)
    partners[..., 1:, 1:] = values[..., :-1, :-1]
    partners[..., :-1, :-1] += values[..., 1:, 1:]
    return partners
