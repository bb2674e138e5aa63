"""What the formats that hold whole arrays share: their axes, their scales, and which to take."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from photonfit.axes import letter
from photonfit.io.readers.stored import UNNAMED, pick_series

_LISTED = 12
"""More images than this would not fit a note."""


def is_zarr(path: Path) -> bool:
    """Whether a folder is a Zarr array or group."""
    return any((path / name).is_file() for name in ("zarr.json", ".zarray", ".zgroup"))


def axis_letters(names: Sequence[object]) -> str:
    """Give each axis a letter. If none is named Y or X, the last two nameless ones are."""
    axes = "".join(letter(name or "") or UNNAMED for name in names)
    if not {"Y", "X"} & set(axes) and axes.endswith(UNNAMED * min(len(axes), 2)):
        return axes[:-2] + "YX"[-len(axes) :]
    return axes


def unless_placeholder(scales: Mapping[str, float | None]) -> dict[str, float | None]:
    """Drop the scales if all are exactly 1, which programs write when they know none."""
    return {} if all(scale == 1 for scale in scales.values()) else dict(scales)


def first_unless_chosen(
    path: Path, series: int | None, kinds: Sequence[str]
) -> tuple[int, tuple[str, ...]]:
    """Which image of a project to read, and a note that lists them if the user did not choose."""
    number = pick_series(path, series or 0, kinds)[0]
    listed = "; ".join(f"{i}: {kind}" for i, kind in enumerate(kinds[:_LISTED]))
    note = (
        f"The first of {len(kinds)} images was read ({listed}{'; …' * (len(kinds) > _LISTED)}). "
        "Choose another with series (--series)."
    )
    return number, (note,) * (series is None and len(kinds) > 1)
