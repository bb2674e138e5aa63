"""A first look at a sample of the pixels: which model suits the recording, and roughly how."""

import math
from dataclasses import replace

import numpy as np

from photonfit.blocks import Job
from photonfit.calibration.checks import slow_share
from photonfit.calibration.codes import find_codes, find_peaks, restore_tail
from photonfit.calibration.decays import FEWEST_SAMPLES
from photonfit.calibration.frames import (
    Shared,
    add_frame_sums,
    neighbour_correlation,
    shared_factor,
    steady_frames,
    time_smoothing,
)
from photonfit.calibration.initialise import project
from photonfit.calibration.model import Model
from photonfit.calibration.pixels import Pixels
from photonfit.calibration.recording import LARGEST_VALUE, as_rows
from photonfit.calibration.request import Request
from photonfit.calibration.residuals import excess
from photonfit.calibration.response import Response, around
from photonfit.calibration.result import LeftOut
from photonfit.calibration.sample import Sample
from photonfit.calibration.state import SLOPE, VAR_SLOPE
from photonfit.calibration.tally import Tally
from photonfit.calibration.timeline import Timeline
from photonfit.errors import InputError
from photonfit.estimate import Estimate
from photonfit.inputs import Bools, Floats

MATTERS = 0.005
"""The share of the variance from which a departure from the model can move the gain."""


