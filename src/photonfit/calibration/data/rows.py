"""From (frames, pixels) blocks as they are stored to the rows that the kernels want."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from photonfit.inputs import LARGEST_VALUE, Floats

BLOCK_SAMPLES = 2**19
"""Samples that one thread works on at a time. They stay in the processor's cache."""


def as_rows(block: NDArray[Any]) -> Floats:
    """Return a (frames, pixels) block as a new float row for each pixel, NaN where unusable."""
    # The first copy gathers the block from frames that lie far apart in memory.
    rows = np.ascontiguousarray(block).T.astype(np.float64, order="C")
    may_be_unusable = block.dtype.kind == "f" or block.dtype.itemsize > 4
    if may_be_unusable:
        rows[~(np.abs(rows) <= LARGEST_VALUE)] = np.nan
    return rows
