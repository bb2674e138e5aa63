"""The verdict, the table and the findings of a calibration."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QLabel, QWidget

from photonfit.calibration import summary, table
from photonfit.calibration.result import Calibration, LeftOut
from photonfit.calibration.verdict import Verdict, pressing
from photonfit.detector import Detector
from photonfit.estimate import Finding
from photonfit.gui.base.form import Fold, button, stack
from photonfit.gui.base.text import Note, Table, tabbed, wrapped
from photonfit.gui.layers.calibrations import REASONS

_NAMED = 2
"""So many findings fit into the title of a fold."""
_TABLE_TIP = (
    "Quote the 95% interval: it is what this recording supports. The Cramér-Rao bound is the "
    "smallest standard deviation that the model allows. A photon is a detected photon."
)
_DARK_FRAMES_TIP = (
    "A series recorded with the same settings and no light. The fit is then run again."
)


class CalibrationSummary(QWidget):
    """The verdict, the table and the findings. Those that ask nothing of the user are folded."""

    def __init__(self, ask_dark_frames: Callable[[], None]) -> None:
        super().__init__()
        self.verdict = Note()
        self.stages = Note()
        self.table = Table()
        self.table.setToolTip(wrapped(_TABLE_TIP))
        self.footnote = Note()
        self.dark_frames = button("Open dark frames…", _DARK_FRAMES_TIP, ask_dark_frames)
        self.warning = Note()
        self.bleaching = Note()

        self.further = Note()
        self.further.setContentsMargins(12, 0, 0, 4)
        self.findings = Fold("", self.further)

        self.remarks = Note()
        self.pixels = QLabel()
        self.pixels.setTextFormat(Qt.TextFormat.RichText)
        self.pixels.setWordWrap(True)
        details = QWidget()
        stack(details, self.remarks, self.pixels)
        self.details = Fold("", details)

        self._copy: list[list[str]] = []
        # The table comes early, so that a laptop's screen shows it without scrolling.
        stack(
            self,
            self.verdict,
            self.stages,
            self.table,
            self.footnote,
            self.dark_frames,
            self.warning,
            self.bleaching,
            self.findings,
            self.details,
        )

    def show_fit(self, fit: Calibration, truth: Detector | None, notes: tuple[str, ...]) -> None:
        """Present a fit, beside the `truth` of a simulated recording; `notes` are the reader's."""
        verdict = Verdict.of(fit)
        self.verdict.say(verdict.text, verdict.tone)
        self.stages.say(summary.stages(fit))
        self.dark_frames.setVisible(verdict.wants_dark_frames)
        self.bleaching.say(summary.bleaching(fit))
        self._show_table(fit, truth)
        self._show_findings(fit)
        self._show_checks(fit, notes)
        self._copy = _for_the_clipboard(fit, verdict)

    def as_text(self) -> str:
        """Return the table with tabs, for a spreadsheet, and under it everything else."""
        return tabbed(self._copy)

    def _show_table(self, fit: Calibration, truth: Detector | None) -> None:
        """Fill the table with the fitted values, and its footnote with those derived from them."""
        fitted = []
        derived = []
        for row in table.rows(fit):
            if row.key in table.SHARED_VALUES:
                repeats_range = row.value == row.interval
                fitted.append(replace(row, interval="") if repeats_range else row)
            elif row.value != "undetermined":
                derived.append(f"{row.name} = {row.value} {row.unit}")
        self.table.fill(_cells(fitted, truth), bold=[1])
        self.footnote.say("\n".join(filter(None, [", ".join(derived), table.caveat(fit)])))

    def _show_findings(self, fit: Calibration) -> None:
        urgent = pressing(fit)
        rest = [finding for finding in fit.findings if finding not in urgent]
        self.warning.say("\n".join(finding.message for finding in urgent), "warning")
        self.further.say("\n\n".join(f"{_title(x).capitalize()}. {x.message}" for x in rest))
        title = f"Allowed for: {', '.join(map(_title, rest[:_NAMED]))}"
        if len(rest) > _NAMED:
            title += f" and {len(rest) - _NAMED} more"
        self.findings.retitle(title)
        self.findings.setVisible(bool(rest))
        self.findings.expand(False)

    def _show_checks(self, fit: Calibration, notes: tuple[str, ...]) -> None:
        self.remarks.say("\n".join([*_checks(fit), *notes]))
        self.pixels.setText(_pixel_key(fit))
        title = "Checks"
        if fit.halves:
            outcome = "agree" if all(half.agree for half in fit.halves) else "disagree"
            title += f": the halves {outcome}"
        self.details.retitle(title)


def _title(finding: Finding) -> str:
    return finding.code.replace("-", " ")


def _checks(fit: Calibration) -> list[str]:
    """Return the lines on what ran, where the errors come from, and the halves."""
    return [fit.reason, *summary.error_sources(fit), *map(summary.split_half, fit.halves)]


def _for_the_clipboard(fit: Calibration, verdict: Verdict) -> list[list[str]]:
    """Return the cells of the whole table, and under it a row for each sentence."""
    # A spreadsheet could take a line that starts with a layer's name for a formula.
    lines = [
        f"Calibration of {fit.source.title or 'a recording'}: {verdict.text}",
        summary.stages(fit),
        table.caveat(fit),
        summary.bleaching(fit),
        *(finding.message for finding in fit.findings),
        *_checks(fit),
    ]
    return [*_cells(table.rows(fit)), [], *([line] for line in lines if line)]


def _cells(rows: Iterable[table.Row], truth: Detector | None = None) -> list[list[str]]:
    """Return the header and the rows, with a column of true values if there are any."""
    header = ["", "Value", "95% interval", "Cramér-Rao\nbound (1 sd)"]
    if truth is not None:
        header.append("True")
    cells = [header]
    for row in rows:
        name = f"{row.name} ({row.unit})" if row.unit else row.name
        line = [name, row.value, row.interval, row.bound]
        if truth is not None:
            line.append(f"{getattr(truth, row.key):g}" if row.key in table.DETECTOR_VALUES else "")
        cells.append(line)
    return cells


def _pixel_key(fit: Calibration) -> str:
    """Return the share of pixels for each reason, in the colours of the layer that shows them."""
    shares = np.bincount(fit.left_out.ravel(), minlength=len(REASONS) + 1) / fit.left_out.size
    keys = [
        f'<span style="color: {colour}">■</span>&nbsp;{100 * shares[reason]:.2g}% {words}'
        for reason, (words, colour) in REASONS.items()
        if shares[reason]
    ]
    left_out = f" Left out: {', '.join(keys)}." if keys else ""
    used = shares[LeftOut.USED]
    return f"{100 * used:.3g}% of the pixels qualify for the detector values.{left_out}"
