"""The summaries that the plots show, and the light of each frame, from the pilot pixels."""

import numpy as np

from photonfit.calibration.choose import Outcome
from photonfit.calibration.maps import Maps
from photonfit.calibration.result import Curves, frame_times
from photonfit.calibration.survey import Survey
from photonfit.inputs import Floats


def summarise(survey: Survey, outcome: Outcome, maps: Maps) -> tuple[Curves, Floats]:
    """The curves, and the shared factor of every frame, used or not."""
    pilot, used, (gain, offset, variance) = survey.pilot, survey.frames_used, outcome.fit.psi
    fitted = np.flatnonzero(np.isfinite(maps.brightness.ravel()[pilot.indices]))
    fitted = fitted[:: len(fitted) * len(used) // 2**18 + 1]
    brightness, rate = (
        values.ravel()[pilot.indices[fitted], None] for values in (maps.brightness, maps.rate)
    )
    signal = gain * brightness * np.exp(np.minimum(-np.nan_to_num(rate) * frame_times(used), 50.0))
    counts = survey.rows[fitted] - offset - pilot.shift[fitted, None]
    present = ~np.isnan(counts)
    counts, signal = np.where(present, counts, 0.0), signal * present

    light = np.ones(len(used))
    light[survey.span] = outcome.fit.model.time.light
    other = ~used & signal.any(axis=0)
    shown = signal[:, other]
    light[other] = np.maximum(
        np.sum(shown * counts[:, other], axis=0) / (np.sum(shown**2, axis=0) + 1e-300), 0
    )

    mean = signal * light
    noise = np.maximum(gain * mean + variance + pilot.extra[fitted, None], (1e-3 * gain) ** 2)
    residual = ((counts - mean) / np.sqrt(noise))[present & used]
    histogram, edges = np.histogram(residual, 60, (-6.0, 6.0))
    number = np.where(present.any(axis=0), present.sum(axis=0), np.nan)
    line = survey.response.line
    curves = Curves(
        frame_mean=offset + counts.sum(axis=0) / number,
        frame_fit=offset + signal.sum(axis=0) / number,
        level=line.levels,
        variance=line.variances,
        level_used=line.used,
        residual=(edges[:-1] + edges[1:]) / 2,
        residual_density=histogram / (max(len(residual), 1) * np.diff(edges)),
        history=np.array(outcome.history, dtype=np.float64),
    )
    return curves, light
