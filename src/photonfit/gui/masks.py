"""A Labels or Shapes layer as a mask over the pixels of one frame."""

from collections.abc import Callable, Collection, Sequence

import numpy as np
from napari.layers import Shapes

from photonfit.errors import InputError
from photonfit.gui.source import Layer, Source
from photonfit.inputs import Array, Bools, Floats, as_array


def mask_reader(layer: Layer, source: Source, ignored: Collection[int]) -> Callable[[], Bools]:
    """A function, for the worker, that gives the pixels of `source` that lie under `layer`.

    The mask lacks the `ignored` axes: what is drawn on one frame holds for all of them.
    """
    axes = [axis for axis in range(source.data.ndim) if axis not in ignored]
    shape, name = tuple(source.data.shape[axis] for axis in axes), layer.name
    read = (_shapes if isinstance(layer, Shapes) else _labels)(layer, source, axes, shape)

    def checked() -> Bools:
        mask = read()
        if not mask.any():
            raise InputError(
                f"The mask {name} covers no pixel of {source.name}. Draw on the recording, or "
                "choose no mask."
            )
        return mask

    return checked


def _labels(
    layer: Layer, source: Source, axes: Sequence[int], shape: tuple[int, ...]
) -> Callable[[], Bools]:
    labels = layer.data[0] if layer.multiscale else layer.data
    if labels.shape in (shape, source.data.shape) and _is_unplaced(layer):
        # A mask from a file, made for these pixels, lacks the recording's scale.
        others = tuple(axis for axis in range(labels.ndim) if axis not in axes)
        return lambda: np.asarray(_any(labels, () if labels.shape == shape else others))
    shift = labels.ndim - source.data.ndim  # layers line up by their last axes
    own = [axis + shift for axis in axes if axis + shift >= 0]
    others = tuple(axis for axis in range(labels.ndim) if axis not in own)
    points = _corners(
        source.data.ndim, lambda x: layer.world_to_data(source.layer.data_to_world(x))
    )
    matrix = (points[1:] - points[0]).T[np.ix_(own, axes[len(axes) - len(own) :])]

    def resample() -> Bools:
        from scipy.ndimage import affine_transform

        drawn = np.asarray(_any(labels, others), dtype=np.uint8)
        last = shape[len(shape) - len(own) :]
        mask = affine_transform(drawn, matrix, points[0][own], last, order=0, mode="grid-constant")
        return np.broadcast_to(mask > 0, shape)

    return resample


def _shapes(
    layer: Layer, source: Source, axes: Sequence[int], shape: tuple[int, ...]
) -> Callable[[], Bools]:
    mask = np.zeros(shape, bool)
    reach = source.data.ndim - layer.ndim  # a shape holds all along the axes before its own
    for vertices, kind in zip(layer.data, layer.shape_type, strict=True):
        points = np.array([source.layer.world_to_data(layer.data_to_world(v)) for v in vertices])
        points = points[:, axes]
        if len(axes) < 2:
            break
        plane = np.sort(np.argsort(np.ptp(points, axis=0), kind="stable")[-2:])
        flat = Shapes([points[:, plane]], shape_type=kind)
        where = [
            slice(None) if place in plane or axis < reach else round(points[0, place])
            for place, axis in enumerate(axes)
        ]
        if all(isinstance(i, slice) or 0 <= i < n for i, n in zip(where, shape, strict=True)):
            mask[tuple(where)] |= flat.to_labels([shape[place] for place in plane]) > 0
    return lambda: mask


def _any(labels: Array, axes: tuple[int, ...]) -> Bools:
    """Whether anything is painted along these axes, without a copy of the whole layer."""
    painted: Bools = as_array(labels, "mask").any(axis=axes)
    return painted


def _corners(ndim: int, transform: Callable[[Floats], Sequence[float]]) -> Floats:
    """Where the origin and a step along each axis go, which fixes an affine map."""
    return np.array([transform(point) for point in np.eye(ndim + 1, ndim, -1)])


def _is_unplaced(layer: Layer) -> bool:
    corners = _corners(layer.ndim, layer.data_to_world)
    return bool(np.allclose(corners, _corners(layer.ndim, tuple)))
