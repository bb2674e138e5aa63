"""A block of pixels under a model: their fits, and their reasons to be left out."""

import dataclasses
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from photonfit.blocks import Job, spans
from photonfit.calibration.data.rows import BLOCK_SAMPLES, as_rows
from photonfit.calibration.data.sample import Sample
from photonfit.calibration.decay import residuals
from photonfit.calibration.decay.model import Model
from photonfit.calibration.decay.quasi import FEWEST_SAMPLES, fit_decays
from photonfit.calibration.decay.state import (
    AMPLITUDE,
    AMPLITUDE_BY,
    COLUMNS,
    SLOPE,
    SLOPE_BY,
    VAR_AMPLITUDE,
    VAR_SLOPE,
)
from photonfit.calibration.result import LeftOut
from photonfit.inputs import Bools, Floats
from photonfit.significance import variance_score

_BEYOND_CHANCE = 5.5
"""Standard deviations that one pixel in fifty million exceeds."""
_SLOW_CHANGE = 0.02
"""A larger share of the variance that is correlated in time would pass for gain."""
_NEAR_CLIPPING = 3.5
"""A pixel whose mean comes within this many standard deviations of a limit is left out."""
_SELDOM_SATURATED = 2.0
"""Standard deviations below the limit. Losing the samples above it moves a mean by 0.06 of one."""
_SLOW_TRACE = 0.003
"""A smaller share moves the gain by less than real detectors follow the model."""
_CHANCE_PIXELS, _CHANCE_SHARE = 3, 5e-5
"""So many pixels, and this share of them, fail a check although the model holds."""
_MOST_SPIKES = 4
"""A pixel with more is not struck but unsteady."""
_MOVING, _LEAST_MOVING = 0.25, 0.02
"""The correlation of successive residuals that marks a pixel as moving, in a short series and in
the longest."""
_QUIET, _NOISY, _NOISY_IF_DARK = 0.5, 1.5, 2.5
"""The ratios to its expected variance beyond which a pixel is an outlier. A dark pixel is fitted as
constant, though its few photons may all come early."""
_SLOWEST = 0.98
"""The largest correlation of successive residuals that errors are widened for: tenfold."""
_MOSTLY_USED = 0.7
"""If a smaller share of the bright pixels is used, the model is to blame and not the pixels."""


@dataclass(frozen=True)
class Sums:
    """Fields that add up over blocks: all that has to travel between threads and machines."""

    def __add__(self, other: Self) -> Self:
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return type(self)(*(mine + theirs for mine, theirs in pairs))

    @classmethod
    def of(cls, parts: Iterable[Self]) -> Self:
        """The sum of `parts`."""
        return sum(parts, cls())


@dataclass(frozen=True)
class PixelChecks(Sums):
    """What the checks of the model need."""

    reasons: Floats = dataclasses.field(default_factory=lambda: np.zeros(len(LeftOut)))
    lit: float = 0
    missing: float = 0
    samples: float = 0
    lag: float = 0
    """Of the pixels that are used: their samples, and the products of successive residuals."""
    field: Floats | float = 0
    """For each frame, the sum of all pixels inside the mask and their number."""

    @property
    def used(self) -> float:
        """Pixels that count toward the detector values."""
        return float(self.reasons[LeftOut.USED])

    @property
    def examined(self) -> float:
        """Pixels inside the mask."""
        return float(self.reasons.sum() - self.reasons[LeftOut.MASKED])

    @property
    def slow_share(self) -> float:
        """The share of the variance that is correlated in time; zero unless it counts."""
        if self.samples == 0:
            return 0.0
        share, frames = self.lag / self.samples, self.samples / self.used
        return (
            share if share > _SLOW_TRACE + (2 / frames) ** 2 + 4 / math.sqrt(self.samples) else 0.0
        )

    @property
    def is_restless(self) -> bool:
        """Whether the specimen as a whole does not follow its decays."""
        unsteady = self.reasons[[LeftOut.MOTION, LeftOut.OUTLIER]].sum()
        return bool(self.slow_share > _SLOW_CHANGE or unsteady > self.used)

    def many(self, reason: LeftOut, share: float) -> bool:
        """Whether more pixels were left out for a reason than chance and this `share` explain."""
        return bool(
            self.reasons[reason]
            >= _CHANCE_PIXELS + share * self.lit + _CHANCE_SHARE * self.examined
        )


