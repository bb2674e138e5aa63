"""Buttons and tabs around a result: what the canvas shows, and what to do next."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import TypeAlias

from qtpy.QtCore import QSignalBlocker, Signal  # type: ignore[attr-defined]
from qtpy.QtWidgets import QButtonGroup, QHBoxLayout, QLabel, QPushButton, QTabBar, QWidget

from photonfit.gui.base.docking import open_tool
from photonfit.gui.base.form import button
from photonfit.gui.layers.display import showing_only
from photonfit.gui.layers.source import Layer, Source, Viewer

Place: TypeAlias = tuple[str, Source, Mapping[int, int]]
"""The label of a result, its layer, and its index along the axes that it lacks."""

SIDE_BY_SIDE = "All"
_NEXT = {
    "Denoise": "Remove the noise now. Do this before correcting.",
    "Correct bleaching": "Bring every frame back to the level of the first, now.",
    "Measure regions": "Draw regions, and get their brightness, half-life and traces.",
}


class Row(QWidget):
    """Buttons after a word."""

    def __init__(self, lead: str) -> None:
        super().__init__()
        self.buttons: dict[str, QPushButton] = {}
        self._row = QHBoxLayout(self)
        self._row.setContentsMargins(0, 0, 0, 0)
        self._row.setSpacing(3)
        if lead:
            self._row.addWidget(QLabel(lead))

    def add(self, text: str, tooltip: str, action: Callable[[], object]) -> QPushButton:
        """Add a button. It is `buttons[text]`, less any ellipsis."""
        made = self.buttons[text.rstrip("…")] = button(text, tooltip, action)
        self._row.addWidget(made, 1)
        return made


class Views(Row):
    """Each button shows the layers that `layers` gives for its name, and hides other images."""

    def __init__(
        self, viewer: Viewer, tooltips: Mapping[str, str], layers: Callable[[str], list[Layer]]
    ) -> None:
        super().__init__("Show")
        self._viewer, self._layers, self._group = viewer, layers, QButtonGroup(self)
        self.current = ""
        self.setStyleSheet("QPushButton { padding: 3px 2px; }")
        for name, tooltip in tooltips.items():
            made = self.add(name, tooltip, partial(self.choose, name))
            made.setCheckable(True)
            self._group.addButton(made)

    def choose(self, name: str) -> None:
        """Show a view, as a click on its button does."""
        list(self.choosing(name))

    def choosing(self, name: str) -> Iterator[None]:
        """Show a view, with a pause after each layer that appears."""
        self.current = name
        self.buttons[name].setChecked(True)
        yield from showing_only(self._viewer, self._layers(name), name == SIDE_BY_SIDE)


class ChannelTabs(QTabBar):
    """A tab for each channel's result, in step with the sliders. Hidden for a single one."""

    picked = Signal(int)

    def __init__(self, viewer: Viewer) -> None:
        super().__init__()
        self._viewer = viewer
        self._places: Sequence[Place] = ()
        self.setDrawBase(False)
        self.setToolTip("The channel whose result is shown.")
        self.currentChanged.connect(self._clicked)
        viewer.dims.events.point.connect(self._slid)
        self.hide()

    def fill(self, places: Sequence[Place], current: int | None = None) -> None:
        """Replace the tabs, without emitting `picked`. By default the one on screen is in front."""
        self._places = places
        with QSignalBlocker(self):
            while self.count():
                self.removeTab(0)
            for label, _, _ in places:
                self.addTab(f"{label[:1].upper()}{label[1:]}".replace("&", "&&"))
            self.setCurrentIndex(next(iter(self._on_screen()), 0) if current is None else current)
        self.setVisible(len(places) > 1)
        if places:
            self._move_sliders()

    def _on_screen(self) -> list[int]:
        return [
            number
            for number, (_, source, fixed) in enumerate(self._places)
            if source.layer in self._viewer.layers and source.fix(self._viewer, fixed) == fixed
        ]

    def _move_sliders(self) -> None:
        _, source, fixed = self._places[self.currentIndex()]
        if fixed and source.layer in self._viewer.layers:
            ndim, dims = source.data.ndim, self._viewer.dims
            world = source.layer.data_to_world([fixed.get(axis, 0) for axis in range(ndim)])
            dims.set_point([axis + dims.ndim - ndim for axis in fixed], [world[a] for a in fixed])

    def _clicked(self, number: int) -> None:
        self._move_sliders()
        self.picked.emit(number)

    def _slid(self) -> None:
        if (numbers := self._on_screen()) and self.currentIndex() not in numbers:
            self.setCurrentIndex(numbers[0])


class NextSteps(Row):
    """Each button opens another tool on the layer that `layer` gives, and starts it."""

    def __init__(
        self, viewer: Viewer, names: Sequence[str], layer: Callable[[], Layer | None]
    ) -> None:
        super().__init__("Next")
        self._viewer, self._layer = viewer, layer
        for name in names:
            self.add(name, _NEXT[name], partial(self._go, name))

    def _go(self, name: str) -> None:
        if (layer := self._layer()) is not None:
            self._viewer.layers.selection.active = layer
            panel = open_tool(self._viewer, name)
            panel.recording.follow()
            panel.proceed()
