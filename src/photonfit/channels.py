"""Going through the channels and positions of a recording, which no tool may mix."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from photonfit.axes import SEPARATE, channel_names, find, length
from photonfit.blocks import Job
from photonfit.errors import InputError
from photonfit.inputs import Array, is_lazy


@dataclass(frozen=True)
class Part:
    """One channel or position of a recording, or all of one that has none."""

    whole: Any
    place: dict[str, int]
    """Its index along those of P and C that were taken apart."""

    @property
    def data(self) -> Any:
        """Its values, without those axes."""
        return self._cut(self.whole)

    @property
    def name(self) -> str:
        """The name of its channel, or else the channel's number."""
        index = self.place.get("C", 0)
        return names[index] if (names := channel_names(self.whole)) else str(index)

    @property
    def label(self) -> str:
        """Its place in words, such as "position 2, channel GFP"; empty for a whole recording."""
        pairs = self.place.items()
        return ", ".join(f"{SEPARATE[axis]} {self.name if axis == 'C' else i}" for axis, i in pairs)

    def about(self, message: str) -> str:
        """A message that says which part it is about."""
        return labelled(self.label, message)

    @contextmanager
    def named_in_errors(self) -> Iterator[None]:
        """Make an `InputError` in this block say which part it was found in."""
        try:
            yield
        except InputError as error:
            raise InputError(self.about(str(error))) from error

    def of(self, other: Any, name: str) -> Any:
        """Its share of a mask, dark frames or a PSF, which serve all parts or have one for each."""
        for axis, word in SEPARATE.items():
            own, wanted = length(other, axis), length(self.whole, axis)
            if own not in (1, wanted) and (axis in self.place or wanted == 1):
                raise InputError(
                    f"The {name} has {own} {word}s and the recording {wanted}. Give one {word}, "
                    "or as many."
                )
        return self._cut(other, channel_names(other))

    def entry(self, values: Any, name: str) -> Any:
        """Its entry of a list with one for each channel. Anything else serves all channels."""
        if not isinstance(values, list | tuple):
            return values
        if len(values) not in (1, count := length(self.whole, "C")):
            hint = "" if find(self.whole, "C") is not None else " Name its channel axis C."
            raise InputError(
                f"{name} has {len(values)} entries, and the recording {count} "
                f"channel{'s' * (count > 1)}. Give one entry for each channel.{hint}"
            )
        names = [getattr(getattr(value, "source", None), "channel", None) for value in values]
        return values[self._channel(names) if len(values) > 1 else 0]

    def _channel(self, names: Sequence[str | None]) -> int:
        """Its index among other channels: by name, if they have the same names."""
        own, index = channel_names(self.whole), self.place["C"]
        same = 0 < len(set(own)) == len(own) == len(names) and set(own) == set(names)
        return list(names).index(own[index]) if same else index

    def _cut(self, data: Any, names: Sequence[str] = ()) -> Any:
        index = {
            data.dims[i]: (self._channel(names) if axis == "C" else at) * (data.shape[i] > 1)
            for axis, at in self.place.items()
            if (i := find(data, axis)) is not None
        }
        return data.isel(index) if index else data


def labelled(label: str, message: str) -> str:
    """Lead a message with the channel or position that it is about, if there is a label."""
    return f"{label[0].upper()}{label[1:]}: {message}" if label else message


def parts(data: Any, axes: str = "PC") -> list[Part]:
    """A recording taken apart along those of these axes that have several indices."""
    several = [axis for axis in axes if length(data, axis) > 1]
    shape = [length(data, axis) for axis in several]
    return [Part(data, dict(zip(several, index, strict=True))) for index in np.ndindex(*shape)]


def shares(found: Sequence[Part], job: Job) -> Iterator[tuple[Part, Job]]:
    """Each part with its share of a job."""
    for i, part in enumerate(found):
        yield part, job.part(job.stage, i / len(found), (i + 1) / len(found))


def by_part(found: Sequence[Part], function: Callable[[Part, Job], Array], job: Job) -> Array:
    """An array for each part, shaped like its data, put together like the whole recording."""
    results = (function(*pair) for pair in shares(found, job))
    first, whole = next(results), found[0].whole
    axes = [int(find(whole, axis) or 0) for axis in found[0].place]
    if not axes:
        return first
    if is_lazy(first):
        stack = np.stack([first, *results]).reshape(*(whole.shape[i] for i in axes), *first.shape)
        return np.moveaxis(stack, list(range(len(axes))), axes)
    joined = np.empty(whole.shape, first.dtype)
    view = np.moveaxis(joined, axes, range(len(axes)))
    view[(0,) * len(axes)] = first
    del first
    for part in found[1:]:
        view[tuple(part.place.values())] = next(results)
    return joined
