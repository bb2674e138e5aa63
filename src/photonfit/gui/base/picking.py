"""Tell a panel where the user clicks on the canvas."""

import weakref
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from qtpy.QtWidgets import QWidget

from photonfit.gui.layers.source import Viewer

_CLICK_TRAVEL = 3
"""Screen pixels that a hand may slip during a click. A round choice."""


def on_click(viewer: Viewer, panel: QWidget, method: Callable[[tuple[float, ...]], None]) -> None:
    """Call a method of `panel` with the world position of every left click in the 2D view.

    `Source.index_at` turns that into an index. A drag is no click. It ends with the panel.
    """
    reference = weakref.WeakMethod(method)

    def pressed(_: Viewer, event: Any) -> Iterator[None]:
        start, position, left = np.array(event.pos), tuple(event.position), event.button == 1
        travel = 0.0
        yield
        while event.type == "mouse_move":
            travel = max(travel, float(np.abs(event.pos - start).max()))
            yield
        if left and travel <= _CLICK_TRAVEL and viewer.dims.ndisplay == 2 and (call := reference()):
            call(position)

    callbacks = viewer.mouse_drag_callbacks
    callbacks.append(pressed)
    panel.destroyed.connect(lambda: pressed in callbacks and callbacks.remove(pressed))
