"""The channels that --channel picks, and the options that have a value for each."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

from xarray import DataArray

from photonfit.axes import CHANNEL, channel_names, length
from photonfit.calibration.result import Calibration
from photonfit.channels import Part, parts
from photonfit.cli import console
from photonfit.detector import Detector, in_words
from photonfit.errors import InputError
from photonfit.io import is_saved, load, read_detector

Value = TypeVar("Value")

Known: TypeAlias = Detector | Calibration


@dataclass(frozen=True)
class Picked:
    """Some channels of a recording. It keeps its axis C, if it had one."""

    image: DataArray
    numbers: list[int]
    total: int

    @classmethod
    def of(cls, image: DataArray, wanted: Sequence[str] | None) -> "Picked":
        """Pick channels by their numbers from 0 or their names; by default all."""
        total, names = length(image, "C"), channel_names(image)
        words = [w for text in wanted or () for w in ([text] if text in names else text.split(","))]
        numbers = list(dict.fromkeys(_number(word.strip(), names, total) for word in words))
        if numbers and "C" in image.dims:
            labels = list(names or map(str, range(total)))
            image = image.assign_coords({CHANNEL: ("C", labels)}).isel(C=numbers)
        return cls(image, numbers or list(range(total)), total)

    def parts(self, axes: str = "PC") -> list[Part]:
        """Each channel, and by default each position, without those axes."""
        found = parts(self.image, axes)
        single = {"C": 0} if self.image.sizes.get("C") == 1 else {}
        return [replace(part, place=part.place | single) for part in found]

    def entry(self, part: Part, values: Sequence[Value] | None, option: str) -> Value | None:
        """A part's value of an option that is given once, or for each picked or each channel."""
        index = part.place.get("C", 0)
        if not values or len(values) in (1, len(self.numbers)):
            return values[index * (len(values) > 1)] if values else None
        if len(values) != self.total:
            raise InputError(
                f"{option} is given {len(values)} times for {len(self.numbers)} "
                f"channel{'s' * (len(self.numbers) > 1)}. Give it once, or once for each."
            )
        return values[self.numbers[index]]

    def share(self, part: Part, other: DataArray, name: str) -> Any:
        """A part's share of a mask, dark frames or a PSF that may have all the file's channels."""
        if length(other, "C") == self.total > 1:
            own, whole = channel_names(other), channel_names(self.image)
            by_name = whole and set(whole) <= set(own)
            other = other.isel(C=[own.index(n) for n in whole] if by_name else self.numbers)
        return part.of(other, name)


@dataclass(frozen=True)
class DetectorOptions:
    """--detector, --gain, --offset and --read-noise."""

    file: Sequence[Path] | None
    gain: Sequence[float] | None
    offset: Sequence[float] | None
    read_noise: Sequence[float] | None

    def typed(self, picked: Picked, part: Part) -> dict[str, Any]:
        """Return the values that were typed for a channel, by name."""
        values = {
            key: picked.entry(part, getattr(self, key), f"--{key.replace('_', '-')}")
            for key in ("gain", "offset", "read_noise")
        }
        return {key: value for key, value in values.items() if value is not None}

    def for_rates(self, picked: Picked, part: Part) -> tuple[Calibration | None, dict[str, Any]]:
        """Return a channel's saved calibration, or else the values to hold while calibrating."""
        typed, file = self.typed(picked, part), picked.entry(part, self.file, "--detector")
        if file is None or not file.is_dir():
            stored = asdict(read_detector(file)) if file else {}
            for key in ("line_correlation", "line_axis"):  # the calibration measures these anew
                stored.pop(key, None)
            return None, stored | typed
        if typed:
            raise InputError(
                "The rates of a saved calibration belong to its own detector values. Leave out "
                "--gain, --offset and --read-noise, or leave out --detector."
            )
        return load(file), {}

    def detectors(self, picked: Picked, workers: int | None) -> list[Known | None]:
        """Find and print the detector of each channel. None stands for photon counts.

        Typed values replace those of a file; with neither, it is measured.
        """
        return [self._detector(picked, part, workers) for part in picked.parts("C")]

    def _detector(self, picked: Picked, part: Part, workers: int | None) -> Known | None:
        typed, file = self.typed(picked, part), picked.entry(part, self.file, "--detector")
        if file is None and not typed:
            return _measured(part, workers)
        if file is None and "gain" not in typed:
            raise InputError("--offset and --read-noise need --gain or --detector as well.")
        detector = Detector(**typed) if file is None else replace(read_detector(file), **typed)
        console.say(part.about(f"Detector: {in_words(detector)}."))
        # A saved calibration may have each pixel's offset and read noise.
        return load(file) if file is not None and not typed and is_saved(file) else detector


def _measured(part: Part, workers: int | None) -> Detector | None:
    from photonfit.noise.api import measured, report

    try:
        noise = measured(part.data, workers)
    except InputError as error:
        console.warn(part.about(f"{error} The values are taken as photon counts."))
        return None
    for line in report(noise):
        console.say(part.about(line))
    return noise.detector


def _number(word: str, names: Sequence[str], total: int) -> int:
    folded = [name.casefold() for name in names]
    if word.isdecimal() and int(word) < total:
        return int(word)
    if word.casefold() in folded:
        return names.index(word) if word in names else folded.index(word.casefold())
    called = f", called {', '.join(names)}" if names else ""
    raise InputError(f"--channel is {word}, but the file has channels 0 to {total - 1}{called}.")