class PixelBlock:
    """The pixels of a (frames, pixels) block, fitted and checked under a model.

    `own_offset` and `own_variance` are each pixel's departures from the model's values. For a
    block of bins, `samples` counts the frames in each, if that differs between the pixels.
    """

    def __init__(
        self,
        block: NDArray[Any],
        model: Model,
        wanted: Bools,
        own_offset: Floats,
        own_variance: Floats,
        sums: int = residuals.CHECKS,
        samples: Floats | None = None,
    ) -> None:
        self.rows, self.own_offset, self.own_variance = as_rows(block), own_offset, own_variance
        model.digitiser.restore(self.rows)
        self._weights = model.time.weight[None] if samples is None else as_rows(samples)
        self.state = np.full((len(wanted), COLUMNS), np.nan)
        self.sums = np.zeros((len(wanted), sums))
        self.reason = np.full(len(wanted), LeftOut.MASKED, np.uint8)
        self.missing = (
            np.isnan(self.rows)[wanted].sum()
            if block.dtype.itemsize > 2
            or block.dtype.kind == "f"
            or not math.isnan(model.digitiser.padding)
            else 0
        )
        self._field = self._frame_sums(wanted)
        clipped, blinded = self._drop_saturated(model)
        spiked = self._fit_without_spikes(model, wanted)
        self._refit_below_saturation(model, clipped & wanted & ~blinded)
        self.lit = (self.reason == LeftOut.USED) | (self.reason == LeftOut.DIM)
        fitted = self.lit | (self.reason == LeftOut.DARK)
        self.reason[fitted & (spiked | self._wild(model))] = LeftOut.OUTLIER
        self.reason[self.lit & ~spiked & self._in_band(model)] = LeftOut.NONLINEAR
        self.reason[self.lit & self._moving(model)] = LeftOut.MOTION
        self.reason[fitted & (clipped | self._near_clipping(model))] = LeftOut.CLIPPED
        self.used = self.reason == LeftOut.USED
        self._blinded = blinded
        self._widen_errors(model)

    def fit(self, model: Model, which: Bools) -> None:
        """Fit these pixels by quasi-likelihood and sum their residuals. Their reasons stay."""
        self._fit(model, which, self.reason.copy())

    def refit_left_out(self, model: Model) -> None:
        """Bring the pixels that the exact fit did not move up to date with its `model`."""
        which, reason = ~self.used & (self.reason != LeftOut.MASKED), self.reason.copy()
        self._fit(model, which, reason)
        self.lit[which] = np.isin(reason[which], (LeftOut.USED, LeftOut.DIM))
        quiet = which & np.isin(self.reason, (LeftOut.DARK, LeftOut.DIM))
        self.reason[quiet] = np.where(self.lit[quiet], LeftOut.DIM, LeftOut.DARK)
        self._widen_errors(model)

    def checks(self, model: Model) -> PixelChecks:
        """The sums that the checks of the model need."""
        return PixelChecks(
            np.bincount(self.reason, minlength=len(LeftOut)).astype(float),
            int(self.lit.sum()),
            int(self.missing),
            self.sums[self.used, residuals.SAMPLES].sum(),
            self._lag(model)[self.used].sum(),
            self._field,
        )

    def peak(self, model: Model) -> Floats:
        """Each pixel's mean at the brighter end of the series, in photons."""
        rise = np.exp(np.abs(self.state[:, SLOPE]))
        top = self.state[:, AMPLITUDE] * rise * model.time.light.max()
        return np.asarray(top / model.gain + model.background)

    def follow(self, change: Floats) -> None:
        """Move the pixels that are used along with a `change` of ψ."""
        state = self.state[self.used]
        relative = state[:, AMPLITUDE_BY:SLOPE_BY] @ change / state[:, AMPLITUDE]
        self.state[self.used, AMPLITUDE] *= 1 + np.clip(relative, -0.6, 1.5)
        self.state[self.used, SLOPE] += np.clip(state[:, SLOPE_BY:] @ change, -0.5, 0.5)

    def _frame_sums(self, wanted: Bools) -> Floats:
        weights = wanted.astype(float)
        sums = np.stack([weights @ self.rows, np.full(self.rows.shape[1], weights.sum())])
        if np.isnan(sums).any():
            sums[:] = weights @ np.nan_to_num(self.rows), weights @ np.isfinite(self.rows)
        sums[0] -= sums[1] * (weights @ self.own_offset) / max(weights.sum(), 1)
        return sums

    def _fit(self, model: Model, which: Bools, reason: NDArray[np.uint8]) -> None:
        read = np.maximum(model.plateau_variance + self.own_variance, 0.0)
        shared = (model.plateau + self.own_offset, read, model.time, model.gain)
        floor = max(model.dark_level - model.plateau, 0.0)
        fit_decays(self.rows, self._weights, which, *shared, floor, model.decay, self.state, reason)
        which = which & (reason != LeftOut.MISSING)
        residuals.summarise(
            self.rows, self._weights, which, *shared, model.decay, self.state, self.sums
        )

    def _fit_without_spikes(self, model: Model, wanted: Bools) -> Bools:
        """Take out the worst sample and fit again, a few times: one spike distorts the rest."""
        spiked, again = np.zeros_like(wanted), wanted
        for turn in range(_MOST_SPIKES, -1, -1):
            self._fit(model, again, self.reason)
            frame = self.sums[:, residuals.SPIKE].astype(np.intp)
            again = again & (frame >= 0) & (self.sums[:, residuals.SAMPLES] > FEWEST_SAMPLES)
            if again.any():
                again &= ~self._moving(model)
            if not (turn and again.any()):
                break
            self.rows[again, frame[again]] = np.nan
            spiked |= again
        return spiked

    def _drop_saturated(self, model: Model) -> tuple[Bools, Bools]:
        """The pixels that saturate, and those that do so too often to be fitted without."""
        if model.digitiser.high == math.inf:
            return (np.zeros(len(self.rows), bool),) * 2
        saturated = self.rows >= model.digitiser.high
        count = saturated.sum(axis=1)
        blinded = self._too_few(~saturated)
        self.rows[saturated & ~blinded[:, None]] = np.nan
        return count > 0, blinded & (count > 0)

    def _refit_below_saturation(self, model: Model, which: Bools) -> None:
        """Near the limit only the low samples are left, so the fit decides which frames go."""
        if not (which.any() and model.time.step):  # a bin goes whole, which is margin enough
            return
        state, time = self.state[which], model.time
        signal = state[:, AMPLITUDE, None] * np.exp(state[:, SLOPE, None] * time.tau) * time.light
        noise = np.sqrt(model.gain * np.maximum(signal, 0) + model.plateau_variance)
        near = model.plateau + signal + _SELDOM_SATURATED * noise > model.digitiser.high
        rows = self.rows[which]
        near[self._too_few(~near & (rows == rows))] = False
        self.rows[which] = np.where(near, np.nan, rows)
        self._fit(model, which, self.reason)

    @staticmethod
    def _too_few(kept: Bools) -> Bools:
        """The pixels for which these samples cannot stand."""
        return np.asarray(kept.sum(axis=1) < max(2 * FEWEST_SAMPLES, kept.shape[1] // 5))

    def _near_clipping(self, model: Model) -> Bools:
        """By the fit, not the samples: keeping those that chanced not to clip would bias it."""
        near = np.zeros(len(self.rows), bool)
        for sign, code in zip((-1, 1), model.digitiser.limits, strict=True):
            if math.isfinite(code):
                signal = self._signal(sign)
                noise = np.sqrt(model.gain * np.maximum(signal, 0) + model.plateau_variance)
                near |= self.lit & (sign * (code - model.plateau - signal) < _NEAR_CLIPPING * noise)
        return near

    def _in_band(self, model: Model) -> Bools:
        if model.band is None:
            return np.zeros(len(self.rows), bool)
        low, high = (level - model.plateau for level in model.band)
        return (self._signal(1) > low) & (self._signal(-1) < high)

    def _signal(self, sign: int) -> Floats:
        """At the brighter end of the series, or with a `sign` of −1 at the dimmer."""
        return np.asarray(self.state[:, AMPLITUDE] * np.exp(sign * np.abs(self.state[:, SLOPE])))

    def _lag(self, model: Model) -> Floats:
        """Fitting a pixel's own values makes its residuals alternate a little."""
        samples = np.maximum(self.sums[:, residuals.SAMPLES], 1)
        return self.sums[:, residuals.LAG] + (2 - 4 / samples if model.decay else 1 - 1 / samples)

    def _moving(self, model: Model) -> Bools:
        lag, sums = self._lag(model), self.sums
        significant = lag > _BEYOND_CHANCE * np.sqrt(sums[:, residuals.SAMPLES])
        steady = np.minimum(_MOVING, 4 / np.sqrt(sums[:, residuals.SAMPLES] + 1))
        return significant & (lag > np.maximum(steady, _LEAST_MOVING) * sums[:, residuals.SQUARES])

    def _wild(self, model: Model) -> Bools:
        """Pixels with far more or far less noise than their level explains."""
        samples, squares, expected, kurtosis = self.sums[:, :4].T
        samples = np.maximum(samples, 3)
        freedom = samples - 1 - model.decay
        ratio = (squares + 1) / (expected * freedom / samples + 1)
        z = variance_score(ratio, freedom / (1 + 1.5 * kurtosis / samples))
        most = np.where(self.lit, _NOISY, _NOISY_IF_DARK)
        wild = (ratio > most) | (self.lit & (ratio < _QUIET))
        return np.asarray(wild & (np.abs(z) > _BEYOND_CHANCE))

    def _widen_errors(self, model: Model) -> None:
        """A pixel that breaks the model scatters more, and more slowly, than its noise."""
        broken = np.flatnonzero(self.reason >= LeftOut.CLIPPED)
        if len(broken):
            samples, squares = self.sums[broken, :2].T
            slow = np.clip(self._lag(model)[broken] / (squares + 1), 0, _SLOWEST)
            factor = np.maximum(squares / samples, 1) * (1 + slow) / (1 - slow)
            self.state[broken, VAR_AMPLITUDE : VAR_SLOPE + 1] *= factor[:, None]
            self.state[self._blinded, VAR_AMPLITUDE] = self.state[self._blinded, VAR_SLOPE] = np.inf


def examine(pilot: Sample, model: Model, frames: slice, job: Job) -> list[PixelBlock]:
    """The pilot fitted and checked under a model, in blocks."""
    pixels, series = len(pilot.indices), pilot.during(frames)
    blocks = math.ceil(series.size / BLOCK_SAMPLES) * 2 if 4 * series.size > BLOCK_SAMPLES else 1

    def block(part: slice) -> PixelBlock:
        wanted = np.ones(part.stop - part.start, bool)
        own = pilot.own_offset[part], pilot.own_variance[part]
        return PixelBlock(series[:, part], model, wanted, *own, residuals.COLUMNS)

    job.report(0.0)  # a chance to cancel
    return Job(job.workers).map(block, spans(pixels, math.ceil(pixels / blocks)))


def informative(blocks: Sequence[PixelBlock]) -> list[Bools]:
    """Which pixels show what all share: those used, unless a poor model makes most look wild."""
    sound = [block.lit & ~np.isin(block.reason, (LeftOut.DIM, LeftOut.CLIPPED)) for block in blocks]
    few = sum(block.used.sum() for block in blocks) < _MOSTLY_USED * sum(
        which.sum() for which in sound
    )
    return sound if few else [block.used for block in blocks]
