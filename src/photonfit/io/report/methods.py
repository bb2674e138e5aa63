"""A paragraph on one calibration for the methods section of a paper."""

import numpy as np

from photonfit.calibration.result import HARMLESS, Calibration
from photonfit.calibration.summary import DETECTOR_VALUES, rows

_NOISE = (
    "from the variance and the third cumulant of the counts against their mean, after high-pass "
    "filtering in time and space"
)
_AUTHORS = "Jezierska, Chaux, Pesquet, Talbot and Engler (2014, doi:10.1109/TSP.2013.2283839)"
_NAMES = {
    "gain": "gain",
    "offset": "offset",
    "read_noise": "read noise",
    "excess_noise": "excess noise factor F²",
    "background": "background",
}


def paragraph(fit: Calibration) -> str:
    """What was done and found, claiming nothing that the fit does not support."""
    frames, used = len(fit.light), int(fit.frames_used.sum())
    size = " × ".join(map(str, fit.brightness.shape)) or "1"
    constant = not np.nan_to_num(fit.rate).any()
    shared_light = bool((fit.light[fit.frames_used] != 1).any())
    sentences = [
        f"The detector was calibrated with photonfit {fit.version} from "
        f"{frames if used == frames else f'{used} of {frames}'} frames of {size} pixels"
        + (f", taken {fit.frame_interval:.4g} s apart." if fit.frame_interval else "."),
        "Counts were modelled as gain × Poisson-distributed photons + offset + Gaussian read "
        "noise, with the brightness of each pixel "
        + ("constant in time" if constant else "decaying at a rate of its own")
        + " above a steady background" * bool(fit.background.value)
        + ", times a factor that the pixels of a frame share" * shared_light
        + ".",
    ]
    codes = [finding.code for finding in fit.findings]
    if "photon-counting" in codes:
        sentences.append(
            f"The values behaved as photon counts in steps of {fit.gain.value:g} ADU, with an "
            f"offset of {fit.offset.value:g} ADU and no read noise."
        )
    else:
        sentences += _estimates(fit)
    if "excess-noise" in codes:
        sentences.append("The gain is an effective one, which includes the excess noise factor.")
    if fit.line_correlation:
        sentences.append("The gain is summed over the correlated pixels along the scan line.")
    if not fit.converged:
        sentences.append("The fit did not converge, so these values are not to be relied on.")
    if not fit.model_holds:
        doubts = [code.replace("-", " ") for code in codes if code not in HARMLESS]
        sentences.append(f"The recording departed from the model ({', '.join(doubts)}).")
    return " ".join(sentences)


def _method(fit: Calibration) -> str:
    """What ran, from the options and the estimator that the fit settled on."""
    if "frames" not in fit.options:  # format version 1, which other methods made
        return f"Detector values came from the {fit.estimator} estimator. {fit.reason}"
    _, *particulars = fit.reason.split(". ", 1)
    return " ".join([_estimator(fit), *particulars])


def _estimator(fit: Calibration) -> str:
    if fit.estimator == "moments":
        return f"Detector values were estimated by the moment initialisation of {_AUTHORS}."
    if fit.estimator != "likelihood":
        return (
            f"Detector values were estimated {_NOISE}. Brightness and rates were fitted by "
            "quasi-likelihood."
        )
    how = "their expectation-maximisation algorithm"
    if fit.options["accelerate"]:
        how = "Newton steps that use the E-step of their expectation-maximisation algorithm"
        how += ", with the first-order bias of the profile score removed" * fit.options["debias"]
    return (
        f"Detector values were first estimated {_NOISE}. They were refined by maximising the "
        f"likelihood of {_AUTHORS}, by {how}."
    )


def _estimates(fit: Calibration) -> list[str]:
    measured = any(getattr(fit, key).status == "measured" for key in _NAMES)
    sentences = [_method(fit)] * measured
    if fit.options.get("dark"):
        sentences.append("Dark frames were used for the offset and the read noise.")
    for row in rows(fit):
        if row.key not in _NAMES:
            continue
        name, status = _NAMES[row.key], getattr(fit, row.key).status
        if row.key not in DETECTOR_VALUES and status == "undetermined":
            continue
        if status == "given":
            sentences.append(f"The {name} was held at {row.value} {row.unit}.")
        elif status == "measured":
            value = f"{row.value} {row.unit}".strip()
            sentences.append(f"The {name} was {value} (95% interval {row.interval}).")
        else:
            span = "" if "n/a" in row.interval else f" (range {row.interval} {row.unit})"
            sentences.append(f"The {name} could not be determined from this recording{span}.")
    return sentences
