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
from photonfit.calibration.model import Model
from photonfit.calibration.pixels import Pixels
from photonfit.calibration.recording import Indices, Recording, Region
from photonfit.calibration.request import Request
from photonfit.calibration.solver import Problem, Solution
from photonfit.calibration.state import AMPLITUDE, SLOPE
from photonfit.calibration.survey import Survey
from photonfit.calibration.tally import Tally
from photonfit.inputs import Floats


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
    # Peaks this narrow do not overlap: the density is the Poisson probability times a constant.
    scored = model if survey.zero_code is None else replace(model, variance=(model.gain / 8) ** 2)
    tolerance = 0.01 if exact else None
    steady = (model.time.light == 1).all()  # the exact model has no shared factor
    if not exact and steady and scored.tractable and scored.tables(scored.photons)[0].complete:
        tolerance = math.inf
    done = recording.sweep(
        partial(_block, request, survey.span, model, scored, tolerance, exact), job
    )
    tally = Tally.of(done.summaries)
    total = tally.exact[likelihood.LOG_LIKELIHOOD] if tolerance and tally.used else math.nan
    if survey.zero_code is not None:
        total += 0.5 * tally.samples * math.log(2 * math.pi * scored.variance)
    return Fit(model, tally, done.kept, model.psi, float(total))


def _block(
    request: Request,
    frames: slice,
    model: Model,
    scored: Model,
    tolerance: float | None,
    exact: bool,
    region: Region,
    block: NDArray[Any],
) -> tuple[Tally, Fitted]:
    block = block[frames]
    pixels = Pixels(block.reshape(len(block), -1), model, *request.pixel_values(region))
    state = pixels.state if exact else pixels.state.copy()
    tally = (
        pixels.tally(scored, tolerance, select=exact) if scored.tractable else pixels.checks(model)
    )
    return tally, (state, pixels.reason, pixels.lit)


def published_start(survey: Survey, job: Job) -> Model:
    """The survey's model with the detector values of least squares and moments. The pilot pixels
    are moved to their least squares fits."""
    blocks = [block for block in survey.blocks if block.used.any()]
    if not blocks:
        return survey.model
    rows = np.concatenate([(block.rows - block.shift[:, None])[block.used] for block in blocks])
    state = np.concatenate([block.state[block.used] for block in blocks])
    request, response = survey.request, survey.response
    psi = moment_estimates(rows, state, survey.model, request.known.free, request.init, job)
    for block, part in zip(
        blocks, np.split(state, np.cumsum([b.used.sum() for b in blocks])), strict=False
    ):
        block.state[block.used] = part
    if request.known.offset is None:
        offset = min(max(psi[1], response.lowest_offset), response.highest_offset)
        psi += np.array([0, 1, psi[0] * request.known.free[2]]) * (offset - psi[1])
    psi[2] = max(psi[2], 0.0)
    return survey.model.at(psi) if np.isfinite(psi).all() else survey.model


