"""What was seen, how large it is, what it does to the numbers and what to do about it."""

import math
from collections.abc import Iterator

import numpy as np

from photonfit.calibration import checks
from photonfit.calibration.response import differ
from photonfit.calibration.result import LeftOut
from photonfit.calibration.survey import Survey
from photonfit.calibration.tally import Tally
from photonfit.estimate import Estimate, Finding, rounded
from photonfit.inputs import Bools


def recording_findings(survey: Survey) -> Iterator[Finding]:
    """What concerns the recording as a whole."""
    yield from _light(survey)
    yield from _detector(survey)
    yield from _given(survey)
    if max(survey.correlations) > 0.06 or survey.smoothing > 0.06:
        seen = (
            f"Noise in neighbouring pixels is correlated by {max(survey.correlations):.0%}"
            if max(survey.correlations) > 0.06
            else "The noise of successive frames is correlated"
        )
        yield Finding(
            "correlated-noise",
            f"{seen}, so the data is probably not raw: smoothed, registered, resampled or "
            "compressed. (A slow amplifier or a blinking specimen can do the same.) Smoothing "
            "hides noise, so the gain comes out too low; its interval has been widened. Use the "
            "file as the microscope wrote it.",
        )
    if not survey.model.decay and survey.request.decay is None:
        yield Finding(
            "no-decay",
            "No bleaching was found, so each pixel was fitted with a constant brightness and a "
            "rate of zero. The gain is not affected. To measure rates, record longer or with "
            "more light.",
        )


def pixel_findings(tally: Tally, survey: Survey) -> Iterator[Finding]:
    """What the fits of single pixels show."""
    count, total, codes = tally.reasons, checks.examined(tally), survey.codes

    def pixels(reason: LeftOut) -> str:
        return f"{count[reason]:,.0f} pixels ({_percent(count[reason] / total)})"

    slow = checks.slow_share(tally)
    if slow or checks.many(tally, LeftOut.MOTION, 0.002):
        rest = (
            f" In the other pixels {_percent(slow)} of the variance is slow change." if slow else ""
        )
        yield Finding(
            "motion",
            f"The specimen moves or is active: {pixels(LeftOut.MOTION)} clearly do not follow "
            f"their decay and are marked.{rest} Such change would pass for noise and raise the "
            "gain, so it was kept out of it. Brightness and rate are only averages there. Mask a "
            "still region, or record a fixed sample.",
        )
    if survey.model.depth and not count[LeftOut.CLIPPED]:
        yield Finding(
            "clipped",
            f"The darkest noise is clipped: {_percent(codes.low_share)} of the samples sit at the "
            f"lowest value, {codes.low:g} ADU. That would hide read noise, so they were spread "
            "over the tail that the histogram implies, and the intervals allow for it. Raise the "
            "detector's offset.",
        )
    ends = [
        f"{_percent(share)} of the samples sit at the {name} value, {code:g} ADU"
        for name, code, share in (
            ("lowest", codes.low, codes.low_share),
            ("highest", codes.high, codes.high_share),
        )
        if math.isfinite(code)
    ]
    deep = codes.low > -math.inf and (not survey.model.depth or count[LeftOut.CLIPPED])
    if deep or (count[LeftOut.CLIPPED] >= 1 + 2e-4 * tally.lit and ends):
        cure = "Raise the detector's offset" if codes.low > -math.inf else "Use less light or gain"
        yield Finding(
            "clipped",
            f"The signal is clipped: {' and '.join(ends)}. Clipping hides noise, so the levels "
            "that come near it were kept out of the gain. Brightness and rate may be biased in "
            f"the {pixels(LeftOut.CLIPPED)} that are marked. {cure}.",
        )
    if checks.many(tally, LeftOut.OUTLIER, 0.0):
        yield Finding(
            "outliers",
            f"{pixels(LeftOut.OUTLIER)} have spikes, or far more or less noise than their level "
            "explains: hot or noisy pixels, or cosmic rays. They would distort the gain and were "
            "left out. For an sCMOS camera, give dark frames.",
        )
    # Motion and a bent variance curve skew the residuals too, so nothing can be said then.
    line = survey.response.free_line
    readable = survey.zero_code is None and line.determined and math.isnan(line.slopes[0])
    if readable and slow < 0.01 and (ratio := checks.skewness_ratio(tally)) != 1:
        yield Finding(
            "excess-noise",
            f"The noise is {ratio:.2f} times as skewed as photon noise. An EMCCD gives about 1.5 "
            "and a photomultiplier 1.1 to 1.4, because they amplify each photon by a random "
            "amount. The gain shown is then the effective gain, α·F²: right for noise and "
            "denoising, while true photon numbers are F² times those shown (F² = 2 for an EMCCD).",
        )
    if count[LeftOut.DARK] >= max(0.005 * total, 1):
        yield Finding(
            "dark-pixels",
            f"{pixels(LeftOut.DARK)} show no signal above the darkest level. Their rate is NaN, "
            "and they do not bias the detector values. There is nothing to do.",
        )
    if tally.missing:
        yield Finding(
            "missing-samples",
            f"Samples that are NaN or infinite were left out: {tally.missing:,.0f} of them. That "
            "does not bias the result.",
        )


