"""Shrinkage in the undecimated Haar transform, without normalisation.

Only pairs that lie inside the data are formed, so nothing wraps around, nothing is mirrored, and
every difference of Poisson counts has exactly the Skellam law. Axis 0 of every array lists
separate pieces of one image, which share their parameters.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

from photonfit.blocks import Job

Singles: TypeAlias = NDArray[np.float32]


@dataclass(frozen=True)
class Band:
    """Differences `y` of counts, and the sums `t` of the same counts."""

    y: Singles
    t: Singles
    axes: tuple[int, ...]
    """The axes that `y` is a difference along."""
    extent: tuple[int, ...]
    """How many samples one coefficient covers along each axis."""


class Rule(Protocol):
    def __call__(self, band: Band, parameters: Any, /) -> tuple[Singles, Any]:
        """What to add to `band.y`, and the parameters: fitted to the band if None was given."""


@dataclass(frozen=True)
class Level:
    """The axes that one level splits, and the rule's parameters for each of its bands."""

    axes: tuple[int, ...]
    parameters: Sequence[Any] | None = None


Plan: TypeAlias = tuple[Level, ...]
Chooser: TypeAlias = Callable[[Singles, dict[int, int]], tuple[int, ...]]
"""Picks the axes to split next, given the sums so far and the shift of each axis that is left."""


def cut(axis: int, start: int | None, stop: int | None) -> tuple[slice, ...]:
    """The index of a range along one axis."""
    return (*[slice(None)] * axis, slice(start, stop))


def split(data: Singles, axis: int, shift: int, difference: bool) -> Singles:
    """The sum or the difference of every two samples that lie `shift` apart."""
    first, second = data[cut(axis, None, -shift)], data[cut(axis, shift, None)]
    return first - second if difference else first + second


def merge(band: Singles, axis: int, shift: int, difference: bool) -> Singles:
    """One band's share of the inverse of `split`: the mean over the pairs that hold a sample."""
    shape = list(band.shape)
    shape[axis] += shift
    data = np.empty(shape, np.float32)
    inner = data[cut(axis, shift, -shift)]
    combine = np.subtract if difference else np.add
    combine(band[cut(axis, shift, None)], band[cut(axis, None, -shift)], out=inner)
    inner *= 0.25
    data[cut(axis, None, shift)] = 0.5 * band[cut(axis, None, shift)]
    data[cut(axis, -shift, None)] = (-0.5 if difference else 0.5) * band[cut(axis, -shift, None)]
    return data


def shrink(
    counts: Singles,
    rule: Rule,
    depth: Sequence[int],
    plan: Plan | None,
    job: Job,
    choose: Chooser = lambda sums, shifts: tuple(shifts),
) -> tuple[Singles, Plan]:
    """Apply `rule` to every band, at up to `depth` levels along each axis after the first.

    Without a `plan`, one is fitted to these counts. It is returned for use on other tiles.
    """
    sums, extent = counts, [1] * counts.ndim
    levels: list[Level] = []
    changes: list[tuple[Singles, dict[int, int]]] = []
    while True:
        shifts = {
            axis: extent[axis]
            for axis, most in enumerate(depth, 1)
            if extent[axis] < 2**most and sums.shape[axis] >= 2 * extent[axis]
        }
        if not shifts or (plan is not None and len(levels) == len(plan)):
            break
        level = Level(choose(sums, shifts)) if plan is None else plan[len(levels)]
        shifts = {axis: shifts[axis] for axis in level.axes}
        start = sum(size.bit_length() - 1 for size in extent) / sum(depth)
        part = job.part(job.stage, start, start + len(shifts) / sum(depth))
        for axis in shifts:
            extent[axis] *= 2
        sums, change, level = _level(sums, rule, level, tuple(extent), part)
        levels.append(level)
        changes.append((change, shifts))
    total = np.zeros_like(sums)
    while changes:
        change, shifts = changes.pop()
        total = _along(merge, total, shifts, ()) + change
        job.report(1.0)
    return counts + total, tuple(levels)


def _level(
    data: Singles, rule: Rule, level: Level, extent: tuple[int, ...], job: Job
) -> tuple[Singles, Singles, Level]:
    """The sums of one level, what shrinking its bands adds to `data`, and the parameters."""
    shifts = {axis: extent[axis] // 2 for axis in level.axes}
    sums = _along(split, data, shifts, ())
    bands = [axes for n in range(len(shifts)) for axes in itertools.combinations(level.axes, n + 1)]

    def work(given: Sequence[Any] | None, index: int) -> tuple[Singles, Any]:
        band = Band(_along(split, data, shifts, bands[index]), sums, bands[index], extent)
        change, parameters = rule(band, None if given is None else given[index])
        return _along(merge, change, shifts, band.axes), parameters

    total, fitted = np.zeros_like(data), []
    for change, parameters in job.imap(partial(work, level.parameters), range(len(bands))):
        total += change
        fitted.append(parameters)
    return sums, total, Level(level.axes, fitted)


def _along(
    step: Callable[[Singles, int, int, bool], Singles],
    data: Singles,
    shifts: dict[int, int],
    differences: tuple[int, ...],
) -> Singles:
    for axis, shift in shifts.items():
        data = step(data, axis, shift, axis in differences)
    return data
