"""Choose boxes of neighbouring pixels and successive frames, from all over a recording."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from photonfit.inputs import Bools, Floats, finite

Box: TypeAlias = tuple[slice, ...]
"""An index into a stack with time first. It spans one plane."""

SAMPLES = 2**21
"""So many samples give the slope to about 0.3%, finer than real detectors follow the model."""
FRAME_SAMPLES = 2**19
"""The most samples for each frame of a box. Sums are kept for every pixel, and take memory."""
CANDIDATES = 4
"""This many times as much is read as is measured, so that a sparse specimen is among it."""
_WINDOWS = 4
"""Files are stored by frame, so boxes come from a few windows of time, if those hold enough."""
_FRAMES = 64
"""The most frames of a box in a long series: about three stretches."""
_SIDE = 80
"""The longest side of such a box. The filters lose up to 8 pixels at each edge."""
_BOXES = 32
"""A short series has larger boxes, so that there are no more than about so many."""
_MOST_PLACES = 2**17
"""So many places are tried at most, which meets any mask that is of use."""


@dataclass(frozen=True)
class Patch:
    """The counts of a box, as (frames, rows, columns) with NaN for what is not to be used."""

    counts: Floats
    start: int = 0
    """The number of its first frame."""
    offset_map: Floats | float = 0.0
    """Each pixel's departure from the common offset."""


def plan_boxes(frames: int, mask: Bools) -> list[Box]:
    """Return the boxes to read: all of a small recording, and the same however it is stored."""
    spans = [_span(mask, axis) for axis in range(mask.ndim)]
    starts = [0, *(span.start for span in spans)]
    lengths = [frames, *(len(span) for span in spans)]
    sizes = _box_shape(lengths)
    depth = sizes[0]
    grid = [length // size for length, size in zip(lengths, sizes, strict=True)]

    to_read = CANDIDATES * _budget(depth)
    windows_needed = max(math.ceil(to_read / depth / mask.sum()), _WINDOWS)
    windows = np.linspace(0, grid[0] - 1, min(grid[0], windows_needed)).round()
    grid[0] = len(windows)
    # A box that is mostly masked still costs the time to read it.
    least_cost = math.prod(sizes[1:]) // CANDIDATES
    places = math.prod(grid)
    boxes = []
    for place in np.random.default_rng(0).choice(places, min(places, _MOST_PLACES), replace=False):
        window, *position = np.unravel_index(place, grid)
        steps = zip(starts, (windows[window], *position), sizes, strict=True)
        box = tuple(
            slice(int(start + i * size), int(start + (i + 1) * size)) for start, i, size in steps
        )
        pixels = int(mask[box[1:]].sum())
        if pixels:
            boxes.append(box)
            to_read -= depth * max(pixels, least_cost)
        if to_read <= 0:
            break
    return boxes


def as_patches(
    boxes: Sequence[Box], values: Sequence[NDArray[Any]], mask: Bools, offsets: Floats | None = None
) -> list[Patch]:
    """Return the boxes that are worth measuring. `offsets` are departures from the common one."""
    patches = []
    for i in _chosen(boxes, values, mask):
        frames = boxes[i][0]
        place = boxes[i][1:]
        counts = finite(values[i])
        counts[:, ~mask[place]] = np.nan
        plane = (-1, counts.shape[-1])
        patch = Patch(
            counts=counts.reshape(len(counts), *plane),
            start=frames.start,
            offset_map=0.0 if offsets is None else offsets[place].reshape(plane),
        )
        patches.append(patch)
    return patches


def _span(mask: Bools, axis: int) -> range:
    """Return the positions along an axis from the first pixel of the mask to the last."""
    others = tuple(other for other in range(mask.ndim) if other != axis)
    inside = np.flatnonzero(mask.any(axis=others))
    return range(inside[0], inside[-1] + 1)


def _box_shape(lengths: list[int]) -> list[int]:
    """Return the shape of a box. It divides each of the recording's `lengths` almost evenly."""
    frames, *frame_shape = lengths
    sides = frame_shape[-2:]
    one_plane = [1] * len(frame_shape[:-2])
    if math.prod(lengths) <= _budget(frames):
        return [frames, *one_plane, *sides]
    pixels = math.prod(sides)
    if pixels <= _SIDE**2:  # make up for few pixels with more frames
        depth = frames // math.ceil(frames * pixels / (_FRAMES * _SIDE**2))
    else:
        depth = frames // math.ceil(frames / _FRAMES)
    area = max(_SIDE**2, _budget(depth) // (_BOXES * depth))
    if len(sides) == 1:
        return [depth, pixels // math.ceil(pixels / area)]
    rows, columns = sides
    height = rows // math.ceil(rows / math.sqrt(area))
    width = columns // math.ceil(columns * height / area)
    return [depth, *one_plane, height, width]


def _chosen(boxes: Sequence[Box], values: Sequence[NDArray[Any]], mask: Bools) -> list[int]:
    """Return which boxes to measure.

    A third of them are the brightest and an eighth the darkest, since the ends of the range tell
    most about a slope. The others are taken as they were drawn.
    """
    frames = len(values[0])
    samples = sum(frames * mask[box[1:]].sum() for box in boxes)
    count = max(_budget(frames) * len(boxes) // samples, 1)
    if count >= len(boxes):
        return list(range(len(boxes)))
    levels = [
        np.nan_to_num(finite(value[:: frames // 4 + 1, mask[box[1:]]])).mean()
        for box, value in zip(boxes, values, strict=True)
    ]
    by_level = np.argsort(levels, kind="stable").tolist()
    brightest = by_level[len(by_level) - count // 3 :]
    darkest = by_level[: count // 8]
    ranked = dict.fromkeys([*brightest, *darkest, *range(len(boxes))])
    return sorted(list(ranked)[:count])


def _budget(frames: int) -> int:
    """Return the number of samples to measure in boxes of so many frames."""
    return min(SAMPLES, FRAME_SAMPLES * frames)
