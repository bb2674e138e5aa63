import re
import sys
from types import SimpleNamespace

import pytest

from photonfit.cli import main
from photonfit.cli.commands import demo


def test_without_a_display_the_fit_is_printed_beside_the_truth(monkeypatch, capsys):
    monkeypatch.setenv("QT_QPA_PLATFORM", "offscreen")
    assert main(["demo"]) == 0
    out, error = capsys.readouterr()
    assert "no display" in error
    true, estimated = map(float, re.search(r"^Gain +([\d.]+) +([\d.]+)", out, re.M).groups())
    assert true == 168
    assert estimated == pytest.approx(true, rel=0.01)


def test_a_qt_that_aborts_does_not_take_the_demo_with_it(display, monkeypatch):
    monkeypatch.setenv("QT_QPA_PLATFORM", "absent")
    assert "Qt cannot start" in demo._obstacle()


def test_with_a_display_the_viewer_opens(display, monkeypatch):
    opened = []
    monkeypatch.delenv("QT_QPA_PLATFORM", raising=False)
    monkeypatch.setitem(sys.modules, "photonfit.gui.demo", SimpleNamespace(run=opened.append))
    assert main(["demo", "camera"]) == 0
    assert opened == ["camera"]
