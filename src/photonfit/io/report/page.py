"""What a report shows. The template page.html.jinja lays it out, and escapes every text."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined, Template
from numpy.typing import NDArray

from photonfit.calibration import summary
from photonfit.calibration.result import Calibration, LeftOut
from photonfit.calibration.verdict import Verdict, pressing
from photonfit.io.report.figures import Trace, heat_map, picture, plot
from photonfit.io.report.methods import paragraph
from photonfit.io.writers.contrast import display_range
from photonfit.io.writers.maps import image_scale, image_shape

_LEFT_OUT_COLOURS = np.array(
    [
        (245, 245, 245),
        (150, 150, 150),
        (204, 121, 167),
        (30, 30, 30),
        (86, 180, 233),
        (213, 94, 0),
        (240, 228, 66),
        (0, 158, 115),
        (230, 159, 0),
    ],
    np.uint8,
)


@dataclass(frozen=True)
class _Figure:
    image: str
    name: str
    caption: str
    unit: str = ""
    ends: Sequence[str] = ()
    """Of the colour bar."""
    key: Sequence[tuple[Sequence[int], str]] = ()
    """Each colour with its meaning."""


def page(fit: Calibration, steps: Sequence[str] = ()) -> str:
    """The whole document. The sentences `steps` end the paragraph on methods."""
    return _template().render(
        fit=fit,
        summary=summary,
        pressing=pressing(fit),
        title=f"Calibration of {fit.source.title}" if fit.source.title else "Calibration",
        verdict=Verdict.of(fit),
        maps=_maps(fit),
        colour_bar=heat_map(np.arange(256)[None], 0, 255),
        plots=_plots(fit),
        methods=" ".join([paragraph(fit), *steps]),
        options={name: json.dumps(value, default=str) for name, value in fit.options.items()},
    )


@cache
def _template() -> Template:
    environment = Environment(
        loader=PackageLoader("photonfit.io.report", "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template("page.html.jinja")


def _maps(fit: Calibration) -> list[_Figure]:
    shape = (1, *image_shape(fit.brightness.shape))[-3:]
    middle = shape[0] // 2
    where = f" Plane {middle + 1} of {shape[0]}." if shape[0] > 1 else ""
    if size := image_scale(fit).get("X"):
        where += f" {size * shape[2]:.4g} µm wide."
    per, unit = (fit.frame_interval, "1/s") if fit.frame_interval else (1.0, "1/frame")
    maps = [
        (fit.brightness, 1.0, "photons/frame", f"Brightness before bleaching.{where}"),
        (fit.rate, per, unit, "Bleaching rate. Grey: no value."),
        (fit.brightness_error, 1.0, "photons/frame", "Error of the brightness (1 sd)."),
        (fit.rate_error, per, unit, "Error of the rate (1 sd)."),
        (fit.offset_map, 1.0, "ADU", "Offset of each pixel."),
        (fit.noise_map, 1.0, "ADU", "Read noise of each pixel."),
    ]
    figures = [
        _map(values.reshape(shape)[middle] / divisor, unit, caption)
        for values, divisor, unit, caption in maps
        if values is not None and np.nan_to_num(values).any()
    ]
    if fit.left_out.any():
        shares = np.bincount(fit.left_out.ravel()) / fit.left_out.size
        key = [
            (colour.tolist(), f"{reason.name.lower()} {100 * share:.3g}%")
            for reason, colour, share in zip(LeftOut, _LEFT_OUT_COLOURS, shares, strict=False)
            if share
        ]
        image = picture(_LEFT_OUT_COLOURS.take(fit.left_out.reshape(shape)[middle], 0, mode="clip"))
        caption = "Which pixels gave the detector values:"
        figures.insert(2, _Figure(image, "Pixels left out", caption, key=key))
    return figures


def _map(values: NDArray[Any], unit: str, caption: str) -> _Figure:
    low, high = display_range(values)
    ends = [f"{float(f'{end:.3g}'):g}" for end in (low, high)]
    return _Figure(heat_map(values, low, high), f"Map in {unit}", caption, unit, ends)


def _plots(fit: Calibration) -> list[_Figure]:
    curves, used = fit.curves, fit.curves.level_used
    ends = np.sort(curves.level[np.isfinite(curves.level)])
    line = fit.detector.pixel_gain * (ends - fit.offset.value) + fit.read_variance.value
    variance = [
        Trace("measured", curves.level[used], curves.variance[used], "data"),
        Trace("not used", curves.level[~used], curves.variance[~used], "unused"),
        Trace("detector", ends, line, "model"),
    ]
    frame, used = np.arange(len(curves.frame_mean)), fit.frames_used
    decay = [
        Trace("measured", frame[used], curves.frame_mean[used], "data"),
        Trace("not used", frame[~used], curves.frame_mean[~used], "unused"),
        Trace("fitted", frame[used], curves.frame_fit[used], "model"),
    ]
    normal = np.exp(-0.5 * curves.residual**2) / np.sqrt(2 * np.pi)
    residuals = [
        Trace("measured", curves.residual, curves.residual_density, "data"),
        Trace("normal", curves.residual, normal, "model"),
    ]
    gains, *_ = curves.history.reshape(-1, 5).T
    history = [Trace("gain", np.arange(len(gains)), gains, "data")] if len(gains) > 1 else []
    figures = [
        (variance, "Mean (ADU)", "Variance (ADU²)", "A linear detector gives a straight line."),
        (decay, "Frame, from 0", "Mean (ADU)", "Steps and scatter are changes of the light."),
        (residuals, "Residual (sd)", "Density", "At a few photons a frame, some skew is normal."),
        (history, "Iteration", "Gain (ADU/photon)", "The gain as the fit went on."),
    ]
    return [
        _Figure(image, f"{y} against {x}", caption)
        for traces, x, y, caption in figures
        if (image := plot(traces, x, y))
    ]
