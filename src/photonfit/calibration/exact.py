"""The exact likelihood fit: converged on the pilot, then finished in a pass over all pixels."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from photonfit.blocks import Job
from photonfit.calibration import information, likelihood, solver
from photonfit.calibration.initialise import moment_estimates
from photonfit.calibration.maps import Fitted
from photonfit.calibration.pixels import Model, Pixels, Tally
from photonfit.calibration.recording import Indices, Recording, Region
from photonfit.calibration.request import Request
from photonfit.calibration.solver import Problem, Solution
from photonfit.calibration.survey import Survey
from photonfit.inputs import Bools, Floats


@dataclass(frozen=True)
class Fit:
    """All pixels under `model`, and the detector values that they lead to."""

    model: Model
    tally: Tally
    parts: Callable[[], Iterator[tuple[Region | tuple[Indices, ...], Fitted]]]
    psi: Floats
    log_likelihood: float
    converged: bool = True


def sweep(recording: Recording, survey: Survey, model: Model, exact: bool, job: Job) -> Fit:
    """One pass over the stack. Unless `exact`, the maps are by quasi-likelihood."""
    request = replace(survey.request, data=None)  # workers get their blocks, not the stack
    scored = model
    if survey.zero_code is not None:
        # Peaks this narrow do not overlap: the density is the Poisson probability times a constant.
        scored = replace(model, variance=(model.gain / 8) ** 2)
    if not exact and not scored.tractable:
        scored, tolerance = None, None  # type: ignore[assignment]
    elif exact:
        tolerance = 0.01
    else:
        tolerance = math.inf if scored.tables(scored.photons)[0].complete else None
    done = recording.sweep(
        partial(_block, request, survey.span, model, scored, tolerance, exact), job
    )
    tally = Tally.of(done.summaries)
    total = tally.exact[likelihood.LOG_LIKELIHOOD] if tolerance and tally.used else math.nan
    if survey.zero_code is not None:
        total += 0.5 * tally.samples * math.log(2 * math.pi * (model.gain / 8) ** 2)
    return Fit(model, tally, done.kept, model.psi, float(total))


def _block(
    request: Request,
    frames: slice,
    model: Model,
    scored: Model | None,
    tolerance: float | None,
    exact: bool,
    region: Region,
    block: NDArray[Any],
) -> tuple[Tally, Fitted]:
    block = block[frames]
    pixels = Pixels(block.reshape(len(block), -1), model, *request.pixel_values(region))
    state = pixels.state if exact else pixels.state.copy()
    return pixels.tally(scored, tolerance), (state, pixels.reason, pixels.lit)


def published_start(survey: Survey, job: Job) -> Model:
    """The survey's model with the detector values of least squares and moments."""
    blocks = [block for block in survey.blocks if block.used.any()]
    if not blocks:
        return survey.model
    rows = np.concatenate([(block.rows - block.shift[:, None])[block.used] for block in blocks])
    state = np.concatenate([block.state[block.used] for block in blocks])
    request, response = survey.request, survey.response
    psi = moment_estimates(rows, state, survey.model, request.known.free, request.init, job)
    if request.known.offset is None:
        offset = min(max(psi[1], response.lowest_offset), response.highest_offset)
        psi += np.array([0, 1, psi[0] * request.known.free[2]]) * (offset - psi[1])
    psi[2] = max(psi[2], 0.0)
    return survey.model.at(psi) if np.isfinite(psi).all() else survey.model


