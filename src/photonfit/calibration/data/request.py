"""The checked input of a calibration."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from photonfit.axes import (
    Letters,
    axis_index,
    keys_of,
    length,
    letters,
    matched,
    reordering,
    without,
)
from photonfit.calibration.data.dark import Known
from photonfit.errors import InputError
from photonfit.inputs import Array, Bools, as_array, axis_names, refuse_rgb, require_memory

FEWEST_FRAMES, MOST_FRAMES = 4, 100_000
MOST_PLAIN_EM_SAMPLES = 2**25
BYTES_PER_PIXEL = 180
"""For the bins and the maps."""


@dataclass(frozen=True)
class Request:
    """What to fit and how. `data` has time first and at least one more axis."""

    data: Array
    frames: Bools
    """Those that may be used."""
    mask: Bools
    known: Known
    decay: bool | None
    estimator: str
    init: str
    accelerate: bool
    debias: bool
    max_iterations: int

    @property
    def plain_em(self) -> bool:
        """Plain EM needs every pixel in memory through all its iterations."""
        return not self.accelerate and self.estimator in ("auto", "likelihood")

    @property
    def published_model(self) -> bool:
        """Plain EM and the moments know neither a background nor a shared light."""
        return self.plain_em or self.estimator == "moments"


def span(chosen: Bools) -> slice:
    """From the first chosen frame to the last."""
    first, last = np.flatnonzero(chosen)[[0, -1]]
    return slice(int(first), int(last) + 1)


def time_first(stack: object, time_axis: int | str | None) -> tuple[Array, int]:
    """The stack with its time axis moved to the front, and where that axis was."""
    data, names, found = as_array(stack, "stack"), axis_names(stack), letters(stack)
    if data.ndim < 2:
        raise InputError(
            f"The stack has shape {data.shape}. It needs a time axis and at least one axis of "
            "pixels."
        )
    if data.dtype.kind == "b":
        raise InputError("The stack holds only True and False. Give the detector's counts.")
    if time_axis is not None:
        axis = axis_index(time_axis, stack if names else data, "time_axis")
    else:
        axis = found.index("T") if "T" in found else 0
        if names and found[axis] in ("C", "Y", "X", "H"):
            raise InputError(
                f"The stack has axes {', '.join(names)} and no time axis. "
                "Give a time series, or say which axis is time with time_axis."
            )
    if names or axis != data.ndim - 1 or data.shape[-1] < FEWEST_FRAMES:
        refuse_rgb(stack if names else data, "stack")
    if found[axis] != "C" and (channels := length(stack, "C")) > 1:
        raise InputError(
            f"The stack has {channels} channels, and each may have a detector of its own. "
            "Use calibrate_channels, or fit one, such as stack.isel(C=0)."
        )
    frames = data.shape[axis]
    if frames < FEWEST_FRAMES:
        raise InputError(
            f"Too few frames: axis {axis} of shape {data.shape} has {frames}, and at least "
            f"{FEWEST_FRAMES} are needed. Check the time axis, or record more: 50 or more are "
            "best."
        )
    if frames > MOST_FRAMES:
        raise InputError(
            f"The stack has {frames:,} frames, and the limit is {MOST_FRAMES:,}. Fit a part of it."
        )
    pixels = math.prod(data.shape) // frames
    require_memory(
        float(BYTES_PER_PIXEL * pixels),
        f"Fitting {pixels:,} pixels",
        "Crop the stack, or fit it in parts.",
    )
    return np.moveaxis(data, axis, 0), axis


def chosen_frames(frames: object, count: int) -> Bools:
    """The frames to use, from a slice, their numbers, True and False for each, or typed ranges."""
    chosen = np.full(count, frames is None)
    try:
        for part in _ranges(frames) if isinstance(frames, str) else [frames] * (frames is not None):
            index: Any = part if isinstance(part, slice) else np.asarray(part)
            chosen[index if isinstance(index, slice) or index.size else []] = True
    except (IndexError, TypeError, ValueError):
        example = "30-99, 30: or 0-9, 20-29" if isinstance(frames, str) else "slice(30, None)"
        raise InputError(
            f"frames is {frames!r}, which does not pick from {count} frames. Give a range such as "
            f"{example}, or frame numbers counted from 0."
        ) from None
    if chosen.sum() < FEWEST_FRAMES:
        raise InputError(
            f"Too few frames: frames picks {chosen.sum()} of {count}, and at least {FEWEST_FRAMES} "
            "are needed. Widen the range."
        )
    return chosen


def _ranges(text: str) -> Iterator[slice | int]:
    """Of "30-99" or "30 to 99" with the last frame, and of "30:100" without it, as in Python."""
    for part in map(str.strip, text.split(",")):
        if ":" in part:
            yield slice(*(int(end) if end.strip() else None for end in part.split(":")))
        elif ends := re.fullmatch(r"(\d+)\s*(?:[-–]|to)\s*(\d*)", part):
            yield slice(int(ends[1]), int(ends[2]) + 1 if ends[2] else None)
        else:
            yield int(part)


def dark_frames(dark: object, wanted: Letters, axis: int) -> Array:
    """Dark frames with time first. They have the axes of the stack, or are one frame."""
    data, own, ndim = as_array(dark, "dark stack"), keys_of(dark), len(wanted)
    if None not in own and set(own) <= set(wanted):
        return np.moveaxis(matched(dark, wanted, "dark stack"), axis, 0)
    if "T" in own:
        order = reordering(without(own, own.index("T")), wanted)
        return np.moveaxis(data, own.index("T"), 0).transpose(0, *(1 + i for i in order))
    if data.ndim == ndim:
        return np.moveaxis(data, axis, 0)
    if data.ndim == 3:  # a series of single planes, for a stack of volumes
        return data
    if data.ndim in (2, ndim - 1):
        return data[None]
    raise InputError(
        f"The dark frames have shape {data.shape}, but the stack has {ndim} axes. "
        "Give dark frames with the same axes."
    )
