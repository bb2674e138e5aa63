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
    """The values at the two ends of the colour bar."""
    key: Sequence[tuple[Sequence[int], str]] = ()
    """Each colour with its meaning."""


def page(fit: Calibration, steps: Sequence[str] = ()) -> str:
    """Return the whole document. The sentences `steps` end the paragraph on methods."""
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
    """Return the maps that have values. A volume shows its middle plane."""
    shape = (1, *image_shape(fit.brightness.shape))[-3:]
    planes, _, columns = shape
    middle = planes // 2
    first_caption = "Brightness before bleaching."
    if planes > 1:
        first_caption += f" Plane {middle + 1} of {planes}."
    if pixel_size := image_scale(fit).get("X"):
        first_caption += f" {pixel_size * columns:.4g} µm wide."
    interval = fit.frame_interval or 1.0
    rate_unit = "1/s" if fit.frame_interval else "1/frame"
    maps = [
        (fit.brightness, 1.0, "photons/frame", first_caption),
        (fit.rate, interval, rate_unit, "Bleaching rate. Grey: no value."),
        (fit.brightness_error, 1.0, "photons/frame", "Error of the brightness (1 sd)."),
        (fit.rate_error, interval, rate_unit, "Error of the rate (1 sd)."),
        (fit.offset_map, 1.0, "ADU", "Offset of each pixel."),
        (fit.noise_map, 1.0, "ADU", "Read noise of each pixel."),
    ]
    figures = [
        _map(values.reshape(shape)[middle] / divisor, unit, caption)
        for values, divisor, unit, caption in maps
        if values is not None and np.nan_to_num(values).any()
    ]
    if fit.left_out.any():
        figures.insert(2, _left_out(fit, fit.left_out.reshape(shape)[middle]))
    return figures


def _map(values: NDArray[Any], unit: str, caption: str) -> _Figure:
    low, high = display_range(values)
    return _Figure(
        image=heat_map(values, low, high),
        name=f"Map in {unit}",
        caption=caption,
        unit=unit,
        ends=[f"{float(f'{end:.3g}'):g}" for end in (low, high)],
    )


def _left_out(fit: Calibration, plane: NDArray[np.uint8]) -> _Figure:
    """Show why the pixels of one plane were left out, with the shares of the whole field."""
    shares = np.bincount(fit.left_out.ravel()) / fit.left_out.size
    key = [
        (colour.tolist(), f"{reason.name.lower()} {100 * share:.3g}%")
        for reason, colour, share in zip(LeftOut, _LEFT_OUT_COLOURS, shares, strict=False)
        if share
    ]
    return _Figure(
        image=picture(_LEFT_OUT_COLOURS.take(plane, 0, mode="clip")),
        name="Pixels left out",
        caption="Which pixels gave the detector values:",
        key=key,
    )


def _plots(fit: Calibration) -> list[_Figure]:
    """Return the plots that have something to show."""
    plots = (_variance, _histogram, _frames, _residuals, _history)
    return [figure for draw in plots if (figure := draw(fit))]


def _plot(
    traces: Sequence[Trace], x: str, y: str, caption: str, log_y: bool = False
) -> _Figure | None:
    image = plot(traces, x, y, log_y)
    if image is None:
        return None
    return _Figure(image=image, name=f"{y} against {x}", caption=caption)


def _variance(fit: Calibration) -> _Figure | None:
    curves = fit.curves
    used = curves.level_used
    levels = np.sort(curves.level[np.isfinite(curves.level)])
    line = fit.detector.pixel_gain * (levels - fit.offset.value) + fit.read_variance.value
    traces = [
        Trace("measured", curves.level[used], curves.variance[used], "data"),
        Trace("not used", curves.level[~used], curves.variance[~used], "unused"),
        Trace("detector", levels, line, "model"),
    ]
    return _plot(
        traces, "Mean (ADU)", "Variance (ADU²)", "A linear detector gives a straight line."
    )


def _histogram(fit: Calibration) -> _Figure | None:
    counts, measured, predicted = fit.curves.drawn_histogram()
    traces = [
        Trace("measured", counts, measured, "data"),
        Trace("detector", counts, predicted, "model"),
    ]
    caption = "The dimmest samples, whose shape tells the offset and the read noise."
    return _plot(traces, "Counts (ADU)", "Samples", caption, log_y=True)


def _frames(fit: Calibration) -> _Figure | None:
    curves = fit.curves
    used = fit.frames_used
    frame = np.arange(len(curves.frame_mean))
    traces = [
        Trace("measured", frame[used], curves.frame_mean[used], "data"),
        Trace("not used", frame[~used], curves.frame_mean[~used], "unused"),
        Trace("fitted", frame[used], curves.frame_fit[used], "model"),
    ]
    caption = "Steps and scatter are changes of the light."
    return _plot(traces, "Frame, from 0", "Mean (ADU)", caption)


def _residuals(fit: Calibration) -> _Figure | None:
    curves = fit.curves
    normal = np.exp(-0.5 * curves.residual**2) / np.sqrt(2 * np.pi)
    traces = [
        Trace("measured", curves.residual, curves.residual_density, "data"),
        Trace("normal", curves.residual, normal, "model"),
    ]
    caption = "At a few photons a frame, some skew is normal."
    return _plot(traces, "Residual (sd)", "Density", caption)


def _history(fit: Calibration) -> _Figure | None:
    gains = fit.curves.history.reshape(-1, 5)[:, 0]
    if len(gains) < 2:
        return None
    traces = [Trace("gain", np.arange(len(gains)), gains, "data")]
    return _plot(traces, "Iteration", "Gain (ADU/photon)", "The gain as the fit went on.")
