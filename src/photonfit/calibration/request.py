"""The checked input of a calibration."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from photonfit.calibration.decays import FEWEST_SAMPLES
from photonfit.calibration.known import Known
from photonfit.errors import InputError
from photonfit.inputs import (
    Array,
    Bools,
    Floats,
    as_array,
    axis_index,
    axis_names,
    refuse_rgb,
    require_memory,
)

MOST_FRAMES = 100_000
MOST_PLAIN_EM_SAMPLES = 2**25
BYTES_PER_PIXEL = 160


@dataclass(frozen=True)
class Request:
    """What to fit and how. `data` has time first and at least one more axis."""

    data: Array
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

    def pixel_values(self, index: Any) -> tuple[Bools, Floats, Floats]:
        """The mask, and the departures in offset and read variance, of the pixels at an index."""
        wanted = self.mask[index].flatten()
        shift, extra = (
            np.zeros(len(wanted)) if values is None else values[index].flatten()
            for values in (self.known.shift, self.known.extra)
        )
        return wanted, shift, extra


def time_first(stack: object, time_axis: int | str | None) -> tuple[Array, int]:
    """The stack with its time axis moved to the front, and where that axis was."""
    data, names = as_array(stack, "stack"), axis_names(stack)
    if data.ndim < 2:
        raise InputError(
            f"The stack has shape {data.shape}. It needs a time axis and at least one axis of "
            "pixels."
        )
    if data.dtype.kind == "b":
        raise InputError("The stack holds only True and False. Give the detector's counts.")
    upper = [name.upper() for name in names or ()]
    if time_axis is not None:
        axis = axis_index(time_axis, stack if names else data, "time_axis")
    else:
        axis = next((i for i, name in enumerate(upper) if name in ("T", "TIME")), 0)
        if upper and upper[axis] in ("C", "Y", "X", "H"):
            raise InputError(
                f"The stack has axes {', '.join(upper)} and no time axis. "
                "Give a time series, or say which axis is time with time_axis."
            )
    if names or axis != data.ndim - 1 or data.shape[-1] < FEWEST_SAMPLES:
        refuse_rgb(stack if names else data, "stack")
    if "C" in upper and upper.index("C") != axis and (channels := data.shape[upper.index("C")]) > 1:
        raise InputError(
            f"The stack has {channels} channels, and each may have a detector of its own. "
            "Fit one at a time, such as stack.isel(C=0)."
        )
    frames = data.shape[axis]
    if frames < FEWEST_SAMPLES:
        raise InputError(
            f"Too few frames: axis {axis} of shape {data.shape} has {frames}, and at least "
            f"{FEWEST_SAMPLES} are needed. Check the time axis, or record more: 50 or more are "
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


def checked_mask(mask: object, shape: tuple[int, ...]) -> Bools:
    """The pixels to use. A 2D mask serves every plane of a volume."""
    if mask is None:
        return np.ones(shape, bool)
    values = np.asarray(as_array(mask, "mask"))
    if values.shape not in (shape, shape[-2:]):
        raise InputError(
            f"The mask has shape {values.shape}, but a frame has shape {shape}. "
            "Give a mask without the time axis."
        )
    chosen = np.broadcast_to((values != 0) & (values == values), shape).copy()
    if not chosen.any():
        raise InputError("The mask is empty: it selects no pixel. Draw a region, or give no mask.")
    return chosen


def dark_frames(dark: object, ndim: int, axis: int) -> Array:
    """Dark frames with time first. They have the axes of the stack, or are one frame."""
    data, names = as_array(dark, "dark stack"), axis_names(dark)
    if names and "T" in names:
        return np.moveaxis(data, names.index("T"), 0)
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
