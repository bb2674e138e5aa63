"""Where Save, Export and Report write to."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QFileDialog, QMessageBox, QWidget

from photonfit import io


@dataclass(frozen=True)
class Format:
    """One kind of file that a calibration can be written as."""

    title: str
    ending: str
    """What a suggested name ends with."""
    suffixes: tuple[str, ...]
    """What a name may end with. Any other gets the first of these."""
    write: Callable[..., None]


FORMATS = {
    "result": Format("Whole calibration", ".calibration.zarr", (".zarr",), io.save),
    "maps": Format(
        "Maps as OME-TIFF", ".maps.ome.tif", (".ome.tif", ".tif", ".tiff"), io.export_maps
    ),
    "detector": Format("Detector as JSON", ".detector.json", (".json",), io.write_detector),
    "report": Format("Report", ".report.html", (".html", ".htm"), io.write_report),
}


def ask_path(parent: QWidget, kind: Format, folder: Path, name: str) -> tuple[Path, bool] | None:
    """The file that the user chooses and whether it may be replaced; None if they back out."""
    stem = re.sub(r"[^\w\-]+", "_", name).strip("_")[:80] or "recording"
    # The dialog's own question would be about the name before its suffix is added.
    chosen, _ = QFileDialog.getSaveFileName(
        parent,
        kind.title,
        str(folder / f"{stem}{kind.ending}"),
        f"{kind.title} ({' '.join(f'*{suffix}' for suffix in kind.suffixes)})",
        options=QFileDialog.Option.DontConfirmOverwrite,
    )
    if not chosen:
        return None
    path = Path(chosen if chosen.lower().endswith(kind.suffixes) else chosen + kind.suffixes[0])
    if not path.exists():
        return path, False
    buttons = QMessageBox.StandardButton
    box = QMessageBox(QMessageBox.Icon.Question, kind.title, "", buttons.Yes | buttons.No, parent)
    box.setTextFormat(Qt.TextFormat.PlainText)
    box.setText(f"{path.name} exists already. Replace it?")
    box.setDefaultButton(buttons.No)
    return (path, True) if box.exec() == buttons.Yes else None
