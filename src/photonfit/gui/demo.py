"""The window of `photonfit demo`."""

import napari

from photonfit import samples
from photonfit.gui.calibrate import CalibrateWidget, open_panel
from photonfit.gui.results import find_result
from photonfit.gui.source import Viewer
from photonfit.inputs import one_of


def run(sample: str) -> None:
    """Open napari with a sample and the Calibrate widget, fit it, and wait for the user to quit."""
    one_of(sample, "sample", samples.NAMES)
    start(napari.Viewer(title="photonfit demo"), sample)
    napari.run()


def start(viewer: Viewer, sample: str) -> CalibrateWidget:
    """Begin the fit of a sample. Its result appears beside the recording."""
    (recording,) = viewer.open_sample("napari-photonfit", sample)
    viewer.dims.set_current_step(0, 0)
    widget = open_panel(viewer)

    def side_by_side() -> None:
        widget.finished.disconnect(side_by_side)
        if widget.state == "done":
            for role in ("mean", "rate"):
                if (layer := find_result(viewer, recording, role)) is not None:
                    layer.visible = True
            viewer.canvas.grid.enabled = True
            viewer.reset_view()

    widget.finished.connect(side_by_side)
    widget.run()
    return widget
