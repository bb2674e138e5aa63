"""A block of pixels under a model: their fits, and their reasons to be left out."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from photonfit.calibration.data.rows import as_rows
from photonfit.calibration.decay import residuals
from photonfit.calibration.decay.checks import PixelChecks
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
from photonfit.significance import chance_limit, variance_score

_BEYOND_CHANCE = chance_limit(1600)
"""In standard deviations, 5.5. A few pixels that fail by chance raise no finding, so this need not
grow with the size of the field."""
_NEAR_CLIPPING = 3.5
"""A pixel whose mean comes within this many standard deviations of a limit is left out."""
_SELDOM_SATURATED = 2.0
"""Standard deviations below the limit. Losing the samples above it moves a mean by 0.06 of one."""
_FRAMES_PER_SAMPLE = 5
"""A pixel that keeps fewer samples than one in so many frames shows too little of its decay."""
_MOST_SPIKES = 4
"""A pixel with more is unsteady, and was not just hit by cosmic rays."""
_MOVING = 0.25
_LEAST_MOVING = 0.02
"""The correlation of successive residuals that marks a pixel as moving, in a short series and in
the longest. Between them it is what chance hardly exceeds."""
_QUIET = 0.5
_NOISY = 1.5
_NOISY_IF_DARK = 2.5
"""The ratios to its expected variance beyond which a pixel is an outlier. A dark pixel is fitted as
constant, though its few photons may all come early."""
_KURTOSIS_WEIGHT = 1.5
"""Kurtosis raises the variance of a sum of squares by half its mean. It raises the far tail more,
so it is counted three times."""
_SLOWEST = 0.98
"""The largest correlation of successive residuals that errors are widened for: tenfold."""
_AMPLITUDE_FACTORS = (0.4, 2.5)
_LONGEST_SLOPE_STEP = 0.5
"""A pixel follows a change of ψ along a straight line, which holds no further than this."""


class PixelBlock:
    """The pixels of a (frames, pixels) block, fitted and checked under a model.

    `own_offset` and `own_variance` are each pixel's departures from the model's values. For a
    block of bins, `samples` counts the frames in each, if that differs between the pixels.

    Attributes
    ----------
    rows
        The samples as (pixels, frames). Those that are missing, saturated or spikes are NaN.
    state, sums
        Each pixel's fit and the sums of its residuals. The modules `state` and `residuals` name
        their columns.
    reason
        Why each pixel is left out, as a value of `LeftOut`.
    lit, used
        The pixels that show light, and those that count toward the detector values.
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
        self.rows = as_rows(block)
        model.digitiser.restore(self.rows)
        self.own_offset = own_offset
        self.own_variance = own_variance
        self._weights = model.time.weight[None] if samples is None else as_rows(samples)
        self.state = np.full((len(wanted), COLUMNS), np.nan)
        self.sums = np.zeros((len(wanted), sums))
        self.reason = np.full(len(wanted), LeftOut.MASKED, np.uint8)

        # These describe the recording, so they come before any sample is taken out.
        self.missing = self._count_missing(block.dtype, model, wanted)
        self._field = self._frame_sums(wanted)

        saturates, self._mostly_saturated = self._drop_saturated(model)
        has_spikes = self._fit_without_spikes(model, wanted)
        self._refit_below_saturation(model, wanted & saturates & ~self._mostly_saturated)
        self.lit = _shows_light(self.reason)
        self._leave_out(model, has_spikes, saturates)
        self.used = self.reason == LeftOut.USED
        self._widen_errors(model)

    def fit(self, model: Model, which: Bools) -> None:
        """Fit these pixels by quasi-likelihood and sum their residuals. Their reasons stay."""
        self._fit(model, which, self.reason.copy())

    def refit_left_out(self, model: Model) -> None:
        """Bring the pixels that the exact fit did not move up to date with its `model`."""
        which = ~self.used & (self.reason != LeftOut.MASKED)
        reason = self.reason.copy()
        self._fit(model, which, reason)
        self.lit[which] = _shows_light(reason[which])
        faint = which & np.isin(self.reason, (LeftOut.DARK, LeftOut.DIM))
        self.reason[faint] = np.where(self.lit[faint], LeftOut.DIM, LeftOut.DARK)
        self._widen_errors(model)

    def checks(self, model: Model) -> PixelChecks:
        """Return the sums that the diagnostics need."""
        return PixelChecks(
            reasons=np.bincount(self.reason, minlength=len(LeftOut)).astype(float),
            lit=int(self.lit.sum()),
            missing=self.missing,
            samples=self.sums[self.used, residuals.SAMPLES].sum(),
            lag=self._lag(model)[self.used].sum(),
            field=self._field,
        )

    def peak(self, model: Model) -> Floats:
        """Return each pixel's mean at the brighter end of the series, in photons."""
        signal = self._brightest_signal() * model.time.light.max()
        return np.asarray(signal / model.gain + model.background)

    def follow(self, change: Floats) -> None:
        """Move the pixels that are used along with a `change` of ψ."""
        state = self.state[self.used]
        factor = 1 + state[:, AMPLITUDE_BY:SLOPE_BY] @ change / state[:, AMPLITUDE]
        step = state[:, SLOPE_BY:] @ change
        self.state[self.used, AMPLITUDE] *= np.clip(factor, *_AMPLITUDE_FACTORS)
        self.state[self.used, SLOPE] += np.clip(step, -_LONGEST_SLOPE_STEP, _LONGEST_SLOPE_STEP)

    def _count_missing(self, stored_as: np.dtype[Any], model: Model, wanted: Bools) -> int:
        """Return the number of missing samples. Short integers without padding can have none."""
        is_short_integer = stored_as.itemsize <= 2 and stored_as.kind != "f"
        if is_short_integer and math.isnan(model.digitiser.padding):
            return 0
        return int(np.isnan(self.rows)[wanted].sum())

    def _frame_sums(self, wanted: Bools) -> Floats:
        """Return each frame's sum without the pixels' own offsets, and its number of samples."""
        weights = wanted.astype(float)
        sums = weights @ self.rows
        samples = np.full(len(sums), weights.sum())
        if np.isnan(sums).any():
            sums = weights @ np.nan_to_num(self.rows)
            samples = weights @ np.isfinite(self.rows)
        sums -= samples * (weights @ self.own_offset) / max(weights.sum(), 1)
        return np.stack([sums, samples])

    # Fitting

    def _fit(self, model: Model, which: Bools, reason: NDArray[np.uint8]) -> None:
        """Fit these pixels, sum their residuals, and write to `reason` how much light they show."""
        plateau = model.plateau + self.own_offset
        variance = np.maximum(model.plateau_variance + self.own_variance, 0.0)
        dark_signal = max(model.dark_level - model.plateau, 0.0)
        shared = (plateau, variance, model.time, model.gain)
        fit_decays(
            self.rows, self._weights, which, *shared, dark_signal, model.decay, self.state, reason
        )
        fitted = which & (reason != LeftOut.MISSING)
        tails = residuals.Tails.of(model)
        residuals.summarise(
            self.rows, self._weights, fitted, *shared, model.decay, tails, self.state, self.sums
        )

    def _fit_without_spikes(self, model: Model, wanted: Bools) -> Bools:
        """Fit the pixels, and return those that had spikes.

        One spike distorts the other residuals, so only the worst is taken out before the next fit.
        """
        self._fit(model, wanted, self.reason)
        has_spikes = np.zeros_like(wanted)
        again = wanted
        for _ in range(_MOST_SPIKES):
            frame = self.sums[:, residuals.SPIKE].astype(np.intp)
            again = again & (frame >= 0) & (self.sums[:, residuals.SAMPLES] > FEWEST_SAMPLES)
            if again.any():
                again &= ~self._moves(model)
            if not again.any():
                break
            self.rows[again, frame[again]] = np.nan
            has_spikes |= again
            self._fit(model, again, self.reason)
        return has_spikes

    def _drop_saturated(self, model: Model) -> tuple[Bools, Bools]:
        """Take out saturated samples. Return the pixels with any, and those with too many."""
        if model.digitiser.high == math.inf:
            none = np.zeros(len(self.rows), bool)
            return none, none
        is_saturated = self.rows >= model.digitiser.high
        saturates = np.asarray(is_saturated.any(axis=1))
        mostly = saturates & _too_few(~is_saturated)
        self.rows[is_saturated & ~mostly[:, None]] = np.nan
        return saturates, mostly

    def _refit_below_saturation(self, model: Model, which: Bools) -> None:
        """Fit these pixels again, without the frames in which their fit is near saturation.

        Only the low samples of those frames are left, and they would pull the fit down.
        """
        time = model.time
        is_binned = not time.step  # a bin is dropped whole, which is margin enough
        if is_binned or not which.any():
            return
        state = self.state[which]
        rows = self.rows[which]
        signal = state[:, AMPLITUDE, None] * np.exp(state[:, SLOPE, None] * time.tau) * time.light
        highest = model.plateau + signal + _SELDOM_SATURATED * _noise(signal, model)
        is_near = highest > model.digitiser.high
        is_near[_too_few(~is_near & ~np.isnan(rows))] = False
        self.rows[which] = np.where(is_near, np.nan, rows)
        self._fit(model, which, self.reason)

    # Checking

    def _leave_out(self, model: Model, has_spikes: Bools, saturates: Bools) -> None:
        """Give a reason to each pixel that fails a check. Later ones explain earlier ones."""
        fitted = self.lit | (self.reason == LeftOut.DARK)
        self.reason[fitted & (has_spikes | self._has_other_noise(model))] = LeftOut.OUTLIER
        self.reason[self.lit & ~has_spikes & self._is_nonlinear(model)] = LeftOut.NONLINEAR
        self.reason[self.lit & self._moves(model)] = LeftOut.MOTION
        self.reason[fitted & (saturates | self._is_near_clipping(model))] = LeftOut.CLIPPED

    def _has_other_noise(self, model: Model) -> Bools:
        """Return the pixels with far more or far less noise than their level explains."""
        samples = np.maximum(self.sums[:, residuals.SAMPLES], 3)
        freedom = samples - (2 if model.decay else 1)
        expected = self.sums[:, residuals.EXPECTED] * freedom / samples
        # Adding one to both keeps a pixel without any noise from dividing zero by zero.
        ratio = (self.sums[:, residuals.SQUARES] + 1) / (expected + 1)
        kurtosis = self.sums[:, residuals.KURTOSIS] / samples
        score = variance_score(ratio, freedom / (1 + _KURTOSIS_WEIGHT * kurtosis))

        is_noisy = ratio > np.where(self.lit, _NOISY, _NOISY_IF_DARK)
        is_quiet = self.lit & (ratio < _QUIET)
        return np.asarray((is_noisy | is_quiet) & (np.abs(score) > _BEYOND_CHANCE))

    def _is_nonlinear(self, model: Model) -> Bools:
        """Return the pixels that pass through levels whose variance does not follow the model."""
        if model.band is None:
            return np.zeros(len(self.rows), bool)
        low, high = (level - model.plateau for level in model.band)
        return (self._brightest_signal() > low) & (self._dimmest_signal() < high)

    def _moves(self, model: Model) -> Bools:
        """Return the pixels whose successive residuals are clearly correlated."""
        lag = self._lag(model)
        samples = self.sums[:, residuals.SAMPLES]
        is_clear = lag > _BEYOND_CHANCE * np.sqrt(samples)
        # A noisy pixel has a larger lag by chance, so it is also compared with its own squares.
        correlation = np.clip(chance_limit() / np.sqrt(samples + 1), _LEAST_MOVING, _MOVING)
        return np.asarray(is_clear & (lag > correlation * self.sums[:, residuals.SQUARES]))

    def _is_near_clipping(self, model: Model) -> Bools:
        """Return the lit pixels whose fit comes near a limit of the digitiser.

        Their samples cannot decide this: keeping those that chanced not to clip would be a bias.
        """
        low, high = model.digitiser.limits
        is_near = np.zeros(len(self.rows), bool)
        if math.isfinite(low):
            signal = self._dimmest_signal()
            is_near |= model.plateau + signal - low < _NEAR_CLIPPING * _noise(signal, model)
        if math.isfinite(high):
            signal = self._brightest_signal()
            is_near |= high - model.plateau - signal < _NEAR_CLIPPING * _noise(signal, model)
        return self.lit & is_near

    def _widen_errors(self, model: Model) -> None:
        """Widen the errors of pixels that break the model, by their scatter and its slowness."""
        broken = np.flatnonzero(self.reason >= LeftOut.CLIPPED)
        if len(broken) == 0:
            return
        squares = self.sums[broken, residuals.SQUARES]
        dispersion = np.maximum(squares / self.sums[broken, residuals.SAMPLES], 1)
        correlation = np.clip(self._lag(model)[broken] / (squares + 1), 0, _SLOWEST)
        factor = dispersion * (1 + correlation) / (1 - correlation)
        self.state[broken, VAR_AMPLITUDE : VAR_SLOPE + 1] *= factor[:, None]
        self.state[self._mostly_saturated, VAR_AMPLITUDE] = np.inf
        self.state[self._mostly_saturated, VAR_SLOPE] = np.inf

    def _lag(self, model: Model) -> Floats:
        """Return the sums of products of successive residuals, which are zero on average.

        Fitting a pixel's own values makes its residuals alternate a little, and that is undone.
        """
        samples = np.maximum(self.sums[:, residuals.SAMPLES], 1)
        own_values = 2 if model.decay else 1
        return self.sums[:, residuals.LAG] + own_values * (1 - own_values / samples)

    def _brightest_signal(self) -> Floats:
        """Return each pixel's signal at the brighter end of the series, in ADU."""
        return np.asarray(self.state[:, AMPLITUDE] * np.exp(np.abs(self.state[:, SLOPE])))

    def _dimmest_signal(self) -> Floats:
        """Return each pixel's signal at the dimmer end of the series, in ADU."""
        return np.asarray(self.state[:, AMPLITUDE] * np.exp(-np.abs(self.state[:, SLOPE])))


def _shows_light(reason: NDArray[np.uint8]) -> Bools:
    """Return the pixels in which `fit_decays` has found light."""
    return np.asarray((reason == LeftOut.USED) | (reason == LeftOut.DIM))


def _noise(signal: Floats, model: Model) -> Floats:
    """Return the standard deviation of samples with this signal above the plateau, in ADU."""
    return np.asarray(np.sqrt(model.gain * np.maximum(signal, 0) + model.plateau_variance))


def _too_few(kept: Bools) -> Bools:
    """Return the pixels that cannot be fitted to these (pixels, frames) samples alone."""
    fewest = max(2 * FEWEST_SAMPLES, kept.shape[1] // _FRAMES_PER_SAMPLE)
    return np.asarray(kept.sum(axis=1) < fewest)
