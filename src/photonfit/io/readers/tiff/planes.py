"""An image as a list of TIFF pages. Unlike dask arrays, thousands of them are joined at no cost."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from numpy.typing import NDArray

from photonfit.inputs import Array
from photonfit.io.readers.gaps import with_nan
from photonfit.io.readers.grids import Grid
from photonfit.io.readers.lazy import from_planes
from photonfit.io.readers.stored import COLOUR, UNNAMED, Stored, damaged
from photonfit.io.readers.tiff.pages import Layout, Pages


@dataclass(frozen=True)
class Planes:
    """Pages that, one after the other, fill a shape."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    """Of the pages that are there."""
    runs: tuple[Pages, ...]
    order: NDArray[Any]
    """The number of each page, counted through the runs; -1 for one that is missing."""

    @classmethod
    def of(cls, shape: Sequence[int], dtype: np.dtype[Any], runs: Sequence[Pages]) -> "Planes":
        """All the pages of the runs, in order."""
        return cls(tuple(shape), dtype, tuple(runs), np.arange(_count(runs)))

    @classmethod
    def chained(cls, parts: Sequence["Planes | None"], shape: Sequence[int]) -> "Planes":
        """Parts in a row. None stands for a missing one of the size of the first."""
        model = next(part for part in parts if part is not None)
        runs: list[Pages] = []
        orders, start = [], 0
        for part in parts:
            if part is None:
                orders.append(np.full(len(model.order), -1))
            else:
                orders.append(np.where(part.order < 0, -1, part.order + start))
                runs += part.runs
                start += _count(part.runs)
        return cls(tuple(shape), model.dtype, tuple(runs), np.concatenate(orders))

    @property
    def layout(self) -> Layout:
        return self.runs[0].layout

    def reshape(self, shape: Sequence[int]) -> "Planes":
        """The same pages with other axes."""
        return replace(self, shape=tuple(shape))

    def lazy(self, path: Path) -> Array:
        """As a dask array, of floats if pages are missing."""
        if any(run.layout != self.layout for run in self.runs):
            raise damaged(path, "its pages differ in size")
        *_, rows, columns, interleaved = self.layout
        planes = len(self.order) * self.layout.planes
        if planes * rows * columns * interleaved != math.prod(self.shape):
            raise damaged(path, f"its {planes} planes do not make up its shape of {self.shape}")
        # Writers that store an array's shape may fold its last axes into a page in any way.
        lead = next(
            (n for n in range(len(self.shape), -1, -1) if math.prod(self.shape[:n]) == planes), 0
        )
        outer = self.shape[:lead] if lead else (planes,)
        inner = (rows, columns, interleaved) if interleaved > 1 else (rows, columns)
        dtype = self.dtype if self.order.min() >= 0 else with_nan(self.dtype)
        step = self.runs[0].segment_rows
        data = from_planes(path, outer + inner, dtype, _Reader(self), len(outer), step)
        return data.reshape(self.shape)


class _Reader:
    def __init__(self, planes: Planes) -> None:
        self.planes = planes
        self.starts = np.cumsum([0, *(run.planes for run in planes.runs)])

    def __call__(self, numbers: NDArray[np.intp], rows: range, out: NDArray[Any]) -> None:
        depth, stored = self.planes.layout.planes, self.planes.dtype.newbyteorder("=")
        pages, within = np.divmod(numbers, depth)
        found, done = self.planes.order[pages].astype(np.intp) * depth + within, 0
        for run, members in groupby(np.searchsorted(self.starts, found, "right") - 1):
            span = slice(done, done + len(list(members)))
            done = span.stop
            if run < 0:
                out[span] = np.nan
                continue
            block = out[span] if out.dtype == stored else np.empty(out[span].shape, stored)
            self.planes.runs[run].read(found[span] - self.starts[run], rows, block)
            if out.dtype != stored:
                out[span] = block


def lazily(stored: Stored, path: Path) -> Stored:
    """Turn an image's `Planes` into a dask array. Other data stays as it is."""
    if not isinstance(stored.data, Planes):
        return stored
    return replace(stored, data=stored.data.lazy(path))


def on_grid(grid: Grid, runs: Sequence[Pages], key: tifffile.TiffPage) -> Stored:
    """The image whose pages are like `key` and are the items of a grid."""
    assert key.dtype is not None
    data = Planes(grid.items.shape + key.shape, key.dtype, tuple(runs), grid.items.ravel())
    names = {"Y": "Y", "X": "X", "S": samples(key)}
    axes = grid.axes + "".join(names.get(axis, UNNAMED) for axis in key.axes)
    return Stored(data, axes, notes=grid.notes)


def samples(key: tifffile.TiffPage) -> str:
    """The axis that a page's samples are."""
    coloured = (tifffile.PHOTOMETRIC.RGB, tifffile.PHOTOMETRIC.YCBCR)
    return COLOUR if key.photometric in coloured else "C"


def _count(runs: Sequence[Pages]) -> int:
    return sum(len(run.offsets) for run in runs)
