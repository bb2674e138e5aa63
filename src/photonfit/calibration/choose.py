"""Choose the estimator that suits the recording, run it, and say why."""

import math
from dataclasses import dataclass

import numpy as np

from photonfit.blocks import Job
from photonfit.calibration import checks, findings, intervals, solver
from photonfit.calibration.exact import ExactFit, Fit, published_start, sweep
from photonfit.calibration.intervals import Values
from photonfit.calibration.recording import Recording
from photonfit.calibration.result import HARMLESS, SplitHalf
from photonfit.calibration.survey import Survey
from photonfit.calibration.tally import Tally
from photonfit.estimate import Finding

CURED = frozenset({"clipped", "clipped-dark", "light-change", "outliers"})
"""Findings that leave an exact model once their pixels or frames are out."""
FEWEST_FRAMES = 12
"""With fewer, the bias correction of the likelihood is not to be trusted."""


@dataclass(frozen=True)
class Outcome:
    """All that is decided about a recording, before it is put into maps."""

    fit: Fit
    values: Values
    estimator: str
    reason: str
    findings: tuple[Finding, ...]
    halves: tuple[SplitHalf, ...]
    history: list[list[float]]
    iterations: int
    bounds_apply: bool


def estimate(recording: Recording, survey: Survey, job: Job) -> Outcome:
    """By the exact likelihood where that holds or is asked for, and else from frame differences."""
    asked, extra = survey.request.estimator, list[Finding]()
    if asked in ("variance", "moments"):
        why = "as asked"
    elif (obstacle := _obstacle(survey) or _doubt(survey, survey.tally)) is not None:
        why = f"because {obstacle}"
    else:
        exact = ExactFit(survey)
        outcome = _by_likelihood(recording, exact, extra, job)
        if isinstance(outcome, Outcome):
            return outcome
        why, job = f"because {outcome}", job.part(job.stage, 0.9, 1.0)

    job.part("Measuring frame differences", 0.0, 0.1).report(0.0)
    moments = asked == "moments" and survey.zero_code is None and survey.response.line.determined
    if moments:
        model = published_start(survey, job.part("Initialising", 0.0, 0.3))
    else:
        survey.widen()
        model = survey.working_model(
            survey.model.offset if math.isfinite(survey.offset_error) else None
        )
    gain, offset, variance = model.psi
    job = job.part("Fitting all pixels", 0.3, 1.0)
    job.report(0.0, {"gain": gain, "offset": offset, "read_variance": variance})
    fit = sweep(recording, survey, model, False, job)
    name, reason = "variance", f"The gain comes from frame differences, {why}."
    if moments:
        name, reason = "moments", "The values come from least squares and moments alone, as asked."
    elif survey.zero_code is not None:
        name = "variance" if asked == "variance" else "likelihood"
        reason = "The values are photon counts, so the Poisson likelihood gave the maps."
    history = [[gain, offset, variance, math.nan, math.nan]]
    values = intervals.difference_values(fit, survey)
    return _conclude(fit, values, survey, name, reason, extra, history, 0)


