"""A block of pixels under a model: their fits, their reasons to be left out and their sums."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from photonfit.calibration import information, likelihood, residuals
from photonfit.calibration.codes import restore_tail
from photonfit.calibration.decays import BRIGHT_ENOUGH, FEWEST_SAMPLES, fit_decays
from photonfit.calibration.model import MOST_PHOTONS, Model
from photonfit.calibration.recording import as_rows
from photonfit.calibration.result import LeftOut
from photonfit.calibration.state import (
    AMPLITUDE,
    AMPLITUDE_BY,
    COLUMNS,
    SLOPE,
    SLOPE_BY,
    VAR_AMPLITUDE,
    VAR_SLOPE,
)
from photonfit.calibration.tally import Tally
from photonfit.inputs import Bools, Floats


class Pixels:
    """The pixels of a (frames, pixels) block, fitted and checked under a model.

    `shift` and `extra` are each pixel's departure from the model's offset and read variance.
    """

    def __init__(
        self, block: NDArray[Any], model: Model, wanted: Bools, shift: Floats, extra: Floats
    ) -> None:
        self.rows, self.shift, self.extra = as_rows(block), shift, extra
        self.state = np.full((len(wanted), COLUMNS), np.nan)
        self.sums = np.zeros((len(wanted), residuals.COLUMNS))
        self.reason = np.full(len(wanted), LeftOut.MASKED, np.uint8)
        self.missing = (
            np.isnan(self.rows)[wanted].sum()
            if block.dtype.itemsize > 2 or block.dtype.kind == "f"
            else 0
        )
        if model.depth:
            restore_tail(self.rows, model.low, model.depth)
        clipped, blinded = self._drop_saturated(model)
        spiked = self._fit_without_spikes(model, wanted)
        self.lit = (self.reason == LeftOut.USED) | (self.reason == LeftOut.DIM)
        fitted = self.lit | (self.reason == LeftOut.DARK)
        self.reason[fitted & (spiked | self._wild(model))] = LeftOut.OUTLIER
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

    def checks(self, model: Model) -> Tally:
        """The sums that the checks of the model need."""
        sums = self.sums[self.used]
        total = np.einsum("sj->j", sums)
        return Tally(
            reasons=np.bincount(self.reason, minlength=len(LeftOut)).astype(float),
            lit=int(self.lit.sum()),
            missing=int(self.missing),
            samples=total[residuals.SAMPLES],
            lag=self._lag(model)[self.used].sum(),
            skew=total[residuals.SKEW],
            bend_score=total[residuals.BEND_SCORE],
            bend_information=total[residuals.BEND_INFORMATION],
            bend_scatter=_scatter(sums[:, residuals.BEND_SCORE]),
        )

    def tally(self, model: Model, tolerance: float | None = None, *, select: bool = False) -> Tally:
        """The checks and the information; with a `tolerance`, also the exact likelihood, after
        moving the pixels to their optimum.

        With `select`, pixels that then prove too dim are left out. This must be judged on the
        exact fit: any other estimate shares noise with the score of the offset, and would bias it.
        """
        photons = self.peak(model)
        which = self.used & (photons < MOST_PHOTONS)
        terms, informed = np.zeros((len(which), likelihood.COLUMNS)), np.zeros(information.SUMS)
        if which.any():
            table, per_sample = model.tables(float(photons[which].max()))
            if tolerance is not None:
                shared = (model.time, table, model.psi, model.decay, tolerance)
                likelihood.evaluate(self.rows, which, self.shift, *shared, self.state, terms)
            gaps = self.sums[:, residuals.SAMPLES] < model.time.weight.sum()
            settings = (model.time, per_sample, model.gain, model.decay, select * BRIGHT_ENOUGH)
            information.inform(self.rows, which, gaps, *settings, self.state, informed)
        if select and (dim := self.used & ~which).any():
            self.used, self.reason[dim], terms[dim] = which, LeftOut.DIM, 0.0
        scatter = _scatter(terms[:, likelihood.SCORE])
        exact = np.einsum("sj->j", terms)
        return replace(self.checks(model), exact=exact, score_scatter=scatter, information=informed)

    def peak(self, model: Model) -> Floats:
        """Each pixel's mean at the brighter end of the series, in photons."""
        rise = np.exp(np.abs(self.state[:, SLOPE]))
        return np.asarray(self.state[:, AMPLITUDE] * rise / model.gain)

    def follow(self, change: Floats) -> None:
        """Move the pixels that are used along with a `change` of the detector values."""
        state = self.state[self.used]
        relative = state[:, AMPLITUDE_BY:SLOPE_BY] @ change / state[:, AMPLITUDE]
        self.state[self.used, AMPLITUDE] *= 1 + np.clip(relative, -0.6, 1.5)
        self.state[self.used, SLOPE] += np.clip(state[:, SLOPE_BY:] @ change, -0.5, 0.5)

    def _fit(self, model: Model, which: Bools, reason: NDArray[np.uint8]) -> None:
        offset, read = model.offset + self.shift, np.maximum(model.variance + self.extra, 0.0)
        shared = (offset, read, model.time, model.gain)
        floor = max(model.dark_level - model.offset, 0.0)
        fit_decays(self.rows, which, *shared, floor, model.decay, self.state, reason)
        which = which & (reason != LeftOut.MISSING)
        residuals.summarise(self.rows, which, *shared, model.decay, self.state, self.sums)

    def _fit_without_spikes(self, model: Model, wanted: Bools) -> Bools:
        """Take out the worst sample and fit again, a few times: one spike distorts the rest."""
        spiked, again = np.zeros_like(wanted), wanted
        for turn in range(4, -1, -1):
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
        if model.high == math.inf:
            return (np.zeros(len(self.rows), bool),) * 2
        saturated = self.rows >= model.high
        count = saturated.sum(axis=1)
        frames = self.rows.shape[1]
        blinded = frames - count < max(2 * FEWEST_SAMPLES, frames // 5)
        self.rows[saturated & ~blinded[:, None]] = np.nan
        return count > 0, blinded & (count > 0)

    def _near_clipping(self, model: Model) -> Bools:
        """By the fit, not the samples: keeping those that chanced not to clip would bias it."""
        near = np.zeros(len(self.rows), bool)
        for sign, code in ((1, model.high), (-1, model.low)):
            if math.isfinite(code) and not (sign < 0 and model.depth):
                signal = self.state[:, AMPLITUDE] * np.exp(sign * np.abs(self.state[:, SLOPE]))
                noise = np.sqrt(model.gain * np.maximum(signal, 0) + model.variance)
                near |= self.lit & (sign * (code - model.offset - signal) < 3.5 * noise)
        return near

    def _lag(self, model: Model) -> Floats:
        """Fitting a pixel's own values makes its residuals alternate a little."""
        samples = np.maximum(self.sums[:, residuals.SAMPLES], 1)
        return self.sums[:, residuals.LAG] + (2 - 4 / samples if model.decay else 1 - 1 / samples)

    def _moving(self, model: Model) -> Bools:
        lag, sums = self._lag(model), self.sums
        significant = lag > 5.5 * np.sqrt(sums[:, residuals.SAMPLES])
        steady = np.minimum(0.25, 4 / np.sqrt(sums[:, residuals.SAMPLES] + 1))
        return significant & (lag > np.maximum(steady, 0.02) * sums[:, residuals.SQUARES])

    def _wild(self, model: Model) -> Bools:
        """Pixels with far more or far less noise than their level explains."""
        samples, squares, expected, kurtosis = self.sums[:, :4].T
        samples = np.maximum(samples, 3)
        freedom = samples - 1 - model.decay
        ratio = (squares + 1) / (expected * freedom / samples + 1)
        z = residuals.excess(ratio, freedom / (1 + 1.5 * kurtosis / samples))
        # A dark pixel is fitted as constant, though its few photons may all come early.
        most = np.where(self.lit, 1.5, 2.5)
        wild: Bools = ((z > 5.5) & (ratio > most)) | (self.lit & (z < -5.5) & (ratio < 0.5))
        return wild

    def _widen_errors(self, model: Model) -> None:
        """A pixel that breaks the model scatters more, and more slowly, than its noise."""
        broken = np.flatnonzero(self.reason >= LeftOut.CLIPPED)
        if len(broken):
            samples, squares = self.sums[broken, :2].T
            slow = np.clip(self._lag(model)[broken] / (squares + 1), 0, 0.98)
            factor = np.maximum(squares / samples, 1) * (1 + slow) / (1 - slow)
            self.state[broken, VAR_AMPLITUDE : VAR_SLOPE + 1] *= factor[:, None]
            self.state[self._blinded, VAR_AMPLITUDE] = self.state[self._blinded, VAR_SLOPE] = np.inf


def _scatter(scores: Floats) -> Floats:
    # Not a matrix product: the BLAS would start threads of its own beside ours.
    columns = np.ascontiguousarray(scores.T)
    return np.asarray(np.einsum("is,js->ij", columns, columns))
