"""The pixels inside outlines."""

from collections.abc import Sequence

import numpy as np

from photonfit.inputs import Floats, Indices

_TIE = 1e-8
"""Keeps rounding from deciding on which side of an edge a pixel's centre lies."""


def filled(outlines: Sequence[Floats], shape: Sequence[int]) -> tuple[Indices, Indices]:
    """The rows and columns of the pixels whose centres lie inside an odd number of `outlines`.

    Each is closed, and has the points (y, x), with the first pixel's centre at (0, 0). As in
    ImageJ, a centre on a right or lower edge is inside and one on a left or upper edge is not.

    >>> filled([np.array([[0.5, 0.5], [0.5, 2.5], [1.5, 2.5], [1.5, 0.5]])], (4, 4))
    (array([1, 1]), array([1, 2]))
    """
    start = np.concatenate(outlines).astype(float)
    step = np.concatenate([np.roll(outline, -1, axis=0) for outline in outlines]) - start
    ends = np.sort([start[:, 0], start[:, 0] + step[:, 0]], axis=0)
    edge, rows = _runs(*_after(ends, shape[0]))
    crossing = start[edge, 1] + (rows - start[edge, 0]) * step[edge, 1] / step[edge, 0]
    order = np.lexsort((crossing, rows))
    rows, columns = rows[order], _after(crossing[order], shape[1])
    run, columns = _runs(columns[::2], columns[1::2])
    return rows[::2][run], columns


def _after(places: Floats, size: int) -> Indices:
    """The first pixel beyond each place."""
    return np.asarray(np.clip(np.floor(places + _TIE) + 1, 0, size), np.intp)


def _runs(starts: Indices, stops: Indices) -> tuple[Indices, Indices]:
    """Expand ranges: for every number in them, which range it is of, and the number."""
    lengths = stops - starts
    which = np.repeat(np.arange(len(starts)), lengths)
    return which, np.arange(len(which)) + (stops - lengths.cumsum())[which]
