"""From a file to the time series that is fitted, with its mask and dark frames."""

from pathlib import Path
from typing import Any

from xarray import DataArray

from photonfit import io
from photonfit.axes import axis_index
from photonfit.channels import Part
from photonfit.cli.channels import Picked
from photonfit.errors import InputError


class Reader:
    """Opens recordings as the command's options say."""

    def __init__(
        self,
        axes: str | None,
        series: int | None,
        time_axis: str | None,
        mask: Path | None,
        dark: Path | None,
    ) -> None:
        self.axes, self.series, self.time_axis = axes, series, time_axis
        self.mask = None if mask is None else io.read_volume(mask)
        self.dark = None if dark is None else self._dark_frames(dark)

    def recording(self, file: Path | list[Path]) -> DataArray:
        """The file, which must have a time axis."""
        image = io.read(file, axes=self.axes, series=self.series)
        if self.time_axis is not None:
            return io.read(file, axes=self._axes_with_time(file), series=self.series)
        if image.dims == ("Z", "Y", "X") and self.axes is None:
            note = f"The only axis beside Y and X, Z ({len(image)} planes), was taken as time."
            image = image.rename(Z="T").assign_attrs(notes=(*image.attrs.get("notes", ()), note))
        sizes = ", ".join(f"{name} {size}" for name, size in image.sizes.items())
        file = file[0] if isinstance(file, list) else file
        if "H" in image.dims:
            raise InputError(f"{file} holds arrival times ({sizes}). Use photonfit lifetimes.")
        if "T" not in image.dims:
            raise InputError(
                f"{file} has no time axis ({sizes}). Give a time series; if one of these axes is "
                "time, name it with --time-axis, or name them all with --axes."
            )
        return image

    def companions(self, picked: Picked, part: Part) -> dict[str, Any]:
        """The options `mask` and `dark` for one position and channel."""
        given = (("mask", self.mask, "mask"), ("dark", self.dark, "dark file"))
        return {
            key: picked.share(part, image, f"{word} {image.name}")
            for key, image, word in given
            if image is not None
        }

    def _dark_frames(self, file: Path) -> DataArray:
        """Open dark frames, which may be stored like the recordings or as a plain series."""
        try:
            return self.recording(file)
        except InputError:
            return io.read(file)

    def _axes_with_time(self, file: Path | list[Path]) -> str:
        stored = io.read_as_stored(file, axes=self.axes, series=self.series)
        given = str(self.time_axis)
        number = given.removeprefix("-").isdecimal()
        axis = axis_index(int(given) if number else given, stored, "--time-axis")
        names = [str(name) for name in stored.dims]
        if "T" not in names:
            names[axis] = "T"
        elif names[axis] in "YX":  # the others move up, so that the maps are not transposed
            names.insert(axis, names.pop(names.index("T")))
        else:
            names[names.index("T")], names[axis] = names[axis], "T"
        return "".join(names)


def require_time_axis(image: DataArray, file: Path) -> None:
    """Refuse a recording that is no time series, in a command that has no --time-axis."""
    if "T" not in image.dims:
        raise InputError(
            f"{file} has the axes {''.join(map(str, image.dims))} and no time axis. "
            "If one of them is time, name it with --axes."
        )
