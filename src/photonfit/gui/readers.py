"""Drag and drop: saved calibrations, and the recordings that napari cannot open by itself."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import napari
from napari.layers import Image

from photonfit import io
from photonfit.calibration.result import Calibration
from photonfit.gui import calibrate_layers as layers
from photonfit.gui.calibrate_layers import Fitted, calibration_of
from photonfit.gui.results import LayerData, layer_data, show_colorbar
from photonfit.gui.source import Source, Viewer, calibrated

Paths: TypeAlias = str | Sequence[str]
Reader: TypeAlias = Callable[[Paths], list[LayerData]]


def result_reader(path: Paths) -> Reader | None:
    """Claims a calibration that photonfit saved, and no other folder."""
    return partial(_each, _read_result) if all(map(io.is_saved, _listed(path))) else None


def histogram_reader(path: Paths) -> Reader | None:
    """Claims .sdt and .ptu files."""
    known = all(Path(one).suffix.lower() in (".sdt", ".ptu") for one in _listed(path))
    return partial(_each, _read_recording) if known else None


def recording_reader(path: Paths) -> Reader | None:
    """Claims .nd2 and .czi files, and any folder but a saved calibration."""

    def known(one: Path) -> bool:
        return not io.is_saved(one) if one.is_dir() else one.suffix.lower() in (".nd2", ".czi")

    return partial(_each, _read_recording) if all(map(known, map(Path, _listed(path)))) else None


def _listed(path: Paths) -> Sequence[str]:
    return [str(path)] if isinstance(path, str | Path) else path


def _each(read: Callable[[Path], list[LayerData]], path: Paths) -> list[LayerData]:
    return [layer for one in _listed(path) for layer in read(Path(one))]


def _read_result(path: Path) -> list[LayerData]:
    fit, viewer = io.load(path), napari.current_viewer()
    fitted = (viewer and _over_its_recording(viewer, fit)) or _by_itself(fit, path)
    if viewer is not None:
        from qtpy.QtCore import QTimer

        # A reader cannot add widgets, and its layers exist only once it has returned.
        QTimer.singleShot(0, partial(_open_panel, viewer, fit))
    described = layers.describe(fitted, [layers.ERRORS, layers.LEFT_OUT])
    return [layer_data(fitted.source, **layer) for layer in described]


def _over_its_recording(viewer: Viewer, fit: Calibration) -> Fitted | None:
    """The same shape alone would pair a fit with any recording from the same camera."""
    for layer in viewer.layers:
        names = (layer.name, Path(layer.source.path or "").name)
        if isinstance(layer, Image) and not layer.rgb and fit.source.name in names:
            fitted = Fitted(fit, Source.of(layer), {})
            if fitted.matches():
                return fitted
    return None


def _by_itself(fit: Calibration, path: Path) -> Fitted:
    ndim = len(fit.shape)
    axes = [*(fit.source.axes or map(str, range(-ndim, 0)))]
    axes[fit.time_axis] = "T"
    attrs = {"pixel_size": fit.source.pixel_size, "frame_interval": fit.frame_interval}
    stand_in = Image(
        fit.mean(lazy=True),
        name=fit.source.name or path.stem,
        rgb=False,
        contrast_limits=(0, 1),
        visible=False,
        **calibrated(axes, attrs),
    )
    return Fitted(fit, Source.of(stand_in), {}, recorded=False)


def _open_panel(viewer: Viewer, fit: Calibration) -> None:
    ours = [layer for layer in viewer.layers if calibration_of(layer) is fit]
    if not ours:  # the viewer has closed, or the layers went elsewhere
        return
    for layer in ours:
        if isinstance(layer, Image):
            show_colorbar(layer)
    dock, widget = viewer.window.add_plugin_dock_widget("napari-photonfit", "Calibrate")
    dock.show()
    widget.view.show_fit(fit)


def _read_recording(path: Path) -> list[LayerData]:
    # With H before the image plane, napari shows a picture and gives the bins a slider.
    array = io.read(path)
    plane = [axis for axis in "YX" if axis in array.dims]
    array = array.transpose(..., "H", *plane, missing_dims="ignore")
    if array.ndim < 2:
        array = array.expand_dims("X")
    options: dict[str, Any] = {
        "name": path.stem,
        "rgb": False,
        "metadata": dict(array.attrs),
        **calibrated([str(axis) for axis in array.dims], array.attrs),
    }
    return [(array.data, options, "image")]
