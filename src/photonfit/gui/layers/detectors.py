"""Which detector recorded a channel, and how that is known."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from photonfit.calibration.result import Calibration
from photonfit.detector import Detector, as_detector, in_words
from photonfit.errors import InputError
from photonfit.gui.layers.calibrations import explained_variance, layer_per_calibration
from photonfit.gui.layers.channels import Channel
from photonfit.gui.layers.history import KEY, history_of, raw_of
from photonfit.gui.layers.source import Source, Viewer
from photonfit.inputs import is_undetermined, require_gain
from photonfit.io.report.methods import paragraph
from photonfit.noise.api import AUTO, Noise, measure_noise, measured, report

RESCALED = frozenset({"converted"})
"""After these steps the values are no longer in the recording's units."""
SHARED_DETECTOR = "One detector was used for all channels, which may well differ."


@dataclass(frozen=True, eq=False)
class Chosen:
    """The detector of one channel. A worker may use it."""

    fit: Calibration | Noise | Detector | str | None
    """None stands for photon counts. It is "auto" until `measured` is called."""
    has_rates: bool = False
    """Whether it is a calibration of these very pixels."""
    raw: Any = None
    """What "auto" measures; None if the raw recording is not at hand."""
    stand_in: bool = False
    """Whether the gain is only a placeholder, which must not reach the next tool."""
    shared: bool = False
    """Whether the other channels get the same values."""

    @classmethod
    def from_file(cls, fit: Calibration | Detector, channel: Channel, may_be_own: bool) -> "Chosen":
        """Take a saved detector or calibration, with its rates only if they are of these pixels."""
        stack = channel.part.data.data
        is_own = may_be_own and isinstance(fit, Calibration) and fit.shape == stack.shape
        return cls(
            fit, is_own and isinstance(fit, Calibration) and explained_variance(fit, stack) > 0
        )

    def measured(self, *, needs_gain: bool = True) -> "Chosen":
        """Measure the recording's own noise in place of "auto"."""
        if self.fit != AUTO:
            if needs_gain:
                require_gain(self.fit)
            return self
        if self.raw is None:
            raise InputError(
                "The layer is processed, so its noise no longer tells the detector. Open the raw "
                "recording, or choose a saved calibration or typed values as the detector."
            )
        return replace(self, fit=(measured if needs_gain else measure_noise)(self.raw))

    @property
    def for_correction(self) -> Calibration | Noise | Detector | str | None:
        """What corrects the bleaching: only the detector, if the rates are of other pixels."""
        is_foreign = isinstance(self.fit, Calibration) and not self.has_rates
        return as_detector(self.fit) if is_foreign else self.fit

    @property
    def passed_on(self) -> "Chosen | None":
        """The detector of a result in the same units; None if its gain is not known."""
        unknown = self.stand_in or is_undetermined(self.fit) or self.fit in (None, AUTO)
        return None if unknown else replace(self, raw=None, shared=False)

    @property
    def values(self) -> list[str]:
        """A sentence with the values, if they were measured on the way."""
        return report(self.fit)[:1] if isinstance(self.fit, Noise) else []

    @property
    def remarks(self) -> list[str]:
        """Warnings about values that were measured on the way."""
        return report(self.fit)[1:] if isinstance(self.fit, Noise) else []

    @property
    def method(self) -> str:
        """The detector in words, for a methods section."""
        if isinstance(self.fit, Calibration):
            return paragraph(self.fit)
        if self.fit is None:
            return "" if self.stand_in else "The values were taken as photon counts."
        detector = as_detector(self.fit)
        values = in_words(detector) if self.passed_on else f"offset {detector.offset:.5g} ADU"
        how = "measured from the recording's noise" if isinstance(self.fit, Noise) else "given"
        return f"The detector was {how}: {values}."


def calibration_for(viewer: Viewer, channel: Channel) -> Chosen | None:
    """Find a channel's own calibration: of the same position and planes, if there is one."""
    source, found = channel.source, []
    if RESCALED & set(source.steps):
        return None
    axis = source.axis("C")
    for fit_layer in layer_per_calibration(viewer, source.layer):
        fit, fixed = fit_layer.metadata["calibration"], fit_layer.metadata[KEY].fixed
        if axis is None or fixed.get(axis, 0) == channel.fixed.get(axis, 0):
            same = fixed == channel.fixed and fit.shape == np.shape(channel.part.data)
            found.append(Chosen(fit, same))
    return max(found, key=lambda chosen: chosen.has_rates, default=None)


def stored_with(channel: Channel) -> Chosen | None:
    """The detector that an earlier tool passed on, or one under "detector" in the metadata."""
    layer = channel.source.layer
    history = history_of(layer)
    earlier: Chosen | None = (
        history.detectors.get(channel.part.place.get("C", 0)) if history else None
    )
    if earlier is not None:
        return replace(earlier, has_rates=earlier.has_rates and "P" not in channel.part.place)
    stored = layer.metadata.get("detector")
    return Chosen(stored) if isinstance(stored, Detector) else None


def noise_of(viewer: Viewer, channel: Channel) -> Chosen:
    """The noise of the raw recording behind a channel, to be measured."""
    source = channel.source
    if not source.steps:
        return Chosen(AUTO, raw=channel.part.data)
    raw = raw_of(viewer, source.layer)
    if raw is None or RESCALED & set(source.steps) or (recording := Source.of(raw)).steps:
        return Chosen(AUTO)
    if recording.data.shape != source.data.shape:
        return Chosen(AUTO)
    return Chosen(AUTO, raw=replace(recording, axes=source.axes).named(channel.fixed))
