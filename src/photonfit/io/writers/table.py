"""Rows of results as a CSV file that a spreadsheet opens safely."""

import csv
import io
import json
import math
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from decimal import Decimal
from pathlib import Path
from typing import TypeAlias

from photonfit.errors import InputError
from photonfit.io.atomic import PathLike, write_text

Row: TypeAlias = Mapping[str, object]

_SEPARATORS = ",;\t"
_NUMBER = re.compile(r"[-+]?\d+([.,]\d*)?(e[-+]?\d+)?", re.IGNORECASE)


def add_row(row: Row, path: Path, key: str, overwrite: bool) -> None:
    """Add a row to a table, in place of any with the same `key`."""
    rows = read_rows(path, key, overwrite)
    same = [
        i for i, earlier in enumerate(rows) if safe_cell(earlier.get(key)) == safe_cell(row[key])
    ]
    if same:
        rows[same[0]] = {**rows[same[0]], **row}
    write_table(rows if same else [*rows, row], path, overwrite=True)


def read_rows(path: Path, key: str, overwrite: bool) -> list[Row]:
    """Read the rows of a table with a column `key`, also after a spreadsheet has saved it.

    Any other file is refused, or with `overwrite` counts as empty.
    """
    raw = path.read_bytes() if path.is_file() else b""
    try:
        text = raw.decode(json.detect_encoding(raw))
    except UnicodeError:
        text = raw.decode("cp1252", "replace")
    for separator in _SEPARATORS:
        with suppress(csv.Error):
            lines = list(csv.reader(io.StringIO(text, newline=""), delimiter=separator))
            header = [name.strip() for name in lines[0]] if lines else []
            if key in header and len(set(header)) == len(header) >= max(map(len, lines)):
                rows = (zip(header, line, strict=False) for line in lines[1:] if any(line))
                return [{name: _value(cell, separator) for name, cell in row} for row in rows]
    if text.strip() and not overwrite:
        raise InputError(
            f"{path} is no table that rows can be added to: its first line must name each column "
            f"once, {key} among them. Move it away, or replace it with --overwrite."
        )
    return []


def write_table(rows: Sequence[Row], path: PathLike, *, overwrite: bool = False) -> None:
    """Write one line a row, under the keys of them all. None and NaN become empty cells."""
    buffer = io.StringIO()
    writer, keys = csv.writer(buffer), list(dict.fromkeys(key for row in rows for key in row))
    writer.writerow(map(safe_cell, keys))
    writer.writerows([safe_cell(row.get(key)) for key in keys] for row in rows)
    text = buffer.getvalue()
    # Without a byte-order mark, Excel garbles accents.
    write_text(text, path, overwrite, "ascii" if text.isascii() else "utf-8-sig")


def _value(cell: str, separator: str) -> object:
    """Read a cell. A number keeps its digits, with a point, and is not taken for a formula."""
    is_number = _NUMBER.fullmatch(cell) and (separator != "," or "," not in cell)
    return Decimal(cell.replace(",", ".")) if is_number and cell[:2] != "00" else cell


def safe_cell(value: object) -> object:
    """Make a value safe to write: blank if it is not finite, and never a formula."""
    if isinstance(value, float) and not math.isfinite(value):
        return None
    if not isinstance(value, str):
        return value
    # Where the list separator is a semicolon, a spreadsheet starts a new cell after each one.
    parts = "".join(letter if letter.isprintable() else " " for letter in value).split(";")
    return ";".join(
        f"'{part}" if part.lstrip(' "')[:1] in tuple("=+-@") else part for part in parts
    )
