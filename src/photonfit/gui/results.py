"""Add a result layer that lies exactly over its source, or update the one from the last run."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from napari.layers import Layer as LayerType
from napari.utils.transforms import CompositeAffine

from photonfit.gui.source import Layer, Source, Viewer
from photonfit.inputs import Array, is_lazy

_KEY = "photonfit"


def add_result(
    viewer: Viewer,
    source: Source,
    role: str,
    data: Array,
    *,
    without: Collection[int] = (),
    fixed: Mapping[int, int] | None = None,
    unit: str = "",
    kind: str = "image",
    colorbar: bool = False,
    visible: bool = True,
    metadata: Mapping[str, Any] | None = None,
    **style: Any,
) -> Layer:
    """Show `data` as the layer "<source> <role> (<unit>)"; a later call updates that layer.

    `data` has the axes of the source, less those in `without` (a map has no time axis, and shows
    at every time) and those in `fixed` (axis: index; it shows at that index only). `kind` is
    "image" or "labels". `style` goes to napari: `colormap`, `contrast_limits`, `rgb` and so on.
    Limits default to `limits(data)`. An update keeps the layer's visibility.

    A `Detector` under "detector" in `metadata` is offered by the `DetectorChooser` for this layer.
    """
    data, geometry = _place(source, data, without, fixed or {})
    if kind == "image":
        style = {"rgb": False, **style}
        if not style["rgb"] and "contrast_limits" not in style:
            style["contrast_limits"] = limits(data)
    name = f"{source.name} {role}" + (f" ({unit})" if unit else "")
    stamp = {"source": source.layer.unique_id, "role": role, "name": name}
    # A result has no file to ask, so it carries what its source knew.
    known = {key: source.attrs.get(key) for key in ("pixel_size", "frame_interval")}
    known["axis_names"] = source.axes[-len(geometry["scale"]) :]
    metadata = {**known, **(metadata or {}), _KEY: stamp}
    layer = find_result(viewer, source.layer, role)
    if layer is not None and layer.data.shape != data.shape:
        viewer.layers.remove(layer)
        layer = None
    if layer is None:
        options = {"name": name, "metadata": metadata, "visible": visible, **geometry, **style}
        layer = viewer.add_layer(LayerType.create(data, options, kind))
        if colorbar:
            layer.colorbar.visible = True
        return layer
    if layer.metadata[_KEY]["name"] != name:
        layer.name = name
    layer.metadata = metadata
    layer.data = data
    style.pop("rgb", None)
    if "contrast_limits" in style:
        layer.contrast_limits_range = style["contrast_limits"]
    for key, value in {**geometry, **style}.items():
        setattr(layer, key, value)
    return layer


def find_result(viewer: Viewer, source: Layer, role: str) -> Layer | None:
    """The layer that `add_result` made for this source layer and role, however it is now named."""
    for layer in reversed(viewer.layers):
        if is_result(layer, source) and layer.metadata[_KEY]["role"] == role:
            return layer
    return None


def is_result(layer: Layer, source: Layer | None = None) -> bool:
    """Whether `add_result` made this layer; with `source`, from that layer."""
    stamp = layer.metadata.get(_KEY)
    return isinstance(stamp, dict) and (source is None or stamp["source"] == source.unique_id)


def limits(data: Array, low: float = 0.1, high: float = 99.9) -> tuple[float, float]:
    """Contrast limits from percentiles of a sample of the finite values. Never an empty range."""
    if is_lazy(data):  # one plane, so as not to compute the whole
        data = np.asarray(data[tuple(size // 2 for size in data.shape[:-2])])
    sample = np.asarray(data.flat[:: data.size // 200_000 | 1], dtype=np.float64)
    finite = sample[np.isfinite(sample)]
    if not finite.size:
        return 0.0, 1.0
    bottom, top = (float(x) for x in np.percentile(finite, [low, high]))
    if top - bottom <= 1e-6 * abs(top):  # the graphics card works in single precision
        top = bottom + (abs(bottom) or 1.0)
    return bottom, top


def _place(
    source: Source, data: Array, without: Collection[int], fixed: Mapping[int, int]
) -> tuple[Array, dict[str, Any]]:
    """napari lines layers up by their last axes, so only leading axes can really be dropped. Any
    other comes back as a view that repeats the data and takes no memory."""
    layer, shape = source.layer, source.data.shape
    own = CompositeAffine(layer.scale, layer.translate, rotate=layer.rotate, shear=layer.shear)
    mixes = (own.linear_matrix != 0) | (layer.affine.linear_matrix != 0)
    first = 0
    while first in without and first < len(shape) - 2 and not mixes[first + 1 :, first].any():
        first += 1
    kept = list(range(first, len(shape)))
    data = data[tuple(None if axis in without or axis in fixed else slice(None) for axis in kept)]
    repeated = [shape[axis] if axis in without else data.shape[axis - first] for axis in kept]
    if any(axis in without for axis in kept):
        data = np.broadcast_to(data, (*repeated, *data.shape[len(kept) :]))
    origin = own([fixed.get(axis, 0) for axis in range(len(shape))])
    part = own.set_slice(kept)
    return data, {
        "scale": part.scale,
        "translate": np.asarray(origin)[kept],
        "rotate": part.rotate,
        "shear": part.shear,
        "affine": layer.affine.set_slice(kept).affine_matrix,
        "units": layer.units[first:],
        "axis_labels": layer.axis_labels[first:],
    }