def offset_undetermined(offset: Estimate, decays: bool) -> Finding:
    """The offset is known only within its limits."""
    low, high, value = (rounded(x, offset.error) for x in (*offset.interval, offset.value))
    cause = (
        "that needs deep bleaching along one clean exponential"
        if decays
        else "without bleaching, offset and steady light look alike"
    )
    return Finding(
        "offset-undetermined",
        f"This recording cannot fix the offset: {cause}. It lies between {low} and {high} ADU. The "
        f"maps assume {value} ADU and their errors include the range. The gain, denoising and "
        "deconvolution are not affected. Give the offset or dark frames.",
    )


def inconsistent(first: str, a: float, second: str, b: float) -> Finding:
    """Two estimates of the gain that should agree do not."""
    return Finding(
        "inconsistent",
        f"The gain is {a:.4g} ADU/photon from {first} but {b:.4g} from {second}, further apart "
        "than noise allows. Something that the model lacks is at work, and the interval has been "
        "widened. Record a still specimen with steady settings.",
    )


def not_converged(iterations: int) -> Finding:
    """The solver stopped early."""
    return Finding(
        "not-converged",
        f"The fit had not converged after {iterations:,} iterations, so the values may be far from "
        "the optimum. Allow more iterations, or use the default options.",
    )


def _light(survey: Survey) -> Iterator[Finding]:
    used, shared = survey.frames_used, survey.shared
    if (changed := ~used & ~np.isnan(survey.rows).all(axis=0)).any():
        unlit = ""
        if survey.unlit is not None:
            unlit = f" Unlit: {_frames(survey.unlit_frames)}, at {survey.unlit.value:.1f} ADU."
        yield Finding(
            "light-change",
            "The light changes in a step (a late shutter, a bleach pulse or a lost "
            f"frame).{unlit} A step is no decay, so only {_frames(used)} were used and "
            f"{_frames(changed)} left out. Keep the light steady throughout.",
        )
    if survey.flickers:
        yield Finding(
            "flicker",
            f"Whole frames vary in brightness by {_percent(shared.flicker)} beyond their noise. "
            "That would raise the gain, so the common factor was removed. Let the lamp warm up, "
            "or use a steadier source.",
        )
    if survey.trends and survey.response.line.determined:  # a stand-in offset bends any decay
        yield Finding(
            "not-exponential",
            f"The signal does not follow one exponential: the frames depart from it by "
            f"{_percent(shared.trend)} (two kinds of bleaching, or drifting light or focus). Each "
            "rate is an average over the series, and the decay cannot fix the offset. A shorter "
            "series is closer to one exponential.",
        )


