"""A recording as layers, with its positions, scales and channels."""

import itertools
import uuid
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from photonfit import io
from photonfit.axes import channel_names
from photonfit.blocks import load
from photonfit.errors import InputError
from photonfit.gui.layers.channels import OPENED_AS
from photonfit.gui.layers.history import IDENTITY, KEY, History
from photonfit.gui.layers.results import LayerData, limits
from photonfit.gui.layers.source import calibrated, metadata_of

SUMMED = "summed"
_IN_MEMORY = 2**29
"""Bytes. A smaller recording is read at once, and its slider then needs no disk."""
_MOST_IMAGES = 32
"""Of a project file. More layers than this cannot be told apart."""
_COLOURS = {1: ["gray"], 2: ["magenta", "green"]}
_MORE_COLOURS = ["cyan", "yellow", "magenta", "red", "green", "blue"]
"""As napari colours the channels that it splits."""


def recording_layers(paths: Sequence[Path], *, at_once: bool = False) -> list[LayerData]:
    """Every image of a file, or of files that are one series. Only the first is visible.

    `at_once`, for a worker, reads a small one into memory and gives each channel a layer.
    """
    images, name = _images(list(paths)), paths[0].name.partition(".")[0] or paths[0].name
    layers = []
    for number, image in enumerate(images):
        title = f"{name} image {number}" if len(images) > 1 else name
        if at_once and not number and image.nbytes <= _IN_MEMORY:
            image = image.copy(data=load(image.data), deep=False)
        layers += _layers(image, title, split=at_once, visible=not number)
    return layers


def summed_layer(histograms: LayerData) -> LayerData:
    """The picture of a layer of arrival-time histograms, of which one bin shows next to nothing.

    The histograms are tied to it, and hidden.
    """
    data, options, _ = histograms
    key, bins = str(uuid.uuid4()), options["axis_labels"].index("H")
    options["metadata"][IDENTITY], visible = key, options.get("visible", True)
    summed, name = data.sum(axis=bins, keepdims=bool(bins)), f"{options['name']} summed (counts)"
    options["visible"] = False
    if bins:  # layers line up by their last axes
        summed = np.broadcast_to(summed, data.shape)
    place = {option: options[option][not bins :] for option in ("axis_labels", "scale", "units")}
    metadata = {KEY: History(key, key, SUMMED, name), "steps": {}}
    look = {"rgb": False, "visible": visible, "gamma": 0.6}
    if isinstance(summed, np.ndarray):
        look["contrast_limits"] = limits(summed)
    return summed, {"name": name, "metadata": metadata, **place, **look}, "image"


def _images(paths: list[Path]) -> list[Any]:
    """Read all the images of a file: as one if they are alike, else one by one."""
    try:
        whole = io.read(paths)
    except InputError:
        if not (each := list(_series(paths))):
            raise
        return each
    first = next(_series(paths), None) if len(paths) == 1 and "P" not in whole.dims else None
    return list(_series(paths)) if first is not None and first.sizes == whole.sizes else [whole]


def _series(paths: list[Path]) -> Iterator[Any]:
    for number in range(_MOST_IMAGES):
        try:
            yield io.read(paths, series=number)
        except InputError:
            return


def _layers(image: Any, name: str, split: bool, visible: bool) -> list[LayerData]:
    # With H before the image plane, napari shows a picture and gives the bins a slider.
    plane = [axis for axis in "YX" if axis in image.dims]
    image = image.transpose(..., "H", *plane, missing_dims="ignore")
    if image.ndim < 2:
        image = image.expand_dims("X")
    count = image.sizes.get("C", 1) if split and "H" not in image.dims else 1
    names = channel_names(image) or [str(number) for number in range(count)]
    colours, recording = itertools.cycle(_COLOURS.get(count, _MORE_COLOURS)), str(uuid.uuid4())
    layers: list[LayerData] = []
    for number in range(count):
        own = image.isel(C=number) if count > 1 else image
        options: dict[str, Any] = {
            "name": name,
            "rgb": False,
            "visible": visible,
            "metadata": {**metadata_of(own), OPENED_AS: recording},
            **calibrated([str(axis) for axis in own.dims], own.attrs),
        }
        if split:
            options |= {"contrast_limits": limits(own.data), "colormap": next(colours)}
        if count > 1:
            options |= {"name": f"{name} channel {names[number]}", "blending": "additive"}
            options["metadata"]["channels"] = (names[number],)
        layers.append((own.data, options, "image"))
    return [*layers, summed_layer(layers[0])] if "H" in image.dims else layers
