"""Check the gain on halves of the recording."""

import math
from dataclasses import replace

import numpy as np

from photonfit.estimate import SplitHalf, around
from photonfit.inputs import Bools
from photonfit.noise.bins import GROUPS, Curve
from photonfit.noise.filtering import Filtering
from photonfit.noise.transfer import Line, Point, regress
from photonfit.significance import is_significant

_HARMLESS = 0.01
"""The halves of a real recording differ by this share without harm."""


def split_halves(filtering: Filtering, line: Line, through: Point | None) -> tuple[SplitHalf, ...]:
    """Return the gains of alternate patches, and those of the early and the late frames."""
    time, group, _ = np.indices((2, GROUPS, 1))
    splits = {"alternate patches": group % 2 == 0, "early and late frames": time == 0}
    curve = filtering.transfer.curve
    factor = float(filtering.factor[0])
    halves = []
    for name, is_first in splits.items():
        lines = [_line_of(curve, which, line, through) for which in (is_first, ~is_first)]
        if not all(half.determined for half in lines):
            continue
        first, second = (around(factor * half.slope, factor * half.slope_error) for half in lines)
        beyond_harmless = abs(first.value - second.value) - _HARMLESS * first.value
        differ = is_significant(beyond_harmless, math.hypot(first.error, second.error))
        halves.append(SplitHalf(name=name, first=first, second=second, agree=not differ))
    return tuple(halves)


def _line_of(curve: Curve, which: Bools, whole: Line, through: Point | None) -> Line:
    """Return the line of one half. It is known no better than that of the `whole`."""
    part = curve.part(which)
    weights = whole.weights * part.count / np.maximum(curve.count, 1e-9)
    half = regress(part, weights, through=through)
    return replace(half, slope_error=max(half.slope_error, whole.slope_error))
