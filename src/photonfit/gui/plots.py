"""Small plots in the viewer's theme."""

from typing import Any, Literal

import numpy as np
from napari.utils.theme import get_theme
from numpy.typing import ArrayLike
from qtpy.QtCore import QSize, Qt
from qtpy.QtWidgets import QSizePolicy, QWidget

import pyqtgraph as pg  # isort: skip  (after qtpy, so that both use the same Qt binding)

from photonfit.gui.form import stack
from photonfit.gui.source import Viewer

DATA, FIT, MUTED, EXTRA = "#3d9be9", "#f0801e", "#8d949c", "#35b779"
"""Colours that show on both themes: what was measured, what was fitted, and what was left out."""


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
        legend: Literal["left", "right"] | None = "right",
    ) -> None:
        super().__init__()
        self._viewer = viewer
        self._curves: dict[str, Any] = {}
        self._canvas = pg.PlotWidget(background=None, enableMenu=False)
        self._canvas.setStyleSheet("background: transparent; border: none; padding: 0;")
        self.axes = self._canvas.getPlotItem()
        """The pyqtgraph `PlotItem`."""
        self.axes.setLogMode(y=log_y)
        self.axes.hideButtons()
        # The wheel scrolls the panel; it must not zoom a plot that passes under the pointer.
        self.axes.setMouseEnabled(False, False)
        self._canvas.wheelEvent = lambda event: event.ignore()
        self._legend = pg.LegendItem(
            offset=(-2, 1) if legend == "right" else (6, 1), verticalSpacing=-7, labelTextSize="8pt"
        )
        self._legend.setParentItem(self.axes.getViewBox())
        self._legend.setVisible(legend is not None)
        for side in ("bottom", "left"):
            self.axes.getAxis(side).enableAutoSIPrefix(False)
        self.label(x_label, y_label)
        stack(self, self._canvas)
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
    ) -> None:
        """Show a curve, with gaps where it is not finite. The legend lists those with points.

        The first call with a name fixes its style and colour.
        """
        # Curves are kept and reused: a Qt item left to the garbage collector may be destroyed on
        # a worker thread, which crashes.
        if name not in self._curves:
            dashes = Qt.PenStyle.DashLine if style == "dashes" else Qt.PenStyle.SolidLine
            dots = {"symbol": "o", "symbolSize": 4, "symbolPen": None, "symbolBrush": colour}
            line = {"pen": pg.mkPen(colour, width=1.5, style=dashes), "antialias": True}
            options = {"pen": None, **dots} if style == "dots" else line
            self._curves[name] = self.axes.plot(connect="finite", **options)
            self._legend.addItem(self._curves[name], name)
        xs, ys = np.asarray(x, dtype=float), np.asarray(y, dtype=float)
        good = np.isfinite(xs) & np.isfinite(ys)
        if self.axes.ctrl.logYCheck.isChecked():
            good &= ys > 0
        if style == "dots" or not good.any():
            self._curves[name].setData(xs[good], ys[good])
        else:
            self._curves[name].setData(xs, np.where(good, ys, np.nan))
        self._tidy_legend()

    def clear(self) -> None:
        """Empty every curve."""
        for name in self._curves:
            self.draw(name, [], [])

    def points(self, name: str) -> tuple[Any, Any]:
        """The x and y that a curve shows."""
        x, y = self._curves[name].getOriginalDataset()
        return (np.empty(0), np.empty(0)) if x is None else (x, y)

    def sizeHint(self) -> QSize:
        return QSize(300, self.height())

    def _tidy_legend(self) -> None:
        rows = dict(zip(self._curves, self._legend.items, strict=True))
        for name, (sample, label) in rows.items():
            shown = len(self.points(name)[0]) > 0
            sample.setVisible(shown)
            label.setVisible(shown)

    def _apply_theme(self) -> None:
        text = get_theme(self._viewer.theme).text.as_hex()
        for side in ("bottom", "left"):
            self.axes.getAxis(side).setPen(MUTED)
            self.axes.getAxis(side).setTextPen(text)
        self._legend.setLabelTextColor(text)
        for _, label in self._legend.items:
            label.setText(label.text, color=text)
