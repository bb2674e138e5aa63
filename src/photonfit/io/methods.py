"""A paragraph on one calibration for the methods section of a paper."""

import numpy as np

from photonfit.calibration.result import HARMLESS, Calibration
from photonfit.calibration.summary import rows

_ESTIMATORS = {
    "likelihood": "by maximum likelihood, with the expectation-maximisation method of Jezierska, "
    "Chaux, Pesquet, Talbot and Engler",
    "variance": "from the line of variance against mean, with the variance taken from differences "
    "between frames",
    "moments": "from the moments of the residuals about the fitted decays",
}
_NAMES = {"gain": "gain", "offset": "offset", "read_noise": "read noise"}


def paragraph(fit: Calibration) -> str:
    """What was done and found, claiming nothing that the fit does not support."""
    frames, used = len(fit.light), int(fit.frames_used.sum())
    size = " × ".join(map(str, fit.brightness.shape)) or "1"
    constant = not np.nan_to_num(fit.rate).any()
    sentences = [
        f"The detector was calibrated with photonfit {fit.version} from "
        f"{frames if used == frames else f'{used} of {frames}'} frames of {size} pixels"
        + (f", taken {fit.frame_interval:.4g} s apart." if fit.frame_interval else "."),
        "Counts were modelled as gain × Poisson-distributed photons + offset + Gaussian read "
        "noise, with the brightness of each pixel "
        + ("constant in time." if constant else "decaying at a rate of its own."),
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
    if not fit.converged:
        sentences.append("The fit did not converge, so these values are not to be relied on.")
    if not fit.model_holds:
        doubts = [code.replace("-", " ") for code in codes if code not in HARMLESS]
        sentences.append(f"The recording departed from the model ({', '.join(doubts)}).")
    return " ".join(sentences)


def _estimates(fit: Calibration) -> list[str]:
    sentences = []
    if any(getattr(fit, key).status == "measured" for key in _NAMES):
        how = _ESTIMATORS.get(fit.estimator, f"by the {fit.estimator} estimator")
        sentences.append(f"Detector values were estimated {how}.")
    if fit.options.get("dark"):
        sentences.append("Dark frames were used for the offset and the read noise.")
    for row in rows(fit):
        if row.key not in _NAMES:
            continue
        name, status = _NAMES[row.key], getattr(fit, row.key).status
        if status == "given":
            sentences.append(f"The {name} was held at {row.value} {row.unit}.")
        elif status == "measured":
            sentences.append(
                f"The {name} was {row.value} {row.unit} (95% interval {row.interval})."
            )
        else:
            span = "" if "n/a" in row.interval else f" (range {row.interval} {row.unit})"
            sentences.append(f"The {name} could not be determined from this recording{span}.")
    return sentences
