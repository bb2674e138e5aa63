"""What the canvas shows."""

from collections.abc import Collection, Iterator, Sequence
from typing import Any

from napari.layers import Image, Shapes
from napari.utils.colormaps import CyclicLabelColormap

from photonfit.gui.layers.channels import channel_layers
from photonfit.gui.layers.history import is_result
from photonfit.gui.layers.source import Layer, Source, Viewer

_TEXT_SIZE = 8


def show_only(viewer: Viewer, layers: Collection[Layer]) -> None:
    """Hide every other image, which would cover these or add to them. Drawn regions stay."""
    list(showing_only(viewer, layers, side_by_side=False))


def showing_only(viewer: Viewer, layers: Collection[Layer], side_by_side: bool) -> Iterator[None]:
    """As `show_only`, with a pause after each layer that appears."""
    grid, ours = (
        viewer.canvas.grid,
        [x for x in viewer.layers if isinstance(x, Image) or is_result(x)],
    )
    changing = [layer for layer in ours if layer.visible != (layer in layers)]
    refit = grid.enabled or side_by_side
    if grid.enabled and (changing or not side_by_side):
        grid.enabled = False  # napari would build it anew for each layer
    for layer in sorted(changing, key=lambda layer: layer in layers):
        layer.visible = layer in layers
        if layer.visible:
            yield
    for layer in layers:
        _show_name(layer, side_by_side or (isinstance(layer, Image) and layer.colorbar.visible))
    grid.enabled = side_by_side
    if refit:
        viewer.fit_to_view()


def show_colorbar(layer: Layer) -> None:
    """Give a layer a small colour bar, and show its name, which holds the unit.

    napari's own size would cover much of a laptop's canvas.
    """
    bar = layer.colorbar
    bar.size, bar.font_size, bar.position = (8, 90), _TEXT_SIZE, "bottom_right"
    layer.events.visible.connect(_follow_visibility)
    _label(layer)


def label_colours(colours: Sequence[str]) -> CyclicLabelColormap:
    """Colour the labels from 1 up. For a dict, napari would compile for over a second."""
    return CyclicLabelColormap(colors=["transparent", *colours])


def drawn_layers(viewer: Viewer) -> list[Layer]:
    """The user's own labels, shapes and points."""
    return [x for x in viewer.layers if not isinstance(x, Image) and not is_result(x)]


def keep_drawn_on_top(viewer: Viewer) -> None:
    """Move the user's drawn layers above the images, which would cover them."""
    drawn, layers = drawn_layers(viewer), viewer.layers
    if drawn != list(layers[len(layers) - len(drawn) :]):
        selected = set(layers.selection)
        layers.move_multiple([layers.index(layer) for layer in drawn], len(layers))
        layers.selection = selected


def leave_grid(viewer: Viewer, image: Layer) -> None:
    """Show an image alone. Side by side, regions would get a cell of their own."""
    if viewer.canvas.grid.enabled:
        show_only(viewer, channel_layers(viewer, image))


def start_drawing(viewer: Viewer, source: Source, name: str) -> Layer:
    """A new Shapes layer with the ellipse tool in hand. It is 2D, so it holds for every frame."""
    image = source.layer
    plane = {key: getattr(image, key)[-2:] for key in ("scale", "translate", "units")}
    style = {"face_color": "transparent", "edge_color": "white"}
    width = max(source.data.shape[-2:]) / 200
    leave_grid(viewer, image)
    layer = viewer.add_layer(Shapes(name=name, ndim=2, edge_width=width, **plane, **style))
    layer.mode = "add_ellipse"
    return layer


def _follow_visibility(event: Any) -> None:
    _label(event.source)


def _label(layer: Layer) -> None:
    """Show a layer's colour bar and name only while it is visible.

    napari draws up the bars of hidden layers too, whenever the canvas changes.
    """
    layer.colorbar.visible = layer.visible
    _show_name(layer, layer.visible)


def _show_name(layer: Layer, visible: bool) -> None:
    if layer.name_overlay.visible != visible:
        layer.name_overlay.font_size, layer.name_overlay.visible = _TEXT_SIZE, visible
