"""What was seen, how large it is, what it does to the numbers and what to do about it."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from photonfit.calibration.data.dark import Known
from photonfit.calibration.data.request import Request
from photonfit.calibration.decay.fit import Decays
from photonfit.calibration.decay.pixels import Census
from photonfit.calibration.em.fit import Declined, Maximum
from photonfit.calibration.intervals import Values
from photonfit.calibration.result import HARMLESS, LeftOut, frame_runs
from photonfit.estimate import Finding, percent
from photonfit.inputs import Bools, Floats
from photonfit.noise.findings import inconsistent, noise_findings, offset_undetermined
from photonfit.noise.measure import Measurement, differ

_NAMES = ("gain", "offset", "read noise")
_CURED = frozenset({"clipped", "clipped-dark", "light-change", "outliers"})
"""Findings that leave an exact model once their pixels or frames are out."""
_OF_THE_SCENE = frozenset({"motion", "not-exponential", "flicker", "light-change"})
_RESTLESS = 0.02
"""From this share of the variance, change in the specimen is worth a remark."""
_FEW_MOVING, _FEW_DARK = 0.002, 0.005
"""Smaller shares of the pixels are not."""
_WEAK = 0.03
"""With a larger relative error of the gain, it is the likelihood's bias correction that fails."""
_GIVEN_OFFSET, _GIVEN_VARIANCE = 0.3, 0.15
"""Given values may be off by these shares of the noise and of its variance, as cameras drift."""


def doubts(
    noise: Measurement,
    decays: Decays,
    sample: Census,
    field: Census,
    em: Maximum | Declined | None,
    known: Known,
) -> list[Finding]:
    """The findings that put the model in doubt, from the `sample` and from the whole `field`."""
    found = [finding for finding in noise_findings(noise) if finding.code not in HARMLESS]
    found += [*_light(decays, noise), *_given(noise, known), *_pixels(sample, field, noise)]
    gain = noise.gain
    if (
        isinstance(em, Declined)
        and em.gain
        and are_cured(found)
        and gain.error < _WEAK * gain.value
    ):
        found.append(inconsistent("the noise", gain.value, "the likelihood", em.gain))
    if isinstance(em, Maximum) and not em.converged:
        message = (
            f"The fit had not converged after {em.iterations:,} iterations, so the values may be "
            "far from the optimum. Allow more iterations, or use the default options."
        )
        found.append(Finding("not-converged", message))
    return found


def on_the_way(found: Sequence[Finding]) -> list[Finding]:
    """The doubts that a tool which calibrated for itself passes on. It speaks of the light and
    the specimen in its own terms."""
    return [one for one in found if one.code not in HARMLESS | _OF_THE_SCENE]


def are_cured(found: Sequence[Finding]) -> bool:
    """Whether the exact model describes the pixels and frames that are left."""
    return all(finding.code in _CURED for finding in found)


def remarks(
    noise: Measurement, decays: Decays, census: Census, values: Values, request: Request
) -> Iterator[Finding]:
    """The harmless findings."""
    yield from (finding for finding in noise_findings(noise) if finding.code in HARMLESS)
    known = request.known
    parts = [
        f"{name} by {np.std(own):.2g} {unit}"
        for name, own, unit in (
            ("offset", known.own_offset, "ADU"),
            ("read variance", known.own_variance, "ADU²"),
        )
        if own is not None
    ]
    if parts:
        yield Finding(
            "pixel-maps",
            f"In the dark frames the pixels differ in {' and in '.join(parts)}, as on an sCMOS "
            "camera. Each pixel was fitted with its own values; the table shows their mean.",
        )
    if not decays.model.decay and request.decay is None:
        yield Finding(
            "no-decay",
            "No bleaching was found, so each pixel was fitted with a constant brightness and a "
            "rate of zero. The gain is not affected. To measure rates, record longer or with "
            "more light.",
        )
    if values.background.value:
        yield Finding(
            "background",
            f"About {values.background.value:.3g} photons a frame are steady light that does not "
            "bleach. The brightness map leaves them out, and rates are of the light above them. "
            "There is nothing to do.",
        )
    if census.reasons[LeftOut.DARK] >= max(_FEW_DARK * census.examined, 1):
        yield Finding(
            "dark-pixels",
            f"{_count(census, LeftOut.DARK)} show no signal above the darkest level. Their rate "
            "is NaN, and they do not bias the detector values. There is nothing to do.",
        )
    if census.missing:
        yield Finding(
            "missing-samples",
            f"Samples that are NaN, infinite or padding were left out: {census.missing:,.0f} of "
            "them. That does not bias the result.",
        )
    yield from offset_undetermined(values.offset, values.gain)


def sampled(sample: Census, field: Census) -> str:
    """A sentence to follow the reason if the sample is not the whole field."""
    if sample.examined == field.examined:
        return ""
    return (
        f" The recording is large: the likelihood and the bounds are those of "
        f"{sample.examined:,.0f} of its {field.examined:,.0f} pixels, and the maps were fitted to "
        "sums of successive frames."
    )


def what_ran(
    noise: Measurement, em: Maximum | Declined | None, request: Request, doubted: bool
) -> tuple[str, str]:
    """The name of the estimator, and the reason for it as a sentence."""
    asked = request.estimator
    if noise.counts_photons:
        reason = "The values are photon counts, so the Poisson likelihood gave the maps."
        return "variance" if asked == "variance" else "likelihood", reason
    if asked == "moments" and noise.line.determined:
        return asked, "The values come from least squares and moments alone, as asked."
    if not isinstance(em, Maximum):
        why = f"because {em.reason}" if em else "as asked"
        return "variance", f"The gain comes from the variance of the noise, {why}."
    how = "plain EM" if request.plain_em else "EM with Newton steps"
    how += " and a bias correction" * em.debiased
    where = ", on the pixels and frames that follow the model" * doubted
    fitted = em.free[: len(request.known.free)]
    kept = [name for name, lost in zip(_NAMES, request.known.free & ~fitted, strict=True) if lost]
    held = (
        f" The {' and the '.join(kept)} kept the value that the noise and the decays gave."
        if kept
        else ""
    )
    return "likelihood", f"The exact likelihood was maximised by {how}{where}.{held}"


