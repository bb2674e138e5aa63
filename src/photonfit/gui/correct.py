"""The Correct bleaching widget."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from magicgui.widgets import ComboBox
from napari.layers import Labels, Shapes

from photonfit.bleaching.correction import NOT_POISSON, corrected
from photonfit.blocks import Job
from photonfit.gui.base.chooser import DetectorChooser
from photonfit.gui.base.fields import LayerChoice
from photonfit.gui.base.image_tool import Done, ImageTool, Outcome, Work, said
from photonfit.gui.base.plots import DATA, FIT, Plot
from photonfit.gui.base.views import ChannelTabs
from photonfit.gui.layers.channels import Channel
from photonfit.gui.layers.detectors import Chosen
from photonfit.gui.layers.history import is_result
from photonfit.gui.layers.masks import mask_reader
from photonfit.gui.layers.results import limits
from photonfit.gui.layers.source import Source, Viewer
from photonfit.inputs import Array, Floats, is_lazy
from photonfit.tiles import stays_lazy

CHOICES = [
    ("Automatic", "auto"),
    ("Each pixel's own rate", "pixel"),
    ("Whole frame: exponential", "exponential"),
    ("Whole frame: two exponentials", "two-exponentials"),
    ("Whole frame: frame ratio", "ratio"),
]
_GRID = 64
"""The most pixels along an axis that enter a frame's mean. A round choice, ample for a plot."""


class CorrectWidget(ImageTool):
    """Brings every frame of a series back to the level of the first."""

    role, tab, needs_gain = "corrected", "Correct", False
    advice = "It is corrected already. Choose the raw or the denoised layer."

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(
            napari_viewer,
            label="Series",
            tooltip="The series that was calibrated, or its denoised layer.",
            after=("denoised", "deconvolved", "converted"),
            leads_to=("Measure regions",),
        )
        self.detector = self.add(DetectorChooser(self.viewer, self.image))
        self.method = self.add(
            ComboBox(
                label="Method",
                choices=CHOICES,
                tooltip="Automatic works pixel by pixel, unless part of the specimen brightens or "
                "moves, the decay is not one exponential or there is no calibration. Each pixel's "
                "own rate removes any slow change, and the frame ratio any of the whole frame.",
            )
        )
        self.reference = LayerChoice(
            self.viewer,
            label="Reference region",
            tooltip="A Labels or Shapes layer over a part of the specimen that only bleaches. "
            "Its fading corrects the whole frame.",
            kinds=(Labels, Shapes),
            none="None",
            accept=lambda layer: not is_result(layer),
        )
        self.recording.offer_drawing(self.reference, "reference")
        self.add(self.reference)
        self.channels = ChannelTabs(self.viewer)
        self.plot = Plot(self.viewer, "Frame", "Frame mean")
        self._means: list[Sequence[Floats]] = []
        self.results.addWidget(self.channels)
        self.results.addWidget(self.plot)
        self.channels.picked.connect(self._draw)
        self.clear()

    def sources(self) -> list[Source]:
        return [source.as_series() for source in super().sources()]

    def look(self, source: Source, image: Array) -> dict[str, Any]:
        low, high = source.layer.contrast_limits  # the later frames are now as bright as the first
        return source.look | {"contrast_limits": (low, max(high, limits(image)[1]))}

    def clear(self) -> None:
        self.channels.fill([])
        self.plot.hide()

    def plan(self, channel: Channel) -> Work:
        source, method, region = channel.source, self.method.value, self.reference.value
        stack, ignored = channel.part.data, [*channel.fixed, source.axes.index("T")]
        read = None if region is None else mask_reader(region, source, ignored)
        time, lazy = stack.dims.index("T"), stays_lazy(source.data)

        def work(chosen: Chosen, job: Job) -> Done:
            fit, reference = chosen.for_correction, read() if read else None
            result, done = corrected(stack, fit, method, time, lazy, job, reference)
            means = [] if is_lazy(result) else [_means(x, time) for x in (stack.data, result)]
            sentence = f"Bleaching was corrected by photonfit. {done.how}"
            return Done(
                result, sentence, done.notes, chosen.passed_on, status=[done.how], frame_means=means
            )

        return work

    def present(self, outcome: Outcome) -> str:
        succeeded = [entry for entry in outcome if entry.done.status]
        self._means = [entry.done.frame_means for entry in succeeded]
        self.channels.fill([(x.label, x.source, x.fixed) for x, _, _ in succeeded])
        self._draw(self.channels.currentIndex())
        how = said(succeeded, outcome, lambda _, done: done.status, " ")
        is_restored = {"denoised", "deconvolved"} & set(outcome[0].channel.source.steps)
        return how if is_restored else f"{how} {NOT_POISSON}"

    def _draw(self, number: int) -> None:
        means = self._means[number]
        for name, mean, colour in zip(("before", "after"), means, (DATA, FIT), strict=False):
            self.plot.draw(name, np.arange(len(mean)), mean, colour=colour)
        self.plot.setVisible(bool(means))


def _means(stack: Array, time: int) -> Floats:
    """Each frame's mean over a grid of its pixels."""
    frames = np.moveaxis(stack, time, 0)
    grid = np.asarray(
        frames[(slice(None), *(slice(None, None, n // _GRID + 1) for n in frames.shape[1:]))]
    )
    return np.asarray(np.ma.masked_invalid(grid.reshape(len(grid), -1)).mean(axis=1).filled(np.nan))
