"""A measured instrument response, from a recording or from a table of text."""

import json
import re
import unicodedata
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from photonfit.axes import find
from photonfit.blocks import load
from photonfit.errors import InputError
from photonfit.inputs import Floats
from photonfit.io.atomic import PathLike, as_path
from photonfit.io.histograms import arrival_axis
from photonfit.io.readers.recordings import read_as_stored
from photonfit.io.readers.stored import reading

if TYPE_CHECKING:
    from xarray import DataArray

_TEXT = (".txt", ".csv", ".tsv", ".asc", ".dat", ".irf")
_LARGEST_TEXT, _LONGEST_LINE = 10_000_000, 200
"""Round limits, which keep a wrong file from taking long to refuse."""
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?", re.IGNORECASE)
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?])")  # a spreadsheet's errors start with # too
_NANOSECONDS = {"f": 1e-6, "p": 1e-3, "n": 1.0, "μ": 1e3, "u": 1e3, "m": 1e6, "": 1e9}
_PREFIXES = {"femto": "f", "pico": "p", "nano": "n", "micro": "u", "milli": "m"}
_UNIT = rf"(?P<prefix>{'|'.join(_PREFIXES)}|[fpnμum]?)s(?:ec(?:ond)?s?)?(?![a-z])"
_TIME = r"(?:(?:arrival|delay|micro|decay)[ _]?)?(?:times?|t|dt|delay|tau|x)(?:[ _]axis)?"
_TIME_UNITS = [
    re.compile(pattern)
    for pattern in (
        # time (ps), Time/ps, t_ps, time unit: ps; but not a setting such as "time (s): 60"
        rf"\W*(?:columns?\W*)?(?:{_TIME}|units?)(?:[\W_]+(?:in|is|units?))*[\W_]*{_UNIT}"
        r"(?!\W*[:=,;\t]\s*\d)",
        # a row of units, or any name with its unit in brackets, and then the next column
        rf"\W*(?:[a-z _]+[(\[])?{_UNIT}[)\]\"']*(?:$|(?:\s*[,;\t|]|(?<=[)\]])\s)(?![\d\W]*$))",
        rf"\W*{_UNIT}\s+(?:counts?|cts|intensity)",
    )
]
_BIN_WIDTHS = [
    re.compile(pattern)
    for pattern in (
        r"(?:bin[ _]?(?:width|size)|time per (?:bin|channel))\W*"
        rf"(?P<size>{_NUMBER.pattern})\s*{_UNIT}",
        rf"(?P<size>{_NUMBER.pattern})\s*{_UNIT}\s*(?:/|per)\s*(?:bin|ch)",
    )
]
_SHORTEST_BIN = 1e-6
"""No bin is a femtosecond long, so a step below this without a unit is in seconds, not ns."""
_FEWEST_ROWS = 3
"""Fewer numbers cannot rise and fall."""
_EVEN_STEPS = 0.6
"""Times rounded on saving stray a little; a missing or repeated row strays by a whole step."""


def read_response(path: PathLike, channel: int | None = None) -> "DataArray":
    """One curve along H, with `bin_width` in its `attrs` if the file tells it.

    Text has a column of counts, or columns of times and counts. See `as_response` for the rest.
    """
    from xarray import DataArray

    file = as_path(path)
    if file.suffix.lower() == ".npy":
        with reading(file):
            curve = np.load(file, mmap_mode="r")
        if curve.ndim == 1:
            return DataArray(np.array(curve), dims="H", name=file.name)
    if file.suffix.lower() not in _TEXT:
        return as_response(read_as_stored(file), channel)
    header, table = _table(file)
    width = _bin_width(file, header, table)
    attrs = {"bin_width": width} if width else {}
    return DataArray(table[:, -1], dims="H", name=file.name, attrs=attrs)


def as_response(recording: "DataArray", channel: int | None = None) -> "DataArray":
    """A recording summed over its pixels. Of several channels: `channel`, else the brightest."""
    names = [str(name) for name in recording.dims]
    bins = recording.dims[arrival_axis(names, recording.shape, recording.data)]
    if (place := find(recording, "C")) is not None and recording.dims[place] not in (bins, "C"):
        recording = recording.rename({recording.dims[place]: "C"})
    pixels = [name for name in recording.dims if name not in (bins, "C")]
    curves = recording.sum(pixels, dtype=float)
    curves = curves.copy(data=load(curves.data))
    attrs = {key: recording.attrs[key] for key in ("bin_width",) if key in recording.attrs}
    if "C" in curves.dims and bins != "C":
        if channel is None or channel >= curves.sizes["C"]:
            channel = int(np.argmax(curves.sum([bins]).values))
        curves = curves.isel(C=channel)
        attrs["notes"] = (f"Channel {channel} of the response was used.",)
    return curves.rename({bins: "H"}).drop_attrs().assign_attrs(attrs)


