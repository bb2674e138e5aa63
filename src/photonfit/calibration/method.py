"""What a calibration did, as named fields and as a few sentences."""

from typing import NamedTuple

from photonfit.calibration.data.request import Request
from photonfit.calibration.decay.state import GAIN, OFFSET
from photonfit.calibration.diagnostics import FEWEST_FRAMES, PixelDiagnostics
from photonfit.calibration.em.fit import Declined, Maximum, Obstacle
from photonfit.calibration.result import Method
from photonfit.noise.measure import Measurement

_BECAUSE = {
    Obstacle.NO_GAIN: "the noise shows no clear gain",
    Obstacle.PHOTON_COUNTS: "the values are photon counts",
    Obstacle.OWN_READ_NOISE: "each pixel has its own read noise",
    Obstacle.FEW_FRAMES: f"there are fewer than {FEWEST_FRAMES} frames",
    Obstacle.RESTLESS: "the specimen moves or is active",
    Obstacle.OTHER_PULSES: "the pulses are not gamma-distributed, which would bias them",
    Obstacle.NO_PIXELS: "no pixel is bright and steady enough",
    Obstacle.OUT_OF_RANGE: "the read noise or the photon numbers are beyond the likelihood's range",
    Obstacle.NO_MAXIMUM: "their likelihood has no clear maximum",
    Obstacle.TELLS_LESS: "the pixels that follow them tell less than the variance line",
    Obstacle.DISAGREES: "their gain disagrees with the variance line",
}


class Description(NamedTuple):
    """The fields of a `Calibration` that say what ran."""

    method: Method
    estimator: str
    reason: str


def describe(
    noise: Measurement,
    outcome: Maximum | Declined | None,
    pixels: PixelDiagnostics,
    request: Request,
) -> Description:
    """Return what ran, and why."""
    maximum = outcome if isinstance(outcome, Maximum) else None
    known = request.known
    is_large = pixels.sample.examined < pixels.field.examined
    is_general = maximum is None or maximum.fit.final.detector is not None
    em_ran = maximum is not None or noise.comparison is not None
    fitted_gain = maximum is not None and bool(maximum.free[GAIN])
    method = Method(
        histograms=noise.comparison is not None,
        decays=maximum is not None,
        gain_tied=em_ran and not fitted_gain and known.gain is None,
        excess_noise=noise.has_excess and is_general,
        read_tails=noise.has_tails and is_general,
        debiased=maximum is not None and maximum.debiased,
        exact_maps=maximum is not None and not is_large,
        dark_frames=known.uses_dark_frames,
        sampled_pixels=int(pixels.sample.examined) if is_large else None,
    )
    estimator, reason = _estimator(noise, outcome, request)
    if is_large:
        reason += (
            f" The recording is large: the likelihood and the bounds are those of "
            f"{pixels.sample.examined:,.0f} of its {pixels.field.examined:,.0f} pixels, and the "
            "maps were fitted to sums of successive frames."
        )
    return Description(method, estimator, reason)


def _estimator(
    noise: Measurement, outcome: Maximum | Declined | None, request: Request
) -> tuple[str, str]:
    """Return the name of the estimator, and the reason for it."""
    asked = request.estimator
    if noise.initial.counts_photons:
        reason = "The values are photon counts, so the Poisson likelihood gave the maps."
        return "variance" if asked == "variance" else "likelihood", reason
    if asked == "moments" and noise.initial.line.determined:
        return asked, "The values come from least squares and moments alone, as asked."
    if isinstance(outcome, Maximum):
        return "likelihood", _on_decays(outcome, request)
    if outcome is None:
        return "variance", "The gain comes from the variance of the noise, as asked."
    because = _BECAUSE[outcome.obstacle]
    if noise.comparison is None:
        return "variance", f"The EM could not run, because {because}."

    reason = "The EM was fitted to histograms of samples of like level"
    if request.known.gain is None:
        reason += ", with the gain tied to the variance line"
    return "likelihood", f"{reason}. The pixels' decays were not used, because {because}."


def _on_decays(maximum: Maximum, request: Request) -> str:
    how = "plain EM" if request.plain_em else "EM with Newton steps"
    if maximum.debiased:
        how += " and a bias correction"
    reason = f"The likelihood of the pixels that follow their decays was maximised by {how}."
    if request.known.gain is None and not maximum.free[GAIN]:
        reason += " The gain was tied to the variance line."
    if request.known.offset is None and not maximum.free[OFFSET]:
        reason += " The offset and the read noise are those of the histograms and the plateau."
    return reason