class Survey:
    """What the pilot pixels show. `model` and `blocks` are the start of the exact fit."""

    def __init__(self, sample: Sample, request: Request, job: Job) -> None:
        self.sample, self.request, self._job = sample, request, job
        self.pilot = sample if request.plain_em else sample.pilot()
        self.rows = as_rows(self.pilot.series)
        varying = _varying(self.rows)
        self.frames_used = steady_frames(varying)
        if self.frames_used.sum() < FEWEST_SAMPLES:
            raise InputError(
                f"Too few frames: only {self.frames_used.sum()} hold finite values, and at least "
                f"{FEWEST_SAMPLES} are needed."
            )
        first, last = np.flatnonzero(self.frames_used)[[0, -1]]
        self.span = slice(int(first), int(last) + 1)
        self.unlit_frames, self.unlit = _unlit(varying, self.frames_used)
        steady = self._steady(varying)
        values = np.sort(steady, axis=None)
        self._values = values[: np.searchsorted(values, np.inf)]
        self.codes = find_codes(self._values)
        self.smoothing = time_smoothing(steady[:: len(steady) // 1000 + 1, :100])
        strides = {1, request.mask.shape[-1]}
        self.correlations = [
            neighbour_correlation(*sample.neighbours(stride, self.span))
            for stride in sorted(strides)
        ]
        job.report(0.2)
        self._measure_response()
        job.report(
            0.5, {"gain": self.response.line.gain} if self.response.line.determined else None
        )
        self._choose_model()

    @property
    def tally(self) -> Tally:
        """The sums of the checks over the pilot."""
        return Tally.of(block.checks(self.model) for block in self.blocks)

    def examine(self, model: Model) -> None:
        """Make `model` the current one, and fit and check the pilot anew."""
        self.model, self.blocks = model, self.pilot.examine(model, self.span, self._job)
        self._job.report(0.0)  # a chance to cancel

    def widen(self) -> None:
        """Measure the response on the whole sample, for when it is to give the result."""
        if self.pilot is not self.sample:
            self.response = self._respond(self.sample, as_rows(self.sample.series))

    def working_model(self, offset: float | None = None) -> Model:
        """The current model with the detector values of the response."""
        line, known = self.response.line, self.request.known
        if self.zero_code is not None:
            return replace(self.model, gain=self.codes.step, offset=self.zero_code, variance=0.0)
        if known.offset is not None:
            offset = known.offset
        elif known.variance is not None:
            offset = line.zero + known.variance / line.gain
        elif offset is None:
            offset = self.response.likely_offset
        variance = max(float(line.at(offset)), 0.0) if known.variance is None else known.variance
        return replace(self.model, gain=line.gain, offset=offset, variance=variance)

    def _steady(self, rows: Floats) -> Floats:
        used = self.frames_used[self.span]
        return np.ascontiguousarray(
            rows[:, self.span] if used.all() else np.where(used, rows[:, self.span], np.nan)
        )

    def _respond(self, sample: Sample, rows: Floats) -> Response:
        rows, codes = self._steady(rows), self.codes
        if codes.low > -math.inf and codes.depth:
            restore_tail(rows := rows.copy(), codes.low, codes.depth)
            codes = replace(codes, low=-math.inf)
        return Response.of(rows, sample.shift, sample.extra, codes, self.request.known, self.unlit)

    def _measure_response(self) -> None:
        """The zeros of a photon counter look like clipping, so they are first taken as data."""
        known, codes = self.request.known, self.codes
        self.codes = replace(codes, low=-math.inf) if codes.step else codes
        self.response = self._respond(self.pilot, self.rows)
        self.zero_code = self.response.counts_photons(codes)
        if self.zero_code is not None:
            given = (known.gain, known.offset, known.variance)
            ideal = (codes.step, self.zero_code, 0.0)
            if any(
                a is not None and abs(a - b) > 0.1 * codes.step
                for a, b in zip(given, ideal, strict=True)
            ):
                self.zero_code = None
        if self.zero_code is None and self.codes != codes:
            self.codes = codes
            self.response = self._respond(self.pilot, self.rows)

    def _choose_model(self) -> None:
        response, codes, known = self.response, self.codes, self.request.known
        self.model = Model(
            1.0,
            0.0,
            0.0,
            Timeline.of(self.frames_used[self.span]),
            decay=self.request.decay is not False,
            low=codes.low,
            high=codes.high,
            depth=codes.depth if codes.low > -math.inf else 0.0,
            table_rows=max(self.rows.size // 4, 2**13),
        )
        self.offset_is_free = known.offset is None and known.variance is None
        if response.background is not None and known.offset is None and self.zero_code is None:
            self.model = replace(self.model, dark_level=response.background + response.pattern)
        self.examine(self.working_model())
        if self.request.decay is None and not _decays(self.blocks, self.model):
            self.examine(replace(self.model, decay=False))

        self.offset_error = math.inf
        if self.offset_is_free and self.model.decay and response.line.determined:
            # A far start makes bright pixels look unsteady, and those that remain are a biased few.
            for _ in range(4):
                before, unsteady = self.model.offset, self.tally.reasons[LeftOut.MOTION]
                self._fit_offset()
                if not (unsteady and abs(self.model.offset - before) > self.offset_error):
                    break
            if response.background is not None and slow_share(self.tally):
                # Pixels that bleach to nothing pass for a background a little above the offset.
                below = (response.line.zero + response.background) / 2
                self.examine(replace(self.working_model(below), dark_level=response.background))
                self._fit_offset()
        self.shared = self._shared()
        if self.flickers or self.trends:
            self._absorb_shared_factor()
        self.peaks = None
        if self.zero_code is None and response.line.determined and known.shift is None:
            line = response.line
            self.peaks = find_peaks(self._values, codes, line.gain, line.gain_error, line.zero)
        photons = np.concatenate([block.peak(self.model)[block.used] for block in self.blocks])
        self.model = replace(self.model, photons=1.3 * float(photons.max(initial=1.0)))

    def _fit_offset(self) -> None:
        """From the curvature of the decays."""
        response = self.response
        if self.zero_code is not None and self.codes.reach(self.zero_code):
            return
        low = min(response.lowest_offset, response.darkest)
        offset, self.offset_error = project(
            self.blocks, self.model, low, response.darkest, self._job
        )
        if self.zero_code is not None:
            # A camera whose offset happens to equal σ²/α has the same variance as a counter.
            if offset - self.zero_code < 4 * self.offset_error + self.codes.step:
                self.examine(self.model)
                return
            self.zero_code = None
        if self.offset_error > (response.darkest - low) / 2:
            self.examine(self.working_model())
            return
        dark_level = self.model.dark_level
        # Clipping that is not restored lifts a background above the offset.
        if self.codes.low == -math.inf or self.model.depth:
            dark_level = min(dark_level, offset + 3 * self.offset_error + response.pattern)
        self.examine(replace(self.working_model(offset), dark_level=dark_level))

    @property
    def flickers(self) -> bool:
        """Whether the light changes from frame to frame by enough to matter."""
        return self.shared.flicker**2 * self.shared.photons > MATTERS

    @property
    def trends(self) -> bool:
        """Whether the decays share a slow departure from their exponentials that matters."""
        return self.shared.trend**2 * self.shared.photons > MATTERS / 5 or self.shared.trend > 0.004

    def _shared(self) -> Shared:
        model, tally = self.model, self.tally
        sums = np.zeros((3, len(model.time.tau)))
        # Strong flicker or a wrong decay makes most pixels look unsteady.
        few = tally.used < 0.7 * (tally.lit - tally.reasons[[LeftOut.DIM, LeftOut.CLIPPED]].sum())
        for block in self.blocks:
            which = block.lit & (block.reason != LeftOut.CLIPPED) if few else block.used
            noise = (model.time, model.gain, model.variance)
            add_frame_sums(block.rows, which, model.offset + block.shift, *noise, block.state, sums)
        return shared_factor(sums, model.time, model.decay)

    def _absorb_shared_factor(self) -> None:
        """Make the factor part of the model, so that it is not mistaken for motion."""
        self.offset_error = math.inf
        if self.response.background is not None and self.zero_code is None:
            self.model = replace(
                self.model, dark_level=self.response.background + self.response.pattern
            )
        self.examine(self.working_model())
        for _ in range(3):
            time = self.model.time
            light = time.light * self._shared().factor
            self.examine(replace(self.model, time=time._replace(light=light)))


def _varying(rows: Floats) -> Floats:
    """The rows that change over time."""
    low, high = np.fmin.reduce(rows, axis=1), np.fmax.reduce(rows, axis=1)
    if np.isnan(low).all():
        raise InputError(
            f"The stack holds no finite values: all are NaN, infinite or beyond {LARGEST_VALUE:g}."
        )
    if not (varies := high > low).any():
        raise InputError(
            f"The stack is constant: no pixel changes over time (values {np.nanmin(low):g} to "
            f"{np.nanmax(high):g}), so there is no noise to measure. Give the raw recording, and "
            "check the time axis."
        )
    return rows if varies.all() else rows[varies]


def _unlit(rows: Floats, used: Bools) -> tuple[Bools, Estimate | None]:
    """The frames that show nothing of the specimen, and their level."""
    unlit = np.zeros(len(used), bool)
    rows = rows[~np.isnan(rows[:, used]).any(axis=1)] if not used.all() else rows[:0]
    if len(rows) < 8:
        return unlit, None
    picture = rows[:, used].mean(axis=1)
    level, spread = rows.mean(axis=0), rows.std(axis=0)
    contrast = picture - picture.mean()
    likeness = np.einsum("s,st->t", contrast, rows) / (np.sum(contrast**2) + 1e-300)
    chance = 4 * spread / (np.linalg.norm(contrast) + 1e-150)
    unlit = ~used & (likeness < 0.01 + chance) & (level < level[used].min())
    # A frame of zeros was lost, and one with as much contrast shows a specimen that has moved.
    unlit &= (spread > 0) & (spread < 0.9 * spread[used].max())
    if not unlit.any():
        return unlit, None
    noise = float(spread[unlit].mean())
    error = math.hypot(level[unlit].std(), noise / math.sqrt(len(rows))) / math.sqrt(unlit.sum())
    return unlit, around(level[unlit].mean(), 1.5 * error + 0.02 * noise)


def _decays(blocks: list[Pixels], model: Model) -> bool:
    """Whether the rates differ from zero, together or each in its own way, by enough to matter."""
    state = np.concatenate([block.state[block.lit] for block in blocks])
    state = state[np.isfinite(state[:, VAR_SLOPE])]
    if len(state) == 0:
        return True
    slope, weight = state[:, SLOPE], 1 / state[:, VAR_SLOPE]
    together = np.sum(weight * slope) ** 2 / weight.sum()
    squares = np.minimum(weight * slope**2, 100.0)
    apart = excess(squares.mean(), len(slope)) > 4
    if not (together > 14 or apart):
        return False
    signal = max(together, np.sum(weight * slope**2) - len(slope))
    share = signal / (len(slope) * len(model.time.tau))
    return bool(share > MATTERS / 2 or math.sqrt(signal / weight.sum()) > 0.005)
