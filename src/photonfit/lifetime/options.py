"""The checked options of a lifetime fit."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np

from photonfit.axes import Letters, axis_index, find
from photonfit.errors import InputError
from photonfit.inputs import Array, as_array, attribute, axis_names, number, one_of, whole
from photonfit.lifetime.response import Response, measured

Lifetime: TypeAlias = float | Literal["shared"] | None

FEWEST_BINS, MOST_BINS = 8, 65_536
"""An axis outside these lengths is hardly one of arrival times."""
WIDEST_BINNING = 31
"""A round choice. For more pixels than that, a region is the better tool."""
MOST_COMPONENTS = 3
"""More exponentials cannot be told apart."""


@dataclass(frozen=True)
class Options:
    """What the user asked for. Times are in bins, except for `bin_width`."""

    bin_width: float
    period: float
    irf: str | None
    """"measured", "gaussian", "tail", or None to decide from the data."""
    responses: Sequence[Response]
    """What a measured response may stand for; empty without one."""
    shift: float | None
    lifetimes: tuple[Lifetime, ...]
    background: float | None
    window: slice | None
    radius: int
    threshold: float


def bins_axis(histograms: Any, axis: int | str | None) -> int:
    """The position of the bins: as given, else of the axis named H, else the last."""
    data, names = as_array(histograms, "histogram data"), axis_names(histograms)
    if data.ndim == 0:
        raise InputError(f"The histogram data is one number ({data}). Give the counts of each bin.")
    if axis is None:
        axis = -1 if find(histograms, "H") is None else "H"
    index = axis_index(axis, histograms if names else data, "axis")
    if not FEWEST_BINS <= data.shape[index] <= MOST_BINS:
        raise InputError(
            f"Axis {index} of the data (shape {data.shape}) has {data.shape[index]} bins; a fit "
            f"takes {FEWEST_BINS} to {MOST_BINS:,}. Choose the axis that holds the arrival times."
        )
    return index


def timing(histograms: Any, bins: int, bin_width: Any, period: Any) -> tuple[float, float]:
    """The bin width in ns and the period in bins: as given, or else as the file recorded them."""
    if bin_width is None and (bin_width := attribute(histograms, "bin_width")) is None:
        raise InputError("The data does not say how wide its bins are. Give the bin width in ns.")
    width = number(bin_width, "bin_width", above=0)
    if period is None and (period := attribute(histograms, "period")) is None:
        return width, float(bins)
    return width, number(period, "period", above=0) / width


def response(
    irf: Any, irf_bin_width: Any, irf_lifetime: Any, shift: Any, bin_width: float, bins: int
) -> tuple[str | None, list[Response], float | None]:
    """The kind of response, what a measured one may stand for, and its shift in bins."""
    dye = number(irf_lifetime, "irf_lifetime", at_least=0)
    if irf is not None and not isinstance(irf, str):
        fixed = None if shift is None else number(shift, "shift") / bin_width
        return "measured", measured(irf, irf_bin_width, bin_width, bins, dye), fixed
    for name, value in (
        ("irf_bin_width", irf_bin_width),
        ("irf_lifetime", dye or None),
        ("shift", shift),
    ):
        if value is not None:
            raise InputError(f"{name}={value!r} needs a measured response. Give one or omit it.")
    return None if irf is None else one_of(irf, "irf", ("gaussian", "tail")), [], None


def held_lifetimes(lifetimes: Any, components: Any, bin_width: float) -> tuple[Lifetime, ...]:
    """One entry for each component, with numbers in bins."""
    count = whole(components, "components")
    if count > MOST_COMPONENTS:
        raise InputError(f"components must be 1, 2 or 3, not {count}: more cannot be told apart.")
    if lifetimes is None or isinstance(lifetimes, str):
        lifetimes = [lifetimes] * count
    entries = list(lifetimes) if np.iterable(lifetimes) else [lifetimes]
    if len(entries) != count:
        raise InputError(
            f"lifetimes has {len(entries)} entries, but components is {count}. "
            "Give one entry for each component."
        )
    for index, entry in enumerate(entries):
        if isinstance(entry, str):
            one_of(entry, "A word in lifetimes", ("shared",))
        elif entry is not None:
            entries[index] = number(entry, "A fixed lifetime", above=0) / bin_width
            if entries[index] in entries[:index]:
                raise InputError(f"The lifetime {entry:g} ns is given twice. Drop one component.")
    return tuple(entries)


def typed_lifetimes(text: str) -> list[Lifetime] | Literal["shared"] | None:
    """The `lifetimes` option from words such as "0.4 free"."""
    words = text.lower().replace(", ", " ").replace(";", " ").split()
    if words in ([], ["free"], ["shared"]):
        return "shared" if words == ["shared"] else None
    known: dict[str, Lifetime] = {"free": None, "shared": "shared"}
    try:
        return [known[word] if word in known else float(word) for word in words]
    except ValueError as error:
        raise InputError(
            f"The lifetimes {text!r} must be numbers, 'shared' or 'free' with spaces between "
            "them, such as '0.4 free'."
        ) from error


def fit_window(window: Any, bins: int) -> slice | None:
    """The bins to fit, from (first bin, one past the last), either of which may be None."""
    if window is None:
        return None
    if not np.iterable(window) or len(ends := list(window)) != 2:
        raise InputError(f"window must be (first bin, end bin), not {window!r}.")
    start = 0 if ends[0] is None else whole(ends[0], "The window's first bin", at_least=0)
    stop = bins if ends[1] is None else whole(ends[1], "The window's end bin")
    if stop > bins or stop - start < FEWEST_BINS:
        raise InputError(
            f"The window is bins {start} to {stop}. It must span at least {FEWEST_BINS} bins "
            f"between 0 and {bins}."
        )
    return slice(start, stop)


def binning_radius(binning: Any, data: Array, names: Letters) -> int:
    """How many neighbours on each side are added to a pixel."""
    side = whole(binning, "binning")
    if side % 2 == 0 or side > WIDEST_BINNING:
        raise InputError(
            f"binning is the side of a square centred on each pixel, so it must be odd and at "
            f"most {WIDEST_BINNING}, not {side}."
        )
    if side > 1 and (data.ndim < 3 or set(names[-2:]) & set("PTC")):
        raise InputError(
            f"binning={side} needs an image with its rows and columns last, but the decays have "
            f"the axes {names if any(names) else data.shape[:-1]}. Leave binning at 1."
        )
    return side // 2
