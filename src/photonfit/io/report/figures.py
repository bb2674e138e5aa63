"""Plots and maps as PNG images within their address, so that a report needs no other file."""

import base64
import io
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from imagecodecs import png_encode
from matplotlib import colormaps
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from numpy.typing import NDArray

_MAX_POINTS = 2000
_MAX_SIDE = 768
"""More points or pixels than a page shows would only make the file large."""
_STYLES: dict[str, dict[str, Any]] = {
    "data": {"color": "#0b62c4", "marker": "o", "markersize": 2.5, "linestyle": ""},
    "unused": {"color": "#a8b0b9", "marker": "o", "markersize": 2.5, "linestyle": ""},
    "model": {"color": "#d1560a", "linewidth": 1.3},
}


@dataclass(frozen=True)
class Trace:
    """One set of points: dots for data, a line for the model."""

    label: str
    x: NDArray[Any]
    y: NDArray[Any]
    style: Literal["data", "unused", "model"]


def plot(traces: Sequence[Trace], x_label: str, y_label: str, log_y: bool = False) -> str | None:
    """Return the address of a plot with axes and a legend, or None if there is nothing to draw."""
    figure = Figure((4.6, 3.0), dpi=200, layout="constrained")
    axes = figure.add_subplot()
    for trace in traces:
        keep = np.flatnonzero(np.isfinite(trace.x) & np.isfinite(trace.y))
        if keep.size:
            keep = keep[:: math.ceil(keep.size / _MAX_POINTS)]
            axes.plot(trace.x[keep], trace.y[keep], label=trace.label, **_STYLES[trace.style])
    if not axes.lines:
        return None
    legend = figure.legend(loc="outside upper center", ncols=3, frameon=False, fontsize=9)
    for text in (axes.set_xlabel(x_label), axes.set_ylabel(y_label), *legend.get_texts()):
        text.set(parse_math=False, usetex=False, fontsize=9)
    axes.ticklabel_format(useOffset=False)  # a reader who misses the offset takes a wrong value
    if log_y:
        axes.set_yscale("log")
    axes.tick_params(labelsize=9)
    axes.grid(alpha=0.3)
    axes.spines[["top", "right"]].set_visible(False)
    FigureCanvasAgg(figure)
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi="figure", metadata={"Software": None})
    return _address(png.getvalue())


def heat_map(values: NDArray[Any], low: float, high: float) -> str:
    """Return the address of a 2D map, which is transparent where it has no value.

    Its lightness rises evenly, so it reads in grey print and with colour blindness.
    """
    shares = np.clip((_thinned(values) - low) / (high - low), 0, 1)
    return picture(colormaps["inferno"](shares, bytes=True))


def picture(colours: NDArray[Any]) -> str:
    """Return the address of an RGB or RGBA array, pixel for pixel unless it is large."""
    return _address(bytes(png_encode(np.ascontiguousarray(_thinned(colours), np.uint8), level=1)))


def _thinned(image: NDArray[Any]) -> NDArray[Any]:
    step = math.ceil(max(image.shape[:2]) / _MAX_SIDE)
    return image[::step, ::step]


def _address(png: bytes) -> str:
    return f"data:image/png;base64,{base64.b64encode(png).decode()}"