class ExactFit:
    """The stages of the fit. `problem.free` ends up without the offset if that had to be held."""

    def __init__(self, survey: Survey, job: Job) -> None:
        self.survey, request, response = survey, survey.request, survey.response
        published = request.init == "douglas-rachford" or request.plain_em
        start = published_start(survey, job) if published else survey.model
        floor = max(survey.codes.step**2 / 12, (start.gain / 500) ** 2)
        self.start = self._on_peaks(start, floor)
        width = response.highest_offset - response.lowest_offset
        self.problem = Problem(
            request.known.free,
            np.array([0.0, -math.inf, min(floor, self.start.variance)]),
            np.array([math.inf, response.highest_offset + width, math.inf]),
            request.debias and not request.plain_em,
            request.max_iterations,
        )
        if survey.offset_is_free and self.start.tractable:
            tally = Tally.of(block.tally(self.start) for block in survey.blocks)
            covariance = solver.bound(tally, self.problem.free)
            if covariance is None or covariance[1, 1] > (width / 2) ** 2:
                self._hold_offset()

    def on_pilot(self, job: Job) -> Solution:
        """Converge the detector values on the pilot pixels."""
        survey, request = self.survey, self.survey.request
        solve = solver.plain_em if request.plain_em else solver.newton
        if self.start is not survey.model:
            survey.examine(self.start)
        solution = solve(survey.blocks, self.start, self.problem, job)
        failed = solution.at_limit or (not solution.converged and request.max_iterations >= 30)
        if failed and self.problem.free[1] and survey.offset_is_free and not request.plain_em:
            self._hold_offset()
            survey.examine(self.start)
            solution = solve(survey.blocks, self.start, self.problem, job)
        return solution

    def on_all(self, recording: Recording, solution: Solution, job: Job) -> Fit:
        """Finish with all pixels. From the pilot's optimum one Newton step is nearly always enough."""
        survey, problem, model = self.survey, self.problem, solution.model
        if len(survey.pilot.indices) == survey.request.mask.sum():
            fit = self._from_pilot(solution)
        elif not solution.converged:
            return replace(sweep(recording, survey, model, True, job), converged=False)
        else:
            for _ in range(5):
                fit = sweep(recording, survey, model, True, job)
                step, distance = solver.newton_step(fit.tally, problem.free, problem.debias)
                problem.record(model, fit.tally, distance, job, 1.0)
                safe = solver.shorten(step, model, problem)
                small = np.abs(step) <= [
                    0.03 * model.gain,
                    math.sqrt(model.variance),
                    0.3 * model.variance,
                ]
                if small.all() and distance**2 < 0.05 * fit.tally.used:
                    break
                model, job = model.at(model.psi + safe), job.part(job.stage, 1.0, 1.0)
            else:
                return replace(fit, converged=False)
            fit = _moved(fit, step)
        return self._within_limits(fit) if fit.converged and problem.debias else fit

    def _from_pilot(self, solution: Solution) -> Fit:
        survey, model = self.survey, solution.model
        for block in survey.blocks:
            block.refit_left_out(model)
        index = np.unravel_index(survey.pilot.indices, survey.request.mask.shape)
        state, reason, lit = (
            np.concatenate([getattr(block, name) for block in survey.blocks])
            for name in ("state", "reason", "lit")
        )
        total = float(solution.tally.exact[likelihood.LOG_LIKELIHOOD])
        parts = lambda: iter([(index, (state, reason, lit))])  # noqa: E731
        return Fit(model, solution.tally, parts, model.psi, total, solution.converged)

    def _within_limits(self, fit: Fit) -> Fit:
        """The offset cannot be above the darkest level. The other values follow it down."""
        over = fit.psi[1] - self.survey.response.highest_offset
        covariance = solver.bound(fit.tally, self.problem.free)
        if covariance is None or not 0 < over < 4 * math.sqrt(covariance[1, 1]):
            return fit
        over = fit.psi[1] - self.survey.response.darkest
        change = -over * covariance[1] / covariance[1, 1]
        return (
            _moved(fit, fit.psi - fit.model.psi + change) if change[2] > -0.5 * fit.psi[2] else fit
        )

    def _hold_offset(self) -> None:
        free: Bools = self.problem.free & [True, False, True]
        self.problem = replace(self.problem, free=free)

    def _on_peaks(self, model: Model, floor: float) -> Model:
        """Start on the photon peaks if they show, and else with too much noise to resolve any."""
        peaks, known = self.survey.peaks, self.survey.request.known
        psi = model.psi
        if peaks is not None:
            offset = self.survey.response.line.zero + peaks.read_noise**2 / peaks.gain
            if self.survey.response.background is not None:
                offset = self.survey.response.background
            offset = peaks.place + peaks.gain * round((offset - peaks.place) / peaks.gain)
            psi = np.array([peaks.gain, offset, max(peaks.read_noise**2, floor)])
        elif (
            psi[2] < (least := max((0.6 * psi[0]) ** 2, floor))
            and self.survey.response.background is None
        ):
            psi += np.array([0, 1 / psi[0], 1]) * (least - psi[2])
        psi[2] = max(psi[2], floor, (0.03 * psi[0]) ** 2 if peaks is None else 0.0)
        psi = np.where(known.free, psi, model.psi)
        return model if np.array_equal(psi, model.psi) else model.at(psi)


def _moved(fit: Fit, step: Floats) -> Fit:
    """With the detector values at `step` from those of the model."""
    exact = fit.tally.exact
    observed = information.symmetric(exact[likelihood.OBSERVED])
    total = exact[likelihood.LOG_LIKELIHOOD] + step @ (
        exact[likelihood.SCORE] - observed @ step / 2
    )
    return replace(fit, psi=fit.model.psi + step, log_likelihood=float(total))
