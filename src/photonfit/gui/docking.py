"""Share a side of the window by tabs."""

from qtpy import PYSIDE_VERSION
from qtpy.QtWidgets import QDockWidget, QMainWindow, QWidget


def tab_with_others(panel: QWidget, kind: type[QWidget]) -> None:
    """Make a docked panel the front tab among the other docks on its side that hold a `kind`.

    napari stacks docks, which on a laptop leaves all but the newest a few rows.
    """
    if PYSIDE_VERSION and tuple(map(int, PYSIDE_VERSION.split(".")[:2])) < (6, 12):
        return  # there, closing a viewer that has tabbed docks crashes the process
    dock = panel.parent()
    if not isinstance(dock, QDockWidget) or not isinstance(window := dock.parent(), QMainWindow):
        return
    for other in window.findChildren(QDockWidget):
        beside = window.dockWidgetArea(other) == window.dockWidgetArea(dock)
        placed = other.isVisible() and not other.isFloating() and not dock.isFloating()
        if other is not dock and beside and placed and isinstance(other.widget(), kind):
            window.tabifyDockWidget(other, dock)
            dock.raise_()
            return
