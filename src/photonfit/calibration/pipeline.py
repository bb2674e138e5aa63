"""The stages of a calibration, in order: sample, noise, decays, EM, result."""

from typing import Any

import numpy as np

from photonfit.blocks import Job
from photonfit.calibration import findings, intervals
from photonfit.calibration.curves import summarise
from photonfit.calibration.data.request import Request
from photonfit.calibration.data.sample import Sample, corrected, draw
from photonfit.calibration.decay.binned import fit_bins
from photonfit.calibration.decay.fit import Decays, fit_decays
from photonfit.calibration.decay.pixels import examine
from photonfit.calibration.em.fit import Declined, Maximum, maximise
from photonfit.calibration.em.newton import report
from photonfit.calibration.em.start import published_start
from photonfit.calibration.em.sweep import SampleFit, sweep_quasi
from photonfit.calibration.em.tally import Tally
from photonfit.calibration.field import field_bleaching
from photonfit.calibration.maps import make_maps
from photonfit.calibration.result import LeftOut
from photonfit.estimate import square_root
from photonfit.noise.measure import Measurement, measure


def run(request: Request, job: Job) -> dict[str, Any]:
    """The fields of a `Calibration` that come from the data."""
    read = 0.03 if isinstance(request.data, np.ndarray) else 0.5
    patches, pilot, sample, bins = draw(request, job.part("Reading", 0.0, read))
    job, known = job.part(job.stage, read, 1.0), request.known
    mapping = job.part("Making the maps", 0.5 if bins else 0.95, 1.0)
    job = job.part(job.stage, 0.0, 0.5 if bins else 0.95)
    noise = measure(patches, known, job.part("Measuring the noise", 0.0, 0.25))
    del patches
    decays = fit_decays(pilot, noise, request, job.part("Fitting the decays", 0.25, 0.3))
    em: Maximum | Declined | None = None
    if request.estimator in ("auto", "likelihood"):
        em = maximise(sample, pilot, noise, decays, request, job.part(job.stage, 0.3, 1.0))
    maximum = em if isinstance(em, Maximum) else None
    rest = job.part("Fitting all pixels", 0.4, 1.0)
    fit = maximum.fit if maximum else _without_em(sample, pilot, noise, decays, request, rest)

    census = field = fit.tally.census
    doubts = findings.doubts(noise, decays, census, census, em, known)
    sound = maximum is not None and findings.are_cured(doubts)
    # Outliers may be the tail of a camera's uneven pixels, and the others then differ a little too.
    alone = sound and not (noise.filtering.is_filtered or census.many(LeftOut.OUTLIER, 0))
    values = intervals.quote(fit, maximum, noise, decays, known, alone)
    gain, covariance = values.gain.value, values.covariance
    if bins is None:
        moved = fit.model.time, fit.final.psi - fit.model.psi
        maps = make_maps(fit.parts, request.mask.shape, *moved, gain, covariance, mapping)
    else:
        again = mapping.part("Reading again", 0.0, 0.5)
        bins = corrected(bins, decays.frames_used, noise.digitiser, request, again)
        maps, field = fit_bins(bins, fit.final, gain, covariance, request, mapping)
        doubts = findings.doubts(noise, decays, census, field, em, known)
    curves, light = summarise(pilot, noise, decays, fit.final, gain, maps, maximum)
    estimator, reason = findings.what_ran(noise, em, request, bool(doubts))
    bleached, half_life = field_bleaching(field, fit.final, values)
    return {
        **vars(maps),
        "gain": values.gain,
        "offset": values.offset,
        "read_noise": square_root(values.variance),
        "read_variance": values.variance,
        "background": values.background,
        "excess_noise": noise.excess_noise,
        "line_correlation": noise.line_correlation,
        "plateau_deviation": values.plateau_error,
        "bleached": bleached,
        "field_half_life": half_life,
        "frames_used": decays.frames_used,
        "light": light,
        "estimator": estimator,
        "reason": reason + findings.sampled(census, field),
        "bounds_apply": sound,
        "log_likelihood": fit.log_likelihood,
        "converged": maximum is None or maximum.converged,
        "iterations": maximum.iterations if maximum else 0,
        "findings": (*doubts, *findings.remarks(noise, decays, field, values, request)),
        "halves": noise.halves,
        "curves": curves,
        "missing_samples": int(field.missing),
    }


def _without_em(
    sample: Sample,
    pilot: Sample,
    noise: Measurement,
    decays: Decays,
    request: Request,
    job: Job,
) -> SampleFit:
    model = decays.model
    if request.estimator == "moments" and noise.line.determined and not noise.counts_photons:
        blocks = examine(pilot, model, decays.span, job)
        model = published_start(
            blocks, model, request, noise.limits, job.part("Initialising", 0, 0.3)
        )
    report(model, Tally(), np.nan, job, 0.0)
    return sweep_quasi(sample, decays.span, model, noise.counts_photons, job)
