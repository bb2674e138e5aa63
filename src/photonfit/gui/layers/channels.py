"""The channels of a recording, whether they are an axis of one layer or a layer each."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from napari.layers import Image

from photonfit.axes import CHANNEL
from photonfit.blocks import Job
from photonfit.channels import Part, labelled, parts
from photonfit.errors import InputError
from photonfit.gui.layers.history import history_of, identity, raw_of, recording_of, role_of
from photonfit.gui.layers.source import Layer, Source, Viewer

Result = TypeVar("Result")

OPENED_AS = "photonfit_recording"
"""In the metadata of the layers that photonfit split one image into."""


@dataclass(frozen=True, eq=False)
class Channel:
    """One channel at one position. A worker may use all of it but `source.layer`."""

    source: Source
    part: Part
    number: int
    count: int
    """Its place among the channels of the run, and how many there are."""
    name: str

    @property
    def fixed(self) -> dict[int, int]:
        """Its index along the axes of the source that it lacks."""
        return {self.source.axes.index(axis): at for axis, at in self.part.place.items()}

    @property
    def label(self) -> str:
        """Its place in words, such as "position 2, channel GFP"; empty if there is no other."""
        split = self.count > 1 and "C" not in self.part.place
        return ", ".join(filter(None, [self.part.label, f"channel {self.name}" * split]))

    def lies_at(self, held: Mapping[int, int]) -> bool:
        """Whether it is at these indices of its source, as far as it has one."""
        return all(self.fixed.get(axis, index) == index for axis, index in held.items())

    def about(self, message: str) -> str:
        """A message that says which channel it is about."""
        return labelled(self.label, message)


def channels_of(sources: Sequence[Source], axes: str = "PC") -> list[Channel]:
    """The sources taken apart along these axes."""
    found, sizes = [], [source.length("C") if "C" in axes else 1 for source in sources]
    for n, source in enumerate(sources):
        for part in parts(source.named(), axes):
            name = part.name if sizes[n] > 1 or source.channels else source.name
            number = sum(sizes[:n]) + part.place.get("C", 0)
            found.append(Channel(source, part, number, sum(sizes), name))
    return found


def joined(sources: Sequence[Source], fixed: Mapping[int, int]) -> Any:
    """The `named` data of layers that are the channels of one recording, as one xarray."""
    import xarray

    if len(sources) == 1:
        return sources[0].named(fixed)
    each = [source.named(fixed).drop_vars(CHANNEL, errors="ignore") for source in sources]
    names = [channel.name for channel in channels_of(sources, "C")]
    return xarray.concat(each, "C", join="override").assign_coords({CHANNEL: ("C", names)})


def each_channel(
    channels: Sequence[Channel], work: Callable[[Channel, Job], Result], job: Job
) -> tuple[list[Result], list[str]]:
    """Run `work` on each channel, and return the results and why any channel has none.

    An empty channel must not cost the others.
    """
    results, errors = [], []
    for number, channel in enumerate(channels):
        try:
            share = job.part("", number / len(channels), (number + 1) / len(channels))
            results.append(work(channel, share))
        except InputError as error:
            errors.append(channel.about(str(error)))
    if not results:
        raise InputError(errors[0])
    return results, errors


def channel_layers(viewer: Viewer, layer: Layer) -> list[Layer]:
    """The layer and those of its recording's other channels that have been through its steps."""
    raw = raw_of(viewer, layer)
    if raw is None or raw not in viewer.layers:
        return [layer]
    if raw is layer:
        return _split_from_one(viewer, raw)

    def steps(one: Layer) -> tuple[object, ...]:
        return role_of(one), *one.metadata.get("steps", ())

    alike = {recording_of(x): x for x in (*viewer.layers, layer) if steps(x) == steps(layer)}
    return [alike[key] for x in _split_from_one(viewer, raw) if (key := identity(x)) in alike]


def _split_from_one(viewer: Viewer, raw: Layer) -> list[Layer]:
    """Find the layers that were split from one image with this one.

    napari does not record a split, but makes every channel after the first additive.
    """

    def kind(layer: Layer) -> tuple[object, ...]:
        place = (*layer.data.shape, *layer.scale, *layer.translate)
        return layer.metadata.get(OPENED_AS), layer.source.path, layer.rgb, place

    images = [x for x in viewer.layers if isinstance(x, Image) and not history_of(x)]
    alike = [x for x in images if kind(x) == kind(raw)]
    firsts = [i for i, layer in enumerate(alike) if layer.blending != "additive"]
    if raw.metadata.get(OPENED_AS) or len(firsts) < 2:
        return alike or [raw]
    place = alike.index(raw)
    start = max((i for i in firsts if i <= place), default=0)
    return alike[start : min((i for i in firsts if i > place), default=len(alike))]
