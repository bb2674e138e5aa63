"""The inputs that say which part of a layer is the time series."""

from collections.abc import Sequence
from dataclasses import replace

from magicgui.widgets import CheckBox, Widget

from photonfit.errors import InputError
from photonfit.gui.base.fields import LayerChoice, LiveChoice, NumberEdit
from photonfit.gui.base.form import set_visible
from photonfit.gui.layers.channels import Channel, channels_of
from photonfit.gui.layers.source import MOST_AXES, Layer, Source, Viewer


class SeriesChooser:
    """The time axis, the frame interval, and what is done with each further axis."""

    def __init__(self, viewer: Viewer, image: LayerChoice) -> None:
        self._viewer = viewer
        self._image = image
        self._source: Source | None = None
        self.time_axis = LiveChoice(
            self._entries,
            self._guess,
            label="Time axis",
            tooltip="The axis along which the same field was recorded again and again. It is taken "
            "from the layer or its file; if they name none, it is guessed from the sliders.",
        )
        self.interval = NumberEdit(
            label="Frame interval (s)",
            tooltip="Time from one frame to the next. With it, rates are given per second.",
            empty="unknown: rates per frame",
        )
        self.only = [
            CheckBox(
                visible=False,
                tooltip="Channels and positions are each fitted by themselves, because they often "
                "differ in gain. The planes of one volume are best fitted together.",
            )
            for _ in range(MOST_AXES)
        ]
        """By axis."""
        self.time_axis.changed.connect(self._offer_axes)
        image.changed.connect(self.refresh)

    @property
    def widgets(self) -> list[Widget]:
        return [self.time_axis, self.interval, *self.only]

    def refresh(self) -> None:
        """Read the chosen layer again. Choices stay unless its axes or its interval changed."""
        before = self._source
        self._source = self._image.peek()
        if before is None or self._source is None or _signature(before) != _signature(self._source):
            self.time_axis.reset_choices(keep=False)
            self._offer_axes()

    @property
    def title(self) -> str:
        """The choices in a line, so that a guess does not go unseen in a folded section."""
        if (source := self._source) is None or (time := self.time_axis.value) is None:
            return "Axes"
        said = [f"time is axis {time}"]
        if "T" not in source.axes:
            said[0] += " (guessed)"
        if self.interval.value:
            said.append(f"{self.interval.value} s")
        said += [self.only[a].text.lower() for a in self._further() if self.only[a].value]
        return f"Axes: {', '.join(said)}"

    def read(self, layers: Sequence[Layer]) -> list[tuple[Channel, dict[int, int]]]:
        """Return each channel with its time axis named T, and the axes to hold at one index."""
        self.refresh()
        source = self._image.source()
        time = self.time_axis.value
        if source.data.ndim < 3 and "T" not in source.axes:
            raise InputError(
                f"The layer {source.name} is a single image of shape {source.data.shape}. "
                "Calibration needs a time series: many frames of the same field."
            )
        names = list(with_time(source, time).axes)
        ticked = [axis for axis in self._further() if self.only[axis].value]
        if (channels := self._may_be_channels()) in ticked:
            names[channels] = "C"
            ticked.remove(channels)
        sources = [replace(with_time(Source.of(x), time), axes=tuple(names)) for x in layers]
        held = source.fix(self._viewer, ticked)
        return [(x, held | x.fixed) for x in channels_of(sources) if x.lies_at(held)]

    def _may_be_channels(self) -> int | None:
        """Return the shortest further axis without a name, unless another holds the channels."""
        if (source := self._source) is None or "C" in source.axes:
            return None
        unnamed = [axis for axis in self._further() if source.axes[axis] is None]
        return min(unnamed, key=lambda axis: source.data.shape[axis], default=None)

    def _entries(self) -> list[tuple[str, int]]:
        if (source := self._source) is None:
            return []
        guessed = None if "T" in source.axes else self._guess()
        entries = []
        for axis in range(source.data.ndim):
            text = source.describe(axis)
            if axis == guessed:
                text += " (guessed)"
            entries.append((text, axis))
        return entries

    def _guess(self) -> int | None:
        """Return the axis named T, or else the longest with a slider, unnamed ones first."""
        if (source := self._source) is None:
            return None
        shape = source.data.shape
        dims = self._viewer.dims
        shown = [axis - (dims.ndim - len(shape)) for axis in dims.order[-2:]]

        def rank(axis: int) -> tuple[int, ...]:
            name = source.axes[axis]
            long = shape[axis] > 1
            return (long and name == "T", long, axis not in shown, name is None, shape[axis])

        return max(range(len(shape)), key=rank)

    def _further(self) -> list[int]:
        """Return the axes that are neither time nor the image plane."""
        if (source := self._source) is None or (time := self.time_axis.value) is None:
            return []
        names = with_time(source, time).axes
        shape = source.data.shape
        further = [axis for axis, name in enumerate(names) if name not in ("T", "Y", "X")]
        return [axis for axis in further if shape[axis] > 1 and axis < MOST_AXES]

    def _offer_axes(self) -> None:
        source = self._source
        further = self._further()
        for axis, box in enumerate(self.only):
            set_visible(box, axis in further)
            if source is not None and axis in further:
                name = source.axes[axis]
                words = {"C": "channel", "P": "position", "Z": "Z plane"}
                box.text = f"Only the displayed {words.get(name or '', f'index of axis {axis}')}"
                if axis == self._may_be_channels():
                    box.text = f"Axis {axis} holds channels"
                box.value = name == "P"
        named = source is not None and source.axis("T") in (None, self.time_axis.value)
        self.interval.put(source.attrs.get("frame_interval") if source and named else None)


def with_time(source: Source, time: int) -> Source:
    """Return the source with this axis named T, and the last two others as the image plane."""
    names = [None if name == "T" else name for name in source.axes]
    names[time] = "T"
    shape = source.data.shape
    for axis in sorted(range(len(names)), key=lambda axis: (shape[axis] == 1, -axis)):
        if names[axis] is None:
            names[axis] = next((name for name in "XY" if name not in names), None)
    same = {name for name, was in zip(names, source.axes, strict=True) if name == was}
    sizes = {
        name: size for name, size in source.attrs.get("pixel_size", {}).items() if name in same
    }
    attrs = {**source.attrs, "pixel_size": sizes}
    attrs.pop("frame_interval", None)  # the input has the last word
    return replace(source, axes=tuple(names), attrs=attrs)


def _signature(source: Source) -> tuple[object, ...]:
    return source.layer, source.data.shape, source.axes, source.attrs.get("frame_interval")