def uneven_times(steps: Floats) -> Finding:
    """Of frames whose stamps are these many seconds apart."""
    return Finding(
        "uneven-times",
        f"The frames were taken {steps.min():.3g} to {steps.max():.3g} s apart, so rates are given "
        "per frame and not per second. The detector values are not affected. For rates per "
        "second, choose frames that are evenly spaced.",
    )


def _light(decays: Decays, noise: Measurement) -> Iterator[Finding]:
    if decays.stepped.any():
        unlit = (
            f" Unlit: {named_frames(decays.unlit)}, at {decays.unlit_level:.1f} ADU."
            if decays.unlit.any()
            else ""
        )
        yield Finding(
            "light-change",
            "The light changes in a step (a late shutter, a bleach pulse or a lost "
            f"frame).{unlit} A step is no decay, so only {named_frames(decays.frames_used)} were "
            f"used and {named_frames(decays.stepped)} left out. Keep the light steady, or choose "
            "the frames.",
        )
    if decays.light.flicker:
        yield Finding(
            "flicker",
            f"Whole frames vary in brightness by {percent(decays.light.flicker)} beyond their "
            "noise. That would raise the gain, so the common factor was fitted. Let the lamp warm "
            "up, or use a steadier source.",
        )
    if decays.light.trend and noise.line.determined:  # a stand-in offset bends any decay
        yield Finding(
            "not-exponential",
            f"The signal does not follow one exponential: the frames depart from it by "
            f"{percent(decays.light.trend)} (two kinds of bleaching, or drifting light or focus). "
            "Each rate is an average over the series. Fewer frames are closer to one exponential.",
        )


def _pixels(sample: Census, field: Census, noise: Measurement) -> Iterator[Finding]:
    """Bins show slow change best. Only the frames of the sample tell a spike from that."""
    share = max(
        sample.slow_share, noise.filtering.restless * (noise.filtering.restless > _RESTLESS)
    )
    if share or any(census.many(LeftOut.MOTION, _FEW_MOVING) for census in (sample, field)):
        rest = f" {percent(share)} of the variance is change, not noise." if share else ""
        yield Finding(
            "motion",
            "The specimen moves or is active, or its light ripples: "
            f"{_count(field, LeftOut.MOTION)} clearly do not follow their decay and are marked."
            f"{rest} Such change was kept out of the gain. Brightness and rate are only averages "
            "there. Mask a still region, or record a fixed sample.",
        )
    if sample.many(LeftOut.OUTLIER, 0.0):
        among = " of the sample" * (sample.examined < field.examined)
        yield Finding(
            "outliers",
            f"{_count(sample, LeftOut.OUTLIER)}{among} have spikes, or far more or less noise "
            "than their level explains: hot or noisy pixels, or cosmic rays. They would distort "
            "the gain and were left out. For an sCMOS camera, give dark frames.",
        )


def _given(noise: Measurement, known: Known) -> Iterator[Finding]:
    free, clashes, factor = noise.free_line, [], float(noise.filtering.factor[0])
    if known.clipped_dark:
        yield Finding(
            "clipped-dark",
            f"{percent(known.clipped_dark)} of the dark samples sit at the lowest value, which "
            "hides both offset and read noise. The dark frames were not used. Raise the "
            "detector's offset.",
        )
    if known.gain is not None and differ(known.gain / factor, free):
        shown = free.slope * factor
        clashes.append(
            f"the gain is given as {known.gain:g} ADU/photon but the noise shows {shown:.4g}"
        )
    variance, (low, high) = max(float(noise.line.at(noise.darkest)), 0.0), noise.limits
    slack = _GIVEN_OFFSET * math.sqrt(variance)
    if known.offset is not None and not low - slack <= known.offset <= high + slack:
        clashes.append(
            f"the offset is given as {known.offset:g} ADU but must lie between {low:.5g} and "
            f"{high:.5g}"
        )
    elif known.variance is not None and free.determined:
        level = high if known.offset is None else known.offset
        apart = known.variance - float(free.at(level))
        apart = apart if known.offset is None else abs(apart)
        if apart > _GIVEN_VARIANCE * max(variance, free.slope**2) + 4 * free.error_at(level):
            shown = math.sqrt(max(float(free.at(level)), 0.0))
            clashes.append(
                f"the read noise is given as {math.sqrt(known.variance):.4g} ADU but the noise at "
                f"{level:.5g} ADU is {shown:.4g}"
            )
    if clashes and not noise.counts_photons:
        yield Finding(
            "given-mismatch",
            f"The recording contradicts what was given: {'; '.join(clashes)}. Everything that "
            "rests on those values is in doubt. Check their units, and that dark frames were "
            "taken with the same settings.",
        )


def _count(census: Census, reason: LeftOut) -> str:
    count = census.reasons[reason]
    return f"{count:,.0f} pixels ({percent(count / census.examined)})"


def named_frames(chosen: Bools) -> str:
    """Such as "frames 0 to 26, 40", counted from zero as napari does."""
    runs = [f"{a}" if a == b else f"{a} to {b}" for a, b in frame_runs(chosen)]
    listed = ", ".join(runs[:6]) + (" and more" if len(runs) > 6 else "")
    return f"frame {listed}" if chosen.sum() == 1 else f"frames {listed}"