def _table(file: Path) -> tuple[list[str], Floats]:
    """The lines above the numbers, comments included and the nearest first, and the numbers."""
    text = _text(file).splitlines()
    lines = [(n, line.strip()) for n, line in enumerate(text, 1)]
    lines = [(n, line) for n, line in lines if line.strip(',;" \t') and not _COMMENT.match(line)]
    # The middle line is data, whatever is above and below.
    middle = lines[len(lines) // 2][1] if lines else ""
    separator = next((mark for mark in ";\t|," if mark in middle), None)
    if separator == "," and re.fullmatch(r"\d+,\d+ +[\d,]+", middle):
        separator = None
    rows = [(n, [_bare(cell) for cell in line.split(separator)]) for n, line in lines]
    rows = [(n, [cell for cell in cells if cell]) for n, cells in rows]
    numeric = [i for i, (_, cells) in enumerate(rows) if _is_data(cells)]
    if len(numeric) < _FEWEST_ROWS:
        raise InputError(f"{file} holds no curve. Give a column of counts, or times and counts.")
    # Remarks after the second column do no harm; a third number might be the counts.
    rows = [(n, cells[:2] + [c for c in cells[2:] if re.search(r"\d", c)]) for n, cells in rows]
    body, columns = rows[numeric[0] : numeric[-1] + 1], len(rows[numeric[len(numeric) // 2]][1])
    for number, cells in body:
        if len(cells) != columns or columns > 2 or not all(map(_NUMBER.fullmatch, cells)):
            raise InputError(
                f"Line {number} of {file} reads {' | '.join(cells)!r:.60}. Each line must hold a "
                "count, or a time and a count, with no thousands separators."
            )
    values = np.array([[float(cell.replace(",", ".")) for cell in cells] for _, cells in body])
    rising = (np.diff(values, axis=0) > 0).all(0).tolist()
    if rising == [True]:
        raise InputError(f"The numbers in {file} only rise, like times. Add a column of counts.")
    header = [_bare(line).lower() for line in reversed(text[: body[0][0] - 1])]
    if swapped := rising == [False, True]:  # the counts come first
        values = values[:, ::-1]
        header += [cell for line in header for cell in re.split(r"[,;\t|]|\s(?=t)", line)[1:]]
    counts = [cells[0 if swapped else -1] for _, cells in body]
    grouped = [cell for cell in counts if not cell.isdecimal()]
    three = all(re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", cell) for cell in grouped)
    if grouped and three and len(grouped) < len(counts):
        raise InputError(
            f"The count {grouped[0]} in {file} may have a thousands separator. Save it without."
        )
    return header, values


def _is_data(cells: list[str]) -> bool:
    """Whether a row is data. A first or last row with a spoilt time must not pass for a header."""
    return any(map(_NUMBER.fullmatch, cells[:1] if len(cells) > 2 else cells))


def _bare(cell: str) -> str:
    return unicodedata.normalize("NFKC", cell).strip().strip("\"'").strip().replace("−", "-")


def _text(file: Path) -> str:
    try:
        if file.stat().st_size > _LARGEST_TEXT:
            raise InputError(f"{file} is over 10 MB, too large for one curve. Check the name.")
        raw = file.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {file}: {error.strerror}. Check the name.") from error
    try:
        return raw.decode(json.detect_encoding(raw))
    except UnicodeDecodeError:  # beyond ASCII only µ matters, and Windows's code pages agree on it
        return raw.decode("latin-1")


def _bin_width(file: Path, header: list[str], table: Floats) -> float | None:
    """Find the bin width in ns; None for bare bin numbers.

    Times are in ns unless the header says otherwise.
    """
    stated = None
    if found := _first(re.Pattern.search, _BIN_WIDTHS, header):
        stated = abs(float(found["size"].replace(",", "."))) * _nanoseconds(found)
    if table.shape[1] == 1:
        return stated
    times = table[:, 0]
    step = float(times[-1] - times[0]) / (len(times) - 1)
    if step <= 0 or np.abs(np.diff(times) - step).max() > _EVEN_STEPS * step:
        raise InputError(
            f"The first column of {file} does not rise in equal steps. Give times and counts, "
            "one row for each bin, with a point for decimals."
        )
    if found := _first(re.Pattern.match, _TIME_UNITS, header):
        return step * _nanoseconds(found)
    if stated or step == 1:
        return stated
    return step * _NANOSECONDS[""] if step < _SHORTEST_BIN else step


def _first(
    look: Callable[[re.Pattern[str], str], re.Match[str] | None],
    patterns: list[re.Pattern[str]],
    lines: list[str],
) -> re.Match[str] | None:
    found = (look(pattern, line[:_LONGEST_LINE]) for line in lines for pattern in patterns)
    return next(filter(None, found), None)


def _nanoseconds(unit: re.Match[str]) -> float:
    return _NANOSECONDS[_PREFIXES.get(unit["prefix"], unit["prefix"])]