def _detector(survey: Survey) -> Iterator[Finding]:
    line, known = survey.response.line, survey.request.known
    if survey.zero_code is not None:
        yield Finding(
            "photon-counting",
            f"The values are whole multiples of {survey.codes.step:g} ADU and vary as photon "
            "counts do: the detector counts photons. The gain is that step and there is no read "
            "noise. Zeros are real. There is nothing to do.",
        )
    elif not line.determined:
        yield Finding(
            "flat-field",
            f"The recording shows too little range of brightness around {line.level:.5g} ADU to "
            "tell the gain from the offset and read noise. The maps use a stand-in gain and are "
            "not in true photons. Give dark frames, or record a field with bright and dim parts.",
        )
    elif not math.isnan((slopes := survey.response.free_line.slopes)[0]):
        yield Finding(
            "nonlinear",
            "Variance does not rise in a straight line with the signal: the slope is "
            f"{slopes[0]:.3g} ADU/photon in dim pixels and {slopes[1]:.3g} in bright ones. A "
            "camera that switches amplifiers, a detector near saturation or a restless specimen "
            "does this. The gain is an average, with a wider interval. Calibrate at the "
            "brightness you work at.",
        )
    if known.shift is not None or known.extra is not None:
        parts = [
            f"{name} by {np.std(values):.2g} {unit}"
            for name, values, unit in (
                ("offset", known.shift, "ADU"),
                ("read variance", known.extra, "ADU²"),
            )
            if values is not None
        ]
        yield Finding(
            "pixel-maps",
            f"In the dark frames the pixels differ in {' and in '.join(parts)}, as on an sCMOS "
            "camera. Each pixel was fitted with its own values; the table shows their mean.",
        )


def _given(survey: Survey) -> Iterator[Finding]:
    known, response = survey.request.known, survey.response
    free, clashes = response.free_line, []
    if known.clipped_dark:
        yield Finding(
            "clipped-dark",
            f"{_percent(known.clipped_dark)} of the dark samples sit at the lowest value, which "
            "hides both offset and read noise. The dark frames were not used. Raise the "
            "detector's offset.",
        )
    if free.determined and known.gain is not None and differ(known.gain, free):
        clashes.append(
            f"the gain is given as {known.gain:g} ADU/photon but the noise shows {free.gain:.4g}"
        )
    noise = math.sqrt(max(float(response.line.at(response.darkest)), 0.0))
    low, high = response.lowest_offset, response.highest_offset
    if known.offset is not None and not low - 0.3 * noise <= known.offset <= high + 0.3 * noise:
        clashes.append(
            f"the offset is given as {known.offset:g} ADU but must lie between {low:.5g} and "
            f"{high:.5g}"
        )
    elif known.variance is not None and free.determined:
        level = high if known.offset is None else known.offset
        apart = known.variance - float(free.at(level))
        apart = apart if known.offset is None else abs(apart)
        if apart > 0.15 * max(noise**2, free.gain**2) + 4 * free.error_at(level):
            shown = math.sqrt(max(float(free.at(level)), 0.0))
            clashes.append(
                f"the read noise is given as {math.sqrt(known.variance):.4g} ADU but the noise at "
                f"{level:.5g} ADU is {shown:.4g}"
            )
    if clashes and survey.zero_code is None:
        yield Finding(
            "given-mismatch",
            f"The recording contradicts what was given: {'; '.join(clashes)}. Everything that "
            "rests on those values is in doubt. Check their units, and that dark frames were "
            "taken with the same settings.",
        )


def _percent(share: float) -> str:
    return f"{100 * share:.0f}%" if share >= 0.095 else f"{float(f'{100 * share:.2g}'):g}%"


def _frames(chosen: Bools) -> str:
    """Such as "frames 0 to 26, 40", counted from zero as napari does."""
    edges = np.flatnonzero(np.diff(chosen, prepend=False, append=False)).reshape(-1, 2)
    runs = [f"{a}" if b == a + 1 else f"{a} to {b - 1}" for a, b in edges]
    listed = ", ".join(runs[:6]) + (" and more" if len(runs) > 6 else "")
    return f"frame {listed}" if chosen.sum() == 1 else f"frames {listed}"
