"""Rows of labelled inputs, and sections that fold away."""

from collections.abc import Callable

from magicgui.widgets import CheckBox, PushButton, Widget
from qtpy.QtCore import QEvent, QObject, Qt
from qtpy.QtWidgets import QComboBox, QGridLayout, QLabel, QPushButton, QVBoxLayout, QWidget

from photonfit.gui.base.text import wrapped


class Form(QWidget):
    """magicgui inputs beside their labels. A label hides with its input.

    magicgui's own container measures labels in the wrong font and keeps room for hidden ones.
    """

    def __init__(self) -> None:
        super().__init__()
        self.fields: list[Widget] = []
        self._labels: dict[QObject, QLabel] = {}
        self._grid = QGridLayout(self)
        self._grid.setContentsMargins(0, 0, 0, 2)
        self._grid.setVerticalSpacing(3)
        self._grid.setColumnStretch(1, 1)

    def append(self, field: Widget) -> None:
        """Add a row. A check box, a button and an input with a blank label take its whole width.

        An input may have a button `beside` it.
        """
        row, native = len(self.fields), field.native
        self.fields.append(field)
        field.tooltip = wrapped(field.tooltip or "")
        if isinstance(native, QComboBox):  # a long name must not widen the panel
            policy = QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon
            native.setSizeAdjustPolicy(policy)
            native.setMinimumContentsLength(8)
        if isinstance(field, CheckBox | PushButton) or not field.label.strip():
            self._grid.addWidget(native, row, 0, 1, 3)
            return
        label = self._labels[native] = QLabel(field.label)
        label.setToolTip(native.toolTip())
        self._grid.addWidget(label, row, 0)
        beside = getattr(field, "beside", None)
        self._grid.addWidget(native, row, 1, 1, 1 if beside else 2)
        if beside:
            self._grid.addWidget(beside, row, 2)
        hidden = native.isHidden() and native.testAttribute(
            Qt.WidgetAttribute.WA_WState_ExplicitShowHide
        )
        label.setVisible(not hidden)
        native.installEventFilter(self)

    def eventFilter(self, watched: QObject, event: QEvent) -> bool:
        if event.type() in (QEvent.Type.ShowToParent, QEvent.Type.HideToParent):
            self._labels[watched].setVisible(event.type() == QEvent.Type.ShowToParent)
        return False


class Fold(QWidget):
    """A section that shows only its title until it is clicked.

    superqt's clips a content that grows while it is open.
    """

    def __init__(self, title: str, content: QWidget) -> None:
        super().__init__()
        self._title, self._content = title, content
        self._button = QPushButton()
        self._button.setCheckable(True)
        self._button.setMinimumWidth(1)  # a long title must not widen the panel
        self._button.setToolTip("Show or hide this section.")
        self._button.setStyleSheet("text-align: left; background: transparent; padding: 2px;")
        self._button.setCursor(Qt.CursorShape.PointingHandCursor)
        self._button.toggled.connect(self.expand)
        stack(self, self._button, content).setSpacing(0)
        self.expand(False)

    def expand(self, expanded: bool = True) -> None:
        """Open or close the section."""
        self._button.setChecked(expanded)
        self._content.setVisible(expanded)
        self.retitle(self._title)

    def retitle(self, title: str) -> None:
        """Change the title."""
        self._title = title
        arrow = "▾" if self._button.isChecked() else "▸"
        self._button.setText(f"{arrow} {title.replace('&', '&&')}")


def stack(parent: QWidget, *parts: QWidget) -> QVBoxLayout:
    """Lay out `parts` one above the other, with no margin."""
    column = QVBoxLayout(parent)
    column.setContentsMargins(0, 0, 0, 0)
    column.setSpacing(3)
    for part in parts:
        column.addWidget(part)
    return column


def button(text: str, tooltip: str, action: Callable[[], object]) -> QPushButton:
    """A button that calls `action`."""
    made = QPushButton(text)
    made.setToolTip(wrapped(tooltip))
    made.clicked.connect(lambda *_: action())
    return made


def set_visible(field: Widget, visible: bool) -> None:
    """Show or hide an input. `field.visible` would open a window for one outside a form."""
    if not visible or field.native.parent() is not None:
        field.visible = visible
