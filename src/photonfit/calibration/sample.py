"""The pixels on which the model is checked and the detector values are first converged."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from photonfit.blocks import Job, spans
from photonfit.calibration.model import Model
from photonfit.calibration.pixels import Pixels
from photonfit.calibration.recording import Indices, Recording, as_rows
from photonfit.calibration.request import Request
from photonfit.inputs import Floats

SAMPLE_SIZE, PILOT_SIZE = 2**23, 3 * 2**18
"""In samples. The pilot is the part of the sample that is fitted again and again."""
FEWEST_PIXELS = 256


@dataclass(frozen=True)
class Sample:
    """Pixels with their whole series."""

    indices: Indices
    """Flat, in ascending order."""
    series: NDArray[Any]
    """(frames, pixels), as stored."""
    shift: Floats
    extra: Floats

    @classmethod
    def draw(cls, recording: Recording, request: Request, job: Job) -> "Sample":
        """Small patches from all over the mask: the same ones however the stack is stored."""
        indices = np.flatnonzero(request.mask)
        wanted = max(SAMPLE_SIZE // recording.frames, FEWEST_PIXELS)
        if len(indices) > wanted and not request.plain_em:
            width = recording.shape[-1]
            row, column = np.divmod(
                np.random.default_rng(0).choice(indices, wanted // 16, replace=False), width
            )
            rows = (row // 2 * 2)[:, None, None] + np.arange(2)[:, None]
            columns = np.minimum((column // 8 * 8)[:, None, None] + np.arange(8), width - 1)
            chosen = np.zeros(request.mask.size, bool)
            chosen[np.minimum(rows * width + columns, request.mask.size - 1)] = True
            indices = np.flatnonzero(chosen & request.mask.ravel())
        _, shift, extra = request.pixel_values(np.unravel_index(indices, recording.shape))
        return cls(indices, recording.gather(indices, job), shift, extra)

    def pilot(self) -> "Sample":
        """An even share of the pixels, but not mostly background if the specimen is sparse."""
        frames, pixels = self.series.shape
        wanted = max(PILOT_SIZE // frames, FEWEST_PIXELS)
        if pixels <= 1.5 * wanted:
            return self
        glimpse = np.nan_to_num(as_rows(self.series[:: max(frames // 8, 1)]), copy=False)
        level, order = glimpse.mean(axis=1), np.random.default_rng(0).permutation(pixels)
        noise = np.median(np.std(glimpse[order[:500]], axis=1)) / math.sqrt(glimpse.shape[1])
        bright = (level > np.median(level[order[:2000]]) + 4 * noise)[order]
        first = order[bright][: wanted // 2] if bright.mean() < 0.2 else order[:0]
        return self.part(np.union1d(first, order[: wanted - len(first)]))

    def part(self, which: Indices) -> "Sample":
        """Some of the pixels."""
        series = self.series.take(which, axis=1)
        return Sample(self.indices[which], series, self.shift[which], self.extra[which])

    def neighbours(self, stride: int, frames: slice) -> tuple[Floats, Floats]:
        """Rows of pixels, and of those `stride` further on."""
        later = np.minimum(
            np.searchsorted(self.indices, self.indices + stride), len(self.indices) - 1
        )
        first = np.flatnonzero(self.indices[later] == self.indices + stride)
        first = first[:: len(first) // 1000 + 1]
        series = self.series[frames][:48]
        return as_rows(series.take(first, axis=1)), as_rows(series.take(later[first], axis=1))

    def examine(self, model: Model, frames: slice, job: Job) -> list[Pixels]:
        """The pixels fitted and checked under a model, in blocks."""
        pixels, series = len(self.indices), self.series[frames]
        blocks = math.ceil(series.size / 2**18 / 2) * 2 if series.size > 2**17 else 1

        def block(part: slice) -> Pixels:
            wanted = np.ones(part.stop - part.start, bool)
            return Pixels(series[:, part], model, wanted, self.shift[part], self.extra[part])

        return Job(job.workers).map(block, spans(pixels, math.ceil(pixels / blocks)))
