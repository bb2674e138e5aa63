"""The summaries that the plots show, and the light of each frame, from the pilot pixels."""

import numpy as np

from photonfit.calibration.data.rows import as_rows
from photonfit.calibration.data.sample import Sample
from photonfit.calibration.decay.fit import Decays
from photonfit.calibration.decay.model import Model
from photonfit.calibration.em.fit import Maximum
from photonfit.calibration.maps import Maps
from photonfit.calibration.result import Curves, frame_times
from photonfit.inputs import Floats
from photonfit.noise.budget import Quoted
from photonfit.noise.measure import Measurement

_ENOUGH_SAMPLES = 2**18
"""So many make smooth curves."""
_RESIDUAL_BINS, _RESIDUAL_RANGE = 60, (-6.0, 6.0)
_LARGEST_EXPONENT = 50.0
"""A wild pixel's rise is cut off here, so that it cannot overflow."""


def summarise(
    pilot: Sample,
    noise: Measurement,
    decays: Decays,
    model: Model,
    detector: Quoted,
    maps: Maps,
    maximum: Maximum | None,
) -> tuple[Curves, Floats]:
    """Return the curves, and the shared factor of every frame, whether it was used or not."""
    used = decays.frames.used
    gain = detector.gain.value
    fitted = np.flatnonzero(np.isfinite(maps.brightness.ravel()[pilot.indices]))
    fitted = fitted[:: len(fitted) * len(used) // _ENOUGH_SAMPLES + 1]
    brightness = maps.brightness.ravel()[pilot.indices[fitted], None]
    rate = np.nan_to_num(maps.rate.ravel()[pilot.indices[fitted], None])
    signal = gain * brightness * np.exp(np.minimum(-rate * frame_times(used), _LARGEST_EXPONENT))

    counts = as_rows(pilot.series[:, fitted])
    model.digitiser.restore(counts)
    counts -= model.plateau + pilot.own_offset[fitted, None]
    present = ~np.isnan(counts)
    counts[~present] = 0.0
    signal[~present] = 0.0

    # The light of a frame that was not used is the regression of its counts on the signal.
    light = np.ones(len(used))
    light[decays.span] = model.time.light
    other = ~used & signal.any(axis=0)
    products = np.sum(signal[:, other] * counts[:, other], axis=0)
    light[other] = np.maximum(products / (np.sum(signal[:, other] ** 2, axis=0) + 1e-300), 0)

    mean = signal * light
    variance = model.gain * mean + model.plateau_variance + pilot.own_variance[fitted, None]
    residual = (counts - mean) / np.sqrt(np.maximum(variance, (1e-3 * gain) ** 2))
    residual = residual[present & used]
    residual_counts, edges = np.histogram(residual, _RESIDUAL_BINS, _RESIDUAL_RANGE)

    pixels = np.where(present.any(axis=0), present.sum(axis=0), np.nan)
    transfer = noise.initial.filtering.transfer
    shown = transfer.curve.count > 0
    level = transfer.curve.level[0]
    pixel_variance = noise.initial.pixel_variance(level, transfer.curve.value[0], model.offset)
    only_step = [model.gain, model.offset, model.variance, np.nan, np.nan]
    curves = Curves(
        frame_mean=model.plateau + counts.sum(axis=0) / pixels,
        frame_fit=model.plateau + signal.sum(axis=0) / pixels,
        level=level[shown],
        variance=pixel_variance[shown],
        level_used=transfer.used[shown],
        residual=(edges[:-1] + edges[1:]) / 2,
        residual_density=residual_counts / (max(len(residual), 1) * np.diff(edges)),
        history=np.array(maximum.history if maximum else [only_step], dtype=np.float64),
        histogram=_histogram(noise),
    )
    return curves, light


def _histogram(noise: Measurement) -> Floats:
    """Return the bins, the counts and the fitted counts of the fullest of the dimmest strata."""
    if noise.comparison is None:
        return np.empty((3, 0))
    best = noise.comparison.best
    strata = best.problem.strata
    chosen = int(np.argmax(strata.samples[:3]))
    # Samples that have lost the mean of their pixel get that of their stratum.
    centres = strata.grid.centres + (strata.level - strata.centre)[chosen]
    first, last = np.flatnonzero(strata.counts[chosen])[[0, -1]]
    rows = np.array([centres, strata.counts[chosen], best.terms.expected[chosen]])
    return rows[:, first : last + 1]
