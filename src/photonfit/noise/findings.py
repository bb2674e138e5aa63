"""What the noise showed, what that does to the numbers and what to do about it."""

import math
from collections.abc import Iterator

import numpy as np

from photonfit.estimate import Estimate, Finding, percent, rounded
from photonfit.noise.measure import Measurement

_BENT = 0.03
"""From this scatter about its line, a transfer curve is worth a remark."""
_FEW_CLIPPED = 2e-5
"""A smaller share of saturated samples is a few bright spots."""


def noise_findings(noise: Measurement) -> Iterator[Finding]:
    """The most serious first."""
    filtering, line = noise.filtering, noise.line
    if filtering.is_processed or (line.determined and noise.gain.status == "undetermined"):
        yield _not_white(noise)
    if noise.counts_photons:
        yield Finding(
            "photon-counting",
            f"The values are whole multiples of {noise.digitiser.step:g} ADU, with the variance, "
            "skewness and zeros of photon counts: the detector counts photons. The gain is that "
            "step and there is no read noise. Zeros are real. There is nothing to do.",
        )
    elif not line.determined:
        yield Finding(
            "flat-field",
            f"The recording shows too little range of brightness around {line.centre:.5g} ADU to "
            "tell the gain from the offset and read noise. A stand-in gain is used, so nothing is "
            "in true photons. Give dark frames, or record a field with bright and dim parts.",
        )
    elif filtering.band is not None or line.misfit > _BENT:
        yield _nonlinear(noise)
    yield from _clipped(noise)
    for half in noise.inconsistent[:1]:
        yield inconsistent(
            f"one half ({half.name})", half.first.value, "the other", half.second.value
        )
    if noise.has_excess:
        yield Finding(
            "excess-noise",
            f"The detector amplifies each photon by a random amount: F² is "
            f"{noise.excess_noise.value:.2f}, where an EMCCD has 2 and a photomultiplier 1.1 to "
            "1.5. The gain shown is the effective gain, g·F²: right for noise and denoising, "
            "while true photon numbers are F² times those shown.",
        )
    if noise.line_correlation and not filtering.is_processed:
        yield Finding(
            "line-correlation",
            f"Neighbours along the line share their photon noise by "
            f"{percent(abs(noise.line_correlation[0]))}, as behind a slow amplifier. That is raw "
            f"data. The gain is summed along the line; one pixel alone shows "
            f"{noise.pixel_gain:.4g} ADU/photon. There is nothing to do.",
        )


def offset_undetermined(offset: Estimate, gain: Estimate) -> list[Finding]:
    """A finding if the gain is known, but the offset only within its limits."""
    if offset.status != "undetermined" or gain.status == "undetermined":
        return []
    low, high, value = (rounded(x, offset.error) for x in (*offset.interval, offset.value))
    message = (
        "This recording cannot fix the offset: that needs parts with no more than a few photons, "
        f"or deep bleaching. It lies between {low} and {high} ADU, and {value} ADU is used. The "
        "gain, denoising and deconvolution are not affected. Give the offset or dark frames."
    )
    return [Finding("offset-undetermined", message)]


def inconsistent(first: str, a: float, second: str, b: float) -> Finding:
    """Two estimates of the gain that should agree do not."""
    return Finding(
        "inconsistent",
        f"The gain is {a:.4g} ADU/photon from {first} but {b:.4g} from {second}, further apart "
        "than noise allows. Something that the model lacks is at work, and the interval has been "
        "widened. Record a still specimen with steady settings.",
    )


def _not_white(noise: Measurement) -> Finding:
    across = noise.filtering.smoothed_in_space
    seen = "The noise keeps falling as finer detail is filtered out"
    if across:
        seen = f"The noise of neighbouring lines is correlated by {percent(abs(across))}"
    return Finding(
        "correlated-noise",
        f"{seen}, so the data is not raw or is undersampled. Smoothing, registration, resampling "
        "and compression hide noise, and detail as fine as a pixel passes for it. The gain's "
        "interval has been widened. Use the file as the microscope wrote it, with several frames.",
    )


def _nonlinear(noise: Measurement) -> Finding:
    transfer, band = noise.filtering.transfer, noise.filtering.band
    if band is None:
        return Finding(
            "nonlinear",
            f"The variance departs from a straight line by about {percent(noise.line.misfit)}. A "
            "camera that corrects its pixels, or a detector near saturation, does this. The gain "
            "is an average, with a wider interval. Calibrate at the brightness you work at.",
        )
    level, variance = transfer.curve.level[0], transfer.curve.value[0]
    off = (variance / noise.line.at(level) - 1)[transfer.band]
    most = float(off[np.argmax(np.abs(off))])
    where = (
        f"above {band[0]:.0f}" if math.isinf(band[1]) else f"from {band[0]:.0f} to {band[1]:.0f}"
    )
    seen = (
        f"has a hump {where} ADU, up to {percent(most)} above its line, as where a camera switches "
        "amplifiers"
        if most > 0
        else f"falls up to {percent(-most)} below its line {where} ADU, as near saturation"
    )
    return Finding(
        "nonlinear",
        f"The variance {seen}. That band was left out, and the gain is that of the other levels. "
        "Within it the noise is not what the detector values predict.",
    )


def _clipped(noise: Measurement) -> Iterator[Finding]:
    digitiser = noise.digitiser
    ends = [
        f"{percent(share)} of the samples sit at the {name} value, {code:g} ADU"
        for name, code, share in (
            ("lowest", digitiser.low, digitiser.low_share),
            ("highest", digitiser.high, digitiser.high_share),
        )
        if share > _FEW_CLIPPED
    ]
    if ends:
        done = (
            "they were spread over the tail that the histogram implies"
            if digitiser.thin_tail and len(ends) == 1
            else "levels that come near it were kept out of the gain"
        )
        cure = "Raise the detector's offset" if digitiser.low_share else "Use less light or gain"
        yield Finding(
            "clipped",
            f"The signal is clipped: {' and '.join(ends)}. Clipping hides noise, so {done}. "
            f"{cure}.",
        )