def _by_likelihood(
    recording: Recording, exact: ExactFit, extra: list[Finding], job: Job
) -> Outcome | str:
    """The outcome, or the reason to fall back."""
    survey, request, line = exact.survey, exact.survey.request, exact.survey.response.line
    if not exact.start.tractable:
        return "the read noise or the photon numbers are beyond the range of the exact likelihood"
    whole = len(survey.pilot.indices) == request.mask.sum()
    solution = exact.on_pilot(job.part("Maximising the likelihood", 0.1, 0.95 if whole else 0.35))
    stopped = solution.iterations == request.max_iterations < 30 or request.plain_em
    patient = request.estimator == "likelihood" or stopped
    if solver.bound(solution.tally, exact.problem.free) is None or not (
        solution.converged or patient
    ):
        return "the exact likelihood has no clear maximum"
    gain, bound = solution.model.gain, solver.bound(solution.tally, exact.problem.free)
    if request.estimator == "auto" and bound is not None and bound[0, 0] > 1.5 * line.gain_error**2:
        return "the pixels that follow the exact model tell less"
    if survey.peaks is not None and abs(gain / survey.peaks.gain - 1) > 0.04 and not stopped:
        return "the exact likelihood stopped at a side maximum"
    comparable = solution.converged and exact.problem.debias and request.known.gain is None
    error = math.sqrt(line.gain_error**2 + (0.0 if bound is None else bound[0, 0] / 2))
    if comparable and abs(gain - line.gain) > 0.005 * gain + 4 * error:
        # In very weak data it is the likelihood's expansion that fails, not the model.
        if request.estimator != "auto" or line.gain_error < 0.03 * line.gain:
            extra.append(
                findings.inconsistent("frame differences", line.gain, "the likelihood", gain)
            )
        if request.estimator == "auto":
            return "the exact likelihood disagrees with them"
    fit = exact.on_all(recording, solution, job.part("Fitting all pixels", 0.35, 1.0))
    if (doubt := _doubt(survey, fit.tally)) is not None:
        return doubt
    if solver.bound(fit.tally, exact.problem.free) is None or not (fit.converged or patient):
        return "the exact likelihood has no clear maximum"

    if not fit.converged:
        extra.append(findings.not_converged(solution.iterations))
    codes = {finding.code for finding in (*_findings(survey, fit.tally), *extra)} - HARMLESS
    values = intervals.likelihood_values(
        fit, survey, exact.problem.free, exact.problem.debias, codes <= CURED
    )
    if request.estimator != "auto":
        reason = "The exact likelihood was used, as asked."
    elif codes:
        reason = "The exact likelihood was used on the pixels and frames that follow the model."
    else:
        reason = "The exact likelihood was used."
    if survey.offset_is_free and values.offset.status == "measured" and survey.peaks is None:
        reason += " The offset includes any steady light that is the same in all pixels."
    return _conclude(
        fit, values, survey, "likelihood", reason, extra, exact.problem.history, solution.iterations
    )


def _obstacle(survey: Survey) -> str | None:
    """Why the exact likelihood cannot be used at all."""
    model, step = survey.model, survey.codes.step
    if survey.zero_code is not None:
        return "the values are photon counts"
    if not survey.response.line.determined:
        return "there is too little range of brightness for the exact likelihood"
    if survey.request.known.extra is not None:
        return "each pixel has its own read noise, which the exact likelihood does not allow"
    if survey.tally.used == 0:
        return "no pixel is bright and steady enough for the exact likelihood"
    if (
        model.gain < 3 * step
        and model.variance < (0.8 * step) ** 2
        and survey.response.background is not None
    ):
        return "the read noise is below one code, where rounding misleads the exact likelihood"
    return None


def _doubt(survey: Survey, tally: Tally) -> str | None:
    """Why "auto" should not use it."""
    if survey.request.estimator != "auto":
        return None
    if survey.frames_used.sum() < FEWEST_FRAMES:
        return f"the exact likelihood is biased with fewer than {FEWEST_FRAMES} frames"
    codes = {finding.code for finding in _findings(survey, tally)} - HARMLESS - CURED
    if not checks.slow_share(tally):
        codes -= {"motion"}
    if codes:
        return f"the exact model does not describe this recording ({', '.join(sorted(codes))})"
    return "most lit pixels break the exact model" if checks.mostly_left_out(tally) else None


def _findings(survey: Survey, tally: Tally) -> list[Finding]:
    return [*findings.recording_findings(survey), *findings.pixel_findings(tally, survey)]


def _conclude(
    fit: Fit,
    values: Values,
    survey: Survey,
    estimator: str,
    reason: str,
    extra: list[Finding],
    history: list[list[float]],
    iterations: int,
) -> Outcome:
    found, also = [*_findings(survey, fit.tally), *extra], []
    halves = survey.response.halves(survey.request.known)
    for half in halves:
        a, b = half.first.value, half.second.value
        if abs(a - b) > 0.01 * a + 4 * math.hypot(half.first.error, half.second.error):
            also += [a, b]
            if all(finding.code != "inconsistent" for finding in found):
                found.append(findings.inconsistent(f"one half ({half.name})", a, "the other", b))
    doubts = {finding.code for finding in found} - HARMLESS
    if estimator == "likelihood" and not doubts <= CURED:
        line = survey.response.line
        also += list(line.gain + 2 * line.gain_error * np.array([-1, 1]))
    values = intervals.finish(
        values, fit, survey, also, not doubts <= CURED, "correlated-noise" in doubts
    )
    if values.offset.status == "undetermined" and survey.response.line.determined:
        found.append(findings.offset_undetermined(values.offset, fit.model.decay))
    found.sort(key=lambda finding: finding.code in HARMLESS)
    apply = estimator == "likelihood" and doubts <= CURED and survey.zero_code is None
    return Outcome(fit, values, estimator, reason, tuple(found), halves, history, iterations, apply)
