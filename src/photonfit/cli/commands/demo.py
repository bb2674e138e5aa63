"""`photonfit demo`."""

import os
import subprocess
import sys
from typing import Annotated

from typer import Argument, Option

from photonfit.cli import console

_PROBE = "from qtpy.QtWidgets import QApplication; QApplication([])"
_PROBE_SECONDS = 60
"""A round choice, long enough for a first import of Qt from a slow disk."""


def command(
    sample: Annotated[
        str, Argument(help="confocal (2D+t), camera (3D+t) or photomultiplier (2D+t).")
    ] = "confocal",
    viewer: Annotated[bool, Option(help="Open napari, or only print the result.")] = True,
) -> None:
    """Calibrate a simulated recording, in napari if there is a screen."""
    from photonfit import samples

    path = samples.path(sample)
    if viewer:
        if (obstacle := _obstacle()) is None:
            from photonfit.gui.demo import run

            run(sample)
            return
        console.say(f"{obstacle} The demo runs without napari.")

    import photonfit as pf

    console.say(f"Calibrating the simulated {sample} series. A first run also compiles.")
    with console.progress_bar(sample) as progress:
        fit = pf.calibrate(pf.read(path), progress=progress)
    truth = samples.truth(sample)
    print(f"{fit!r}\n\n{'':12}{'true':10}estimated")
    for key, unit in [("gain", "ADU/photon"), ("offset", "ADU"), ("read_noise", "ADU")]:
        name = key.replace("_", " ").capitalize()
        print(f"{name:12}{getattr(truth, key):<10.5g}{getattr(fit, key)!r} {unit}")


def _obstacle() -> str | None:
    """Why napari cannot open, if so. Qt aborts when it cannot start, so another process tries."""
    screen = os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")
    hidden = os.environ.get("QT_QPA_PLATFORM", "").startswith(("offscreen", "minimal"))
    if hidden or (sys.platform == "linux" and not screen):
        return "There is no display."
    try:
        probe = subprocess.run(
            [sys.executable, "-c", _PROBE], capture_output=True, timeout=_PROBE_SECONDS
        )
    except subprocess.TimeoutExpired:
        return "The display does not answer."
    if b"QtBindingsNotFoundError" in probe.stderr:
        return "Qt is not installed: photonfit's gui extra brings it."
    if probe.returncode:
        lines = probe.stderr.decode(errors="replace").strip().splitlines() or ["no reason given"]
        cause = lines[-1] if lines[0].startswith("Traceback") else lines[0]
        return f"Qt cannot start ({cause})."
    return None
