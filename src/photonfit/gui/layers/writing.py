"""Layers as one OME-TIFF or OME-Zarr, with their axes, scales, times, channels and steps."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import napari
from napari.layers import Image

from photonfit import io
from photonfit.errors import InputError
from photonfit.gui.layers.channels import joined
from photonfit.gui.layers.source import Source
from photonfit.inputs import is_lazy


def write_layers(path: str, layers: Sequence[tuple[Any, dict[str, Any], str]]) -> list[str]:
    """Write layers for File > Save Selected Layers. napari has asked about replacing."""
    viewer = napari.current_viewer()
    # napari hands over no layer, and only the layer knows the file that names its axes.
    known = {id(layer.data): layer for layer in (viewer.layers if viewer else ())}
    keys = ("name", "rgb", "multiscale", "scale", "units", "axis_labels", "metadata")
    found = [
        known.get(id(data)) or Image(data, **{key: state[key] for key in keys if key in state})
        for data, state, _ in layers
    ]
    writer([Source.of(layer) for layer in found])(path, overwrite=True)
    return [path]


def writer(sources: Sequence[Source]) -> Callable[..., None]:
    """A function of a path and the options of `write_image`. Several layers become channels."""
    sources = [source.with_all_names() for source in sources]
    first = sources[0]
    if any((x.data.shape, x.axes) != (first.data.shape, first.axes) for x in sources):
        raise InputError("The layers differ in shape, so they are no channels of one image.")
    if len(sources) == 1:
        return partial(io.write_image, first.named(), description=methods(sources))
    import dask.array as da

    planes = (*[1] * (first.data.ndim - 2), -1, -1)  # so that joining them copies nothing
    lazy = [
        x if is_lazy(x.data) else replace(x, data=da.from_array(x.data, planes, False))
        for x in sources
    ]
    return partial(io.write_image, joined(lazy, {}), steps=steps_of(sources))


def steps_of(sources: Sequence[Source]) -> dict[str, str]:
    """What was done to these layers, in order. What they share is said once."""
    each = [source.attrs.get("steps", {}) for source in sources]
    return {
        step: " ".join(dict.fromkeys(own[step] for own in each if step in own))
        for step in dict.fromkeys(step for own in each for step in own)
    }


def methods(sources: Sequence[Source]) -> str:
    """A paragraph for a methods section."""
    return " ".join(steps_of(sources).values())
