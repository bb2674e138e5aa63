"""The Convert to photons widget."""

from typing import Any

import numpy as np

from photonfit.bleaching.choice import offset_notes
from photonfit.blocks import Job, spans
from photonfit.calibration.result import Calibration
from photonfit.detector import Detector, as_detector
from photonfit.gui.base.chooser import DetectorChooser
from photonfit.gui.base.image_tool import Done, ImageTool, Outcome, Work
from photonfit.gui.layers.channels import Channel
from photonfit.gui.layers.detectors import Chosen
from photonfit.gui.layers.source import Source, Viewer
from photonfit.inputs import Array, is_lazy, require_memory
from photonfit.noise import Noise
from photonfit.noise.pixels import Pixels

_BLOCK = 2**22
"""Samples between two reports of progress. A round choice."""


class PhotonsWidget(ImageTool):
    """Shows a layer as (counts − offset) / gain."""

    role, tab = "converted", "Photons"
    advice = "It is in photons already. Choose a layer in ADU."

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(
            napari_viewer,
            label="Image",
            tooltip="A layer in ADU: raw or restored.",
            after=("denoised", "corrected", "deconvolved"),
        )
        self.detector = self.add(DetectorChooser(self.viewer, self.image, photons=False))

    def plan(self, channel: Channel) -> Work:
        def work(chosen: Chosen, job: Job) -> Done:
            detector = as_detector(chosen.fit)
            counts, pixels = (
                channel.part.data,
                Pixels.of(channel.part.data, chosen.fit, find_hot=False),
            )
            photons = _converted(pixels.levelled(counts.data), detector, job.part("converting"))
            measured = chosen.fit if isinstance(chosen.fit, Calibration | Noise) else None
            return Done(
                photons,
                "Counts were converted to photons as (counts − offset) / gain.",
                [] if measured is None else offset_notes(measured, "The photon count"),
                # With this, the other tools still know the layer's read noise.
                Chosen(Detector(1.0, 0.0, detector.read_noise / detector.gain)),
            )

        return work

    def look(self, source: Source, image: Array) -> dict[str, Any]:
        look = {key: value for key, value in source.look.items() if key != "contrast_limits"}
        return look | {"unit": "photons", "colorbar": True}

    def present(self, outcome: Outcome) -> str:
        return "Converted. Read noise makes some values negative; they are not clipped."


def _converted(counts: Array, detector: Detector, job: Job) -> Array:
    if is_lazy(counts):
        return detector.to_photons(counts).astype(np.float32)
    require_memory(4.0 * counts.size, "The converted layer", "Crop it first.")
    photons = np.empty(counts.shape, np.float32)

    def work(part: slice) -> None:
        photons[part] = detector.to_photons(counts[part])

    job.map(work, spans(len(counts), _BLOCK * len(counts) // counts.size))
    return photons
