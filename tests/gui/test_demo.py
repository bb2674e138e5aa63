"""In a real viewer, through napari's own plugin machinery."""

import pytest
from panels import finish
from qtpy.QtCore import Qt

from photonfit import samples
from photonfit.gui import demo


@pytest.fixture
def viewer(window):
    return window


def test_the_demo_finds_the_truth_and_its_result_reopens_with_the_panel(qtbot, viewer, tmp_path):
    widget = demo.start(viewer, "confocal")
    finish(qtbot, widget)
    fit, truth = widget.fit, samples.truth("confocal")
    assert fit.model_holds
    assert fit.detector.gain == pytest.approx(truth.gain, rel=0.01)
    assert [row[-1] for row in widget.view.summary.table.cells[:3]] == ["True", "168", "114"]
    qtbot.waitUntil(lambda: widget.scroller.horizontalScrollBar().maximum() == 0)

    viewer.canvas.grid.enabled = False
    viewer.reset_view()
    canvas = viewer.window._qt_viewer.canvas.native
    qtbot.mouseClick(canvas, Qt.MouseButton.LeftButton, pos=canvas.rect().center())
    caption = widget.view.plots.captions[widget.view.plots.pixel]
    qtbot.waitUntil(lambda: caption.text().startswith(("Pixel [79, ", "Pixel [80, ")))

    fit.save(tmp_path / "fit.zarr")
    viewer.window.remove_dock_widget(widget)
    del viewer.layers[1:]
    viewer.open(tmp_path / "fit.zarr", plugin="napari-photonfit")
    qtbot.waitUntil(lambda: len(viewer.window.dock_widgets) == 1)
    (reopened,) = viewer.window.dock_widgets.values()
    assert reopened.fit.gain == fit.gain
    assert len(reopened.view.plots.pixel.points("measured")[0]) == len(fit.light)

    first = reopened.fit
    viewer.open(tmp_path / "fit.zarr", plugin="napari-photonfit")
    qtbot.waitUntil(lambda: reopened.fit is not first)
    assert list(viewer.window.dock_widgets) == ["Calibrate (photonfit)"]


def test_the_photomultiplier_sample_shows_its_excess_noise(qtbot, viewer):
    widget = demo.start(viewer, "photomultiplier")
    finish(qtbot, widget)
    assert "Excess noise F² = 1." in widget.view.summary.verdict.text()
    assert [row[-1] for row in widget.view.summary.table.cells[:3]] == ["True", "60", "150"]
    assert widget.scroller.horizontalScrollBar().maximum() == 0


def test_panels_share_their_side_by_tabs_and_keep_its_height(qtbot, viewer):
    names = ("Calibrate", "Denoise", "Deconvolve")
    docks = []
    for name in names:
        docks.append(viewer.window.add_plugin_dock_widget("napari-photonfit", name)[0])
    qtbot.waitUntil(lambda: len(docks[0].parent().tabifiedDockWidgets(docks[0])) == 2)
    qtbot.waitUntil(lambda: docks[-1].height() > 600 and not docks[-1].visibleRegion().isEmpty())
