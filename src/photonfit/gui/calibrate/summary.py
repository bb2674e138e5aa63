"""The verdict, the table and the findings of a calibration."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QLabel, QWidget

from photonfit.calibration import summary
from photonfit.calibration.result import Calibration, LeftOut
from photonfit.calibration.verdict import Verdict, pressing
from photonfit.detector import Detector
from photonfit.estimate import Finding
from photonfit.gui.base.form import Fold, button, stack
from photonfit.gui.base.text import Note, Table, tabbed, wrapped
from photonfit.gui.layers.calibrations import REASONS

_NAMED = 2
"""So many findings fit into the title of a fold."""


class CalibrationSummary(QWidget):
    """The verdict, the table and the findings. Those that ask nothing of the user are folded."""

    def __init__(self, ask_dark_frames: Callable[[], None]) -> None:
        super().__init__()
        self.verdict, self.bleaching, self.table, self.footnote = Note(), Note(), Table(), Note()
        tip = "A series recorded with the same settings and no light. The fit is then run again."
        self.dark_frames = button("Open dark frames…", tip, ask_dark_frames)
        self.remarks, self.pixels = Note(), QLabel()
        self.warning, self.further = Note(), Note()
        self.further.setContentsMargins(12, 0, 0, 4)
        self.findings = Fold("", self.further)
        self.table.setToolTip(
            wrapped(
                "Quote the 95% interval: it is what this recording supports. The bound is the "
                "Cramér-Rao bound, the smallest standard deviation that the model allows. "
                "A photon is a detected photon."
            )
        )
        self.pixels.setTextFormat(Qt.TextFormat.RichText)
        self.pixels.setWordWrap(True)
        details = QWidget()
        self.details = Fold("", details)
        self._copy: list[list[str]] = []
        stack(details, self.remarks, self.pixels)
        lead = self.verdict, self.dark_frames, self.warning, self.bleaching
        stack(self, *lead, self.table, self.footnote, self.findings, self.details)

    def show_fit(self, fit: Calibration, truth: Detector | None, notes: tuple[str, ...]) -> None:
        """Present a fit, beside the `truth` of a simulated recording; `notes` are the reader's."""
        verdict = Verdict.of(fit)
        self.verdict.say(verdict.text, verdict.tone)
        self.dark_frames.setVisible(verdict.wants_dark_frames)
        self.bleaching.say(summary.bleaching(fit))
        rows = summary.rows(fit)
        main = [row for row in rows if row.key in summary.SHARED_VALUES]
        once = [replace(x, interval="") if x.value == x.interval else x for x in main]
        self.table.fill(_cells(once, truth), bold=[1])
        others = [row for row in rows if row not in main and row.value != "undetermined"]
        derived = ", ".join(f"{row.name} = {row.value} {row.unit}" for row in others)
        caveat = summary.caveat(fit)
        self.footnote.say("\n".join(filter(None, [derived, caveat])))

        self._show_findings(fit)
        halves = [summary.split_half(half) for half in fit.halves]
        self.remarks.say("\n".join([fit.reason, *halves, *notes]))
        self.pixels.setText(_pixel_key(fit))
        agree = "agree" if all(half.agree for half in fit.halves) else "disagree"
        self.details.retitle(f"Checks: the halves {agree}" if fit.halves else "Checks")
        messages = [finding.message for finding in fit.findings]
        # Led by a layer's name, a line could be taken for a formula.
        words = [
            f"Calibration of {fit.source.title or 'a recording'}: {verdict.text}",
            caveat,
            summary.bleaching(fit),
            *messages,
            fit.reason,
            *halves,
        ]
        self._copy = [*_cells(rows), [], *([line] for line in words if line)]

    def as_text(self) -> str:
        """The table with tabs, for a spreadsheet, and under it everything else."""
        return tabbed(self._copy)

    def _show_findings(self, fit: Calibration) -> None:
        urgent = pressing(fit)
        rest = [finding for finding in fit.findings if finding not in urgent]
        self.warning.say("\n".join(finding.message for finding in urgent), "warning")
        self.further.say("\n\n".join(f"{_title(x).capitalize()}. {x.message}" for x in rest))
        self.findings.setVisible(bool(rest))
        more = f" and {len(rest) - _NAMED} more" * (len(rest) > _NAMED)
        self.findings.retitle(f"Allowed for: {', '.join(map(_title, rest[:_NAMED]))}{more}")
        self.findings.expand(False)


def _title(finding: Finding) -> str:
    return finding.code.replace("-", " ")


def _cells(rows: Iterable[summary.Row], truth: Detector | None = None) -> list[list[str]]:
    cells = [["", "Value", "95% interval", "Bound", *["True"] * (truth is not None)]]
    for row in rows:
        known = truth is not None and row.key in summary.DETECTOR_VALUES
        true = [f"{getattr(truth, row.key):g}" if known else ""] * (truth is not None)
        name = f"{row.name} ({row.unit})" if row.unit else row.name
        cells.append([name, row.value, row.interval, row.bound, *true])
    return cells


def _pixel_key(fit: Calibration) -> str:
    """The share of pixels for each reason, in the colours of the layer that shows them."""
    shares = np.bincount(fit.left_out.ravel(), minlength=len(REASONS) + 1) / fit.left_out.size
    keys = [
        f'<span style="color: {colour}">■</span>&nbsp;{100 * shares[reason]:.2g}% {words}'
        for reason, (words, colour) in REASONS.items()
        if shares[reason]
    ]
    left_out = f" Left out: {', '.join(keys)}." if keys else ""
    used = shares[LeftOut.USED]
    return f"{100 * used:.3g}% of the pixels qualify for the detector values.{left_out}"
