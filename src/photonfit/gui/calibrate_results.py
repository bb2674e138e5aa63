"""The lower half of the Calibrate widget: one calibration, shown and written to files."""

from functools import partial
from pathlib import Path

import numpy as np
from qtpy.QtWidgets import QApplication, QHBoxLayout, QMenu, QPushButton, QWidget

from photonfit import io
from photonfit.calibration.result import Calibration
from photonfit.detector import Detector
from photonfit.gui.calibrate_layers import Fitted
from photonfit.gui.calibrate_panel import CalibrationSummary
from photonfit.gui.calibrate_plots import CalibrationPlots
from photonfit.gui.form import stack
from photonfit.gui.picking import on_click
from photonfit.gui.saving import Format, ask_path, writing
from photonfit.gui.text import wrapped
from photonfit.gui.tool import Task, ToolWidget
from photonfit.inputs import Floats, is_lazy

FORMATS = {
    "result": Format("Whole calibration", ".calibration.zarr", (".zarr",), io.save),
    "maps": Format(
        "Maps as OME-TIFF", ".maps.ome.tif", (".ome.tif", ".tif", ".tiff"), io.export_maps
    ),
    "detector": Format("Detector as JSON", ".detector.json", (".json",), io.write_detector),
    "report": Format("Report", ".report.html", (".html", ".htm"), io.write_report),
}


class CalibrationView(QWidget):
    """Hidden until it has a calibration to show. Slow work runs through `tool`."""

    def __init__(self, tool: ToolWidget) -> None:
        super().__init__()
        self.fit: Calibration | None = None
        self._tool, self._folder = tool, Path()
        self.summary, self.plots = CalibrationSummary(), CalibrationPlots(tool.viewer)
        self.buttons: dict[str, QPushButton] = {}
        row = QHBoxLayout()
        for text, tooltip in [
            ("Copy", "Copy the table and the findings, for a spreadsheet or a notebook."),
            ("Save…", "Keep the whole calibration as OME-Zarr. Drop it on napari to reopen it."),
            ("Export", "Write the maps for Fiji, or the detector values for the other tools."),
            ("Report…", "Write one HTML page with the table, maps, plots and a methods paragraph."),
        ]:
            button = self.buttons[text.rstrip("…")] = QPushButton(text)
            button.setToolTip(wrapped(tooltip))
            row.addWidget(button)
        tool.idle_only += self.buttons.values()
        menu = QMenu(self)
        self.buttons["Export"].setMenu(menu)
        self.buttons["Copy"].clicked.connect(self._copy)
        self.buttons["Save"].clicked.connect(partial(self._ask, "result"))
        self.buttons["Report"].clicked.connect(partial(self._ask, "report"))
        for kind in ("maps", "detector"):
            menu.addAction(f"{FORMATS[kind].title}…").triggered.connect(partial(self._ask, kind))
        stack(self, self.summary, self.plots).insertLayout(1, row)
        on_click(tool.viewer, self, self.pick)
        self.hide()

    def show_fit(self, fit: Calibration) -> None:
        """Present a calibration whose layers are in the viewer."""
        self.fit, fitted = fit, Fitted.find(self._tool.viewer, fit)
        recording = fitted.source if fitted is not None and fitted.recorded else None
        truth = recording.layer.metadata.get("truth") if recording else None
        attrs = recording.attrs if recording else {}
        if "path" in attrs:
            self._folder = Path(attrs["path"]).parent
        notes = tuple(attrs.get("notes", ()))
        self.summary.show_fit(fit, truth if isinstance(truth, Detector) else None, notes)
        self.plots.show_fit(fit)
        pixel = _bright_pixel(fit)
        at_hand = fitted is not None and fitted.recorded and not is_lazy(fitted.source.data)
        self.plots.show_pixel(fit, pixel, _counts(fitted, pixel) if fitted and at_hand else None)
        self.show()
        self._tool.reveal_results()

    def pick(self, world: tuple[float, ...]) -> None:
        """Plot the pixel at this position in the viewer."""
        fitted = self.fit and Fitted.find(self._tool.viewer, self.fit)
        if not fitted or (pixel := fitted.pixel_at(world)) is None:
            return
        draw = partial(self.plots.show_pixel, fitted.fit, pixel)
        if fitted.recorded and is_lazy(fitted.source.data):  # one pixel may mean the whole file
            draw(None)
            task = Task(lambda _: _counts(fitted, pixel), draw, stage="reading the pixel")
            self._tool.start(lambda: task)
        else:
            draw(_counts(fitted, pixel) if fitted.recorded else None)
        self.plots.setCurrentIndex(0)
        self._tool.scroller.ensureWidgetVisible(self.plots, 0, 0)

    def write(self, kind: str, path: Path, *, overwrite: bool = False) -> None:
        """Write the calibration as one of `FORMATS`, off the GUI thread."""
        work = partial(FORMATS[kind].write, self.fit, path, overwrite=overwrite)
        self._tool.start(lambda: writing(path, work))

    def _copy(self) -> None:
        QApplication.clipboard().setText(self.summary.as_text())

    def _ask(self, kind: str, *_: object) -> None:
        name = self.fit.source.name if self.fit else None
        if answer := ask_path(self, FORMATS[kind], self._folder, name or ""):
            self._folder = answer[0].parent
            self.write(kind, answer[0], overwrite=answer[1])


def _counts(fitted: Fitted, pixel: tuple[int, ...]) -> Floats:
    time = fitted.fit.time_axis
    return np.asarray(fitted.stack[(*pixel[:time], slice(None), *pixel[time:])], dtype=float)


def _bright_pixel(fit: Calibration) -> tuple[int, ...]:
    """A typical bright pixel that was used, to show until the user clicks one."""
    used = np.flatnonzero((fit.left_out == 0) & np.isfinite(fit.brightness))
    used = used[:: len(used) // 10_000 + 1]
    index = used[np.argsort(fit.brightness.flat[used])[len(used) * 19 // 20]] if len(used) else 0
    return tuple(int(i) for i in np.unravel_index(index, fit.brightness.shape))
