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
from photonfit.noise.measure import Measurement


def summarise(
    pilot: Sample,
    noise: Measurement,
    decays: Decays,
    model: Model,
    gain: float,
    maps: Maps,
    maximum: Maximum | None,
) -> tuple[Curves, Floats]:
    """The curves, and the shared factor of every frame, used or not. `gain` is along the line."""
    used, plateau = decays.frames_used, model.plateau
    fitted = np.flatnonzero(np.isfinite(maps.brightness.ravel()[pilot.indices]))
    fitted = fitted[:: len(fitted) * len(used) // 2**18 + 1]
    brightness, rate = (
        values.ravel()[pilot.indices[fitted], None] for values in (maps.brightness, maps.rate)
    )
    signal = gain * brightness * np.exp(np.minimum(-np.nan_to_num(rate) * frame_times(used), 50.0))
    counts = as_rows(pilot.series[:, fitted])
    model.digitiser.restore(counts)
    counts -= plateau + pilot.own_offset[fitted, None]
    present = ~np.isnan(counts)
    counts, signal = np.where(present, counts, 0.0), signal * present

    light = np.ones(len(used))
    light[decays.span] = model.time.light
    other = ~used & signal.any(axis=0)
    lit = signal[:, other]
    light[other] = np.maximum(
        np.sum(lit * counts[:, other], axis=0) / (np.sum(lit**2, axis=0) + 1e-300), 0
    )

    mean = signal * light
    variance = model.gain * mean + model.plateau_variance + pilot.own_variance[fitted, None]
    residual = ((counts - mean) / np.sqrt(np.maximum(variance, (1e-3 * gain) ** 2)))[present & used]
    histogram, edges = np.histogram(residual, 60, (-6.0, 6.0))
    number = np.where(present.any(axis=0), present.sum(axis=0), np.nan)
    transfer, start = noise.filtering.transfer, [*model.psi[:3], np.nan, np.nan]
    shown = transfer.curve.count > 0
    curves = Curves(
        frame_mean=plateau + counts.sum(axis=0) / number,
        frame_fit=plateau + signal.sum(axis=0) / number,
        level=transfer.curve.level[0, shown],
        variance=noise.pixel_variance(transfer.curve.level[0], transfer.curve.value[0])[shown],
        level_used=transfer.used[shown],
        residual=(edges[:-1] + edges[1:]) / 2,
        residual_density=histogram / (max(len(residual), 1) * np.diff(edges)),
        history=np.array(maximum.history if maximum else [start], dtype=np.float64),
    )
    return curves, light
