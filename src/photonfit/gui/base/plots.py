"""Small plots in the viewer's theme."""

import html
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from napari.utils.theme import get_theme
from numpy.typing import ArrayLike
from qtpy.QtCore import QSize, Qt
from qtpy.QtGui import QPainterPath
from qtpy.QtWidgets import QGraphicsPathItem, QLabel, QSizePolicy, QWidget

import pyqtgraph as pg  # isort: skip  (after qtpy, so that both use the same Qt binding)

from photonfit.gui.base.form import stack
from photonfit.gui.layers.source import Viewer
from photonfit.inputs import Floats

DATA, FIT, MUTED = "#3d9be9", "#f0801e", "#8d949c"
"""Colours that show on both themes: what was measured, what was fitted, and what was left out."""
SERIES = (DATA, FIT, "#2fb67c", "#d873b0", "#c9b218", "#9a7fe8")
"""For curves of equal rank. More could not be told apart."""
_LARGEST_EXPONENT = 300
"""A little further, a power of ten overflows."""


class Plot(QWidget):
    """Axes with named curves. Drawing a name again replaces that curve.

    plot = Plot(viewer, "Time (ns)", "Photons", log_y=True)
    plot.draw("measured", time, counts, "dots")
    plot.draw("fit", time, model, colour=FIT)
    """

    def __init__(
        self,
        viewer: Viewer,
        x_label: str,
        y_label: str,
        *,
        log_y: bool = False,
        height: int = 190,
        legend: bool = True,
    ) -> None:
        super().__init__()
        self._viewer = viewer
        self._curves: dict[str, Any] = {}
        self._bands: dict[str, Any] = {}
        self._marks: dict[str, str] = {}
        self._keys: dict[str, str] = {}
        self._canvas = pg.PlotWidget(background=None, enableMenu=False)
        self._canvas.setStyleSheet("background: transparent; border: none; padding: 0;")
        self.axes = self._canvas.getPlotItem()
        """The pyqtgraph `PlotItem`."""
        self.axes.setLogMode(y=log_y)
        self.axes.hideButtons()
        # The wheel scrolls the panel; it must not zoom a plot that passes under the pointer.
        self.axes.setMouseEnabled(False, False)
        self._canvas.wheelEvent = lambda event: event.ignore()
        # Above the axes, where it hides no data.
        self._legend = QLabel()
        self._legend.setTextFormat(Qt.TextFormat.RichText)
        self._legend.setStyleSheet("font-size: 11px; padding: 0 4px;")
        self._legend.setAlignment(Qt.AlignmentFlag.AlignRight)
        self.axes.getAxis("left").logTickStrings = _log_ticks
        for side in ("bottom", "left"):
            self.axes.getAxis(side).enableAutoSIPrefix(False)
        self.label(x_label, y_label)
        stack(self, self._legend, self._canvas).setSpacing(0)
        self._legend.setVisible(legend)
        self.setFixedHeight(height)
        self.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        viewer.events.theme.connect(self._apply_theme)
        self._apply_theme()

    def label(self, x: str, y: str) -> None:
        """Name the axes, each with its unit."""
        self.axes.setLabel("bottom", x)
        self.axes.setLabel("left", y)

    def draw(
        self,
        name: str,
        x: ArrayLike,
        y: ArrayLike,
        style: Literal["line", "dashes", "dots"] = "line",
        colour: str = DATA,
        title: str | None = None,
    ) -> None:
        """Show a curve, with gaps where it is not finite. The legend lists those with points.

        The first call with a name fixes its style and colour. `title` replaces it in the legend.
        """
        # Curves are kept and reused: a Qt item left to the garbage collector may be destroyed on
        # a worker thread, which crashes.
        if name not in self._curves:
            dashes = Qt.PenStyle.DashLine if style == "dashes" else Qt.PenStyle.SolidLine
            dots = {"symbol": "o", "symbolSize": 4, "symbolPen": None, "symbolBrush": colour}
            line = {"pen": pg.mkPen(colour, width=1.5, style=dashes), "antialias": True}
            options = {"pen": None, **dots} if style == "dots" else line
            self._curves[name] = self.axes.plot(connect="finite", **options)
            mark = {"line": "━", "dashes": "┅", "dots": "●"}[style]
            self._marks[name] = f'<span style="color: {colour}">{mark}</span>'
        self._keys[name] = f"{self._marks[name]} {html.escape(title or name)}"
        xs, ys = np.asarray(x, dtype=float), np.asarray(y, dtype=float)
        good = np.isfinite(xs) & np.isfinite(ys)
        if self.axes.ctrl.logYCheck.isChecked():
            good &= ys > 0
        if style == "dots" or not good.any():
            self._curves[name].setData(xs[good], ys[good])
        else:
            self._curves[name].setData(xs, np.where(good, ys, np.nan))
        keys = (key for name, key in self._keys.items() if len(self.points(name)[0]))
        self._legend.setText("&nbsp;&nbsp; ".join(keys))

    def band(self, name: str, x: Floats, low: Floats, high: Floats, colour: str = DATA) -> None:
        """Shade between two curves, with gaps where they are not finite. Not for `log_y`."""
        if name not in self._bands:
            self._bands[name] = QGraphicsPathItem()
            self._bands[name].setPen(pg.mkPen(None))
            self._bands[name].setBrush(pg.mkBrush(f"{colour}50"))
            self._bands[name].setZValue(-1)
            self.axes.addItem(self._bands[name])
        path, good = QPainterPath(), np.flatnonzero(np.isfinite(x + low + high))
        for run in np.split(good, np.flatnonzero(np.diff(good) > 1) + 1) if len(good) else ():
            path.addPath(
                pg.arrayToQPath(np.r_[x[run], x[run][::-1]], np.r_[low[run], high[run][::-1]])
            )
        self._bands[name].setPath(path)
        self._bands[name].setVisible(len(good) > 0)  # or the axes would reach to the origin

    def points(self, name: str) -> tuple[Any, Any]:
        """The x and y that a curve shows."""
        x, y = self._curves[name].getOriginalDataset()
        return (np.empty(0), np.empty(0)) if x is None else (x, y)

    def sizeHint(self) -> QSize:
        return QSize(300, self.height())

    def _apply_theme(self) -> None:
        text = get_theme(self._viewer.theme).text.as_hex()
        for side in ("bottom", "left"):
            self.axes.getAxis(side).setPen(MUTED)
            self.axes.getAxis(side).setTextPen(text)


def _log_ticks(exponents: Sequence[float], scale: float, spacing: float | None) -> list[str]:
    """Label the ticks at 1, 2 and 5 at most. pyqtgraph labels all, one over the other."""
    wanted = (1, 2, 5) if exponents and max(exponents) - min(exponents) < 2 else (1,)
    return [
        f"{10**x:.3g}"
        if abs(x) < _LARGEST_EXPONENT and round(10 ** (x % 1), 3) in (*wanted, 10)
        else ""
        for x in exponents
    ]