class ExactFit:
    """The stages of the fit. `problem.free` loses a value that has to be held on the ridge."""

    def __init__(self, survey: Survey) -> None:
        self.survey, request, response = survey, survey.request, survey.response
        floor = _least_variance(survey, survey.model.gain)
        self.start = _start(survey, survey.model, floor)
        width = response.highest_offset - response.lowest_offset
        self.problem = Problem(
            request.known.free,
            np.array([0.0, -math.inf, min(floor, self.start.variance)]),
            np.array([math.inf, response.highest_offset + width, math.inf]),
            request.debias and not request.plain_em,
            request.max_iterations,
        )

    def on_pilot(self, job: Job) -> Solution:
        """Converge the detector values on the pilot pixels."""
        survey, request, response = self.survey, self.survey.request, self.survey.response
        if self.start is not survey.model:
            survey.examine(self.start)
        start, tally = self.start, self._select(job)
        covariance = solver.bound(tally, self.problem.free)
        reach = (response.highest_offset - response.lowest_offset) / 2
        if survey.offset_is_free and (covariance is None or covariance[1, 1] > reach**2):
            self._hold(1)
        elif request.init == "douglas-rachford" or request.plain_em:
            start = published_start(survey, job.part("Initialising", 0.0, 0.1))
            start = _start(survey, start, self.problem.lower[2])
        if request.plain_em:
            return solver.plain_em(survey.blocks, start, self.problem, job)
        at_hand = tally if start is self.start else None
        solution = solver.newton(survey.blocks, start, at_hand, self.problem, job)
        moved = abs(solution.model.offset - start.offset)
        if solution.converged and start is self.start and moved > math.sqrt(start.variance):
            # The pixels were judged under an offset that proved to be far off.
            self.start = solution.model
            survey.examine(self.start)
            solution = solver.newton(
                survey.blocks, self.start, self._select(job), self.problem, job
            )
        failed = solution.at_limit or (not solution.converged and request.max_iterations >= 30)
        if not (failed and self.problem.free[1] and survey.offset_is_free):
            return solution
        if solution.model.variance < 1.001 * self.problem.lower[2]:
            self._hold(2)
            return solver.newton(survey.blocks, solution.model, None, self.problem, job)
        self._hold(1)
        survey.examine(self.start)
        return solver.newton(survey.blocks, self.start, self._select(job), self.problem, job)

    def _select(self, job: Job) -> Tally:
        """Fix the pixels that count, so that all iterations raise the same likelihood."""
        return Tally.of(
            Job(job.workers).map(
                lambda block: block.tally(self.start, 1e-3, select=True), self.survey.blocks
            )
        )

    def on_all(self, recording: Recording, solution: Solution, job: Job) -> Fit:
        """Finish with all pixels. From the pilot's optimum one pass is nearly always enough."""
        survey, problem, model = self.survey, self.problem, solution.model
        if len(survey.pilot.indices) == survey.request.mask.sum():
            fit = self._from_pilot(solution)
        elif not solution.converged:
            return replace(sweep(recording, survey, model, True, job), converged=False)
        else:
            fit = self._from_sweeps(recording, solution, job)
        return self._within_limits(fit) if fit.converged and problem.debias else fit

    def _from_sweeps(self, recording: Recording, pilot: Solution, job: Job) -> Fit:
        survey, problem, model = self.survey, self.problem, pilot.model
        for turn in range(8):
            fit = sweep(recording, survey, model, True, job.part(job.stage, min(turn, 1), 1.0))
            # One step from the quasi-likelihood fits gives the pixels and the gradient, but too
            # rough a curvature. The pilot knows how that departs from its expected value.
            tally, share = fit.tally, fit.tally.used / pilot.tally.used
            more = (tally.information - share * pilot.tally.information)[information.EXPECTED]
            tally.exact[likelihood.OBSERVED] = share * pilot.tally.exact[likelihood.OBSERVED] + more
            gradient = solver.score(tally, problem.debias)
            step, distance = solver.newton_step(tally, gradient, problem.free, pilot.bias_slope)
            problem.record(model, tally, distance, job, 1.0)
            step = solver.shorten(step, model, problem)
            if turn == 0:
                step = solver.extrapolate(survey.blocks, pilot, tally, problem, job)
            # The pixels follow the step in a straight line, so it must be slight for each.
            if distance**2 < (4 if turn else 0.02 * tally.used):
                return _moved(fit, step)
            model = model.at(model.psi + step)
        return replace(fit, converged=False)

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

    def _hold(self, index: int) -> None:
        self.problem = replace(self.problem, free=self.problem.free & (np.arange(3) != index))


def _least_variance(survey: Survey, gain: float) -> float:
    """The floor of σ². Unless photon peaks show, it is too high for the model to have any.

    Peaks in the model alone would lock onto chance ripples of the histogram, and give side maxima
    in the gain with tiny errors. Their curvature grows with the square of the photon numbers.
    """
    floor = max(survey.codes.step**2 / 12, (gain / 500) ** 2)
    state = np.concatenate([block.state[block.used] for block in survey.blocks])
    faintest = state[:, AMPLITUDE] * np.exp(-np.abs(state[:, SLOPE]))
    # Samples of about one photon show σ directly, and a few peaks leave no side maxima.
    if survey.peaks is not None or survey.model.photons < 10 or np.median(faintest) < gain:
        return floor
    ripple = 0.01 * math.sqrt(survey.rows.size) / (2 + 1.2 * survey.model.photons) ** 2
    return max(floor, gain**2 * -math.log(min(ripple, 0.99)) / (2 * math.pi**2))


def _start(survey: Survey, model: Model, floor: float) -> Model:
    """On the photon peaks if they show, and never below the floor of the read variance."""
    peaks, psi, response = survey.peaks, model.psi, survey.response
    if peaks is not None:
        offset = response.line.zero + peaks.read_noise**2 / peaks.gain
        offset = offset if response.background is None else response.background
        offset = peaks.place + peaks.gain * round((offset - peaks.place) / peaks.gain)
        # The fade shifts the first peak. A background or the decays place it far better.
        placed = response.background is not None or survey.offset_error < 0.02 * peaks.gain
        if placed and abs(model.offset - offset) < 0.2 * peaks.gain:
            offset = model.offset
        psi = np.array([peaks.gain, offset, peaks.read_noise**2])
    least = 1.2 * floor if peaks else max(1.2 * floor, (0.3 * psi[0]) ** 2)
    psi += np.array([0, (peaks is None) / psi[0], 1]) * max(least - psi[2], 0)
    psi = np.where(survey.request.known.free, psi, model.psi)
    return model if np.array_equal(psi, model.psi) else model.at(psi)


def _moved(fit: Fit, step: Floats) -> Fit:
    """With the detector values at `step` from those of the model."""
    exact = fit.tally.exact
    observed = information.symmetric(exact[likelihood.OBSERVED])
    total = exact[likelihood.LOG_LIKELIHOOD] + step @ (
        exact[likelihood.SCORE] - observed @ step / 2
    )
    return replace(fit, psi=fit.model.psi + step, log_likelihood=float(total))
