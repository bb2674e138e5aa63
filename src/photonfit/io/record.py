"""A calibration in the saved format: JSON values and named arrays.

Names are spelled out rather than taken from the dataclasses, so that renaming a field cannot
change the format. Every version must open forever: add names, and never change what one means.
"""

import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from photonfit.calibration.result import Calibration, Curves, Source, SplitHalf
from photonfit.estimate import Estimate, Finding

MAPS = (
    "brightness",
    "rate",
    "brightness_error",
    "rate_error",
    "rate_noise",
    "left_out",
    "offset_map",
    "noise_map",
)
_FRAMES = ("frames_used", "light")
_CURVES = (
    "frame_mean",
    "frame_fit",
    "level",
    "variance",
    "level_used",
    "residual",
    "residual_density",
    "history",
)
_ESTIMATES = ("gain", "offset", "read_noise", "read_variance")
_SINCE_VERSION_2 = ("excess_noise", "background", "bleached", "field_half_life")
"""Version 1 has none of these, nor the two values stored beside them, and gets the defaults."""
_SCALARS: dict[str, type] = {
    "estimator": str,
    "reason": str,
    "bounds_apply": bool,
    "converged": bool,
    "iterations": int,
    "missing_samples": int,
    "time_axis": int,
    "version": str,
}


def series(fit: Calibration) -> dict[str, NDArray[Any]]:
    """The arrays that are not maps."""
    arrays = {name: getattr(fit, name) for name in _FRAMES}
    return arrays | {name: getattr(fit.curves, name) for name in _CURVES}


def values(fit: Calibration) -> dict[str, Any]:
    """All but the arrays, as strict JSON values."""
    return {
        **{name: _from_estimate(getattr(fit, name)) for name in _ESTIMATES + _SINCE_VERSION_2},
        "plateau_error": _number(fit.plateau_deviation),
        "line_correlation": [float(x) for x in fit.line_correlation],
        **{name: kind(getattr(fit, name)) for name, kind in _SCALARS.items()},
        "log_likelihood": _number(fit.log_likelihood),
        "frame_interval": fit.frame_interval and float(fit.frame_interval),
        "findings": [{"code": found.code, "message": found.message} for found in fit.findings],
        "halves": [
            {
                "name": half.name,
                "first": _from_estimate(half.first),
                "second": _from_estimate(half.second),
                "agree": bool(half.agree),
            }
            for half in fit.halves
        ],
        "options": json.loads(
            json.dumps(dict(fit.options), default=lambda value: np.asarray(value).tolist()),
            parse_constant=str,
        ),
        "source": {
            "name": fit.source.name,
            "channel": fit.source.channel,
            "axes": fit.source.axes and list(fit.source.axes),
            "pixel_size": {axis: float(size) for axis, size in fit.source.pixel_size.items()},
        },
    }


def restored(stored: Mapping[str, Any], arrays: Mapping[str, NDArray[Any]]) -> Calibration:
    """The calibration that gave these `values`, maps and `series`."""
    source = stored["source"]
    fields: dict[str, Any] = {name: arrays.get(name) for name in MAPS + _FRAMES}
    fields["left_out"] = arrays["left_out"].astype(np.uint8)
    fields |= {name: _to_estimate(stored[name]) for name in _ESTIMATES}
    if "line_correlation" in stored:
        fields |= {name: _to_estimate(stored[name]) for name in _SINCE_VERSION_2}
        fields["plateau_deviation"] = float(stored["plateau_error"])
        fields["line_correlation"] = tuple(stored["line_correlation"])
    fields |= {name: stored[name] for name in (*_SCALARS, "frame_interval", "options")}
    return Calibration(
        **fields,
        log_likelihood=float(stored["log_likelihood"]),
        findings=tuple(Finding(found["code"], found["message"]) for found in stored["findings"]),
        halves=tuple(
            SplitHalf(
                half["name"],
                _to_estimate(half["first"]),
                _to_estimate(half["second"]),
                half["agree"],
            )
            for half in stored["halves"]
        ),
        curves=Curves(**{name: arrays[name] for name in _CURVES}),
        source=Source(
            source["name"],
            source["axes"] and tuple(source["axes"]),
            source["pixel_size"],
            source.get("channel"),
        ),
    )


def _number(value: float) -> float | str:
    """Make a number fit for JSON: NaN and infinity become the words that `float` reads."""
    return float(value) if math.isfinite(value) else str(float(value))


def _from_estimate(estimate: Estimate) -> dict[str, Any]:
    return {
        "value": _number(estimate.value),
        "crb": _number(estimate.crb),
        "interval": [_number(end) for end in estimate.interval],
        "status": estimate.status,
    }


def _to_estimate(stored: Mapping[str, Any]) -> Estimate:
    low, high = map(float, stored["interval"])
    return Estimate(float(stored["value"]), float(stored["crb"]), (low, high), stored["status"])
