"""The detector's response from frame differences alone: the gain, and the limits of the offset."""

import math
from dataclasses import dataclass, replace

import numpy as np

from photonfit.calibration.codes import Codes
from photonfit.calibration.differences import Cells, measure
from photonfit.calibration.known import Known
from photonfit.calibration.result import SplitHalf
from photonfit.calibration.variance import Line, fit_line, regular_cells
from photonfit.errors import InputError
from photonfit.estimate import Z95, Estimate
from photonfit.inputs import Bools, Floats

USUAL_READ_ELECTRONS = 3.0
MOST_READ_ELECTRONS = 20.0
"""A background that would imply more read noise than this is taken to be light."""


@dataclass(frozen=True)
class Response:
    """What needs no model of the specimen."""

    cells: Cells
    keep: Bools
    free_line: Line
    """Fitted without regard to given values."""
    line: Line
    """The one to work with. Its gain is above zero, even if it is not `determined`."""
    lowest_offset: float
    highest_offset: float
    """z ≤ c ≤ the darkest level, each with a margin for its error."""
    darkest: float
    background: float | None
    """The level of an even, unlit-looking part of the field, if there is one."""
    pattern: float
    """How far the offsets of its pixels reach above that level, as on an sCMOS camera."""

    @classmethod
    def of(
        cls,
        rows: Floats,
        shift: Floats,
        extra: Floats,
        codes: Codes,
        known: Known,
        unlit: Estimate | None,
    ) -> "Response":
        """From rows with NaN for the frames that are not used, and the level of any unlit ones."""
        cells = measure(rows, codes.low, codes.high)
        # Judged on the samples: taking out flicker gives a constant pixel a little variance.
        varies = np.fmax.reduce(rows, axis=1) > np.fmin.reduce(rows, axis=1)
        keep = (cells.count > 0) & varies[:, None]
        if not keep.any() or cells.variance.max() < 1e-24 * max(np.abs(cells.level).max() ** 2, 1):
            raise InputError(
                "The stack has no noise from frame to frame, or too few finite samples in a row to "
                "show it. Give the raw recording."
            )
        cells = replace(
            cells,
            level=cells.level - shift[:, None],
            guide=cells.guide - shift[:, None],
            variance=cells.variance - extra[:, None],
        )
        keep = regular_cells(cells, keep)
        free_line = fit_line(cells, keep)
        line = _working_line(cells, keep, free_line, known)

        # Cells are chosen by their neighbours' level, so that chance cannot make them look dark.
        guide, level = cells.guide[keep], cells.level[keep]
        rank = min(len(guide) // 500 + 4, len(guide) - 1)
        bottom = np.partition(guide, rank)[rank]
        noise = math.sqrt(max(np.mean(cells.variance[keep][guide <= bottom]), 0.05 * line.gain**2))
        dark = guide <= bottom + noise
        darkest, variance = float(level[dark].mean()), float(cells.variance[keep][dark].mean())
        margin = 3 * max(level[dark].std(), 0.2 * noise) / math.sqrt(dark.sum()) + 0.02 * noise
        darkest = max(darkest, float(free_line.levels[0]))  # a bin holds all of an uneven foot
        means = cells.level[keep.all(axis=1)].mean(axis=1)
        flat = means <= darkest + 0.5 * noise
        beside = np.sum(means <= darkest + 1.5 * noise) - flat.sum()
        background, pattern = None, 0.0
        if (
            flat.sum() > max(0.05 * len(means), 2 * beside)
            and noise < MOST_READ_ELECTRONS * line.gain
        ):
            background = min(float(np.median(means[flat])), darkest) if line.determined else None
        if not math.isnan(free_line.foot):
            background, pattern = darkest, 2 * (free_line.foot - darkest)
        elif background is not None and codes.low == -math.inf:
            # Light only adds, so what lies below the background is noise or pattern.
            below = np.minimum(means - background, 0)
            spread = np.sum(below**2) / max(np.count_nonzero(below), 1)
            chance = variance / cells.count.sum(axis=1).max()
            pattern = 3 * math.sqrt(max(spread - 1.5 * chance, 0))
        highest = darkest + margin + pattern / 6
        if unlit is not None and unlit.interval[1] < highest:
            darkest, highest, background = unlit.value, unlit.interval[1], unlit.value

        lowest = -math.inf
        if line.determined:
            lowest = line.zero - 3 * line.error_at(line.zero) / line.gain
            local = darkest - margin - variance / line.gain * (1 + 2 * line.gain_error / line.gain)
            lowest = min(lowest, local) if codes.low == -math.inf else min(lowest, darkest - margin)
        return cls(cells, keep, free_line, line, lowest, highest, darkest, background, pattern)

    @property
    def likely_offset(self) -> float:
        """The working value where nothing fixes the offset."""
        if self.background is not None or not self.line.determined:
            return self.line.zero if self.background is None else self.background
        # A guess above the end of a decay could not be fitted, so it errs on the low side.
        zero = min(self.line.zero, self.darkest)
        return zero + min((self.darkest - zero) / 2, USUAL_READ_ELECTRONS**2 * self.line.gain)

    def counts_photons(self, codes: Codes) -> float | None:
        """The code of zero photons, if the variance is the codes' step times the mean above it."""
        step, free = codes.step, self.free_line
        if step == 0:
            return None
        base = codes.lowest if codes.low > -math.inf else 0.0
        if codes.lowest < base or abs((codes.lowest - base) / step % 1 - 0.5) < 0.49:
            return None
        reaches_zero = codes.reach(base)
        through = fit_line(self.cells, self.keep, through=(base, 0.0))
        if (
            abs(through.gain - step)
            > (0.1 if reaches_zero else 0.01) * step + 3 * through.gain_error
        ):
            return None
        if not free.determined:
            return base if reaches_zero else None
        return base if abs(free.at(base)) < 0.2 * step**2 + 4 * free.error_at(base) else None

    def halves(self, known: Known) -> tuple[SplitHalf, ...]:
        """The gain of alternate pixels, and of the early and the late frames."""
        pixel, stretch = np.indices(self.keep.shape)
        splits = {
            "alternate pixels": pixel % 2 == 0,
            "early and late frames": stretch < self.keep.shape[1] // 2,
        }
        anchor = None if self.free_line.determined else _anchor(known)
        result = []
        for name, first in splits.items():
            parts = (self.keep & first, self.keep & ~first)
            lines = [fit_line(self.cells, part, through=anchor) for part in parts if part.any()]
            if len(lines) == 2 and all(line.determined for line in lines):
                a, b = lines
                agree = abs(a.gain - b.gain) < 3.3 * math.hypot(a.gain_error, b.gain_error)
                gains = (around(line.gain, line.gain_error) for line in lines)
                result.append(SplitHalf(name, next(gains), next(gains), agree))
        return tuple(result)


def around(value: float, error: float, crb: float = math.nan) -> Estimate:
    """A measured value with a symmetric interval."""
    value, error = float(value), float(error)
    return Estimate(value, float(crb), (value - Z95 * error, value + Z95 * error), "measured")


def _anchor(known: Known) -> tuple[float, float] | None:
    return (
        None if known.offset is None or known.variance is None else (known.offset, known.variance)
    )


def _working_line(cells: Cells, keep: Bools, free: Line, known: Known) -> Line:
    if known.gain is not None:
        return fit_line(cells, keep, gain=known.gain)
    if (anchor := _anchor(known)) is not None:
        line = fit_line(cells, keep, through=anchor)
        if line.determined and not (free.determined and differ(line.gain, free)):
            return line
    if free.determined:
        return free
    # Any line through the one measured point gives the right noise at that level.
    level, variance = free.level, max(free.variance, 1e-3 * np.abs(cells.variance[keep]).max())
    signal = level - (known.offset or 0.0)
    gain = (variance - (known.variance or 0.0)) / signal if signal > math.sqrt(variance) else 0.0
    gain = gain if gain > 0 else math.sqrt(variance) / 10
    return replace(free, gain=gain, gain_error=math.inf, variance=variance)


def differ(gain: float, line: Line) -> bool:
    """Whether a gain is clearly, and by more than 5%, not the line's."""
    return abs(gain - line.gain) > max(4 * line.gain_error, 0.05 * line.gain)
