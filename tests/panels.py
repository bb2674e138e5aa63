"""Drive a widget as a user would."""

import numpy as np
from napari.components import ViewerModel
from napari.plugins import _initialize_plugins

import photonfit as pf

DETECTOR = pf.Detector(gain=2.2, offset=100.0, read_noise=3.0)


def bleaching_series(detector=DETECTOR, shape=(20, 24), frames=60, seed=0):
    """A simulated series, time first, and its true brightness."""
    rng = np.random.default_rng(seed)
    brightness = rng.uniform(10, 200, shape)
    stack = pf.simulate(brightness, rng.uniform(0.02, 0.08, shape), frames, detector, rng=rng)
    return stack.astype(np.float32), brightness


def viewer_model():
    """A viewer without a window that, like a real one, has found the readers."""
    _initialize_plugins()
    return ViewerModel()


def finish(qtbot, widget, state="done"):
    """Wait for the run under way, which may have to compile, and check how it ended."""
    qtbot.waitUntil(lambda: widget.state != "running", timeout=180_000)
    assert widget.state == state, widget.status.text()


def press_run(qtbot, widget, state="done"):
    widget.run_button.click()
    finish(qtbot, widget, state)
